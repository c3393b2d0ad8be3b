"""Arcs as the optimiser sees them: control points, and tracks of leaf pairs that move as one.

A dose matrix cannot tell apart the pairs that share one of its rows. Left free, they would make stripes that no dose
shows, so they form one track. All arcs lie end to end in one set of arrays, and on one map.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtalloc.arc.control_points import Arc, centred_edges_mm, overlap_mm
from rtalloc.arc.maths.apertures import leaf_slopes, open_shares
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.carriage import furthest_tips_mm, jaws_within_reach
from rtalloc.arc.maths.delivery import at_points, beamlet_mu, places_of, seconds
from rtalloc.arc.maths.gantry import speed_changes, speed_changes_slope
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.repair import (
    fitted_seconds,
    least_seconds,
    pair_at,
    repaired,
    rounded_deg,
)

_WIDEST_DEG = 2.0  # of an interval
_NARROWEST_DEG = 0.01
_OPEN_FIELD_MM = 200.0  # half the width of a field that has no X jaws


class Motion(NamedTuple):
    leaves: np.ndarray  # [bank, point, track], in bixels from the map's left edge
    mu: np.ndarray  # [interval]
    seconds: np.ndarray  # [interval]


def map_shape(beams: Sequence[Beams]) -> tuple[int, int]:
    """Return the map that holds each arc's own in its middle."""
    grids = {(arc_beams.bixel_mm, arc_beams.shape[0] % 2, arc_beams.shape[1] % 2) for arc_beams in beams}
    if len(grids) > 1:
        raise ValueError("The arcs' beamlets must lie on one grid.")
    return max(arc_beams.shape[0] for arc_beams in beams), max(arc_beams.shape[1] for arc_beams in beams)


