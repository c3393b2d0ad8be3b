"""One patient's BED model: sparing factors, limits and fractionation rules, reduced to what can ever count.

A course enters every formula only through four sums over its fractions: of the photon doses, of their squares, of
the proton doses and of their squares. BED is linear in them, so delivered and planned fractions simply add.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from rtalloc.bed.maths.rows import first_beyond, in_blocks
from rtalloc.bed.maths.search import hottest_layers
from rtalloc.dose import Metric
from rtalloc.dose.grid import dose_grid

# A volume that equals its allowance must pass, however its sum was rounded.
VOLUME_SLACK = 1e-9


@dataclass(frozen=True)
class Measure:
    """A dose-volume metric of BED: the highest among its rows outside the hottest `allowance_cc`. A mean is one row."""

    terms: np.ndarray  # [row, 4]: the BED for one unit of each of a course's sums, at an α/β of 1 Gy
    volume_cc: np.ndarray  # [row]
    allowance_cc: float = 0.0
    alpha_beta_gy: float = 1.0
    rbe_ratio: float = 1.0  # multiplies the proton doses

    def at(self, alpha_beta_gy: float, rbe_ratio: float = 1.0) -> "Measure":
        return replace(self, alpha_beta_gy=alpha_beta_gy, rbe_ratio=rbe_ratio)

    @property
    def factors(self) -> np.ndarray:
        """What the biology makes of each column of `terms`. Shape [4]."""
        return np.array([1, 1 / self.alpha_beta_gy, self.rbe_ratio, self.rbe_ratio**2 / self.alpha_beta_gy])

    def bed_gy(self, sums: np.ndarray) -> float:
        """The value for a course's sums [4]. It is 0 if the allowance covers the whole structure."""
        negated_gy = self.terms @ (-self.factors * sums)  # so that the lowest is the hottest
        volume_cc = self.volume_cc.astype(float)  # a copy, which is overwritten
        return max(0.0, -first_beyond(negated_gy, volume_cc, len(negated_gy), float(self.allowance_cc)))

    def dose_gy(self, sums: np.ndarray) -> float:
        """The same metric of the summed dose, with no fractionation effect."""
        return self.bed_gy(sums * [1, 0, 1, 0])


@dataclass(frozen=True)
class Sparing:
    """A structure's voxels: their volumes, and their dose for each Gy of mean target dose in either plan."""

    volume_cc: np.ndarray  # [voxel]
    photon: np.ndarray  # [voxel]
    proton: np.ndarray  # [voxel]

    def measure(self, metric: Metric, bound: Literal["upper", "lower"] | None = None) -> Measure:
        """Any metric but a V. Ask for a `bound` where the two plans' voxels are not known to coincide."""
        if metric.kind == "mean":
            return self.mean()
        total_cc = float(self.volume_cc.sum())
        allowance_cc = metric.volume_cc(total_cc)
        if metric.kind == "coldest":
            allowance_cc = total_cc - allowance_cc
        elif metric.kind == "min":
            allowance_cc = total_cc * (1 - 2 * VOLUME_SLACK)
        if bound:
            return self.hottest_bound(allowance_cc, upper=bound == "upper")
        return self.hottest(allowance_cc)

    def mean(self) -> Measure:
        share = self.volume_cc / self.volume_cc.sum()
        photon = share * self.photon
        proton = share * self.proton
        terms = np.array([[photon.sum(), photon @ self.photon, proton.sum(), proton @ self.proton]])
        return Measure(terms, np.ones(1))

    def hottest(self, allowance_cc: float) -> Measure:
        """The BED outside the hottest `allowance_cc`, from only the voxels that can lie on that border.

        BED rises with both sparing factors. So a voxel is never on the border if more than the allowance is hotter
        in both plans, or if more than the rest of the structure is colder in both. No course's value changes.
        """
        allowance_cc = self._with_slack(allowance_cc)
        kept = np.argsort(-self.photon)
        kept = kept[hottest_layers(self.proton[kept], self.volume_cc[kept], allowance_cc)]
        rest_cc = self.volume_cc[kept].sum() - allowance_cc
        if allowance_cc > 0 and rest_cc > 0:
            kept = kept[::-1]
            on_border = hottest_layers(-self.proton[kept], self.volume_cc[kept], rest_cc)
            allowance_cc -= self.volume_cc[kept[~on_border]].sum()
            kept = kept[on_border]
        kept = kept[in_blocks(self.proton[kept])]
        return Measure(_terms(self.photon[kept], self.proton[kept]), self.volume_cc[kept], float(allowance_cc))

    def hottest_bound(self, allowance_cc: float, upper: bool) -> Measure:
        """The most, or the least, that `hottest` can be when nothing says which voxels of the plans coincide.

        Set aside the hottest volume a of one plan and b of the other: every voxel left has at most the sum of what
        each plan gives beyond them. The upper bound is the least such sum with a + b = allowance. The lower bound is
        the mirror image, on the coldest volumes. Both are attained by some pairing (Makarov's bounds).
        """
        total_cc = float(self.volume_cc.sum())
        allowance_cc = self._with_slack(allowance_cc)
        if allowance_cc >= total_cc:
            return Measure(np.zeros((1, 4)), np.ones(1), 1.0)
        aside_cc = allowance_cc if upper else max(total_cc - allowance_cc - VOLUME_SLACK * total_cc / 2, 0)
        photon, photon_before_cc = self._sorted(self.photon, hottest_first=upper)
        proton, proton_before_cc = self._sorted(self.proton, hottest_first=upper)
        splits = np.flatnonzero(photon_before_cc <= aside_cc)
        partners = np.searchsorted(proton_before_cc, aside_cc - photon_before_cc[splits], side="right") - 1
        pairs = np.unique([photon[splits], proton[partners]], axis=1)
        count = pairs.shape[1]
        rows_set_aside = count - 1.0 if upper else 0.0  # which leaves the least row, or the highest
        return Measure(_terms(*pairs), np.ones(count), rows_set_aside)

    def _sorted(self, sparing: np.ndarray, hottest_first: bool) -> tuple[np.ndarray, np.ndarray]:
        """One plan's sparing factors [voxel] in order, and the volume in cc that comes before each."""
        order = np.argsort(-sparing if hottest_first else sparing)
        return sparing[order], np.r_[0, self.volume_cc[order].cumsum()[:-1]]

    def _with_slack(self, allowance_cc: float) -> float:
        if allowance_cc > 0:
            return allowance_cc + VOLUME_SLACK * float(self.volume_cc.sum())
        return 0.0


