"""Random patients, and a brute-force search on all their voxels that shares no code with the oracle."""

from dataclasses import dataclass

import numpy as np

from rtalloc.proton.bed import BedModel, Limit, Sparing


@dataclass
class Organ:
    voxels: Sparing
    alpha_beta: float
    tolerance: float = np.inf
    hot_cc: float | None = None  # None: the mean

    def value(self, *courses):
        """The limited BED of courses (photons, dose, protons, dose), whose doses may be arrays."""
        bed = 0
        for photons, photon_gy, protons, proton_gy in courses:
            x = np.multiply.outer(photon_gy, self.voxels.photon)
            y = np.multiply.outer(proton_gy, self.voxels.proton)
            bed = bed + photons * x * (1 + x / self.alpha_beta) + protons * y * (1 + y / self.alpha_beta)
        volume = self.voxels.volume_cc
        if self.hot_cc is None:
            return bed @ volume / volume.sum()
        hotter = (bed[..., None, :] > bed[..., :, None]) @ volume
        return np.where(hotter <= self.hot_cc, bed, np.inf).min(axis=-1)

    def limit(self, label="organ"):
        if self.hot_cc is None:
            return Limit.on_mean(label, self.voxels, self.alpha_beta, self.tolerance)
        return Limit.on_hottest(label, self.voxels, self.alpha_beta, self.tolerance, self.hot_cc)


def random_voxels(rng, count):
    """Plans that differ from voxel to voxel, with the exact zeros and ties of real ones."""
    photon, proton = rng.uniform(0, 1, (2, count)) * (rng.random((2, count)) > [[0.1], [0.3]])
    if rng.random() < 0.3:
        photon, proton = photon.round(1), proton.round(1)
    return Sparing(rng.uniform(0.2, 2, count), photon, proton * rng.uniform(0.5, 1.1))


def random_patient(rng, **rules):
    volume, (photon, proton) = np.ones(5), rng.uniform(0.8, 1.2, (2, 5))
    target = Organ(Sparing(volume, photon / photon.mean(), proton / proton.mean()), rng.choice([1.5, 4.0, 10.0]))
    organs = []
    for share in rng.permutation([None, 0.0, 0.1, 0.5])[: rng.integers(1, 5)]:
        voxels = random_voxels(rng, 12)
        organ = Organ(voxels, rng.choice([2.0, 3.0, 10.0]), hot_cc=share and share * voxels.volume_cc.sum())
        organ.tolerance = float(organ.value((2, rng.uniform(2, 6), 2, rng.uniform(2, 6)))) + 0.5
        organs.append(organ)
    rules = {"min_total": 2, "max_total": 4, "dose_gy": (1.5, 8.0)} | rules
    model = BedModel(target.voxels.mean_terms(target.alpha_beta), tuple(organ.limit() for organ in organs), **rules)
    return model, target, organs


def brute_force(model, target, organs, photons, protons, delivered=()):
    """The best BED for fixed counts, or -inf: a refined grid of photon doses, and bisection on the proton dose."""

    def bed_if_feasible(photon_gy, proton_gy):
        courses = [(photons, photon_gy, protons, proton_gy), *delivered]
        bed = target.value(*courses)
        met = np.all([organ.value(*courses) <= organ.tolerance for organ in organs], axis=0)
        return np.where(met & (bed <= model.max_bed_gy), bed, -np.inf)

    lowest, highest = left, right = model.dose_gy
    best = -np.inf
    for points in (150, 60, 60) if photons else (1,):
        photon_gy, proton_gy = np.linspace(left, right, points), np.full(points, lowest)
        for halvings in range(1, 19 if protons else 1):
            trial_gy = proton_gy + (highest - lowest) / 2**halvings
            proton_gy = np.where(bed_if_feasible(photon_gy, trial_gy) > 0, trial_gy, proton_gy)
        bed = bed_if_feasible(photon_gy, proton_gy)
        best = max(best, bed.max())
        left, right = photon_gy[np.clip(bed.argmax() + np.array([-1, 1]), 0, points - 1)]
    return best
