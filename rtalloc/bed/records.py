"""What a result holds of patients who are valued by tumour BED. Doses are means over the target, unless named."""

from typing import Literal

from rtalloc.core.records.dose_pictures import DosePictures
from rtalloc.core.records.record import Finite, Record

Modality = Literal["proton", "photon"]
SHOWN_METRICS = ("Dmean", "D95%", "D98%")
COVERAGES = SHOWN_METRICS[1:]
NOMINAL = "nominal"
PROTON_SCENARIO = "proton scenario"  # followed by a number
BED_CAP = "BED cap"
HIGHEST_DOSE = "highest dose per fraction"
FAR_SCALE = 1.3  # a plan is scaled far beyond this factor, up or down
UNDER_PLANNED = 0.98  # of the plans' dose: a course with less is under it
LOST_COVERAGE_GY = 0.05  # less than this is no loss


class Prescription(Record):
    """The fractions to come of one modality."""

    modality: Modality
    fractions: int
    dose_gy: float  # a fraction

    @property
    def total_gy(self) -> float:
        return self.fractions * self.dose_gy


class ScheduleDetail(Record):
    """A share's `detail`. Counts and doses are of the fractions to come, and BED is of the whole course."""

    photon_fractions: int
    photon_dose_gy: float
    proton_fractions: int
    proton_dose_gy: float
    photon_plan_gy: float
    proton_plan_gy: float
    held_by: list[str]
    target_bed_gy: dict[str, float]  # by metric, each in its worst scenario


class LimitRecord(Record):
    """A limit in the scenario that comes closest to it."""

    label: str
    given_gy: float | None  # the tolerance, if it was given as a dose
    in_fractions: int | None
    scenario: str
    alpha_beta_gy: float
    dose_gy: float
    bed_gy: float
    allowed_bed_gy: float


class PlanRecord(Record):
    """A plan, and how the prescription scales it."""

    modality: Modality
    plan_gy: float
    planned_fractions: int | None
    delivered_gy: float
    course_gy: float  # delivered and to come
    fraction_scale: float | None  # of a fraction to come, against a planned one
    highest_dose_gy: float | None = None  # that the case allows a fraction


class BedPatient(ScheduleDetail):
    """From DVHs (`bounds`), all but means are safe bounds: the most for a limit, and the least for the target."""

    name: str
    bed_gy: float  # the patient's value
    prescriptions: list[Prescription]  # doses are rounded down, so that they keep every limit as they stand
    structure: str
    volume_cc: Finite
    metric: str
    alpha_beta_gy: float
    organ_rbe_ratio: float
    dose_step_gy: float | None
    max_bed_gy: Finite = None
    target_dose_gy: dict[str, float]  # the metrics of the summed dose
    photons_alone_bed_gy: dict[str, float] | None  # of the best schedule with no further protons, if there is one
    delivered_bed_gy: float
    scenario_bed_gy: dict[str, float]  # the value in each
    scenario_files: list[str]
    limits: list[LimitRecord]
    skipped_limits: list[str]
    plans: list[PlanRecord]
    bounds: bool
    pairing_gain_gy: float | None  # the most that knowing the voxels could add to the value, at as many protons
    notes: list[str]
    pictures: DosePictures
    sampling: int = 1  # the edition of `formats.samples.SAMPLING` that its doses rest on

    @property
    def lost_coverage_gy(self) -> dict[str, float]:
        """By metric, where the schedule covers the target less well than photons alone."""
        alone_gy = self.photons_alone_bed_gy or self.target_bed_gy
        lost_gy = {metric: alone_gy[metric] - self.target_bed_gy[metric] for metric in COVERAGES}
        return {metric: loss_gy for metric, loss_gy in lost_gy.items() if loss_gy > LOST_COVERAGE_GY}

    @property
    def course_gy(self) -> float:
        """Delivered and to come."""
        return sum(plan.course_gy for plan in self.plans)

    @property
    def _course_scale(self) -> float:
        return sum(plan.course_gy / plan.plan_gy for plan in self.plans)

    @property
    def planned_gy(self) -> float | None:
        """What the plans were made for, in the course's own mix, if the course gives the tumour less."""
        is_under = self.prescriptions and 0 < self._course_scale < UNDER_PLANNED
        return self.course_gy / self._course_scale if is_under else None

    @property
    def far_scales(self) -> dict[str, float]:
        """The factors that are far from 1: those of each modality's fraction to come, or else a raised course's."""
        far_fractions: dict[str, float] = {
            plan.modality: plan.fraction_scale
            for plan in self.plans
            if plan.fraction_scale and _is_far(plan.fraction_scale)
        }
        if far_fractions:
            return far_fractions
        if self.prescriptions and self._course_scale > FAR_SCALE:
            return {"course": self._course_scale}
        return {}


def _is_far(scale: float) -> bool:
    return not 1 / FAR_SCALE <= scale <= FAR_SCALE


class Regret(Record):
    """The case's objective if one scenario comes true. None: that search was cut short, or found no allocation."""

    scenario: str
    prescribed_gy: float  # with the chosen schedules, each counted up to the BED cap
    same_slots_gy: Finite = None  # with the chosen slots, and doses set for this scenario
    best_gy: Finite = None  # with slots and doses set for it
    regret_gy: Finite = None  # best less prescribed
    slots_regret_gy: Finite = None  # best less same slots, and no more than the regret
    amounts: list[int] | None = None  # the best


class Pairing(Record):
    """The best allocation if the voxels of every patient's two DVHs coincide in the most favourable way."""

    objective_gy: float
    gain_gy: float
    amounts: list[int]


class BedAnalysis(Record):
    scenarios: list[Regret] = []
    pairing: Pairing | None = None


class BedEvidence(Record):
    patients: list[BedPatient]  # those with a schedule: a stopped run can lack some
