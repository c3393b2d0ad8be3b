"""Dose objectives and goals on a sample of voxels, with a slope that is brought up to date a few blocks at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy  # which loads a subpackage on first use
from scipy import sparse

from rtalloc import limits
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.fluence import Penalty, sample_of
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.lanes import LANES
from rtalloc.arc.maths.packed import Packed, add_block_slope, block_dose, neighbour_blocks, pack
from rtalloc.arc.maths.tracks import beamlet_columns, map_shape
from rtalloc.compiled import compiled
from rtalloc.dose import Dvh

_WHOLE = 3  # a goal's structure is held whole up to this many times `sample_voxels`
_NEAR_SHARE = 0.01  # of the prescription: a voxel this near to a penalty may reach it within a round
_PARTS = 4  # of a sum, however many threads there are, so that their number changes no result


class _Sample(NamedTuple):
    voxels: np.ndarray
    volume_cc: np.ndarray  # that each stands for


class _Layout:
    """Where the sampled voxels lie in an array [block, lane].

    Voxels that pull alike share blocks, so that the blocks that never pull can be left out whole.
    """

    def __init__(self, voxels: np.ndarray, kinds: np.ndarray, locate: Callable[[np.ndarray], np.ndarray]) -> None:
        self._voxels = voxels  # sorted
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        # Each lane has an index into the voxels, or -1.
        self.blocks = np.vstack([np.r_[group, -1][neighbour_blocks(locate(voxels[group]))] for group in groups])
        self._places = np.argsort(self.blocks, axis=None)[-len(voxels) :]

    def places(self, voxels: np.ndarray) -> np.ndarray:
        """Return where these voxels lie in the flattened array."""
        return self._places[np.searchsorted(self._voxels, voxels)]

    def zeros(self) -> np.ndarray:
        return np.zeros(self.blocks.shape, np.float32)

    def filled(self, voxels: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        lanes = self.zeros()
        lanes.flat[self.places(voxels)] = values
        return lanes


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
        squared = [penalty for penalty in penalties if penalty.type != "mean"]
        targets = [penalty for penalty in penalties if penalty.type == "underdose"]
        self.goals = goals
        self.prescription_gy = max(target.dose_gy for target in targets)
        # The cost of 1% too little dose.
        self.one_percent = sum(target.weight * (target.dose_gy / 100) ** 2 for target in targets)

        target_voxels = np.concatenate([target.rows for target in targets])
        goal_samples = [_goal_sample(goal, target_voxels, locate, sample_voxels) for goal in goals]
        self.is_sampled = [len(own.voxels) < len(goal.voxels) for goal, own in zip(goals, goal_samples, strict=True)]
        samples = {penalty: sample_of(penalty.rows, sample_voxels, seed=0) for penalty in penalties}
        voxels = np.unique(np.concatenate([*samples.values(), *(sample.voxels for sample in goal_samples)]))
        in_squared = np.isin(voxels, np.concatenate([samples[penalty] for penalty in squared]))
        in_target = np.isin(voxels, np.concatenate([samples[target] for target in targets]))
        layout = _Layout(voxels, in_squared.astype(int) + in_target, locate)
        self._goal_places = [(layout.places(sample.voxels), sample.volume_cc) for sample in goal_samples]

        self._matrix = pack(_matrices(beams, voxels, on_beam), layout.blocks)
        self._matrix.scales[:] *= fractions
        self._size = sum(len(arc_beams.gantry_deg) for arc_beams in beams) * math.prod(map_shape(beams))
        self.dose_gy = layout.zeros()
        self.voxels = voxels
        self._layout = layout
        self._correction_gy = layout.zeros()  # the true dose less the matrix's, when it was last measured
        self._mean_corrections_gy = np.zeros(len(goals))
        self._by_dose = layout.zeros()
        self._slope = np.zeros(self._size, np.float32)

        weights = {penalty: layout.filled(own, penalty.weight / len(own)) for penalty, own in samples.items()}
        self._set_terms(squared, weights, layout)
        self._set_means(targets[0], weights, goal_samples, layout)

    def _set_terms(self, squared: list[Penalty], weights: dict[Penalty, np.ndarray], layout: _Layout) -> None:
        """The goals' terms have no weight and no level until `aim` sets them."""
        self._first_goal = len(squared)
        self._goal_weights = np.zeros(len(self.goals))
        term_weights = [weights[penalty] for penalty in squared] + [layout.zeros() for _ in self.goals]
        self._weights = np.stack(term_weights, axis=1)  # [block, term, lane]
        sides = [-1 if penalty.type == "underdose" else 1 for penalty in squared]
        self._sides = np.array(sides + [goal.side for goal in self.goals], np.float32)
        self._levels_gy = np.array([penalty.dose_gy for penalty in squared] + [0.0] * len(self.goals), np.float32)

    def _set_means(
        self, target: Penalty, weights: dict[Penalty, np.ndarray], goal_samples: list[_Sample], layout: _Layout
    ) -> None:
        """A mean is linear in the fluence, so it needs no voxels after this."""
        self._mean_weights = sum((weights[penalty] for penalty in weights if penalty.type == "mean"), layout.zeros())
        self._mean_slope = self._by_fluence(self._mean_weights)
        self._target_mean = self._by_fluence(weights[target] / np.float32(target.weight * target.dose_gy))
        self._goal_means = {
            index: self._by_fluence(layout.filled(sample.voxels, sample.volume_cc / sample.volume_cc.sum()))
            for index, sample in enumerate(goal_samples)
            if self.goals[index].metric.kind == "mean"
        }

    def coverage(self, fluence: np.ndarray) -> float:
        """Return the first target's mean dose, as a share of its prescription."""
        return _dot(self._target_mean, fluence)

    def measure(self, fluence: np.ndarray, pool: ThreadPoolExecutor, true_gy: np.ndarray | None = None) -> np.ndarray:
        """Calculate `dose_gy` anew, and return a copy.

        Where the matrix only comes near the dose, `true_gy` is this fluence's dose in `voxels`. Until the next
        measurement, the difference is added to every dose.
        """
        parts = np.array_split(np.arange(len(self.dose_gy)), _PARTS)
        list(pool.map(lambda blocks: _measure(self._matrix, blocks, fluence, self.dose_gy), parts))
        if true_gy is not None:
            self._correction_gy = self._layout.filled(self.voxels, true_gy) - self.dose_gy
            self.dose_gy += self._correction_gy
            for index in self._goal_means:
                places, volume_cc = self._goal_places[index]
                self._mean_corrections_gy[index] = np.average(self._correction_gy.flat[places], weights=volume_cc)
        return self.dose_gy.copy()

    def objective(self, dose_gy: np.ndarray) -> float:
        squares = self._weights * np.square(np.maximum(self._past_gy(dose_gy), 0))
        return float(squares[:, : self._first_goal].sum(dtype=float)) + _dot(self._mean_weights, dose_gy)

    def dvhs(self, dose_gy: np.ndarray) -> list[Dvh]:
        return [Dvh(dose_gy.flat[places].astype(float), volume_cc) for places, volume_cc in self._goal_places]

    def aim(self, aims_gy: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Set each goal's term and the whole slope at the measured dose. Return the blocks that pull, or nearly do."""
        self._levels_gy[self._first_goal :] = aims_gy
        self._goal_weights = weights
        self._weights[:, self._first_goal :] = 0
        for index, (goal, dvh) in enumerate(zip(self.goals, self.dvhs(self.dose_gy), strict=True)):
            if index not in self._goal_means:
                places, _ = self._goal_places[index]
                block, lane = np.divmod(places, LANES)
                self._weights[block, self._first_goal + index, lane] = weights[index] * goal.held_shares(dvh)
        past_gy = self._past_gy(self.dose_gy)
        self._by_dose[:] = np.sum(2 * self._sides[:, None] * self._weights * past_gy.clip(0), axis=1)
        self._slope = self._by_fluence(self._by_dose) + self._mean_slope
        pulls = (past_gy > -_NEAR_SHARE * self.prescription_gy) & (self._weights > 0)
        return np.flatnonzero(pulls.any(axis=(1, 2)))

    def slope(self, fluence: np.ndarray, blocks: np.ndarray, batches: int, pool: ThreadPoolExecutor) -> np.ndarray:
        """Estimate the slope by fluence, from one of so many batches of blocks (SAGA, Defazio et al. 2014).

        The other batches keep their last slopes, and are taken to have changed as this one has.
        """
        terms = (self._weights, self._sides, self._levels_gy)

        def update(part: np.ndarray) -> np.ndarray:
            return _update(self._matrix, part, fluence, *terms, self._correction_gy, self.dose_gy, self._by_dose)

        parts = [blocks[part::_PARTS].copy() for part in range(_PARTS)]  # a strided view would be compiled apart
        change = sum(pool.map(update, parts))
        slope = self._slope + np.float32(batches) * change
        self._slope += change
        for index, mean in self._goal_means.items():
            side = self.goals[index].side
            mean_gy = _dot(mean, fluence) + self._mean_corrections_gy[index]
            past_gy = max(side * (mean_gy - self._levels_gy[self._first_goal + index]), 0)
            slope += np.float32(2 * self._goal_weights[index] * side * past_gy) * mean
        return slope

    def _past_gy(self, dose_gy: np.ndarray) -> np.ndarray:
        """Return how far each dose lies on the harmful side of each level, as [block, term, lane]."""
        return self._sides[:, None] * (dose_gy[:, None] - self._levels_gy[:, None])

    def _by_fluence(self, by_dose: np.ndarray) -> np.ndarray:
        return _transposed(self._matrix, np.flatnonzero(by_dose.any(axis=1)), by_dose, self._size)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sum(first * second))  # BLAS would sum in an order that depends on its threads


