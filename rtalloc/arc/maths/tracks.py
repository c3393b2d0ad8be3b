"""Arcs as the optimiser sees them: control points, and tracks of leaf pairs that move as one.

A dose matrix cannot tell apart the pairs that share one of its rows. Left free, they would make stripes that no dose
shows, so they form one track. All arcs lie end to end in one set of arrays, and on one map.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtalloc.arc.control_points import Arc, overlap_mm
from rtalloc.arc.maths.apertures import leaf_slopes, open_shares
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.delivery import at_points, beamlet_mu, places_of, seconds
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.repair import least_seconds, pair_at, repaired, rounded_deg, shared_seconds

_WIDEST_DEG, _NARROWEST_DEG = 2.0, 0.01  # of an interval
_OPEN_FIELD_MM = 200.0  # half the width of a field that has no X jaws


class Motion(NamedTuple):
    leaves: np.ndarray  # [bank, point, track], in bixels from the map's left edge
    mu: np.ndarray  # [interval]
    seconds: np.ndarray  # [interval]


def map_shape(beams: Sequence[Beams]) -> tuple[int, int]:
    """Return the map that holds each arc's own in its middle."""
    if len({(each.bixel_mm, each.shape[0] % 2, each.shape[1] % 2) for each in beams}) > 1:
        raise ValueError("The arcs' beamlets must lie on one grid.")
    return max(each.shape[0] for each in beams), max(each.shape[1] for each in beams)


def beamlet_columns(beams: Sequence[Beams]) -> list[np.ndarray]:
    """Return for every beam of every arc its beamlets' places in a flat [beam, row, column]."""
    rows, columns = map_shape(beams)
    found: list[np.ndarray] = []
    for each in beams:
        corner = (rows - each.shape[0]) // 2 * columns + (columns - each.shape[1]) // 2
        for bixels in each.bixels:
            row, column = np.divmod(bixels, each.shape[1])
            found.append(len(found) * rows * columns + corner + row * columns + column)
    return found


def control_points_deg(gantry_deg: np.ndarray, beams: Beams) -> np.ndarray:
    """Return angles from the arc's first to its last, so that each interval belongs to one beam."""
    low, high = sorted(gantry_deg[[0, -1]])
    borders = np.r_[low, beams.handovers_deg(low + _NARROWEST_DEG, high - _NARROWEST_DEG), high]
    pieces = np.r_[0, np.cumsum(np.ceil(np.diff(borders) / _WIDEST_DEG - 1e-6))]
    angles = rounded_deg(np.interp(np.arange(pieces[-1] + 1), pieces, borders))
    return angles if gantry_deg[0] == low else angles[::-1]


