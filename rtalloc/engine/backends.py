"""The engine's integer programme in HiGHS or in Gurobi. Every variable is a binary."""

import functools
import threading
import time
from dataclasses import replace
from typing import Any

import numpy as np

from rtalloc.engine import highs
from rtalloc.engine.highs import Answer, Model, Status
from rtalloc.errors import InputError

_GRACE_S = 2.0  # a solve always gets this long, so that a run past its deadline can still work out its result
_HIGHS_ADVICE = "Rescale the constraints, or set solver to 'gurobi'."
_GUROBI_ADVICE = "Set solver to 'auto' or 'highs', which need no licence."


def relax(model: Model) -> Answer | None:
    """Solve without integrality, or return None. The rows must keep the binaries at or below 1."""
    # Where several sets of duals are optimal, the rows' form decides. The guided method's evaluations follow them.
    is_equality = model.low == model.high
    ceilings = np.flatnonzero(~is_equality & (model.high < np.inf))
    floors = np.flatnonzero(~is_equality & (model.low > -np.inf))
    rows = np.r_[ceilings, floors, np.flatnonzero(is_equality)]
    signs = np.repeat([1.0, -1.0, 1.0], [len(ceilings), len(floors), is_equality.sum()])
    high = np.where(signs > 0, model.high[rows], -model.low[rows])
    one_sided = Model(
        model.objective,
        matrix=model.matrix[rows] * signs[:, None],
        low=np.where(is_equality[rows], high, -np.inf),
        high=high,
        upper=np.inf,
    )
    answer = _run_highs(one_sided, presolve="off")
    if answer.status != Status.OPTIMAL:
        return None
    return replace(answer, row_duals=np.bincount(rows, signs * answer.row_duals, minlength=len(model.low)))


def solve_in_highs(model: Model, gap: float, deadline: float) -> np.ndarray | None:
    """Return values whose objective is within `gap` of the optimum, or None if none are feasible.

    Raise TimeoutError at the deadline, which is on time.monotonic().
    """
    answer = _run_highs(model, mip_abs_gap=float(gap), time_limit=_time_left_s(deadline), **highs.NO_HEURISTICS)
    if answer.status == Status.OUT_OF_TIME:
        raise TimeoutError
    if answer.status == Status.INFEASIBLE:
        return None
    if answer.status != Status.OPTIMAL:
        raise InputError(f"HiGHS failed: {answer.message}. {_HIGHS_ADVICE}")
    return answer.values


def _run_highs(model: Model, **options: highs.Option) -> Answer:
    try:
        return highs.solve(model, **options)
    except highs.RefusedModel:
        raise InputError(f"HiGHS failed: Model error. {_HIGHS_ADVICE}") from None


def _time_left_s(deadline: float) -> float:
    return max(deadline - time.monotonic(), _GRACE_S)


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


def solve_in_gurobi(model: Model, gap: float, deadline: float) -> np.ndarray | None:
    """As `solve_in_highs`."""
    require_gurobi()
    import gurobipy

    try:
        with gurobipy.Model(env=_gurobi_environment(threading.get_ident())) as solver:
            variables = _load_into_gurobi(solver, model)
            solver.Params.MIPGapAbs = gap
            solver.Params.TimeLimit = _time_left_s(deadline)
            solver.optimize()
            if solver.Status == gurobipy.GRB.INTERRUPTED:
                raise KeyboardInterrupt
            if solver.Status == gurobipy.GRB.TIME_LIMIT:
                raise TimeoutError
            if solver.Status in (gurobipy.GRB.INFEASIBLE, gurobipy.GRB.INF_OR_UNBD):
                return None
            if solver.Status != gurobipy.GRB.OPTIMAL:
                raise InputError(f"Gurobi stopped with status {solver.Status}. {_GUROBI_ADVICE}")
            return np.array(variables.X)
    except gurobipy.GurobiError as error:
        size = len(model.objective)
        raise InputError(f"Gurobi refused this model of {size:,} variables ({error}). {_GUROBI_ADVICE}") from None


def _load_into_gurobi(solver: Any, model: Model) -> Any:
    """Return the variables."""
    variables = solver.addMVar(len(model.objective), obj=model.objective, vtype="B")
    is_equality = model.low == model.high
    senses = ("=", model.low, is_equality), (">", model.low, ~is_equality), ("<", model.high, ~is_equality)
    for sense, end, applies in senses:
        rows = np.flatnonzero(applies & np.isfinite(end))
        solver.addMConstr(model.matrix[rows], variables, sense, end[rows])
    return variables
