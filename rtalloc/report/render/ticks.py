"""Where an axis has its ticks, and what they say."""

import math
from functools import lru_cache

import numpy as np
from matplotlib.ticker import MaxNLocator

Ticks = list[tuple[float, str]]  # each one's value and text


@lru_cache(maxsize=1024)
def ticks(start: float, end: float, count: int, whole: bool = False) -> Ticks:
    """Return round values between the two, each with a text long enough to tell it from its neighbours."""
    low, high = sorted([start, end])
    values = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high))
    step = values[1] - values[0]
    rounding = 1e-6 * step
    values[abs(values) < rounding] = 0
    digits = max(6, int(np.log10(abs(values).max() / step)) + 2)
    decimals = -int(np.floor(np.log10(step) + 1e-6))
    spec = f".{decimals}f" if 0 < decimals <= 4 else f".{digits}g"  # 0.800 beside 0.802
    return [(value, f"{value:{spec}}") for value in values.tolist() if low - rounding <= value <= high + rounding]


def log_ticks(low: float, high: float) -> Ticks:
    """The two ends and the ticks' values are logarithms to base 10."""
    decades = high - low
    if decades < 1.2:
        return [(math.log10(value), text) for value, text in ticks(10**low, 10**high, 5) if value > 0]
    factors = (1, 3) if decades < 3 else (1,)
    powers = range(math.floor(low), math.ceil(high), math.ceil(decades / 7))
    values = [factor * 10.0**power for power in powers for factor in factors]
    return [(math.log10(value), f"{value:g}") for value in values if low <= math.log10(value) <= high]
