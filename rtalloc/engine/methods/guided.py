"""The guided method: evaluate the point most likely to be in a shortest proof. Estimates only steer.

At the right price per item, an allocation is optimal if each player's amount is that player's own best buy. So the
proof falls apart into one small proof a player, which is easy to find for a curve that is known. Many plausible
curves are drawn, and each votes for the points of its own shortest proofs.
"""

import math
from typing import NamedTuple

import numpy as np

from rtalloc.engine import knapsack
from rtalloc.engine.methods.base import Method
from rtalloc.engine.methods.guided_curves import CurveModel
from rtalloc.engine.methods.guided_proof import information, shortest_proofs
from rtalloc.engine.methods.guided_trust import EstimatedCurves
from rtalloc.engine.problem import weigh
from rtalloc.engine.state import Point, State

_LEAST_CHANCE = 0.05  # below this, the drawn curves see nothing left to prove
_LEAST_CHANCE_AHEAD = 0.2  # for a point that is started while others are pending
_PLAYERS_TRIED = 32
_REFIT_GROWTH = 1.15  # of the known points, between two fits while points are pending
_CHANCE_PER_NAT = 0.3  # what it is worth to learn where a player's best amount lies
_CHANCE_PER_BETTER_BUY = 0.3  # and to improve the allocation that a stopped run would return
_SHARE_OF_ROOM_BELOW = 0.1  # good allocations come first and their proof after, which costs no more in all


class Market(NamedTuple):
    """What the rest of the problem looks like to a single player, in weighted cost."""

    prices: np.ndarray  # of one item, for each player
    cap: float = math.inf  # on any player's cost, when the worst-off player decides the objective

    def best_buys(self, tables: np.ndarray) -> np.ndarray:
        """Return each player's least cost plus bill under the cap, or else at the least cost."""
        if self.cap < math.inf:
            tables = np.where(tables <= np.maximum(self.cap, tables.min(axis=-1, keepdims=True)), tables, np.inf)
        return (tables + self.prices[:, None] * np.arange(tables.shape[-1])).min(axis=-1)


class Guided(Method):
    """Takes the player whose bounds lie furthest from the estimate, and lets drawn curves pick the amount."""

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        super().__init__(state, start, seed)
        estimate = state.estimate
        self._model = EstimatedCurves(state, seed, estimate, start) if estimate else CurveModel(state, seed)
        self._optimiser = state.optimiser()
        self._fitted_at = self._ranked_at = -1  # how many points were known
        self._votes: dict[tuple[int, int, bytes], tuple[int, float]] = {}

    def propose(self) -> Point | None:
        state = self.state
        waiting = np.bincount([player for player, _ in state.pending], minlength=len(state.players))
        untouched = np.flatnonzero(~state.known.any(axis=1) & (waiting == 0))
        if len(untouched):
            return untouched[0], self.start[untouched[0]]
        # While workers wait, one fit serves a batch of proposals, and a player is voted on again only if it changed.
        if self._fitted_at < len(state.log) / (_REFIT_GROWTH if state.pending else 1):
            self._fit()
        if self._ranked_at < len(state.log):
            self._rank()

        # Every proof must raise the bound at an unknown point of the rival, the allocation that the bounds favour.
        rival = state.lower_solution().columns
        contested = state.open[state.players, rival]
        order = np.lexsort((-self._urgency, ~contested, waiting))
        for player in order[(self._urgency > 0 if state.pending else contested)[order]][:_PLAYERS_TRIED].tolist():
            known = player, len(state.values[player]), state.open[player].tobytes()
            if known not in self._votes:
                self._votes[known] = self._vote(player, self._prices, self._assured[player])
            column, chance = self._votes[known]
            if chance > (_LEAST_CHANCE_AHEAD if state.pending else _LEAST_CHANCE):
                return player, column
        # Items are whole, so prices cannot settle everything.
        player = np.lexsort((-self._room_below, ~contested, waiting))[0]
        return (player, rival[player]) if contested[player] else None

    def _fit(self) -> None:
        self._model.fit()
        tables = self._model.tables()
        tables[:, ~self.state.reachable] = np.inf
        self._prices = self._market(tables)
        self._estimated = self._prices.best_buys(self._weighted(tables)).mean(axis=0)
        likely_optimum = self._optimiser.value(tables.mean(axis=0), self.state.lower_solution().columns)
        self._allowed_gap = self.state.tolerance.gap(likely_optimum, likely_optimum)
        self._fitted_at, self._ranked_at, self._votes = len(self.state.log), -1, {}

    def _rank(self) -> None:
        """Measure how far each player's bounds lie from its estimated best buy."""
        state, market = self.state, self._prices
        low, high = (self._weighted(np.where(state.reachable, bound, np.inf)) for bound in (state.low, state.high))
        self._assured = market.best_buys(np.where(high <= market.cap, high, np.inf))
        self._room_below = self._estimated - market.best_buys(low)
        self._urgency = self._assured - self._estimated + _SHARE_OF_ROOM_BELOW * self._room_below
        self._ranked_at = len(state.log)

    def _market(self, tables: np.ndarray) -> Market:
        """Solve the estimate, as far as is needed to price an item."""
        state, share = self.state, self.state.problem.max_share
        players, cap = len(state.players), math.inf
        if share > (1 - share) * players / 2:  # the largest cost counts for about as much as the sum, or for more
            solution = self._optimiser.solve(tables.mean(axis=0))
            assert solution is not None  # the start is feasible, and the estimate is finite
            table = self._weighted(tables.mean(axis=0))
            cap = table[state.players, solution.columns].max()
            if share == 1:  # any price will do that makes each player buy no more than the cap asks
                return Market(np.full(players, np.ptp(table[state.reachable])), cap)
            tables = np.where(table <= cap, tables.mean(axis=0), np.inf)[None]

        tables, programme = self._weighted(tables), state.region.programme
        if programme and state.problem.has_side_constraints:
            prices = programme.prices(tables.mean(axis=0), state.spare)
            if prices is not None:
                return Market(prices, cap)
        # All draws share one market, so that the price meets the expected demand.
        _, price = knapsack.relaxed(np.concatenate(tables), len(tables) * state.spare, state.region.at_most)
        return Market(np.full(players, price), cap)

    def _vote(self, player: int, market: Market, assured: float) -> tuple[int, float]:
        """Return the player's most useful open column, and the best chance of any to be in a shortest proof."""
        state, weight, shape = self.state, self.state.weights[player], self.state.shapes[player]
        if not weight:
            return 0, 0.0
        columns = np.flatnonzero(state.reachable[player])
        curves = self._model.curves(player, hurried=bool(state.pending)).take(columns, axis=1)
        is_open = state.open[player, columns]
        votes, bests = shortest_proofs(
            curves,
            columns,
            low=state.low[player, columns],
            pending=~is_open & ~state.known[player, columns],
            price=market.prices[player] / weight,
            cap=market.cap / weight,
            slack=self._allowed_gap / len(state.players) / weight,
            monotone=shape == "monotone",
            convex=shape == "convex",
        )
        chances = is_open * votes / len(curves)
        better_buys = (weight * curves + market.prices[player] * columns < assured).mean(axis=0)
        scores = chances + _CHANCE_PER_BETTER_BUY * better_buys + _CHANCE_PER_NAT * information(curves, columns[bests])
        return columns[np.where(is_open, scores, -1).argmax()], chances.max()

    def _weighted(self, tables: np.ndarray) -> np.ndarray:
        weights = self.state.weights[:, None]
        return tables if (weights == 1).all() else np.where(tables < np.inf, weigh(tables, weights), np.inf)
