"""From a plan that nearly keeps to a machine's limits to the nearest one that does, in the numbers that are written.

Leaf speed, gap and span each bound the difference between two positions. Such limits leave a highest plan below any
given one and a lowest plan above it, and the mean of the two moves no leaf further than some leaf must move. In whole
units that mean can be rounded down without breaking a limit.
"""

import math
from collections.abc import Sequence

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.maths.delivery import seconds
from rtalloc.arc.maths.model import Machine

# Whole units.
_PER_MM = 100
_PER_MU = 1000
_PER_DEG = 1000
_MARGIN = 1e-6  # of a unit or a limit, so that a reader's own rounding breaks none


def least_seconds(gantry_deg: np.ndarray, machine: Machine) -> np.ndarray:
    """Return each interval's time at the gantry's full speed, or at the full dose rate for its least MU."""
    turn_deg = np.abs(np.diff(rounded_deg(gantry_deg)))
    beam_s = _least_units(turn_deg, machine) / _PER_MU / machine.dose_rate_mu_s * (1 + 2 * _MARGIN)
    return np.maximum(turn_deg / machine.gantry_speed_deg_s, beam_s)


def rounded_deg(gantry_deg: np.ndarray) -> np.ndarray:
    return np.round(gantry_deg * _PER_DEG) / _PER_DEG


def shared_seconds(wanted_s: np.ndarray, least_s: np.ndarray, total_s: float) -> np.ndarray:
    """Shorten what each interval wants over its least time by one factor, until all fit in the total."""
    extra_s = np.maximum(wanted_s - least_s, 0)
    spare_s = max(total_s - least_s.sum(), 0)
    return least_s + extra_s * (spare_s / extra_s.sum() if extra_s.sum() > spare_s else 1)


def within_limits(arcs: Sequence[Arc], machine: Machine, total_s: float | None = None) -> list[Arc]:
    """Return the arcs on the machine's own leaves, within all its limits, and in at most `total_s` together."""
    wanted_s = [seconds(arc, machine) * (1 + 2 * _MARGIN) for arc in arcs]
    least_s = np.concatenate([least_seconds(arc.gantry_deg, machine) for arc in arcs])
    given_s = shared_seconds(np.concatenate(wanted_s), least_s, math.inf if total_s is None else total_s)
    ends = np.cumsum([len(arc.mu) - 1 for arc in arcs])
    by_arc = np.split(given_s, ends[:-1])
    return [repaired(arc, machine, interval_s) for arc, interval_s in zip(arcs, by_arc, strict=True)]


def repaired(arc: Arc, machine: Machine, interval_s: np.ndarray) -> Arc:
    """Fit one arc into these times [interval], none of which is under `least_seconds`."""
    gantry_deg = rounded_deg(arc.gantry_deg)
    least = _least_units(np.abs(np.diff(gantry_deg)), machine)
    most = np.floor(interval_s * machine.dose_rate_mu_s * _PER_MU * (1 - _MARGIN))
    units = np.clip(np.round(np.diff(arc.mu) * _PER_MU), least, most)
    mu = np.r_[0, np.cumsum(units)] / _PER_MU
    edges_mm = np.array(machine.leaf_edges_mm or arc.leaf_edges_mm, dtype=float)
    left_mm, right_mm = _repaired_leaves_mm(arc, edges_mm, machine, interval_s)
    return Arc(gantry_deg, mu, left_mm, right_mm, edges_mm, arc.jaws_mm, arc.collimator_deg)


def _repaired_leaves_mm(arc: Arc, edges_mm: np.ndarray, machine: Machine, interval_s: np.ndarray) -> np.ndarray:
    """Return [bank, point, pair] for pairs with these edges.

    Each follows the arc's pair at its middle. Pairs that the jaws always hide stand on the axis.
    """
    shown = (edges_mm[1:] > arc.jaws_mm[:, 1, 0].min()) & (edges_mm[:-1] < arc.jaws_mm[:, 1, 1].max())
    followed = pair_at(arc.leaf_edges_mm, (edges_mm[:-1] + edges_mm[1:])[shown] / 2)
    gap = math.ceil(machine.min_gap_mm * _PER_MM * (1 + _MARGIN))
    span = math.floor(min(machine.max_span_mm, 1e6) * _PER_MM * (1 - _MARGIN))
    reach = np.floor(interval_s * machine.leaf_speed_mm_s * _PER_MM * (1 - _MARGIN))
    parked = np.array([-(gap // 2), gap - gap // 2])[:, None, None]
    wanted = np.round(np.array([arc.left_mm, arc.right_mm])[..., followed] * _PER_MM)
    wanted = np.clip(wanted, parked - span, parked + span)
    below = _highest_below(wanted, reach, gap, span)
    above = -_highest_below(-wanted[::-1], reach, gap, span)[::-1]
    leaves = np.tile(parked, (1, len(arc.mu), len(shown))).astype(float)
    leaves[..., shown] = (below + above) // 2
    return leaves / _PER_MM


def pair_at(leaf_edges_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
    """Return the pair that covers each place, or the nearest one."""
    return np.searchsorted(leaf_edges_mm[1:-1], y_mm + _MARGIN)


def _least_units(turn_deg: np.ndarray, machine: Machine) -> np.ndarray:
    return np.ceil(turn_deg * machine.min_mu_per_deg * _PER_MU * (1 + _MARGIN))


def _highest_below(leaves: np.ndarray, reach: np.ndarray, gap: int, span: int) -> np.ndarray:
    """Lower leaves [bank, point, pair] as little as the limits allow."""
    travel = np.r_[0, np.cumsum(reach)][:, None]
    while True:
        lowered = np.minimum.accumulate(leaves - travel, axis=1) + travel
        lowered = np.minimum.accumulate((lowered + travel)[:, ::-1], axis=1)[:, ::-1] - travel
        lowered = np.minimum(lowered, lowered.min(axis=2, keepdims=True) + span)
        lowered[0] = np.minimum(lowered[0], lowered[1] - gap)
        if np.array_equal(lowered, leaves):
            return leaves
        leaves = lowered
