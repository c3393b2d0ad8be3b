"""One patient's BED model: sparing factors, limits and fractionation rules, reduced to what can ever bind.

A course enters every formula only through four sums over its fractions: of the photon doses, of their squares, of
the proton doses and of their squares. BED is linear in them, so delivered and planned fractions simply add.
"""

from dataclasses import dataclass, field

import numpy as np

from rtalloc.proton.bed_search import hottest_layers

# A volume that equals its allowance must pass, however its sum was rounded.
VOLUME_SLACK = 1e-9


@dataclass(frozen=True)
class Sparing:
    """A structure's voxels: their volumes, and their dose for each Gy of mean target dose in either plan."""

    volume_cc: np.ndarray
    photon: np.ndarray
    proton: np.ndarray

    def terms(self, alpha_beta_gy: float) -> np.ndarray:
        """Each voxel's BED for one unit of each of a course's four sums."""
        photon, proton = self.photon, self.proton
        return np.column_stack([photon, photon**2 / alpha_beta_gy, proton, proton**2 / alpha_beta_gy])

    def mean_terms(self, alpha_beta_gy: float) -> np.ndarray:
        """The volume-weighted mean of `terms`, without building them."""
        share = self.volume_cc / self.volume_cc.sum()
        photon, proton = share * self.photon, share * self.proton
        return np.array(
            [photon.sum(), photon @ self.photon / alpha_beta_gy, proton.sum(), proton @ self.proton / alpha_beta_gy]
        )


@dataclass(frozen=True)
class Limit:
    """Rows whose BED may exceed the tolerance in at most `allowance_cc` of volume. A mean limit is one row."""

    label: str
    tolerance_gy: float
    terms: np.ndarray
    volume_cc: np.ndarray
    allowance_cc: float

    @classmethod
    def on_mean(cls, label: str, organ: Sparing, alpha_beta_gy: float, tolerance_gy: float) -> "Limit":
        return cls(label, tolerance_gy, organ.mean_terms(alpha_beta_gy)[None, :], np.ones(1), 0.0)

    @classmethod
    def on_hottest(
        cls, label: str, organ: Sparing, alpha_beta_gy: float, tolerance_gy: float, allowance_cc: float
    ) -> "Limit":
        """Limit the BED outside the hottest `allowance_cc`, keeping only the voxels that can lie on that border.

        BED rises with both sparing factors. So a voxel is never on the border if more than the allowance is hotter
        in both plans, or if more than the rest of the organ is colder in both. No course's value changes.
        """
        if allowance_cc > 0:
            allowance_cc += VOLUME_SLACK * organ.volume_cc.sum()
        kept = np.argsort(-organ.photon)
        kept = kept[hottest_layers(organ.proton[kept], organ.volume_cc[kept], allowance_cc)]
        rest_cc = organ.volume_cc[kept].sum() - allowance_cc
        if allowance_cc > 0 and rest_cc > 0:
            kept = kept[::-1]
            on_border = hottest_layers(-organ.proton[kept], organ.volume_cc[kept], rest_cc)
            allowance_cc -= organ.volume_cc[kept[~on_border]].sum()
            kept = kept[on_border]
        border = Sparing(organ.volume_cc[kept], organ.photon[kept], organ.proton[kept])
        return cls(label, tolerance_gy, border.terms(alpha_beta_gy), border.volume_cc, float(allowance_cc))

    def bed_gy(self, sums: np.ndarray) -> float:
        """The BED that this limit holds to its tolerance. It is 0 if the allowance covers the whole organ."""
        bed = self.terms @ sums
        order = np.argsort(-bed)
        beyond = np.cumsum(self.volume_cc[order]) > self.allowance_cc
        return float(bed[order[beyond.argmax()]]) if beyond.any() else 0.0

    def dose_gy(self, sums: np.ndarray) -> float:
        """The same metric of the summed dose, with no fractionation effect."""
        return self.bed_gy(sums * [1, 0, 1, 0])


def tolerance_bed_gy(dose_gy: float, fractions: int, alpha_beta_gy: float, shape_factor: float = 1.0) -> float:
    """The BED of a dose limit that is stated for a number of fractions."""
    return dose_gy * (1 + shape_factor * dose_gy / (fractions * alpha_beta_gy))


def course_sums(photon_fractions: int, photon_gy: float, proton_fractions: int, proton_gy: float) -> np.ndarray:
    """The four sums of a course with one dose per fraction in each modality."""
    photon, proton = photon_fractions * photon_gy, proton_fractions * proton_gy
    return np.array([photon, photon * photon_gy, proton, proton * proton_gy])


@dataclass(frozen=True)
class BedModel:
    """All that the oracle needs. Counts are of fractions still to come; `delivered` holds the sums of past ones."""

    target: np.ndarray  # the target's `mean_terms`
    limits: tuple[Limit, ...]
    min_total: int
    max_total: int
    dose_gy: tuple[float, float]
    min_bed_gy: float = 0.0
    max_bed_gy: float = np.inf
    min_proton: int = 0
    min_if_any: int = 0
    delivered: np.ndarray = field(default_factory=lambda: np.zeros(4))
