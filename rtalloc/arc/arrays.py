"""The leaf matcher for one fluence map, on arrays."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from rtalloc import limits
from rtalloc.arc.load.machine import load_machine
from rtalloc.arc.maths import matching
from rtalloc.arc.maths.model import Machine, Trajectory, delivered_fluence, ssdif
from rtalloc.arc.maths.timing import whole_steps
from rtalloc.arc.settings.machine import MachineSettings
from rtalloc.core.cache import Cache
from rtalloc.core.case_file import validate
from rtalloc.core.inputs import Context, Source
from rtalloc.core.settings import Count, Number, Settings
from rtalloc.errors import InputError

_PLACE = Path("match")  # stands for the case file: it heads messages, and a machine's file is found beside it


class _Arguments(Settings):
    seconds: Annotated[Number, Field(ge=0.01)]
    machine: MachineSettings
    bixel_mm: Annotated[Number, Field(ge=0.1, le=100)]
    sub_bixels: Annotated[Count, Field(ge=1, le=40)]
    effort: Literal["standard", "thorough"]


@dataclass(frozen=True, eq=False)
class Match(Trajectory):
    delivered_mu: np.ndarray  # [row, column]
    ssdif: float


def match(
    fluence_mu: ArrayLike,
    seconds: float,
    machine: str | Mapping[str, Any] | None = None,
    bixel_mm: float = 10,
    *,
    sub_bixels: int = 4,
    effort: str = "standard",
) -> Match:
    """Find the leaf paths and dose rates that come closest to one fluence map in `seconds`.

    `fluence_mu` has shape [row, column], in MU. A row is a leaf pair, and leaves travel along the columns.
    `machine` is a preset's name, or the keys of a case's `[machine]`. Matching keeps to its leaf speed, dose rate and
    least gap, and takes leaves for opaque. They start and end where they like. The search is a heuristic that repeats.

    The result has `time_s` and cumulative `mu` of shape [point], and `left_mm` and `right_mm` of shape [point, row],
    from the map's centre. All are linear between points. `delivered_mu` has the map's shape. `ssdif` is the sum of
    squared errors in MU², taken on `sub_bixels` cells in each bixel and counted per bixel.

    >>> import rtalloc
    >>> found = rtalloc.match([[0, 4, 8, 4], [2, 6, 6, 0]], 3, machine={"leaf_speed_mm_s": 25, "min_gap_mm": 0})
    >>> found.left_mm.shape, float(found.time_s[-1])
    ((7, 2), 3.0)
    >>> found.delivered_mu.round().tolist()
    [[0.0, 4.0, 8.0, 4.0], [2.0, 6.0, 6.0, 0.0]]
    """
    arguments = {
        "seconds": _plain(seconds),
        "bixel_mm": _plain(bixel_mm),
        "sub_bixels": _plain(sub_bixels),
        "machine": {"preset": machine} if isinstance(machine, str) else machine or {},
        "effort": effort,
    }
    given = validate(_PLACE, arguments, _Arguments)
    source = Source(Context(_PLACE, Cache(Path(), keeps=False)))
    linac = load_machine(given.machine, source, encoding=None)
    target_mu = _checked(fluence_mu)
    intervals = max(whole_steps(given.seconds * linac.control_points_per_s, 1), 1)
    _check_size(target_mu, intervals, given, linac)

    linac = replace(linac, control_points_per_s=intervals / given.seconds)
    segment = matching.Segment(target_mu, given.bixel_mm, linac, given.sub_bixels)
    found = matching.match(segment, intervals, given.effort)
    return Match(
        **asdict(found),
        delivered_mu=delivered_fluence(found, target_mu.shape[1], given.bixel_mm).clip(0) + 0.0,
        ssdif=ssdif(found, target_mu, given.bixel_mm, given.sub_bixels),
    )


def _plain(number: Any) -> Any:
    return number.item() if isinstance(number, np.generic) else number


def _check_size(target_mu: np.ndarray, intervals: int, given: _Arguments, machine: Machine) -> None:
    rows, columns = target_mu.shape
    limits.require_within(rows, limits.MAP_ROWS, "match, rows of fluence_mu", "Give one row a leaf pair.")
    cells = columns * given.sub_bixels
    limits.require_within(cells, limits.MAP_ROW_CELLS, "match, columns × sub_bixels", "Lower `sub_bixels`.")
    limits.require_within(
        intervals, limits.SEGMENT_INTERVALS, "match, control-point intervals", "Lower machine.control_points_per_s."
    )
    if machine.min_gap_mm > 0.99 * columns * given.bixel_mm:
        raise InputError("match: the map is no wider than machine.min_gap_mm. Lower that, or check `bixel_mm`.")


def _checked(fluence_mu: ArrayLike) -> np.ndarray:
    try:
        values = np.array(fluence_mu, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or not values.size:
        raise InputError("match, fluence_mu: give one map of numbers, with shape [row, column].")
    wrong = np.argwhere(~((values >= 0) & (values <= limits.MAP_FLUENCE_MU)))
    if len(wrong):
        row, column = wrong[0]
        raise InputError(
            f"match, fluence_mu[{row}, {column}] is {values[row, column]:g}. "
            f"Give MU for one fraction, from 0 to {limits.MAP_FLUENCE_MU:,}."
        )
    return values
