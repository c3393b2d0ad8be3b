"""The case keys of a calendar and of the clinicians' decisions, for the week and the centre."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from rtalloc.core.settings import CasePath, CaseSettings, Count, NonNegative, Settings


def iso_date(value: Any) -> date:
    text = str(value).strip()
    if not re.fullmatch(r"(199|2[01]\d)\d-\d\d-\d\d([ T]00:00:00)?", text):
        raise ValueError(f"'{text[:40]}' is not a date. Write it as 2027-01-31")
    return date.fromisoformat(text[:10])


def _clock_time(value: Any) -> time:
    if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value).strip())):
        raise ValueError(f"'{value!s:.40}' is not a time of day. Write it as \"08:00\"")
    return time(int(found[1]), int(found[2]))


Day = Annotated[date, BeforeValidator(iso_date)]
DayKey = Annotated[str, AfterValidator(lambda text: iso_date(text).isoformat())]
_Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
Weekday = Annotated[_Weekday, BeforeValidator(lambda name: str(name).strip().lower()[:3])]
Weekdays = Annotated[list[Weekday], Field(min_length=1)]
WEEKDAYS: list[Weekday] = list(get_args(_Weekday))
MONDAY_TO_FRIDAY = WEEKDAYS[:5]


def next_monday(day: date) -> date:
    return day + timedelta(days=7 - day.weekday())


class OpenDays(Settings):
    treatment_days: Weekdays = MONDAY_TO_FRIDAY
    holidays: list[Day] = []
    """Nobody is treated, and courses run longer."""
    downtime: list[Day] = []
    """No protons: everybody has photons."""

    def open_days(self, weekdays: Iterable[str] | None = None) -> np.busdaycalendar:
        names = set(weekdays or self.treatment_days)
        return np.busdaycalendar([name in names for name in WEEKDAYS], self.holidays)

    def days_from(self, first: date, count: int) -> list[date]:
        """Return so many treatment days, from the first one on or after `first`."""
        return np.busday_offset([first], np.arange(count), "forward", busdaycal=self.open_days()).tolist()

    def days_between(self, first: date, end: date, weekdays: Iterable[str] | None = None) -> list[date]:
        """Return the treatment days from `first` to the day before `end`."""
        days = np.arange(np.datetime64(first), np.datetime64(end))
        return days[np.is_busday(days, busdaycal=self.open_days(weekdays))].tolist()


class CentreCalendar(OpenDays):
    today: Day | None = None
    """Earlier days are past. The real date if left out."""
    firm_days: Count = 5
    """Signing makes a promise to those who begin within this many treatment days."""
    opens_at: Annotated[time, BeforeValidator(_clock_time)] | None = None
    """Gives the proton fractions clock times, from their gantry_min."""


class CalendarSettings(OpenDays):
    week: Day
    """The Monday being planned. Earlier days are past."""
    slots_per_day: Count
    reserve_per_day: Count = 0
    """Slots held for patients not yet known, from the week after the planned one."""
    past_treatment_days: Weekdays | None = None
    """The weekdays with treatment before `week`."""
    slots_on: dict[DayKey, Count] = {}
    """A day's slots, before the reserve is taken."""
    min_if_any: Count = 0
    """A course has no proton fractions, or at least this many."""
    change_threshold: NonNegative | None = None
    """With --previous, what changing one patient's count must gain."""
    unconfirmed_since: Day | None = None
    """Set by `rtalloc roll` when it takes deliveries from a timetable."""

    @model_validator(mode="after")
    def _is_consistent(self) -> "CalendarSettings":
        if self.reserve_per_day > self.slots_per_day:
            raise ValueError("reserve_per_day is more than slots_per_day. Lower it")
        if both := [day for day in self.downtime if self.slots_on.get(day.isoformat())]:
            raise ValueError(f"{both[0]} is in `downtime`, and has slots in `slots_on`. Keep one of them")
        return self

    @property
    def next_week(self) -> date:
        return next_monday(self.week)

    def machine_slots(self, day: date) -> int:
        return 0 if day in self.downtime else self.slots_on.get(day.isoformat(), self.slots_per_day)

    def slots(self, day: date) -> int:
        """Return the slots that the timetable may use."""
        return max(0, self.machine_slots(day) - (self.reserve_per_day if day >= self.next_week else 0))


class Rules(Settings):
    """What the roster or a decision demands for one patient. Counts are totals for the course."""

    min_proton: Count | None = None
    max_proton: Count | None = None
    min_if_any: Count | None = None
    pinned_dates: list[Day] = []
    """Days that must be on protons."""
    blocked_dates: list[Day] = []
    """Days that must be on photons."""


class Decision(Rules):
    """Its counts replace the roster's, and its dates add to them."""

    id: str
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]

    @property
    def demands(self) -> dict[str, Any]:
        return self.model_dump(exclude={"id", "reason"}, exclude_defaults=True)

    @model_validator(mode="after")
    def _decides_something(self) -> "Decision":
        if not self.demands:
            raise ValueError(f"give at least one of: {', '.join(Rules.model_fields)}")
        return self


def _without_rivals(decisions: Sequence[Decision]) -> Sequence[Decision]:
    decided = set()
    for decision in decisions:
        for key in decision.demands.keys() - {"pinned_dates", "blocked_dates"}:
            if (decision.id, key) in decided:
                raise ValueError(f"two decisions set {key} for '{decision.id}'. Keep one of them")
            decided.add((decision.id, key))
    return decisions


Decisions = Annotated[list[Decision], AfterValidator(_without_rivals)]


class WeekSettings(CaseSettings):
    roster: CasePath | None = None
    """A sheet with one row a patient."""
    date_order: Literal["dmy", "mdy"] | None = None
    """How to read a date such as 02/03/2027 in a sheet."""
    calendar: CalendarSettings | None = None
    decisions: Decisions = []

    @model_validator(mode="after")
    def _has_both(self) -> "WeekSettings":
        if (self.roster is None) != (self.calendar is None) or (self.decisions and self.calendar is None):
            raise ValueError("a weekly run needs both `roster` and a [calendar] table. Add the missing one")
        return self
