"""The gamma index of Low et al. (1998): how far a dose is from a reference, in dose and in distance together."""

import math
from collections.abc import Sequence

import numpy as np

from rtalloc.compiled import compiled

_STEPS = 10  # of the search, in the distance that is allowed


def gamma(
    reference_gy: np.ndarray,
    points_mm: np.ndarray,
    evaluated_gy: np.ndarray,
    axes_mm: Sequence[np.ndarray],
    tolerance_gy: float,
    distance_mm: float,
    highest: float = 2.0,
) -> np.ndarray:
    """Return each point's gamma, or `highest` where it is higher. A failing point costs its cube.

    The reference is [point], at points [point, axis]. The evaluated dose is a cube on three even, rising axes, and is
    trilinear between its voxels. It counts nowhere else.
    """
    reach = round(highest * _STEPS)
    shifts = (np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach) / _STEPS
    squares = np.square(shifts).sum(axis=1)
    nearest_first = np.argsort(squares, kind="stable")[: np.count_nonzero(squares < highest**2)]
    voxel_mm = np.array([axis[1] - axis[0] for axis in axes_mm])
    places = (points_mm - [axis[0] for axis in axes_mm]) / voxel_mm
    return _search(
        np.asarray(reference_gy, float) / tolerance_gy,
        np.ascontiguousarray(places),
        np.ascontiguousarray(evaluated_gy, float) / tolerance_gy,
        shifts[nearest_first] * distance_mm / voxel_mm,
        squares[nearest_first],
        highest,
    )


def pass_percent(gammas: np.ndarray) -> float:
    return float(100 * np.mean(gammas <= 1))


@compiled(nogil=True)
def _search(
    reference: np.ndarray, places: np.ndarray, cube: np.ndarray, shifts: np.ndarray, squares: np.ndarray, highest: float
) -> np.ndarray:
    """Doses are in tolerances, and places and shifts in voxels. The search ends where distance alone is worse."""
    gammas = np.empty(len(reference))
    for point in range(len(reference)):
        best = highest**2
        for shift in range(len(squares)):
            if squares[shift] >= best:
                break
            i = places[point, 0] + shifts[shift, 0]
            j = places[point, 1] + shifts[shift, 1]
            k = places[point, 2] + shifts[shift, 2]
            best = min(best, squares[shift] + (_value(cube, i, j, k) - reference[point]) ** 2)
        gammas[point] = math.sqrt(best)
    return gammas


@compiled(inline="always")
def _value(cube: np.ndarray, i: float, j: float, k: float) -> float:
    """Return the cube's value between its voxels, or infinity outside it."""
    last_i, last_j, last_k = cube.shape[0] - 1, cube.shape[1] - 1, cube.shape[2] - 1
    if min(i, j, k, last_i - i, last_j - j, last_k - k) < -1e-6:
        return math.inf
    a, b, c = min(int(i), last_i - 1), min(int(j), last_j - 1), min(int(k), last_k - 1)
    u, v, w = i - a, j - b, k - c
    near = (1 - v) * ((1 - w) * cube[a, b, c] + w * cube[a, b, c + 1])
    near += v * ((1 - w) * cube[a, b + 1, c] + w * cube[a, b + 1, c + 1])
    far = (1 - v) * ((1 - w) * cube[a + 1, b, c] + w * cube[a + 1, b, c + 1])
    far += v * ((1 - w) * cube[a + 1, b + 1, c] + w * cube[a + 1, b + 1, c + 1])
    return (1 - u) * near + u * far
