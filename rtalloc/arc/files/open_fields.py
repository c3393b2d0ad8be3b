"""A sheet of open fields that were measured in water."""

from pathlib import Path

import numpy as np

from rtalloc.formats.sheets import read_sheet

_COLUMNS = ("phantom", "field_mm", "depth_mm", "off_axis_mm", "relative_dose")
_MOST_ROWS = 20_000


def read_open_fields(path: Path, encoding: str | None) -> list[np.ndarray]:
    """Return the five columns. The first is whether the phantom has the slab of lung."""
    rows = read_sheet(path, _COLUMNS, encoding=encoding, max_rows=_MOST_ROWS).rows
    return [
        np.array([row.choice("phantom", ("water", "lung")) == "lung" for row in rows], dtype=bool),
        np.array([row.number("field_mm", 10, 400) for row in rows]),
        np.array([row.number("depth_mm", 0, 500) for row in rows]),
        np.array([row.number("off_axis_mm", -400, 400) for row in rows]),
        np.array([row.number("relative_dose", 0) for row in rows]),
    ]
