"""Feasible allocations that need no evaluation."""

import numpy as np
from numpy.typing import ArrayLike

from rtalloc.engine.optimum import Region, infeasibility
from rtalloc.engine.problem import Problem


def uniform(problem: Problem, solver: str = "auto") -> list[int]:
    """Share the budget as evenly as the limits and constraints allow. Odd items go to the first players."""
    return spread(problem, np.ones(problem.players), solver)


def spread(problem: Problem, shares: ArrayLike, solver: str = "auto") -> list[int]:
    """Share the budget in proportion to `shares`, as nearly as the limits and constraints allow."""
    shares = np.asarray(shares, dtype=float)
    shares = np.maximum(shares / (shares.max() or 1.0), 1e-9)  # a share of 0 gets only what the others cannot take
    low, high = 0.0, max(problem.upper) / shares.min()
    for _ in range(100):
        level = (low + high) / 2
        ideal = np.clip(level * shares, problem.lower, problem.upper)
        low, high = (level, high) if ideal.sum() < problem.spendable else (low, level)
    amounts = np.floor(ideal + 1e-9).astype(np.int64)
    amounts[np.argsort(amounts - ideal, kind="stable")[: problem.spendable - amounts.sum()]] += 1
    if not problem.has_side_constraints:
        return amounts.tolist()
    region = Region(problem, solver)
    columns = region.nearest(amounts - region.lower)
    if columns is None:
        raise infeasibility(problem, solver)
    return (region.lower + columns).tolist()
