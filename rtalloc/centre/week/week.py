"""The week's courses as the timetable's arrays, and the demands that cannot be met, in words."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc.centre.book.course import Course, day_table
from rtalloc.centre.book.roster import Roster
from rtalloc.centre.maths.calendar import Calendar, linkage_rows
from rtalloc.centre.maths.counts import best_counts
from rtalloc.centre.maths.flow import conflicts
from rtalloc.centre.settings.calendar import CalendarSettings
from rtalloc.centre.week.earlier import Earlier
from rtalloc.core.inputs import Inputs
from rtalloc.engine.problem import Linkage
from rtalloc.errors import InputError
from rtalloc.formats.spelling import spell_days

CONFLICTS_SHOWN = 20


@dataclass(frozen=True)
class Week:
    """Amounts are proton fractions still to come."""

    case_file: Path
    settings: CalendarSettings  # with the past's treatment days filled in
    roster: Roster
    courses: Sequence[Course]
    change_threshold: float
    earlier: Earlier | None = None
    needs: Sequence[int] | int = 0  # for each patient to have a schedule at all
    barred: Collection[int] = ()  # the patients who get no more than is demanded
    extra_slots: np.ndarray | int = 0  # by day, in a what-if
    needs_days: bool = True  # a what-if asks for counts alone

    @cached_property
    def calendar(self) -> Calendar:
        """Raises an InputError that names every demand which cannot be met."""
        courses = self.courses
        days = sorted({day for course in courses for day in course.days})
        least = np.array([course.least_if_any for course in courses])
        lower = np.maximum([course.lower for course in courses], self.needs)
        lower = np.where(lower > 0, np.maximum(lower, least), 0)
        most = np.array([course.most for course in courses])
        calendar = Calendar.of_slots(
            days,
            slots=np.array([self.settings.slots(day) for day in days], int) + self.extra_slots,
            treated=day_table(days, [course.days for course in courses]),
            allowed=day_table(days, [course.allowed for course in courses]),
            pinned=day_table(days, [course.pinned for course in courses]),
            lower=lower,
            most=np.where(np.isin(np.arange(len(courses)), list(self.barred)), np.minimum(lower, most), most),
            least_if_any=least,
        )
        own = list(filter(None, map(Course.conflict, courses, lower)))
        if unmet := own or list(self._overbooked(calendar)):
            raise InputError(
                f"{self.case_file}: these demands cannot be met.\n"
                + "".join(f"- {sentence}\n" for sentence in unmet[:CONFLICTS_SHOWN])
                + "Relax a minimum, a maximum or a pin, lower the reserve, or add slots with `slots_on`."
            )
        return calendar

    def _overbooked(self, calendar: Calendar) -> Iterator[str]:
        for conflict in conflicts(calendar):
            days = [day for day, inside in zip(calendar.days, conflict.days, strict=True) if inside]
            held = sum(map(self.settings.machine_slots, days)) - conflict.slots
            needy = [(self.courses[player], count) for player, count in conflict.needs.items()]
            yield (
                f"Too few slots on {spell_days(days)}: {conflict.slots}{f' after a reserve of {held}' * (held > 0)}, "
                f"for {sum(conflict.needs.values())} proton fractions that can go nowhere else. "
                + "; ".join(f"{course.name} needs {count} there ({course.demanded_by})" for course, count in needy)
                + "."
            )

    @property
    def lower(self) -> list[int]:
        return self.calendar.lower.tolist()

    @property
    def upper(self) -> list[int]:
        return self.calendar.upper.tolist()

    @property
    def budget(self) -> int:
        """The slots for which there is a patient under treatment."""
        return int(np.minimum(self.calendar.slots, self.calendar.treated.sum(axis=0)).sum())

    @property
    def linkage(self) -> Linkage:
        calendar = self.calendar
        return Linkage(*linkage_rows(calendar), excluded=calendar.excluded, solve=partial(best_counts, calendar))


def with_week(inputs: Inputs, **changes: Any) -> Inputs:
    """Return the inputs of a what-if, with these fields of the Week changed."""
    return replace(inputs, data=replace(inputs.data, week=replace(inputs.data.week, needs_days=False, **changes)))
