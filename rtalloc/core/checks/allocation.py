"""Whether the saved problem is the case's, and the allocation keeps to it and adds up."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from rtalloc.core.checks.bounds import highest_cost, known_costs, known_values
from rtalloc.core.checks.check import Check, Checks, close, compared
from rtalloc.core.records.saved import PlayerRecord, Saved

_STRENGTH = {"any": 0, "monotone": 1, "convex": 2}
_Pair = tuple[str, Any, Any]  # what it is, how it is saved, and what the settings give


def check_problem(saved: Saved, own: Checks) -> Iterator[Check]:
    stated = own.problem(saved.case.settings)
    yield compared("The saved problem follows from the settings", _problem_differences(saved, stated))


def _problem_differences(saved: Saved, stated: dict[str, Any]) -> Iterator[str]:
    """`stated` is what the kind makes of the settings."""
    settings = saved.case.settings
    players = saved.case.problem.players
    pairs = list(_problem_pairs(saved, stated))
    listed = {entry["name"]: entry for entry in settings.get("players", [])}
    if listed:
        pairs.append(("The list of players", [player.name for player in players], list(listed)))
    for player in players:
        entry = listed.get(player.name, {})
        pairs += _player_pairs(saved, stated, player, entry)
        declared = entry.get("shape") or _case_shape(settings["shape"], player.name)
        if _STRENGTH[player.shape] > _STRENGTH[declared]:
            yield f"The proof takes {player.name} as {player.shape}, but the case declares only '{declared}'."
    for what, recorded, expected in pairs:
        if recorded != expected:
            yield f"{what} is saved as {recorded!s:.100}, but the settings give {expected!s:.100}."


def _case_shape(shape: str | dict[str, str], name: str) -> str:
    return shape if isinstance(shape, str) else shape.get(name, "monotone")


def _problem_pairs(saved: Saved, stated: dict[str, Any]) -> Iterator[_Pair]:
    settings = saved.case.settings
    problem = saved.case.problem
    max_weight = settings["max_weight"]
    if max_weight is None:
        max_weight = float(settings["objective"] == "max")
    constraints = [
        {**typed, "coefficients": [typed["coefficients"].get(player.name, 0.0) for player in problem.players]}
        for typed in settings["constraints"]
    ]
    yield "The kind", saved.result.kind, settings["kind"]
    yield "The weight of the worst-off", problem.max_weight, max_weight
    yield "The list of constraints", [constraint.model_dump() for constraint in problem.constraints], constraints
    yield "The use of a calendar", problem.calendar, stated.get("calendar", bool(settings.get("calendar")))
    yield "Padding", problem.padded, stated.get("padded", False)
    yield "The budget", problem.budget, stated.get("budget", problem.budget)
    yield "The rule on spending", problem.spend, stated.get("spend", problem.spend)
    yield "The goal", saved.result.goal, stated.get("goal", saved.result.goal)
    allowed_gap = _allowed_gap(saved)
    if not problem.calendar and not close(saved.result.tolerance, allowed_gap, absolute=0):
        yield "The tolerance", saved.result.tolerance, allowed_gap  # an older calendar's was widened to keep dates


def _allowed_gap(saved: Saved) -> float:
    """A relative tolerance is a share of the smallest size that the optimum can have."""
    result = saved.result
    settings = saved.case.settings
    least_cost = -math.inf if result.bound is None else result.sign * result.bound
    most_cost = math.inf if result.objective is None else result.sign * result.objective
    size = 0.0 if least_cost <= 0 <= most_cost else min(abs(least_cost), abs(most_cost))
    return max(settings["tolerance"], settings.get("relative_tolerance", 0.0) * size)


def _player_pairs(saved: Saved, stated: dict[str, Any], player: PlayerRecord, entry: dict[str, Any]) -> Iterator[_Pair]:
    """`entry` is the player's own in a case that lists its players."""
    weight = entry.get("weight") or saved.case.settings["weights"].get(player.name, 1.0)
    yield f"The weight of {player.name}", player.weight, weight
    if entry:
        yield f"The span of {player.name}", (player.lower, player.upper), (entry["lower"], entry["upper"])
    if "value_range" in stated and any(end is not None for end in player.value_range):
        yield f"The range of {player.name}", list(player.value_range), stated["value_range"]
    if not saved.case.problem.calendar:
        yield f"The list of amounts barred for {player.name}", player.excluded, []


