"""The records of a case that keeps its start plan's dose. Doses are for the whole course, and MU for one fraction."""

from typing import Literal

from rtalloc.arc.records import ArcMotion, DoseFigures, FinalPlan, Histogram, MachineLimits, ModelEvidence
from rtalloc.core.records.dose_pictures import Spot
from rtalloc.core.records.record import Record
from rtalloc.formats.plain import Numbers

CUT_PERCENT = 20.0  # of the highest dose: gamma judges the voxels above it
CHANGE_PERCENT = 2.0  # by which a structure's figures may change
START_DOSE_FILE = "start_dose.npz"  # `gy` in the body's voxels, for `verify`

Outcome = Literal[
    "faster",  # and plan.dcm holds the new plan
    "fits",  # the start plan takes no more than the time that is allowed
    "gantry",  # the start plan's arcs cannot be turned through in less
    "differs",  # no plan that is short enough has the same dose
    "stopped",  # before one was found
]


class Trial(Record):
    """A plan that was made, against the start plan."""

    time_s: float
    mu: float
    gamma_pass_percent: float
    target_change_percent: float | None  # the largest either way, in a D95% or D2%
    organ_change_percent: float | None  # the largest rise in a mean or D2%, as a share of the target dose
    is_same: bool
    sharper_pass_percent: float  # with a beam of a sharper penumbra
    is_same_if_sharper: bool


class Figures(DoseFigures):
    max_gy: float


class StructureChange(Record):
    volume_cc: float
    is_target: bool
    start: Figures
    new: Figures | None = None
    exceeds: list[str] = []  # the metrics that change by more than is allowed


class SameDose(Record):
    outcome: Outcome
    least_s: float  # in which the gantry turns through the arcs
    start_held_s: dict[str, float]  # the start plan's time, by the limit that sets it
    target_gy: float  # of which an organ's change is a share
    highest_gy: float  # of the start plan
    structures: dict[str, StructureChange]
    tried: list[Trial] = []  # by rising time; large structures are sampled
    # The new plan, on every voxel. Where none is written, it is the one that came nearest.
    compared: Trial | None = None
    held_s: dict[str, float] = {}


class SameDoseAnalysis(Record):
    plan: FinalPlan  # the one to deliver: where there is no new plan, the start plan
    same_dose: SameDose


class SameDoseEvidence(Record):
    machine: MachineLimits
    machine_name: str
    preset: str | None
    customary: list[str]  # the preset's limits that no source backs, and that the case leaves as they are
    fractions: int
    body: str
    position: str
    isocentre_mm: Numbers
    model: ModelEvidence
    arcs: list[ArcMotion]  # of the plan to deliver
    histograms: dict[str, dict[str, Histogram]]  # by structure, then "start_plan" or "delivered"
    hot_planes: Spot | None = None  # of the new plan
    difference_planes: Spot | None = None
