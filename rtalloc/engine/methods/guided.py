"""The sandwich's proof, with points chosen by an estimate of the curves. Estimates only steer."""

import numpy as np

from rtalloc.engine.methods.base import Method
from rtalloc.engine.state import Point, State


class Guided(Method):
    """Evaluates the estimated optimum, then the fewest points that rule its rivals out."""

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        super().__init__(state, start, seed)
        self._on_estimate, self._on_low = state.optimiser(), state.optimiser()

    def propose(self) -> Point | None:
        state = self.state
        estimate, low = self._estimate(), state.low
        if state.pending:
            low = low.copy()
            for player in {player for player, _ in state.pending}:
                guesses = {column: estimate[other, column] for other, column in state.pending if other == player}
                low[player, : state.widths[player]] = state.bounds_with(player, guesses)[0]
        best = self._on_estimate.solve(estimate)
        rival = self._on_low.solve(low) if state.pending else state.lower_solution()
        assert best is not None and rival is not None

        def undercut(point: Point) -> float:
            player, own = point[0], best.columns[point[0]]
            if not state.weights[player]:
                return -np.inf
            return state.weights[player] * (estimate[player, own] - low[point]) + best.price * (own - point[1])

        point = max(state.open_points(best.columns) + state.open_points(rival.columns), key=undercut, default=None)
        if point is None:
            return None
        player, column = point
        own = int(best.columns[player])
        if state.open[player, own]:
            return player, own
        if state.shapes[player] == "convex":
            neighbour = player, own + (1 if column > own else -1)
            return neighbour if state.open[neighbour] else point
        if state.shapes[player] == "monotone" and state.weights[player]:
            price = best.price / state.weights[player]
            needed = estimate[player, own] + price * (own - column) - price / 2
            usable = state.open[player] & state.reachable[player]
            while column + 1 < len(usable) and usable[column + 1] and estimate[player, column + 1] >= needed:
                column += 1
        return player, column

    def _estimate(self) -> np.ndarray:
        """Interpolate each player's values along one exponential, fitted to all players' slopes."""
        state = self.state
        knots = [np.array(sorted(values.items())).reshape(-1, 2).T for values in state.values]
        middles = np.concatenate([(at[1:] + at[:-1]) / 2 for at, _ in knots])
        slopes = np.concatenate([-np.diff(costs) / np.diff(at) for at, costs in knots])
        middles, slopes = middles[slopes > 0], slopes[slopes > 0]
        columns = np.arange(state.low.shape[1])
        seen = np.concatenate([costs for _, costs in knots])
        level = seen.mean() if len(seen) else 0.0
        rate, gain = -2 / len(columns), (np.ptp(seen) if len(seen) else 0.0) / len(columns) or 1.0
        if len(slopes) > 3 and np.ptp(middles) > 0:
            rate = np.clip(np.polyfit(middles, np.log(slopes), 1)[0], -10 / len(columns), 0)
            gain = np.mean(slopes / np.exp(rate * middles))
        typical = np.r_[0, np.cumsum(gain * np.exp(rate * (columns[1:] - 0.5)))]
        estimate = np.tile(level - typical, (len(knots), 1))
        for player, (at, costs) in enumerate(knots):
            if len(at):
                along = typical[at.astype(int)]
                estimate[player] = np.interp(typical, along, costs + along) - typical
        return np.clip(estimate, state.low, state.high)