def _terms(photon: np.ndarray, proton: np.ndarray) -> np.ndarray:
    """[voxel, 4], from both plans' sparing factors [voxel]."""
    return np.column_stack([photon, photon**2, proton, proton**2])


@dataclass(frozen=True)
class Limit:
    label: str
    tolerance_gy: float  # of BED
    measure: Measure


def tolerance_bed_gy(dose_gy: float, fractions: int, alpha_beta_gy: float, mean: Measure | None = None) -> float:
    """The BED of a dose limit that is stated for a number of fractions.

    A limit on a `mean` is converted with the photon plan's spread of dose, so that this plan, scaled to exactly that
    mean dose, sits on it.
    """
    sparing, square = mean.terms[0, :2] if mean else (1.0, 1.0)
    shape_factor = float(square / sparing**2) if sparing > 0 else 1.0
    return dose_gy * (1 + shape_factor * dose_gy / (fractions * alpha_beta_gy))


def course_sums(photon_fractions: int, photon_gy: float, proton_fractions: int, proton_gy: float) -> np.ndarray:
    """The four sums of a course with one dose per fraction in each modality, in Gy, Gy², Gy and Gy²."""
    photon_total_gy = photon_fractions * photon_gy
    proton_total_gy = proton_fractions * proton_gy
    return np.array([photon_total_gy, photon_total_gy * photon_gy, proton_total_gy, proton_total_gy * proton_gy])


@dataclass(frozen=True, eq=False)
class BedModel:
    """All that the oracle needs. Counts are of fractions still to come; `delivered` holds the sums of past ones."""

    target: tuple[Measure, ...]  # one a scenario
    limits: tuple[Limit, ...]  # those of all scenarios
    min_total: int
    max_total: int
    photon_dose_gy: tuple[float, float]  # the lowest and highest mean target dose per fraction
    proton_dose_gy: tuple[float, float]
    dose_step_gy: float | None = None
    min_bed_gy: float = 0.0
    max_bed_gy: float = np.inf
    clips: bool = False  # count a course over `max_bed_gy` as at it, where it is otherwise ruled out
    min_proton: int = 0
    min_if_any: int = 0
    delivered: np.ndarray = field(default_factory=lambda: np.zeros(4))

    def value_gy(self, sums: np.ndarray) -> float:
        """What is maximised, and what `min_bed_gy` and `max_bed_gy` apply to: the target in its worst scenario."""
        return min(measure.bed_gy(sums) for measure in self.target)

    @property
    def ranges_gy(self) -> np.ndarray:
        """[photon or proton, lowest or highest]: the doses per fraction that can be prescribed."""
        ranges_gy = [self.photon_dose_gy, self.proton_dose_gy]
        if self.dose_step_gy:
            return np.array([dose_grid(range_gy, self.dose_step_gy)[[0, -1]] for range_gy in ranges_gy], dtype=float)
        return np.array(ranges_gy, dtype=float)
