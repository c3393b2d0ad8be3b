"""Compiled fluence of moving leaves, and its slopes.

Leaves are [bank, point, track] in bixels from the map's left edge, and lie inside the map. A track is the pairs that
move as one. Interval i runs from point `first[i]` to the next, with every leaf at an even speed.
"""

import numpy as np

from rtalloc.compiled import compiled


@compiled
def open_shares(leaves: np.ndarray, first: np.ndarray, columns: int) -> np.ndarray:
    """Return the share of each interval and bixel that is open, as [interval, track, column]."""
    shares = np.zeros((len(first), leaves.shape[2], columns), np.float32)
    for interval, point in enumerate(first):
        for track in range(leaves.shape[2]):
            inner = columns
            for bank in range(2):
                low = min(leaves[bank, point, track], leaves[bank, point + 1, track])
                high = max(leaves[bank, point, track], leaves[bank, point + 1, track])
                sign = 2 * bank - 1
                inner = min(inner, int(low))  # both tips have passed the bixels before this one
                for column in range(inner, min(int(high) + 1, columns)):
                    if column + 1 <= low:
                        passed = 1.0
                    elif high - low < 1e-9:
                        passed = max(low - column, 0.0)
                    else:
                        start = min(max(low, column), high)
                        stop = max(min(high, column + 1), low)
                        passed = (high - stop + (stop - start) * ((start + stop) / 2 - column)) / (high - low)
                    shares[interval, track, column] += sign * passed
    return shares


@compiled
def leaf_slopes(leaves: np.ndarray, first: np.ndarray, mu: np.ndarray, by_fluence: np.ndarray) -> np.ndarray:
    """Return the slope by each leaf position, from `mu` [interval] and the slope by [interval, track, column]."""
    slopes = np.zeros(leaves.shape)
    last_column = by_fluence.shape[2] - 1
    for bank in range(2):
        for interval, point in enumerate(first):
            for track in range(leaves.shape[2]):
                start, stop = leaves[bank, point, track], leaves[bank, point + 1, track]
                left = min(int(min(start, stop)), last_column)
                right = min(int(max(start, stop)), last_column)
                whole = late = 0.0  # means over the interval of the slope at the tip, and of that times the time
                if left == right:
                    whole = by_fluence[interval, track, left]
                    late = whole / 2
                else:
                    for column in range(left, right + 1):
                        enters = min(max((column - start) / (stop - start), 0.0), 1.0)
                        exits = min(max((column + 1 - start) / (stop - start), 0.0), 1.0)
                        part = abs(exits - enters) * by_fluence[interval, track, column]
                        whole += part
                        late += part * (enters + exits) / 2
                factor = (2 * bank - 1) * mu[interval]
                slopes[bank, point, track] += factor * (whole - late)
                slopes[bank, point + 1, track] += factor * late
    return slopes
