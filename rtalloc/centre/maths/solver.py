"""One HiGHS model of a timetable, kept from one objective to the next together with the best solution so far."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from rtalloc.centre.maths.programme import Programme, is_whole
from rtalloc.engine.highs import NO_HEURISTICS, Answer, LoadedModel, Option, Status

Report = Callable[[float, float], None]  # hears an objective and its bound

# On these models the tree's nodes are cheap without cuts.
OPTIONS = NO_HEURISTICS | {"mip_allow_restart": False, "mip_pscost_minreliable": 0, "mip_pool_soft_limit": 1}
TRIAL_NODES = 200  # steps, not seconds, so that every machine gives one answer


class Solver:
    """Only a proof counts as infeasibility. Any other failure of HiGHS raises a RuntimeError."""

    def __init__(self, programme: Programme) -> None:
        model = programme.rows.model()
        self._highs = LoadedModel(model, **OPTIONS)
        self._upper = np.asarray(model.upper)
        self._whole_variables = np.flatnonzero(model.whole)
        self._day_variables = np.unique(programme.on_day[programme.on_day >= 0])
        self._objective = model.objective
        self._best: np.ndarray | None = None
        self.bound = -math.inf  # on the present objective
        self.is_done = False  # the search closed its gap
        self.must_stop: Callable[[], bool] = lambda: False  # heard only once there is a solution, unless `may_give_up`
        self.may_give_up = False

    def set_objective(self, objective: np.ndarray) -> None:
        self._objective = objective
        self.bound = -math.inf
        self._highs.set_objective(objective)

    def hold_objective(self) -> None:
        """Keep the present objective, whose values are whole numbers, where it is."""
        assert self._best is not None
        self.limit(self._objective, round(self._objective @ self._best))

    def limit(self, coefficients: np.ndarray, most: float) -> None:
        self._highs.add_limit(coefficients, most)

    def relax(self) -> np.ndarray | None:
        """Return the best values if none had to be whole, which gives a bound."""
        answer = self._run(solve_relaxation=True)
        if not answer.is_feasible:
            return None
        if answer.status == Status.OPTIMAL:
            self.bound = float(self._objective @ answer.values)
        return answer.values

    def try_fixing(self, fixed: Mapping[int, float]) -> None:
        """Look briefly for a better solution with these variables fixed."""
        if not fixed:
            return
        variables = np.array(list(fixed))
        values = np.array(list(fixed.values()), float)
        self._highs.set_bounds(variables, values, values)
        self._keep_if_better(self._run(mip_max_nodes=TRIAL_NODES))
        self._highs.set_bounds(variables, np.zeros(len(variables)), self._upper[variables])

    def finish(self, gap: float = 1e-6, report: Report | None = None) -> bool:
        """Search until the gap is closed or `must_stop`, and tell whether there is a solution."""
        if self._best is not None:
            self.is_done = self._objective @ self._best - self.bound <= gap
            if self.is_done or self.must_stop():
                return True
            self._highs.start_from(self._best)
        answer = self._run(report, mip_abs_gap=gap)
        self._keep_if_better(answer)
        if self._best is None and answer.status in (Status.INFEASIBLE, Status.INTERRUPTED):
            return False
        if self._best is None or answer.status not in (Status.OPTIMAL, Status.INTERRUPTED):
            raise RuntimeError(f"HiGHS gave no timetable: {answer.message}.")
        self.bound = max(self.bound, answer.bound if len(self._whole_variables) else answer.objective)
        self.is_done = answer.status == Status.OPTIMAL
        return True

    def whole_values(self) -> np.ndarray:
        """A solution between two equally good flows may split a fraction. One of those flows then replaces it."""
        assert self._best is not None
        if is_whole(self._best[self._day_variables]):
            return self._best
        fixed = self._best[self._whole_variables].round()
        self._highs.set_bounds(self._whole_variables, fixed, fixed)
        self._highs.make_whole(self._day_variables)
        answer = self._highs.run()
        if not answer.is_feasible:
            raise RuntimeError(f"HiGHS could not put the counts on days: {answer.message}.")
        return answer.values

    def _run(self, report: Report | None = None, **options: Option) -> Answer:
        def watch(best: float, bound: float) -> bool:
            has_found = best < math.inf
            if has_found and report:
                report(best, max(bound, self.bound))
            return (has_found or self._best is not None or self.may_give_up) and self.must_stop()

        return self._highs.run(watch, **options)

    def _keep_if_better(self, answer: Answer) -> None:
        if not answer.is_feasible:
            return
        if self._best is None or self._objective @ answer.values < self._objective @ self._best:
            self._best = answer.values
