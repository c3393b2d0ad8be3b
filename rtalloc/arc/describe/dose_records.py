"""What a result keeps of the dose: figures and histograms by structure, the hot spot and one plane."""

from collections.abc import Sequence

import numpy as np

from rtalloc.arc.describe.doses import Doses
from rtalloc.arc.files.anatomy import Grid
from rtalloc.arc.load.patient import Patient
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.records import Dose, DoseEvidence, DoseFigures, DosePlane, Histogram, HotSpot, StructureDose
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.dose import Dvh, parse_metric
from rtalloc.formats.dicom.write import mask_loops
from rtalloc.notices import warn

_METRICS = {"mean_gy": "Dmean", "d95_gy": "D95%", "d2_gy": "D2%"}
_DRAWN_PLANS = ("ideal", "delivered", "start_plan")
_HISTOGRAM_POINTS = 150
_PLANE_CELLS = 90  # along the longer side, at most
_NOTABLE_LOSS = 0.02  # of a target's D95%


def dose_by_structure(doses: Doses) -> Dose:
    structures = {
        name: {plan: _figures(doses.at(plan, voxels)) for plan in ("ideal", "delivered")}
        for name, voxels in doses.structures.items()
    }
    return Dose(structures=structures, uncounted_fluence=doses.stray["delivered"])


def dose_evidence(patient: Patient, doses: Doses) -> DoseEvidence:
    grid = patient.anatomy.grid
    beams = patient.sweeps[0].beams
    return DoseEvidence(
        source="pencil beam" if patient.model else "matrices",
        beams=len(beams.gantry_deg),
        map_shape=beams.shape,
        position=grid.position,
        isocentre_mm=grid.dicom_isocentre_mm,
        targets=patient.targets,
        structures={
            name: _structure_dose(doses, name, len(voxels) * grid.voxel_cc, patient.goals)
            for name, voxels in patient.anatomy.structures.items()
        },
        sampled=not doses.is_whole,
        uncounted_leakage=doses.leak["delivered"],
        start_uncounted=doses.stray.get("start_plan", 0.0),
        plane=_plane(patient, doses) if doses.is_whole else None,
        hot_spot=_hot_spot(patient, doses) if doses.is_whole else None,
        model=patient.model_evidence,
    )


def warn_of_lost_coverage(settings: VmatSettings, patient: Patient, dose: Dose) -> None:
    """Warn of each target that no goal watches, and that gets notably less than from the ideal maps."""
    watched = {patient.anatomy.own_names[goal.structure] for goal in settings.goals if goal.at_least}
    fix = "allow more time, or give it a goal" if settings.refines else "give it a goal, and refine the arc on dose"
    for name in patient.targets:
        ideal_gy = dose.structures[name]["ideal"].d95_gy
        delivered_gy = dose.structures[name]["delivered"].d95_gy
        if name not in watched and delivered_gy < (1 - _NOTABLE_LOSS) * ideal_gy:
            warn(
                f"{name} loses dose: its D95% is {delivered_gy:.1f} Gy, and {ideal_gy:.1f} Gy with the ideal maps. "
                f"To win it back, {fix}.",
                severity="high",
            )


def _figures(dose_gy: np.ndarray) -> DoseFigures:
    dvh = Dvh(dose_gy)
    return DoseFigures(**{key: parse_metric(metric).of(dvh) for key, metric in _METRICS.items()})


def _structure_dose(doses: Doses, name: str, volume_cc: float, goals: Sequence[Goal]) -> StructureDose:
    voxels = doses.structures[name]
    own_goals = [goal for goal in goals if np.array_equal(goal.voxels, voxels)]
    return StructureDose(
        volume_cc=volume_cc,
        max_gy=doses.at("delivered", voxels).max(),
        histograms={plan: _histogram(doses.at(plan, voxels)) for plan in _DRAWN_PLANS if plan in doses.gy},
        goal_points=[_histogram_point(goal) for goal in own_goals if goal.metric.kind != "mean"],
    )


def _histogram(voxel_gy: np.ndarray) -> Histogram:
    dose_gy, percent = Dvh(voxel_gy).curve(_HISTOGRAM_POINTS)
    return Histogram(dose_gy=dose_gy.round(3), volume_percent=percent.round(2))


def _histogram_point(goal: Goal) -> tuple[float, float]:
    """Return where the goal lies in a histogram, in Gy and % of the volume."""
    metric = goal.metric
    total_cc = len(goal.voxels) * goal.voxel_cc
    if metric.kind == "volume":
        return metric.amount, goal.limit * (1 if metric.unit == "%" else 100 / total_cc)
    percent = 100 * metric.volume_cc(total_cc) / total_cc
    return goal.limit, percent if metric.kind in ("hottest", "max") else 100 - percent


def _hot_spot(patient: Patient, doses: Doses) -> HotSpot:
    grid = patient.anatomy.grid
    voxel = doses.voxels[doses.gy["delivered"].argmax()]
    return HotSpot(
        dose_gy=doses.gy["delivered"].max(),
        place_mm=(grid.dicom_mm(np.array([voxel]))[0] - grid.dicom_isocentre_mm).round(1),
        in_target=any(voxel in patient.anatomy.structures[name] for name in patient.targets),
        prescription_gy=max(penalty.dose_gy for penalty in patient.penalties if penalty.type == "underdose"),
    )


def _plane(patient: Patient, doses: Doses) -> DosePlane:
    anatomy = patient.anatomy
    grid = anatomy.grid
    target = np.concatenate([anatomy.structures[name] for name in patient.targets])
    voxels_a_plane = grid.size // grid.counts[2]
    middle_plane = np.sort(target // voxels_a_plane)[len(target) // 2]
    voxels = doses.voxels[doses.voxels // voxels_a_plane == middle_plane]
    _, (x_mm, y_mm, _) = grid.dicom_cube(voxels, np.zeros(len(voxels)))

    outlines = {}
    for name, inside in anatomy.structures.items():
        mask = _picture(grid, voxels, np.isin(voxels, inside)) > 0
        loops_mm = mask_loops(mask[None], x_mm, y_mm, np.zeros(1))
        outlines[name] = [np.vstack([loop_mm, loop_mm[:1]])[:, :2].round(1) for loop_mm in loops_mm]
    stride = 1 + (max(len(x_mm), len(y_mm)) - 1) // _PLANE_CELLS
    left_mm, right_mm = _drawn_range_mm(x_mm, stride)
    front_mm, back_mm = _drawn_range_mm(y_mm, stride)
    plans = ["delivered", "start_plan" if "start_plan" in doses.gy else "ideal"]
    return DosePlane(
        z_mm=float(grid.dicom_mm(voxels[:1])[0, 2] - grid.dicom_isocentre_mm[2]),
        extent_mm=(left_mm, right_mm, back_mm, front_mm),
        dose_gy={plan: _picture(grid, voxels, doses.at(plan, voxels))[::stride, ::stride].round(1) for plan in plans},
        outlines=outlines,
    )


def _picture(grid: Grid, voxels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the values of one axial plane's voxels as [y, x]."""
    cube, _ = grid.dicom_cube(voxels, values)
    return cube.sum(axis=0)  # the cube's other plane is empty


def _drawn_range_mm(centres_mm: np.ndarray, stride: int) -> tuple[float, float]:
    """Return the outer edges of a picture that has every `stride`-th of these voxels."""
    drawn_mm = centres_mm[::stride]
    half_cell_mm = stride * (centres_mm[1] - centres_mm[0]) / 2
    return drawn_mm[0] - half_cell_mm, drawn_mm[-1] + half_cell_mm
