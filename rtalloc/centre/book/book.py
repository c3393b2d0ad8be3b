"""The book: every course that the journal holds, and the gantry as it was on each day."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from itertools import accumulate, count
from typing import Self

from rtalloc.centre.book.events import Coverage, Delivered, Entry, Seen, Signed, in_force
from rtalloc.centre.book.fold import CourseRecord, fold
from rtalloc.centre.book.gantry import Gantry
from rtalloc.centre.settings.case import CentreSettings


@dataclass(frozen=True)
class Book:
    settings: CentreSettings
    entries: Sequence[Entry]  # all of them. Those that bear only on closed courses may lack their events
    pending: Seen  # what counts already, and goes into the journal with the next event

    @classmethod
    def of(cls, settings: CentreSettings, entries: Sequence[Entry], today: date) -> Self:
        calendar = settings.calendar
        past_weekdays = calendar.past_treatment_days or calendar.treatment_days
        seen = Seen(
            today=today,
            treatment_days=tuple(calendar.treatment_days),
            past_treatment_days=None if entries else tuple(past_weekdays),
            holidays=tuple(day for day in calendar.holidays if day < today),
            holidays_ahead=tuple(day for day in calendar.holidays if day >= today),
            downtime=tuple(day for day in calendar.downtime if day < today),
        )
        return cls(settings, entries, seen)

    def with_pending(self, **fields: object) -> Self:
        return replace(self, pending=self.pending.model_copy(update=fields))

    @property
    def today(self) -> date:
        return self.pending.today

    @property
    def length(self) -> int:
        return len(self.entries)

    @cached_property
    def courses(self) -> dict[str, CourseRecord]:
        """By key, the closed ones too."""
        return fold(self.entries, self.pending, self.today)

    @cached_property
    def by_patient(self) -> dict[str, list[CourseRecord]]:
        """Each ID's courses, the earliest first. One that was cancelled gives way to any other."""
        found: dict[str, list[CourseRecord]] = {}
        for course in self.courses.values():
            if not course.is_void:
                found.setdefault(course.id, []).append(course)
        for own in found.values():
            if len(own) > 1:
                own.sort(key=lambda course: course.start or date.min)
                own[:] = [course for course in own if not course.is_cancelled] or own[-1:]
        return found

    def course_on(self, patient_id: str, day: date) -> CourseRecord | None:
        """Return the patient's last course that had begun by that day, or else the first."""
        own = [course for course in self.by_patient.get(patient_id, ()) if course.rows or course.closure]
        begun = [course for course in own if (course.start or day) <= day]
        return begun[-1] if begun else next(iter(own), None)

    def new_key(self, patient_id: str, taken: Iterable[str] = ()) -> str:
        keys = (f"{patient_id}#{number}" if number > 1 else patient_id for number in count(1))
        return next(key for key in keys if key not in self.courses and key not in taken)

    @cached_property
    def gantry(self) -> Gantry:
        """As the case has it now."""
        calendar = self.settings.calendar
        return Gantry(
            calendar.treatment_days,
            calendar.holidays,
            calendar.downtime,
            self.settings.resources,
            self.settings.rooms,
            in_force(self.entries),
            self.today,
        )

    @cached_property
    def last_signature(self) -> tuple[int, Signed] | None:
        """The number and the event of the last one in force."""
        return self.signature_before(self.length + 1)

    @property
    def last_sign(self) -> Signed | None:
        return self.last_signature[1] if self.last_signature else None

    def signature_before(self, number: int) -> tuple[int, Signed] | None:
        signs = ((entry.number, entry.event) for entry in reversed(self.gantry.entries) if entry.number < number)
        return next(((signed_in, event) for signed_in, event in signs if isinstance(event, Signed)), None)

    def is_full(self, sign: Signed, day: date, uses: Mapping[str, float]) -> bool:
        """Tell whether the signed protons-only courses leave no room for such a fraction, on a day that is not cut."""
        needed = Counter(uses)
        for name, days in sign.proton_dates.items():
            other = self.courses.get(sign.key_of(name)) if day in days else None
            if other and other.notes and other.notes[-1].course.protons_only and day < (other.withdrawn or date.max):
                needed.update(other.notes[-1].course.uses)
        amounts = zip(self.settings.resources, self.gantry.capacity(day), self.gantry.usual, strict=True)
        return any(usual <= amount < needed[name] - 1e-9 for name, amount, usual in amounts if name in uses)

    @cached_property
    def exports(self) -> dict[int, Coverage]:
        """What each export of a department covers, by its event's number."""
        events = ((entry.number, entry.event) for entry in self.gantry.entries)
        return {number: event.covers for number, event in events if isinstance(event, Delivered) and event.covers}

    def is_opened_since(self, number: int, day: date) -> bool:
        """Tell whether a closed day was opened after that event, which so knows nothing of it."""
        if not self.gantry.is_opened(day):
            return False
        opened_by, _ = self.gantry.changes[day][0]
        return opened_by > number

    @property
    def _first_seen(self) -> Seen:
        return self.entries[0].seen if self.entries else self.pending

    @property
    def began(self) -> date:
        """The day of the journal's first entry, or today if that is earlier or there is none."""
        return min(self._first_seen.today, self.today)

    @property
    def past_treatment_days(self) -> Sequence[str]:
        """The weekdays with treatment before the journal began. Its first entry fixes them."""
        return self._first_seen.past_treatment_days or self._first_seen.treatment_days

    @cached_property
    def _todays(self) -> list[date]:
        return list(accumulate((entry.seen.today for entry in self.entries), max))

    def first_entry_after(self, day: date) -> int:
        """Return the number of the first entry made after that day: one more than the last, if there is none."""
        return bisect_right(self._todays, day) + 1

    def gantry_on(self, day: date) -> Gantry:
        """Return the gantry as the first entry after a past day saw it. Past the last entry, the case stands in."""
        if day not in self._gantry_by_day:
            number = 1 if day < self.began else self.first_entry_after(day)
            seen = self.entries[number - 1].seen if number <= self.length else self.gantry
            weekdays = self.past_treatment_days if day < self.began else seen.treatment_days
            self._gantry_by_day[day] = self._gantry_with(tuple(weekdays), tuple(seen.holidays), tuple(seen.downtime))
        return self._gantry_by_day[day]

    def _gantry_with(self, weekdays: tuple[str, ...], holidays: tuple[date, ...], downtime: tuple[date, ...]) -> Gantry:
        gantry = replace(self.gantry, treatment_days=weekdays, holidays=holidays, downtime=downtime)
        return self._gantries.setdefault((weekdays, holidays, downtime), gantry)

    @cached_property
    def _gantry_by_day(self) -> dict[date, Gantry]:
        return {}

    @cached_property
    def _gantries(self) -> dict[tuple, Gantry]:
        return {}
