"""The paper's sandwich method, with its three rules for the next point."""

import functools
import itertools
import math

import numpy as np

from rtalloc.engine.methods.base import Method
from rtalloc.engine.problem import weigh
from rtalloc.engine.state import Point, State


class SandwichRandom(Method):
    """SW-RND: any unknown point. One shuffle serves the whole run, so a resumed run goes the same way."""

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        super().__init__(state, start, seed)
        self._rank = np.random.default_rng(seed).random(state.allowed.shape)

    def propose(self) -> Point | None:
        return _highest(self._rank, self.state.open & self.state.reachable)


class SandwichAll(Method):
    """SW-A: the point whose bounds are furthest apart."""

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        super().__init__(state, start, seed)
        self._imagined_rows = functools.lru_cache(2 * state.problem.players)(self._imagine)

    def propose(self) -> Point | None:
        return self._widest(*self._imagined_bounds(), self.state.reachable)

    def _imagined_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds as if each pending point had come out half-way between its own."""
        state = self.state
        if not state.pending:
            return state.low, state.high
        low, high = state.low.copy(), state.high.copy()
        for player, points in itertools.groupby(sorted(state.pending), key=lambda point: point[0]):
            rows = self._imagined_rows(player, tuple(column for _, column in points), len(state.values[player]))
            low[player, : state.widths[player]], high[player, : state.widths[player]] = rows
        return low, high

    def _imagine(self, player: int, pending: tuple[int, ...], known: int) -> tuple[np.ndarray, np.ndarray]:
        """`known`, the number of the player's values, only keeps the cache fresh."""
        guesses: dict[int, float] = {}
        for column in pending:
            if ends := [row[column] for row in self.state.bounds_with(player, guesses) if math.isfinite(row[column])]:
                guesses[column] = sum(ends) / len(ends)
        return self.state.bounds_with(player, guesses)

    def _widest(self, low: np.ndarray, high: np.ndarray, among: np.ndarray) -> Point | None:
        state = self.state
        point = _highest(weigh(high - low, state.weights[:, None]), among & state.open)
        if point is not None and low[point] == -math.inf and state.shapes[point[0]] != "any":
            # With no floor, all gaps to the right are infinite. The furthest point puts a floor under them all.
            furthest = point[0], int(np.flatnonzero(state.reachable[point[0]])[-1])
            return furthest if state.open[furthest] else point
        return point


class SandwichRestricted(SandwichAll):
    """SW-R: as SW-A, but among the points of the solutions on the lower and on the upper bounds."""

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        super().__init__(state, start, seed)
        self._on_low, self._on_high = state.optimiser(), state.optimiser()

    def propose(self) -> Point | None:
        state = self.state
        low, high = self._imagined_bounds()
        if state.pending:
            solutions = self._on_low.solve(low), self._on_high.solve(high)
        else:
            solutions = state.lower_solution(), state.upper_solution()
        chosen = np.zeros_like(state.allowed)
        for solution in solutions:
            if solution is not None:
                chosen[state.players, solution.columns] = True
        return self._widest(low, high, chosen) or self._widest(low, high, state.reachable)


def _highest(scores: np.ndarray, among: np.ndarray) -> Point | None:
    point = divmod(int(np.where(among, scores, -1.0).argmax()), among.shape[1])
    return point if among[point] else None
