"""Random patients, and a brute-force search on all their voxels that shares no code with the oracle."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from rtalloc.bed.maths.model import BedModel, Limit, Sparing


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

    def measure(self):
        return (self.voxels.mean() if self.hot_cc is None else self.voxels.hottest(self.hot_cc)).at(self.alpha_beta)

    def limit(self, label="organ"):
        return Limit(label, self.tolerance, self.measure())

    def shifted(self, rng):
        """Another scenario of it."""
        proton = self.voxels.proton * rng.uniform(0.85, 1.15, len(self.voxels.proton))
        return replace(self, voxels=replace(self.voxels, proton=proton))


def random_voxels(rng, count):
    """Plans that differ from voxel to voxel, with the exact zeros and ties of real ones."""
    photon, proton = rng.uniform(0, 1, (2, count)) * (rng.random((2, count)) > [[0.1], [0.3]])
    if rng.random() < 0.3:
        photon, proton = photon.round(1), proton.round(1)
    return Sparing(rng.uniform(0.2, 2, count), photon, proton * rng.uniform(0.5, 1.1))


def random_patient(rng, coverage=False, scenarios=1, **rules):
    """The model, the target in each scenario, and the organs of all scenarios."""
    volume = rng.uniform(0.2, 2, 9)
    photon, proton = rng.uniform(0.6, 1.2, (2, 9))
    target = Organ(Sparing(volume, photon / photon.mean(), proton / proton.mean()), rng.choice([1.5, 4.0, 10.0]))
    target.hot_cc = rng.choice([0.5, 0.8, 0.95]) * volume.sum() if coverage else None
    organs = []
    for share in rng.permutation([None, 0.0, 0.1, 0.5])[: rng.integers(1, 5)]:
        voxels = random_voxels(rng, 10)
        organ = Organ(voxels, rng.choice([2.0, 3.0, 10.0]), hot_cc=share and share * voxels.volume_cc.sum())
        organ.tolerance = float(organ.value((2, rng.uniform(2, 6), 2, rng.uniform(2, 6)))) + 0.5
        organs.append(organ)
    targets = [target, *(target.shifted(rng) for _ in range(1, scenarios))]
    organs += [organ.shifted(rng) for organ in organs for _ in range(1, scenarios)]
    rules = {"min_total": 2, "max_total": 4, "photon_dose_gy": (1.5, 6.0), "proton_dose_gy": (2.0, 8.0)} | rules
    model = BedModel(tuple(target.measure() for target in targets), tuple(organ.limit() for organ in organs), **rules)
    return model, targets, organs


def value_if_allowed(model, targets, organs, *courses):
    bed = np.min([target.value(*courses) for target in targets], axis=0)
    met = np.all([organ.value(*courses) <= organ.tolerance for organ in organs], axis=0)
    return np.where(met & (bed <= model.max_bed_gy), bed, -np.inf)


def brute_force(model, targets, organs, photons, protons, delivered=()):
    """The best value for fixed counts, or -inf: every pair of a grid's doses, or else a refined search."""

    def allowed(photon_gy, proton_gy):
        return value_if_allowed(model, targets, organs, (photons, photon_gy, protons, proton_gy), *delivered)

    left, right = model.photon_dose_gy
    lowest, highest = model.proton_dose_gy
    if model.dose_step_gy:
        doses = [count * model.dose_step_gy for count in range(100)]
        photon_grid = [dose for dose in doses if left - 1e-9 <= dose <= right + 1e-9]
        proton_grid = [dose for dose in doses if lowest - 1e-9 <= dose <= highest + 1e-9]
        return allowed(*np.array(list(itertools.product(photon_grid, proton_grid))).T).max()
    best = -np.inf
    for points in (120, 30, 30) if photons else (1,):
        photon_gy = np.linspace(left, right, points)
        proton_gy = np.full(points, lowest)
        for halvings in range(1, 17 if protons else 1):
            trial_gy = proton_gy + (highest - lowest) / 2**halvings
            proton_gy = np.where(allowed(photon_gy, trial_gy) > 0, trial_gy, proton_gy)
        bed = allowed(photon_gy, proton_gy)
        best = max(best, bed.max())
        left, right = photon_gy[np.clip(bed.argmax() + np.array([-1, 1]), 0, points - 1)]
    return best
