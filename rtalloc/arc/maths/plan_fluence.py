"""The fluence of an arc or a static field, direction by direction, at the leaves' own resolution."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.convolution import FluenceGrid
from rtalloc.arc.maths.delivery import at_points, cut_at, lit_mu_mm2, places_of

CELL_MM = 1.25
DIRECTION_DEG = 2.0  # a turning gantry's fluence counts at the nearest multiple of this
_AT_ONCE = 16  # intervals, each of which holds a whole grid


class Fields(NamedTuple):
    """Fluence from several directions, on one grid. It is calculated when asked for, to spare memory."""

    gantry_deg: np.ndarray  # [direction]
    collimator_deg: float
    grid: FluenceGrid
    mu: Callable[[int], np.ndarray]  # a direction's float32 [row, column]


def arc_fields(arc: Arc, transmission: float) -> Fields:
    """Return what passes between the jaws: all of the beam between the leaves, and `transmission` through them."""
    grid = FluenceGrid(_edges_mm(arc.jaws_mm[:, 0]), _edges_mm(arc.jaws_mm[:, 1]))
    is_static = np.ptp(arc.gantry_deg) == 0
    if is_static:
        arc = cut_at(arc, np.zeros(0))
        interval_deg = arc.gantry_deg[1:]
    else:
        first, last = np.sort(arc.gantry_deg[[0, -1]]) / DIRECTION_DEG
        handovers_deg = (np.arange(math.floor(first + 0.5), math.ceil(last - 0.5)) + 0.5) * DIRECTION_DEG
        arc = cut_at(arc, places_of(arc, handovers_deg))
        interval_deg = np.round((arc.gantry_deg[:-1] + arc.gantry_deg[1:]) / 2 / DIRECTION_DEG) * DIRECTION_DEG
    gantry_deg = np.unique(interval_deg[np.diff(arc.mu) > 0])

    def mu(direction: int) -> np.ndarray:
        intervals = np.flatnonzero(interval_deg == gantry_deg[direction])  # they follow each other
        total = np.zeros(grid.shape)
        for start in intervals[::_AT_ONCE]:
            part = at_points(arc, np.arange(start, min(start + _AT_ONCE, intervals[-1] + 1) + 1))
            between_leaves, between_jaws = lit_mu_mm2(part, *grid)
            total += (1 - transmission) * between_leaves.sum(axis=0) + transmission * between_jaws.sum(axis=0)
        return (total / CELL_MM**2).astype(np.float32)

    return Fields(gantry_deg % 360, float(arc.collimator_deg), grid, mu)


def bixel_fields(beams: Beams, mu: np.ndarray) -> Fields:
    """Return MU [beam, bixel] as even fluence in each bixel."""
    used = np.flatnonzero(mu.any(axis=1))
    maps_mu = mu[used].reshape(-1, *beams.shape).astype(np.float32)
    grid = FluenceGrid(beams.edges_mm(0), beams.edges_mm(1))
    return Fields(beams.gantry_deg[used], beams.collimator_deg, grid, maps_mu.__getitem__)


def _edges_mm(jaws_mm: np.ndarray) -> np.ndarray:
    """Return the edges of cells that hold every position of these jaws. Leaves' edges fall on such edges."""
    first = math.floor(jaws_mm.min() / CELL_MM)
    return np.arange(first, max(math.ceil(jaws_mm.max() / CELL_MM), first + 1) + 1) * CELL_MM
