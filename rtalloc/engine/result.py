"""What a solve found."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Result:
    """A feasible allocation and what is proved about it. Costs are minimised."""

    allocation: list[int]
    objective: float  # an upper bound on the allocation's cost if the run stopped with one of its points unknown
    bound: float  # no allocation costs less, given the shapes and cost ranges below
    evaluations: int
    status: str  # "optimal", "heuristic" or "stopped"
    stop_reason: str | None
    gap: float
    method: str
    solver: str  # "dp", "highs" or "gurobi": the most general one that the search used
    warnings: list[str]
    points: dict[tuple[int, int], float] = field(repr=False)  # in the order learnt
    details: dict[tuple[int, int], dict[str, Any]] = field(repr=False)  # of the costs that came with any
    shapes: list[str] = field(repr=False)  # weakened where the values contradict the declared ones
    cost_ranges: list[tuple[float, float]] = field(repr=False)  # infinite where unknown or dropped
    history: list[tuple[int, float, float]] = field(repr=False)  # (evaluations, bound, objective), thinned
