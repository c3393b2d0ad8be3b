"""Costly intermediate arrays, kept beside the store."""

import io
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rtalloc.adapters.base import Context
from rtalloc.errors import InputError
from rtalloc.formats.files import write_atomic


def cached_arrays(
    context: Context, name: str, activity: str, calculate: Callable[[], dict[str, Any]]
) -> dict[str, np.ndarray]:
    """Load the arrays of this name, which must hash all that they depend on, or calculate and save them."""
    path = context.cache_folder / f"{name}.npz" if context.cache_folder else None
    if path:
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
            return dict(np.load(file))
    if activity:
        context.progress(activity)
    with threadpool_limits(1):  # the same sums in the same order, on any number of cores
        arrays = calculate()
    if path and not context.check_only:
        content = io.BytesIO()
        np.savez(content, **arrays)
        with suppress(InputError):  # a read-only folder only costs time
            write_atomic(path, content.getvalue())
    return arrays
