"""What a weekly run adds to `analysis` in result.json. Gains are in the objective's own terms."""

from datetime import date

from rtalloc.centre.records.reasons import Cause, Held
from rtalloc.centre.records.timetable import Modality, Timetable
from rtalloc.core.records.record import Finite, Record


class Carried(Record):
    """A past fraction that the roster does not hold yet, as an earlier timetable planned it."""

    name: str
    day: date
    modality: Modality
    dose_gy: float | None = None


class CalendarRecord(Record):
    week: date
    slots: dict[str, int]  # by day, after the reserve
    fewest_switches_proved: bool
    past_treatment_days: list[str] | None = None  # as the run took them
    carried: list[Carried] = []
    carried_since: dict[str, date] = {}  # by patient: from then on, the carried fractions are all that was given


class ExtraSlot(Record):
    when: str
    day: date | None = None  # where it is one day
    slots: int
    gain: float
    changes: dict[str, int]  # in proton fractions, by patient


class DecisionPrice(Record):
    """Against the best timetable without the decision. None where there is none, or it was not worked out."""

    name: str
    demands: str
    reason: str
    own_gain: Finite = None
    cost_to_others: Finite = None
    net_cost: Finite = None
    changes: dict[str, int] | None = None


class Change(Record):
    """A patient whose proton days to come are not those of the earlier timetable."""

    name: str
    before: int
    after: int
    lost: list[date]
    gained: list[date]
    value_change: Finite
    traded_with: list[str]
    own_reasons: str = ""  # names nobody else
    reasons: str


class Idle(Record):
    """Days with an empty slot on which this patient, who could use more, has photons. Only the causes forbid it."""

    name: str
    days: list[date]
    causes: list[Cause]


class WeekAnalysis(Record):
    """None was not asked."""

    calendar: CalendarRecord
    timetable: Timetable | None = None  # the first release saved none
    idle: list[Idle] = []
    gain_no_more: list[str] = []  # the patients for whom no larger count is better
    held_back: list[Held] | None = None
    one_more_slot: list[ExtraSlot] | None = None
    decisions: list[DecisionPrice] | None = None
    earlier_week: date | None = None
    change_threshold: float | None = None
    changes: list[Change] | None = None
