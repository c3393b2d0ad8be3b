"""Compiled kernels of the BED oracle: the globally best two doses for fixed fraction counts, off any grid.

Rows, courses and the target's table are those of rows.py. The limits are `(rows[row, column], starts, allowances)`:
limit k owns the rows from `starts[k]` to `starts[k + 1]`, and `allowances[k]` of their volume may run out of room.

A box of doses is `(left, right, bottom, top)`: the lowest and highest photon dose, then the same for protons. Of limit
k, the rows `active[starts[k] : ends[k]]` are those that may or may not have room within the box. `work` is
`(starts, active, roots, volumes)`, where the last two are scratch space [row].
"""

import heapq

import numpy as np

from rtalloc.bed.maths.rows import (
    BASE,
    BLOCK,
    LEAST,
    MOST,
    PHOTON,
    PROTON,
    VOLUME,
    all_over,
    excess,
    first_beyond,
    worst,
)
from rtalloc.compiled import compiled

PRECISION = 1e-10  # relative gap at which a range of doses is dropped
NARROWEST = 1e-13  # relative width below which a range is not halved, which caps the depth of the search


@compiled(small=2000)
def hottest_layers(values: np.ndarray, volumes: np.ndarray, depth: float) -> np.ndarray:
    """Mark the voxels that have at most `depth` of volume before them with a value as high as theirs.

    All arrays are [voxel].
    """
    marked = np.zeros(len(values), np.bool_)
    highest = [(-np.inf, 0.0)]
    held = 0.0
    for voxel in range(len(values)):
        if held > depth and values[voxel] <= highest[0][0]:
            continue
        marked[voxel] = True
        heapq.heappush(highest, (values[voxel], volumes[voxel]))
        held += volumes[voxel]
        if depth == 0:  # no sum to round
            heapq.heappop(highest)
        while depth > 0 and held - highest[0][1] > depth:
            held -= heapq.heappop(highest)[1]
    return marked


@compiled(inner=True)
def _bed(rows: np.ndarray, row: int, column: int, fractions: float, dose: float) -> float:
    return fractions * dose * (rows[row, column] + rows[row, column + 1] * dose)


@compiled(inner=True)
def _slope(rows: np.ndarray, row: int, column: int, dose: float) -> float:
    return rows[row, column] + 2 * rows[row, column + 1] * dose


@compiled(inner=True)
def _spans(target: np.ndarray, photons: float, protons: float, box: tuple) -> tuple[float, float]:
    """The BED that the one row of `target` gains across a box, from photons and from protons."""
    left, right, bottom, top = box
    photon_span = _bed(target, 0, PHOTON, photons, right) - _bed(target, 0, PHOTON, photons, left)
    proton_span = _bed(target, 0, PROTON, protons, top) - _bed(target, 0, PROTON, protons, bottom)
    return photon_span, proton_span


@compiled(inner=True, error_model="numpy")
def _highest_dose(
    rows: np.ndarray,
    work: tuple,
    ends: np.ndarray,
    allowances: np.ndarray,
    column: int,
    fractions: float,
    highest: float,
    other_fractions: float,
    other_dose: float,
) -> float:
    """One modality's highest dose, up to `highest`, that the limits allow beside the other's. Negative if none."""
    starts, active, roots, volumes = work
    for limit in range(len(ends)):
        count = 0
        for row in active[starts[limit] : ends[limit]]:
            room = -rows[row, BASE] - _bed(rows, row, PROTON - column, other_fractions, other_dose)
            linear = fractions * rows[row, column]
            square = fractions * rows[row, column + 1]
            root = 2 * room / (linear + np.sqrt(linear * linear + 4 * square * max(room, 0.0)))
            roots[count] = root
            volumes[count] = rows[row, VOLUME]
            count += root < highest  # a row that this modality misses has an infinite or NaN root
        highest = min(highest, first_beyond(roots, volumes, count, allowances[limit]))
    return highest


