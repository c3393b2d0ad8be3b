"""The matching oracle: the leaf paths and dose rates that come closest to a fluence map in a given time.

At a given dose rate the rows are independent, so the search has two levels. Plans with different dose-rate profiles
race, and the worse half is dropped after each round. In a round each row searches by itself, and then the rate and all
leaves descend together. The random numbers depend on nothing outside the call.
"""

from dataclasses import dataclass

import numpy as np

from rtalloc.vmat.descent import EXACT, NO_RIVAL, Row, descend, workspace
from rtalloc.vmat.dose_rate import tune_rate
from rtalloc.vmat.model import Machine, Trajectory
from rtalloc.vmat.search import search_row

VERSION = 1  # in the store's keys: raise it with any change that moves a value
MARGIN = 1e-9  # inside the limits, so that rounding breaks none


@dataclass(frozen=True)
class Effort:
    profiles: int  # of the dose rate, that enter the race
    rounds: int
    changes: int  # tried on each row in a round
    kicks: int  # changes to the dose rate tried on the winner in a round


EFFORTS = {"standard": Effort(10, 7, 7, 1), "thorough": Effort(64, 24, 16, 4)}


@dataclass(eq=False)
class Plan:
    leaves: np.ndarray  # [row, leaf], in the units of `descent`
    rate: np.ndarray  # [interval], as a share of the full rate
    error: float = NO_RIVAL


@dataclass(frozen=True, eq=False)
class Segment:
    """All that decides a match, apart from the time and the effort.

    `start_mm` and `end_mm` fix the leaves at a border, as [left or right, row].
    """

    fluence_mu: np.ndarray
    bixel_mm: float
    machine: Machine
    sub_bixels: int = 4
    start_mm: np.ndarray | None = None
    end_mm: np.ndarray | None = None


def match(segment: Segment, intervals: int, effort: Effort = EFFORTS["standard"]) -> Trajectory:
    """Match a map in so many control-point intervals, which must let the leaves get from one border to the other."""
    search = Search(segment, intervals)
    start, end = (0 if border is None else border.mean() for border in (segment.start_mm, segment.end_mm))
    plan = search.polish(search.race(effort, leftward=end < start))
    if plan.error >= sum(row.target @ row.target for row in search.rows):  # no better than no dose, as for an empty map
        plan.rate[:] = 0
    return search.trajectory(plan)