def check_allocation(saved: Saved, own: Checks) -> Iterator[Check]:
    names = [player.name for player in saved.case.problem.players]
    if [share.name for share in saved.result.allocation] != names:
        yield Check("The allocation", "failed", "result.json and case.json do not list the same players.")
        return
    yield compared("The allocation keeps to the budget, the limits and the constraints", _breaches(saved))
    yield compared(f"The evaluations are all there ({saved.result.evaluations})", _point_differences(saved))
    yield compared("Each share's value is an evaluated one", _share_differences(saved, own.gives_back))
    yield compared("The objective follows from the shares", _objective_differences(saved))


def _breaches(saved: Saved) -> Iterator[str]:
    problem = saved.case.problem
    result = saved.result
    amounts = [share.amount for share in result.allocation]
    used = sum(amounts)
    if used > problem.budget or (problem.spend == "all" and used < _spendable(saved)):
        yield f"The amounts add up to {used}, but the budget is {problem.budget}."
    if result.unused != problem.budget - used:
        yield f"{result.unused} are saved as unused, but {problem.budget} less {used} leaves {problem.budget - used}."
    for player, amount in zip(problem.players, amounts, strict=True):
        if not player.lower <= amount <= player.upper:
            yield f"{player.name} gets {amount}, outside the limits of {player.lower} to {player.upper}."
        elif amount in player.excluded:
            yield f"{player.name} gets {amount}, an amount that is ruled out."
    for number, constraint in enumerate(problem.constraints):
        terms = [factor * amount for factor, amount in zip(constraint.coefficients, amounts, strict=True)]
        total = math.fsum(terms)
        slack = 1e-9 * sum(map(abs, terms))
        if constraint.lower is not None and total < constraint.lower - slack:
            yield f"constraints.{number} comes to {total:g}, under its limit of {constraint.lower:g}."
        if constraint.upper is not None and total > constraint.upper + slack:
            yield f"constraints.{number} comes to {total:g}, over its limit of {constraint.upper:g}."


def _spendable(saved: Saved) -> int:
    return min(saved.case.problem.budget, sum(player.upper for player in saved.case.problem.players))


def _point_differences(saved: Saved) -> Iterator[str]:
    players = {player.name: player for player in saved.case.problem.players}
    if len(saved.points) != saved.result.evaluations:
        yield f"points.csv has {len(saved.points)} evaluations, but result.json counts {saved.result.evaluations}."
    counts = Counter((name, amount) for name, amount, _ in saved.points)
    for name, amount, value in saved.points:
        if name not in players or not players[name].lower <= amount <= players[name].upper:
            yield f"points.csv has {name} at {amount}, which is outside the problem."
        elif counts[name, amount] > 1 or not math.isfinite(value):
            yield f"points.csv has {name} at {amount} more than once, or with a value that is no number."


def _share_differences(saved: Saved, gives_back: bool) -> Iterator[str]:
    for share, values in zip(saved.result.allocation, known_values(saved), strict=True):
        if share.value is None:
            if saved.result.status != "stopped":
                yield f"{share.name} has no value, though the run is saved as finished."
            continue
        if saved.case.problem.padded:  # a shorter plan may stand in
            sources = [value for amount, value in values.items() if amount <= share.amount]
        elif gives_back:
            sources = [value for amount, value in values.items() if amount >= share.amount]
        else:
            sources = [value for amount, value in values.items() if amount == share.amount]
        if not any(close(share.value, value, absolute=0) for value in sources):
            there = f"points.csv has {values[share.amount]!r}" if share.amount in values else "that was not evaluated"
            yield f"{share.name} has the value {share.value!r} at amount {share.amount}, but {there}."


def _objective_differences(saved: Saved) -> Iterator[str]:
    """A share that lacks its value counts at its worst, and the saved objective may then be more cautious still."""
    result = saved.result
    problem = saved.case.problem
    sign = result.sign
    costs = []
    for share, player, known in zip(result.allocation, problem.players, known_costs(saved), strict=True):
        cost = highest_cost(player, known, sign, share.amount) if share.value is None else sign * share.value
        costs.append(player.weight * cost)
    recomputed = math.inf
    if math.inf not in costs:
        recomputed = (1 - problem.max_weight) * math.fsum(costs) + problem.max_weight * max(costs)
    claimed = math.inf if result.objective is None else sign * result.objective
    slack = 1e-9 * sum(abs(cost) for cost in costs if math.isfinite(cost))
    complete = all(share.value is not None for share in result.allocation)
    if claimed < recomputed - slack or (complete and claimed > recomputed + slack):
        yield f"The objective is saved as {result.objective!r}, but the shares give {sign * recomputed!r}."
