"""What is asked of a cohort's allocation: simpler ways to share the slots, each scenario alone, and DVH pairing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.bed.records import NOMINAL, BedAnalysis, BedPatient, Pairing, Regret
from rtalloc.core.contract import Solved, WhatIf
from rtalloc.core.curves import Curves
from rtalloc.core.inputs import Inputs
from rtalloc.errors import InputError


def baselines(solved: Solved) -> Iterator[tuple[str, Sequence[int]]]:
    curves = solved.curves
    fewest = list(curves.problem.lower)
    yield "Protons only where photons cannot meet the rules" if any(fewest) else "Photons only", fewest
    yield "Equal shares", curves.equal_shares()
    whole = _whole_courses(curves)
    if whole:
        yield "Whole courses for the top patients", whole


def _whole_courses(curves: Curves) -> list[int] | None:
    """Set aside a slot for every fraction of those who gain most from that, while slots last."""
    problem = curves.problem
    gains_gy = curves.whole_gains(range(problem.players))
    if gains_gy is None:
        return None

    def meets_constraints(amounts: list[int]) -> bool:
        return all(constraint.holds(np.array(amounts)) for constraint in problem.constraints)

    amounts = list(problem.lower)
    for index in np.argsort(gains_gy, kind="stable")[::-1]:
        trial = amounts.copy()
        trial[index] = problem.upper[index]
        if sum(trial) <= curves.stated.budget and (meets_constraints(trial) or not meets_constraints(amounts)):
            amounts = trial
    return amounts if meets_constraints(amounts) else None


def scenario_analysis(
    solved: Solved,
    cohort: Sequence[Candidate],
    records: Sequence[BedPatient],
    what_if: WhatIf | None,
    with_every_patient: Callable[..., Inputs],
) -> BedAnalysis:
    """`with_every_patient(**fields)` returns the inputs with those fields of every Candidate changed."""
    found: dict[str, Any] = {}
    if not (what_if and solved.curves.may_evaluate):
        return BedAnalysis()
    scenarios = max((patient.scenarios for patient in cohort), key=len)
    if len(scenarios) > 1:
        found["scenarios"] = [
            _regret(solved, name, _prescribed_gy(solved, name, cohort, records), what_if, with_every_patient(only=name))
            for name in scenarios
        ]
    if any(record.bounds for record in records):
        with suppress(InputError):
            found["pairing"] = _pairing(solved, what_if(with_every_patient(hopeful=True)))
    return BedAnalysis(**found)


def _prescribed_gy(solved: Solved, scenario: str, cohort: Sequence[Candidate], records: Sequence[BedPatient]) -> float:
    """The objective of the prescribed schedules if that scenario comes true."""
    values_gy = [record.scenario_bed_gy.get(scenario, record.scenario_bed_gy[NOMINAL]) for record in records]
    caps_gy = [patient.rules.max_bed_gy for patient in cohort]
    return solved.curves.score(np.minimum(values_gy, caps_gy).tolist())


def _regret(solved: Solved, scenario: str, prescribed_gy: float, what_if: WhatIf, alone: Inputs) -> Regret:
    solved.inputs.context.progress("Planning", f"for the scenario {scenario}")
    found: dict[str, Any] = {}
    with suppress(InputError):  # a higher dose in the target can put even the gentlest schedule over the cap
        best = what_if(alone)
        if best.solution.status != "stopped" and best.objective is not None:
            found["best_gy"] = best.objective
            found["regret_gy"] = max(best.objective - prescribed_gy, 0.0)
            found["amounts"] = best.amounts
            same_slots_gy = what_if(replace(alone, amounts=tuple(solved.amounts))).objective
            if same_slots_gy is not None:
                found["same_slots_gy"] = same_slots_gy
                found["slots_regret_gy"] = max(best.objective - max(same_slots_gy, prescribed_gy), 0.0)
    return Regret(scenario=scenario, prescribed_gy=prescribed_gy, **found)


def _pairing(solved: Solved, best: Solved) -> Pairing | None:
    if best.solution.status == "stopped" or best.objective is None or solved.objective is None:
        return None
    return Pairing(objective_gy=best.objective, gain_gy=max(best.objective - solved.objective, 0), amounts=best.amounts)
