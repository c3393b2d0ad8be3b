"""The allocation for known costs as an integer programme, with one binary a point.

Costs are [player, column] tables, in which +inf bars a column.
"""

import numpy as np
from scipy import sparse

from rtalloc.engine import backends
from rtalloc.engine.highs import Model
from rtalloc.engine.problem import CONSTRAINT_RETRIES, TOO_FINE, Problem
from rtalloc.errors import InputError

_SCALE = 1e6  # the largest cost that a solver sees, so that its absolute tolerances of 1e-6 mean 1e-12
_MARGIN = 1e-3  # on that scale, far more than the error of a reduced cost
_HUGE = 100  # beside costs this many times the allocated ones, a solver cannot tell those apart
_SPARE_POINTS = 40  # beyond one a player, in the first, pruned, programme


class Programme:
    """A problem's constraints, ready to be solved for any table of costs."""

    def __init__(self, problem: Problem, solver: str) -> None:
        if solver == "gurobi":
            backends.require_gurobi()
        self.deadline = np.inf  # on time.monotonic(): a solve that runs past it raises TimeoutError
        self.solver_used: str | None = None  # for an allocation. Prices do not count
        self._problem = problem
        self._is_auto = solver == "auto"
        self._backend = "highs" if solver == "highs" else "gurobi"
        self._lower = np.array(problem.lower)

        # The first row is the budget's. Its ends are set for each solve.
        constraints = problem.constraints
        units = np.array([1.0, *(constraint.unit for constraint in constraints)])[:, None]
        rows = np.array([np.ones(problem.players), *(constraint.coefficients for constraint in constraints)]) / units
        ends = np.array([(0.0, 0.0), *(constraint.interval for constraint in constraints)]) / units
        self._rows = sparse.csc_array(rows)  # [row, player]
        self._ends = ends - (self._rows @ self._lower)[:, None]  # [row, low and high], for columns

    def cheapest(self, costs: np.ndarray, budget: int, slack: float = 0.0) -> np.ndarray | None:
        """Return columns within `slack` of the least total cost, or None if none are feasible."""
        columns = self._solve(costs, budget, slack)
        if columns is None:
            return None
        useless = self._useless_if_huge(costs, budget, columns)
        if useless.any():
            return self.cheapest(np.where(useless, np.inf, costs), budget, slack)
        return columns

    def _useless_if_huge(self, costs: np.ndarray, budget: int, columns: np.ndarray) -> np.ndarray:
        """If some costs are huge beside these columns', mark the points that the optimum cannot hold.

        They are too high, or else very low but in no feasible allocation.
        """
        players = np.arange(len(costs))
        usable = np.isfinite(costs)
        huge = _HUGE * np.abs(costs[players, columns]).sum()
        excess = costs - costs.min(axis=1, keepdims=True)
        if excess[usable].max() <= huge:
            return np.zeros_like(usable)
        useless = usable & (excess > excess[players, columns].sum())
        very_low = costs < -huge
        if very_low.any():
            with_most_low = self._solve(np.where(usable, -1.0 * very_low, np.inf), budget, 0.0)
            if with_most_low is not None and not very_low[players, with_most_low].any():
                useless |= very_low
        return useless

    def prices(self, costs: np.ndarray, budget: int) -> np.ndarray | None:
        """Return what one more item costs each player in the linear relaxation, or None if that has no solution."""
        if not np.isfinite(costs).any(axis=1).all():
            return None
        model, unit = self._model(costs, budget)
        relaxation = backends.relax(model)
        if relaxation is None:
            return None
        return -unit * (relaxation.row_duals[: len(self._ends)] @ self._rows)

    def _model(self, costs: np.ndarray, budget: int) -> tuple[Model, float]:
        """Return the model, with a binary for each finite cost in reading order, and the unit of its objective."""
        player, column = np.nonzero(np.isfinite(costs))
        points = np.arange(len(player))
        excess = costs[player, column] - costs.min(axis=1)[player]
        unit = (excess.max() or 1.0) / _SCALE
        shape = len(costs), len(points)
        amounts = sparse.csr_array((column, (player, points)), shape=shape)
        one_each = sparse.csr_array((np.ones(len(points)), (player, points)), shape=shape)
        matrix = sparse.vstack([self._rows @ amounts, one_each], "csr")
        low, high = np.vstack([self._ends, np.ones((len(costs), 2))]).T
        low[0] = budget if self._problem.spend == "all" else -np.inf
        high[0] = budget
        return Model(excess / unit, matrix, low, high, whole=True), unit

    def _solve(self, costs: np.ndarray, budget: int, slack: float) -> np.ndarray | None:
        usable = np.isfinite(costs)
        if not usable.any(axis=1).all():
            return None
        _, column_of = np.nonzero(usable)
        model, unit = self._model(costs, budget)
        gap = min(slack / unit, _SCALE)
        for _ in range(CONSTRAINT_RETRIES):
            values = self._run_pruned(model, gap) if self._is_auto else self._run(model, gap)
            if values is None:
                return None
            chosen = values > 0.5
            columns = column_of[chosen]
            if all(constraint.holds(self._lower + columns) for constraint in self._problem.constraints):
                return columns
            model = _forbidding(model, chosen)  # the solver's tolerance let it through a constraint
        raise InputError(TOO_FINE)

    def _run_pruned(self, model: Model, gap: float) -> np.ndarray | None:
        """Leave out the points whose reduced cost is more than a known solution lies above the linear relaxation."""
        self.solver_used = self.solver_used or "highs"
        relaxation = backends.relax(model)
        if relaxation is None:
            return self._run(model, gap)
        if np.abs(relaxation.values - relaxation.values.round()).max() < 1e-12:
            return relaxation.values
        reduced = model.objective - relaxation.row_duals @ model.matrix
        cutoff = np.sort(reduced)[: self._problem.players + _SPARE_POINTS][-1]
        while True:
            kept = reduced <= cutoff + _MARGIN
            part = model._replace(objective=model.objective[kept], matrix=model.matrix[:, kept])
            found = self._run(part, gap)
            cutoff = np.inf if found is None else part.objective @ found.round() - gap - relaxation.objective
            if kept[reduced <= cutoff + _MARGIN].all():
                break
        if found is None:
            return None
        values = np.zeros(len(kept))
        values[kept] = found
        return values

    def _run(self, model: Model, gap: float) -> np.ndarray | None:
        if self._backend == "gurobi":
            self.solver_used = "gurobi"
            try:
                return backends.solve_in_gurobi(model, gap, self.deadline)
            except InputError:  # not installed, no licence, or too large for the licence
                if not self._is_auto:
                    raise
                self._backend = "highs"
        self.solver_used = "highs"
        return backends.solve_in_highs(model, gap, self.deadline)


def _forbidding(model: Model, chosen: np.ndarray) -> Model:
    """Return the model in which the binaries in a mask cannot all be 1."""
    return model._replace(
        matrix=sparse.vstack([model.matrix, sparse.csr_array(1.0 * chosen[None])], "csr"),
        low=np.append(model.low, -np.inf),
        high=np.append(model.high, chosen.sum() - 1),
    )
