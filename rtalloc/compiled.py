"""The one decorator for hot loops: `@compiled`, or `@compiled(nogil=True)` with any option of `numba.njit`.

Where the cache lies: in `NUMBA_CACHE_DIR` if that is set, else beside the source, else in the user's cache folder.
If none of them can be written, each process compiles for itself.

When it is stale: once the function's file changes, or any file of its package that this imports, directly or not.
numba alone looks only at the first, though it builds the functions and constants of the others into the code.
"""

import re
import sys
from collections.abc import Callable
from functools import cache, cached_property, partial, update_wrapper
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

# How many calls of the largest small size run as Python. They take about as long as importing numba.
_PYTHON_CALLS = 80
_PYTHON_CALLS_WITH_NUMBA = 5
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function when it is first needed, and keep the code for later runs."""
    if function is None:
        return partial(compiled, **options)
    return Kernel(function, **options)


class Kernel:
    """Stands for numba's function, so that a run that needs no compiled code does not import numba.

    `inner`: only other kernels need it compiled, which halves the work. Called from Python, it runs as Python.
    `small`: it runs as Python while its first argument has at most this many elements, until many such calls make
    compiled code worth its while. So it must give the very same numbers both ways: no `sum`, `exp` or fastmath.
    """

    def __init__(self, function: Callable[..., Any], inner: bool = False, small: int = 0, **options: Any) -> None:
        update_wrapper(self, function)
        self.function = function
        self.inner = inner
        self.small = small
        self.options = options
        self.elements = 0
        # numba files its cache by this name. The sources are read now, as an upgrade may replace them later.
        function.__qualname__ += f"_{_sources_hash(function.__module__)}"

    @cached_property
    def dispatcher(self) -> Any:
        import numba

        njit = partial(numba.njit, self.function, no_cfunc_wrapper=True, **self.options)
        if self.inner:
            return njit(no_cpython_wrapper=True)
        try:
            return njit(cache=True)
        except RuntimeError:  # no folder can be written
            return njit()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if self.inner or (self.small and self._takes_in_python(arguments[0].size)):
            with np.errstate(all="ignore"):  # as in compiled code
                return self.function(*arguments, **named)
        return self.dispatcher(*arguments, **named)

    def _takes_in_python(self, size: int) -> bool:
        """Count a call's elements, and tell whether Python is still the quicker way."""
        self.elements += size
        calls = _PYTHON_CALLS_WITH_NUMBA if "numba" in sys.modules else _PYTHON_CALLS
        return size <= self.small and self.elements <= calls * self.small and "dispatcher" not in vars(self)

    def __getattr__(self, name: str) -> Any:
        """Let numba, while it compiles a caller, take this for its own function."""
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.dispatcher, name)

    def __reduce__(self) -> str:
        return self.function.__name__


@cache
def _sources_hash(module: str) -> str:
    """Return a hash of a module's source, and of all that it imports from its own package."""
    file = Path(str(sys.modules[module].__file__))
    depth = module.count(".") + (file.stem == "__init__")
    root = file.parents[depth]
    package = module.partition(".")[0]
    found = {file}
    waiting = [file]
    while waiting:
        new = _imported_files(waiting.pop(), root, package) - found
        found |= new
        waiting.extend(new)
    return sha256("".join(_source(path) for path in sorted(found)).encode()).hexdigest()[:12]


@cache
def _imported_files(file: Path, root: Path, package: str) -> set[Path]:
    modules: list[str] = []
    for origin, listed in _IMPORT.findall(_source(file)):
        names = re.findall(r"[\w.]+", listed)
        modules += [origin, *(f"{origin}.{name}" for name in names)] if origin else names
    stems = [root.joinpath(*name.split(".")) for name in modules if name.partition(".")[0] == package]
    return {path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()}


@cache
def _source(file: Path) -> str:
    return file.read_text(encoding="utf-8")
