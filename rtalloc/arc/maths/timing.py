"""How long things take: a map's toughness, the limits on a segment's time, and a machine's time for a trajectory."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from rtalloc.arc.maths.model import Machine, Trajectory

LEVEL_RATIO = 0.9  # between the nominal times for which borders are chosen


def toughness_s(fluence_mu: np.ndarray, bixel_mm: float, machine: Machine) -> float:
    """Return the time in which a sliding window delivers the hardest row of a map [row, column]."""
    used, left_mm, right_mm = _row_edges(fluence_mu, bixel_mm)
    rises_mu = np.maximum(np.diff(fluence_mu[used], prepend=0), 0).sum(axis=1)
    row_s = (right_mm - left_mm) / machine.leaf_speed_mm_s + rises_mu / machine.dose_rate_mu_s
    return float(np.max(row_s, initial=0))


def travel_s(start_mm: np.ndarray | None, end_mm: np.ndarray | None, machine: Machine) -> float:
    """Return the time that the furthest leaf needs between two sets of positions. None is wherever it likes."""
    if start_mm is None or end_mm is None:
        return 0.0
    return float(np.max(np.abs(end_mm - start_mm), initial=0)) / machine.leaf_speed_mm_s


def approach_s(
    fluence_mu: np.ndarray, bixel_mm: float, machine: Machine, start_mm: np.ndarray | None, end_mm: np.ndarray | None
) -> float:
    """Return the travel from one border to the sliding window's start, and from its end to the other border."""
    used, left_mm, right_mm = _row_edges(fluence_mu, bixel_mm)
    start_mm = None if start_mm is None else start_mm[:, used]
    end_mm = None if end_mm is None else end_mm[:, used]
    rightward_s = travel_s(start_mm, left_mm, machine) + travel_s(right_mm, end_mm, machine)
    leftward_s = travel_s(start_mm, right_mm, machine) + travel_s(left_mm, end_mm, machine)
    return min(rightward_s, leftward_s)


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
    leaf_s = travel_s(before.leaves_at(-1), after.leaves_at(0), machine)
    return max(leaf_s, abs(jump_deg) / machine.gantry_speed_deg_s)


def best_directions(trajectories: Sequence[Trajectory], jumps_deg: np.ndarray, machine: Machine) -> list[Trajectory]:
    """Play each free segment forwards or backwards, which gives the same fluence, for the least beam-off time."""
    first = trajectories[0]
    quickest = [(0.0, [first]), (0.0, [first.backwards()])]  # the pause and the arc so far, by its last direction
    for trajectory, jump_deg in zip(trajectories[1:], jumps_deg, strict=True):
        longer = []
        for played in (trajectory, trajectory.backwards()):
            options = [
                (pause_s + beam_off_s(arc[-1], played, jump_deg, machine), [*arc, played]) for pause_s, arc in quickest
            ]
            longer.append(min(options, key=itemgetter(0)))
        quickest = longer
    _, arc = min(quickest, key=itemgetter(0))
    return arc


def padded(trajectory: Trajectory, intervals: int, machine: Machine) -> Trajectory:
    """Lengthen a trajectory with intervals in which the leaves stand still and the dose rate is zero."""
    points = np.arange(intervals + 1)
    source = np.minimum(points, len(trajectory.mu) - 1)
    time_s = points / machine.control_points_per_s
    return Trajectory(time_s, trajectory.mu[source], trajectory.left_mm[source], trajectory.right_mm[source])


def _row_edges(fluence_mu: np.ndarray, bixel_mm: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows that have fluence, and the left and the right edge of it in each of those."""
    used = np.flatnonzero(fluence_mu.any(axis=1))
    half = fluence_mu.shape[1] / 2
    lit = fluence_mu[used] > 0
    left_mm = (lit.argmax(axis=1) - half) * bixel_mm
    right_mm = (half - lit[:, ::-1].argmax(axis=1)) * bixel_mm
    return used, left_mm, right_mm
