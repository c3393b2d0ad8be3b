"""Whether a dose is the same as a reference: by gamma, and by each structure's figures."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # which loads a subpackage on first use

from rtalloc.arc.maths.gamma import gamma, pass_percent
from rtalloc.dose import Dvh, parse_metric

_RELEVANT = 0.12  # of the highest dose: every voxel above it, or near one that is, stays in a sample
_LEAST_SHARE = 0.1  # of the target dose: a target's figure counts as at least this, or one of 0 Gy could not change
_SAMPLED_VOXELS = 3000  # of each structure, where it gets less


class Criteria(NamedTuple):
    percent: float  # of the highest dose
    mm: float
    pass_percent: float
    cut_percent: float  # of the highest dose: gamma judges the voxels above it


class Figure(NamedTuple):
    """A target's may go neither up nor down by more than `allowed_gy`. An organ's may go down freely."""

    structure: str
    metric: str
    is_target: bool
    allowed_gy: float

    def used(self, change_gy: float) -> float:
        """Return the share of the allowance that a change takes."""
        return (abs(change_gy) if self.is_target else change_gy) / self.allowed_gy


class Agreement(NamedTuple):
    pass_percent: float
    changes_gy: np.ndarray  # [figure]
    gamma_used: float  # the share of the failing voxels that are allowed
    used: float  # the largest share of what a criterion allows: up to 1, the dose is the same


@dataclass(frozen=True, eq=False)
class Reference:
    """A dose in some voxels of a lattice. Other doses [voxel] are compared with it."""

    indices: np.ndarray  # [voxel, axis]
    voxel_mm: np.ndarray  # [axis]
    gy: np.ndarray
    counts: np.ndarray  # for how many voxels each stands
    structures: Mapping[str, np.ndarray]  # places in the arrays above
    figures: list[Figure]
    criteria: Criteria

    @cached_property
    def tolerance_gy(self) -> float:
        return float(self.gy.max()) * self.criteria.percent / 100

    @cached_property
    def judged(self) -> np.ndarray:
        return np.flatnonzero(self.gy >= self.gy.max() * self.criteria.cut_percent / 100)

    def cube(self, values: np.ndarray) -> np.ndarray:
        """Return the values on the lattice, with 0 in the other voxels."""
        cube = np.zeros(np.maximum(self.indices.max(axis=0) + 1, 2), values.dtype)
        cube[tuple(self.indices.T)] = values
        return cube

    def gammas(self, gy: np.ndarray) -> np.ndarray:
        """Return [judged voxel]."""
        cube = self.cube(gy)
        axes_mm = [np.arange(count) * step_mm for count, step_mm in zip(cube.shape, self.voxel_mm, strict=True)]
        points_mm = self.indices[self.judged] * self.voxel_mm
        return gamma(self.gy[self.judged], points_mm, cube, axes_mm, self.tolerance_gy, self.criteria.mm, highest=1.05)

    def dvh(self, structure: str, gy: np.ndarray) -> Dvh:
        voxels = self.structures[structure]
        return Dvh(gy[voxels], self.counts[voxels])

    def changes_gy(self, gy: np.ndarray) -> np.ndarray:
        """Return [figure]."""
        return self._figures_gy(gy) - self._own_figures_gy

    def _figures_gy(self, gy: np.ndarray) -> np.ndarray:
        dvhs = {name: self.dvh(name, gy) for name in self.structures}
        return np.array([parse_metric(figure.metric).of(dvhs[figure.structure]) for figure in self.figures])

    @cached_property
    def _own_figures_gy(self) -> np.ndarray:
        return self._figures_gy(self.gy)

    def compare(self, gy: np.ndarray) -> Agreement:
        passed = pass_percent(self.gammas(gy))
        changes_gy = self.changes_gy(gy)
        gamma_used = (100 - passed) / max(100 - self.criteria.pass_percent, 1e-9)
        used = max(gamma_used, *map(Figure.used, self.figures, changes_gy))
        return Agreement(passed, changes_gy, gamma_used, float(used))

    def sample(self) -> tuple[np.ndarray, "Reference"]:
        """Return some of the voxels, and the reference on those. Gamma is the same there, and the figures nearly."""
        reach = int(np.ceil(self.criteria.mm / self.voxel_mm.min()))
        is_relevant = self.cube(self.gy >= _RELEVANT * self.gy.max())
        chances = scipy.ndimage.maximum_filter(is_relevant, 2 * reach + 1)[tuple(self.indices.T)].astype(float)
        for voxels in self.structures.values():
            chances[voxels] = np.maximum(chances[voxels], min(_SAMPLED_VOXELS / len(voxels), 1))
        is_kept = np.random.default_rng(0).random(len(chances)) < chances
        places = np.cumsum(is_kept) - 1
        kept = np.flatnonzero(is_kept)
        structures = {name: places[voxels[is_kept[voxels]]] for name, voxels in self.structures.items()}
        part = replace(
            self, indices=self.indices[kept], gy=self.gy[kept], counts=1 / chances[kept], structures=structures
        )
        return kept, part

    def slopes_gy_mm(self) -> np.ndarray:
        """Return the size of the dose's gradient [voxel]. The skin's own step does not count."""
        cube = np.where(self.cube(np.ones(len(self.gy), bool)), self.cube(self.gy.astype(np.float32)), np.nan)
        squares = np.zeros(len(self.gy))
        for axis, step_mm in enumerate(self.voxel_mm):
            squares += np.nan_to_num(np.gradient(cube, step_mm, axis=axis)[tuple(self.indices.T)]) ** 2
        return np.sqrt(squares)


def figures_of(dvhs: Mapping[str, Dvh], targets: list[str], target_gy: float, percent: float) -> list[Figure]:
    """A target's D95% and D2% may change by `percent` of themselves, and an organ's by that of `target_gy`."""
    figures = []
    for name, dvh in dvhs.items():
        is_target = name in targets
        for metric in ("D95%" if is_target else "Dmean", "D2%"):
            value_gy = parse_metric(metric).of(dvh)
            allowed_gy = percent / 100 * (max(value_gy, _LEAST_SHARE * target_gy) if is_target else target_gy)
            figures.append(Figure(name, metric, is_target, allowed_gy))
    return figures
