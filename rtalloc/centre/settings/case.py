"""The case keys of a centre."""

import re
from abc import abstractmethod
from datetime import time
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from rtalloc.centre.book.export import DeliveriesSettings
from rtalloc.centre.book.roster import COLUMNS
from rtalloc.centre.records.result import CourseRule
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.centre.settings.calendar import CentreCalendar, ClockTime, DayKey, Decisions
from rtalloc.core.settings import CasePath, CaseSettings, Count, NonNegative, Positive, Settings
from rtalloc.errors import suggestion
from rtalloc.ntcp.settings import Endpoints, RiskSettings


def minutes_to_midnight(opens_at: time) -> int:
    return 60 * (24 - opens_at.hour) - opens_at.minute


def _resource_name(name: str) -> str:
    """It is a roster column and a key of the `capacity` event too."""
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name) or name in (
        *COLUMNS,
        "diagnosis",
        "date",
        "until",
        "down",
    ):
        raise ValueError(f"'{name[:40]}' cannot name a resource. Use lower case and underscores, as in gantry_min")
    return name


class ResourceSettings(Settings):
    per_day: NonNegative
    reserve: NonNegative = 0.0
    """Held for patients not yet known, from the week after today's."""
    on: dict[DayKey, NonNegative] = {}
    """Single treatment days with another amount than `per_day`, before the reserve is taken."""
    opens_at: ClockTime | None = None
    """Makes it a room, counted in minutes, with its own clock. For gantry_min, `calendar.opens_at` if left out."""

    @model_validator(mode="after")
    def _leaves_something(self) -> Self:
        if self.reserve > self.per_day:
            raise ValueError("reserve is more than per_day. Lower it")
        return self


class Diagnosis(Settings):
    uses: dict[str, NonNegative]
    """Of each resource, for one proton fraction. A roster column named after the resource overrides it."""
    course: CourseRule = "mixed"
    min_if_any: Count = 0
    """A course has no proton fractions, or at least this many."""
    endpoints: Endpoints | None = None
    """NTCP models, each with its weight."""
    bed: CasePath | None = None
    """A proton-bed case, for its cohort, target, limits and dose ranges."""
    worth_per_gy: Positive | None = None
    """What 1 Gy of tumour BED counts for. 0.002 makes it equal to 0.2 points of NTCP."""
    wait_points_per_day: NonNegative = 0.1
    """What a treatment day of waiting costs, for a course with a latest_start_date."""
    max_prolonged_days: Count = 2
    """Calendar days by which a course may end late before that is an alert."""

    @model_validator(mode="after")
    def _can_be_valued(self) -> Self:
        if not any(self.uses.values()):
            raise ValueError("say what one proton fraction uses, as in uses = { gantry_min = 25 }")
        if self.bed and (self.endpoints or self.course == "proton-only"):
            raise ValueError("`bed` goes with neither `endpoints` nor a proton-only course. Keep one of them")
        if (self.bed is None) != (self.worth_per_gy is None):
            raise ValueError("`bed` and `worth_per_gy` go together: the centre must say what 1 Gy of BED is worth")
        if not (self.bed or self.endpoints or self.course == "proton-only"):
            raise ValueError('give `endpoints`, or `bed` with `worth_per_gy`, or course = "proton-only"')
        if self.endpoints and self.course == "proton-only":
            raise ValueError("a proton-only course has no photon plan to compare with. Remove `endpoints`")
        return self


class ForecastSettings(Settings):
    arrivals_per_week: Annotated[NonNegative, Field(le=1000)] | None = None
    """New patients. From the book if left out, once that holds eight weeks."""
    like: CasePath | None = None
    """A roster of typical patients. The centre's own if left out."""
    notice_days: Count = 10
    """Those who begin within this many treatment days are known already."""


class ClinicSettings(CaseSettings):
    """The keys that a centre and its short forms have alike."""

    roster: CasePath | None = None
    """A sheet with one row a course, and one more for each replan. Without it, courses come in by `refer`."""
    date_order: Literal["dmy", "mdy"] | None = None
    """How to read a date such as 02/03/2027 in a sheet."""
    decisions: Decisions = []
    deliveries: DeliveriesSettings = DeliveriesSettings()
    forecast: ForecastSettings | bool = ForecastSettings()
    """The patients still to come. `false` expects none."""
    search_limit_s: NonNegative = 300.0
    """After this long, take the best timetable found, and report its gap."""

    @abstractmethod
    def as_centre(self) -> "CentreSettings":
        """Return the case in a centre's own keys."""


class CentreSettings(RiskSettings, ClinicSettings):
    calendar: CentreCalendar = CentreCalendar()
    resources: Annotated[dict[Annotated[str, AfterValidator(_resource_name)], ResourceSettings], Field(min_length=1)]
    diagnoses: Annotated[dict[str, Diagnosis], Field(min_length=1)]
    method: Literal["guided", "exhaustive"] = "guided"
    """`exhaustive` works out every BED schedule, and not only those that the proof needs."""

    def as_centre(self) -> Self:
        return self

    @property
    def rooms(self) -> dict[str, time | None]:
        """The resources that are treatment rooms, each with its opening time if it has a clock."""
        return {
            name: resource.opens_at or self.calendar.opens_at
            for name, resource in self.resources.items()
            if resource.opens_at or name == CLOCK_RESOURCE
        }

    @property
    def expected(self) -> ForecastSettings | None:
        """The forecast's keys, unless it is off."""
        if isinstance(self.forecast, bool):
            return ForecastSettings() if self.forecast else None
        return self.forecast

    @property
    def is_short_form(self) -> bool:
        """Its roster names no diagnosis and no resource, and an empty count in it is 0."""
        return self.kind != "centre"

    @property
    def maximises_bed(self) -> bool:
        """Every value is a patient's tumour BED in Gy, in place of a score."""
        return self.kind == "proton-bed"

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name, diagnosis in self.diagnoses.items():
            for resource in diagnosis.uses.keys() - self.resources.keys():
                hint = suggestion(resource, self.resources)
                raise ValueError(f"diagnoses.{name}.uses: there is no resource '{resource}'. {hint.rstrip('.')}")
        for name, amounts in self.resources.items():
            if both := [day for day in self.calendar.downtime if amounts.on.get(day.isoformat())]:
                raise ValueError(f"{both[0]} is in calendar.downtime, and in resources.{name}.on. Keep one of them")
        self._require_clocks()
        return self

    def _require_clocks(self) -> None:
        if self.calendar.opens_at and CLOCK_RESOURCE not in self.resources:
            raise ValueError(
                f"calendar.opens_at needs a resource called {CLOCK_RESOURCE}. Add it, or give each room an opens_at"
            )
        for name, opens_at in self.rooms.items():
            room = self.resources[name]
            if opens_at and max([room.per_day, *room.on.values()]) > minutes_to_midnight(opens_at):
                raise ValueError(f"resources.{name} runs past midnight from {opens_at:%H:%M}. Lower it, or opens_at")
