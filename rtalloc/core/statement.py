"""A case's problem in the user's terms, and as the engine sees it: always a minimisation."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from rtalloc.core.inputs import Inputs
from rtalloc.core.records.saved import Terms
from rtalloc.core.settings import CaseSettings, ConstraintSettings, Shape
from rtalloc.engine.bounds import weakest_shape
from rtalloc.engine.problem import Constraint, Problem
from rtalloc.errors import InputError
from rtalloc.notices import warn
from rtalloc.oracles.point import Point

Start = Sequence[int] | Sequence[tuple[int, int]] | None  # an allocation, or points to evaluate first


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
    former_key: str = ""  # under which an earlier release stored its points, which are adopted once
    estimate: Mapping[int, float] = field(default_factory=dict)  # rough values by amount, which only steer
    rough_oracle: Callable[[int], Point] | None = None  # makes an estimate, in less time than that saves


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
    start: Start = None
    retired: Collection[str] = ()  # no longer players, though the case may still name them
    retries: int = 0  # further tries of a failed evaluation
    relative_tolerance: float = 0.0  # beside the case's absolute one
    is_slow: bool = False  # evaluations take so long that it pays to steer by earlier values, or by a rough oracle

    @property
    def free(self) -> bool:
        return self.values in ("known", "free")

    @property
    def sign(self) -> float:
        """What turns values into costs, and back."""
        return 1.0 if self.goal == "min" else -1.0

    def signed(self, ends: Sequence[float | None]) -> tuple[float, float]:
        """Turn a range of values into one of costs, or back."""
        low = -math.inf if ends[0] is None else ends[0]
        high = math.inf if ends[1] is None else ends[1]
        return (low, high) if self.goal == "min" else (0.0 - high, 0.0 - low)


def build_problem(inputs: Inputs, stated: Statement, names: list[str]) -> tuple[Problem, bool]:
    """Apply the keys that every case has. Free values are checked against their shape and range first.

    Also return whether the values refute a shape that `recover_shape = false` keeps.
    """
    settings = inputs.settings
    players = stated.players
    _require_known_names(inputs, stated)
    _require_enough_budget(inputs, stated)
    declared_shapes = [_declared_shape(player, settings) for player in players]
    held_shapes = []
    cost_ranges = []
    for player, declared in zip(players, declared_shapes, strict=True):
        costs = _free_costs(player, stated)
        cost_ranges.append(_held_range(player, costs, stated))
        held_shapes.append(_held_shape(player, costs, declared, stated, settings))
    try:
        problem = Problem(
            None,  # points are evaluated through the players' oracles
            upper=[player.upper for player in players],
            lower=[player.lower for player in players],
            budget=stated.budget,
            spend=stated.spend,
            shape=held_shapes if settings.recover_shape else declared_shapes,
            cost_range=cost_ranges,
            objective=settings.objective,
            weights=[player.weight or settings.weights.get(player.name, 1.0) for player in players],
            max_weight=settings.max_weight,
            constraints=[_constraint(typed, players) for typed in settings.constraints],
            excluded=stated.excluded,
            padded=stated.padded,
            names=names,
        )
    except InputError as error:
        raise InputError(f"{inputs.context.case_file}: {error}") from None
    is_refuted = not settings.recover_shape and held_shapes != declared_shapes
    return problem, is_refuted


def _require_known_names(inputs: Inputs, stated: Statement) -> None:
    settings = inputs.settings
    names_by_key: dict[str, Iterable[str]] = {
        "shape": settings.shape if isinstance(settings.shape, dict) else (),
        "weights": settings.weights,
    }
    for number, constraint in enumerate(settings.constraints):
        names_by_key[f"constraints.{number}.coefficients"] = constraint.coefficients
    known = {*stated.retired, *(player.name for player in stated.players)}
    for key, names in names_by_key.items():
        unknown = set(names) - known
        if unknown:  # no "did you mean": the nearest ID is another patient's
            raise InputError(
                f"{inputs.context.case_file}, {key}: there is no {stated.terms.player} '{min(unknown)}'. "
                "Check the spelling."
            )


def _require_enough_budget(inputs: Inputs, stated: Statement) -> None:
    needed = sum(player.lower for player in stated.players)
    if stated.budget < needed and not stated.has_calendar:
        needs = ", ".join(f"{player.name} {player.lower}" for player in stated.players[:40] if player.lower)
        raise InputError(
            f"{inputs.context.case_file}: the budget is {stated.budget}, but the {stated.terms.player}s need at least "
            f"{needed} {stated.terms.item}s ({needs}). Raise the budget to {needed}, or relax their limits."
        )


def _declared_shape(player: Player, settings: CaseSettings) -> str:
    if player.shape:
        return player.shape
    return settings.shape if isinstance(settings.shape, str) else settings.shape.get(player.name, "monotone")


def _free_costs(player: Player, stated: Statement) -> dict[int, float] | None:
    """Return every amount's cost, where finding them costs nothing."""
    if not (stated.free and player.oracle):
        return None
    sign = stated.sign
    return {amount: sign * player.oracle(amount).value for amount in range(player.lower, player.upper + 1)}


def _held_range(player: Player, costs: dict[int, float] | None, stated: Statement) -> tuple[float, float]:
    low, high = stated.signed(player.value_range)
    if costs is None or low <= min(costs.values()) <= max(costs.values()) <= high:
        return low, high
    warn("a value lies outside value_range, so that range is not used.", player.name)
    return -math.inf, math.inf


def _held_shape(
    player: Player, costs: dict[int, float] | None, declared: str, stated: Statement, settings: CaseSettings
) -> str:
    if costs is None:
        return declared
    held = weakest_shape(declared, costs)
    if held != declared and stated.values == "free":  # a proof on "known" values needs no shape
        outcome = f"the proof takes their shape as '{held}'" if settings.recover_shape else "nothing is proved"
        warn(f"the values are not {declared}, so {outcome}.", player.name)
    return held


def _constraint(typed: ConstraintSettings, players: Sequence[Player]) -> Constraint:
    return Constraint([typed.coefficients.get(player.name, 0.0) for player in players], typed.lower, typed.upper)
