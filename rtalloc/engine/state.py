"""Everything known about a problem's costs: the values, the bounds that follow, and the solutions on those bounds.

A point is (player, column), where the column counts from the player's lower limit. Tables are padded to the widest
player. A new value changes one row. That row, and a solution, are worked out only when somebody asks for them.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from rtalloc.engine.bounds import RELATIVE_TOLERANCE, curve_bounds, padded, weakest_shape, within_range
from rtalloc.engine.optimum import Optimiser, Region, Solution
from rtalloc.engine.problem import CostRange, Problem, weigh

Point = tuple[int, int]


class Tolerance(NamedTuple):
    """How far from the optimum an allocation may be. Meeting either is enough."""

    absolute: float = 0.0
    relative: float = 0.0  # of the optimum's size

    def gap(self, bound: float, objective: float) -> float:
        """Return the gap that is allowed wherever the optimum lies between these two."""
        least_size = max(bound, -objective, 0.0)
        return max(self.absolute, self.relative * least_size)


EXACT = Tolerance()


class Estimate(NamedTuple):
    """Rough costs, which only steer."""

    table: np.ndarray  # [player, column], with no gaps
    is_given: np.ndarray  # [player]: False where the row is only a guess


class State:
    """Methods read it, and only the Study writes to it."""

    def __init__(
        self, problem: Problem, solver: str = "auto", recover_shape: bool = True, tolerance: Tolerance = EXACT
    ) -> None:
        self.problem = problem
        self.region = Region(problem, solver)
        self.tolerance = tolerance
        self.widths, self.spare = self.region.widths, self.region.spare
        self.allowed = self.region.allowed  # may be evaluated
        self.reachable = self.region.reachable  # allowed, and not plainly infeasible
        self.players, self.weights = np.arange(problem.players), np.array(problem.weights)

        self.estimate: Estimate | None = None
        self.values: list[dict[int, float]] = [{} for _ in self.players]
        self.log: list[Point] = []
        self.told: dict[Point, float] = {}  # as the oracle gave them, before any padding
        self.pending: set[Point] = set()
        self.known = np.zeros_like(self.allowed)
        self.open = self.allowed.copy()  # neither known nor pending

        self._shapes, self._ranges = list(problem.shape), list(problem.cost_range)
        self._contradicted: set[int] = set()
        self._stale: set[int] = set()  # players with values that their shape, range and bounds do not yet reflect
        inside = np.arange(self.allowed.shape[1]) < self.widths[:, None]
        self._low, self._high = (np.where(inside, end[:, None], 0.0) for end in np.array(self._ranges).T)

        self._recover_shape, self.has_holes = recover_shape, False
        self._lower, self._upper = self.optimiser(), self.optimiser()
        self._solutions: dict[str, Solution | None] = {}

    @property
    def low(self) -> np.ndarray:
        """The lower bound of every point, unweighted."""
        return self._refreshed()._low

    @property
    def high(self) -> np.ndarray:
        return self._refreshed()._high

    @property
    def shapes(self) -> list[str]:
        return self._refreshed()._shapes

    @property
    def ranges(self) -> list[CostRange]:
        return self._refreshed()._ranges

    @property
    def contradicted(self) -> set[int]:
        """The players who keep a shape that their values refute."""
        return self._refreshed()._contradicted

    def record(self, values: Mapping[Point, float]) -> None:
        """A cost of inf rules its amount out, and says nothing of the player's other amounts."""
        self.told.update(values)
        for point, cost in values.items():
            self.open[point] = False
            self.pending.discard(point)
            self.log.append(point)
            if cost < math.inf:
                self.values[point[0]][point[1]], self.known[point] = cost, True
                continue
            self.allowed[point] = self.reachable[point] = False
            if not self.has_holes:  # the least amount may be ruled out too, so no convex bound may lean on its ceiling
                self.has_holes = True
                self._stale.update(self.players.tolist())
        for player in {player for player, _ in values}:
            if self.problem.padded:
                self.values[player].update(padded(self.values[player]))
            self._stale.add(player)
        self._solutions.clear()

    def _refreshed(self) -> Self:
        while self._stale:
            player = self._stale.pop()
            values, width = self.values[player], self.widths[player]
            if values and not within_range(values, self._ranges[player]):
                self._ranges[player] = -math.inf, math.inf
            shape = weakest_shape(self._shapes[player], values, self._range(player)[1])
            if self._recover_shape:
                self._shapes[player] = shape
            elif shape != self._shapes[player]:
                self._contradicted.add(player)
            bounds = curve_bounds(values, width, self._shapes[player], self._range(player))
            self._low[player, :width], self._high[player, :width] = bounds
        return self

    def _range(self, player: int) -> CostRange:
        low, high = self._ranges[player]
        return low, math.inf if self.has_holes and self._shapes[player] == "convex" else high

    def reserve(self, point: Point) -> None:
        self.pending.add(point)
        self.open[point] = False

    def release(self, point: Point) -> None:
        if point in self.pending:
            self.pending.remove(point)
            self.open[point] = True

    def bounds_with(self, player: int, guesses: Mapping[int, float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds that a player would have if the guesses, {column: cost}, came true."""
        values = {**guesses, **self.values[player]}
        return curve_bounds(values, self.widths[player], self.shapes[player], self._range(player))

    def optimiser(self) -> Optimiser:
        """Return an optimiser for a method's own tables."""
        return Optimiser(self.region)

    def lower_solution(self) -> Solution:
        """Solve on the lower bounds: no allocation costs less than its value minus its slack."""
        if "lower" not in self._solutions:
            self._solutions["lower"] = self._lower.solve(self.low)
        solution = self._solutions["lower"]
        assert solution is not None  # the Study has found a feasible start, and a lower bound bars nothing
        return solution

    def upper_solution(self) -> Solution | None:
        """Solve on the upper bounds: the best guarantee, or None while every allocation's cost is unbounded."""
        if "upper" not in self._solutions:
            self._solutions["upper"] = self._if_known("lower") or self._upper.solve(self.upper_table())
        return self._solutions["upper"]

    def known_solution(self) -> Solution | None:
        """Return the best allocation of evaluated points, if any. 1-Opt needs ties to ignore their order."""
        if "known" not in self._solutions:
            shared = self._if_known("upper") if self.problem.has_side_constraints else None
            self._solutions["known"] = shared or self.optimiser().solve(self.known_table())
        return self._solutions["known"]

    def _if_known(self, name: str) -> Solution | None:
        """An optimum that holds only known points stays optimal when the unknown ones get dearer."""
        solution = self._solutions.get(name)
        return solution if solution and self.known[self.players, solution.columns].all() else None

    def solve_exactly(self) -> None:
        """Withdraw the region's slack, and the solutions that used it."""
        self.region.slack = 0.0
        self._solutions = {name: each for name, each in self._solutions.items() if each is None or not each.slack}

    def upper_table(self) -> np.ndarray:
        return self.high if self.weights.all() else np.where(self.weights[:, None] > 0, self.high, 0.0)

    def known_table(self) -> np.ndarray:
        return np.where(self.known, self.high, np.inf)

    def guarantee(self, columns: np.ndarray) -> float:
        """Return the most that an allocation can cost."""
        return self._upper.value(self.high, columns) if self.allowed[self.players, columns].all() else math.inf

    def proves(self, columns: np.ndarray) -> bool:
        """Tell whether the bounds show an allocation to be within the tolerance of the optimum."""
        costs = weigh(self.high[self.players, columns], self.weights)
        size = np.abs(costs[np.isfinite(costs)]).sum()
        lower = self.lower_solution()
        bound = lower.value - lower.slack
        objective = self.guarantee(columns)
        return objective - bound <= self.tolerance.gap(bound, objective) + RELATIVE_TOLERANCE * size

    def open_points(self, columns: np.ndarray) -> list[Point]:
        """Return the points of an allocation that are neither known nor pending."""
        return [(int(player), int(columns[player])) for player in np.flatnonzero(self.open[self.players, columns])]

    def first_open(self, columns: np.ndarray) -> Point | None:
        player = int(self.open[self.players, columns].argmax())
        return (player, int(columns[player])) if self.open[player, columns[player]] else None

    def warnings(self) -> list[str]:
        found = []
        for player, name in enumerate(self.problem.names):
            declared = self.problem.shape[player]
            if self.ranges[player] != self.problem.cost_range[player]:
                found.append(f"{name}: a value lies outside the declared range, so that range is no longer relied on.")
            if self.shapes[player] != declared:
                found.append(f"{name}: the values contradict shape '{declared}', so '{self.shapes[player]}' is used.")
            if player in self.contradicted:
                found.append(
                    f"{name}: the values contradict shape '{declared}', which is kept because recover_shape is off. "
                    "The bound is no proof."
                )
        return found
