"""What a result keeps of the dose: figures and histograms by structure, and the planes through its hot spot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtalloc.arc.describe.doses import Doses
from rtalloc.arc.load.patient import Patient
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.records import Dose, DoseEvidence, DoseFigures, GoalCurve, Histogram, HotSpot, StructureDose
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.wording import DOSE_TITLE
from rtalloc.core.dose_spots import Voxels, hot_spot, largest_difference
from rtalloc.dose import Dvh, parse_metric
from rtalloc.notices import warn

_METRICS = {"mean_gy": "Dmean", "d95_gy": "D95%", "d2_gy": "D2%"}
_DRAWN_PLANS = ("ideal", "delivered", "start_plan")
_HISTOGRAM_POINTS = 150
_NOTABLE_LOSS = 0.02  # of a target's D95%


def dose_by_structure(doses: Doses) -> Dose:
    structures = {
        name: {plan: dose_figures(doses.at(plan, voxels)) for plan in ("ideal", "delivered")}
        for name, voxels in doses.structures.items()
    }
    return Dose(structures=structures, uncounted_fluence=doses.stray["delivered"])


def dose_evidence(patient: Patient, doses: Doses) -> DoseEvidence:
    grid = patient.anatomy.grid
    beams = patient.sweeps[0].beams
    return DoseEvidence(
        **(_spots(patient, doses) if doses.is_whole else {}),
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
        goal_curves=[_goal_curve(goal, doses.at("delivered", goal.voxels)) for goal in patient.goals],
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
                link=DOSE_TITLE,
            )


def dose_figures(dose_gy: np.ndarray) -> DoseFigures:
    dvh = Dvh(dose_gy)
    return DoseFigures(**{key: parse_metric(metric).of(dvh) for key, metric in _METRICS.items()})


def _structure_dose(doses: Doses, name: str, volume_cc: float, goals: Sequence[Goal]) -> StructureDose:
    voxels = doses.structures[name]
    own_goals = [goal for goal in goals if np.array_equal(goal.voxels, voxels)]
    return StructureDose(
        volume_cc=volume_cc,
        max_gy=doses.at("delivered", voxels).max(),
        histograms={plan: voxel_histogram(doses.at(plan, voxels)) for plan in _DRAWN_PLANS if plan in doses.gy},
        goal_points=[_histogram_point(goal, goal.limit) for goal in own_goals if goal.metric.kind != "mean"],
    )


def voxel_histogram(voxel_gy: np.ndarray) -> Histogram:
    dose_gy, percent = Dvh(voxel_gy).curve(_HISTOGRAM_POINTS)
    return Histogram(dose_gy=dose_gy.round(3), volume_percent=percent.round(2))


def _goal_curve(goal: Goal, voxel_gy: np.ndarray) -> GoalCurve:
    limit, reached = (
        (value, None) if goal.metric.kind == "mean" else _histogram_point(goal, value)
        for value in (goal.limit, goal.value(voxel_gy))
    )
    return GoalCurve(histogram=voxel_histogram(voxel_gy), limit=limit, reached=reached)


def _histogram_point(goal: Goal, value: float) -> tuple[float, float]:
    """Return where a value of the goal's metric lies in a histogram, in Gy and % of the volume."""
    metric = goal.metric
    total_cc = len(goal.voxels) * goal.voxel_cc
    if metric.kind == "volume":
        return metric.amount, value * (1 if metric.unit == "%" else 100 / total_cc)
    percent = 100 * metric.volume_cc(total_cc) / total_cc
    return value, percent if metric.kind in ("hottest", "max") else 100 - percent


def _hot_spot(patient: Patient, doses: Doses) -> HotSpot:
    grid = patient.anatomy.grid
    voxel = doses.voxels[doses.gy["delivered"].argmax()]
    return HotSpot(
        dose_gy=doses.gy["delivered"].max(),
        place_mm=(grid.dicom_mm(np.array([voxel]))[0] - grid.dicom_isocentre_mm).round(1),
        in_target=any(voxel in patient.anatomy.structures[name] for name in patient.targets),
        prescription_gy=_prescription_gy(patient),
    )


def _prescription_gy(patient: Patient) -> float:
    return max(penalty.dose_gy for penalty in patient.penalties if penalty.type == "underdose")


def _spots(patient: Patient, doses: Doses) -> dict[str, Any]:
    grid = patient.anatomy.grid
    voxels = Voxels(
        places_mm=grid.dicom_mm(doses.voxels) - grid.dicom_isocentre_mm,
        size_mm=np.abs(grid.step_mm),
        structures={name: np.searchsorted(doses.voxels, own) for name, own in doses.structures.items()},
    )
    dose_gy = doses.gy["delivered"]
    other_gy = doses.gy.get("start_plan", doses.gy["ideal"])
    return {
        "hot_planes": hot_spot(voxels, dose_gy, _prescription_gy(patient)),
        "difference_planes": largest_difference(voxels, dose_gy, other_gy, _prescription_gy(patient)),
    }
