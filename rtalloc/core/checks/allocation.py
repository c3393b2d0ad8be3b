"""Whether the saved problem is the case's, and the allocation keeps to it and adds up."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from rtalloc.core.checks.bounds import highest_cost, known_costs, known_values
from rtalloc.core.checks.check import Check, Checks, close, compared
from rtalloc.core.records.saved import Saved

_STRENGTH = {"any": 0, "monotone": 1, "convex": 2}


def check_problem(saved: Saved, own: Checks) -> Iterator[Check]:
    yield compared(
        "The saved problem follows from the settings", _problem_differences(saved, own.problem(saved.case.settings))
    )


def _problem_differences(saved: Saved, stated: dict[str, Any]) -> Iterator[str]:
    settings, problem, result = saved.case.settings, saved.case.problem, saved.result
    names = [player.name for player in problem.players]
    worst_off = float(settings["objective"] == "max") if settings["max_weight"] is None else settings["max_weight"]
    constraints = [
        {**each, "coefficients": [each["coefficients"].get(name, 0.0) for name in names]}
        for each in settings["constraints"]
    ]
    pairs = [
        ("The kind", result.kind, settings["kind"]),
        ("The weight of the worst-off", problem.max_weight, worst_off),
        ("The list of constraints", [each.model_dump() for each in problem.constraints], constraints),
        ("The use of a calendar", problem.calendar, stated.get("calendar", bool(settings.get("calendar")))),
        ("Padding", problem.padded, stated.get("padded", False)),
        ("The budget", problem.budget, stated.get("budget", problem.budget)),
        ("The rule on spending", problem.spend, stated.get("spend", problem.spend)),
        ("The goal", result.goal, stated.get("goal", result.goal)),
    ]
    if not problem.calendar:  # an older result widened it, to keep the timetable before
        pairs.append(("The tolerance", result.tolerance, settings["tolerance"]))
    listed = {entry["name"]: entry for entry in settings.get("players", [])}
    if listed:
        pairs.append(("The list of players", names, list(listed)))

    for player in problem.players:
        own = listed.get(player.name, {})
        weight = own.get("weight") or settings["weights"].get(player.name, 1.0)
        pairs.append((f"The weight of {player.name}", player.weight, weight))
        if own:
            pairs.append((f"The span of {player.name}", (player.lower, player.upper), (own["lower"], own["upper"])))
        if "value_range" in stated and any(end is not None for end in player.value_range):
            pairs.append((f"The range of {player.name}", list(player.value_range), stated["value_range"]))
        if not problem.calendar:
            pairs.append((f"The list of amounts barred for {player.name}", player.excluded, []))
        shapes = settings["shape"]
        declared = own.get("shape") or (shapes if isinstance(shapes, str) else shapes.get(player.name, "monotone"))
        if _STRENGTH[player.shape] > _STRENGTH[declared]:
            yield f"The proof takes {player.name} as {player.shape}, but the case declares only '{declared}'."
    for what, recorded, expected in pairs:
        if recorded != expected:
            yield f"{what} is saved as {recorded!s:.100}, but the settings give {expected!s:.100}."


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
    problem, result = saved.case.problem, saved.result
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
        total, slack = math.fsum(terms), 1e-9 * sum(map(abs, terms))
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
    result, problem = saved.result, saved.case.problem
    sign, mix = (1 if result.goal == "min" else -1), problem.max_weight
    costs = [
        player.weight * (highest_cost(player, known, sign, share.amount) if share.value is None else sign * share.value)
        for share, player, known in zip(result.allocation, problem.players, known_costs(saved), strict=True)
    ]
    recomputed = math.inf if math.inf in costs else (1 - mix) * math.fsum(costs) + mix * max(costs)
    claimed = math.inf if result.objective is None else sign * result.objective
    slack = 1e-9 * sum(abs(cost) for cost in costs if math.isfinite(cost))
    complete = all(share.value is not None for share in result.allocation)
    if claimed < recomputed - slack or (complete and claimed > recomputed + slack):
        yield f"The objective is saved as {result.objective!r}, but the shares give {sign * recomputed!r}."
