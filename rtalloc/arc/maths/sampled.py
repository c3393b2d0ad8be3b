"""Dose objectives and goals on a sample of voxels, with a slope that is brought up to date a few blocks at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rtalloc import limits
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.fluence import Penalty, sample_of
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.lanes import LANES
from rtalloc.arc.maths.packed import Packed, add_block_slope, block_dose, neighbour_blocks, pack
from rtalloc.arc.maths.tracks import beamlet_columns, map_shape
from rtalloc.dose import Dvh

_WHOLE = 3  # a goal's structure is held whole up to this many times `sample_voxels`
_NEAR_GY = 0.01  # of the prescription: a voxel this near to a penalty may reach it within a round
_PARTS = 4  # of a sum, however many threads there are, so that their number changes no result


class SampledDose:
    """Doses are for the whole course, as [block, lane]. Fluence is a flat [beam, row, column], in MU a fraction.

    Each under- or overdose penalty, and then each goal, is a term: weighted squares of dose past a level.
    """

    def __init__(
        self,
        beams: Sequence[Beams],
        locate: Callable[[np.ndarray], np.ndarray],
        fractions: int,
        penalties: Sequence[Penalty],
        goals: Sequence[Goal],
        sample_voxels: int,
        on_beam: Callable[[int, int], None],
    ) -> None:
        penalties = [penalty for penalty in penalties if penalty.weight > 0]
        squares = [penalty for penalty in penalties if penalty.type != "mean"]
        targets = [penalty for penalty in squares if penalty.type == "underdose"]
        self.prescription_gy = max(penalty.dose_gy for penalty in targets)
        self.goals, self._squares = goals, len(squares)
        target_voxels = np.concatenate([penalty.rows for penalty in targets])
        goal_samples = [_goal_sample(goal, target_voxels, locate, sample_voxels) for goal in goals]
        self.is_sampled = [len(held) < len(goal.voxels) for goal, (held, _) in zip(goals, goal_samples, strict=True)]
        samples = {penalty: sample_of(penalty.rows, sample_voxels, seed=0) for penalty in penalties}
        voxels = np.unique(np.concatenate([*samples.values(), *(held for held, _ in goal_samples)]))

        # Voxels that pull alike share blocks, so that the blocks that never pull can be left out whole.
        kind = sum(np.isin(voxels, np.concatenate([samples[p] for p in among])) * 1 for among in (squares, targets))
        groups = [np.flatnonzero(kind == each) for each in np.unique(kind)]
        blocks = np.vstack([np.r_[rows, -1][neighbour_blocks(locate(voxels[rows]))] for rows in groups])
        self._matrix = pack(_matrices(beams, voxels, on_beam), blocks)
        self._matrix.scales[:] *= fractions
        self._size = sum(len(each.gantry_deg) for each in beams) * int(np.prod(map_shape(beams)))
        place = np.argsort(blocks, axis=None)[-len(voxels) :]

        def spread(held: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
            lanes = np.zeros(blocks.shape, np.float32)
            lanes.flat[place[np.searchsorted(voxels, held)]] = weights
            return lanes

        weights = {penalty: spread(held, penalty.weight / len(held)) for penalty, held in samples.items()}
        self._mean_weights = sum((weights[p] for p in penalties if p.type == "mean"), spread(voxels, 0))
        self._goal_places = [(place[np.searchsorted(voxels, held)], cc) for held, cc in goal_samples]
        self._weights = np.stack([*(weights[p] for p in squares), *(spread(voxels, 0) for _ in goals)], axis=1)
        self._sides = np.array([-1 if p.type == "underdose" else 1 for p in squares] + [g.side for g in goals], "f4")
        self._levels_gy = np.array([p.dose_gy for p in squares] + [0.0] * len(goals), np.float32)
        self.one_percent = sum(p.weight * (p.dose_gy / 100) ** 2 for p in targets)  # the cost of 1% too little dose

        # A mean is linear in the fluence, so it needs no voxels after this.
        self._mean_slope = self._by_fluence(self._mean_weights)
        self._goal_means = {
            index: self._by_fluence(spread(held, cc / cc.sum()))
            for index, (held, cc) in enumerate(goal_samples)
            if goals[index].metric.kind == "mean"
        }
        self._target_mean = self._by_fluence(weights[targets[0]] / np.float32(targets[0].weight * targets[0].dose_gy))
        self._goal_weights = np.zeros(len(goals))
        self.dose_gy, self._by_dose = np.zeros((2, *blocks.shape), np.float32)
        self._slope = np.zeros(self._size, np.float32)

    def coverage(self, fluence: np.ndarray) -> float:
        """Return the first target's mean dose, as a share of its prescription."""
        return _dot(self._target_mean, fluence)

    def measure(self, fluence: np.ndarray, pool: ThreadPoolExecutor) -> np.ndarray:
        """Calculate `dose_gy` anew, and return a copy."""
        parts = np.array_split(np.arange(len(self.dose_gy)), _PARTS)
        list(pool.map(lambda blocks: _measure(self._matrix, blocks, fluence, self.dose_gy), parts))
        return self.dose_gy.copy()

    def objective(self, dose_gy: np.ndarray) -> float:
        squares = self._weights * np.square(np.maximum(self._past_gy(dose_gy), 0))
        return float(squares[:, : self._squares].sum(dtype=float)) + _dot(self._mean_weights, dose_gy)

    def dvhs(self, dose_gy: np.ndarray) -> list[Dvh]:
        return [Dvh(dose_gy.flat[places].astype(float), cc) for places, cc in self._goal_places]

    def aim(self, aims_gy: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Set each goal's term and the whole slope at the measured dose. Return the blocks that pull, or nearly do."""
        self._levels_gy[self._squares :], self._goal_weights = aims_gy, weights
        self._weights[:, self._squares :] = 0
        for index, (goal, dvh) in enumerate(zip(self.goals, self.dvhs(self.dose_gy), strict=True)):
            if index not in self._goal_means:
                block, lane = np.divmod(self._goal_places[index][0], LANES)
                self._weights[block, self._squares + index, lane] = weights[index] * goal.held_shares(dvh)
        past_gy = self._past_gy(self.dose_gy)
        self._by_dose[:] = np.sum(2 * self._sides[:, None] * self._weights * past_gy.clip(0), axis=1)
        self._slope = self._by_fluence(self._by_dose) + self._mean_slope
        return np.flatnonzero(((past_gy > -_NEAR_GY * self.prescription_gy) & (self._weights > 0)).any(axis=(1, 2)))

    def slope(self, fluence: np.ndarray, blocks: np.ndarray, batches: int, pool: ThreadPoolExecutor) -> np.ndarray:
        """Estimate the slope by fluence, from one of so many batches of blocks (SAGA, Defazio et al. 2014).

        The other batches keep their last slopes, and are taken to have changed as this one has.
        """
        terms = (self._weights, self._sides, self._levels_gy)

        def update(part: np.ndarray) -> np.ndarray:
            return _update(self._matrix, part, fluence, *terms, self.dose_gy, self._by_dose)

        change = sum(pool.map(update, [blocks[part::_PARTS] for part in range(_PARTS)]))
        slope = self._slope + np.float32(batches) * change
        self._slope += change
        for index, mean in self._goal_means.items():
            side, aim_gy = self.goals[index].side, self._levels_gy[self._squares + index]
            slope += (
                np.float32(2 * self._goal_weights[index] * side * max(side * (_dot(mean, fluence) - aim_gy), 0)) * mean
            )
        return slope

    def _past_gy(self, dose_gy: np.ndarray) -> np.ndarray:
        return self._sides[:, None] * (dose_gy[:, None] - self._levels_gy[:, None])

    def _by_fluence(self, by_dose: np.ndarray) -> np.ndarray:
        return _transposed(self._matrix, np.flatnonzero(by_dose.any(axis=1)), by_dose, self._size)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sum(first * second))  # BLAS would sum in an order that depends on its threads


