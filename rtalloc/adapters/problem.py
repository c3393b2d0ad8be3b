"""A job as the engine sees it: always a minimisation, so payoffs are negated."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from rtalloc.adapters.base import Job, Player
from rtalloc.engine.bounds import weakest_shape
from rtalloc.engine.problem import Constraint, Problem
from rtalloc.errors import InputError, suggestion


def sign(job: Job[Any]) -> float:
    """Return what turns the job's values into costs, and back."""
    return 1.0 if job.goal == "min" else -1.0


def signed_range(job: Job[Any], ends: Sequence[float | None]) -> tuple[float, float]:
    low, high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
    return (low, high) if job.goal == "min" else (-high, -low)


def build_problem(job: Job[Any], names: list[str]) -> tuple[Problem, bool]:
    """Apply the keys that every case has. Free values are checked against their shape and range first.

    Also return whether they refute a shape that `recover_shape = false` keeps, which voids any proof.
    """
    settings, players = job.settings, job.players
    shapes = settings.shape if isinstance(settings.shape, dict) else {}
    _require_players(job, "shape", shapes)
    _require_players(job, "weights", settings.weights)
    for number, constraint in enumerate(settings.constraints):
        _require_players(job, f"constraints.{number}.coefficients", constraint.coefficients)
    needed = sum(player.lower for player in players)
    if job.budget < needed and job.linkage is None:
        needs = ", ".join(f"{player.name} {player.lower}" for player in players[:40] if player.lower)
        raise InputError(
            f"{job.context.case_file}: the budget is {job.budget}, but the {job.terms.player}s need at least {needed} "
            f"{job.terms.item}s ({needs}). Raise the budget to {needed}, or relax their limits."
        )
    default_shape = settings.shape if isinstance(settings.shape, str) else "monotone"
    declared = [player.shape or shapes.get(player.name, default_shape) for player in players]
    held, ranges = zip(*map(partial(_assumptions, job), players, declared), strict=True)
    try:
        problem = Problem(
            None,  # points are evaluated through the players' oracles
            upper=[player.upper for player in players],
            lower=[player.lower for player in players],
            budget=job.budget,
            spend=job.spend,
            shape=held if settings.recover_shape else declared,
            cost_range=ranges,
            objective=settings.objective,
            weights=[player.weight or settings.weights.get(player.name, 1.0) for player in players],
            max_weight=settings.max_weight,
            constraints=[
                Constraint([each.coefficients.get(player.name, 0.0) for player in players], each.lower, each.upper)
                for each in settings.constraints
            ],
            linkage=job.linkage,
            padded=job.padded,
            names=names,
        )
    except InputError as error:
        raise InputError(f"{job.context.case_file}: {error}") from None
    return problem, not settings.recover_shape and list(held) != declared


def _assumptions(job: Job[Any], player: Player, shape: str) -> tuple[str, tuple[float, float]]:
    low, high = signed_range(job, player.value_range)
    if job.values != "free" or player.oracle is None:
        return shape, (low, high)
    costs = {amount: sign(job) * player.oracle(amount).value for amount in range(player.lower, player.upper + 1)}
    if not low <= min(costs.values()) <= max(costs.values()) <= high:
        job.warn("a value lies outside value_range, so that range is not used.", player.name)
        low, high = -math.inf, math.inf
    held = weakest_shape(shape, costs)
    if held != shape and not job.all_known:
        outcome = f"the proof takes their shape as '{held}'" if job.settings.recover_shape else "nothing is proved"
        job.warn(f"the values are not {shape}, so {outcome}.", player.name)
    return held, (low, high)


def _require_players(job: Job[Any], key: str, named: Iterable[str]) -> None:
    names = {player.name: None for player in job.players}
    for name in named:
        if name not in names:
            raise InputError(
                f"{job.context.case_file}, {key}: there is no {job.terms.player} '{name}'. {suggestion(name, names)}"
            )
