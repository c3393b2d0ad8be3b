"""The BED oracle's tables, compiled scans of them, and the search over a grid of doses, which needs nothing else.

A row is a voxel, or a mean: four BED terms, its base, and its volume. The base is the BED delivered so far, less any
tolerance. A course is `(photons, photon dose, protons, proton dose)`. A row's excess is its base plus the course's BED.

A table is `(cells[block, column, row], corners[least or most, column, block], starts, allowances)`. Measure k owns the
blocks from `starts[k]` to `starts[k + 1]`, and is taken outside its hottest `allowances[k]`. The rows of a block are
alike, so its two corners usually settle a question, and its rows are not read.

Doses and BED are in Gy, and volumes in cc.
"""

from collections.abc import Sequence

import numpy as np

from rtalloc.compiled import compiled

PHOTON, PROTON, BASE, VOLUME = 0, 2, 4, 5  # columns; a modality's squared term follows its linear one
COLUMNS = 6
LEAST, MOST = 0, 1  # corners
ALLOWANCES = 3  # their place in a table
BLOCK = 64  # rows


def in_blocks(proton: np.ndarray) -> np.ndarray:
    """Return an order [voxel] in which each BLOCK of voxels is close in both plans. They come sorted by photon dose."""
    strip = BLOCK * int(np.sqrt(len(proton) / BLOCK) + 1)
    return np.lexsort([proton, np.arange(len(proton)) // strip])


def table(measures: Sequence[np.ndarray], allowances: np.ndarray) -> tuple:
    """Pack each measure's rows [row, column], and the allowances [measure]."""
    padded = [_padded(rows) for rows in measures]
    all_rows = np.concatenate([np.empty((0, COLUMNS)), *padded])
    cells = np.ascontiguousarray(all_rows.reshape(-1, BLOCK, COLUMNS).transpose(0, 2, 1))
    corners = np.ascontiguousarray([cells.min(axis=2).T, cells.max(axis=2).T])
    corners[:, VOLUME] = cells[:, VOLUME].sum(axis=1)
    starts = np.cumsum([0, *(len(rows) // BLOCK for rows in padded)], dtype=np.int64)
    return cells, corners, starts, allowances


def _padded(rows: np.ndarray) -> np.ndarray:
    """Fill the last block with copies of the last row that have no volume."""
    filler = np.tile(rows[-1], (-len(rows) % BLOCK, 1))
    filler[:, VOLUME] = 0
    return np.concatenate([rows, filler])


@compiled
def first_beyond(values: np.ndarray, volumes: np.ndarray, count: int, allowance: float) -> float:
    """The lowest value with more than `allowance` of volume at or below it, by quickselect.

    It reads the first `count` of `values` and `volumes`, and overwrites them.
    """
    found = np.inf
    while count:
        pivot = values[count // 2]
        volume = 0.0
        for place in range(count):
            volume += volumes[place] * (values[place] <= pivot)
        if volume > allowance:
            side = -1.0  # go on below the pivot
            found = pivot
        else:
            side = 1.0
            allowance -= volume
        kept = 0
        for place in range(count):  # written without a branch, which could not be predicted
            value = values[place]
            values[kept] = value
            volumes[kept] = volumes[place]
            kept += side * value > side * pivot
        count = kept
    return found


@compiled(inner=True, forceinline=True, fastmath=False)
def excess(rows: np.ndarray, layer: int, row: int, course: tuple) -> float:
    """That of `cells` at a block and a row, or of `corners` at a corner and a block."""
    photons, photon_gy, protons, proton_gy = course
    photon = photons * photon_gy * (rows[layer, 0, row] + rows[layer, 1, row] * photon_gy)
    proton = protons * proton_gy * (rows[layer, 2, row] + rows[layer, 3, row] * proton_gy)
    return photon + proton + rows[layer, BASE, row]


@compiled(inner=True, fastmath={"reassoc"})  # so that the sums are vectorised
def _is_over(table: tuple, measure: int, course: tuple, level: float) -> bool:
    """Whether a measure's excess is over a level, which is much quicker to tell than what it is."""
    cells, corners, starts, allowances = table
    blocks = range(np.uint64(starts[measure]), np.uint64(starts[measure + 1]))
    surely_over = 0.0  # volumes
    maybe_over = 0.0
    for block in blocks:
        surely_over += corners[LEAST, VOLUME, block] * (excess(corners, LEAST, block, course) > level)
        maybe_over += corners[MOST, VOLUME, block] * (excess(corners, MOST, block, course) > level)
    if surely_over <= allowances[measure] < maybe_over:
        for block in blocks:
            if excess(corners, LEAST, block, course) <= level < excess(corners, MOST, block, course):
                for row in range(cells.shape[2]):
                    surely_over += cells[block, VOLUME, row] * (excess(cells, block, row, course) > level)
    return surely_over > allowances[measure]


@compiled(inner=True)
def _value(table: tuple, measure: int, course: tuple) -> float:
    """A measure's excess. The corners bracket it, and only the blocks that reach into the bracket are read."""
    cells, corners, starts, allowances = table
    first = starts[measure]
    blocks = starts[measure + 1] - first
    allowance = allowances[measure]
    negated = np.empty(blocks * BLOCK)  # so that the lowest is the hottest
    volumes = np.empty(blocks * BLOCK)
    bracket = np.empty(2)
    for side in range(2):
        for place in range(blocks):
            negated[place] = -excess(corners, side, first + place, course)
            volumes[place] = corners[side, VOLUME, first + place]
        bracket[side] = -first_beyond(negated, volumes, blocks, allowance)
    count = np.int64(0)  # not a literal, for which numba would compile a second copy of `first_beyond`
    for block in range(first, first + blocks):
        if excess(corners, LEAST, block, course) > bracket[MOST]:
            allowance -= corners[LEAST, VOLUME, block]
        elif excess(corners, MOST, block, course) >= bracket[LEAST]:
            for row in range(BLOCK):
                negated[count] = -excess(cells, block, row, course)
                volumes[count] = cells[block, VOLUME, row]
                count += 1
    return -first_beyond(negated, volumes, count, allowance)


@compiled
def all_over(target: tuple, course: tuple, level: float) -> bool:
    """Whether the target is over a level in every scenario."""
    for scenario in range(len(target[ALLOWANCES])):  # noqa: SIM110 (numba compiles no generator)
        if not _is_over(target, scenario, course, level):
            return False
    return True


@compiled
def worst(target: tuple, course: tuple) -> tuple[float, int]:
    """The target's value, and the scenario that sets it."""
    value = np.inf
    scenario = 0
    for measure in range(len(target[ALLOWANCES])):
        if not _is_over(target, measure, course, value):
            value = _value(target, measure, course)
            scenario = measure
    return value, scenario


@compiled(inner=True)
def _is_allowed(limits: tuple, target: tuple, course: tuple, cap: float) -> bool:
    for limit in range(len(limits[ALLOWANCES])):
        if _is_over(limits, limit, course, 0.0):
            return False
    return cap == np.inf or not all_over(target, course, cap)


@compiled
def best_on_grid(
    limits: tuple,
    target: tuple,
    photons: float,
    protons: float,
    photon_grid: np.ndarray,
    proton_grid: np.ndarray,
    to_beat: float,
    cap: float,
) -> tuple[float, float]:
    """The photon and proton dose with the highest value up to `cap`, if that is over `to_beat`; otherwise NaN.

    Every measure rises with both doses, so the allowed points lie under a staircase, and the best is at one of its
    corners. Walking it takes one test for each dose of either grid.
    """
    best = (np.nan, np.nan)
    photon_step = 0
    proton_step = len(proton_grid) - 1
    while photon_step < len(photon_grid) and proton_step >= 0:
        proton_gy = proton_grid[proton_step]
        first_step = photon_step
        while photon_step < len(photon_grid):
            if not _is_allowed(limits, target, (photons, photon_grid[photon_step], protons, proton_gy), cap):
                break
            photon_step += 1
        if photon_step > first_step:
            photon_gy = photon_grid[photon_step - 1]
            corner = (photons, photon_gy, protons, proton_gy)
            if all_over(target, corner, to_beat):
                to_beat, _ = worst(target, corner)
                best = (photon_gy, proton_gy)
        proton_step -= 1
    return best
