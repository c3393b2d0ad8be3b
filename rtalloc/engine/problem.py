"""The allocation problem, validated once, on construction."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from rtalloc import limits
from rtalloc.errors import InputError, suggestion

SHAPES = ("convex", "monotone", "any")  # strongest first
LARGEST_NUMBER = 1e100  # weighted, summed and extrapolated, such a number still cannot overflow
WIDEST_ROW = 1e7  # the largest coefficient that a solver sees. What it then overlooks is checked afterwards
CONSTRAINT_RETRIES = 100  # how often a solver's answer may fail that check
TOO_FINE = "A constraint's numbers are too fine for the solver. Round them to about six digits."

CostRange = tuple[float, float]
Answer = float | Mapping[str, Any]  # a mapping holds the `value`, and any details
Cost = Callable[[int, int], Answer]
Rough = Cost | Mapping[tuple[int, int], float] | Iterable[Iterable[float]]


def real_number(value: Any, what: str, minimum: float = -math.inf) -> float:
    """Return a finite float, or refuse."""
    if type(value) in (int, float) and minimum <= value and abs(value) <= LARGEST_NUMBER:
        return float(value)  # the checks below are slow on a large table
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not -math.inf < cast(float, value) < math.inf:
        raise InputError(f"{what} must be a finite number, not {value!r:.60}.")
    if abs(value if isinstance(value, int) else float(value)) > LARGEST_NUMBER:
        raise InputError(f"{what} is larger in size than {LARGEST_NUMBER:g}. Rescale it.")
    if float(value) < minimum:
        raise InputError(f"{what} must be at least {minimum:g}, not {value}.")
    return float(value)


def whole_number(value: Any, what: str, minimum: float = 0) -> int:
    """Return an int, or refuse. numpy's integers and floats such as 3.0 pass."""
    if not real_number(value, what, minimum).is_integer():
        raise InputError(f"{what} must be a whole number, not {value}.")
    return int(value)


def value_and_details(answer: Any) -> tuple[Any, dict[str, Any] | None]:
    """Split what a cost function returned. Anything but a mapping with a `value` is left for the caller to judge."""
    if not (isinstance(answer, Mapping) and "value" in answer):
        return answer, None
    details = dict(answer)
    return details.pop("value"), details


def rough_number(answer: Any, name: str, amount: int) -> float:
    """Return one estimated cost, which may be NaN or infinite, or refuse."""
    value, _ = value_and_details(answer)
    if value is None:
        return math.nan
    if isinstance(value, float | np.floating):
        return float(value)
    return real_number(value, f"The estimate of {name} at {amount}")


