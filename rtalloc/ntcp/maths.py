"""The one dose that a complication model takes of an organ, in a course that mixes plans and modalities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rtalloc.dose import bed_gy, equivalent_dose_gy, geud_gy

Distribution = tuple[np.ndarray, np.ndarray]  # values and volumes, each [voxel]


class Measure(NamedTuple):
    """An organ's generalised equivalent uniform dose (gEUD), which for n = 1 is its mean dose.

    With `alpha_beta_gy`, each voxel's dose is first corrected to `in_fractions`, or else to fractions of `fraction_gy`.
    """

    organ: str
    n: float = 1.0
    alpha_beta_gy: float | None = None
    fraction_gy: float = 2.0
    in_fractions: int | None = None

    @property
    def is_plain_mean(self) -> bool:
        return self.n == 1 and self.alpha_beta_gy is None

    @property
    def is_linear(self) -> bool:
        """Whether it adds over fractions, so that it does not matter which voxels coincide."""
        return self.n == 1 and self.in_fractions is None

    def effect(self, dose_gy: np.ndarray, fractions: int) -> np.ndarray:
        """Return what adds up in a voxel: the course's dose, or its BED. In Gy, and in the shape of `dose_gy`."""
        return dose_gy if self.alpha_beta_gy is None else bed_gy(dose_gy, fractions, self.alpha_beta_gy)

    def of(self, effect_gy: np.ndarray, volume: np.ndarray) -> float:
        """Return the measure in Gy, from effects and volumes (in any unit) that are both [voxel]."""
        if self.alpha_beta_gy and self.in_fractions:
            scale_gy = self.in_fractions * self.alpha_beta_gy
            effect_gy = scale_gy / 2 * (np.sqrt(1 + 4 * effect_gy / scale_gy) - 1)
        elif self.alpha_beta_gy:
            effect_gy = equivalent_dose_gy(effect_gy, self.alpha_beta_gy, self.fraction_gy)
        return float(geud_gy(effect_gy, volume, self.n))


@dataclass(frozen=True, eq=False)
class OrganDose:
    """One plan's whole-course doses: the measure itself as `dose_gy[modality]`, or voxels as `[modality, voxel]`."""

    dose_gy: np.ndarray
    volume: np.ndarray | None = None  # [voxel], in any unit
    paired: bool = True  # False: the voxels were paired by assumption, from two DVHs

    def with_pairing(self, measure: Measure, worst: bool) -> "OrganDose":
        """Pair two DVHs for the highest value of the measure, or for the lowest.

        Hottest with hottest is the worst where the measure is convex in a voxel's dose, and the best where concave.
        """
        if self.paired or self.volume is None:
            return self
        is_convex = measure.n <= 1 and measure.in_fractions is None
        sign = 1 if worst == is_convex else -1
        photons = self.dose_gy[0], self.volume
        protons = sign * self.dose_gy[1], self.volume
        (photon_gy, proton_gy), volume = _by_rank([photons, protons])
        return replace(self, dose_gy=np.array([photon_gy, sign * proton_gy]), volume=volume)


def course_dose_gy(
    measure: Measure, plans: Sequence[OrganDose], fractions: Sequence[int], counts: np.ndarray
) -> np.ndarray:
    """Return the measure in Gy as [course], given each course's fractions as `counts[course, plan, modality]`.

    `fractions[plan]` make a plan's whole course. Different plans' voxels are paired hottest with hottest.
    """
    dose_gy = np.zeros(len(counts))
    by_voxel = []  # the plans whose measures cannot simply be added
    for plan, whole, count in zip(plans, fractions, counts.swapaxes(0, 1), strict=True):
        if plan.volume is None:
            dose_gy += count @ plan.dose_gy / whole
        elif measure.is_linear:
            alone_gy = [measure.of(effect_gy, plan.volume) for effect_gy in measure.effect(plan.dose_gy, whole)]
            dose_gy += count @ alone_gy / whole
        elif count.any():
            by_voxel.append((count / whole, measure.effect(plan.dose_gy, whole), plan.volume))
    if by_voxel:
        for course in range(len(counts)):
            parts = [(shares[course] @ effect_gy, volume) for shares, effect_gy, volume in by_voxel]
            dose_gy[course] += measure.of(*_added_by_rank(parts))
    return dose_gy


def _added_by_rank(parts: Sequence[Distribution]) -> Distribution:
    if len(parts) == 1:
        return parts[0]
    values, volume = _by_rank(parts)
    return np.sum(values, axis=0), volume


def _by_rank(parts: Sequence[Distribution]) -> tuple[list[np.ndarray], np.ndarray]:
    """Cut distributions into the same slices of volume. Return their ascending values and the shares, as [slice]."""
    curves = [_cumulative(values, volume) for values, volume in parts]
    cuts = np.unique(np.concatenate([below for _, below in curves]))
    return [values[np.searchsorted(below, cuts)] for values, below in curves], np.diff(cuts, prepend=0)


def _cumulative(values: np.ndarray, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values in ascending order, and the share of the volume up to each. All are [voxel]."""
    order = np.argsort(values)
    below = np.cumsum(volume[order])
    return values[order], below / below[-1]