def _goal_sample(
    goal: Goal, target: np.ndarray, locate: Callable[[np.ndarray], np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return voxels and the cc that each stands for. Hot spots lie near the target, so all voxels there are kept."""
    if len(goal.voxels) <= _WHOLE * count:
        return goal.voxels, np.full(len(goal.voxels), goal.voxel_cc)
    distance_mm, _ = KDTree(locate(target)).query(locate(goal.voxels))
    near, far = np.split(goal.voxels[np.argsort(distance_mm, kind="stable")], [(_WHOLE - 1) * count])
    stands_for = np.r_[np.ones(len(near)), np.full(count, len(far) / count)]
    return np.r_[near, sample_of(np.sort(far), count, seed=0)], stands_for * goal.voxel_cc


def _matrices(
    beams: Sequence[Beams], voxels: np.ndarray, on_beam: Callable[[int, int], None]
) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    sources, nonzeros = [(each, beam) for each in beams for beam in range(len(each.gantry_deg))], 0
    for done, ((each, beam), columns) in enumerate(zip(sources, beamlet_columns(beams), strict=True), 1):
        matrix = each.dose(beam, voxels)
        nonzeros += matrix.nnz
        what, fix = "The non-zeros in the dose matrix for refinement", "Lower `sample_voxels` or `arcs`."
        limits.require_within(nonzeros * len(sources) / max(done, 10), limits.PACKED_NONZEROS, what, fix)
        on_beam(done, len(sources))
        yield matrix, columns


@numba.njit(cache=True, nogil=True)
def _measure(matrix: Packed, blocks: np.ndarray, fluence: np.ndarray, dose_gy: np.ndarray) -> None:
    for block in blocks:
        block_dose(matrix, block, fluence, dose_gy)


@numba.njit(cache=True)
def _transposed(matrix: Packed, blocks: np.ndarray, by_dose: np.ndarray, size: int) -> np.ndarray:
    slope = np.zeros(size, np.float32)
    for block in blocks:
        add_block_slope(matrix, block, by_dose[block], slope)
    return slope


@numba.njit(cache=True, nogil=True)
def _update(
    matrix: Packed,
    blocks: np.ndarray,
    fluence: np.ndarray,
    weights: np.ndarray,
    sides: np.ndarray,
    levels_gy: np.ndarray,
    dose_gy: np.ndarray,
    by_dose: np.ndarray,
) -> np.ndarray:
    """Bring these blocks' dose and slope up to date, and return what that changes in the slope by fluence."""
    change, step = np.zeros(len(fluence), np.float32), np.zeros(LANES, np.float32)
    for block in blocks:
        block_dose(matrix, block, fluence, dose_gy)
        for lane in range(LANES):
            slope = 0.0
            for term in range(len(sides)):
                past_gy = max(sides[term] * (dose_gy[block, lane] - levels_gy[term]), 0.0)
                slope += 2 * sides[term] * weights[block, term, lane] * past_gy
            step[lane], by_dose[block, lane] = slope - by_dose[block, lane], slope
        if step.any():  # while the block is still in the processor's cache
            add_block_slope(matrix, block, step, change)
    return change
