"""A centre's result as data."""

from datetime import date
from typing import Literal

from rtalloc.bed.records import BedPatient
from rtalloc.centre.book.events import Entry, Modality
from rtalloc.centre.records.reasons import Cause, CauseType, Held
from rtalloc.centre.records.timetable import Timetable
from rtalloc.centre.settings.calendar import Rules
from rtalloc.core.records.record import Finite, Record
from rtalloc.ntcp.records import ModelRecord, RiskRecord, Robustness

CourseRule = Literal["mixed", "whole", "proton-only"]


class PastDay(Record):
    day: date
    modality: Modality
    confirmed: bool  # recorded, as against taken from the signed timetable or assumed
    dose_gy: float | None = None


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


class CentrePatient(Record):
    name: str
    course: CourseRule
    start: date
    withdrawn: date | None
    brought: list[date]  # the fractions before the journal knew the patient, for which the roster gives only counts
    past: list[PastDay]  # since then
    signed_dates: list[date] | None  # proton days to come; None if the signed timetable does not list the patient
    most_proton: int  # the highest course total that the days allow
    open_days: int  # of the course to come, on which the gantry could take the patient
    would_gain: bool  # from more proton fractions, were there no rule against them
    gain: Finite  # of the term, over no further protons
    whole_gain: Finite  # the same, with protons on every remaining day
    is_overtaken: bool = False  # a decision asks for more than the days still allow
    risks: RiskRecord | None = None
    bed: BedPatient | None = None
    no_further_protons_gy: float | None = None  # the BED that the term is measured from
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
    changes: dict[str, int] | None = None


class CentreAnalysis(Record):
    """Joins `analysis` in result.json."""

    broken_promises: list[BrokenPromise] = []
    held: list[Held] = []
    untested: list[Cause] = []  # no proof came in time
    idle: list[IdleDay] = []
    decisions: list[DecisionRecord] = []
    worth_ranges: list[WorthRange] = []
    robustness: Robustness | None = None


class CentreEvidence(Record):
    entries: list[Entry]  # the journal as it was used, less the signed calendar files
    is_default_journal: bool
    timetable: Timetable
    patients: list[CentrePatient]
    to_promise: dict[str, int]  # the course totals that signing would promise
    models: list[ModelRecord] = []
