"""What a method is: something that proposes the next point."""

import numpy as np

from rtalloc.engine.problem import Problem
from rtalloc.engine.state import Point, State


class Method:
    """Proposes points from the known ones, the pending ones and a seed. It may keep caches that it can rebuild."""

    exact = True
    stops_at_proof = True
    needs_driver = False

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        """`start` is a feasible allocation, in columns."""
        self.state, self.start, self.seed = state, start, seed

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        """Name what the method cannot handle in this problem, if anything."""
        return None

    def opening(self) -> list[Point]:
        """Return the points to evaluate before any proposal, unless the user lists others."""
        return [point for point in self.state.open_points(self.start) if not self.state.values[point[0]]]

    def propose(self) -> Point | None:
        """Return an open point, or None if none is worth starting until a pending one is known."""
        raise NotImplementedError

    def finished(self) -> bool:
        """Tell whether the method has run its course, proof or no proof."""
        return False

    def close(self) -> None:
        """Free what the method holds."""


class Heuristic(Method):
    """A method that trades single items by their effect on the sum, and may finish without a proof."""

    exact = False

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        if problem.has_side_constraints:
            return "side constraints"
        return "an objective other than the sum" if problem.max_share else None
