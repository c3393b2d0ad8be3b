"""The best allocation for a table of known costs, under any objective and constraints.

Inside the engine an amount is a column, counted from the player's lower limit, and a table has one row a player.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rtalloc.engine import groups
from rtalloc.engine.mixed import Found, least_mix
from rtalloc.engine.problem import Problem, combine, one_of, weigh
from rtalloc.errors import InputError

SOLVERS = ("auto", "dp", "highs", "gurobi")


@dataclass(frozen=True)
class Solution:
    columns: np.ndarray  # [player]
    value: float
    slack: float = 0.0  # the value is at most this far above the optimum


class Region:
    """The feasible allocations of a problem, and the solver that searches them for the least sum."""

    def __init__(self, problem: Problem, solver: str = "auto") -> None:
        self.problem = problem
        self.solver = one_of(solver, SOLVERS, "solver")
        self.lower = np.array(problem.lower)
        self.widths = np.array(problem.upper) - self.lower + 1
        self.spare = problem.spendable - sum(problem.lower)  # items to share above the lower limits
        self.at_most = problem.spend == "at-most"
        self.allowed = np.arange(self.widths.max()) < self.widths[:, None]
        for player, amount in problem.excluded:
            if problem.lower[player] <= amount <= problem.upper[player]:
                self.allowed[player, amount - problem.lower[player]] = False
        self.reachable = self.allowed & self._within_reach()

        if solver == "dp" and problem.constraints:
            raise InputError("solver 'dp' cannot handle side constraints. Use 'auto' or 'highs'.")
        self.slack = 0.0  # how far from its optimum a sum may end: the Study allows some while the gap is wide
        self.programme = None
        self._groups = groups.separate_groups(problem)
        if problem.constraints or solver in ("highs", "gurobi"):
            from rtalloc.engine import ilp  # scipy.sparse and HiGHS are slow to import

            self.programme = ilp.Programme(problem, solver)

    @property
    def solver_used(self) -> str:
        """The most general solver that has been needed so far."""
        if self.solver != "auto":
            return self.solver
        if self.programme and self.programme.solver_used:
            return self.programme.solver_used
        return "dp"

    def _within_reach(self) -> np.ndarray:
        """Mark the columns that neither the budget nor any one constraint rules out, whatever the others get."""
        spendable = self.problem.spendable
        within = self._can_meet(np.ones(self.problem.players), -math.inf if self.at_most else spendable, spendable)
        for constraint in self.problem.constraints:
            within &= self._can_meet(np.array(constraint.coefficients), *constraint.interval)
        return within

    def _can_meet(self, coefficients: np.ndarray, low: float, high: float) -> np.ndarray:
        """Mark the [player, column] with which the others' limits let coefficients · amounts lie in low..high."""
        spans = coefficients * (self.widths - 1)
        least = np.minimum(spans, 0)
        most = np.maximum(spans, 0)
        with_others_at_lower = coefficients @ self.lower + coefficients[:, None] * np.arange(self.allowed.shape[1])
        lowest = with_others_at_lower + (least.sum() - least)[:, None]
        highest = with_others_at_lower + (most.sum() - most)[:, None]
        rounding = 1e-11 * (np.abs(coefficients) @ self.problem.upper)
        return (lowest <= high + rounding) & (highest >= low - rounding)

    def cheapest(self, costs: np.ndarray, budget: int, slack: float = 0.0) -> np.ndarray | None:
        """Return the feasible columns of least total cost, or None. +inf bars a column."""
        costs = np.where(self.reachable, costs, np.inf)
        columns = groups.cheapest(costs, budget, self.at_most, self._groups)
        if self.programme is None:
            return columns
        # The dynamic programme's answer stands if it is "infeasible", or happens to meet the constraints left out.
        if self.solver == "auto" and (columns is None or self.admits(columns, budget)):
            return columns
        return self.programme.cheapest(costs, budget, slack)

    def admits(self, columns: np.ndarray, budget: int) -> bool:
        """Tell whether columns meet the budget and the constraints."""
        fits = columns.sum() <= budget if self.at_most else columns.sum() == budget
        return fits and all(constraint.holds(self.lower + columns) for constraint in self.problem.constraints)

    def nearest(self, columns: np.ndarray) -> np.ndarray | None:
        """Return the feasible columns nearest to the given ones, which may be fractional."""
        return self.cheapest((np.arange(self.allowed.shape[1]) - columns[:, None]) ** 2.0, self.spare)


