"""The case keys of a calendar and of the clinicians' decisions."""

import re
from collections.abc import Sequence
from datetime import date, time, timedelta
from typing import Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from rtalloc.core.settings import Count, Settings


def iso_date(value: Any) -> date:
    """Take a date from 1990 to 2199, as text or as a date, or as a spreadsheet's midnight."""
    text = str(value).strip()
    if not re.fullmatch(r"\d{4}-\d\d-\d\d([ T]00:00:00)?", text):
        raise ValueError(f"'{text[:40]}' is not a date. Write it as 2027-01-31")
    if not 1990 <= int(text[:4]) <= 2199:
        raise ValueError(f"{text[:10]} is in the year {text[:4]}. Correct the year")
    return date.fromisoformat(text[:10])


def _clock_time(value: Any) -> time:
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value).strip())
    if not found:
        raise ValueError(f"'{value!s:.40}' is not a time of day. Write it as \"08:00\"")
    return time(hour=int(found[1]), minute=int(found[2]))


def _time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"'{name[:40]}' is not a time zone. Give an IANA name, such as Europe/Amsterdam") from None
    return name


ClockTime = Annotated[time, BeforeValidator(_clock_time)]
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
    today: Day | None = None
    """Earlier days are past. The real date if left out."""
    treatment_days: Weekdays = MONDAY_TO_FRIDAY
    past_treatment_days: Weekdays | None = None
    """The weekdays with treatment before the journal began, if they were others."""
    holidays: list[Day] = []
    """Nobody is treated, and courses run longer."""
    downtime: list[Day] = []
    """No protons: everybody has photons."""

    def _open_days(self) -> np.busdaycalendar:
        return np.busdaycalendar([name in self.treatment_days for name in WEEKDAYS], self.holidays)

    def days_from(self, first: date, count: int) -> list[date]:
        """Return so many treatment days, from the first one on or after `first`."""
        return np.busday_offset([first], np.arange(count), "forward", busdaycal=self._open_days()).tolist()

    def days_between(self, first: date, end: date) -> list[date]:
        """Return the treatment days from `first` to the day before `end`."""
        days = np.arange(np.datetime64(first), np.datetime64(end))
        return days[np.is_busday(days, busdaycal=self._open_days())].tolist()


class CentreCalendar(OpenDays):
    firm_days: Count | None = 5  # None, as a short form has it: within today's week
    """Signing makes a promise to those who begin within this many treatment days."""
    opens_at: ClockTime | None = None
    """Gives the proton fractions clock times, from their gantry_min."""
    time_zone: Annotated[str, AfterValidator(_time_zone)] | None = None
    """Of the clock times in calendar files: an IANA name, such as Europe/Amsterdam. The computer's if left out."""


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
