"""One HiGHS model of a timetable, kept from one objective to the next together with the best solution so far."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import highspy
import numpy as np

from rtalloc.centre.maths.programme import Programme

# On these models the tree finds timetables sooner than the heuristics do, and its nodes are cheap without cuts.
OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "parallel": "off",
    "mip_rel_gap": 0.0,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
    **{f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rens", "rins", "root_reduced_cost")},
}
TRIAL_NODES = 200  # steps, not seconds, so that every machine gives one answer
Status = highspy.HighsModelStatus


def is_whole(values: Any) -> bool:
    return bool(np.abs(values - np.round(values)).max(initial=0) < 1e-5)


class Solver:
    """Only a proof counts as infeasibility. Any other failure of HiGHS raises a RuntimeError."""

    def __init__(self, programme: Programme) -> None:
        rows, self.highs = programme.rows, highspy.Highs()
        self.whole, self.upper = np.flatnonzero(rows.whole), np.array(rows.upper, float)
        self.days = np.unique(programme.on_day[programme.on_day >= 0])
        self.values: np.ndarray | None = None
        self.must_stop: Callable[[], bool] = lambda: False  # heard only once there is a solution, unless `may_give_up`
        self.may_give_up = False
        self.objective, self.bound, self.is_done = np.zeros(len(self.upper)), -math.inf, False
        self.status, self.proved = Status.kNotset, -math.inf  # of the last run
        for name, value in OPTIONS.items():
            self.highs.setOptionValue(name, value)
        matrix, (low, high) = rows.matrix(), np.array(rows.limits, float).T.copy()
        self.highs.addVars(len(self.upper), 0 * self.upper, self.upper)
        self.highs.addRows(len(low), low, high, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
        self._make_whole(self.whole)

    def _make_whole(self, columns: np.ndarray) -> None:
        self.highs.changeColsIntegrality(len(columns), columns.astype(np.int32), np.ones(len(columns), np.uint8))

    def aim(self, objective: np.ndarray) -> None:
        self.objective, self.bound = objective, -math.inf
        self.highs.changeColsCost(len(objective), np.arange(len(objective), dtype=np.int32), objective)

    def hold(self) -> None:
        """Keep the present objective, whose values are whole numbers, where it is."""
        assert self.values is not None
        self.limit(self.objective, round(self.objective @ self.values))

    def limit(self, coefficients: np.ndarray, most: float) -> None:
        used = np.flatnonzero(coefficients).astype(np.int32)
        if len(used):
            self.highs.addRow(-math.inf, most, len(used), used, coefficients[used])

    def _run(self, report: Callable[[float, float], None] | None = None, **options: Any) -> np.ndarray | None:
        def watch(event: Any) -> None:
            best = event.data_out.mip_primal_bound
            if best < math.inf and report:
                report(best, max(event.data_out.mip_dual_bound, self.bound))
            event.interrupt((best < math.inf or self.values is not None or self.may_give_up) and self.must_stop())

        usual = {name: self.highs.getOptionValue(name)[1] for name in options}
        self.highs.cbMipInterrupt.subscribe(watch)
        for name, value in options.items():
            self.highs.setOptionValue(name, value)
        self.highs.run()
        self.highs.cbMipInterrupt.clear()
        self.status, info = self.highs.getModelStatus(), self.highs.getInfo()
        self.proved = info.mip_dual_bound if len(self.whole) else info.objective_function_value
        is_found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        values = np.array(self.highs.getSolution().col_value) if is_found else None
        for name, value in usual.items():
            self.highs.setOptionValue(name, value)
        return values

    def _offer(self, values: np.ndarray | None) -> None:
        if values is not None and (self.values is None or self.objective @ values < self.objective @ self.values):
            self.values = values

    def relax(self) -> np.ndarray | None:
        """Return the best values if none had to be whole, which gives a bound."""
        values = self._run(solve_relaxation=True)
        if values is not None and self.status == Status.kOptimal:
            self.bound = float(self.objective @ values)
        return values

    def try_fixing(self, fixed: Mapping[int, float]) -> None:
        """Look briefly for a better solution with these variables fixed."""
        if fixed:
            columns, values = np.array([*fixed], np.int32), np.array([*fixed.values()], float)
            self.highs.changeColsBounds(len(columns), columns, values, values)
            self._offer(self._run(mip_max_nodes=TRIAL_NODES))
            self.highs.changeColsBounds(len(columns), columns, 0 * values, self.upper[columns])

    def finish(self, gap: float = 1e-6, report: Callable[[float, float], None] | None = None) -> bool:
        """Search until the gap is closed or `must_stop`, and tell whether there is a solution."""
        if self.values is not None:
            self.is_done = self.objective @ self.values - self.bound <= gap
            if self.is_done or self.must_stop():
                return True
            self.highs.setSolution(len(self.values), np.arange(len(self.values), dtype=np.int32), self.values)
        self._offer(self._run(report, mip_abs_gap=gap))
        if self.status in (Status.kInfeasible, Status.kInterrupt) and self.values is None:
            return False
        if self.status not in (Status.kOptimal, Status.kInterrupt) or self.values is None:
            raise RuntimeError(f"HiGHS gave no timetable: {self.highs.modelStatusToString(self.status)}.")
        self.bound, self.is_done = max(self.bound, self.proved), self.status == Status.kOptimal
        return True

    def whole_values(self) -> np.ndarray:
        """A solution between two equally good flows may split a fraction. One of those flows then replaces it."""
        assert self.values is not None
        if is_whole(self.values[self.days]):
            return self.values
        fixed, self.must_stop = self.values[self.whole].round(), lambda: False
        self.highs.changeColsBounds(len(fixed), self.whole.astype(np.int32), fixed, fixed)
        self._make_whole(self.days)
        if (values := self._run()) is None:
            raise RuntimeError(
                f"HiGHS could not put the counts on days: {self.highs.modelStatusToString(self.status)}."
            )
        return values
