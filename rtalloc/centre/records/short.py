"""The `analysis` of a short form's result.json. Gains are in the objective's own terms."""

from datetime import date

from rtalloc.bed.records import BedAnalysis
from rtalloc.centre.records.changes import Change
from rtalloc.centre.records.prolonged import Prolonged
from rtalloc.centre.records.reasons import Cause, Held
from rtalloc.centre.records.result import BrokenPromise, ExtraSlot
from rtalloc.centre.records.timetable import Timetable
from rtalloc.core.records.record import Finite, Record
from rtalloc.ntcp.records import Robustness


class CalendarRecord(Record):
    week: date
    slots: dict[str, int]  # by day, after the reserve
    fewest_switches_proved: bool
    past_treatment_days: list[str] | None = None  # as the run took them


class DecisionPrice(Record):
    """Against the best timetable without the decision. None where there is none, or it was not worked out."""

    name: str
    demands: str
    reason: str
    event: int | None  # None: it is in the case file
    own_gain: Finite
    cost_to_others: Finite
    net_cost: Finite
    changes: dict[str, int] | None


class IdlePatient(Record):
    """Days with an empty slot on which this patient, who could use more, has photons. Only the causes forbid it."""

    name: str
    days: list[date]
    causes: list[Cause]


class ShortAnalysis(BedAnalysis):
    """Only the fields that were worked out are saved."""

    calendar: CalendarRecord
    timetable: Timetable
    prolonged: list[Prolonged] = []
    broken_promises: list[BrokenPromise]
    signed_changes: list[Change] = []
    idle: list[IdlePatient]
    decisions: list[DecisionPrice]
    gain_no_more: list[str]  # the patients for whom no larger count is better
    held_back: list[Held] = []
    untested: list[Cause] = []
    one_more_slot: list[ExtraSlot] = []
    models: list[str] = []
    robustness: Robustness | None = None
