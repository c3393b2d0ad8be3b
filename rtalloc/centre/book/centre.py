"""A centre in memory: its book, and each open course with what the case makes of it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.centre.book.book import Book
from rtalloc.centre.book.events import Capacity, Entry, SeenCourse
from rtalloc.centre.book.excerpt import excerpt
from rtalloc.centre.book.fold import CourseRecord
from rtalloc.centre.book.journal import read_journal
from rtalloc.centre.book.past import Past
from rtalloc.centre.book.roster import Listing
from rtalloc.centre.records.reasons import Cause
from rtalloc.centre.records.result import CourseRule, Unmet
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.errors import InputError
from rtalloc.ntcp.models import Model
from rtalloc.ntcp.risks import Risks, Stage

Doses = dict[str, float]  # in Gy, by organ and modality


@dataclass(frozen=True)
class Patient:
    """One course, as its rows and the case describe it."""

    key: str
    name: str  # in the results
    listing: Listing
    diagnosis: str
    rule: CourseRule
    uses: np.ndarray  # by one proton fraction, in the order of the case's resources
    seen: SeenCourse
    risks: Risks | None = None  # its plans are the `overwritten` ones, then the rows
    overwritten: tuple[tuple[str, Doses], ...] = ()  # the doses that the journal saw for a plan, where they differ
    bed: Candidate | None = None

    def risks_in(self, stages: tuple[Stage, ...]) -> Risks:
        """Return the risks with so many fractions under each plan. What-ifs share their curves."""
        assert self.risks
        if stages not in self._staged_risks:
            self._staged_risks[stages] = self.risks.with_stages(stages)
        return self._staged_risks[stages]

    @cached_property
    def _staged_risks(self) -> dict[tuple[Stage, ...], Risks]:
        return {}


class Reader(Protocol):
    """Knows the case's files, so that an event can bring a course that needs them."""

    @property
    def journal(self) -> Path: ...

    @property
    def columns(self) -> list[str]: ...

    def models_of(self, diagnosis: str) -> tuple[list[Model], list[Model]]:
        """Return the models in its score, and those that are only held against thresholds."""

    def centre_of(self, book: Book) -> "Centre": ...

    def require_named(self, centre: "Centre") -> None: ...


@dataclass(frozen=True, eq=False)
class Centre:
    settings: CentreSettings  # a short form's too
    case_file: Path
    reader: Reader
    book: Book
    courses: Mapping[str, Past]  # all that the journal has not closed, by key
    patients: Mapping[str, Patient]  # those that the results list, by name
    roster_keys: Mapping[int, str] = field(default_factory=dict)  # by the line of a row
    fault: str | None = None  # of the roster. The book is then as it was last entered
    tolerates_fault: bool = False
    typical: Sequence[Patient] = ()  # of `forecast.like`
    # As the booking settles them:
    starts: Mapping[str, date] | None = None  # of the courses that have a window, by name
    unmet: Mapping[str, Unmet] = field(default_factory=dict)  # the needs that no timetable meets, by name
    # For what-ifs:
    without: Collection[Cause] = ()  # taken away from today on
    extra_capacity: Mapping[date, np.ndarray] = field(default_factory=dict)
    start: Mapping[str, int] = field(default_factory=dict)  # amounts to begin the search from
    trial_s: float | None = None  # only the counts are wanted, and within this time

    def with_book(self, book: Book) -> Self:
        other = self.reader.centre_of(book)
        return replace(self, book=book, courses=other.courses, patients=other.patients)

    def reopening(self, keys: Collection[str], reads_all: bool = False) -> Self:
        """Return the centre with these closed courses read again."""
        if not (keys or reads_all):
            return self
        book = self.book
        entries = read_journal(self.reader.journal)[: book.length]
        return self.with_book(replace(book, entries=entries).with_pending(reopened=(*book.pending.reopened, *keys)))

    @property
    def today(self) -> date:
        return self.book.today

    @cached_property
    def pasts(self) -> dict[str, Past]:
        """By name."""
        return {name: self.courses[patient.key] for name, patient in self.patients.items()}

    def is_scored_by_bed(self, key: str) -> bool:
        return any(patient.bed for patient in self.patients.values() if patient.key == key)

    def course_on(self, patient_id: str, day: date) -> CourseRecord | None:
        """Return the course that a day belongs to. One that runs late keeps its days from the patient's next."""
        own = [self.courses[own.key] for own in self.book.by_patient.get(patient_id, ()) if own.key in self.courses]
        if len(own) > 1:
            has_had_it = [past for past in own if any(had.day == day for had in past.recorded_as_given)]
            under_way = [past for past in own if past.present.start <= day <= past.last_day]
            for past in has_had_it or under_way:
                return past.record
        return self.book.course_on(patient_id, day)

    @property
    def first_day(self) -> date:
        """The earliest on which a course that is not closed could have had a fraction."""
        starts = (start for past in self.courses.values() for start in (past.present.start, past.counts.start))
        return min([self.today, *starts])

    @cached_property
    def entries(self) -> Sequence[Entry]:
        """Those that bear on the courses that are not closed."""
        closed = {key for key, record in self.book.courses.items() if record.closure}
        return excerpt(self.book.entries, closed, self.first_day)

    @property
    def unconfirmed(self) -> list[tuple[str, date, str]]:
        """The past fractions that nobody has recorded, each with the modality assumed."""
        return [(name, past.day, past.modality) for name, own in self.pasts.items() for past in own.unconfirmed]

    def seen_courses(self) -> dict[str, SeenCourse]:
        """Return the courses that the journal does not hold as they now stand."""
        valued = {patient.key: patient.seen for patient in self.patients.values()}
        found = {}
        for key, past in self.courses.items():
            notes = past.record.notes
            has_begun = past.present.start <= self.today
            seen = valued.get(key, past.present) if has_begun else past.present
            if not notes or notes[-1].course != seen or (has_begun and not past.record.has_note_since_start()):
                found[key] = seen
        return found

    def require_sound(self) -> None:
        """Refuse to plan on a book that the roster or the case contradicts."""
        if self.fault and not self.tolerates_fault:
            raise InputError(self.fault)
        for entry in self.book.gantry.entries:
            if isinstance(entry.event, Capacity) and entry.event.last_day >= self.first_day:
                for resource in sorted(entry.event.resources - self.settings.resources.keys()):
                    raise InputError(
                        f"{self.case_file}: event {entry.number} changes the resource '{resource}', which is gone. "
                        "Give the resource that name again, or undo the event and record it under the new name."
                    )
        self.reader.require_named(self)
