"""The records of a `vmat` result. Doses are for the whole course, and MU for one fraction."""

from typing import Literal

from rtalloc.core.records.dose_pictures import Spot
from rtalloc.core.records.record import Finite, Record
from rtalloc.formats.plain import Numbers

DRAFT_METHOD = "toughness"  # in result.json, where the time was shared out with no search


class SegmentDetail(Record):
    """A share's `detail`: the matched control points of one segment."""

    time_s: Numbers  # [point]
    mu: Numbers  # [point], cumulative
    left_mm: Numbers  # [point, row]
    right_mm: Numbers
    gantry_start_deg: float
    gantry_stop_deg: float
    toughness_s: float
    machine_time_s: float
    fine_sub_bixels: int
    fine_ssdif: float
    delivered_mu: Numbers  # [row, column]
    matched_steps: int


class WrittenSegment(SegmentDetail):
    """One segment as plan.dcm holds it, at the times that the machine takes."""

    ssdif: float


class Delivery(Record):
    """The matched arc."""

    planned_time_s: float
    beam_off_s: float
    total_time_s: float
    machine_time_s: float
    total_mu: float
    ssdif: float
    fine_ssdif: float


class QualityAtTime(Record):
    """The fluence error at another total, with this run's borders."""

    total_time_s: float
    objective: Finite
    bound: Finite


class DoseFigures(Record):
    mean_gy: float
    d95_gy: float
    d2_gy: float


class Dose(Record):
    structures: dict[str, dict[str, DoseFigures]]  # by name, then "ideal" or "delivered"
    uncounted_fluence: float  # the share of the open fluence that no beamlet takes


class GoalFigure(Record):
    structure: str
    metric: str
    value: float
    met: bool


class GoalResult(GoalFigure):
    limit: float
    at_least: bool
    unit: str
    without: list[str] = []


class PlanScore(Record):
    time_s: float  # with the beam on, at the machine's best speed
    mu: float
    dose_objective: float | None = None
    goals: list[GoalResult] = []

    @property
    def missed(self) -> list[GoalResult]:
        return [goal for goal in self.goals if not goal.met]


class FinalPlan(PlanScore):
    """What was computed from plan.dcm, and the plans to compare it with."""

    ideal_objective: float | None = None
    ideal_goals: list[GoalResult] = []
    refined: float | None = None  # the share of the refinement that was done: 1 unless it was stopped
    matched: PlanScore | None = None
    start_plan: PlanScore | None = None
    plans_by_time: list[PlanScore] = []  # all that the search for the shortest made
    start_time_s: float | None = None
    gamma_pass_percent: float | None = None  # against the start plan, where its dose is to be kept

    @property
    def was_stopped(self) -> bool:
        return self.refined is not None and self.refined < 1


class ArcAnalysis(Record):
    quality_by_time: list[QualityAtTime] = []
    delivery: Delivery | None = None
    dose: Dose | None = None
    plan: FinalPlan | None = None


class ArcFigures(Record):
    """The part of FinalPlan that scripts find at the top of result.json."""

    time_s: float
    mu: float
    dose_objective: float | None
    ideal_objective: float | None
    goals: list[GoalFigure]
    start_time_s: float | None = None
    gamma_pass_percent: float | None = None


class ArcSummary(Record):
    arc: ArcFigures | None = None


class MachineLimits(Record):
    leaf_speed_mm_s: float
    dose_rate_mu_min: float
    control_points_per_s: float
    min_gap_mm: float
    gantry_speed_deg_s: Finite
    leaf_edges_mm: list[float] = []
    max_span_mm: Finite = None
    transmission: float = 0.0
    min_mu_per_deg: float = 0.0
    has_x_jaws: bool = True
    gantry_acceleration_deg_s2: Finite = None
    fixed_carriage: bool = False


class Aperture(Record):
    """The pairs that the jaws leave in view at one control point, cut by the jaws."""

    gantry_deg: float
    mu_per_deg: float
    edges_mm: Numbers  # [pair + 1]
    left_mm: Numbers
    right_mm: Numbers


class ArcMotion(Record):
    """One beam of plan.dcm, by interval between its control points."""

    collimator_deg: float
    gantry_deg: Numbers  # [interval + 1]
    mu: Numbers
    seconds: Numbers
    travel_mm: Numbers  # of the furthest leaf
    least_gap_mm: float  # of any pair that moves or is open
    widest_span_mm: float
    apertures: list[Aperture] = []  # a few, evenly along the arc


