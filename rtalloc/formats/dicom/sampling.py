"""Where to sample a solid: 27 points a dose voxel where the dose is steep, hottest or coldest, and fewer elsewhere."""

from collections.abc import Sequence

import numpy as np

from rtalloc.formats.dicom.grid import Grid
from rtalloc.formats.dicom.solid import Cells, Solid

_COARSEST_CELLS = 60_000
_NEW_CELLS_A_LEVEL = 45_000
_FEWEST_CELLS = 2_000
_WIDEST_FINE_CELL_MM = 1.4
_FLAT = 1e-4  # of the structure's highest dose
_EVEN_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)  # multiples of these fill the unit cube evenly


def sample_points(solid: Solid, grids: Sequence[Grid]) -> tuple[np.ndarray, np.ndarray]:
    """Points in mm, and the volume in cc that each stands for. They add up to the part that every grid covers."""
    boxes = solid.boxes_mm.copy()
    for grid in grids:
        boxes = np.clip(boxes, *grid.extent_mm)
    layers = np.flatnonzero((boxes[:, 1] > boxes[:, 0]).all(axis=1))
    finest_grid = min(grids, key=lambda grid: (grid.voxel_mm.prod().round(6), *grid.extent_mm[0].round(6)))
    fine_mm = finest_grid.voxel_mm / 3
    fine_mm /= 3 ** np.ceil(np.log(np.maximum(fine_mm / _WIDEST_FINE_CELL_MM, 1)) / np.log(3))
    while solid.layers.volume_cc.sum() * 1000 < _FEWEST_CELLS * fine_mm.prod() and fine_mm.min() > 0.03:
        fine_mm /= 3

    level = 0
    while True:
        snapped, parts = _on_lattice(boxes[layers], finest_grid.extent_mm[0], fine_mm * 3**level)
        if parts.prod(axis=1, dtype=float).sum() <= max(_COARSEST_CELLS, len(layers)):
            break
        level += 1
    cells = _within(solid, solid.divide(layers, snapped, parts), boxes)

    points, volumes = [], []
    for finer in reversed(range(level)):
        parts = np.where(cells.size_mm > 1.5 * fine_mm * 3**finer, 3, 1)
        chosen = _worth_dividing(cells, parts.prod(axis=1), grids)
        kept = cells[~chosen]
        points.append(_scattered(kept))
        volumes.append(kept.volume_cc)
        cells = solid.divide(cells.layer[chosen], cells.box_mm[chosen], parts[chosen])
    return np.concatenate([*points, cells.centroid_mm]), np.concatenate([*volumes, cells.volume_cc])


def _on_lattice(boxes: np.ndarray, origin_mm: np.ndarray, cell_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widen the layers' boxes in x and y to whole cells that line up with the dose voxels, and count the cells."""
    low = np.floor((boxes[:, 0] - origin_mm) / cell_mm + 1e-9)
    high = np.maximum(np.ceil((boxes[:, 1] - origin_mm) / cell_mm - 1e-9), low + 1)
    snapped, parts = origin_mm + np.stack([low, high], axis=1) * cell_mm, (high - low).astype(int)
    snapped[:, :, 2] = boxes[:, :, 2]
    parts[:, 2] = np.maximum(np.round((boxes[:, 1, 2] - boxes[:, 0, 2]) / cell_mm[2] + 0.25), 1)
    return snapped, parts


def _within(solid: Solid, cells: Cells, boxes: np.ndarray) -> Cells:
    """Cut the cells back to the grids, on the sides of each layer where a grid ends before the solid does."""
    if np.array_equal(boxes, solid.boxes_mm):
        return cells
    limits = np.where(boxes != solid.boxes_mm, boxes, [[-np.inf], [np.inf]])[cells.layer]
    clipped = np.clip(cells.box_mm, limits[:, :1], limits[:, 1:])
    return solid.divide(cells.layer, clipped, np.ones((len(clipped), 3), int))


def _worth_dividing(cells: Cells, children: np.ndarray, grids: Sequence[Grid]) -> np.ndarray:
    if children.sum() <= _NEW_CELLS_A_LEVEL:
        return np.ones(len(children), bool)
    ranges = np.array([grid.range_in(cells.box_mm) for grid in grids])
    ranges /= np.maximum(ranges.max(axis=(1, 2), keepdims=True), 1e-30)
    low, high = ranges[..., 0], ranges[..., 1]
    spread = (high - low).sum(axis=0)
    # Half goes to the steepest cells, and the rest to those that can hold an extreme of a dose or of their sum.
    extremes = [*high, high.sum(axis=0), *-low]
    rankings = [(spread * cells.volume_cc, 0.5), *((extreme, 0.5 / len(extremes)) for extreme in extremes)]
    chosen = np.zeros(len(children), bool)
    candidates = np.flatnonzero(spread > _FLAT)
    for score, share in rankings:
        count = int(share * _NEW_CELLS_A_LEVEL / children.mean())
        chosen[candidates[np.argsort(-score[candidates], kind="stable")[:count]]] = True
    return chosen


def _scattered(cells: Cells) -> np.ndarray:
    """A point anywhere in each full cell, since the centres of coarse cells would put steps in a DVH."""
    offsets = np.arange(1, len(cells.share) + 1)[:, None] * _EVEN_STEPS % 1 - 0.5
    return cells.centroid_mm + offsets * cells.size_mm * (cells.share > 1 - 1e-9)[:, None]
