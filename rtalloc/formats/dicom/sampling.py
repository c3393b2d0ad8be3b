"""Where to sample a solid: 27 points a dose voxel where the dose is steep, hottest or coldest, and fewer elsewhere."""

from collections.abc import Sequence

import numpy as np

from rtalloc.compiled import compiled
from rtalloc.formats.dicom.grid import Grid
from rtalloc.formats.dicom.solid import Cells, Solid

_COARSEST_CELLS = 60_000
_NEW_CELLS_A_LEVEL = 36_000
_FEWEST_CELLS = 2_000
_WIDEST_FINE_CELL_MM = 1.4
_FEWEST_POINTS = 30_000
_MOST_POINTS_A_LEVEL = 80_000
_WIDEST_RIM_CELL_MM = 3.5
_WIDEST_STEP_MM = 1.5  # between the scattered points of a cell, seen along any axis
_FLAT = 1e-4  # of the structure's highest dose
_EVEN_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)  # multiples of these fill the unit cube evenly
# How a point moves in its cell, from one cell to the next along each axis. Found by search, so that the moves average
# out in the planes across each axis and each diagonal.
_SHIFTS = np.array([[0.501, 0.553, 0.894], [0.582, 0.198, 0.553], [0.291, 0.732, 0.551]])


def sample_points(solid: Solid, grids: Sequence[Grid]) -> tuple[np.ndarray, np.ndarray]:
    """Points in the solid's coordinates, and the cc that each stands for. They fill the part that every grid covers."""
    levels = [part for cells in _cells(solid, grids) for part in _with_a_finer_rim(solid, cells)]
    scattered = [_scattered(solid, cells, grids) for cells in levels if len(cells.share)]
    if not scattered:
        return np.empty((0, 3)), np.empty(0)
    points_mm, volume_cc = map(np.concatenate, zip(*scattered, strict=True))
    for grid in grids:
        if grid.is_turned:  # cells are cut back only to the box around it
            held = grid.holds(points_mm)
            points_mm, volume_cc = points_mm[held], volume_cc[held]
    return points_mm, volume_cc


def _cells(solid: Solid, grids: Sequence[Grid]) -> list[Cells]:
    """The cells of each size, coarsest first."""
    boxes = solid.boxes_mm.copy()
    for grid in grids:
        boxes = np.clip(boxes, *grid.extent_mm)
    layers = np.flatnonzero((boxes[:, 1] > boxes[:, 0]).all(axis=1))
    finest_grid = min(grids, key=lambda grid: (grid.voxel_mm.prod().round(6), *grid.extent_mm[0].round(6)))
    fine_mm = finest_grid.voxel_mm / 3
    fine_mm /= 3 ** np.ceil(np.log(np.maximum(fine_mm / _WIDEST_FINE_CELL_MM, 1)) / np.log(3))
    while solid.volume_cc * 1000 < _FEWEST_CELLS * fine_mm.prod() and fine_mm.min() > 0.03:
        fine_mm /= 3

    level = 0
    while True:
        snapped, parts = _on_lattice(boxes[layers], finest_grid.extent_mm[0], fine_mm * 3**level)
        if parts.prod(axis=1, dtype=float).sum() <= max(_COARSEST_CELLS, len(layers)):
            break
        level += 1
    cells = _within(solid, solid.divide(layers, snapped, parts), boxes)

    kept = []
    for finer in reversed(range(level)):
        parts = np.where(cells.size_mm > 1.5 * fine_mm * 3**finer, 3, 1)
        chosen = _worth_dividing(cells, parts[:, 0] * parts[:, 1] * parts[:, 2], grids)
        kept.append(cells[~chosen])
        cells = solid.divide(cells.layer[chosen], cells.box_mm[chosen], parts[chosen])
    return [*kept, cells]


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
    # Most goes to the cells that can hold the highest of a dose or of their sum, since limits rest on those.
    hottest = [(highest, 0.6 / (len(grids) + 1)) for highest in (*high, high.sum(axis=0))]
    coldest = [(-lowest, 0.1 / len(grids)) for lowest in low]
    rankings = [(spread * cells.volume_cc, 0.3), *hottest, *coldest]
    chosen = np.zeros(len(children), bool)
    candidates = np.flatnonzero(spread > _FLAT)
    for score, share in rankings:
        count = int(share * _NEW_CELLS_A_LEVEL / children.mean())
        chosen[candidates[_highest(score[candidates], count)]] = True
    return chosen


def _highest(scores: np.ndarray, count: int) -> np.ndarray:
    """The places of the highest scores, and among equal ones the first."""
    if count >= len(scores):
        return np.arange(len(scores))
    least = np.partition(scores, -count)[-count]
    return np.concatenate([np.flatnonzero(scores > least), np.flatnonzero(scores == least)])[:count]


def _with_a_finer_rim(solid: Solid, cells: Cells) -> list[Cells]:
    """Divide wide cells that a contour cuts, whose part of the solid is far from a box."""
    if not len(cells.share) or cells.width_mm <= _WIDEST_RIM_CELL_MM:
        return [cells]
    rim = cells[cells.is_cut]
    return [cells[~cells.is_cut], solid.divide(rim.layer, rim.box_mm, np.tile([3, 3, 1], (len(rim.share), 1)))]


def _scattered(solid: Solid, cells: Cells, grids: Sequence[Grid]) -> tuple[np.ndarray, np.ndarray]:
    """Points anywhere in the solid's part of each cell, and their volumes. Wide or weighty cells get several."""
    across = int(np.ceil(cells.width_mm / _WIDEST_STEP_MM))
    by_volume = round(_FEWEST_POINTS * cells.volume_cc.mean() / solid.volume_cc)
    each = max(min(across, _MOST_POINTS_A_LEVEL // len(cells.share)), by_volume, 1)
    points_mm = _stratified(cells.box_mm, cells.centroid_mm, np.argsort(np.outer(_EVEN_STEPS, range(each)) % 1) / each)
    cut = np.flatnonzero(np.repeat(cells.is_cut, each))
    outside = cut[~solid.holds(points_mm[cut])]
    points_mm[outside, :2] = cells.centroid_mm[outside // each, :2]
    doses_gy = np.array([grid.at(cells.centroid_mm) for grid in grids])
    extremes = np.array([*doses_gy.argmax(axis=1), *doses_gy.argmin(axis=1), doses_gy.sum(axis=0).argmax()])
    points_mm[extremes * each] = cells.centroid_mm[extremes]  # a peak is at a voxel's centre, which would be missed
    return points_mm, np.repeat(cells.volume_cc / each, each)


@compiled
def _stratified(boxes: np.ndarray, centres: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """Points in the largest box about each centre: one in each of its equal slices, along every axis.

    `slices` [axis, point] says where each point's slice begins, as a share of the box.
    """
    each = slices.shape[1]
    points = np.empty((len(boxes) * each, 3))
    for axis in range(3):
        for n in range(len(boxes)):
            width = 2 * min(centres[n, axis] - boxes[n, 0, axis], boxes[n, 1, axis] - centres[n, axis])
            shift = 0.0
            for along in range(3):
                shift += _SHIFTS[axis, along] * boxes[n, 0, along] / (boxes[n, 1, along] - boxes[n, 0, along])
            for k in range(each):
                place = slices[axis, k] + shift
                points[n * each + k, axis] = centres[n, axis] + width * (place - np.floor(place) - 0.5)
    return points
