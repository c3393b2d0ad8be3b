"""The allocation for known costs as an integer programme, with one binary a point, for HiGHS or Gurobi."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rtalloc.engine.problem import Problem
from rtalloc.errors import InputError

_SCALE = 1e6  # the largest cost that a solver sees, so that its absolute tolerances of 1e-6 mean 1e-12
_DWARFS = 100  # costs this many times the allocated ones blur them
_RETRIES = 100
_STDOUT_LOCK = threading.Lock()


class Programme:
    """A problem's constraints, ready to be solved for any table of costs."""

    def __init__(self, problem: Problem, solver: str) -> None:
        self._problem, self._solver = problem, solver
        self._lower = np.array(problem.lower)
        linkage = problem.linkage
        self._auxiliary_upper = np.asarray(linkage.auxiliary_upper if linkage else [], dtype=float)

        rows = np.array([np.ones(problem.players), *(each.coefficients for each in problem.constraints)])
        ends = np.array([(0.0, 0.0), *(each.interval for each in problem.constraints)])  # the budget's come later
        unit = np.array([np.abs(row[row != 0]).min() if row.any() else 1.0 for row in rows])[:, None]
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

    def cheapest(self, costs: np.ndarray, budget: int) -> np.ndarray | None:
        """Return the columns of least total cost, or None if nothing is feasible. An infinite cost bars its column."""
        columns = self._solve(costs, budget)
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
            lured = self._solve(np.where(usable, -1.0 * lures, np.inf), budget)
            if lured is not None and not lures[players, lured].any():
                useless |= lures
        return self.cheapest(np.where(useless, np.inf, costs), budget) if useless.any() else columns

    def _solve(self, costs: np.ndarray, budget: int) -> np.ndarray | None:
        usable = np.isfinite(costs)
        if not usable.any(axis=1).all():
            return None
        player, column = np.nonzero(usable)
        excess = costs[player, column] - costs.min(axis=1)[player]
        auxiliaries, binaries = len(self._auxiliary_upper), np.arange(len(player))
        objective = np.r_[excess / (excess.max() or 1.0) * _SCALE, np.zeros(auxiliaries)]
        upper, integer = np.r_[np.ones(len(player)), self._auxiliary_upper], np.arange(len(objective)) < len(player)

        amounts = sparse.csr_array((column, (player, binaries)), shape=(len(costs), len(player)))
        one_each = sparse.csr_array((np.ones(len(player)), (player, binaries)), shape=(len(costs), len(objective)))
        matrix = sparse.vstack([sparse.hstack([self._on_amounts @ amounts, self._on_auxiliaries]), one_each], "csr")
        ends = np.vstack([self._ends, np.ones((len(costs), 2))])
        ends[0] = budget if self._problem.spend == "all" else -np.inf, budget

        for _ in range(_RETRIES):
            solution = self._run(objective, matrix, ends, upper, integer)
            if solution is None:
                return None
            chosen = integer & (solution > 0.5)
            columns = column[chosen[integer]]
            if all(constraint.holds(self._lower + columns) for constraint in self._problem.constraints):
                return columns
            # The solver's tolerance let a constraint slip: cut this allocation off.
            matrix = sparse.vstack([matrix, sparse.csr_array(1.0 * chosen[None])], "csr")
            ends = np.vstack([ends, (-np.inf, len(costs) - 1)])
        raise InputError("A constraint's numbers are too fine for the solver. Round them to about six digits.")

    def _run(self, *model: Any) -> np.ndarray | None:
        if self._solver != "highs":
            try:
                return _gurobi(*model)
            except InputError:
                if self._solver == "gurobi":
                    raise
                self._solver = "highs"
        return _highs(*model)


def _highs(
    objective: np.ndarray, matrix: sparse.csr_array, ends: np.ndarray, upper: np.ndarray, integer: np.ndarray
) -> np.ndarray | None:
    with silenced_stdout():
        answer = milp(
            objective,
            constraints=LinearConstraint(matrix, *ends.T),
            integrality=integer,
            bounds=Bounds(0, upper),
            options={"mip_rel_gap": 0},
        )
    if answer.status not in (0, 2):
        raise InputError(f"HiGHS failed: {answer.message} Rescale the constraints, or set solver to 'gurobi'.")
    return answer.x if answer.status == 0 else None


@contextlib.contextmanager
def silenced_stdout() -> Iterator[None]:
    """Discard what C code prints. Some HiGHS builds write debugging lines whatever their options say."""
    c_library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    with _STDOUT_LOCK, contextlib.ExitStack() as restore, open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        with contextlib.suppress(OSError):  # a windowed program has no standard output
            saved = os.dup(1)
            restore.callback(os.close, saved)
            restore.callback(os.dup2, saved, 1)
            restore.callback(c_library.fflush, None)
            c_library.fflush(None)
            os.dup2(nowhere.fileno(), 1)
        yield


@functools.cache
def _gurobi_environment(thread: int) -> Any:
    """Start Gurobi once a thread: its environments are not thread-safe."""
    import gurobipy

    return gurobipy.Env(params={"OutputFlag": 0, "MIPGap": 0, "Threads": 1})


def require_gurobi() -> None:
    try:
        import gurobipy
    except ImportError:
        raise InputError("solver 'gurobi' needs gurobipy: pip install 'rtalloc[gurobi]', or use 'auto'.") from None
    try:
        _gurobi_environment(threading.get_ident())
    except gurobipy.GurobiError as error:
        raise InputError(f"Gurobi has no usable licence ({error}). Set solver to 'auto' or 'highs'.") from None


def _gurobi(
    objective: np.ndarray, matrix: sparse.csr_array, ends: np.ndarray, upper: np.ndarray, integer: np.ndarray
) -> np.ndarray | None:
    require_gurobi()
    import gurobipy

    advice = "Set solver to 'auto' or 'highs', which need no licence."
    low, high = ends.T
    try:
        with gurobipy.Model(env=_gurobi_environment(threading.get_ident())) as model:
            variables = model.addMVar(len(objective), ub=upper, obj=objective, vtype=np.where(integer, "B", "C"))
            for sense, end, rows in (("=", low, low == high), (">", low, low < high), ("<", high, low < high)):
                rows = np.flatnonzero(rows & np.isfinite(end))
                model.addMConstr(matrix[rows], variables, sense, end[rows])
            model.optimize()
            if model.Status == gurobipy.GRB.INTERRUPTED:
                raise KeyboardInterrupt
            if model.Status in (gurobipy.GRB.INFEASIBLE, gurobipy.GRB.INF_OR_UNBD):
                return None
            if model.Status != gurobipy.GRB.OPTIMAL:
                raise InputError(f"Gurobi stopped with status {model.Status}. {advice}")
            return variables.X
    except gurobipy.GurobiError as error:
        raise InputError(f"Gurobi refused this model of {len(objective):,} variables ({error}). {advice}") from None
