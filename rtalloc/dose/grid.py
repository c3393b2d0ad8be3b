"""The doses per fraction that can be prescribed."""

import math

import numpy as np


def dose_grid(range_gy: tuple[float, float], step_gy: float) -> np.ndarray:
    """The multiples of the step within a range, as they are printed: 0.3, and not 0.30000000000000004."""
    first = math.ceil(range_gy[0] / step_gy - 1e-9)
    last = math.floor(range_gy[1] / step_gy + 1e-9)
    return (np.arange(first, last + 1) * step_gy).round(10)
