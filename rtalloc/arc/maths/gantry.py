"""A gantry that cannot change its speed at once.

An interval's speed is its turn over its time. From one interval to the next, the square of that speed may change by
twice the acceleration times their mean turn. The mean is that of the turns' square roots: then, whatever the turns, the
speed changes by at most the acceleration times the time between the intervals' middles.
An arc starts and ends at speed.

At 1°/s², after 2° at 6°/s the next 2° may be no slower than 5.66°/s, since 36 - 2 * 1 * 2 = 32.
"""

import math

import numpy as np

from rtalloc.arc.maths.model import Machine


def eased_seconds(interval_s: np.ndarray, gantry_deg: np.ndarray, machine: Machine) -> np.ndarray:
    """Return the shortest times [interval] that the gantry can follow, of those that are no shorter than these."""
    if math.isinf(machine.gantry_acceleration_deg_s2):
        return interval_s
    turn_deg = np.abs(np.diff(gantry_deg))
    squares = _ratio(turn_deg, interval_s, otherwise=np.inf) ** 2
    gained = np.r_[0, np.cumsum(allowed_change(turn_deg, machine))]
    squares = np.minimum.accumulate(squares - gained) + gained
    squares = np.minimum.accumulate((squares + gained)[::-1])[::-1] - gained
    return np.maximum(interval_s, _ratio(turn_deg, np.sqrt(squares.clip(0)), otherwise=0.0))


def speed_changes(interval_s: np.ndarray, gantry_deg: np.ndarray, machine: Machine) -> np.ndarray:
    """Return the change of speed at each inner control point, as a share of the limit: -1 to 1 is allowed."""
    turn_deg = np.abs(np.diff(gantry_deg))
    return _ratio(np.diff((turn_deg / interval_s) ** 2), allowed_change(turn_deg, machine), otherwise=0.0)


def speed_changes_slope(
    interval_s: np.ndarray, gantry_deg: np.ndarray, machine: Machine, by_changes: np.ndarray
) -> np.ndarray:
    """Turn a slope by `speed_changes` [interval - 1] into the slope by the times [interval]."""
    turn_deg = np.abs(np.diff(gantry_deg))
    by_difference = _ratio(by_changes, allowed_change(turn_deg, machine), otherwise=0.0)
    return 2 * np.diff(by_difference, prepend=0, append=0) * turn_deg**2 / interval_s**3


def allowed_change(turn_deg: np.ndarray, machine: Machine) -> np.ndarray:
    """Return by how much the square of the speed may change at each inner control point, in (°/s)²."""
    roots = np.sqrt(turn_deg)
    mean_turn_deg = ((roots[:-1] + roots[1:]) / 2) ** 2
    return 2 * machine.gantry_acceleration_deg_s2 * mean_turn_deg


def _ratio(above: np.ndarray, below: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(above, below, out=np.full(len(above), otherwise), where=below > 0)
