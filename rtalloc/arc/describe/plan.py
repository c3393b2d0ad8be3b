"""The plan that is written: the matched arcs, brought within the machine's limits or refined, and judged on dose."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtalloc.arc.control_points import Arc, on_leaves
from rtalloc.arc.describe.doses import Doses, dose_plane, hot_spot, plan_doses, sampled_doses
from rtalloc.arc.files.arc_plan import dicom_bytes, link_structures, plan_dataset, plan_dose
from rtalloc.arc.files.plan_template import OPEN_MM, Template
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.load.machine import preset_like
from rtalloc.arc.load.patient import Patient
from rtalloc.arc.maths.delivery import seconds
from rtalloc.arc.maths.model import Machine, Trajectory, ssdif
from rtalloc.arc.maths.repair import pair_at, within_limits
from rtalloc.arc.pages.goals import MISSED_TOPIC, goal_outcome
from rtalloc.arc.records import Aperture, ArcMotion, Dose, DoseEvidence, FinalPlan, GoalResult, PlanScore
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.settings.presets import preset
from rtalloc.core.contract import Solved
from rtalloc.formats.dicom.write import mask_loops
from rtalloc.notices import warn

_NOTABLE_LOSS = 0.02  # of a target's D95%
_APERTURES = 6  # that are drawn, of each arc


@dataclass
class Plan:
    final: FinalPlan | None = None
    dose: Dose | None = None
    evidence: dict[str, Any] = field(default_factory=dict)  # fields of ArcEvidence
    files: dict[str, bytes] = field(default_factory=dict)


def describe_plan(solved: Solved[VmatSettings, ArcCase], trajectories: list[Trajectory]) -> Plan:
    settings, case, context = solved.inputs.settings, solved.inputs.data, solved.inputs.context
    machine, patient, plan = case.machine, case.patient, Plan()
    if case.template is None or not any(each.mu[-1] for each in trajectories):
        if patient:
            _add_dose(plan, solved, patient, sampled_doses(case, trajectories, settings.sample_voxels, context))
        return plan

    matched = list(matched_arcs(case, case.template, trajectories))
    made, done = list[list[Arc]](), None
    if settings.refines:
        from rtalloc.arc.describe.refinement import refine

        made, done = refine(solved.inputs, case.start or matched, solved.curves.evaluator.loop.must_stop)
    is_final = not (settings.refines or machine.min_mu_per_deg or np.isfinite(machine.max_span_mm))
    made = made or [matched if is_final else within_limits(matched, machine, settings.total_s)]
    plans = {f"made{number}": arcs for number, arcs in enumerate(made)}
    plans |= {
        name: arcs for name, arcs in (("matched", [] if is_final else matched), ("start_plan", case.start)) if arcs
    }
    doses = _doses(solved, patient, plans, trajectories) if patient else None

    scores = {name: _score(solved, name, arcs, doses) for name, arcs in plans.items()}
    ours = list(scores)[: len(made)]
    chosen = min((name for name in ours if not scores[name].missed), key=lambda n: scores[n].time_s, default=ours[0])
    others: dict[str, Any] = {name: score for name, score in scores.items() if name not in ours}
    if settings.total_s is None and done is not None:
        others["plans_by_time"] = sorted((scores[name] for name in ours), key=lambda score: score.time_s)
    if patient and doses:
        doses = doses.delivering(chosen)
        _add_dose(plan, solved, patient, doses)
        others |= {"ideal_objective": doses.objective("ideal"), "ideal_goals": _goals(solved, doses, "ideal")}
    plan.final = FinalPlan(**dict(scores[chosen]), **others, refined=done)
    plan.evidence |= {"arcs": [_motion(arc, machine) for arc in plans[chosen]], "as_matched": is_final}
    if not (is_final or settings.refines):
        plan.evidence["written_fine_ssdif"] = _fine_ssdif(solved, plans[chosen])
    plan.files = _files(solved, case.template, plans[chosen], doses)
    _warn_of_plan(solved, plan.final, plans[chosen])
    return plan


def _doses(
    solved: Solved[VmatSettings, ArcCase], patient: Patient, plans: dict[str, list[Arc]], trajectories: list[Trajectory]
) -> Doses:
    """A CORT case that asks for nothing but matching is spared the dose in every voxel."""
    settings, case, context = solved.inputs.settings, solved.inputs.data, solved.inputs.context
    is_plain = settings.cort and settings.refine is None and not (patient.goals or case.machine.transmission)
    if is_plain and len(plans) == 1 and case.maps is case.ideal:
        return sampled_doses(case, trajectories, settings.sample_voxels, context, next(iter(plans)))
    return plan_doses(case, plans, context)


def _files(
    solved: Solved[VmatSettings, ArcCase], template: Template, arcs: list[Arc], doses: Doses | None
) -> dict[str, bytes]:
    case = solved.inputs.data
    template = replace(template, leaf_edges_mm=arcs[0].leaf_edges_mm)
    template = template.without_patient() if solved.curves.evaluator.pseudonyms else template
    plan = plan_dataset(template, arcs, case.machine.dose_rate_mu_min, solved.inputs.settings.fractions)
    datasets = {"plan.dcm": plan}
    if case.patient and doses and doses.is_whole:
        grid, comment = case.patient.anatomy.grid, "Plain pencil beam. " * bool(case.patient.water)
        cube = grid.dicom_cube(doses.voxels, doses.gy["delivered"])
        datasets["dose.dcm"] = plan_dose(plan, *cube, f"{comment}No clinical dose: recalculate.")
        if "ReferencedStructureSetSequence" not in plan:  # a viewer needs contours to draw a DVH
            masks = {name: grid.dicom_cube(voxels, np.ones(len(voxels))) for name, voxels in doses.structures.items()}
            loops = {name: mask_loops(mask > 0, *axes_mm) for name, (mask, axes_mm) in masks.items()}
            datasets["structures.dcm"] = link_structures(plan, loops)
    return {name: dicom_bytes(dataset) for name, dataset in datasets.items()}


def matched_arcs(case: ArcCase, template: Template, trajectories: list[Trajectory]) -> Iterator[Arc]:
    """Join each arc's segments, on the template's leaves, with the jaws that it has on the maps' edges."""
    maps = case.maps
    field_mm = [np.array([-0.5, 0.5]) * maps.fluence_mu.shape[2] * maps.bixel_mm, maps.row_edges_mm[[0, -1]]]
    jaws_mm = [field_mm[axis] if template.has_jaws(axis) else [-OPEN_MM, OPEN_MM] for axis in (0, 1)]
    for arc in maps.arcs:
        own = [trajectories[index] for index in arc]
        intervals = np.array([len(each.mu) - 1 for each in own])
        turns_deg = np.repeat(maps.turn_deg[arc] / intervals, intervals)
        joined = Arc(
            maps.gantry_start_deg[arc[0]] + np.r_[0, np.cumsum(turns_deg)],
            np.r_[0, np.cumsum(np.concatenate([np.diff(each.mu) for each in own]))],
            np.vstack([own[0].left_mm[:1], *(each.left_mm[1:] for each in own)]),
            np.vstack([own[0].right_mm[:1], *(each.right_mm[1:] for each in own)]),
            maps.row_edges_mm,
            np.tile(np.array(jaws_mm), (len(turns_deg) + 1, 1, 1)),
            float(maps.collimator_deg[arc[0]]),
        )
        # Pairs outside the map stand at the smallest gap if a jaw hides them, and else shut.
        yield on_leaves(joined, template.leaf_edges_mm, case.machine.min_gap_mm * template.has_jaws(1))


