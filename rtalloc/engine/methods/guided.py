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
from rtalloc.engine.methods.guided_proof import shortest_proofs
from rtalloc.engine.problem import weigh
from rtalloc.engine.state import Point, State

_LEAST_CHANCE = 0.05  # below this, the drawn curves see nothing left to prove
_LEAST_CHANCE_AHEAD = 0.3  # for a point that is started while others are pending
_PLAYERS_TRIED_AHEAD = 16
_CHANCE_PER_NAT = 0.3  # what it is worth to learn where a player's best amount lies


class Market(NamedTuple):
    """What the rest of the problem looks like to a single player, in weighted cost."""

    prices: np.ndarray  # of one item, for each player
    cap: float = math.inf  # on any player's cost, when the worst-off player decides the objective


class Guided(Method):
    """Takes the player whose bounds leave most room for a better allocation, and lets drawn curves pick the amount."""

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        super().__init__(state, start, seed)
        self._model, self._optimiser = CurveModel(state, seed), state.optimiser()

    def propose(self) -> Point | None:
        state = self.state
        waiting = np.bincount([player for player, _ in state.pending], minlength=len(state.players))
        untouched = np.flatnonzero(~state.known.any(axis=1) & (waiting == 0))
        if len(untouched):
            return untouched[0], self.start[untouched[0]]

        self._model.update()
        tables = self._model.tables()
        tables[:, ~state.reachable] = np.inf
        market = self._market(tables)
        room = self._room(tables, market)

        # Every proof must raise the bound at an unknown point of the rival, the allocation that the bounds favour.
        rival = state.lower_solution().columns
        contested = state.open[state.players, rival]
        order = np.lexsort((-room, ~contested, waiting))
        tried = order[room[order] > 0][:_PLAYERS_TRIED_AHEAD] if state.pending else order[:1]
        for player in tried:
            column, chance = self._vote(player, market)
            if chance > (_LEAST_CHANCE_AHEAD if state.pending else _LEAST_CHANCE):
                return player, column
        # Items are whole, so prices cannot settle everything.
        return (order[0], rival[order[0]]) if contested[order[0]] else None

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
        _, price = knapsack.cheapest(np.concatenate(tables), len(tables) * state.spare, state.region.at_most)
        return Market(np.full(players, price), cap)

    def _room(self, tables: np.ndarray, market: Market) -> np.ndarray:
        """Return by how much each player's lower bound undercuts that player's estimated best buy."""
        state = self.state
        tables, low = self._weighted(tables), self._weighted(np.where(state.open & state.reachable, state.low, np.inf))
        if market.cap < math.inf:
            tables = np.where(tables <= np.maximum(market.cap, tables.min(axis=2, keepdims=True)), tables, np.inf)
            low = np.where(low <= market.cap, low, np.inf)
        bills = market.prices[:, None] * np.arange(low.shape[1])
        return (tables + bills).min(axis=2).mean(axis=0) - (low + bills).min(axis=1)

    def _vote(self, player: int, market: Market) -> tuple[int, float]:
        """Return the player's most useful open column, and the best chance that one has of being in a shortest proof."""
        state, weight, shape = self.state, self.state.weights[player], self.state.shapes[player]
        if not weight:
            return 0, 0.0
        columns = np.flatnonzero(state.reachable[player])
        curves = self._model.curves(player).take(columns, axis=1)
        is_open = state.open[player, columns]
        votes, bests = shortest_proofs(
            curves,
            columns,
            low=state.low[player, columns],
            pending=~is_open & ~state.known[player, columns],
            price=market.prices[player] / weight,
            cap=market.cap / weight,
            slack=0.0,
            monotone=shape == "monotone",
            convex=shape == "convex",
        )
        chances = is_open * votes / len(curves)
        choice = np.where(is_open, chances + _CHANCE_PER_NAT * _information(curves, columns[bests]), -1).argmax()
        return columns[choice], chances.max()

    def _weighted(self, tables: np.ndarray) -> np.ndarray:
        weights = self.state.weights[:, None]
        return tables if (weights == 1).all() else np.where(tables < np.inf, weigh(tables, weights), np.inf)


def _information(curves: np.ndarray, bests: np.ndarray) -> np.ndarray:
    """Return what each column's cost tells about the best amount, in nats, as if the two were Gaussian."""
    curves, bests = curves - curves.mean(axis=0), bests - bests.mean()
    curves /= np.abs(curves).max() or 1.0
    explained = (bests @ curves) ** 2 / ((curves**2).sum(axis=0) + 1e-18) / len(bests)
    return -0.5 * np.log1p(-explained / (bests.var() + 0.3))  # the 0.3: an amount is no use finer than an item
