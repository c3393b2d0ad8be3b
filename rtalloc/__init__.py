"""Share out a scarce resource with few expensive evaluations, and prove the result."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtalloc._version import __version__
from rtalloc.errors import InputError, OracleError

if TYPE_CHECKING:
    from rtalloc.arc.arrays import match
    from rtalloc.arc.point_dose import plan_dose
    from rtalloc.bed.arrays import best_schedule
    from rtalloc.core.results import Run, read_result
    from rtalloc.core.run import run
    from rtalloc.core.solve_problem import solve
    from rtalloc.engine.problem import Constraint, Problem
    from rtalloc.engine.result import Result
    from rtalloc.engine.study import Study
    from rtalloc.oracles.cached import cached

__all__ = [
    "Constraint",
    "InputError",
    "OracleError",
    "Problem",
    "Result",
    "Run",
    "Study",
    "__version__",
    "best_schedule",
    "cached",
    "match",
    "plan_dose",
    "read_result",
    "run",
    "solve",
]

# Imported on first use, so that `rtalloc --help` loads no numerical library.
_MODULES = {
    "Constraint": "rtalloc.engine.problem",
    "Problem": "rtalloc.engine.problem",
    "Result": "rtalloc.engine.result",
    "Run": "rtalloc.core.results",
    "Study": "rtalloc.engine.study",
    "best_schedule": "rtalloc.bed.arrays",
    "cached": "rtalloc.oracles.cached",
    "match": "rtalloc.arc.arrays",
    "plan_dose": "rtalloc.arc.point_dose",
    "read_result": "rtalloc.core.results",
    "run": "rtalloc.core.run",
    "solve": "rtalloc.core.solve_problem",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rtalloc' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
