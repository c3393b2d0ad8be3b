"""A case's problem in the user's terms, and as the engine sees it: always a minimisation."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from rtalloc.core.inputs import Inputs
from rtalloc.core.records.saved import Terms
from rtalloc.core.settings import Shape
from rtalloc.engine.bounds import weakest_shape
from rtalloc.engine.problem import Constraint, Problem
from rtalloc.errors import InputError
from rtalloc.notices import warn
from rtalloc.oracles.point import Point


@dataclass(frozen=True)
class Player:
    name: str
    lower: int
    upper: int
    oracle: Callable[[int], Point] | None  # small and picklable, for workers; None where a person is the oracle
    key: str = ""  # the store's: content_key of an explicit, versioned list of what the values depend on
    value_range: tuple[float | None, float | None] = (None, None)
    shape: Shape | None = None  # in place of the case's
    weight: float | None = None


@dataclass(frozen=True)
class Statement:
    players: Sequence[Player]
    budget: int
    terms: Terms = field(default_factory=Terms)
    goal: Literal["min", "max"] = "min"
    spend: Literal["all", "at-most"] = "at-most"
    # "known" values are all handed to the engine at once. "free" ones are searched for, but cost nothing.
    # "outside" ones, from a command or a person, are never spent on what-ifs unasked.
    values: Literal["known", "free", "computed", "outside"] = "computed"
    padded: bool = False  # an amount is worth the best value known at or below it
    has_calendar: bool = False  # the amounts must also fit one, which the kind's own `solve` sees to
    excluded: frozenset[tuple[int, int]] = frozenset()  # the (player, amount) that are barred
    start: Sequence[int] | Sequence[tuple[int, int]] | None = None  # an allocation, or points to evaluate first
    retries: int = 0  # further tries of a failed evaluation

    @property
    def free(self) -> bool:
        return self.values in ("known", "free")

    @property
    def sign(self) -> float:
        """What turns values into costs, and back."""
        return 1.0 if self.goal == "min" else -1.0

    def signed(self, ends: Sequence[float | None]) -> tuple[float, float]:
        """Turn a range of values into one of costs, or back."""
        low, high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
        return (low, high) if self.goal == "min" else (0.0 - high, 0.0 - low)


def build_problem(inputs: Inputs, stated: Statement, names: list[str]) -> tuple[Problem, bool]:
    """Apply the keys that every case has. Free values are checked against their shape and range first.

    Also return whether the values refute a shape that `recover_shape = false` keeps.
    """
    settings, players, terms, case_file = inputs.settings, stated.players, stated.terms, inputs.context.case_file
    shapes = settings.shape if isinstance(settings.shape, dict) else {}
    named: dict[str, Iterable[str]] = {"shape": shapes, "weights": settings.weights}
    named |= {f"constraints.{number}.coefficients": c.coefficients for number, c in enumerate(settings.constraints)}
    for key, listed in named.items():
        if unknown := sorted(set(listed) - {player.name for player in players}):
            # No "did you mean": the nearest ID is another patient's.
            raise InputError(f"{case_file}, {key}: there is no {terms.player} '{unknown[0]}'. Check the spelling.")
    if stated.budget < (needed := sum(player.lower for player in players)) and not stated.has_calendar:
        needs = ", ".join(f"{player.name} {player.lower}" for player in players[:40] if player.lower)
        raise InputError(
            f"{case_file}: the budget is {stated.budget}, but the {terms.player}s need at least {needed} "
            f"{terms.item}s ({needs}). Raise the budget to {needed}, or relax their limits."
        )
    default_shape = settings.shape if isinstance(settings.shape, str) else "monotone"
    declared = [player.shape or shapes.get(player.name, default_shape) for player in players]
    held = list[str](declared)
    ranges = [stated.signed(player.value_range) for player in players]
    for index, player in enumerate(players):
        if not (stated.free and player.oracle):
            continue
        costs = {k: stated.sign * player.oracle(k).value for k in range(player.lower, player.upper + 1)}
        if not ranges[index][0] <= min(costs.values()) <= max(costs.values()) <= ranges[index][1]:
            text = "a value lies outside value_range, so that range is not used."
            warn(text, player.name)
            ranges[index] = -math.inf, math.inf
        held[index] = weakest_shape(declared[index], costs)
        if held[index] != declared[index] and stated.values == "free":
            outcome = (
                f"the proof takes their shape as '{held[index]}'" if settings.recover_shape else "nothing is proved"
            )
            warn(f"the values are not {declared[index]}, so {outcome}.", player.name)
    try:
        problem = Problem(
            None,  # points are evaluated through the players' oracles
            upper=[player.upper for player in players],
            lower=[player.lower for player in players],
            budget=stated.budget,
            spend=stated.spend,
            shape=held if settings.recover_shape else declared,
            cost_range=ranges,
            objective=settings.objective,
            weights=[player.weight or settings.weights.get(player.name, 1.0) for player in players],
            max_weight=settings.max_weight,
            constraints=[
                Constraint([each.coefficients.get(player.name, 0.0) for player in players], each.lower, each.upper)
                for each in settings.constraints
            ],
            excluded=stated.excluded,
            padded=stated.padded,
            names=names,
        )
    except InputError as error:
        raise InputError(f"{case_file}: {error}") from None
    return problem, not settings.recover_shape and held != declared