def beamlet_columns(beams: Sequence[Beams]) -> list[np.ndarray]:
    """Return for every beam of every arc its beamlets' places in a flat [beam, row, column]."""
    rows, columns = map_shape(beams)
    found: list[np.ndarray] = []
    for arc_beams in beams:
        own_rows, own_columns = arc_beams.shape
        corner = (rows - own_rows) // 2 * columns + (columns - own_columns) // 2
        for bixels in arc_beams.bixels:
            row, column = np.divmod(bixels, own_columns)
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
    """The control points, tracks and jaws for arcs along these angles. `beams` has an entry for each arc."""

    def __init__(self, arcs: Sequence[Arc], beams: Sequence[Beams], machine: Machine) -> None:
        self.machine = machine
        self.bixel_mm = beams[0].bixel_mm
        self._beams = beams
        self._rows, self.columns = map_shape(beams)
        self._x_mm = centred_edges_mm(self.columns, self.bixel_mm)
        self._y_mm = centred_edges_mm(self._rows, self.bixel_mm)
        self._lay_tracks(np.array(machine.leaf_edges_mm or self._y_mm, dtype=float))
        self._lay_intervals(arcs)
        self._assign_beams()
        self._place_jaws()
        self._bound_leaves()

    def _lay_tracks(self, leaf_edges_mm: np.ndarray) -> None:
        overlap = overlap_mm(self._y_mm, leaf_edges_mm) / self.bixel_mm
        pairs = np.flatnonzero(overlap.any(axis=0))
        middles_mm = (leaf_edges_mm[pairs] + leaf_edges_mm[pairs + 1]) / 2
        _, starts = np.unique(np.floor((middles_mm - self._y_mm[0]) / self.bixel_mm + 1e-6), return_index=True)
        self._edges_mm = leaf_edges_mm[np.r_[pairs[starts], pairs[-1] + 1]]
        self._cover = np.add.reduceat(overlap[:, pairs], starts, axis=1).astype(np.float32)  # [row, track]

    def _lay_intervals(self, arcs: Sequence[Arc]) -> None:
        self._angles = [control_points_deg(arc.gantry_deg, beams) for arc, beams in zip(arcs, self._beams, strict=True)]
        self._arc = np.repeat(np.arange(len(arcs)), [len(angles) - 1 for angles in self._angles])  # of each interval
        self.first = np.arange(len(self._arc)) + self._arc  # each interval's first point
        self.least_s = np.concatenate([least_seconds(angles, self.machine) for angles in self._angles])
        turns_deg = np.concatenate([np.abs(np.diff(angles)) for angles in self._angles])
        self.least_mu = self.machine.min_mu_per_deg * turns_deg

    def _assign_beams(self) -> None:
        """Find each interval's beam. The beams are numbered on from one arc to the next."""
        nearest = []
        count = 0
        for beams, angles in zip(self._beams, self._angles, strict=True):
            nearest.append(count + beams.nearest((angles[:-1] + angles[1:]) / 2))
            count += len(beams.gantry_deg)
        self._beam = np.concatenate(nearest)
        self._to_beams = sparse.eye_array(count, format="csc", dtype=np.float32)[:, self._beam].tocsr()
        self._beamlets = np.concatenate(beamlet_columns(self._beams))
        self._size = count * self._rows * self.columns

    def _place_jaws(self) -> None:
        """Put each arc's jaws around its beamlets, and mark in `stray` the bixels between them that have none."""
        has_beamlet = np.zeros(self._size, bool)
        has_beamlet[self._beamlets] = True
        has_beamlet = has_beamlet.reshape(-1, self._rows, self.columns)[self._beam]
        by_arc = [has_beamlet[self._arc == arc].any(axis=0) for arc in range(len(self._angles))]
        self._jaws_mm = np.array([self._jaws_around(used) for used in by_arc])
        x_shown = (self._x_mm[1:] > self._jaws_mm[:, 0, :1]) & (self._x_mm[:-1] < self._jaws_mm[:, 0, 1:])
        y_shown = (self._y_mm[1:] > self._jaws_mm[:, 1, :1]) & (self._y_mm[:-1] < self._jaws_mm[:, 1, 1:])
        shown = y_shown[:, :, None] & x_shown[:, None]
        self.stray = (shown[self._arc] & ~has_beamlet).astype(np.float32)

    def _jaws_around(self, used: np.ndarray) -> np.ndarray:
        """Return mm [x or y, low or high] around the bixels [row, column] that are true."""
        columns = np.flatnonzero(used.any(axis=0))
        rows = np.flatnonzero(used.any(axis=1))
        x_mm = self._x_mm[[columns[0], columns[-1] + 1]]
        if not self.machine.has_x_jaws:
            x_mm = np.array([min(x_mm[0], -_OPEN_FIELD_MM), max(x_mm[1], _OPEN_FIELD_MM)])
        y_mm = np.clip(self._y_mm[[rows[0], rows[-1] + 1]], self._edges_mm[0], self._edges_mm[-1])
        return jaws_within_reach(np.array([x_mm, y_mm]), self.machine)

    def _bound_leaves(self) -> None:
        """Find the lowest and highest place of each bank's leaves, in bixels as [bank, point, 1]."""
        bounds_mm = []
        for jaws_mm in self._jaws_mm:
            low_mm, high_mm = jaws_mm[0]
            highest_left_mm, lowest_right_mm = furthest_tips_mm(jaws_mm, self.machine)
            bounds_mm.append([[low_mm, max(lowest_right_mm, low_mm)], [min(highest_left_mm, high_mm), high_mm]])
        by_point_mm = np.repeat(bounds_mm, [len(angles) for angles in self._angles], axis=0)
        self._lowest, self._highest = (by_point_mm.transpose(1, 2, 0)[..., None] - self._x_mm[0]) / self.bixel_mm

    def motion(self, arcs: Sequence[Arc], total_s: float) -> Motion:
        """Return these arcs at our control points, with the total shared by what each interval needs."""
        leaves_mm = []
        mu = []
        wanted_s = []
        for given, angles in zip(arcs, self._angles, strict=True):
            arc = at_points(given, places_of(given, angles))
            pairs = pair_at(arc.leaf_edges_mm, (self._edges_mm[:-1] + self._edges_mm[1:]) / 2)
            x_mm = arc.jaws_mm[:, 0, :, None].transpose(1, 0, 2)
            left_mm, right_mm = np.clip([arc.left_mm[:, pairs], arc.right_mm[:, pairs]], *x_mm)
            leaves_mm.append([left_mm, right_mm])
            mu.append(np.diff(arc.mu))
            wanted_s.append(seconds(replace(arc, left_mm=left_mm, right_mm=right_mm), self.machine))
        leaves = self.confined((np.concatenate(leaves_mm, axis=1) - self._x_mm[0]) / self.bixel_mm)
        given_s = np.concatenate(fitted_seconds(np.concatenate(wanted_s), self._angles, self.machine, total_s))
        given_s += max(total_s - given_s.sum(), 0) / len(given_s)
        return Motion(leaves, np.concatenate(mu), given_s)

    def arcs(self, motion: Motion) -> list[Arc]:
        """Return the nearest plan that keeps to every limit."""
        arcs = []
        given_s = fitted_seconds(motion.seconds, self._angles, self.machine, motion.seconds.sum())
        for index, angles in enumerate(self._angles):
            intervals = self._arc == index
            first = self.first[intervals][0]
            left_mm, right_mm = motion.leaves[:, first : first + len(angles)] * self.bixel_mm + self._x_mm[0]
            mu = np.r_[0, np.cumsum(motion.mu[intervals])]
            jaws_mm = np.tile(self._jaws_mm[index], (len(angles), 1, 1))
            arc = Arc(angles, mu, left_mm, right_mm, self._edges_mm, jaws_mm, self._beams[index].collimator_deg)
            arcs.append(repaired(arc, self.machine, given_s[index]))
        return arcs

    def written_mu(self, motion: Motion) -> np.ndarray:
        """Return the fluence of `arcs` as the reports count it, as a flat [beam, row, column]."""
        parts = []
        for arc, beams in zip(self.arcs(motion), self._beams, strict=True):
            mu = beamlet_mu(arc, beams, self.machine.transmission).mu
            parts += [mu[beam, bixels] for beam, bixels in enumerate(beams.bixels)]
        fluence = np.zeros(self._size, np.float32)
        fluence[self._beamlets] = np.concatenate(parts)
        return fluence

    def confined(self, leaves: np.ndarray) -> np.ndarray:
        """Move leaves into the span, which includes the pairs parked on the axis, the gap apart, and into the map."""
        axis = self.columns / 2
        leaves = np.clip(leaves, self._lowest, self._highest)
        half_span = self.machine.max_span_mm / self.bixel_mm / 2
        carriage = (leaves.min(axis=2, initial=axis) + leaves.max(axis=2, initial=axis))[..., None] / 2
        leaves = np.clip(leaves, carriage - half_span, carriage + half_span)
        half_gap = min(self.machine.min_gap_mm / self.bixel_mm / 2, axis)
        middle = np.clip((leaves[0] + leaves[1]) / 2, half_gap, self.columns - half_gap)
        apart = np.array([np.minimum(leaves[0], middle - half_gap), np.maximum(leaves[1], middle + half_gap)])
        return np.clip(apart, 0, self.columns)

    def speed_changes(self, interval_s: np.ndarray) -> np.ndarray:
        """Return the gantry's change of speed after each interval, as a share of its limit. It is 0 at an arc's end."""
        changes = np.zeros(len(interval_s))
        for index, angles in enumerate(self._angles):
            intervals = np.flatnonzero(self._arc == index)
            changes[intervals[:-1]] = speed_changes(interval_s[intervals], angles, self.machine)
        return changes

    def speed_changes_slope(self, interval_s: np.ndarray, by_changes: np.ndarray) -> np.ndarray:
        """Turn a slope by `speed_changes` into the slope by the times."""
        slope = np.zeros(len(interval_s))
        for index, angles in enumerate(self._angles):
            intervals = np.flatnonzero(self._arc == index)
            slope[intervals] = speed_changes_slope(
                interval_s[intervals], angles, self.machine, by_changes[intervals[:-1]]
            )
        return slope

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
        by_mu = np.einsum("irc,irc->i", by_fluence, shares).astype(float)
        return (1 - self.machine.transmission) * by_leaves, by_mu