def _fine_ssdif(solved: Solved[VmatSettings, ArcCase], arcs: Sequence[Arc]) -> float:
    """Return the fluence error of arcs that have the matched control points, but other leaves or MU."""
    maps, total = solved.inputs.data.maps, 0.0
    for arc, segments in zip(arcs, maps.arcs, strict=True):
        pairs, first = pair_at(arc.leaf_edges_mm, (maps.row_edges_mm[:-1] + maps.row_edges_mm[1:]) / 2), 0
        for index in segments:
            detail = solved.shares[index].detail
            own = slice(first, first + len(detail["mu"]))
            path = Trajectory(detail["time_s"], arc.mu[own], arc.left_mm[own, pairs], arc.right_mm[own, pairs])
            total += ssdif(path, maps.fluence_mu[index], maps.bixel_mm, detail["fine_sub_bixels"])
            first = own.stop - 1
    return total


def _motion(arc: Arc, machine: Machine) -> ArcMotion:
    leaves_mm, gap_mm = np.array([arc.left_mm, arc.right_mm]), arc.right_mm - arc.left_mm
    return ArcMotion(
        collimator_deg=arc.collimator_deg,
        gantry_deg=arc.gantry_deg.round(6),
        mu=np.diff(arc.mu).round(9),
        seconds=seconds(arc, machine).round(9),
        travel_mm=np.abs(np.diff(leaves_mm, axis=1)).max(axis=(0, 2)).round(9),
        least_gap_mm=gap_mm[:, gap_mm.any(axis=0)].min(initial=2 * OPEN_MM),
        widest_span_mm=np.ptp(leaves_mm, axis=2).max(),
        apertures=list(_apertures(arc)),
    )


