"""The one decorator for hot loops: `@compiled`, or `@compiled(nogil=True)` with any option of `numba.njit`.

Where the cache lies: in `NUMBA_CACHE_DIR` if that is set, else beside the source, else in the user's cache folder.
If none of them can be written, each process compiles for itself.

When it is stale: once the function's file changes, or any file of its package that this imports, directly or not.
numba alone looks only at the first, though it builds the functions and constants of the others into the code.
"""

import re
import sys
import time
from collections.abc import Callable
from functools import cache, cached_property, partial, update_wrapper
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

_PATIENCE_S = 0.5  # about what it takes to import numba and load a kernel
_PATIENCE_WITH_NUMBA_S = 0.05
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function when it is first needed, and keep the code for later runs."""
    if function is None:
        return partial(compiled, **options)
    return Kernel(function, **options)


class Kernel:
    """Stands for numba's function, so that a run that needs no compiled code does not import numba.

    `inner`: only other kernels need it compiled, which halves the work. Called from Python, it runs as Python.
    `small`: it runs as Python while its first argument has at most this many elements, until that has taken longer
    than compiled code is worth. So it must give the very same numbers both ways: no `sum`, `exp` or fastmath.
    """

    def __init__(self, function: Callable[..., Any], inner: bool = False, small: int = 0, **options: Any) -> None:
        update_wrapper(self, function)
        self.function = function
        self.inner = inner
        self.small = small
        self.options = options
        self.python_s = 0.0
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
        if self.inner or (self.small and self._is_quicker_in_python(arguments[0].size)):
            return self._in_python(*arguments, **named)
        return self.dispatcher(*arguments, **named)

    def _is_quicker_in_python(self, size: int) -> bool:
        if "dispatcher" in vars(self):
            return False
        patience_s = _PATIENCE_WITH_NUMBA_S if "numba" in sys.modules else _PATIENCE_S
        return size <= self.small and self.python_s < patience_s

    def _in_python(self, *arguments: Any, **named: Any) -> Any:
        began_s = time.thread_time()
        with np.errstate(all="ignore"):  # as in compiled code
            result = self.function(*arguments, **named)
        self.python_s += time.thread_time() - began_s
        return result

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
