"""The one dose that a complication model takes of an organ, in a course that mixes plans and modalities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rtalloc.dose import bed_gy, equivalent_dose_gy, geud_gy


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
        """Return what adds up in a voxel: the course's dose, or its BED."""
        return dose_gy if self.alpha_beta_gy is None else bed_gy(dose_gy, fractions, self.alpha_beta_gy)

    def of(self, effect_gy: np.ndarray, volume: np.ndarray) -> float:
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
        sign = 1 if worst == (measure.n <= 1 and measure.in_fractions is None) else -1
        (photon_gy, proton_gy), volume = _by_rank(
            [(self.dose_gy[0], self.volume), (sign * self.dose_gy[1], self.volume)]
        )
        return replace(self, dose_gy=np.array([photon_gy, sign * proton_gy]), volume=volume)


def course_dose_gy(
    measure: Measure, plans: Sequence[OrganDose], fractions: Sequence[int], counts: np.ndarray
) -> np.ndarray:
    """Return the measure of each course, given its fractions as `counts[course, plan, modality]`.

    `fractions[plan]` make a plan's whole course. Different plans' voxels are paired hottest with hottest.
    """
    stated_gy, voxels = np.zeros(len(counts)), []
    for plan, whole, count in zip(plans, fractions, counts.swapaxes(0, 1), strict=True):
        if plan.volume is None:
            stated_gy += count @ plan.dose_gy / whole
        elif measure.is_linear:
            stated_gy += count @ [measure.of(each, plan.volume) for each in measure.effect(plan.dose_gy, whole)] / whole
        elif count.any():
            voxels.append((count / whole, measure.effect(plan.dose_gy, whole), plan.volume))
    for course in range(len(counts) if voxels else 0):
        parts = [(shares[course] @ effect_gy, volume) for shares, effect_gy, volume in voxels]
        effects_gy, volume = _by_rank(parts) if len(parts) > 1 else ([parts[0][0]], parts[0][1])
        stated_gy[course] += measure.of(np.sum(effects_gy, axis=0), volume)
    return stated_gy


def _by_rank(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[list[np.ndarray], np.ndarray]:
    """Cut distributions, each of values and volumes, into the same slices of volume, with the values ascending."""
    orders = [np.argsort(values) for values, _ in parts]
    ends = [np.cumsum(volume[order]) for (_, volume), order in zip(parts, orders, strict=True)]
    ends = [each / each[-1] for each in ends]
    cuts = np.unique(np.concatenate(ends))
    slices = [
        values[order][np.searchsorted(end, cuts)] for (values, _), order, end in zip(parts, orders, ends, strict=True)
    ]
    return slices, np.diff(cuts, prepend=0)
