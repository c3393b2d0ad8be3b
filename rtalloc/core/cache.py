"""Costly intermediate arrays, kept beside the store."""

import io
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rtalloc.errors import InputError
from rtalloc.formats.files import write_atomic


def cache_folder(store: Path) -> Path:
    return store.with_name(f"{store.stem}.cache")


@dataclass(frozen=True)
class Cache:
    """A name must hash all that its arrays depend on."""

    folder: Path
    keeps: bool = True  # False: read, but write nothing

    def get(self, name: str) -> dict[str, np.ndarray] | None:
        """Return None where the file is missing or damaged."""
        path = self.folder / f"{name}.npz"
        arrays = None
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
            arrays = dict(np.load(file))
            if self.keeps:
                path.touch()  # pruning goes by the last use
        return arrays

    def put(self, name: str, arrays: dict[str, Any]) -> None:
        if self.keeps:
            content = io.BytesIO()
            np.savez(content, **arrays)
            with suppress(InputError):  # a read-only folder only costs time
                write_atomic(self.folder / f"{name}.npz", content.getvalue())

    def arrays(self, name: str, calculate: Callable[[], dict[str, Any]]) -> dict[str, np.ndarray]:
        arrays = self.get(name)
        if arrays is None:
            with threadpool_limits(1):  # the same sums in the same order, on any number of cores
                arrays = calculate()
            self.put(name, arrays)
        return arrays