class Search:
    """One segment in one time, in the units of `descent`, and the moves that improve a plan for it."""

    def __init__(self, segment: Segment, intervals: int) -> None:
        self.segment, self.intervals = segment, intervals
        machine, fluence_mu = segment.machine, segment.fluence_mu
        self.cell_mm, self.half_mm = segment.bixel_mm / segment.sub_bixels, fluence_mu.shape[1] * segment.bixel_mm / 2
        # A faint map cannot use the full dose rate, and a lower ceiling keeps the numbers near 1.
        full_mu = machine.dose_rate_mu_s / machine.control_points_per_s * (1 - MARGIN)
        self.unit_mu = min(full_mu, 20 * float(fluence_mu.max()) or full_mu)
        targets = np.ascontiguousarray(np.repeat(fluence_mu, segment.sub_bixels, axis=1) / self.unit_mu, dtype=float)
        reach_mm = min(machine.leaf_speed_mm_s / machine.control_points_per_s, 4 * self.half_mm)
        reach, gap = reach_mm / self.cell_mm * (1 - MARGIN), machine.min_gap_mm / self.cell_mm * (1 + MARGIN)
        shape = (len(targets), 2, intervals + 1)
        lowest, highest = np.zeros(shape), np.full(shape, float(targets.shape[1]))
        self._anchor, self._spring = np.zeros(shape), np.zeros(shape)
        self._fixed = {point: mm for point, mm in ((0, segment.start_mm), (-1, segment.end_mm)) if mm is not None}
        for point, border_mm in self._fixed.items():
            lowest[..., point] = highest[..., point] = self._cells(border_mm)
        self.rows = [
            _tightened(Row(target, low, high, reach, gap, anchor.ravel(), spring.ravel()))
            for target, low, high, anchor, spring in zip(
                targets, lowest, highest, self._anchor, self._spring, strict=True
            )
        ]
        self.work = workspace(intervals + 1, targets.shape[1])
        self.random = np.random.default_rng(0)

    def pull(self, point: int, towards_mm: np.ndarray, stiffness: float) -> None:
        """Tie one control point to positions [left or right, row] with springs, whose stiffness is in MU² per mm²."""
        self._anchor[..., point] = self._cells(towards_mm)
        self._spring[..., point] = stiffness * self.segment.sub_bixels * (self.cell_mm / self.unit_mu) ** 2

    def trajectory(self, plan: Plan) -> Trajectory:
        leaves = plan.leaves.reshape(len(self.rows), 2, -1).transpose(1, 2, 0)
        leaves_mm = np.clip(leaves * self.cell_mm - self.half_mm, -self.half_mm, self.half_mm)
        for point, border_mm in self._fixed.items():
            leaves_mm[:, point] = border_mm
        time_s = np.arange(self.intervals + 1) / self.segment.machine.control_points_per_s
        return Trajectory(time_s, np.concatenate([[0], np.cumsum(plan.rate * self.unit_mu)]), *leaves_mm)

    def _cells(self, border_mm: np.ndarray) -> np.ndarray:
        return (border_mm.T + self.half_mm) / self.cell_mm

    def race(self, effort: Effort, leftward: bool) -> Plan:
        # Rows that sweep the same way reach the map's valleys together, and so gain from the same dip in the rate.
        # The full rate gets the longest first search: when time is short it is best, and each row must pick a peak.
        first_starts = effort.changes * (1 + 8 // self.intervals)
        plans = [self.improve(self.blank(np.ones(self.intervals)), first_starts, effort.changes, float(leftward))]
        for index in range(1, effort.profiles):
            if plans[-1].error < EXACT * len(self.rows):
                return plans[-1]
            plans.append(self.improve(self.blank(self._profile(index)), 2, 1, float(leftward)))
        for _ in range(effort.rounds):
            survivors = sorted(plans, key=lambda plan: plan.error)[: (len(plans) + 1) // 2]
            plans = [self.improve(plan, 1, effort.changes) for plan in survivors]
            for _ in range(effort.kicks if len(plans) == 1 else 0):
                plans = [min(plans[0], self.improve(self._kicked(plans[0]), 0, 3), key=lambda plan: plan.error)]
        return min(plans, key=lambda plan: plan.error)

    def blank(self, rate: np.ndarray) -> Plan:
        return Plan(np.zeros((len(self.rows), 2 * self.intervals + 2)), rate)

    def improve(self, plan: Plan, fresh: int, changes: int, leftward: float = 0.5) -> Plan:
        seeds = self.random.integers(2**31, size=len(self.rows)).tolist()
        error = sum(
            search_row(leaves, plan.rate, row, self.work, fresh, changes, leftward, seed)
            for leaves, row, seed in zip(plan.leaves, self.rows, seeds, strict=True)
        )
        plan.error = tune_rate(plan.leaves, plan.rate, self.rows, self.work, error, 3, 1e-4)
        return plan

    def _profile(self, index: int) -> np.ndarray:
        """Return by turns a ragged dose rate and one with a dip."""
        if index % 2:
            return np.minimum(self.random.uniform(0.3, 1.3, self.intervals), 1)
        depth, middle, width = self.random.uniform([0.5, 0, 0.1], [1.3, 1, 0.4])
        along = (np.arange(self.intervals) + 0.5) / self.intervals
        return np.maximum(1 - depth * np.exp(-(((along - middle) / width) ** 2)), 0.05)

    def _kicked(self, plan: Plan) -> Plan:
        """Return a copy with one interval's rate switched, or with one interval moved to another place."""
        rate, leaves = plan.rate.copy(), plan.leaves.reshape(len(self.rows), 2, -1)
        old, new = self.random.integers(self.intervals, size=2)
        if self.random.random() < 0.5:
            rate[old] = 1 if rate[old] < 0.6 else 0.2
        else:
            rate = np.insert(np.delete(rate, old), new, rate.mean())
            leaves = np.delete(leaves, old + self.random.integers(2), axis=2)
            leaves = np.insert(leaves, new, leaves[..., new], axis=2)
        return Plan(leaves.reshape(plan.leaves.shape).copy(), rate)

    def polish(self, plan: Plan) -> Plan:
        """Converge fully. The error has a kink where a leaf rests on a cell's edge, but is smooth inside a cell."""
        for nudge in (1e-3, -1e-3, 0):
            error = 0.0
            for leaves, row in zip(plan.leaves, self.rows, strict=True):
                descend(leaves, plan.rate, row, self.work, 30, 1e-7, NO_RIVAL)
                cell = np.floor(leaves + nudge)
                lowest = np.maximum(np.minimum(cell + MARGIN, leaves), row.lowest)
                highest = np.minimum(np.maximum(cell + 1 - MARGIN, leaves), row.highest)
                confined = _tightened(row._replace(lowest=lowest, highest=highest))
                error += descend(leaves, plan.rate, confined, self.work, 30, 1e-7, NO_RIVAL)
            plan.error = tune_rate(plan.leaves, plan.rate, self.rows, self.work, error, 5, 1e-7)
        return plan


def _tightened(row: Row) -> Row:
    """Narrow each position's range to what the other positions' ranges, the leaf speed and the gap leave of it."""
    lowest, highest = row.lowest.reshape(2, -1), row.highest.reshape(2, -1)
    travel = np.arange(lowest.shape[1]) * row.reach
    between = np.abs(travel[:, None] - travel)
    lowest, highest = (lowest[:, None] - between).max(axis=2), (highest[:, None] + between).min(axis=2)
    lowest[1], highest[0] = np.maximum(lowest[1], lowest[0] + row.gap), np.minimum(highest[0], highest[1] - row.gap)
    return row._replace(lowest=lowest.ravel(), highest=highest.ravel())
