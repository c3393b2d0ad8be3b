"""The paper's two benchmark methods, which hand out items one by one."""

import numpy as np

from rtalloc.engine.methods.base import Heuristic
from rtalloc.engine.state import Point, State


class Myopic(Heuristic):
    """Gives each item to the player who gains most at once. Needs at most 2n + B - 1 evaluations.

    With a budget over half of what the players can take, it starts full and takes items away instead. Its path
    depends only on the points that it asks for, so a rerun retraces it.
    """

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        super().__init__(state, start, seed)
        empty, full = np.zeros_like(state.widths), state.widths - 1
        self._step, self._at, self._end = (1, empty, full) if 2 * state.spare <= full.sum() else (-1, full, empty)
        self._moves_left = abs(state.spare - int(self._at.sum()))
        self._costs, self._read = np.full(state.allowed.shape, np.nan), 0

    def opening(self) -> list[Point]:
        return []

    def propose(self) -> Point | None:
        state = self.state
        self._advance()
        for columns in (self._at, *self._targets()):
            if point := state.first_open(columns):
                return point
        # All that is needed is pending. The likeliest to be needed next is the following point of a leading player.
        if self._moves_left > 1:
            scores, further = self._scores(), np.clip(self._at + 2 * self._step, 0, state.widths - 1)
            return max(state.open_points(further), key=lambda p: np.nan_to_num(scores[p[0]], nan=-np.inf), default=None)
        return None

    def finished(self) -> bool:
        self._advance()
        return self._moves_left == 0 and bool(self.state.known[self.state.players, self._at].all())

    def _advance(self) -> None:
        """Make every move that the known points decide."""
        state = self.state
        for point in state.log[self._read :]:
            self._costs[point] = state.weights[point[0]] * state.told[point]
        self._read = len(state.log)
        while self._moves_left and not np.isnan(scores := self._scores()).any():
            self._at[scores.argmax()] += self._step
            self._moves_left -= 1

    def _targets(self) -> list[np.ndarray]:
        """Return the columns that each player's next move is judged by."""
        return [self._at + self._step * ((self._at != self._end) & (self._moves_left > 0))]

    def _scores(self) -> np.ndarray:
        """Return each player's best gain per item over the targets: NaN while unknown, -inf if it cannot move."""
        players = self.state.players
        gains = [
            (self._costs[players, self._at] - self._costs[players, target]) / np.maximum(abs(target - self._at), 1)
            for target in self._targets()
        ]
        return np.where(self._at == self._end, -np.inf, np.max(gains, axis=0))


class Prescient(Myopic):
    """Also weighs each player's average gain up to its limit. Needs at most 3n + B - 1 evaluations.

    When too few items are left to reach the limit, the paper averages up to an upper bound instead. That average
    never exceeds the immediate gain, so it is left out.
    """

    def _targets(self) -> list[np.ndarray]:
        (adjacent,) = super()._targets()
        return [adjacent, np.where(abs(self._end - self._at) <= self._moves_left, self._end, adjacent)]