def _apertures(arc: Arc) -> Iterator[Aperture]:
    turn_deg = np.abs(np.diff(arc.gantry_deg))
    for point in np.unique((np.arange(_APERTURES) + 0.5) * len(turn_deg) // _APERTURES).astype(int):
        x_mm, y_mm = arc.jaws_mm[point]
        edges_mm = arc.leaf_edges_mm.clip(*y_mm)
        shown = np.diff(edges_mm) > 0
        yield Aperture(
            gantry_deg=round(arc.gantry_deg[point], 3),
            mu_per_deg=float(np.diff(arc.mu)[point] / (turn_deg[point] or 1)),
            edges_mm=np.unique(edges_mm),
            left_mm=arc.left_mm[point, shown].clip(*x_mm).round(1),
            right_mm=arc.right_mm[point, shown].clip(*x_mm).round(1),
        )


def _time_s(arcs: Sequence[Arc], machine: Machine) -> float:
    return round(sum(seconds(arc, machine).sum() for arc in arcs), 9)


def _score(solved: Solved[VmatSettings, ArcCase], name: str, arcs: Sequence[Arc], doses: Doses | None) -> PlanScore:
    return PlanScore(
        time_s=_time_s(arcs, solved.inputs.data.machine),
        mu=round(sum(arc.mu[-1] for arc in arcs), 9),
        dose_objective=doses.objective(name) if doses else None,
        goals=_goals(solved, doses, name) if doses else [],
    )


def _goals(solved: Solved[VmatSettings, ArcCase], doses: Doses, plan: str) -> list[GoalResult]:
    goals = solved.inputs.data.patient.goals if solved.inputs.data.patient else []
    return [
        GoalResult(
            **{key: getattr(keys, key) for key in ("structure", "without", "metric", "limit", "at_least", "unit")},
            value=(value := goal.value(doses.at(plan, goal.voxels))),
            met=goal.is_met(value),
        )
        for keys, goal in zip(solved.inputs.settings.goals, goals, strict=True)
    ]


def _add_dose(plan: Plan, solved: Solved[VmatSettings, ArcCase], patient: Patient, doses: Doses) -> None:
    settings, anatomy, grid = solved.inputs.settings, patient.anatomy, patient.anatomy.grid
    figures = {name: {each: doses.figures(each, name) for each in ("ideal", "delivered")} for name in doses.structures}
    plan.dose = Dose(structures=figures, uncounted_fluence=doses.stray["delivered"])
    plan.evidence["dose"] = DoseEvidence(
        source="pencil beam" if patient.water else "matrices",
        beams=len(patient.sweeps[0].beams.gantry_deg),
        map_shape=patient.sweeps[0].beams.shape,
        position=grid.position,
        isocentre_mm=grid.dicom_isocentre_mm,
        targets=patient.targets,
        structures={
            name: doses.structure(name, len(voxels) * grid.voxel_cc, patient.goals)
            for name, voxels in anatomy.structures.items()
        },
        sampled=not doses.is_whole,
        uncounted_leakage=doses.leak.get("delivered", 0.0),
        start_uncounted=doses.stray.get("start_plan", 0.0),
        plane=dose_plane(patient, doses) if doses.is_whole else None,
        hot_spot=hot_spot(patient, doses) if doses.is_whole else None,
    )
    covered = {anatomy.own_names[goal.structure] for goal in settings.goals if goal.at_least}
    for name in (name for name in patient.targets if name not in covered):
        ideal_gy, delivered_gy = (figures[name][each].d95_gy for each in ("ideal", "delivered"))
        if delivered_gy < (1 - _NOTABLE_LOSS) * ideal_gy:
            fix = (
                "allow more time, or give it a goal"
                if settings.refines
                else "give it a goal, and refine the arc on dose"
            )
            text = f"{name} loses dose: its D95% is {delivered_gy:.1f} Gy, and {ideal_gy:.1f} Gy with the ideal maps."
            warn(f"{text} To win it back, {fix}.", severity="high")


def _warn_of_plan(solved: Solved[VmatSettings, ArcCase], final: FinalPlan, arcs: Sequence[Arc]) -> None:
    settings, case = solved.inputs.settings, solved.inputs.data
    for goal in final.missed:
        warn(f"Goal missed: {goal_outcome(goal)}.", severity="high", topic=MISSED_TOPIC)
    if final.refined is not None and final.refined < 1:
        text = "The refinement was stopped early. The plan keeps the machine's limits, but is not its best. "
        warn(text + "Run again to go on from there.", severity="high")
    if final.refined is None and final.matched:
        warn(
            "Leaf matching knows neither the leaf span nor the least MU a degree, so plan.dcm departs from the "
            f"matched paths where they break one. It gives {final.mu:.1f} MU for their {final.matched.mu:.1f}.",
        )
    alike = preset_like(case.template) if case.template and settings.template_plan else None
    if alike and settings.machine.preset != alike:
        there_s = _time_s(arcs, replace(preset(alike), dose_rate_mu_min=case.machine.dose_rate_mu_min))
        if there_s > final.time_s + 0.05:
            text = f"At the speeds of the preset {alike}, this plan takes {there_s:.1f} s, not {final.time_s:.1f} s."
            warn(text, severity="high")
