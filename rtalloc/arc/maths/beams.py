"""From beams at fixed angles to an arc: each beam stands for the gantry angles that are nearest to it."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numba
import numpy as np
from scipy import sparse

from rtalloc.arc.control_points import centred_edges_mm
from rtalloc.arc.maths.model import Trajectory, interval_fluence

_MOST_THREADS = 4  # each holds a beam's matrix


def thread_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS))  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class Beams:
    """Coplanar beams whose beamlets lie on one map, centred on the isocentre. Bixels are numbered row by row."""

    gantry_deg: np.ndarray  # distinct, modulo 360
    bixel_mm: float
    shape: tuple[int, int]  # the map's rows and columns
    bixels: list[np.ndarray]  # for each beam, the bixel of each of its beamlets
    dose: Callable[[int, np.ndarray], sparse.csr_array]  # a beam and voxels, to Gy/MU as [voxel, beamlet]
    collimator_deg: float = 0.0

    def handovers_deg(self, first_deg: float, last_deg: float) -> np.ndarray:
        """Return the angles between these two at which the nearest beam changes, rising."""
        low, high = sorted((first_deg, last_deg))
        angles = np.sort(self.gantry_deg % 360)
        halfway = (angles + np.r_[angles[1:], angles[0] + 360]) / 2
        first_lap = np.sort((halfway - low) % 360) + low
        laps = np.arange((high - low) // 360 + 1)
        edges = (360 * laps[:, None] + first_lap).ravel()
        return edges[(edges > low) & (edges < high)]

    def edges_mm(self, axis: int) -> np.ndarray:
        """Return the edges of the map's columns (axis 0, which is X) or rows (axis 1)."""
        return centred_edges_mm(self.shape[1 - axis], self.bixel_mm)

    def nearest(self, gantry_deg: np.ndarray) -> np.ndarray:
        """Return the beam that stands for each of these angles."""
        return np.abs((gantry_deg[:, None] - self.gantry_deg + 180) % 360 - 180).argmin(axis=1)

    def angle_shares(self, borders_deg: np.ndarray) -> np.ndarray:
        """Return the share of each turn between two borders that falls to each beam, as [turn, beam]."""
        order = np.argsort(self.gantry_deg % 360)
        angles = self.gantry_deg[order] % 360
        edges = (np.r_[angles[-1] - 360, angles] + np.r_[angles, angles[0] + 360]) / 2
        laps, into = np.divmod(borders_deg[:, None] - edges[:-1], 360)
        passed_deg = laps * np.diff(edges) + np.minimum(into, np.diff(edges))
        shares = (np.diff(passed_deg, axis=0) / np.diff(borders_deg)[:, None])[:, np.argsort(order)]
        return np.where(shares > 1e-9, shares, 0.0)

    def segment_weights(self, borders_deg: np.ndarray) -> Iterator[np.ndarray]:
        """Yield for each segment how the MU in a bixel divide among the beams, as [beam, bixel].

        Beams that have the bixel stand in for those that lack it. Where none has it, the weights are 0.
        """
        has_bixel = self.has_bixel()
        for shares in self.angle_shares(borders_deg):
            weights = shares[:, None] * has_bixel
            yield weights / np.maximum(weights.sum(axis=0), 1e-30)

    def open_bixels(self, borders_deg: np.ndarray) -> np.ndarray:
        """Return where a segment's map may hold fluence, as [segment, row, column]."""
        return (self.angle_shares(borders_deg) @ self.has_bixel() > 0).reshape(-1, *self.shape)

    def segment_doses(self, borders_deg: np.ndarray, voxels: np.ndarray) -> Iterator[sparse.csr_array]:
        """Yield each segment's Gy/MU as [voxel, open bixel], holding one beam's matrix at a time."""
        dose = lru_cache(maxsize=1)(lambda beam: self.dose(beam, voxels))  # neighbours may share a beam
        for (start, stop), weights in zip(pairwise(borders_deg), self.segment_weights(borders_deg), strict=True):
            is_open = weights.any(axis=0)
            column = (np.cumsum(is_open) - 1).astype(np.int32)
            total = sparse.csr_array((len(voxels), int(is_open.sum())), dtype=np.float32)
            ahead = ((self.gantry_deg - (start + stop) / 2) * np.sign(stop - start) + 180) % 360
            for beam in sorted(np.flatnonzero(weights.any(axis=1)), key=ahead.__getitem__):
                matrix = dose(beam)
                bixels = self.bixels[beam]
                values = matrix.data * weights[beam, bixels].astype(np.float32)[matrix.indices]
                total += sparse.csr_array((values, column[bixels][matrix.indices], matrix.indptr), shape=total.shape)
            yield total

    def ideal_mu(self, borders_deg: np.ndarray, fluence_mu: np.ndarray) -> np.ndarray:
        """Return the MU by [beam, bixel] if each map is spread evenly over its segment's angles."""
        by_segment = zip(self.segment_weights(borders_deg), fluence_mu, strict=True)
        return np.asarray(sum(weights * fluence.ravel() for weights, fluence in by_segment))

    def delivered_mu(self, borders_deg: np.ndarray, trajectories: Sequence[Trajectory]) -> tuple[np.ndarray, float]:
        """Return the MU by [beam, bixel] at the angles where they are given, and the share that no beamlet takes."""
        has_bixel = self.has_bixel()
        edges_mm = self.edges_mm(0)
        counted_mu = np.zeros(has_bixel.shape)
        given_mu = 0.0
        for index, weights in enumerate(self.segment_weights(borders_deg)):
            start, stop = borders_deg[index : index + 2]
            # Leaves move between two control points too, so cut finer than the beams lie apart.
            trajectory = _subdivided(trajectories[index], 4 * int(weights.any(axis=1).sum()))
            shares = self.angle_shares(start + (stop - start) * trajectory.time_s / trajectory.time_s[-1])
            mu = shares.T @ interval_fluence(trajectory, edges_mm).reshape(len(shares), -1)
            counted_mu += mu * has_bixel + weights * (mu * ~has_bixel).sum(axis=0)
            given_mu += mu.sum()
        stray_share = max(1 - counted_mu.sum() / given_mu, 0.0) if given_mu > 0 else 0.0
        return counted_mu, stray_share

    def total_doses(self, mu: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """Return Gy as [voxel, plan], for MU as [plan, beam, bixel]."""

        def beam_gy(beam: int) -> np.ndarray:
            return self.dose(beam, voxels) @ mu[:, beam, self.bixels[beam]].T.astype(np.float32)

        total = np.zeros((len(voxels), len(mu)))
        with thread_pool() as pool:
            for dose_gy in pool.map(beam_gy, np.flatnonzero(mu.any(axis=(0, 2))).tolist()):
                total += dose_gy
        return total

    def has_bixel(self) -> np.ndarray:
        """Return where beamlets exist, as [beam, bixel]."""
        return np.array([np.bincount(bixels, minlength=self.shape[0] * self.shape[1]) > 0 for bixels in self.bixels])


def _subdivided(trajectory: Trajectory, pieces: int) -> Trajectory:
    """Return the same motion with each interval cut into pieces."""

    def cut(values: np.ndarray) -> np.ndarray:
        inner = np.linspace(values[:-1], values[1:], pieces, endpoint=False, axis=1)
        return np.concatenate([inner.reshape(-1, *values.shape[1:]), values[-1:]])

    return Trajectory(cut(trajectory.time_s), cut(trajectory.mu), cut(trajectory.left_mm), cut(trajectory.right_mm))
