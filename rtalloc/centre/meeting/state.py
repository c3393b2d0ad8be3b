"""A centre kept in memory for a meeting: solved in the background, and read again when its files change."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from rtalloc.centre.book.events import Event
from rtalloc.centre.recording.actions import OpenCentre, Proposal, journal_of, open_centre
from rtalloc.core.load import Options
from rtalloc.core.results import Run
from rtalloc.errors import InputError, OracleError
from rtalloc.formats.files import content_key, file_sha256

FIRST_ANSWER_S = 1.0
KEPT_WHAT_IFS = 8
ABANDONED_S = 1.5  # an open page asks for the status far more often


class Stale(InputError):
    def __init__(self) -> None:
        super().__init__(
            "The case, the roster, the journal or the timetable has changed since this page was made, so nothing was "
            "recorded. Load the page again, and then decide."
        )


class Job:
    """A solve on a thread of its own. `run` holds a quick answer with its gap first, and then better ones.

    A what-if stays a draft. A job `to_sign` ends with the tested reasons and every file.
    """

    def __init__(self, centre: OpenCentre, to_sign: bool = False) -> None:
        self.run: Run | None = None
        self.error, self.activity, self.version = "", "Solving", secrets.token_hex(4)  # it changes when a page would
        self.cancel, self.answered, self.done = threading.Event(), threading.Event(), threading.Event()
        self.watched_at = time.monotonic()
        threading.Thread(target=self._work, args=(centre, to_sign), daemon=True).start()

    def _work(self, centre: OpenCentre, to_sign: bool) -> None:
        options: dict[str, Any] = {"cancel": self.cancel, "progress": partial(setattr, self, "activity")}
        draft: dict[str, Any] = options | {"analyse": False, "draft": True}
        try:
            self.run = first = centre.solve(time_limit_s=FIRST_ANSWER_S, **draft)
            # From the same start, a search that has ended gives the same timetable again.
            again = centre if first.status == "optimal" else centre.starting_from(first)
            if to_sign:
                self._publish(first)
                self.run = again.solve(self._publish, **options)
            elif first.status != "optimal" and not self.cancel.is_set():
                self._publish(first)
                self.run = again.solve(**draft)
        except (InputError, OracleError) as error:
            self.run, self.error = None, str(error)
        except Exception:
            logging.getLogger(__name__).exception("The solve failed")
            self.run, self.error = None, "The solve failed. The terminal that runs the server says why."
        finally:
            self.done.set()
            self.version += "."
            self.answered.set()

    def _publish(self, run: Run) -> None:
        self.run = run
        self.version += "."
        self.answered.set()


@dataclass
class Sitting:
    """One state of the files, with its timetable and the what-ifs asked of it. `stamp` tells states apart."""

    centre: OpenCentre
    stamp: str
    is_current: Callable[[], bool]
    plan: Job
    what_ifs: dict[str, Job] = field(default_factory=dict)

    def answer(self) -> Run:
        """Wait for the first timetable, and return the latest."""
        self.plan.answered.wait()
        if (run := self.plan.run) is None:
            raise InputError(self.plan.error)
        return run

    def status(self, key: str = "") -> dict[str, str]:
        """Return what an open page asks for, to learn that it is out of date."""
        job = self.what_ifs.get(key, self.plan)
        job.watched_at = time.monotonic()
        return {"stamp": self.stamp, "version": job.version + self.plan.version, "activity": job.activity}

    def make_room(self) -> None:
        """Drop the oldest what-ifs, and proofs that nobody waits for any more, which would slow the next one."""
        newest_first = sorted(self.what_ifs.items(), key=lambda pair: -pair[1].watched_at)
        for place, (key, job) in enumerate(newest_first, 1):
            if place >= KEPT_WHAT_IFS or (not job.done.is_set() and time.monotonic() - job.watched_at > ABANDONED_S):
                self.what_ifs.pop(key, job).cancel.set()

    def cancel(self) -> list[Job]:
        for job in (jobs := [self.plan, *self.what_ifs.values()]):
            job.cancel.set()
        return jobs


class Meeting:
    """Nothing is kept but in the journal, so a restart loses nothing. Any thread may call any method."""

    def __init__(self, case_file: Path, options: Options) -> None:
        self.case_file, self._options, self.journal = case_file, options, journal_of(case_file, options)
        self._lock = threading.RLock()
        self._recorded: dict[str, tuple[int, Proposal]] = {}
        self._sitting = self._open(None)

    def _open(self, earlier: Sitting | None) -> Sitting:
        marks, day = [_mark(self.case_file), _mark(self.journal)], date.today()  # first, to catch a change meanwhile
        centre = open_centre(self.case_file, self._options)
        inputs = centre.loaded.inputs
        hashes = {inputs.context.path(each.path): each.sha256 for each in inputs.files}

        def is_current() -> bool:
            return (
                marks == [_mark(self.case_file), _mark(self.journal)]
                and (centre.data.settings.calendar.today is not None or day == date.today())
                and all((mark := _mark(path)) and _sha256(path, mark) == digest for path, digest in hashes.items())
            )

        events = [str(entry.at) for entry in centre.data.entries]
        stamp = content_key(inputs.settings.model_dump_json(), sorted(hashes.values()), events, str(centre.data.today))
        # Among equally good timetables, go on from the one that the meeting saw, with the newest event if it was tried.
        newest = _key(centre.data.entries[-1].event) if events else ""
        seen = earlier.what_ifs.get(newest, earlier.plan).run if earlier else None
        return Sitting(centre, stamp, is_current, Job(centre.starting_from(seen), to_sign=True))

    def sitting(self) -> Sitting:
        """Return the present state, or raise an InputError for as long as the files are wrong."""
        with self._lock:
            if not self._sitting.is_current():
                self._sitting.cancel()
                self._sitting = self._open(self._sitting)
            return self._sitting

    def solve_again(self) -> None:
        with self._lock:
            sitting = self.sitting()
            sitting.plan.cancel.set()
            sitting.plan = Job(sitting.centre.starting_from(sitting.plan.run), to_sign=True)

    def what_if(self, sitting: Sitting, proposal: Proposal) -> tuple[str, Job]:
        """Start the solve with this event, unless it is under way or done, and return it with its key."""
        key = _key(proposal.event)
        sitting.plan.answered.wait(2 * FIRST_ANSWER_S)  # to start from
        with self._lock:
            if key not in sitting.what_ifs:
                changed = sitting.centre.after(proposal.event).starting_from(sitting.plan.run)
                sitting.make_room()
                sitting.what_ifs[key] = Job(changed)
            return key, sitting.what_ifs[key]

    def record(self, form: Mapping[str, str], propose: Callable[[Sitting], Proposal], request_key: str) -> int:
        """Record from a form with `stamp`, `by` and `reason`. The same request again gets the same number."""
        with self._lock:
            if request_key not in self._recorded:
                sitting = self.sitting()
                if form.get("stamp") != sitting.stamp:
                    raise Stale
                proposal = propose(sitting)
                if not (number := sitting.centre.record(proposal, form.get("by", ""), form.get("reason", ""))):
                    raise Stale
                self._recorded[request_key] = number, Proposal(proposal.event, proposal.notices)
            return self._recorded[request_key][0]

    def recorded(self, request_key: str) -> tuple[int, Proposal] | None:
        return self._recorded.get(request_key)

    def close(self) -> None:
        for job in self._sitting.cancel():
            job.done.wait(10)  # a solver that is torn down in mid-search can crash the exit


def _key(event: Event | None) -> str:
    return content_key(event and event.model_dump_json())


def _mark(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino


@lru_cache(maxsize=100_000)
def _sha256(path: Path, mark: tuple[int, ...]) -> str:
    return file_sha256(path)
