"""The short forms: `proton-ntcp`, and `proton-bed` with a calendar. Each is a centre with one diagnosis and slots."""

from typing import Any, Self

from pydantic import model_validator

from rtalloc.bed.settings import BedRules
from rtalloc.centre.settings.calendar import CentreCalendar, Day, DayKey, OpenDays
from rtalloc.centre.settings.case import CentreSettings, ClinicSettings, Diagnosis, ResourceSettings
from rtalloc.core.settings import Count, Shape
from rtalloc.ntcp.settings import Endpoints, RiskSettings

SLOTS = "slots"  # the one resource
UNNAMED = ""  # the one diagnosis


class SlotCalendar(OpenDays):
    week: Day | None = None
    """The Monday being planned. Earlier days are past. The real date if left out."""
    slots_per_day: Count
    reserve_per_day: Count = 0
    """Slots held for patients not yet known, from the week after the planned one."""
    slots_on: dict[DayKey, Count] = {}
    """A day's slots, before the reserve is taken."""
    min_if_any: Count = 0
    """A course has no proton fractions, or at least this many."""
    firm_days: Count | None = None
    """Signing makes a promise to those who begin within this many treatment days. By default, in the planned week."""
    unconfirmed_since: Day | None = None
    """The roster's counts from this day on have not been checked against the treatment record."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.reserve_per_day > self.slots_per_day:
            raise ValueError("reserve_per_day is more than slots_per_day. Lower it")
        if both := [day for day in self.downtime if self.slots_on.get(day.isoformat())]:
            raise ValueError(f"{both[0]} is in `downtime`, and has slots in `slots_on`. Keep one of them")
        return self

    def as_centre(self) -> CentreCalendar:
        today = max(filter(None, [self.week, self.today]), default=None)  # days before either are past
        return CentreCalendar.model_validate(
            self.model_dump(include=set(CentreCalendar.model_fields)) | {"today": today}
        )


class ShortForm(ClinicSettings):
    calendar: SlotCalendar

    def _centre(self, keys: dict[str, Any], **valuation: Any) -> CentreSettings:
        calendar = self.calendar
        slots = ResourceSettings(
            per_day=calendar.slots_per_day, reserve=calendar.reserve_per_day, on={**calendar.slots_on}
        )
        return CentreSettings(
            **{key: getattr(self, key) for key in ClinicSettings.model_fields if key != "method"} | keys,
            method="exhaustive" if self.method == "exhaustive" else "guided",
            calendar=calendar.as_centre(),
            resources={SLOTS: slots},
            diagnoses={UNNAMED: Diagnosis(uses={SLOTS: 1}, min_if_any=calendar.min_if_any, **valuation)},
        )


class NtcpClinicSettings(RiskSettings, ShortForm):
    endpoints: Endpoints
    """The weight of each model's probability in the objective."""
    shape: Shape | dict[str, Shape] = "any"
    """Every value is known, so the proof needs no assumption."""

    def as_centre(self) -> CentreSettings:
        risk_keys = RiskSettings.model_fields.keys() - ClinicSettings.model_fields.keys()
        return self._centre({key: getattr(self, key) for key in risk_keys}, endpoints=self.endpoints)


class BedClinicSettings(BedRules, ShortForm):
    @model_validator(mode="after")
    def _has_no_budget(self) -> Self:
        if self.slots is not None:
            raise ValueError("remove `slots`: with a calendar, `calendar.slots_per_day` sets them")
        return self

    def as_centre(self) -> CentreSettings:
        return self._centre({}, bed="this case", worth_per_gy=1)
