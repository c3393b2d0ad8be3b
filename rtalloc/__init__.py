"""Share out a scarce resource with few expensive evaluations, and prove the result."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtalloc._version import __version__
from rtalloc.errors import InputError, OracleError

if TYPE_CHECKING:
    from rtalloc.api import solve
    from rtalloc.engine.problem import Constraint, Problem
    from rtalloc.engine.result import Result
    from rtalloc.engine.study import Study
    from rtalloc.oracles.cached import cached

__all__ = ["Constraint", "InputError", "OracleError", "Problem", "Result", "Study", "__version__", "cached", "solve"]

# Imported on first use, so that `rtalloc --help` loads no numerical library.
_HOMES = {
    "Constraint": "rtalloc.engine.problem",
    "Problem": "rtalloc.engine.problem",
    "Result": "rtalloc.engine.result",
    "Study": "rtalloc.engine.study",
    "cached": "rtalloc.oracles.cached",
    "solve": "rtalloc.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtalloc' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
