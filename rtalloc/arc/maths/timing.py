"""How long things take: a map's toughness, the limits on a segment's time, and a machine's time for a plan."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from rtalloc.arc.maths.model import Machine, Trajectory

LEVEL_RATIO = 0.9  # between the nominal times for which borders are chosen


def toughness_s(fluence_mu: np.ndarray, bixel_mm: float, machine: Machine) -> float:
    """Return the time in which a sliding window delivers the map's hardest row."""
    used, left_mm, right_mm = _row_edges(fluence_mu, bixel_mm)
    rises_mu = np.maximum(np.diff(fluence_mu[used], prepend=0), 0).sum(axis=1)
    return float(np.max((right_mm - left_mm) / machine.leaf_speed_mm_s + rises_mu / machine.dose_rate_mu_s, initial=0))


def travel_s(start_mm: np.ndarray | None, end_mm: np.ndarray | None, machine: Machine) -> float:
    """Return the time that the furthest leaf needs between two sets of positions. None is wherever it likes."""
    if start_mm is None or end_mm is None:
        return 0.0
    return float(np.max(np.abs(end_mm - start_mm), initial=0)) / machine.leaf_speed_mm_s


def approach_s(
    fluence_mu: np.ndarray, bixel_mm: float, machine: Machine, start_mm: np.ndarray | None, end_mm: np.ndarray | None
) -> float:
    """Return the travel from one border to the sliding window's start, and from its end to the other border."""
    used, *edges_mm = _row_edges(fluence_mu, bixel_mm)
    start_mm, end_mm = (None if border is None else border[:, used] for border in (start_mm, end_mm))
    return min(
        travel_s(start_mm, first, machine) + travel_s(last, end_mm, machine)
        for first, last in (edges_mm, edges_mm[::-1])
    )


def whole_steps(seconds: float, step_s: float) -> int:
    """Round up, but not for a rounding error."""
    return int(np.ceil(min(seconds / step_s, 1e15) - 1e-9))


def nominal_steps(toughness_steps: np.ndarray, lower: np.ndarray, budget: int) -> np.ndarray:
    """Return the times for which borders are chosen: the highest fixed share of toughness that the budget allows.

    The shares form a coarse ladder, so that nearby budgets have the same borders, and find their points in the store.
    """
    share = 1.0
    while True:
        steps = np.maximum(np.round(share * toughness_steps).astype(int), lower)
        if steps.sum() <= max(budget, lower.sum()):
            return steps
        share *= LEVEL_RATIO


def spread(budget: int, toughness: Sequence[float], lower: Sequence[int], upper: Sequence[int]) -> list[int]:
    """Share the steps in proportion to toughness, within the limits (Sainte-Laguë's method)."""
    claims = [
        (-tough / (step + 0.5), index)
        for index, (tough, low, high) in enumerate(zip(toughness, lower, upper, strict=True))
        for step in range(low, high)
    ]
    steps = list(lower)
    for _, index in sorted(claims)[: max(budget - sum(lower), 0)]:
        steps[index] += 1
    return steps


def machine_time_s(trajectory: Trajectory, turn_deg: float, machine: Machine) -> float:
    """Return the time of a machine that runs each interval as fast as its dose rate, gantry and leaves allow."""
    beam_s = np.diff(trajectory.mu) / machine.dose_rate_mu_s
    gantry_s = abs(turn_deg) / len(beam_s) / machine.gantry_speed_deg_s
    moves_mm = np.abs(np.diff([trajectory.left_mm, trajectory.right_mm], axis=1)).max(axis=(0, 2))
    return float(np.maximum(np.maximum(beam_s, gantry_s), moves_mm / machine.leaf_speed_mm_s).sum())


def beam_off_s(before: Trajectory, after: Trajectory, jump_deg: float, machine: Machine) -> float:
    """Return the time to bring leaves and gantry from the end of one segment to the start of the next."""
    end_mm, start_mm = (
        np.array([before.left_mm[-1], before.right_mm[-1]]),
        np.array([after.left_mm[0], after.right_mm[0]]),
    )
    return max(travel_s(end_mm, start_mm, machine), abs(jump_deg) / machine.gantry_speed_deg_s)


def best_directions(trajectories: Sequence[Trajectory], jumps_deg: np.ndarray, machine: Machine) -> list[Trajectory]:
    """Play each free segment forwards or backwards, which gives the same fluence, for the least beam-off time."""
    ways = [
        (each, Trajectory(each.time_s, each.mu[-1] - each.mu[::-1], each.left_mm[::-1], each.right_mm[::-1]))
        for each in trajectories
    ]
    best = [(0.0, [way]) for way in ways[0]]  # the quickest arc so far that ends in each way
    for following, jump_deg in zip(ways[1:], jumps_deg, strict=True):
        best = [
            min(
                ((pause_s + beam_off_s(arc[-1], way, jump_deg, machine), [*arc, way]) for pause_s, arc in best),
                key=itemgetter(0),
            )
            for way in following
        ]
    return min(best, key=itemgetter(0))[1]


def padded(trajectory: Trajectory, intervals: int, machine: Machine) -> Trajectory:
    """Lengthen a plan with intervals in which the leaves stand still and the dose rate is zero."""
    points = np.arange(intervals + 1)
    source = np.minimum(points, len(trajectory.mu) - 1)
    time_s = points / machine.control_points_per_s
    return Trajectory(time_s, trajectory.mu[source], trajectory.left_mm[source], trajectory.right_mm[source])


def _row_edges(fluence_mu: np.ndarray, bixel_mm: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows that have fluence, and the left and the right edge of it in each of those."""
    used, half = np.flatnonzero(fluence_mu.any(axis=1)), fluence_mu.shape[1] / 2
    lit = fluence_mu[used] > 0
    return used, (lit.argmax(axis=1) - half) * bixel_mm, (half - lit[:, ::-1].argmax(axis=1)) * bixel_mm
