"""A centre kept in memory for a meeting: solved in the background, and read again when its files change."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from rtalloc.centre.book.events import Entry, Event, in_force
from rtalloc.centre.meeting.job import FIRST_ANSWER_S, Job
from rtalloc.centre.meeting.watch import Watch
from rtalloc.centre.recording.actions import OpenCentre, Proposal, journal_of, log, open_centre
from rtalloc.core.load import Options
from rtalloc.core.results import Run
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key

KEPT_WHAT_IFS = 8
ABANDONED_S = 1.5  # an open page asks for the status far more often


class Stale(InputError):
    def __init__(self) -> None:
        super().__init__(
            "The case, the roster, the journal or the timetable has changed since this page was made, so nothing was "
            "recorded. Load the page again, and then decide."
        )


class Recorded(NamedTuple):
    """What a form recorded, for the page that follows it."""

    number: int
    event: Event | None
    notices: Sequence[str]


@dataclass
class CaseState:
    """One state of the case's files, with the solve of its timetable and the what-ifs asked of it."""

    centre: OpenCentre
    watch: Watch
    job: Job
    what_ifs: dict[str, Job] = field(default_factory=dict)  # by the event's key
    unread: str = ""  # why the files as they now are cannot be read, so that this earlier state stands in

    @property
    def fault(self) -> str:
        return self.unread or self.centre.data.fault or ""

    @cached_property
    def stamp(self) -> str:
        """It tells states apart, and is the same after a restart."""
        inputs = self.centre.loaded.inputs
        hashes = sorted(file.sha256 for file in inputs.files)
        book = inputs.data.book
        last_events = [(entry.number, str(entry.at)) for entry in book.entries[-1:]]
        return content_key(inputs.settings.model_dump_json(), hashes, last_events, str(book.today))

    @cached_property
    def events_in_force(self) -> set[int]:
        return {entry.number for entry in in_force(self.centre.data.book.entries)}

    def twin_of(self, event: Event | None) -> Entry | None:
        """Return the latest entry in force that holds the same event."""
        return next((entry for entry in in_force(self.centre.data.entries)[::-1] if entry.event == event), None)

    @property
    def jobs(self) -> list[Job]:
        return [self.job, *self.what_ifs.values()]

    def is_out_of_date(self) -> bool:
        return self.watch.has_changed(self.centre.loaded.inputs)

    def latest_run(self) -> Run:
        """Wait for the first timetable, and return the latest."""
        self.job.answered.wait()
        run = self.job.run
        if run is None:
            raise InputError(self.job.error)
        return run

    def run_seen_with(self, event: Event) -> Run | None:
        """Return the timetable of this event's what-if, or the present one if it was not tried."""
        return self.what_ifs.get(_key(event), self.job).run

    def status(self, what_if_key: str = "") -> dict[str, str]:
        """Return what an open page asks for, to learn that it is out of date."""
        job = self.what_ifs.get(what_if_key, self.job)
        job.watched_at = time.monotonic()
        version = job.version + self.job.version + content_key(self.unread)[:8]
        return {"stamp": self.stamp, "version": version, "activity": job.activity}

    def notices_of(self, job: Job) -> list[str]:
        """Return the warnings that a what-if's event brings, such as of a dose that may be in cGy."""
        known = self.centre.loaded.inputs.notices
        return [str(notice) for notice in job.centre.loaded.inputs.notices if notice not in known]

    def drop_old_what_ifs(self) -> None:
        """Drop the oldest, and proofs that nobody waits for any more, which would slow the next one."""
        newest_first = sorted(self.what_ifs.items(), key=lambda pair: -pair[1].watched_at)
        for place, (key, job) in enumerate(newest_first, 1):
            is_abandoned = not job.done.is_set() and time.monotonic() - job.watched_at > ABANDONED_S
            if place >= KEPT_WHAT_IFS or is_abandoned:
                job.cancel.set()
                self.what_ifs.pop(key, None)

    def cancel(self) -> None:
        for job in self.jobs:
            job.cancel.set()


class Meeting:
    """Nothing is kept but in the journal, so a restart loses nothing. Any thread may call any method."""

    def __init__(self, case_file: Path, options: Options) -> None:
        self.case_file = case_file
        self.journal = journal_of(case_file, options)
        self._options = options
        self._lock = threading.RLock()
        self._recorded: dict[str, Recorded] = {}  # by the request's key
        self._state = self._read(earlier=None)

    def _read(self, earlier: CaseState | None) -> CaseState:
        """Among equally good timetables, go on from the one that the meeting saw."""
        watch = Watch(self.case_file, self.journal)
        centre = open_centre(self.case_file, self._options)
        if centre.data.fault:
            centre = centre.tolerating_fault()
        entries = centre.data.book.entries
        seen = None
        if earlier:
            seen = earlier.run_seen_with(entries[-1].event) if entries else earlier.job.run
        return CaseState(centre, watch, Job(centre.starting_from(seen), to_sign=True))

    def state(self) -> CaseState:
        """Return the present state or, for as long as the files cannot be read, the last that could."""
        with self._lock:
            earlier = self._state
            try:
                if earlier.is_out_of_date():
                    self._state = self._read(earlier)
                    earlier.cancel()
                earlier.unread = ""
            except InputError as error:
                earlier.unread = str(error)
            return self._state

    def log(self) -> Sequence[Entry]:
        """Return every entry, also those of closed courses."""
        return log(self.case_file, self._options)

    def solve_again(self) -> None:
        with self._lock:
            state = self.state()
            state.job.cancel.set()
            state.job = Job(state.centre.starting_from(state.job.run), to_sign=True)

    def what_if(self, state: CaseState, event: Event | None) -> tuple[str, Job]:
        """Start the solve with this event, unless it is under way or done, and return it with its key."""
        key = _key(event)
        state.job.answered.wait(2 * FIRST_ANSWER_S)  # to start from
        with self._lock:
            if key not in state.what_ifs:
                changed = state.centre.after(event).starting_from(state.job.run)
                state.drop_old_what_ifs()
                state.what_ifs[key] = Job(changed)
            return key, state.what_ifs[key]

    def record(self, form: Mapping[str, str], propose: Callable[[CaseState], Proposal], request_key: str) -> None:
        """Record from a form with `stamp`, `by` and `reason`. The same request again records nothing."""
        with self._lock:
            if request_key in self._recorded:
                return
            state = self.state()
            if state.unread:
                raise InputError("Nothing can be recorded until the fault at the top of the page is mended.")
            if form.get("stamp") != state.stamp:
                raise Stale
            proposal = propose(state)
            number = state.centre.record(proposal, form.get("by", ""), form.get("reason", ""))
            if not number:
                raise Stale
            self._recorded[request_key] = Recorded(number, proposal.event, proposal.notices)

    def recorded(self, request_key: str) -> Recorded | None:
        return self._recorded.get(request_key)

    def close(self) -> None:
        self._state.cancel()
        for job in self._state.jobs:
            job.done.wait(10)  # a solver that is torn down in mid-search can crash the exit


def _key(event: Event | None) -> str:
    return content_key(event and event.model_dump_json())
