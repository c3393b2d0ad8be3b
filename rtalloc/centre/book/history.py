"""The journal, indexed: what was recorded and signed, and what the case said at the time."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Self

from rtalloc.centre.book.events import (
    Decided,
    Delivered,
    Entry,
    Fraction,
    SeenCourse,
    Signed,
    Withdraw,
    in_force,
    recorded_fractions,
)
from rtalloc.centre.book.gantry import Gantry
from rtalloc.centre.settings.case import CentreSettings


class Note(NamedTuple):
    """One form in which the journal saw a course."""

    number: int  # of the entry
    day: date
    course: SeenCourse


@dataclass(frozen=True)
class History:
    """What an undone entry saw of the case still holds: it was so."""

    gantry: Gantry  # as the case has it now
    entries: Sequence[Entry]
    stated_past_days: Sequence[str] | None  # the case's past_treatment_days

    @classmethod
    def of(cls, settings: CentreSettings, entries: Sequence[Entry], today: date) -> Self:
        calendar = settings.calendar
        days = calendar.treatment_days, calendar.holidays, calendar.downtime
        return cls(Gantry(*days, settings.resources, in_force(entries), today), entries, calendar.past_treatment_days)

    @cached_property
    def recorded(self) -> dict[str, dict[date, tuple[Fraction, int]]]:
        """Each patient's fractions up to today, with their events' numbers."""
        found: dict[str, dict[date, tuple[Fraction, int]]] = {}
        for (name, day), record in recorded_fractions(self.entries).items():
            if day <= self.gantry.today:
                found.setdefault(name, {})[day] = record
        return found

    @cached_property
    def signs(self) -> list[Signed]:
        return [entry.event for entry in self.gantry.entries if isinstance(entry.event, Signed)]

    @property
    def last_sign(self) -> Signed | None:
        return self.signs[-1] if self.signs else None

    def number_of(self, sign: Signed) -> int:
        return next(entry.number for entry in self.entries if entry.event is sign)

    def is_opened_since(self, sign: Signed, day: date) -> bool:
        """Tell whether a closed day was opened after that timetable was signed, which so knows nothing of it."""
        if not self.gantry.is_opened(day):
            return False
        opened_by, _ = self.gantry.changes[day][0]
        return opened_by > self.number_of(sign)

    @cached_property
    def withdrawn(self) -> dict[str, date]:
        events = (entry.event for entry in self.gantry.entries)
        return {event.id: event.date for event in events if isinstance(event, Withdraw)}

    @cached_property
    def notes(self) -> dict[str, list[Note]]:
        found: dict[str, list[Note]] = {}
        for entry in self.entries:
            if entry.seen:
                for name, course in entry.seen.courses.items():
                    found.setdefault(name, []).append(Note(entry.number, entry.seen.today, course))
        return found

    @cached_property
    def names(self) -> set[str]:
        """Every patient whom the journal mentions."""
        names = set(self.notes)
        for entry in self.entries:
            match entry.event:
                case Delivered():
                    names.update(fraction.id for fraction in entry.event.fractions)
                case Signed():
                    names.update(entry.event.proton_dates)
                case Withdraw() | Decided():
                    names.add(entry.event.id)
        return names

    @cached_property
    def began(self) -> date:
        """The day of the journal's first entry, or today if that is earlier or there is none."""
        first = self.entries[0].seen if self.entries else None
        return min(first.today, self.gantry.today) if first else self.gantry.today

    @cached_property
    def past_treatment_days(self) -> Sequence[str]:
        """The weekdays with treatment before the journal began. Its first entry fixes them."""
        first = self.entries[0].seen if self.entries else None
        if first:
            return first.past_treatment_days or first.treatment_days
        return self.stated_past_days or self.gantry.treatment_days

    @cached_property
    def _todays(self) -> list[date]:
        return list(accumulate((entry.seen.today if entry.seen else date.min for entry in self.entries), max))

    def _entries_until(self, day: date) -> int:
        """Count the entries before the first one that was made after the day."""
        return bisect_right(self._todays, day)

    @cached_property
    def _gantries(self) -> list[Gantry]:
        """As each entry saw it, and then as it is."""
        return [*map(self._gantry_seen_by, self.entries), self.gantry]

    def _gantry_seen_by(self, entry: Entry) -> Gantry:
        seen = entry.seen
        if seen is None:
            return self.gantry
        return replace(self.gantry, treatment_days=seen.treatment_days, holidays=seen.holidays, downtime=seen.downtime)

    @cached_property
    def _gantry_before_journal(self) -> Gantry:
        return replace(self._gantries[0], treatment_days=self.past_treatment_days)

    def gantry_on(self, day: date) -> Gantry:
        """Return the gantry as the first entry after a past day saw it. Past the last entry, the case stands in."""
        return self._gantry_before_journal if day < self.began else self._gantries[self._entries_until(day)]

    def course_on(self, name: str, day: date, present: SeenCourse) -> SeenCourse:
        """Return the course as the first entry after the day saw it, or else as the first later one did."""
        number = self._entries_until(day) + 1
        notes = self.notes.get(name)
        if number > len(self.entries) or not notes:
            return present
        return next((note.course for note in reversed(notes) if note.number <= number), notes[0].course)

    def doses_gy(self, name: str, day: date, plan: str) -> dict[str, float] | None:
        """Return a plan's organ doses as the journal last saw them by that day's fraction, or else first saw them."""
        notes = [note for note in self.notes.get(name, ()) if plan in note.course.doses_gy]
        if not notes:
            return None
        _, recorded_in = self.recorded.get(name, {}).get(day, (None, len(self.entries)))
        earlier = [note for note in notes if note.day <= day and note.number <= recorded_in]
        return (earlier[-1] if earlier else notes[0]).course.doses_gy[plan]