def _goal_sample(goal: Goal, target: np.ndarray, locate: Callable[[np.ndarray], np.ndarray], count: int) -> _Sample:
    """Hot spots lie near the target, so all voxels there are kept."""
    if len(goal.voxels) <= _WHOLE * count:
        return _Sample(goal.voxels, np.full(len(goal.voxels), goal.voxel_cc))
    distance_mm, _ = scipy.spatial.KDTree(locate(target)).query(locate(goal.voxels))
    near, far = np.split(goal.voxels[np.argsort(distance_mm, kind="stable")], [(_WHOLE - 1) * count])
    stands_for = np.r_[np.ones(len(near)), np.full(count, len(far) / count)]
    return _Sample(np.r_[near, sample_of(np.sort(far), count, seed=0)], stands_for * goal.voxel_cc)


def _matrices(
    beams: Sequence[Beams], voxels: np.ndarray, on_beam: Callable[[int, int], None]
) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """Yield each beam's Gy/MU as [voxel, beamlet], with its beamlets' places in the fluence."""
    sources = [(arc_beams, beam) for arc_beams in beams for beam in range(len(arc_beams.gantry_deg))]
    nonzeros = 0
    for done, ((arc_beams, beam), columns) in enumerate(zip(sources, beamlet_columns(beams), strict=True), 1):
        matrix = arc_beams.dose(beam, voxels)
        nonzeros += matrix.nnz
        limits.require_within(
            nonzeros * len(sources) / max(done, 10),
            limits.PACKED_NONZEROS,
            "The non-zeros in the dose matrix for refinement",
            "Lower `sample_voxels` or `arcs`.",
        )
        on_beam(done, len(sources))
        yield matrix, columns


