"""A feasible allocation that needs no evaluation."""

import bisect

import numpy as np

from rtalloc.engine.optimum import Region, infeasibility
from rtalloc.engine.problem import Problem


def uniform(problem: Problem, solver: str = "auto") -> list[int]:
    """Share the budget as evenly as the limits and constraints allow. Odd items go to the first players."""
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    levels = range(max(problem.upper) + 1)
    level = bisect.bisect(levels, problem.spendable, key=lambda level: np.clip(level, lower, upper).sum()) - 1
    amounts = np.clip(level, lower, upper)
    amounts[np.flatnonzero((lower <= level) & (level < upper))[: problem.spendable - amounts.sum()]] += 1
    if not problem.has_side_constraints:
        return amounts.tolist()
    region = Region(problem, solver)
    columns = region.nearest(amounts - region.lower)
    if columns is None:
        raise infeasibility(problem, solver)
    return (region.lower + columns).tolist()
