"""Compiled kernels of the BED oracle: the globally best two doses for fixed fraction counts.

A row is a voxel, or an organ's mean: four BED terms, the BED it has room for, and its volume. Limit k owns the rows
from `starts[k]` to `starts[k + 1]`, and `allowances[k]` of their volume may run out of room.
"""

import heapq

import numpy as np
from numba import njit

PHOTON, PROTON, ROOM, VOLUME = 0, 2, 4, 5  # columns; a modality's squared term follows its linear one
PRECISION = 1e-10  # relative gap at which a range of doses is dropped
NARROWEST = 1e-13  # relative width below which a range is not halved, which caps the depth of the search


@njit(cache=True)
def hottest_layers(values: np.ndarray, volumes: np.ndarray, depth: float) -> np.ndarray:
    """Mark the voxels that have at most `depth` of volume before them with a value as high as theirs."""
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


@njit(cache=True)
def _first_beyond(values: np.ndarray, volumes: np.ndarray, count: int, allowance: float) -> float:
    """The lowest value with more than `allowance` of volume at or below it, by quickselect. Reorders its input."""
    low, high, found = 0, count, np.inf
    while low < high:
        pivot = values[(low + high) // 2]
        below, at, above = low, low, high
        volume_below = volume_at = 0.0
        while at < above:
            value, volume = values[at], volumes[at]
            if value > pivot:
                above -= 1
                other = above
            elif value < pivot:
                volume_below += volume
                other = below
                below += 1
            else:
                volume_at += volume
                other = at
            values[at], volumes[at] = values[other], volumes[other]
            values[other], volumes[other] = value, volume
            if value <= pivot:
                at += 1
        if volume_below > allowance:
            high, found = below, pivot
        elif volume_below + volume_at > allowance:
            return pivot
        else:
            allowance -= volume_below + volume_at
            low = above
    return found


@njit(cache=True)
def _bed(rows: np.ndarray, row: int, column: int, fractions: float, dose: float) -> float:
    return fractions * dose * (rows[row, column] + rows[row, column + 1] * dose)


@njit(cache=True)
def _highest_dose(
    rows: np.ndarray,
    work: tuple,
    ends: np.ndarray,
    allowances: np.ndarray,
    column: int,
    fractions: float,
    other_fractions: float,
    other_dose: float,
) -> float:
    """The highest dose of one modality that the limits allow beside the other's. Negative if they allow none."""
    starts, active, values, volumes = work
    highest = np.inf
    for limit in range(len(ends)):
        count = ends[limit] - starts[limit]
        for place in range(count):
            row = active[starts[limit] + place]
            room = rows[row, ROOM] - _bed(rows, row, PROTON - column, other_fractions, other_dose)
            linear, square = fractions * rows[row, column], fractions * rows[row, column + 1]
            if room < 0:
                values[place] = -1.0
            elif linear == 0:
                values[place] = np.inf
            else:
                values[place] = 2 * room / (linear + np.sqrt(linear * linear + 4 * square * room))
            volumes[place] = rows[row, VOLUME]
        highest = min(highest, _first_beyond(values, volumes, count, allowances[limit]))
    return highest


@njit(cache=True)
def _lowest_price(rows: np.ndarray, row: int, target: np.ndarray, column: int, low: float, high: float) -> float:
    """The least BED that a row takes for each Gy of target BED. It is monotone in the dose, so least at an end."""
    linear, square = rows[row, column], 2 * rows[row, column + 1]
    target_linear, target_square = target[0, column], 2 * target[0, column + 1]
    return min(
        (linear + square * low) / (target_linear + target_square * low),
        (linear + square * high) / (target_linear + target_square * high),
    )


@njit(cache=True)
def _gain_bound(
    rows: np.ndarray,
    target: np.ndarray,
    work: tuple,
    ends: np.ndarray,
    allowances: np.ndarray,
    photons: float,
    protons: float,
    box: tuple,
) -> float:
    """Bound the target BED to be gained in a box of doses over its low corner, and retire the rows it decides.

    Each row spends its room on the cheaper modality first, at the lowest prices in the box. The error is of second
    order in the box's size, so a flat optimum takes no longer than a sharp one. Updates `ends` and `allowances`.
    """
    starts, active, values, volumes = work
    photon_low, photon_high, proton_low, proton_high = box
    photon_span = _bed(target, 0, PHOTON, photons, photon_high) - _bed(target, 0, PHOTON, photons, photon_low)
    proton_span = _bed(target, 0, PROTON, protons, proton_high) - _bed(target, 0, PROTON, protons, proton_low)
    bound = photon_span + proton_span
    for limit in range(len(ends)):
        start, count = starts[limit], 0
        for place in range(start, ends[limit]):
            row = active[place]
            room = rows[row, ROOM]
            if _bed(rows, row, PHOTON, photons, photon_high) + _bed(rows, row, PROTON, protons, proton_high) <= room:
                continue
            room -= _bed(rows, row, PHOTON, photons, photon_low) + _bed(rows, row, PROTON, protons, proton_low)
            if room < 0:
                allowances[limit] -= rows[row, VOLUME]
                continue
            cheap, cheap_span = _lowest_price(rows, row, target, PHOTON, photon_low, photon_high), photon_span
            dear = _lowest_price(rows, row, target, PROTON, proton_low, proton_high)
            if dear < cheap:
                cheap, dear, cheap_span = dear, cheap, proton_span
            left = room - cheap * cheap_span
            values[count] = room / cheap if left < 0 else cheap_span + left / dear
            volumes[count] = rows[row, VOLUME]
            active[place], active[start + count] = active[start + count], row
            count += 1
        ends[limit] = start + count
        if allowances[limit] < 0:
            return 0.0
        bound = min(bound, _first_beyond(values, volumes, count, allowances[limit]))
    return bound


@njit(cache=True)
def best_doses(
    rows: np.ndarray,
    starts: np.ndarray,
    allowances: np.ndarray,
    target: np.ndarray,
    photons: float,
    protons: float,
    lowest: float,
    highest: float,
    to_beat: float,
    enough: float,
) -> tuple[float, float]:
    """The photon and proton dose with the most target BED, if that is over `to_beat`; otherwise NaN.

    Branch and bound on the photon dose, with the proton dose as high as the limits allow. It stops early at `enough`.
    """
    work = (starts, np.arange(len(rows)), np.empty(len(rows)), np.empty(len(rows)))
    ends, allowances = starts[1:].copy(), allowances.copy()
    photon_column, proton_column = np.int64(PHOTON), np.int64(PROTON)  # a literal would compile a copy of the callee
    best = (np.nan, np.nan)

    top = min(highest, _highest_dose(rows, work, ends, allowances, proton_column, protons, photons, lowest))
    if top < lowest:
        return best
    right = min(highest, _highest_dose(rows, work, ends, allowances, photon_column, photons, protons, lowest))
    right = max(lowest, right) if photons else lowest
    top = bottom = top if protons else lowest
    if right > lowest and top > lowest:
        bottom = _highest_dose(rows, work, ends, allowances, proton_column, protons, photons, right)
        bottom = min(max(bottom, lowest), top)
    for photon, proton in ((right, bottom), (lowest, top)):
        value = _bed(target, 0, photon_column, photons, photon) + _bed(target, 0, proton_column, protons, proton)
        if value > to_beat:
            to_beat, best = value, (photon, proton)

    boxes = [((lowest, right, bottom, top), ends, allowances)]
    while boxes and to_beat < enough:
        box, ends, allowances = boxes.pop()
        left, right, bottom, top = box
        if right - left <= NARROWEST * right or top <= bottom:
            continue
        left_bed = _bed(target, 0, photon_column, photons, left)
        bottom_bed = _bed(target, 0, proton_column, protons, bottom)
        bound = left_bed + bottom_bed + _gain_bound(rows, target, work, ends, allowances, photons, protons, box)
        if bound <= to_beat * (1 + PRECISION):
            continue
        photon = (left + right) / 2
        proton = _highest_dose(rows, work, ends, allowances, proton_column, protons, photons, photon)
        proton = min(max(proton, bottom), top)
        value = _bed(target, 0, photon_column, photons, photon) + _bed(target, 0, proton_column, protons, proton)
        if value > to_beat:
            to_beat, best = value, (photon, proton)
        first, second = (left, photon, proton, top), (photon, right, bottom, proton)
        right_end = _bed(target, 0, photon_column, photons, right) + bottom_bed
        if right_end > left_bed + _bed(target, 0, proton_column, protons, top):
            first, second = second, first
        boxes.append((second, ends.copy(), allowances.copy()))
        boxes.append((first, ends, allowances))
    return best
