"""The paper's 1-Opt method: move one item at a time, for as long as the bounds say that a move could pay."""

import numpy as np

from rtalloc.engine.bounds import RELATIVE_TOLERANCE
from rtalloc.engine.methods.base import Heuristic
from rtalloc.engine.problem import weigh
from rtalloc.engine.state import Point

_STEPS = np.array([-1, 1])
_UNBOUNDED = 1e300  # stands in for an infinite gain, so that adding "no partner" to it gives no NaN


class OneOpt(Heuristic):
    """Exact on convex curves. On others it ends in a local optimum."""

    def opening(self) -> list[Point]:
        """Take two adjacent points a player: on a uniform start, floor(B / n) and one more."""
        state = self.state
        amounts = state.region.lower + self.start
        down = (self.start > 0) & ((amounts > amounts.mean()) | (self.start == state.widths - 1))
        neighbours = np.minimum(self.start + np.where(down, -1, 1), state.widths - 1)
        return state.open_points(self.start) + state.open_points(neighbours)

    def propose(self) -> Point | None:
        state = self.state
        best = state.known_solution()
        points = state.open_points(self.start) if best is None else self._promising(best.columns)
        return next((point for point in points if state.open[point]), None)

    def finished(self) -> bool:
        best = self.state.known_solution()
        return best is not None and not self._promising(best.columns)

    def _promising(self, columns: np.ndarray) -> list[Point]:
        """Return the unknown neighbours that take part in a move that could pay, in the order to evaluate them."""
        state, rows = self.state, self.state.players[:, None]
        own = columns[:, None]
        neighbours = np.clip(own + _STEPS, 0, state.widths[:, None] - 1)
        costs = weigh(state.high[rows, own], state.weights[:, None])
        # The paper's -theta and eta: the most that giving up an item, or getting one, can gain.
        gains = np.minimum(costs - weigh(state.low[rows, neighbours], state.weights[:, None]), _UNBOUNDED)
        gains[neighbours == own] = -np.inf
        known = state.known[rows, neighbours]

        # Under "at-most" the unspent items are a partner too, at no gain or loss.
        pool = np.where([columns.sum() < state.spare, state.region.at_most], 0.0, -np.inf)
        with_any = gains + _best_partner(gains, pool)
        with_known = gains + _best_partner(np.where(known, gains, -np.inf), pool)  # the paper's Delta
        player, side = np.nonzero(~known & (with_any > RELATIVE_TOLERANCE * np.abs(costs).sum()))
        order = np.lexsort((-with_any[player, side], -with_known[player, side]))
        return list(zip(player[order].tolist(), neighbours[player, side][order].tolist(), strict=True))


def _best_partner(gains: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """For each player and step, return the best gain of somebody else's step the other way."""
    second, first = np.sort(np.vstack([gains, pool]), axis=0)[-2:]
    return np.fliplr(np.where(gains == first, second, first))
