"""From a plan that nearly keeps to a machine's limits to the nearest one that does, in the numbers that are written.

Leaf speed, gap and span each bound the difference between two positions. Such limits leave a highest plan below any
given one and a lowest plan above it, and the mean of the two moves no leaf further than some leaf must move. In whole
units that mean can be rounded down without breaking a limit.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtalloc.arc.control_points import PER_DEG, PER_MM, PER_MU, Arc
from rtalloc.arc.maths.carriage import furthest_tips_mm, jaws_within_reach
from rtalloc.arc.maths.delivery import seconds
from rtalloc.arc.maths.gantry import eased_seconds
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.pace import paced, with_margin

_MARGIN = 1e-6  # of a unit or a limit, so that a reader's own rounding breaks none
_HALVINGS = 30


def least_seconds(gantry_deg: np.ndarray, machine: Machine) -> np.ndarray:
    """Return each interval's time at the gantry's full speed, or at the full dose rate for its least MU."""
    turn_deg = np.abs(np.diff(rounded_deg(gantry_deg)))
    beam_s = _least_units(turn_deg, machine) / PER_MU / machine.dose_rate_mu_s * (1 + 2 * _MARGIN)
    slowest_s = np.maximum(turn_deg / machine.gantry_speed_deg_s, beam_s)
    return eased_seconds(slowest_s, rounded_deg(gantry_deg), with_margin(machine))


def rounded_deg(gantry_deg: np.ndarray) -> np.ndarray:
    return np.round(gantry_deg * PER_DEG) / PER_DEG


def fitted_seconds(
    wanted_s: np.ndarray, paths_deg: Sequence[np.ndarray], machine: Machine, total_s: float
) -> list[np.ndarray]:
    """Return each arc's times [interval], which the gantry can follow and which fit in the total together.

    `wanted_s` has the intervals of all arcs end to end, and `paths_deg` each arc's gantry angles. What the intervals
    want over their least time is shortened by one factor.
    """
    paths_deg = [rounded_deg(path_deg) for path_deg in paths_deg]
    least_s = np.concatenate([least_seconds(path_deg, machine) for path_deg in paths_deg])
    extra_s = np.maximum(wanted_s - least_s, 0)
    borders = np.cumsum([len(path_deg) - 1 for path_deg in paths_deg])[:-1]

    def times_at(factor: float) -> list[np.ndarray]:
        by_arc = zip(np.split(least_s + factor * extra_s, borders), paths_deg, strict=True)
        return [eased_seconds(interval_s, path_deg, with_margin(machine)) for interval_s, path_deg in by_arc]

    def fits(factor: float) -> bool:
        return np.concatenate(times_at(factor)).sum() <= total_s

    if fits(1.0):
        return times_at(1.0)
    factor = 0.0
    for halving in range(1, _HALVINGS + 1):
        if fits(factor + 0.5**halving):
            factor += 0.5**halving
    return times_at(factor)


def within_limits(arcs: Sequence[Arc], machine: Machine, total_s: float | None = None) -> list[Arc]:
    """Return the arcs on the machine's own leaves, within all its limits, and in at most `total_s` together."""
    wanted_s = np.concatenate([seconds(arc, machine) for arc in arcs]) * (1 + 2 * _MARGIN)
    paths_deg = [arc.gantry_deg for arc in arcs]
    given_s = fitted_seconds(wanted_s, paths_deg, machine, math.inf if total_s is None else total_s)
    return [repaired(arc, machine, interval_s) for arc, interval_s in zip(arcs, given_s, strict=True)]