@compiled(inner=True, error_model="numpy")
def _may_gain(
    rows: np.ndarray,
    target: np.ndarray,
    work: tuple,
    ends: np.ndarray,
    allowances: np.ndarray,
    photons: float,
    protons: float,
    box: tuple,
    gain: float,
) -> bool:
    """Whether a box of doses may hold this much more target BED than its low corner. Drops the rows that it settles.

    A row's rate is the BED that it takes for each Gy of target BED. That is monotone in the dose, so least at an end.
    The gain adds at least as much to the row as it would at those rates, with the modality of the lower rate used
    first. The error is of second order in the box's size, so a flat optimum takes no longer than a sharp one.
    """
    starts, active, _, _ = work
    left, right, bottom, top = box
    photon_span, proton_span = _spans(target, photons, protons, box)
    if gain > photon_span + proton_span:
        return False
    least_photon = max(gain - proton_span, 0.0)  # of the gain
    most_photon = min(gain, photon_span)
    per_left = 1 / _slope(target, 0, PHOTON, left)
    per_right = 1 / _slope(target, 0, PHOTON, right)
    per_bottom = 1 / _slope(target, 0, PROTON, bottom)
    per_top = 1 / _slope(target, 0, PROTON, top)
    for limit in range(len(ends)):
        end = starts[limit]
        always_over = 0.0  # volumes
        over_with_gain = 0.0
        for place in range(starts[limit], ends[limit]):
            row = active[place]
            low = _bed(rows, row, PHOTON, photons, left) + _bed(rows, row, PROTON, protons, bottom)
            high = _bed(rows, row, PHOTON, photons, right) + _bed(rows, row, PROTON, protons, top)
            photon_rate = min(_slope(rows, row, PHOTON, left) * per_left, _slope(rows, row, PHOTON, right) * per_right)
            proton_rate = min(_slope(rows, row, PROTON, bottom) * per_bottom, _slope(rows, row, PROTON, top) * per_top)
            extra_rate = photon_rate - proton_rate
            added = proton_rate * gain + min(extra_rate * least_photon, extra_rate * most_photon)
            room = -rows[row, BASE]
            always_over += rows[row, VOLUME] * (low > room)
            over_with_gain += rows[row, VOLUME] * (low + added > room)
            active[place], active[end] = active[end], row  # a swap, since the parent box still needs every row
            end += (low <= room) & (room < high)
        if over_with_gain > allowances[limit]:
            return False
        ends[limit] = end
        allowances[limit] -= always_over
    return True


@compiled(inner=True)
def _steepest(target: tuple, scenario: int, low: tuple, high: tuple, value: float, goal: float) -> np.ndarray:
    """A row that gains at least as much as the target can, from its `value` at the low corner up to the `goal`.

    Some row that is no higher than that value has to pass the goal. This one has the largest terms of all that could.
    """
    cells, corners, starts, _ = target
    value *= 1 + NARROWEST
    steepest = np.full((1, 4), 1e-30)  # never 0, as its slopes are divided by
    for block in range(starts[scenario], starts[scenario + 1]):
        if excess(corners, MOST, block, high) > goal and excess(corners, LEAST, block, low) <= value:
            for row in range(BLOCK):
                if excess(cells, block, row, high) > goal and excess(cells, block, row, low) <= value:
                    for column in range(4):
                        steepest[0, column] = max(steepest[0, column], cells[block, column, row])
    return steepest


@compiled
def best_doses(
    limits: tuple, target: tuple, photons: float, protons: float, ranges: np.ndarray, to_beat: float, enough: float
) -> tuple[float, float]:
    """The photon and proton dose with the highest value, if that is over `to_beat`; otherwise NaN.

    Branch and bound on the photon dose, with the proton dose as high as the limits allow. It stops early at `enough`.
    `ranges` is [photon or proton, lowest or highest dose].
    """
    rows, starts, allowances = limits
    work = (starts, np.arange(len(rows)), np.empty(len(rows)), np.empty(len(rows)))
    ends = starts[1:].copy()
    allowances = allowances.copy()
    photon_column = int(np.int64(PHOTON))  # not a literal, for each of which numba would compile a copy
    proton_column = int(np.int64(PROTON))
    best = (np.nan, np.nan)

    # The smallest box that holds every allowed pair with the proton dose as high as it can be.
    left = ranges[0, 0]
    right = ranges[0, 1] if photons else left
    floor = ranges[1, 0]
    top = ranges[1, 1] if protons else floor
    top = _highest_dose(rows, work, ends, allowances, proton_column, protons, top, photons, left)
    if top < floor:
        return best
    right = max(left, _highest_dose(rows, work, ends, allowances, photon_column, photons, right, protons, floor))
    bottom = max(floor, _highest_dose(rows, work, ends, allowances, proton_column, protons, top, photons, right))
    for photon, proton in ((right, bottom), (left, top)):
        if all_over(target, (photons, photon, protons, proton), to_beat):
            to_beat, _ = worst(target, (photons, photon, protons, proton))
            best = (photon, proton)

    boxes = [((left, right, bottom, top), ends, allowances)]
    while boxes and to_beat < enough:
        box, ends, allowances = boxes.pop()
        left, right, bottom, top = box
        low = (photons, left, protons, bottom)
        high = (photons, right, protons, top)
        goal = to_beat * (1 + PRECISION)
        if right - left <= NARROWEST * right or top <= bottom or not all_over(target, high, goal):
            continue
        value, scenario = worst(target, low)
        steepest = _steepest(target, scenario, low, high, value, goal)
        if not _may_gain(rows, steepest, work, ends, allowances, photons, protons, box, goal - value):
            continue

        photon = (left + right) / 2
        proton = max(bottom, _highest_dose(rows, work, ends, allowances, proton_column, protons, top, photons, photon))
        if all_over(target, (photons, photon, protons, proton), to_beat):
            to_beat, _ = worst(target, (photons, photon, protons, proton))
            best = (photon, proton)

        first = (left, photon, proton, top)
        second = (photon, right, bottom, proton)
        photon_span, proton_span = _spans(steepest, photons, protons, box)
        if photon_span > proton_span:
            first, second = second, first
        boxes.append((second, ends.copy(), allowances.copy()))
        boxes.append((first, ends, allowances))
    return best
