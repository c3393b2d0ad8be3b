"""The allocation for known costs as an integer programme, with one binary a point."""

import numpy as np
from scipy import sparse

from rtalloc.engine import backends
from rtalloc.engine.highs import Model
from rtalloc.engine.problem import CONSTRAINT_RETRIES, TOO_FINE, Problem
from rtalloc.errors import InputError

_SCALE = 1e6  # the largest cost that a solver sees, so that its absolute tolerances of 1e-6 mean 1e-12
_MARGIN = 1e-3  # on that scale, far more than the error of a reduced cost
_DWARFS = 100  # costs this many times the allocated ones blur them
_FIRST_RIVALS = 40  # points beyond one a player in the first, pruned, programme


class Programme:
    """A problem's constraints, ready to be solved for any table of costs."""

    def __init__(self, problem: Problem, solver: str) -> None:
        if solver == "gurobi":
            backends.require_gurobi()
        self._problem, self._is_auto = problem, solver == "auto"
        self._backend = "highs" if solver == "highs" else "gurobi"
        self.solver_used: str | None = None  # for an allocation. Prices do not count
        self.deadline = np.inf  # on time.monotonic(): a solve that runs past it raises TimeoutError
        self._lower = np.array(problem.lower)
        linkage = problem.linkage
        self._auxiliary_upper = np.asarray(linkage.auxiliary_upper if linkage else [], dtype=float)

        rows = np.array([np.ones(problem.players), *(each.coefficients for each in problem.constraints)])
        ends = np.array([(0.0, 0.0), *(each.interval for each in problem.constraints)])  # the budget's come later
        unit = np.array([1.0, *(constraint.unit for constraint in problem.constraints)])[:, None]
        matrix = sparse.hstack(
            [sparse.csr_array(rows / unit), sparse.csr_array((len(rows), len(self._auxiliary_upper)))]
        )
        ends = ends / unit
        if linkage:
            matrix = sparse.vstack([matrix, linkage.matrix])
            ends = np.vstack([ends, np.column_stack([linkage.lower, linkage.upper])])
        matrix = sparse.csc_array(matrix)
        self._on_amounts, self._on_auxiliaries = matrix[:, : problem.players], matrix[:, problem.players :]
        self._ends = ends - (self._on_amounts @ self._lower)[:, None]

    def cheapest(self, costs: np.ndarray, budget: int, slack: float = 0.0) -> np.ndarray | None:
        """Return columns within `slack` of the least total cost, or None if none are feasible. +inf bars a column."""
        columns = self._solve(costs, budget, slack)
        if columns is None:
            return None
        players, usable = np.arange(len(costs)), np.isfinite(costs)
        size = np.abs(costs[players, columns]).sum()
        excess = costs - costs.min(axis=1, keepdims=True)
        if excess[usable].max() <= _DWARFS * size:
            return columns
        # Solve again without the huge costs that the optimum cannot hold: too high, or low but out of reach.
        useless = usable & (excess > excess[players, columns].sum())
        lures = costs < -_DWARFS * size
        if lures.any():
            lured = self._solve(np.where(usable, -1.0 * lures, np.inf), budget, 0.0)
            if lured is not None and not lures[players, lured].any():
                useless |= lures
        return self.cheapest(np.where(useless, np.inf, costs), budget, slack) if useless.any() else columns

    def prices(self, costs: np.ndarray, budget: int) -> np.ndarray | None:
        """Return what one more item costs each player in the linear relaxation, or None if that has no solution."""
        if not np.isfinite(costs).any(axis=1).all():
            return None
        model, unit = self._model(costs, budget)
        relaxation = backends.relax(model)
        return None if relaxation is None else -unit * (relaxation.row_duals[: len(self._ends)] @ self._on_amounts)

    def _model(self, costs: np.ndarray, budget: int) -> tuple[Model, float]:
        """Return the model, with a binary for each finite cost in reading order, and the unit of its objective."""
        player, column = np.nonzero(np.isfinite(costs))
        excess = costs[player, column] - costs.min(axis=1)[player]
        unit = (excess.max() or 1.0) / _SCALE
        auxiliaries, points = len(self._auxiliary_upper), np.arange(len(player))
        objective = np.r_[excess / unit, np.zeros(auxiliaries)]
        amounts = sparse.csr_array((column, (player, points)), shape=(len(costs), len(points)))
        one_each = sparse.csr_array((np.ones(len(points)), (player, points)), shape=(len(costs), len(objective)))
        matrix = sparse.vstack([sparse.hstack([self._on_amounts @ amounts, self._on_auxiliaries]), one_each], "csr")
        ends = np.vstack([self._ends, np.ones((len(costs), 2))])
        ends[0] = budget if self._problem.spend == "all" else -np.inf, budget
        upper, binary = np.r_[np.ones(len(points)), self._auxiliary_upper], np.arange(len(objective)) < len(points)
        return Model(objective, matrix, ends[:, 0], ends[:, 1], upper, binary), unit

    def _solve(self, costs: np.ndarray, budget: int, slack: float) -> np.ndarray | None:
        usable = np.isfinite(costs)
        if not usable.any(axis=1).all():
            return None
        model, unit = self._model(costs, budget)
        gap = min(slack / unit, _SCALE)
        for _ in range(CONSTRAINT_RETRIES):
            variables = self._run_pruned(model, gap) if self._is_auto else self._run(model, gap)
            if variables is None:
                return None
            chosen = np.asarray(model.whole) & (variables > 0.5)
            columns = np.nonzero(usable)[1][chosen[np.asarray(model.whole)]]
            if all(constraint.holds(self._lower + columns) for constraint in self._problem.constraints):
                return columns
            # The solver's tolerance let a constraint slip: cut this allocation off.
            model = model._replace(
                matrix=sparse.vstack([model.matrix, sparse.csr_array(1.0 * chosen[None])], "csr"),
                low=np.append(model.low, -np.inf),
                high=np.append(model.high, len(costs) - 1),
            )
        raise InputError(TOO_FINE)

    def _run_pruned(self, model: Model, gap: float) -> np.ndarray | None:
        """Leave out the points whose reduced cost is more than a known solution lies above the linear relaxation."""
        self.solver_used = self.solver_used or "highs"
        relaxation = backends.relax(model)
        if relaxation is None:
            return self._run(model, gap)
        shares = relaxation.values[np.asarray(model.whole)]
        if np.abs(shares - shares.round()).max() < 1e-12:
            return relaxation.values
        reduced = np.where(np.asarray(model.whole), model.objective - relaxation.row_duals @ model.matrix, -np.inf)
        cutoff = np.sort(reduced[np.asarray(model.whole)])[: self._problem.players + _FIRST_RIVALS][-1]
        kept = np.zeros_like(np.asarray(model.whole))
        while not kept[wanted := reduced <= cutoff + _MARGIN].all():
            kept |= wanted
            part = Model(
                model.objective[kept],
                model.matrix[:, kept],
                model.low,
                model.high,
                np.asarray(model.upper)[kept],
                np.asarray(model.whole)[kept],
            )
            found = self._run(part, gap)
            cutoff = np.inf if found is None else part.objective @ found.round() - gap - relaxation.objective
        if found is None:
            return None
        variables = np.zeros(len(kept))
        variables[kept] = found
        return variables

    def _run(self, model: Model, gap: float) -> np.ndarray | None:
        self.solver_used = self._backend
        if self._backend == "gurobi":
            try:
                return backends.solve_in_gurobi(model, gap, self.deadline)
            except InputError:  # not installed, no licence, or too large for the licence
                if not self._is_auto:
                    raise
                self._backend = self.solver_used = "highs"
        return backends.solve_in_highs(model, gap, self.deadline)
