"""The matching oracle: the leaf paths and dose rates that come closest to a fluence map in a given time.

At a given dose rate the rows are independent, so the search has two levels. Candidates with different dose-rate
profiles race, and the worse half is dropped after each round. In a round each row searches by itself, and then the rate
and all leaves descend together. The random numbers depend on nothing outside the call.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtalloc.arc.maths.descent import EXACT, NO_RIVAL, Row, descend, row_error, workspace
from rtalloc.arc.maths.dose_rate import tune_rate
from rtalloc.arc.maths.model import Machine, Trajectory
from rtalloc.arc.maths.search import search_row

VERSION = 7  # in the store's keys: raise it with any change that moves a value
MARGIN = 1e-9  # inside the limits, so that rounding breaks none


@dataclass(frozen=True)
class Race:
    profiles: int  # of the dose rate, that race the full one
    rounds: int
    changes: int  # tried on each row in a late round


DRAFT = Race(profiles=2, rounds=1, changes=3)
_QUICK = Race(profiles=10, rounds=7, changes=8)
EFFORTS = {"standard": [_QUICK], "thorough": [_QUICK, Race(profiles=64, rounds=26, changes=20)]}  # so it is never worse


@dataclass(eq=False)
class Candidate:
    leaves: np.ndarray  # [row, leaf], in the units of `descent`
    rate: np.ndarray  # [interval], as a share of the full rate
    error: float = NO_RIVAL


@dataclass(frozen=True, eq=False)
class Segment:
    """All that decides a match, apart from the time and the effort.

    `start_mm` and `end_mm` fix the leaves at a border, as [left or right, row].
    """

    fluence_mu: np.ndarray  # [row, column]
    bixel_mm: float
    machine: Machine
    sub_bixels: int = 4
    start_mm: np.ndarray | None = None
    end_mm: np.ndarray | None = None


def match(segment: Segment, intervals: int, effort: str = "standard") -> Trajectory:
    """Match a map in so many control-point intervals, which must let the leaves get from one border to the other."""
    search = Search(segment, intervals)
    start_mm = 0 if segment.start_mm is None else segment.start_mm.mean()
    end_mm = 0 if segment.end_mm is None else segment.end_mm.mean()
    if effort == "draft":
        return search.trajectory(search.race(DRAFT, leftward=end_mm < start_mm))
    longer = 3 if len(search.rows) <= 2 else 1  # so few rows are cheap, and one unlucky row decides their total
    sizes = [replace(size, changes=longer * size.changes) for size in EFFORTS[effort]]
    winners = [search.polish(search.race(size, leftward=end_mm < start_mm)) for size in sizes]
    best = min(winners, key=_error)
    if best.error >= sum(row.target @ row.target for row in search.rows):  # no better than no dose, as for an empty map
        best.rate[:] = 0
    return search.trajectory(best)


class Search:
    """One segment in one time, in the units of `descent`, and the moves that improve a candidate for it."""

    def __init__(self, segment: Segment, intervals: int) -> None:
        machine = segment.machine
        rows, columns = segment.fluence_mu.shape
        self.segment = segment
        self.intervals = intervals
        self.cell_mm = segment.bixel_mm / segment.sub_bixels
        self.half_mm = columns * segment.bixel_mm / 2
        # A faint map cannot use the full dose rate, and a lower ceiling keeps the numbers near 1.
        full_mu = machine.dose_rate_mu_s / machine.control_points_per_s * (1 - MARGIN)
        self.unit_mu = min(full_mu, max(8 * float(segment.fluence_mu.max()), 1e-6))
        self._anchor = np.zeros((rows, 2, intervals + 1))
        self._spring = np.zeros((rows, 2, intervals + 1))
        borders_mm = {0: segment.start_mm, -1: segment.end_mm}
        self._fixed_mm = {point: border_mm for point, border_mm in borders_mm.items() if border_mm is not None}
        self.rows = self._rows()
        self.work = workspace(intervals + 1, columns * segment.sub_bixels)
        self.random = np.random.default_rng(0)

    def _rows(self) -> list[Row]:
        """Each row's anchor and spring are views, so that `pull` changes them."""
        machine = self.segment.machine
        cell_mu = np.repeat(self.segment.fluence_mu, self.segment.sub_bixels, axis=1)
        targets = np.ascontiguousarray(cell_mu / self.unit_mu, dtype=float)
        reach_mm = min(machine.leaf_speed_mm_s / machine.control_points_per_s, 4 * self.half_mm)
        reach = reach_mm / self.cell_mm * (1 - MARGIN)
        gap = machine.min_gap_mm / self.cell_mm * (1 + MARGIN)
        lowest = np.zeros(self._anchor.shape)
        highest = np.full(self._anchor.shape, float(targets.shape[1]))
        for point, border_mm in self._fixed_mm.items():
            lowest[..., point] = highest[..., point] = self._cells(border_mm)
        by_row = zip(targets, lowest, highest, self._anchor, self._spring, strict=True)
        return [
            _tightened(Row(target, low, high, reach, gap, anchor.ravel(), spring.ravel()))
            for target, low, high, anchor, spring in by_row
        ]

    def _cells(self, border_mm: np.ndarray) -> np.ndarray:
        return (border_mm.T + self.half_mm) / self.cell_mm

    def pull(self, point: int, towards_mm: np.ndarray, stiffness: float) -> None:
        """Tie one control point to positions [left or right, row] with springs, whose stiffness is in MU² per mm²."""
        self._anchor[..., point] = self._cells(towards_mm)
        self._spring[..., point] = stiffness * self.segment.sub_bixels * (self.cell_mm / self.unit_mu) ** 2

    def trajectory(self, candidate: Candidate) -> Trajectory:
        leaves = candidate.leaves.reshape(len(self.rows), 2, -1).transpose(1, 2, 0)
        leaves_mm = np.clip(leaves * self.cell_mm - self.half_mm, -self.half_mm, self.half_mm)
        for point, border_mm in self._fixed_mm.items():
            leaves_mm[:, point] = border_mm
        time_s = np.arange(self.intervals + 1) / self.segment.machine.control_points_per_s
        mu = np.concatenate([[0], np.cumsum(candidate.rate * self.unit_mu)])
        return Trajectory(time_s, mu, *leaves_mm)

    def race(self, size: Race, leftward: bool) -> Candidate:
        # Rows that sweep the same way reach the map's valleys together, and so gain from the same dip in the rate.
        # The full rate gets the longest first search: when time is short it is best, and each row must pick a peak.
        first_starts = size.changes * (1 + 8 // self.intervals)
        full_rate = self._standing_still(np.ones(self.intervals))
        candidates = [self.improve(full_rate, first_starts, size.changes, float(leftward))]
        for rate in self._profiles(size.profiles):
            if candidates[-1].error < EXACT * len(self.rows):
                return candidates[-1]
            candidates.append(self.improve(self._standing_still(rate), 2, 1, float(leftward)))
        for _ in range(size.rounds):
            candidates.sort(key=_error)
            kept = candidates[: (len(candidates) + 1) // 2]
            for candidate, dropped in zip(kept, candidates[len(kept) :], strict=False):
                self._take_better_rows(candidate, dropped)
            changes = size.changes if len(kept) <= 3 else size.changes // 4
            candidates = [self.improve(candidate, 1, changes) for candidate in kept]
        return min(candidates, key=_error)

    def improve(self, candidate: Candidate, fresh: int, changes: int, leftward: float = 0.5) -> Candidate:
        """Search each row with so many fresh starts and changes, then tune the rate. The candidate is changed."""
        seeds = self.random.integers(2**31, size=len(self.rows)).tolist()
        error = sum(
            search_row(leaves, candidate.rate, row, self.work, fresh, changes, leftward, seed)
            for leaves, row, seed in zip(candidate.leaves, self.rows, seeds, strict=True)
        )
        candidate.error = tune_rate(candidate.leaves, candidate.rate, self.rows, self.work, error, 3, 1e-4)
        return candidate

    def polish(self, candidate: Candidate) -> Candidate:
        """Converge fully. The error has a kink where a leaf rests on a cell's edge, but is smooth inside a cell."""
        for nudge in (1e-3, -1e-3, 0):
            error = 0.0
            for leaves, row in zip(candidate.leaves, self.rows, strict=True):
                descend(leaves, candidate.rate, row, self.work, 30, 1e-7, NO_RIVAL)
                cell = np.floor(leaves + nudge)
                lowest = np.maximum(np.minimum(cell + MARGIN, leaves), row.lowest)
                highest = np.minimum(np.maximum(cell + 1 - MARGIN, leaves), row.highest)
                confined = _tightened(row._replace(lowest=lowest, highest=highest))
                error += descend(leaves, candidate.rate, confined, self.work, 30, 1e-7, NO_RIVAL)
            candidate.error = tune_rate(candidate.leaves, candidate.rate, self.rows, self.work, error, 5, 1e-7)
        return candidate

    def _standing_still(self, rate: np.ndarray) -> Candidate:
        """Return a candidate whose leaves stand at the edges of each row's fluence."""
        lit = np.array([row.target > 0 for row in self.rows])
        edges = np.stack([lit.argmax(axis=1), lit.shape[1] - lit[:, ::-1].argmax(axis=1)], axis=1)
        edges[~lit.any(axis=1)] = 0
        return Candidate(np.repeat(edges, self.intervals + 1, axis=1).astype(float), rate)

    def _take_better_rows(self, candidate: Candidate, other: Candidate) -> None:
        """Take each of the other's rows that does better at the candidate's own dose rate."""
        for own_leaves, other_leaves, row in zip(candidate.leaves, other.leaves, self.rows, strict=True):
            error = row_error(own_leaves, candidate.rate, row, self.work.residual)
            if descend(other_leaves, candidate.rate, row, self.work, 25, 1e-3, error) < error:
                own_leaves[:] = other_leaves

    def _profiles(self, count: int) -> Iterator[np.ndarray]:
        """Yield dose rates to start from: the lowest with enough MU, with a dip at each place in turn, and ragged."""
        needed = max(np.maximum(np.diff(row.target, prepend=0), 0).sum() for row in self.rows) / self.intervals
        if 0 < needed < 0.4:
            yield np.full(self.intervals, needed)
        level = min(4 * needed, 1)
        along = (np.arange(self.intervals) + 0.5) / self.intervals
        for middle in (np.arange(count // 2) + 0.5) / (count // 2):
            depth, width = self.random.uniform([0.7, 0.1], [1.3, 0.35])
            yield level * np.maximum(1 - depth * np.exp(-(((along - middle) / width) ** 2)), 0.05)
            yield level * np.minimum(self.random.uniform(0.3, 1.3, self.intervals), 1)


def _error(candidate: Candidate) -> float:
    return candidate.error


def _tightened(row: Row) -> Row:
    """Narrow each position's range to what the other positions' ranges, the leaf speed and the gap leave of it."""
    travel = np.arange(row.lowest.size // 2) * row.reach
    between = np.abs(travel[:, None] - travel)
    lowest = (row.lowest.reshape(2, 1, -1) - between).max(axis=2)
    highest = (row.highest.reshape(2, 1, -1) + between).min(axis=2)
    lowest[1] = np.maximum(lowest[1], lowest[0] + row.gap)
    highest[0] = np.minimum(highest[0], highest[1] - row.gap)
    return row._replace(lowest=lowest.ravel(), highest=highest.ravel())