def repaired(arc: Arc, machine: Machine, interval_s: np.ndarray) -> Arc:
    """Fit one arc into these times [interval], which come from `fitted_seconds`."""
    gantry_deg = rounded_deg(arc.gantry_deg)
    least = _least_units(np.abs(np.diff(gantry_deg)), machine)
    most = np.floor(interval_s * machine.dose_rate_mu_s * PER_MU * (1 - _MARGIN))
    units = np.clip(np.round(np.diff(arc.mu) * PER_MU), least, most)
    mu = np.r_[0, np.cumsum(units)] / PER_MU
    edges_mm = np.array(machine.leaf_edges_mm or arc.leaf_edges_mm, dtype=float)
    arc = replace(arc, jaws_mm=jaws_within_reach(arc.jaws_mm, machine))
    left_mm, right_mm = _repaired_leaves_mm(arc, edges_mm, machine, interval_s)
    return paced(Arc(gantry_deg, mu, left_mm, right_mm, edges_mm, arc.jaws_mm, arc.collimator_deg), machine)


def _repaired_leaves_mm(arc: Arc, edges_mm: np.ndarray, machine: Machine, interval_s: np.ndarray) -> np.ndarray:
    """Return [bank, point, pair] for pairs with these edges.

    Each follows the arc's pair at its middle. Pairs that the jaws always hide stand as near to the axis as they can.
    """
    shown = (edges_mm[1:] > arc.jaws_mm[:, 1, 0].min()) & (edges_mm[:-1] < arc.jaws_mm[:, 1, 1].max())
    followed = pair_at(arc.leaf_edges_mm, (edges_mm[:-1] + edges_mm[1:])[shown] / 2)
    gap = math.ceil(machine.min_gap_mm * PER_MM * (1 + _MARGIN))
    span = math.floor(min(machine.max_span_mm, 1e6) * PER_MM * (1 - _MARGIN))
    reach = np.floor(interval_s * machine.leaf_speed_mm_s * PER_MM * (1 - _MARGIN))
    highest_left_mm, lowest_right_mm = furthest_tips_mm(arc.jaws_mm, machine)
    highest_left = np.floor(highest_left_mm * PER_MM - _MARGIN)
    lowest_right = np.ceil(lowest_right_mm * PER_MM + _MARGIN)
    parked = np.clip(0, lowest_right, highest_left) + np.array([-(gap // 2), gap - gap // 2])[:, None, None]
    wanted = np.round(np.array([arc.left_mm, arc.right_mm])[..., followed] * PER_MM)
    wanted = np.array([np.minimum(wanted[0], highest_left), np.maximum(wanted[1], lowest_right)])
    wanted = np.clip(wanted, parked - span, parked + span)
    spanned = (1, 2) if machine.fixed_carriage else (2,)
    below = _highest_below(wanted, reach, gap, span, spanned)
    above = -_highest_below(-wanted[::-1], reach, gap, span, spanned)[::-1]
    leaves = np.tile(parked, (1, len(arc.mu), len(shown))).astype(float)
    leaves[..., shown] = (below + above) // 2
    return leaves / PER_MM


def pair_at(leaf_edges_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
    """Return the pair that covers each place, or the nearest one."""
    return np.searchsorted(leaf_edges_mm[1:-1], y_mm + _MARGIN)


def _least_units(turn_deg: np.ndarray, machine: Machine) -> np.ndarray:
    return np.ceil(turn_deg * machine.min_mu_per_deg * PER_MU * (1 + _MARGIN))


def _highest_below(leaves: np.ndarray, reach: np.ndarray, gap: int, span: int, spanned: tuple[int, ...]) -> np.ndarray:
    """Lower leaves [bank, point, pair] as little as the limits allow. The span holds along the axes `spanned`."""
    travel = np.r_[0, np.cumsum(reach)][:, None]
    while True:
        lowered = np.minimum.accumulate(leaves - travel, axis=1) + travel
        lowered = np.minimum.accumulate((lowered + travel)[:, ::-1], axis=1)[:, ::-1] - travel
        lowered = np.minimum(lowered, lowered.min(axis=spanned, keepdims=True) + span)
        lowered[0] = np.minimum(lowered[0], lowered[1] - gap)
        if np.array_equal(lowered, leaves):
            return leaves
        leaves = lowered