class Histogram(Record):
    dose_gy: Numbers
    volume_percent: Numbers


class StructureDose(Record):
    volume_cc: float
    max_gy: float
    histograms: dict[str, Histogram]  # by plan: "ideal", "delivered" and "start_plan"
    goal_points: list[tuple[float, float]] = []  # Gy and % of the volume, where a goal is a point of the histogram


class GoalCurve(Record):
    """Points are Gy and % of the volume. A goal on the mean has no volume."""

    histogram: Histogram
    limit: tuple[float, float | None]
    reached: tuple[float, float | None]


class HotSpot(Record):
    dose_gy: float
    place_mm: Numbers  # from the isocentre, along DICOM's axes
    in_target: bool
    prescription_gy: float  # the highest


class DosePlane(Record):
    """The axial plane through the targets' centre, in mm from the isocentre along DICOM's axes."""

    z_mm: float
    extent_mm: tuple[float, float, float, float]  # left, right, bottom and top edge
    dose_gy: dict[str, Numbers]  # by plan, as [row, column]
    outlines: dict[str, list[Numbers]]


class BeamFigures(Record):
    """The dose model's beam, as docs/arc/dose-model.md describes it."""

    sigmas_mm: list[float]
    weights: list[float]
    build_ups_mm: list[float]
    attenuation_per_mm: float
    hardening_per_mm: float
    profile: list[float]
    profile_mm: float
    gy_per_mu: float


class BeamFit(Record):
    """How far the beam is from the sheet that it was fitted to, at worst."""

    measurements: int
    fields_mm: list[float]
    inside_percent: float  # of the measurement
    outside_percent: float  # of the dose on the axis


class MeanDoses(Record):
    own_gy: float  # in the plan's own RT Dose
    model_gy: float


class Calibration(Record):
    """The start plan's dose in the model, against its own RT Dose."""

    is_fitted: bool  # False: the case states `gy_per_mu`
    best_gy_per_mu: float
    gamma_percent: float
    gamma_mm: float
    cut_off_percent: float
    gamma_pass_percent: float
    means: dict[str, MeanDoses]  # by structure, over its part in the RT Dose's grid


class ModelEvidence(Record):
    beam: BeamFigures
    fit: BeamFit | None = None  # None: the generic beam
    ct_slices: int = 0
    calibration: Calibration | None = None


class DoseEvidence(Record):
    source: Literal["pencil beam", "matrices"]
    beams: int
    map_shape: tuple[int, int]  # rows and columns of the beamlets' map
    position: str
    isocentre_mm: Numbers
    targets: list[str]
    structures: dict[str, StructureDose]
    sampled: bool  # False: the dose is that of plan.dcm in every voxel, and dose.dcm holds it
    uncounted_leakage: float = 0.0  # the share of all fluence that passes through leaves where no beamlet is
    start_uncounted: float = 0.0
    plane: DosePlane | None = None  # older results have it in place of the next two
    hot_planes: Spot | None = None
    difference_planes: Spot | None = None  # from the start plan, or else the ideal maps
    goal_curves: list[GoalCurve] = []  # in the goals' order
    hot_spot: HotSpot | None = None
    model: ModelEvidence | None = None  # None with matrices, and in results from before there was one


class ArcEvidence(Record):
    machine: MachineLimits
    customary: list[str] = []  # the preset's limits that no source backs, and that the case leaves as they are
    machine_name: str | None = None  # in plan.dcm. Older results have only a template's
    lacks_template: bool = False
    clear_of_180: bool = False  # older plans could end on 180°, or pass it
    step_s: float
    bixel_mm: float
    row_edges_mm: Numbers
    fluence_mu: Numbers  # [segment, row, column]
    drawn_mu: list[Numbers]  # what each segment delivers, on cells fine enough to draw
    gantry_start_deg: Numbers
    gantry_stop_deg: Numbers
    toughness_s: Numbers
    gantry_steps: list[int]
    least_s: float
    credit: str = ""
    arcs: list[ArcMotion] = []
    written: list[WrittenSegment] = []  # where the matched paths were moved into the machine's limits
    as_matched: bool = True  # whether plan.dcm holds the matched leaf paths as they are
    written_fine_ssdif: float | None = None  # of plan.dcm, where those paths were moved into the machine's limits
    dose: DoseEvidence | None = None

    @property
    def has_template(self) -> bool:
        return self.machine_name is not None and not self.lacks_template

    @property
    def named_machine(self) -> str:
        return "Generic" if self.machine_name is None else self.machine_name or "unnamed"
