"""Where an axis has its ticks, and what they say."""

import math
from functools import lru_cache

Ticks = list[tuple[float, str]]  # each one's value and text


@lru_cache(maxsize=1024)
def ticks(start: float, end: float, count: int, whole: bool = False) -> Ticks:
    """Return round values between the two, each with a text long enough to tell it from its neighbours."""
    low, high = sorted([start, end])
    step = _round_step(low, high, count, whole)
    values = _multiples(step, low, high)
    digits = max(6, int(math.log10(max(abs(low), abs(high), step) / step)) + 2)
    decimals = -math.floor(math.log10(step) + 1e-6)
    spec = f".{decimals}f" if 0 < decimals <= 4 else f".{digits}g"  # 0.800 beside 0.802
    return [(value, f"{value:{spec}}") for value in values]


def _round_step(low: float, high: float, count: int, whole: bool) -> float:
    """Return the least step of 1, 2 or 5 times a power of ten that makes at most `count` parts, and two ticks."""
    least = (high - low) / count or abs(high) or 1.0
    if whole and len(_multiples(1, low, min(high, low + 2))) > 1:
        least = max(least, 1)
    power = 10.0 ** math.floor(math.log10(least))
    steps = [factor * power for factor in (1, 2, 5, 10)]
    step = next(step for step in steps if step >= least * (1 - 1e-9))
    if len(_multiples(step, low, high)) > 1 or step == power:
        return step
    return steps[steps.index(step) - 1]


def _multiples(step: float, low: float, high: float) -> list[float]:
    first = math.ceil(low / step - 1e-6)
    last = math.floor(high / step + 1e-6)
    return [number * step for number in range(first, last + 1)]


def log_ticks(low: float, high: float) -> Ticks:
    """The two ends and the ticks' values are logarithms to base 10."""
    decades = high - low
    if decades < 1.2:
        return [(math.log10(value), text) for value, text in ticks(10**low, 10**high, 5) if value > 0]
    factors = (1, 3) if decades < 3 else (1,)
    powers = range(math.floor(low), math.ceil(high), math.ceil(decades / 7))
    values = [factor * 10.0**power for power in powers for factor in factors]
    return [(math.log10(value), f"{value:g}") for value in values if low <= math.log10(value) <= high]
