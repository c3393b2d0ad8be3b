"""Complication probabilities in a result. All are from 0 to 1, and gains are differences of them."""

from rtalloc.core.records.dose_pictures import DosePictures
from rtalloc.core.records.record import Record
from rtalloc.formats.plain import Numbers


class RiskDetail(Record):
    """A patient's part of `detail` in result.json."""

    ntcp: dict[str, float]  # of this course, by the case's endpoints
    delivered_proton: int
    whole_course_gain: dict[str, float]  # of protons alone over photons alone, by every endpoint assessed
    thresholds_met: list[str]  # by that whole course
    structures: dict[str, str]  # by organ, where it was read from a folder
    qualifies: bool | None = None  # for a whole proton course. None: not assessed
    gain: float | None = None  # of this course over photons alone, in the weighted sum


class EndpointRisk(Record):
    name: str
    title: str
    photons_only: float
    this_course: float
    protons_only: float
    curve: Numbers  # by proton fractions to come
    best_pairing: float | None = None  # where `this_course` is an upper bound from DVHs: the lower bound
    weight: float | None = None  # in the patient's score. None: it is only judged against a threshold


class Judgement(Record):
    """A whole proton course against one threshold."""

    name: str
    title: str
    threshold: float
    gain: float | None  # None: not assessed
    lacks: str = ""  # the input that is missing

    @property
    def met(self) -> bool | None:
        return None if self.gain is None else self.gain >= self.threshold


class OrganRecord(Record):
    organ: str
    n: float  # 1: the mean dose
    alpha_beta_gy: float | None  # with it, doses are corrected to `in_fractions`, or else to `fraction_gy`
    fraction_gy: float
    in_fractions: int | None
    photons_only_gy: float
    this_course_gy: float
    protons_only_gy: float
    structure: str  # in the latest plan's folder; empty where the roster gave the dose


class PlanRecord(Record):
    """The fractions that fall under one plan."""

    delivered_photon: int
    delivered_proton: int
    photon_to_come: int
    proton_to_come: int
    carried: bool  # its doses are an earlier record's, since the roster's have changed


class RiskRecord(RiskDetail):
    """All that a patient's page shows."""

    name: str
    total: float  # the weighted sum
    endpoints: list[EndpointRisk]
    judgements: list[Judgement]
    organs: list[OrganRecord]
    plans: list[PlanRecord]
    traits: dict[str, str]  # the roster's cells that the formulas read
    switched_off: list[str]  # titles
    is_estimate: bool  # it rests on pairing the voxels of two plans, one a replan
    pictures: DosePictures | None = None
    notes: list[str] = []  # on how the folder was read
    sampling: int = 1  # the edition of `formats.samples.SAMPLING` that its doses rest on

    @property
    def amount(self) -> int:
        return sum(plan.proton_to_come for plan in self.plans)

    @property
    def protons(self) -> int:
        return self.amount + self.delivered_proton

    @property
    def fractions(self) -> int:
        return self.protons + sum(plan.delivered_photon + plan.photon_to_come for plan in self.plans)

    @property
    def is_finished(self) -> bool:
        return not any(plan.photon_to_come + plan.proton_to_come for plan in self.plans)


class ModelRecord(Record):
    name: str
    title: str
    source: str
    weights: list[float]  # each that some patient's sum gives it
    is_shipped: bool = False


class Place(Record):
    """A patient's proton fractions to come."""

    name: str
    amount: int  # as allocated
    tried: int | None  # with the errors against a patient who has protons, or for one who has none. None: unsolved
    shared_by: int  # how many patients had that trial


class Robustness(Record):
    """The allocation, solved again with every plan's organ doses too high or too low."""

    uncertainty_percent: float
    trials: int
    places: list[Place]
