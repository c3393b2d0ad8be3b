"""Evaluate every point. The only method whose result does not rest on the declared shape."""

import numpy as np

from rtalloc.engine.methods.base import Method
from rtalloc.engine.state import Point, State


class Exhaustive(Method):
    """Goes player by player, so that an oracle can keep one player's data loaded."""

    stops_at_proof = False

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        super().__init__(state, start, seed)
        self._points = int(state.allowed.sum())

    def opening(self) -> list[Point]:
        return []

    def propose(self) -> Point | None:
        point = divmod(int(self.state.open.argmax()), self.state.open.shape[1])
        return point if self.state.open[point] else None

    def finished(self) -> bool:
        return len(self.state.log) == self._points
