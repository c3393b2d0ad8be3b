"""What a `proton-ntcp` result holds beside the week and the risks."""

from datetime import date

from rtalloc.centre.week.records import WeekAnalysis
from rtalloc.core.records.record import Record
from rtalloc.ntcp.records import ModelRecord, RiskRecord, Robustness


class TypedOver(Record):
    """A plan whose doses the roster no longer holds. The counts are the course's when it was replaced."""

    until: date
    photon: int
    proton: int
    doses_gy: dict[str, float]


class PlanHistory(Record):
    """One patient's plans, as far as a later run needs them to notice and survive new doses."""

    rows: int  # in the roster
    doses_gy: dict[str, float]  # of the last row
    typed_over: list[TypedOver] = []


class NtcpAnalysis(WeekAnalysis):
    models: list[str]
    robustness: Robustness | None = None


class NtcpEvidence(Record):
    patients: list[RiskRecord]
    histories: list[PlanHistory]  # by patient too
    models: list[ModelRecord]
