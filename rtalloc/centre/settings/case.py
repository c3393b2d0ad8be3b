"""The case keys of a centre."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from rtalloc.centre.book.deliveries import DeliveriesSettings
from rtalloc.centre.book.roster import COLUMNS
from rtalloc.centre.records.result import CourseRule
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.centre.settings.calendar import CentreCalendar, Decisions
from rtalloc.core.settings import CasePath, Count, NonNegative, Positive, Settings
from rtalloc.errors import suggestion
from rtalloc.ntcp.settings import Endpoints, RiskSettings

MINUTES_A_DAY = 24 * 60


def _resource_name(name: str) -> str:
    """It is a roster column and a key of the `capacity` event too."""
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name) or name in (*COLUMNS, "diagnosis", "date", "until"):
        raise ValueError(f"'{name[:40]}' cannot name a resource. Use lower case and underscores, as in gantry_min")
    return name


class ResourceSettings(Settings):
    per_day: NonNegative
    reserve: NonNegative = 0.0
    """Held for patients not yet known, from the week after today's."""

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


class CentreSettings(RiskSettings):
    roster: CasePath
    """A sheet with one row a patient, and one more for each replan."""
    date_order: Literal["dmy", "mdy"] | None = None
    """How to read a date such as 02/03/2027 in a sheet."""
    calendar: CentreCalendar = CentreCalendar()
    resources: Annotated[dict[Annotated[str, AfterValidator(_resource_name)], ResourceSettings], Field(min_length=1)]
    diagnoses: Annotated[dict[str, Diagnosis], Field(min_length=1)]
    decisions: Decisions = []
    deliveries: DeliveriesSettings = DeliveriesSettings()
    method: Literal["guided", "exhaustive"] = "guided"
    """`exhaustive` works out every BED schedule, and not only those that the proof needs."""
    search_limit_s: NonNegative = 300.0
    """After this long, take the best timetable found, and report its gap."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name, diagnosis in self.diagnoses.items():
            for resource in diagnosis.uses.keys() - self.resources.keys():
                hint = suggestion(resource, self.resources)
                raise ValueError(f"diagnoses.{name}.uses: there is no resource '{resource}'. {hint.rstrip('.')}")
        if self.objective != "sum" or self.max_weight or self.constraints:
            raise ValueError(
                "a centre minimises the sum of its patients' terms, within its resources. "
                "Remove `objective`, `max_weight` and `constraints`, and use [resources], `weights` or decisions"
            )
        if opens_at := self.calendar.opens_at:
            if CLOCK_RESOURCE not in self.resources:
                raise ValueError(
                    f"calendar.opens_at needs a resource called {CLOCK_RESOURCE}. Add it, or remove the key"
                )
            if self.resources[CLOCK_RESOURCE].per_day > MINUTES_A_DAY - 60 * opens_at.hour - opens_at.minute:
                raise ValueError(f"resources.{CLOCK_RESOURCE} runs past midnight from calendar.opens_at. Lower one")
        return self
