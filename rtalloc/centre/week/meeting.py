"""What the meeting asks: simpler ways to allocate, the worth of one more slot, and the price of each decision."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from rtalloc.centre.maths.flow import equal_shares, whole_courses
from rtalloc.centre.settings.calendar import Decision
from rtalloc.centre.week.records import DecisionPrice, ExtraSlot
from rtalloc.centre.week.week import Week, with_week
from rtalloc.core.contract import Solved, WhatIf
from rtalloc.core.inputs import Inputs
from rtalloc.engine.optimum import best_allocation
from rtalloc.engine.problem import Problem
from rtalloc.errors import InputError
from rtalloc.formats.spelling import spell_days


def proved(what_if: WhatIf | None, inputs: Inputs) -> Solved | None:
    try:
        other = what_if(inputs) if what_if else None
    except InputError:  # what was taken away is what made the demands fit
        return None
    return other if other and other.solution.status == "optimal" else None


def without(inputs: Inputs, decision: Decision, **changes: Any) -> Inputs:
    courses = [
        replace(course, rules=[each for each in course.rules if each is not decision])
        if course.name == decision.id
        else course
        for course in inputs.data.week.courses
    ]
    return with_week(inputs, courses=courses, **changes)


def baselines(week: Week, solved: Solved, eligible: Sequence[bool] | None) -> Mapping[str, Sequence[int]]:
    """No further protons ignores minima, pins and constraints. The others keep every rule of the case."""
    curves, lower, upper, found = solved.curves, week.lower, week.upper, {}
    if not np.any(week.needs):
        curves.fetch((player, 0) for player in range(len(lower)))
        found["No further protons"] = [0] * len(lower)
    found |= _constrained("Equal shares", equal_shares(week.calendar), curves.problem)
    candidates = [i for i in range(len(lower)) if upper[i] > lower[i] and (eligible is None or eligible[i])]
    curves.fetch(ends := [(i, amount) for i in candidates for amount in (lower[i], upper[i])])
    if any(amount not in curves.known(i) for i, amount in ends):
        return found
    gains = {
        i: curves.problem.weights[i] * curves.gain(curves.known(i)[lower[i]].value, curves.known(i)[upper[i]].value)
        for i in candidates
    }
    ranking = sorted((i for i in gains if gains[i] > 0), key=lambda i: -gains[i])
    label = "Whole courses for the top patients" + " who meet the thresholds" * (eligible is not None)
    return found | _constrained(label, whole_courses(week.calendar, ranking), curves.problem)


def _constrained(label: str, amounts: np.ndarray, problem: Problem) -> dict[str, list[int]]:
    """Return a baseline by its label. One that breaks the case's constraints gives way to the nearest that does not."""
    if all(constraint.holds(amounts) for constraint in problem.constraints):
        return {label: amounts.tolist()}
    ranges = zip(problem.lower, problem.upper, amounts, strict=True)
    distances = [(np.arange(lower, upper + 1) - amount) ** 2 for lower, upper, amount in ranges]
    plain = replace(problem, objective="sum", max_weight=None, weights=(1.0,) * problem.players)
    return {f"{label}, as far as the constraints allow": best_allocation(plain, distances)}


def _compared(before: Solved, after: Solved) -> tuple[np.ndarray, dict[str, int]]:
    """Return each patient's weighted gain between two optima, and the changes of count that make a difference."""
    values = [[each.curves.known(i)[k].value for i, k in enumerate(each.solution.amounts)] for each in (before, after)]
    gains = np.array(list(map(before.curves.gain, *values))) * before.curves.problem.weights
    moves = np.subtract(after.solution.amounts, before.solution.amounts)
    return gains, {
        before.curves.names[i]: int(moves[i]) for i in np.argsort(-moves, kind="stable") if moves[i] and gains[i]
    }


def one_more_slot(week: Week, solved: Solved, what_if: WhatIf) -> Iterator[ExtraSlot]:
    """A day on which the gantry is down cannot have one."""
    settings, days = week.settings, np.array(week.calendar.days)
    working = np.array([day not in settings.downtime and settings.slots_on.get(str(day)) != 0 for day in days], bool)
    this_week = working & (days < settings.next_week)
    options: list[tuple[str, date | None, np.ndarray]] = [
        (f"{day:%A} {day}", day, days == day) for day in days[this_week]
    ]
    options += [("Every day this week", None, this_week), ("Every day from now on", None, working)]
    for when, day, extra in options:
        if other := proved(what_if, with_week(solved.inputs, extra_slots=extra, earlier=None)):
            gain = max(0.0, solved.curves.gain(solved.solution.objective, other.solution.objective))
            yield ExtraSlot(when=when, day=day, slots=int(extra.sum()), gain=gain, changes=_compared(solved, other)[1])


def decision_prices(week: Week, solved: Solved, what_if: WhatIf | None) -> Iterator[DecisionPrice]:
    for decision in solved.inputs.settings.decisions:
        player, price = list(week.roster.patients).index(decision.id), dict[str, Any]()
        if free := proved(what_if, without(solved.inputs, decision, earlier=None)):
            gains, price["changes"] = _compared(free, solved)
            price["own_gain"], price["cost_to_others"] = gains[player], gains[player] - gains.sum()
            price["net_cost"] = solved.curves.gain(solved.solution.objective, free.solution.objective)
        demands = (f"{key} = {spell_days(it) if isinstance(it, list) else it}" for key, it in decision.demands.items())
        yield DecisionPrice(
            name=solved.curves.names[player], demands="; ".join(demands), reason=decision.reason, **price
        )