class Optimiser:
    """Minimises the problem's objective over one table after another, and skips a solve that cannot change."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._share = region.problem.max_share
        self._weights = np.array(region.problem.weights)
        self._players = np.arange(region.problem.players)
        self._last: tuple[np.ndarray, Solution] | None = None

    def value(self, costs: np.ndarray, columns: np.ndarray) -> float:
        """Return the objective of an allocation on a table of unweighted costs."""
        return combine(weigh(costs[self._players, columns], self._weights), self._share)

    def solve(self, costs: np.ndarray) -> Solution | None:
        """Return the best allocation for unweighted costs, which may be -inf, or None if +inf bars them all."""
        table = self._weighted(costs)
        if self._last is not None and self._is_still_best(*self._last, table):
            return self._last[1]
        found = self._minimise(table, self._region.spare)
        self._last = None if found is None else (table, found)
        return found

    def _is_still_best(self, before: np.ndarray, solution: Solution, table: np.ndarray) -> bool:
        """A solution stands while it is exact enough, its own costs are the same, and no other has fallen."""
        if solution.slack > 2 * self._region.slack:
            return False
        own = self._players, solution.columns
        return bool((table[own] == before[own]).all() and (table >= before).all())

    def thriftiest(self, costs: np.ndarray, solution: Solution) -> Solution:
        """Return, of the allocations as good as this optimal one, one that spends least."""
        if not self._region.at_most:
            return solution
        table = self._weighted(costs)
        own = table[self._players, solution.columns]
        rounding = 1e-14 * np.abs(own).sum()
        most_value = solution.value + rounding
        most_sum = own.sum() + rounding
        too_few = -1
        budget = int(solution.columns.sum()) - 1  # ties are rare, so try one item fewer first
        while budget > too_few:
            other = self._minimise(table, budget)
            if other is None or other.value > most_value or table[self._players, other.columns].sum() > most_sum:
                too_few = budget
            else:
                solution = other
            budget = (too_few + int(solution.columns.sum())) // 2
        return solution

    def _weighted(self, costs: np.ndarray) -> np.ndarray:
        return np.where(self._region.reachable & (costs < np.inf), weigh(costs, self._weights[:, None]), np.inf)

    def _minimise(self, table: np.ndarray, budget: int) -> Solution | None:
        finite = table
        if table.min() == -np.inf:
            unbounded = table == -np.inf
            if self._share == 1:  # only the order of the costs matters
                least = table[~unbounded].min(initial=0.0)
                finite = np.where(unbounded, 2 * least - 1, table)
            else:
                columns = self._region.cheapest(np.where(table < np.inf, -1.0 * unbounded, np.inf), budget)
                if columns is not None and unbounded[self._players, columns].any():
                    return Solution(columns, -math.inf)
                finite = np.where(unbounded, np.inf, table)
        slack = 0.0 if self._share else self._region.slack
        columns = self._least_mix(finite, budget) if self._share else self._region.cheapest(finite, budget, slack)
        if columns is None:
            return None
        return Solution(columns, combine(table[self._players, columns], self._share), slack)

    def _least_mix(self, table: np.ndarray, budget: int) -> np.ndarray | None:
        def least_sum_under(cap: float) -> Found | None:
            columns = self._region.cheapest(np.where(table <= cap, table, np.inf), budget)
            if columns is None:
                return None
            costs = table[self._players, columns]
            return Found(columns, costs, costs.sum())

        found = least_mix(table, self._share, least_sum_under)
        return found.choice if found else None


def best_allocation(problem: Problem, costs: Sequence[ArrayLike] | np.ndarray, solver: str = "auto") -> list[int]:
    """Return the best amounts for known costs: one array a player, over lower..upper. +inf bars an amount."""
    region = Region(problem, solver)
    if [np.size(row) for row in costs] != region.widths.tolist():
        raise InputError("Give one array of costs a player, with one cost for each amount from lower to upper.")
    table = np.full(region.allowed.shape, np.inf)
    for player, row in enumerate(costs):
        table[player, : region.widths[player]] = row
    if not (table[region.allowed] > -np.inf).all():
        raise InputError("A cost is NaN or minus infinity. Give a number for every amount.")
    optimiser = Optimiser(region)
    solution = optimiser.solve(table)
    if solution is None:
        raise infeasibility(problem, solver)
    return (region.lower + optimiser.thriftiest(table, solution).columns).tolist()


def infeasibility(problem: Problem, solver: str) -> InputError:
    """Explain why there is no allocation, by naming constraints that conflict and none that play no part."""
    if _is_feasible(problem, solver):
        return InputError("Every feasible allocation has an infinite cost. Give finite costs for more amounts.")
    needed = dict(enumerate(problem.constraints, 1))
    for number in list(needed):
        others = {other: constraint for other, constraint in needed.items() if other != number}
        if not _is_feasible(replace(problem, constraints=tuple(others.values())), solver):
            needed = others
    culprits = [constraint.name or f"constraint {number}" for number, constraint in needed.items()]
    if problem.excluded and _is_feasible(
        replace(problem, constraints=tuple(needed.values()), excluded=frozenset()), solver
    ):
        culprits.append("the ban on excluded amounts")
    how_many = "exactly" if problem.spend == "all" else "at most"
    which = "it" if len(culprits) == 1 else "one of them"
    relax = "Relax"
    if problem.spend == "all" and _is_feasible(replace(problem, spend="at-most"), solver):
        relax = 'Set spend = "at-most" to leave items unused, or relax'
    return InputError(
        f"No allocation of {how_many} {problem.spendable} items within the players' limits meets "
        f"{' and '.join(culprits)}. {relax} {which}, or change the budget or the players' limits."
    )


def _is_feasible(problem: Problem, solver: str) -> bool:
    region = Region(problem, solver)
    return region.cheapest(np.zeros(region.allowed.shape), region.spare) is not None