class Tracks:
    def __init__(self, arcs: Sequence[Arc], beams: Sequence[Beams], machine: Machine) -> None:
        self.machine, self.bixel_mm, self._beams = machine, beams[0].bixel_mm, beams
        rows, self.columns = map_shape(beams)
        self._x_mm, self._y_mm = ((np.arange(n + 1) - n / 2) * self.bixel_mm for n in (self.columns, rows))
        self._lay_tracks(np.array(machine.leaf_edges_mm or self._y_mm, dtype=float))

        self._angles = [control_points_deg(arc.gantry_deg, each) for arc, each in zip(arcs, beams, strict=True)]
        self._arc = np.repeat(np.arange(len(arcs)), [len(angles) - 1 for angles in self._angles])  # of each interval
        self.first = np.arange(len(self._arc)) + self._arc  # each interval's first point
        self.least_s = np.concatenate([least_seconds(angles, machine) for angles in self._angles])
        self.least_mu = machine.min_mu_per_deg * np.concatenate([np.abs(np.diff(angles)) for angles in self._angles])

        counts = np.cumsum([0, *(len(each.gantry_deg) for each in beams)])
        middles = [(angles[:-1] + angles[1:]) / 2 for angles in self._angles]
        self._beam = np.concatenate([at + b.nearest(deg) for at, b, deg in zip(counts, beams, middles, strict=False)])
        self._to_beams = sparse.eye_array(counts[-1], format="csc", dtype=np.float32)[:, self._beam].tocsr()
        known = np.zeros((counts[-1], rows, self.columns), bool)
        self._beamlets, self._size = np.concatenate(beamlet_columns(beams)), known.size
        known.flat[self._beamlets] = True
        known = known[self._beam]
        self._jaws_mm = np.array([self._jaws_around(known[self._arc == arc].any(axis=0)) for arc in range(len(arcs))])
        x_in, y_in = (
            (edges_mm[1:] > self._jaws_mm[:, axis, :1]) & (edges_mm[:-1] < self._jaws_mm[:, axis, 1:])
            for axis, edges_mm in enumerate((self._x_mm, self._y_mm))
        )
        self.stray = ((y_in[:, :, None] & x_in[:, None])[self._arc] & ~known).astype(np.float32)

    def _lay_tracks(self, leaf_edges_mm: np.ndarray) -> None:
        overlap = overlap_mm(self._y_mm, leaf_edges_mm) / self.bixel_mm
        pairs = np.flatnonzero(overlap.any(axis=0))
        middles_mm = (leaf_edges_mm[pairs] + leaf_edges_mm[pairs + 1]) / 2
        _, starts = np.unique(np.floor((middles_mm - self._y_mm[0]) / self.bixel_mm + 1e-6), return_index=True)
        self._edges_mm = leaf_edges_mm[np.r_[pairs[starts], pairs[-1] + 1]]
        self._cover = np.add.reduceat(overlap[:, pairs], starts, axis=1).astype(np.float32)  # [row, track]

    def _jaws_around(self, known: np.ndarray) -> np.ndarray:
        columns, rows = np.flatnonzero(known.any(axis=0)), np.flatnonzero(known.any(axis=1))
        x_mm = self._x_mm[[columns[0], columns[-1] + 1]]
        if not self.machine.has_x_jaws:
            x_mm = np.array([min(x_mm[0], -_OPEN_FIELD_MM), max(x_mm[1], _OPEN_FIELD_MM)])
        return np.array([x_mm, np.clip(self._y_mm[[rows[0], rows[-1] + 1]], *self._edges_mm[[0, -1]])])

    def motion(self, arcs: Sequence[Arc], total_s: float) -> Motion:
        """Return these arcs at our control points, with the total shared by what each interval needs."""
        leaves_mm, mu, wanted_s = [], [], []
        for given, angles in zip(arcs, self._angles, strict=True):
            arc = at_points(given, places_of(given, angles))
            pairs = pair_at(arc.leaf_edges_mm, (self._edges_mm[:-1] + self._edges_mm[1:]) / 2)
            x_mm = arc.jaws_mm[:, 0, :, None].transpose(1, 0, 2)
            left_mm, right_mm = np.clip([arc.left_mm[:, pairs], arc.right_mm[:, pairs]], *x_mm)
            leaves_mm.append([left_mm, right_mm])
            mu.append(np.diff(arc.mu))
            wanted_s.append(seconds(replace(arc, left_mm=left_mm, right_mm=right_mm), self.machine))
        leaves = self.confined((np.concatenate(leaves_mm, axis=1) - self._x_mm[0]) / self.bixel_mm)
        given_s = shared_seconds(np.concatenate(wanted_s), self.least_s, total_s)
        given_s += max(total_s - given_s.sum(), 0) / len(given_s)
        return Motion(leaves, np.concatenate(mu), given_s)

    def arcs(self, motion: Motion) -> list[Arc]:
        """Return the nearest plan that keeps to every limit."""
        arcs = []
        for index, angles in enumerate(self._angles):
            intervals = self._arc == index
            first = self.first[intervals][0]
            left_mm, right_mm = motion.leaves[:, first : first + len(angles)] * self.bixel_mm + self._x_mm[0]
            mu, jaws_mm = np.r_[0, np.cumsum(motion.mu[intervals])], np.tile(self._jaws_mm[index], (len(angles), 1, 1))
            arc = Arc(angles, mu, left_mm, right_mm, self._edges_mm, jaws_mm, self._beams[index].collimator_deg)
            arcs.append(repaired(arc, self.machine, motion.seconds[intervals]))
        return arcs

    def written_mu(self, motion: Motion) -> np.ndarray:
        """Return the fluence of `arcs` as the reports count it, as a flat [beam, row, column]."""
        fluence, parts = np.zeros(self._size, np.float32), []
        for arc, beams in zip(self.arcs(motion), self._beams, strict=True):
            mu = beamlet_mu(arc, beams, self.machine.transmission).mu
            parts += [mu[beam, bixels] for beam, bixels in enumerate(beams.bixels)]
        fluence[self._beamlets] = np.concatenate(parts)
        return fluence

    def confined(self, leaves: np.ndarray) -> np.ndarray:
        """Move leaves into the span, which includes the pairs parked on the axis, the gap apart, and into the map."""
        axis, half_span = self.columns / 2, self.machine.max_span_mm / self.bixel_mm / 2
        carriage = (leaves.min(axis=2, initial=axis) + leaves.max(axis=2, initial=axis))[..., None] / 2
        leaves = np.clip(leaves, carriage - half_span, carriage + half_span)
        half_gap = min(self.machine.min_gap_mm / self.bixel_mm / 2, axis)
        middle = np.clip((leaves[0] + leaves[1]) / 2, half_gap, self.columns - half_gap)
        apart = np.array([np.minimum(leaves[0], middle - half_gap), np.maximum(leaves[1], middle + half_gap)])
        return np.clip(apart, 0, self.columns)

    def shares(self, leaves: np.ndarray) -> np.ndarray:
        """Return the share of each interval's MU that reaches each bixel, as [interval, row, column]."""
        leak = np.float32(self.machine.transmission)
        return self._cover @ (leak + (1 - leak) * open_shares(leaves, self.first, self.columns))

    def beam_mu(self, shares: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """Return the fluence as a flat [beam, row, column]."""
        return (self._to_beams @ (shares.reshape(len(mu), -1) * mu.astype(np.float32)[:, None])).ravel()

    def slopes(
        self, motion: Motion, shares: np.ndarray, by_beam_mu: np.ndarray, stray_price: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes by leaves and MU, from that by `beam_mu` and a price on each MU where no beamlet is."""
        by_fluence = by_beam_mu.reshape(-1, *shares.shape[1:])[self._beam] + np.float32(stray_price) * self.stray
        by_leaves = leaf_slopes(motion.leaves, self.first, motion.mu, self._cover.T @ by_fluence)
        return (1 - self.machine.transmission) * by_leaves, np.einsum("irc,irc->i", by_fluence, shares).astype(float)
