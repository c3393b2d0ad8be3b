"""A centre's result as data."""

import datetime
from datetime import date
from typing import Literal

from rtalloc.bed.records import BedPatient, Prescription
from rtalloc.centre.book.events import Entry, Modality
from rtalloc.centre.records.changes import Change
from rtalloc.centre.records.prolonged import Prolonged
from rtalloc.centre.records.reasons import Cause, CauseType, Held
from rtalloc.centre.records.timetable import Timetable
from rtalloc.centre.settings.calendar import Rules
from rtalloc.core.records.record import Finite, Record
from rtalloc.ntcp.records import ModelRecord, RiskRecord, Robustness

Obstacle = Literal["hours", "room"]  # to a second fraction in a day
CourseRule = Literal["mixed", "whole", "proton-only"]


class PastDay(Record):
    """A fraction up to today. One that is still to come is an appointment in the timetable."""

    day: date
    modality: Modality
    confirmed: bool  # recorded, as against taken from the signed timetable or assumed
    dose_gy: float | None = None
    time: datetime.time | None = None
    uses: dict[str, float] = {}  # what it took, by resource
    event: int | None = None  # the one that recorded it

    @property
    def state(self) -> Literal["given", "missed", "assumed"]:
        if not self.confirmed:
            return "assumed"
        return "missed" if self.modality == "missed" else "given"


class CentreDetail(Record):
    """A share's `detail`. That of a patient with NTCP models or a BED schedule holds their fields too."""

    diagnosis: str
    proton_dates: list[date]
    photon_dates: list[date]
    delivered_proton: int
    delivered_photon: int
    promised_proton: int | None  # in the whole course, by the signed timetable
    lost_proton: int  # of those
    unconfirmed_dates: list[date]
    start_date: date | None = None  # of the first fraction, as it was or as booked
    prolonged_days: int = 0  # the end as booked less the end as first planned
    lent_proton: int = 0  # the last so many of `proton_dates`, which signing does not promise

    @property
    def fractions(self) -> int:
        return self.delivered_proton + self.delivered_photon + len(self.proton_dates) + len(self.photon_dates)


class TypedOver(Record):
    """A plan whose doses the roster no longer holds. The counts are the course's when it was replaced."""

    until: date
    photon: int
    proton: int
    doses_gy: dict[str, float]


class CarriedOver(Record):
    """What an older result took from the result before it, where today's have the journal."""

    since: date | None  # from then on, the record's past days are all that was given
    typed_over: list[TypedOver]


class Unmet(Record):
    """A patient's need that no timetable can meet beside the others'."""

    need: Literal["demand", "limits", "room"]  # a minimum or pin, a BED course's dose limits, or a proton-only course
    why: str  # as the refusal would have put it
    protons: int | None  # how many to come are demanded in its place. None: nothing is booked


class SignedPrescription(Record):
    """A BED course as it was signed, where that is no longer the prescription."""

    prescriptions: list[Prescription]  # of the fractions to come
    course_gy: float  # mean target dose in all
    bed_gy: float | None  # None: the signature did not keep it


class Outbid(Record):
    """A course that would fit the unbooked minutes, and is worth less than they are. Both are weighted gains."""

    gain: float
    expected: float  # for the patients still to come


class TypicalPatient(Record):
    fractions: int
    uses: dict[str, float]
    gain: float
    is_protons_only: bool


class Forecast(Record):
    arrivals_per_week: float
    learnt_from_weeks: float | None  # None: the case states the rate
    typical: list[TypicalPatient]
    firm_dates: list[list[date]]  # by patient: a timetable of what can be promised
    tolerance: float  # within which that is the best, with the worth of unbooked minutes counted


