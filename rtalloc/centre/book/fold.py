"""The journal's events, folded into one record for each course."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from rtalloc.centre.book.events import (
    Amend,
    Cells,
    Closure,
    Decided,
    Delivered,
    Entry,
    Extra,
    Fraction,
    Refer,
    Rows,
    Seen,
    SeenCourse,
    Signed,
    Withdraw,
    in_force,
    undone_by,
)
from rtalloc.centre.book.rows import amended, start_of, with_roster_edit


class Note(NamedTuple):
    """One form in which the journal saw a course."""

    number: int  # of the entry
    day: date
    course: SeenCourse


class Recorded(NamedTuple):
    fraction: Fraction
    number: int  # of its event


class Signature(NamedTuple):
    """A signed timetable that lists the course."""

    number: int
    sign: Signed
    name: str  # under which it does

    @property
    def proton_days(self) -> tuple[date, ...]:
        return self.sign.proton_dates[self.name]

    @property
    def photon_days(self) -> tuple[date, ...]:
        return self.sign.photon_dates.get(self.name, ())

    @property
    def days(self) -> tuple[date, ...]:
        return self.proton_days + self.photon_days


@dataclass
class CourseRecord:
    """All that the journal holds of one course."""

    key: str
    id: str  # the patient's, as it now is
    entered_in: int
    rows: tuple[Cells, ...] = ()  # none, until the roster of a journal that kept no rows is entered
    listed: Rows | None = None  # as the roster last had it
    notes: list[Note] = field(default_factory=list)
    recorded: list[Recorded] = field(default_factory=list)
    signatures: list[Signature] = field(default_factory=list)
    decisions: list[Entry] = field(default_factory=list)
    extra_days: list[date] = field(default_factory=list)
    extra_numbers: dict[date, list[int]] = field(default_factory=dict)  # of their events
    withdrawn: date | None = None
    amended_counts: dict[str, int] = field(default_factory=dict)
    counted_until: date | None = None
    closure: Closure | None = None
    closed_in: int = 0
    is_void: bool = False  # its referral was undone

    @property
    def start(self) -> date | None:
        if self.rows:
            return start_of(self.rows)
        return self.notes[-1].course.start if self.notes else None

    @property
    def is_cancelled(self) -> bool:
        """Tell whether it was withdrawn before it began."""
        return self.withdrawn is not None and self.withdrawn <= (self.start or date.min)

    def as_named(self) -> dict[str, Any]:
        """Return the fields by which an event names it."""
        return {"id": self.id, "course": "" if self.key == self.id else self.key}

    def has_note_since_start(self) -> bool:
        return any(note.course.start <= note.day for note in self.notes)


def fold(entries: Sequence[Entry], pending: Seen, today: date) -> dict[str, CourseRecord]:
    """Return the courses by key, in the order in which their rows came in. `pending` follows the last entry."""
    book = _Fold(entries, today)
    standing = {entry.number: entry for entry in in_force(entries)}
    for entry in entries:
        book.enter(entry.seen, entry.number)
        if entry.number in standing:
            book.apply(standing[entry.number])
        elif isinstance(entry.event, Refer):
            book.make_void(entry.event, entry.number)
        book.note(entry.seen, entry.number)
    book.enter(pending, entries[-1].number + 1 if entries else 1)
    return book.courses


class _Fold:
    def __init__(self, entries: Sequence[Entry], today: date) -> None:
        self.today = today
        self.courses: dict[str, CourseRecord] = {}
        undone = undone_by(entries)
        # What was seen of a course while an amendment stood goes with that amendment.
        self._undone_spans: dict[str, list[range]] = {}
        for entry in entries:
            if isinstance(entry.event, Amend) and entry.number in undone:
                self._undone_spans.setdefault(entry.event.key, []).append(
                    range(entry.number + 1, undone[entry.number] + 1)
                )

    def _course(self, key: str, number: int) -> CourseRecord:
        if key not in self.courses:
            self.courses[key] = CourseRecord(key, key, number)
        return self.courses[key]

    def _with_rows(self, key: str, patient_id: str, number: int) -> CourseRecord:
        course = self._course(key, number)
        if not course.rows:
            course.id = patient_id
            self.courses[key] = self.courses.pop(key)
        return course

    def make_void(self, event: Refer, number: int) -> None:
        for key in event.courses:
            self._course(key, number).is_void = True

    def enter(self, seen: Seen, number: int) -> None:
        for key, listed in seen.listed.items():
            course = self._with_rows(key, listed.id, number) if listed else self._course(key, number)
            if listed:
                course.is_void = False
                course.rows = with_roster_edit(course.rows, course.listed.rows if course.listed else (), listed.rows)
            course.listed = listed
        for key in seen.dropped:
            self.courses.pop(key, None)
        for key in seen.reopened:
            self._course(key, number).closure = None

    def note(self, seen: Seen, number: int) -> None:
        for key, noted in seen.courses.items():
            if not any(number in span for span in self._undone_spans.get(key, ())):
                self._course(key, number).notes.append(Note(number, seen.today, noted))
        for key, day in seen.counted_until.items():
            self._course(key, number).counted_until = day
        if seen.today <= self.today:  # a run for an earlier day finds the course as it then was
            for key, closure in seen.closed.items():
                self._course(key, number).closure = closure
                self.courses[key].closed_in = number

    def apply(self, entry: Entry) -> None:
        event = entry.event
        number = entry.number
        match event:
            case Refer():
                for key, referred in event.courses.items():
                    self._with_rows(key, referred.id, number).rows = referred.rows
            case Amend():
                self._amend(self._course(event.key, number), event)
            case Delivered():
                for fraction in event.fractions:
                    if fraction.date <= self.today:
                        self._course(fraction.key, number).recorded.append(Recorded(fraction, number))
            case Signed():
                for name in event.proton_dates:
                    self._course(event.key_of(name), number).signatures.append(Signature(number, event, name))
            case Withdraw():
                self._course(event.key, number).withdrawn = event.date
            case Extra():
                self._course(event.key, number).extra_days.append(event.date)
                self.courses[event.key].extra_numbers.setdefault(event.date, []).append(number)
            case Decided():
                self._course(event.key, number).decisions.append(entry)

    def _amend(self, course: CourseRecord, event: Amend) -> None:
        if course.is_void:
            return
        course.rows = amended(course.rows, event.changes, event.from_date)
        for column in event.changes.keys() & {"delivered_proton", "missed"}:
            course.amended_counts[column] = int(event.changes[column] or 0)
        if event.new_id:
            for own in [other for other in self.courses.values() if other.id == course.id]:
                own.id = event.new_id
