"""Make an arc's own control points keep the gantry's acceleration.

An RT Plan holds no times. Whoever reads it takes each interval at the pace of its slowest part, so an interval in which
the gantry should be braking or gathering speed would be read as a jump. There, one leaf travels a little further or the
beam gives a little more, whichever changes the fluence less, until that part sets the pace.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtalloc.arc.control_points import PER_MM, PER_MU, Arc
from rtalloc.arc.maths.carriage import widest_span_mm
from rtalloc.arc.maths.delivery import seconds, slowest_seconds
from rtalloc.arc.maths.model import Machine

USED_ACCELERATION = 0.95  # the rest of the limit is for rounding leaves and MU
_NO_TIME_S = 1e-9


def with_margin(machine: Machine) -> Machine:
    return replace(machine, gantry_acceleration_deg_s2=USED_ACCELERATION * machine.gantry_acceleration_deg_s2)


def paced(arc: Arc, machine: Machine) -> Arc:
    """Take an arc in whole units that keeps the other limits. The result does too, in its `seconds` `with_margin`."""
    if np.all(seconds(arc, machine) - slowest_seconds(arc, machine) < _NO_TIME_S):
        return arc
    interval_s = seconds(arc, with_margin(machine))
    reach_mm = np.floor(interval_s * machine.leaf_speed_mm_s * PER_MM) / PER_MM
    most_mu = np.floor(interval_s * machine.dose_rate_mu_s * PER_MU) / PER_MU
    gantry_s = np.abs(np.diff(arc.gantry_deg)) / machine.gantry_speed_deg_s
    for interval in np.flatnonzero(interval_s - gantry_s > _NO_TIME_S).tolist():
        arc = _slowed(arc, interval, reach_mm, most_mu[interval], machine)
    return arc


def _slowed(arc: Arc, interval: int, reach_mm: np.ndarray, full_mu: float, machine: Machine) -> Arc:
    """Let one interval have its full MU, or a leaf that travels its full reach. Earlier intervals stay as they are."""
    ends = slice(interval, interval + 2)
    mu = np.ptp(arc.mu[ends])
    travel_mm = np.ptp([arc.left_mm[ends], arc.right_mm[ends]], axis=1).max()
    if full_mu - mu < 0.5 / PER_MU or reach_mm[interval] - travel_mm < 0.5 / PER_MM:
        return arc
    x_jaws_mm, y_jaws_mm = arc.jaws_mm[interval]
    widths_mm = np.diff(arc.leaf_edges_mm.clip(*y_jaws_mm))
    open_mm = (arc.right_mm[ends].clip(*x_jaws_mm) - arc.left_mm[ends].clip(*x_jaws_mm)).mean(axis=0)
    leaking_mm2 = machine.transmission * np.ptp(x_jaws_mm) * np.ptp(y_jaws_mm)
    by_beam = (full_mu - mu) * (open_mm @ widths_mm + leaking_mm2)  # changes of fluence are in MU mm²
    mu_nearby = np.ptp(arc.mu[interval : interval + 3]) / 2
    for area_mm2, moved in _leaf_moves(arc, interval, reach_mm, widths_mm):
        if area_mm2 * mu_nearby > by_beam:
            break
        if _keeps_gap_and_span(moved, machine):
            return moved
    is_later = np.arange(len(arc.mu)) > interval
    return replace(arc, mu=np.round((arc.mu + (full_mu - mu) * is_later) * PER_MU) / PER_MU)


def _leaf_moves(arc: Arc, interval: int, reach_mm: np.ndarray, widths_mm: np.ndarray) -> Iterator[tuple[float, Arc]]:
    """Yield each arc in which a leaf in view travels the interval's full reach, by the area that this changes."""
    leaves_mm = np.array([arc.left_mm, arc.right_mm])
    end = interval + 1
    ends_mm = leaves_mm[:, interval] + reach_mm[interval] * np.array([-1, 1])[:, None, None]  # [way, bank, pair]
    areas_mm2 = np.abs(ends_mm - leaves_mm[:, end]) * widths_mm
    low_mm, high_mm = arc.jaws_mm[end, 0]
    places = np.argwhere((widths_mm > 0) & (ends_mm >= low_mm) & (ends_mm <= high_mm))
    for way, bank, pair in places[np.argsort(areas_mm2[tuple(places.T)], kind="stable")]:
        moved_mm = leaves_mm.copy()
        path_mm = moved_mm[bank, end:, pair]
        way_back_mm = np.r_[0, np.cumsum(reach_mm[end:])]
        end_mm = ends_mm[way, bank, pair]
        path_mm[:] = np.round(path_mm.clip(end_mm - way_back_mm, end_mm + way_back_mm) * PER_MM) / PER_MM
        yield areas_mm2[way, bank, pair], replace(arc, left_mm=moved_mm[0], right_mm=moved_mm[1])


def _keeps_gap_and_span(arc: Arc, machine: Machine) -> bool:
    has_gap = (arc.right_mm - arc.left_mm).min() >= machine.min_gap_mm
    return has_gap and widest_span_mm(arc, machine) <= machine.max_span_mm
