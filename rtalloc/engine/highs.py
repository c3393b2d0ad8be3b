"""The one way to HiGHS, the solver of linear and integer programmes."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

Option = bool | float | str
Watcher = Callable[[float, float], bool]  # hears the best objective and the bound, and tells whether to stop

# On most of our models the tree finds solutions sooner than these heuristics do.
NO_HEURISTICS: dict[str, Any] = {
    f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rens", "rins", "root_reduced_cost")
}
# A second thread only spins while it waits, which nearly doubles the CPU time of a small programme.
_ALWAYS: dict[str, Option] = {"output_flag": False, "parallel": "off", "threads": 1, "mip_rel_gap": 0.0}


class Model(NamedTuple):
    """Minimise objective @ x, with low <= matrix @ x <= high and 0 <= x <= upper."""

    objective: np.ndarray  # [variable]
    matrix: sparse.csr_array  # [row, variable]
    low: np.ndarray  # [row]
    high: np.ndarray  # [row]
    upper: np.ndarray | float = 1.0  # [variable], or one for all
    whole: np.ndarray | bool = False  # likewise


class Status(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()  # proved so
    OUT_OF_TIME = enum.auto()
    INTERRUPTED = enum.auto()
    OTHER = enum.auto()  # another limit, or a failure


_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kTimeLimit: Status.OUT_OF_TIME,
    highspy.HighsModelStatus.kInterrupt: Status.INTERRUPTED,
}


@dataclass(frozen=True)
class Answer:
    status: Status
    message: str  # HiGHS's own word for the status
    values: np.ndarray  # [variable]; they mean something only if `is_feasible`
    is_feasible: bool
    objective: float
    bound: float  # of an integer programme
    row_duals: np.ndarray  # of a linear programme: how fast its objective rises with each row's ends
    reduced_costs: np.ndarray  # [variable], of a linear programme


class RefusedModel(RuntimeError):
    """HiGHS does not take the model's numbers."""


def solve(model: Model, **options: Option) -> Answer:
    """Solve a model once, with these of HiGHS's options."""
    return LoadedModel(model, **options).run()


class LoadedModel:
    """A model inside HiGHS, which can be changed and solved again."""

    def __init__(self, model: Model, **options: Option) -> None:
        self._highs = highspy.Highs()
        self._set(_ALWAYS | options)
        size = len(model.objective)
        matrix = sparse.csr_array(model.matrix)
        self._highs.addVars(size, np.zeros(size), np.full(size, model.upper, float))
        status = self._highs.addRows(
            len(model.low), model.low, model.high, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        if status == highspy.HighsStatus.kError:
            raise RefusedModel("HiGHS refuses the numbers in this model.")
        self.set_objective(model.objective)
        self.make_whole(np.flatnonzero(np.full(size, model.whole)))

    def _set(self, options: dict[str, Option]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def set_objective(self, objective: np.ndarray) -> None:
        self._highs.changeColsCost(len(objective), np.arange(len(objective), dtype=np.int32), objective.astype(float))

    def set_bounds(self, variables: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(len(variables), variables.astype(np.int32), lower, upper)

    def make_whole(self, variables: np.ndarray) -> None:
        self._highs.changeColsIntegrality(len(variables), variables.astype(np.int32), np.ones(len(variables), np.uint8))

    def add_limit(self, coefficients: np.ndarray, most: float) -> None:
        """Require coefficients @ x <= most."""
        used = np.flatnonzero(coefficients).astype(np.int32)
        self._highs.addRow(-math.inf, most, len(used), used, coefficients[used])

    def start_from(self, values: np.ndarray) -> None:
        self._highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)

    def run(self, watch: Watcher | None = None, **options: Option) -> Answer:
        """Solve the model as it stands. The options hold for this run alone."""
        usual = {name: self._highs.getOptionValue(name)[1] for name in options}
        self._set(options)
        if watch:
            self._highs.cbMipInterrupt.subscribe(
                lambda event: event.interrupt(watch(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound))
            )
        if self._highs.run() == highspy.HighsStatus.kError:
            # The caller's own use of HiGHS may have fixed another number of threads. 0 accepts it.
            self._set({"threads": 0})
            self._highs.run()
        self._highs.cbMipInterrupt.clear()
        answer = self._answer()
        self._set(usual)
        return answer

    def _answer(self) -> Answer:
        status = self._highs.getModelStatus()
        info = self._highs.getInfo()
        solution = self._highs.getSolution()
        return Answer(
            status=_STATUSES.get(status, Status.OTHER),
            message=self._highs.modelStatusToString(status),
            values=np.array(solution.col_value),
            is_feasible=info.primal_solution_status == highspy.kSolutionStatusFeasible,
            objective=info.objective_function_value,
            bound=info.mip_dual_bound,
            row_duals=np.array(solution.row_dual if solution.dual_valid else []),
            reduced_costs=np.array(solution.col_dual if solution.dual_valid else []),
        )
