"""The paper's sandwich method, with its three rules for the next point."""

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

    def propose(self) -> Point | None:
        return self._widest(*self._imagined_bounds(), self.state.reachable)

    def _imagined_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds as if each pending point had come out half-way between its own."""
        state = self.state
        if not state.pending:
            return state.low, state.high
        low, high = state.low.copy(), state.high.copy()
        guesses: dict[int, dict[int, float]] = {}
        for player, column in sorted(state.pending):
            if ends := [end for end in (low[player, column], high[player, column]) if math.isfinite(end)]:
                guesses.setdefault(player, {})[column] = sum(ends) / len(ends)
                width = state.widths[player]
                low[player, :width], high[player, :width] = state.bounds_with(player, guesses[player])
        return low, high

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