@compiled(nogil=True)
def _measure(matrix: Packed, blocks: np.ndarray, fluence: np.ndarray, dose_gy: np.ndarray) -> None:
    for block in blocks:
        block_dose(matrix, block, fluence, dose_gy)


@compiled
def _transposed(matrix: Packed, blocks: np.ndarray, by_dose: np.ndarray, size: int) -> np.ndarray:
    slope = np.zeros(size, np.float32)
    for block in blocks:
        add_block_slope(matrix, block, by_dose[block], slope)
    return slope


@compiled(nogil=True)
def _update(
    matrix: Packed,
    blocks: np.ndarray,
    fluence: np.ndarray,
    weights: np.ndarray,
    sides: np.ndarray,
    levels_gy: np.ndarray,
    correction_gy: np.ndarray,
    dose_gy: np.ndarray,
    by_dose: np.ndarray,
) -> np.ndarray:
    """Bring these blocks' dose and slope up to date, and return what that changes in the slope by fluence."""
    change = np.zeros(len(fluence), np.float32)
    step = np.zeros(LANES, np.float32)
    for block in blocks:
        block_dose(matrix, block, fluence, dose_gy)
        for lane in range(LANES):
            dose_gy[block, lane] += correction_gy[block, lane]
            slope = 0.0
            for term in range(len(sides)):
                past_gy = max(sides[term] * (dose_gy[block, lane] - levels_gy[term]), 0.0)
                slope += 2 * sides[term] * weights[block, term, lane] * past_gy
            step[lane] = slope - by_dose[block, lane]
            by_dose[block, lane] = slope
        if step.any():  # while the block is still in the processor's cache
            add_block_slope(matrix, block, step, change)
    return change