class CentrePatient(Record):
    name: str
    key: str  # of the course in the book
    course: CourseRule
    start: date
    withdrawn: date | None
    is_finished: bool = False  # before today. It then has no page
    prior_fractions: int  # before the journal knew the patient. The roster only counts them
    past: list[PastDay]  # since then
    carried_over: CarriedOver | None = None
    signed_dates: list[date] | None  # proton days to come; None if the signed timetable does not list the patient
    promised_proton: int | None  # in the whole course
    most_proton: int  # the highest course total that the days allow
    open_days: int  # of the course to come, on which the gantry could take the patient
    barring_closures: list[date] = []  # days with no room, if they alone put min_if_any out of reach
    would_gain: bool  # from more proton fractions, were there no rule against them
    gain: Finite  # in value, over no further protons
    whole_gain: Finite  # the same, with protons on every remaining day
    waited_days: int = 0  # treatment days from the start date to the first fraction, for a course still to begin
    latest_start: date | None = None
    wait_cost: float = 0  # of those days, in the objective, for a course with a window
    stays_on_photons: bool = False  # a whole course that began on them
    unmet: Unmet | None = None
    lapsed_extras: dict[date, Obstacle] = {}  # second fractions that were recorded, and can no longer be given
    outbid: Outbid | None = None
    is_overtaken: bool = False  # a decision asks for more than the days still allow
    risks: RiskRecord | None = None
    bed: BedPatient | None = None
    signed_prescription: SignedPrescription | None = None
    no_further_protons_gy: float | None = None  # the BED that the gain is measured from
    unusable: list[int] = []  # counts whose best BED schedule has fewer proton fractions


class BrokenPromise(Record):
    """Without any one of the causes, this patient loses fewer promised fractions, and nobody else loses more."""

    name: str
    promised_proton: int
    lost_proton: int
    causes: list[Cause]


class IdleDay(Record):
    """A day with something left of every resource that it has, while patients who would gain have photons."""

    day: date
    left: dict[str, float]
    too_little_for: list[str]
    kept_out: dict[str, CauseType | None]  # those who would fit, each with the rule in the way. None: the search


class WorthRange(Record):
    """Every patient's count stays best between these values. None: as far as was tried."""

    diagnosis: str
    worth_per_gy: float
    lowest: float | None
    highest: float | None
    tried: tuple[float, float]


class DecisionRecord(Record):
    """The price is against the best timetable without the decision, where that was worked out."""

    name: str
    demands: Rules
    reason: str
    event: int | None  # None: it is in the case file
    own_gain: Finite = None
    cost_to_others: Finite = None
    net_cost: Finite = None  # in the objective
    changes: dict[str, int] | None = None


class ExtraSlot(Record):
    """The best timetable with room for one more fraction on some days, against this one."""

    when: str
    day: date | None = None  # where it is one day
    slots: int
    gain: float  # in the objective
    changes: dict[str, int]  # in proton fractions, by patient


class CentreAnalysis(Record):
    """The fields that were worked out join `analysis` in result.json."""

    prolonged: list[Prolonged] = []
    broken_promises: list[BrokenPromise] = []
    signed_changes: list[Change] = []
    held: list[Held] = []
    untested: list[Cause] = []  # no proof came in time
    idle: list[IdleDay] = []
    decisions: list[DecisionRecord] = []
    one_more_slot: list[ExtraSlot] = []
    slot: dict[str, float] = {}  # what one more slot is, by resource
    worth_ranges: list[WorthRange] = []
    robustness: Robustness | None = None


class CentreEvidence(Record):
    entries: list[Entry]  # what the journal holds of the courses that are not closed
    journal_length: int
    first_day: date  # the entries describe the gantry from this day on
    roster_keys: list[tuple[int, str]] | None  # each row's line and course, unless closed. None: its course is its ID
    is_default_journal: bool
    timetable: Timetable
    patients: list[CentrePatient]
    to_promise: dict[str, int] | None  # the course totals that signing would promise. None: it cannot be signed
    analysis: CentreAnalysis  # a short form's result.json holds part of it in other shapes
    forecast: Forecast | None = None
    has_reasons: bool  # they were tested
    models: list[ModelRecord] = []
    may_switch_less: bool = False  # the switches between protons and photons are not proved to be the fewest
