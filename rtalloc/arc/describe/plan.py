"""The plan that is written: the matched arcs, brought within the machine's limits or refined, and judged on dose."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.describe.arcs import matched_arcs
from rtalloc.arc.describe.doses import Doses, plan_doses, sampled_doses
from rtalloc.arc.describe.refinement import refine
from rtalloc.arc.files.plan_template import Template
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.load.machine import preset, preset_like
from rtalloc.arc.maths.delivery import total_seconds
from rtalloc.arc.maths.end_stop import clear_of_stop, with_points_at_stop
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.model import Machine, Trajectory
from rtalloc.arc.maths.repair import within_limits
from rtalloc.arc.records import FinalPlan, GoalResult, PlanScore
from rtalloc.arc.settings.anatomy import GoalSettings
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.wording import DELIVERY_TITLE, MISSED_TOPIC, goal_outcome
from rtalloc.core.contract import Solved
from rtalloc.core.inputs import Inputs
from rtalloc.notices import warn

_NOTABLE_MU = 0.01  # as a share


@dataclass(frozen=True, eq=False)
class Plan:
    """The arc's final plan, as plan.dcm holds it."""

    template: Template
    arcs: list[Arc]
    as_matched: bool  # whether the arcs are the matched leaf paths as they are
    figures: FinalPlan
    doses: Doses | None  # its own is called "delivered"; None for a case of maps


def final_plan(solved: Solved[VmatSettings, ArcCase], trajectories: list[Trajectory]) -> Plan | None:
    """Return None where the case allows no plan, or the beam is never on."""
    inputs = solved.inputs
    settings = inputs.settings
    case = inputs.data
    if case.template is None or not any(trajectory.mu[-1] for trajectory in trajectories):
        return None
    matched = clear_of_stop(matched_arcs(case, case.template, trajectories))
    start = clear_of_stop([with_points_at_stop(arc) for arc in case.start]) or matched
    as_matched = not (settings.refines or _has_limits_beyond_matching(case.machine))
    refined = refine(inputs, start, solved.curves.evaluator.loop.must_stop) if settings.refines else None
    if refined and refined.made:
        made = refined.made
    elif as_matched:
        made = [matched]
    else:
        made = [within_limits(matched, case.machine, settings.total_s)]

    candidates = {f"made{number}": arcs for number, arcs in enumerate(made)}
    compared = dict(candidates)
    if not as_matched:
        compared["matched"] = matched
    if case.start:
        compared["start_plan"] = case.start
    doses = _doses(inputs, compared, trajectories)
    scores = {name: _score(inputs, name, arcs, doses) for name, arcs in compared.items()}
    chosen = _choose({name: scores[name] for name in candidates})
    tried = [scores[name] for name in candidates] if settings.total_s is None else []
    figures = FinalPlan(
        **dict(scores[chosen]),
        ideal_objective=doses.objective("ideal") if doses else None,
        ideal_goals=_goals(inputs, doses, "ideal"),
        refined=refined.done if refined else None,
        matched=scores.get("matched"),
        start_plan=scores.get("start_plan"),
        start_time_s=scores["start_plan"].time_s if case.start else None,
        plans_by_time=sorted(tried, key=lambda score: score.time_s),
    )
    return Plan(case.template, candidates[chosen], as_matched, figures, doses.delivering(chosen) if doses else None)


def warn_of_plan(inputs: Inputs[VmatSettings, ArcCase], plan: Plan) -> None:
    figures = plan.figures
    for goal in figures.missed:
        warn(f"Goal missed: {goal_outcome(goal)}.", severity="harm", topic=MISSED_TOPIC)
    if figures.was_stopped:
        warn(
            "The refinement was stopped early. The plan keeps the machine's limits, but is not its best. "
            "Run again to go on from there.",
            severity="high",
        )
    if figures.refined is None and figures.matched:
        warn(
            "Leaf matching does not know the leaf span, the least MU a degree or the gantry's acceleration, so "
            "plan.dcm departs from the matched paths where they break one. "
            f"It gives {figures.mu:.1f} MU for their {figures.matched.mu:.1f}.",
            severity="low" if math.isclose(figures.mu, figures.matched.mu, rel_tol=_NOTABLE_MU) else "medium",
            link=DELIVERY_TITLE,
        )
    alike = preset_like(plan.template) if inputs.settings.template_plan else None
    if alike and inputs.settings.machine.preset != alike:
        machine = replace(preset(alike), dose_rate_mu_min=inputs.data.machine.dose_rate_mu_min)
        there_s = total_seconds(plan.arcs, machine)
        if there_s > figures.time_s + 0.05:
            text = f"At the speeds of the preset {alike}, this plan takes {there_s:.1f} s, not {figures.time_s:.1f} s."
            warn(text, severity="high")


def _has_limits_beyond_matching(machine: Machine) -> bool:
    upper_limits = [machine.max_span_mm, machine.gantry_acceleration_deg_s2]
    return bool(machine.min_mu_per_deg or np.isfinite(upper_limits).any())


def _choose(scores: Mapping[str, PlanScore]) -> str:
    """Return the quickest that meets every goal, or else the first, which the refiner found best."""
    meeting = [name for name, score in scores.items() if not score.missed]
    return min(meeting, key=lambda name: scores[name].time_s) if meeting else next(iter(scores))


def _doses(
    inputs: Inputs[VmatSettings, ArcCase], plans: Mapping[str, list[Arc]], trajectories: list[Trajectory]
) -> Doses | None:
    """A CORT case that asks for nothing but matching is spared the dose in every voxel."""
    settings = inputs.settings
    case = inputs.data
    if case.patient is None:
        return None
    only_matches = settings.cort and settings.refine is None and not (settings.goals or case.machine.transmission)
    if only_matches and len(plans) == 1 and case.maps is case.ideal:
        return sampled_doses(case, trajectories, settings.sample_voxels, inputs.context, next(iter(plans)))
    return plan_doses(case, plans, inputs.context)


def _score(inputs: Inputs[VmatSettings, ArcCase], name: str, arcs: Sequence[Arc], doses: Doses | None) -> PlanScore:
    return PlanScore(
        time_s=total_seconds(arcs, inputs.data.machine),
        mu=round(sum(arc.mu[-1] for arc in arcs), 9),
        dose_objective=doses.objective(name) if doses else None,
        goals=_goals(inputs, doses, name),
    )


def _goals(inputs: Inputs[VmatSettings, ArcCase], doses: Doses | None, name: str) -> list[GoalResult]:
    patient = inputs.data.patient
    if patient is None or doses is None:
        return []
    doses_gy = [doses.at(name, goal.voxels) for goal in patient.goals]
    return goal_results(inputs.settings.goals, patient.goals, doses_gy)


def goal_results(
    settings: Sequence[GoalSettings], goals: Sequence[Goal], doses_gy: Sequence[np.ndarray]
) -> list[GoalResult]:
    """`doses_gy` has the dose in each goal's own voxels."""
    results = []
    for keys, goal, dose_gy in zip(settings, goals, doses_gy, strict=True):
        value = goal.value(dose_gy)
        results.append(
            GoalResult(
                structure=keys.structure,
                without=keys.without,
                metric=keys.metric,
                limit=keys.limit,
                at_least=keys.at_least,
                unit=keys.unit,
                value=value,
                met=goal.is_met(value),
            )
        )
    return results
