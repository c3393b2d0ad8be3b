"""Compiled fluence of moving leaves, and its slopes.

Leaves are [bank, point, track] in bixels from the map's left edge, and lie inside the map. A track is the pairs that
move as one. Interval i runs from point `first[i]` to the next, with every leaf at an even speed.
"""

import numba
import numpy as np


@numba.njit(cache=True)
def open_shares(leaves: np.ndarray, first: np.ndarray, columns: int) -> np.ndarray:
    """Return the share of each interval and bixel that is open, as [interval, track, column]."""
    shares = np.zeros((len(first), leaves.shape[2], columns), np.float32)
    for interval, point in enumerate(first):
        for track in range(leaves.shape[2]):
            inner = columns
            for bank in range(2):
                a, b = leaves[bank, point, track], leaves[bank, point + 1, track]
                low, high, sign = min(a, b), max(a, b), 2 * bank - 1
                inner = min(inner, int(low))  # both tips have passed the bixels before this one
                for column in range(inner, min(int(high) + 1, columns)):
                    start, stop = min(max(low, column), high), max(min(high, column + 1), low)
                    if column + 1 <= low:
                        passed = 1.0
                    elif high - low < 1e-9:
                        passed = max(low - column, 0.0)
                    else:
                        passed = (high - stop + (stop - start) * ((start + stop) / 2 - column)) / (high - low)
                    shares[interval, track, column] += sign * passed
    return shares


@numba.njit(cache=True)
def leaf_slopes(leaves: np.ndarray, first: np.ndarray, mu: np.ndarray, by_fluence: np.ndarray) -> np.ndarray:
    """Return the slope by each leaf position, from that by the MU of [interval, track, column]."""
    slopes, last = np.zeros(leaves.shape), by_fluence.shape[2] - 1
    for bank in range(2):
        for interval, point in enumerate(first):
            for track in range(leaves.shape[2]):
                a, b = leaves[bank, point, track], leaves[bank, point + 1, track]
                left, right = min(int(min(a, b)), last), min(int(max(a, b)), last)
                whole = late = 0.0  # means over the interval of the slope at the tip, and of that times the time
                if left == right:
                    whole = by_fluence[interval, track, left]
                    late = whole / 2
                else:
                    for column in range(left, right + 1):
                        enters = min(max((column - a) / (b - a), 0.0), 1.0)
                        exits = min(max((column + 1 - a) / (b - a), 0.0), 1.0)
                        part = abs(exits - enters) * by_fluence[interval, track, column]
                        whole, late = whole + part, late + part * (enters + exits) / 2
                factor = (2 * bank - 1) * mu[interval]
                slopes[bank, point, track] += factor * (whole - late)
                slopes[bank, point + 1, track] += factor * late
    return slopes