def one_of(value: Any, choices: Iterable[str], what: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {what} {value!r:.60}. {suggestion(str(value), choices)}")
    return str(value)


def is_list(value: Any) -> bool:
    """Tell whether the value is an ordered collection: a list, tuple, range, array or the like."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping | Set)
        and getattr(value, "ndim", 1) > 0
    )


def _per_player(value: Any, players: int, what: str) -> list[Any]:
    """Give every player its entry of a list, or the one value."""
    values = list(value) if is_list(value) else [value] * players
    if len(values) != players:
        raise InputError(f"{what} has {len(values)} entries for {players} players. Give one a player.")
    return values


def _numbers_by_player(
    value: Any, names: tuple[str, ...], what: str, read: Callable[[Any, str, float], float]
) -> tuple[float, ...]:
    """Read one number a player, none of them below 0."""
    entries = _per_player(value, len(names), what)
    return tuple(read(entry, f"{what} of {name}", 0) for name, entry in zip(names, entries, strict=True))


def _limit(value: Any, absent: float, what: str) -> float:
    """Read one end of an interval, which None or its own infinity leaves open."""
    if value is None:
        return absent
    if isinstance(value, float | np.floating) and float(value) * math.copysign(1, absent) > LARGEST_NUMBER:
        return absent
    return real_number(value, what)


def _cost_ranges(value: Any, names: tuple[str, ...]) -> tuple[CostRange, ...]:
    pairs = list(value) if is_list(value) else value
    if not isinstance(pairs, list) or not any(map(is_list, pairs)):
        pairs = [pairs] * len(names)
    ranges = []
    for name, pair in zip(names, _per_player(pairs, len(names), "cost_range"), strict=True):
        if pair is None:
            pair = None, None
        ends = list(pair) if is_list(pair) else []
        if len(ends) != 2:
            raise InputError(f"cost_range must be a pair (lowest, highest), or one pair a player, not {pair!r:.60}.")
        low = _limit(ends[0], -math.inf, f"The low end of cost_range of {name}")
        high = _limit(ends[1], math.inf, f"The high end of cost_range of {name}")
        if low > high:
            raise InputError(f"cost_range of {name} runs from {low:g} down to {high:g}. Give the lowest cost first.")
        ranges.append((low, high))
    return tuple(ranges)


def _estimate_rows(table: Any, names: tuple[str, ...], uppers: tuple[int, ...]) -> tuple[tuple[float, ...], ...]:
    """Copy a table [player, amount]. A row may run past the player's upper limit."""
    if not is_list(table):
        raise InputError(f"estimate must be a function of (player, amount), or a table, not {table!r:.60}.")
    rows = list(np.asarray(table) if hasattr(table, "__array__") else table)
    if len(rows) != len(names):
        fault = f"{names[len(rows)]} has none" if len(rows) < len(names) else f"the last is {names[-1]}"
        raise InputError(f"estimate has {len(rows)} rows for {len(names)} players: {fault}. Give one row a player.")
    copied = []
    for name, upper, row in zip(names, uppers, rows, strict=True):
        costs = list(row) if is_list(row) else [row]
        if len(costs) <= upper:
            raise InputError(
                f"The estimate of {name} has {len(costs)} of the {upper + 1} costs for the amounts 0 to {upper}. "
                "Give one for each, with NaN where there is none."
            )
        copied.append(tuple(rough_number(cost, name, amount) for amount, cost in enumerate(costs)))
    return tuple(copied)


@dataclass(frozen=True, init=False)
class Constraint:
    """lower <= coefficients · amounts <= upper. The name is only for messages."""

    coefficients: tuple[float, ...]
    lower: float | None
    upper: float | None
    name: str | None

    def __init__(
        self, coefficients: ArrayLike, lower: float | None = None, upper: float | None = None, name: str | None = None
    ) -> None:
        label = name or "A constraint"
        if not is_list(coefficients):
            raise InputError(f"{label}: coefficients must be a list with one number a player.")
        low = _limit(lower, -math.inf, f"{label}: lower")
        high = _limit(upper, math.inf, f"{label}: upper")
        if lower is None and upper is None:
            raise InputError(f"{label} limits nothing. Give it lower, upper or both.")
        if low > high:
            raise InputError(f"{label} has lower = {low:g} above upper = {high:g}. Swap them.")
        # A mask of booleans is a natural way to name a group.
        numbers = [int(entry) if isinstance(entry, bool | np.bool_) else entry for entry in coefficients]  # type: ignore[union-attr]
        vars(self).update(
            coefficients=tuple(real_number(number, f"{label}: a coefficient") for number in numbers),
            lower=low if math.isfinite(low) else None,
            upper=high if math.isfinite(high) else None,
            name=name,
        )

    @property
    def interval(self) -> tuple[float, float]:
        low = -math.inf if self.lower is None else self.lower
        high = math.inf if self.upper is None else self.upper
        return low, high

    @property
    def unit(self) -> float:
        """What to divide the constraint by for a solver, whose tolerances are absolute."""
        sizes = [abs(coefficient) for coefficient in self.coefficients if coefficient] or [1.0]
        return max(min(sizes), max(sizes) / WIDEST_ROW)

    def holds(self, amounts: ArrayLike) -> bool:
        terms = np.multiply(self.coefficients, amounts)
        rounding = 1e-12 * np.abs(terms).sum()  # so that 3 × 0.1 <= 0.3
        low, high = self.interval
        return bool(low - rounding <= terms.sum() <= high + rounding)


@dataclass(frozen=True, init=False)
class Problem:
    """Share `budget` items among players so as to minimise their costs. See docs/research/python.md.

    Settings that may be given once or one a player are stored as tuples with one entry a player.
    """

    cost: Cost | None
    upper: tuple[int, ...]
    budget: int
    lower: tuple[int, ...]
    spend: str
    cost_range: tuple[CostRange, ...]
    shape: tuple[str, ...]
    objective: str
    weights: tuple[float, ...]
    max_weight: float | None
    constraints: tuple[Constraint, ...]
    excluded: frozenset[tuple[int, int]]  # the (player, amount) that may never be allocated or evaluated
    names: tuple[str, ...]
    padded: bool  # a player may leave items idle, so a point costs the least value known at or below its amount
    estimate: Rough | None = field(repr=False, compare=False)  # it only steers the search

    def __init__(
        self,
        cost: Cost | None,
        upper: Iterable[int],
        budget: int,
        lower: int | Iterable[int] = 0,
        spend: str = "all",
        cost_range: Iterable[Any] | None = None,
        shape: str | Iterable[str] = "monotone",
        objective: str = "sum",
        weights: Iterable[float] | None = None,
        max_weight: float | None = None,
        constraints: Iterable[Constraint] | None = (),
        excluded: Iterable[tuple[int, int]] = (),
        names: Iterable[str] | None = None,
        padded: bool = False,
        estimate: Rough | None = None,
    ) -> None:
        if cost is not None and not callable(cost):
            raise InputError(f"cost must be a function cost(player, amount), not {cost!r:.60}.")
        uppers = list(itertools.islice(upper, limits.PLAYERS + 1)) if is_list(upper) else []
        if not uppers:
            raise InputError("upper must list the most that each player can get, such as [15] * 17.")
        if len(uppers) > limits.PLAYERS:
            raise InputError(f"There are more players than the limit of {limits.PLAYERS:,}. Split the problem.")
        if constraints is not None and not is_list(constraints):
            raise InputError("constraints must be a list of rtalloc.Constraint.")
        players = len(uppers)
        if names is None:
            names = [f"player {player}" for player in range(players)]
        labels = tuple(map(str, _per_player(names, players, "names")))
        vars(self).update(
            cost=cost,
            upper=_numbers_by_player(uppers, labels, "upper", whole_number),
            budget=whole_number(budget, "budget"),
            lower=_numbers_by_player(lower, labels, "lower", whole_number),
            spend=one_of(spend, ("all", "at-most"), "spend"),
            cost_range=_cost_ranges(cost_range, labels),
            shape=tuple(one_of(entry, SHAPES, "shape") for entry in _per_player(shape, players, "shape")),
            objective=one_of(objective, ("sum", "max"), "objective"),
            weights=_numbers_by_player(1.0 if weights is None else weights, labels, "weights", real_number),
            max_weight=None if max_weight is None else real_number(max_weight, "max_weight", 0),
            constraints=() if constraints is None else tuple(constraints),
            excluded=frozenset(excluded),
            names=labels,
            padded=padded,
        )
        self._check_amounts()
        self._check_objective_and_constraints()
        vars(self).update(estimate=self._read_estimate(estimate))

    def _read_estimate(self, estimate: Rough | None) -> Rough | None:
        if estimate is None or callable(estimate):
            return estimate
        if not isinstance(estimate, Mapping):
            return _estimate_rows(estimate, self.names, self.upper)
        for point in estimate:
            if not (isinstance(point, tuple) and len(point) == 2 and point[0] in range(self.players)):
                raise InputError(
                    f"estimate has the key {point!r:.60}. Give (player, amount), for players 0 to {self.players - 1}."
                )
        return dict(estimate)

    def _check_amounts(self) -> None:
        for name, lower, upper in zip(self.names, self.lower, self.upper, strict=True):
            if lower > upper:
                raise InputError(f"{name} has lower = {lower} above upper = {upper}. Change one of them.")
            limits.require_within(upper, limits.AMOUNT, f"upper of {name}", "Lower it, or count in larger items.")
        if self.budget < sum(self.lower):
            raise InputError(
                f"The budget of {self.budget} is less than the {sum(self.lower)} that the lower limits need. "
                f"Raise the budget to at least {sum(self.lower)}, or relax the lower limits."
            )
        limits.require_within(self.spendable, limits.BUDGET, "budget", "Count in larger items.")
        widest = max(upper - lower + 1 for lower, upper in zip(self.lower, self.upper, strict=True))
        limits.require_within(
            self.players * widest,
            limits.TABLE_POINTS,
            "Players times amounts",
            "Lower the upper limits, or count in larger items.",
        )

    def _check_objective_and_constraints(self) -> None:
        if self.max_share > 1:
            raise InputError(f"max_weight must be between 0 (sum) and 1 (max), not {self.max_weight:g}.")
        if not any(self.weights):
            raise InputError("Every weight is 0, so there is nothing to minimise. Give some player a positive weight.")
        for number, constraint in enumerate(self.constraints, 1):
            if not isinstance(constraint, Constraint):
                raise InputError(f"Constraint {number} must be an rtalloc.Constraint, not {constraint!r:.60}.")
            _per_player(constraint.coefficients, self.players, constraint.name or f"Constraint {number}")

    @property
    def players(self) -> int:
        return len(self.upper)

    @property
    def spendable(self) -> int:
        """The budget, less what no player can take."""
        return min(self.budget, sum(self.upper))

    @property
    def max_share(self) -> float:
        """The w of the objective (1 - w) * sum + w * max."""
        return float(self.objective == "max") if self.max_weight is None else self.max_weight

    @property
    def has_side_constraints(self) -> bool:
        """Whether anything but the budget and the players' limits rules an allocation out."""
        return bool(self.constraints or self.excluded)

    def allows(self, player: int, amount: int) -> bool:
        """Tell whether the amount is within the player's limits, and not excluded."""
        return self.lower[player] <= amount <= self.upper[player] and (player, amount) not in self.excluded

    def value(self, costs: ArrayLike) -> float:
        """Return the objective for one unweighted cost a player."""
        return combine(weigh(np.asarray(costs, dtype=float), np.array(self.weights)), self.max_share)


def weigh(costs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multiply, with a weight of 0 cancelling even an infinite bound."""
    return weights * (costs if weights.all() else np.where(weights > 0, costs, 0.0))


def combine(weighted_costs: np.ndarray, max_share: float) -> float:
    """Return (1 - max_share) * sum + max_share * max, without ever taking 0 times infinity."""
    total = (1 - max_share) * weighted_costs.sum() if max_share < 1 else 0.0
    return float(total + max_share * weighted_costs.max() if max_share > 0 else total)
