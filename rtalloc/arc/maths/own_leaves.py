"""A plan's own control points as the optimiser moves them, their fluence, and its slopes.

All arcs lie end to end in one set of arrays. The tracks are the leaf pairs that the jaws ever show, and then the X jaws
and the Y jaws, which move like two more pairs. Jaws that stand still in the plan stay where they are, and none opens
beyond its widest in that arc.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtalloc.arc.control_points import Arc, overlap_mm
from rtalloc.arc.maths.apertures import leaf_slopes, open_shares
from rtalloc.arc.maths.carriage import furthest_tips_mm
from rtalloc.arc.maths.convolution import FluenceGrid
from rtalloc.arc.maths.delivery import at_points, seconds
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.repair import fitted_seconds, least_seconds, repaired, rounded_deg
from rtalloc.arc.maths.tracks import Motion

_CELL_MM = 2.5
_WIDEST_DEG = 4.2  # of an interval, and of the intervals that share a direction
_ROOM_MM = 10.0  # that leaves may go beyond the plan's furthest, where no jaw bounds them
_LEAVES = slice(None, -2)
_X_JAWS = slice(-2, -1)
_Y_JAWS = slice(-1, None)


class Shares(NamedTuple):
    """How much of each interval's beam passes each device."""

    leaves: np.ndarray  # [interval, row, column]
    x_jaws: np.ndarray  # [interval, 1, column]
    y_jaws: np.ndarray  # [interval, row, 1]


def with_short_intervals(arc: Arc) -> Arc:
    """Return the same motion, with more control points wherever the gantry turns far between two."""
    pieces = np.ceil(np.abs(np.diff(arc.gantry_deg)) / _WIDEST_DEG).clip(1)
    borders = np.r_[0, np.cumsum(pieces)]
    finer = at_points(arc, np.interp(np.arange(borders[-1] + 1), borders, np.arange(len(borders))))
    return replace(finer, gantry_deg=rounded_deg(finer.gantry_deg))


class OwnLeaves:
    """The tracks of arcs on the machine's leaves. `Motion.leaves` is in cells from the grid's edge."""

    bixel_mm = _CELL_MM

    def __init__(self, arcs: Sequence[Arc], machine: Machine) -> None:
        self.machine = machine
        self.speed = machine.leaf_speed_mm_s / _CELL_MM  # in cells a second
        self.start = [with_short_intervals(arc) for arc in arcs]
        self._arc = np.repeat(np.arange(len(arcs)), [len(arc.mu) - 1 for arc in self.start])  # of each interval
        self.first = np.arange(len(self._arc)) + self._arc  # each interval's first point
        self.least_s = np.concatenate([least_seconds(arc.gantry_deg, machine) for arc in self.start])
        self.turn_deg = np.concatenate([np.abs(np.diff(arc.gantry_deg)) for arc in self.start])
        self._is_on = np.concatenate([np.diff(arc.mu) > 0 for arc in self.start])  # an avoided sector stays dark
        self.least_mu = machine.min_mu_per_deg * self.turn_deg * self._is_on
        self._lay_grid()
        self._lay_directions()
        bounds_mm = np.concatenate([self._bounds_mm(arc) for arc in self.start], axis=2)
        self._lowest, self._highest = self._cells(bounds_mm)

    def _lay_grid(self) -> None:
        edges_mm = self.start[0].leaf_edges_mm
        y_jaws_mm = np.concatenate([arc.jaws_mm[:, 1] for arc in self.start]).clip(edges_mm[0], edges_mm[-1])
        self._pairs = np.flatnonzero((edges_mm[1:] > y_jaws_mm.min()) & (edges_mm[:-1] < y_jaws_mm.max()))
        x_mm = np.array([self._field_mm(arc) for arc in self.start])
        self.grid = FluenceGrid(_edges_around(x_mm), _edges_around(y_jaws_mm))
        cover = overlap_mm(self.grid.y_edges_mm, edges_mm)[:, self._pairs] / _CELL_MM
        self._cover = cover.astype(np.float32)  # [row, pair]
        self._origins_mm = np.r_[np.full(len(self._pairs) + 1, self.grid.x_edges_mm[0]), self.grid.y_edges_mm[0]]

    def _field_mm(self, arc: Arc) -> tuple[float, float]:
        """Return how far along the leaves the beam may pass."""
        low_mm = max(arc.jaws_mm[:, 0].min(), arc.left_mm[:, self._pairs].min() - _ROOM_MM)
        high_mm = min(arc.jaws_mm[:, 0].max(), arc.right_mm[:, self._pairs].max() + _ROOM_MM)
        return low_mm, high_mm

    def _lay_directions(self) -> None:
        """Let neighbouring intervals share the direction at their middle."""
        directions = []
        turned_deg = math.inf
        for interval, turn_deg in enumerate(self.turn_deg):
            turned_deg += turn_deg
            if turned_deg > _WIDEST_DEG or self._arc[interval] != self._arc[interval - 1]:
                directions.append(interval)
                turned_deg = turn_deg
        sizes = np.diff([*directions, len(self._arc)])
        self._direction = np.repeat(np.arange(len(directions)), sizes)
        self._to_directions = sparse.eye_array(len(sizes), format="csc", dtype=np.float32)[:, self._direction].tocsr()
        angles_deg = np.concatenate([arc.gantry_deg for arc in self.start])
        starts = self.first[directions]
        self.gantry_deg = (angles_deg[starts] + angles_deg[starts + sizes]) / 2
        self.collimator_deg = np.array([arc.collimator_deg for arc in self.start])[self._arc[directions]]

    def _positions_mm(self, arc: Arc) -> np.ndarray:
        """Return [bank, point, track]."""
        leaves_mm = np.array([arc.left_mm, arc.right_mm])[..., self._pairs]
        return np.concatenate([leaves_mm, arc.jaws_mm.transpose(2, 0, 1)], axis=2)

    def _cells(self, positions_mm: np.ndarray) -> np.ndarray:
        return (positions_mm - self._origins_mm) / _CELL_MM

    def _bounds_mm(self, arc: Arc) -> np.ndarray:
        """Return [lowest or highest, bank, point, track]. Leaves cross the field as far as their span allows."""
        positions_mm = self._positions_mm(arc)
        lowest_mm = positions_mm.min(axis=1, keepdims=True)
        highest_mm = positions_mm.max(axis=1, keepdims=True)
        low_mm, high_mm = self._field_mm(arc)
        lowest_mm[..., _LEAVES] = np.minimum(lowest_mm[..., _LEAVES], low_mm)
        highest_mm[..., _LEAVES] = np.maximum(highest_mm[..., _LEAVES], high_mm)
        if self.machine.fixed_carriage:
            span_mm = self.machine.max_span_mm
            highest_left_mm, lowest_right_mm = furthest_tips_mm(arc.jaws_mm, self.machine)
            highest_left_mm = min(highest_left_mm, lowest_mm[0, :, _LEAVES].min() + span_mm)
            lowest_right_mm = max(lowest_right_mm, highest_mm[1, :, _LEAVES].max() - span_mm)
            highest_mm[0, :, _LEAVES] = np.minimum(highest_mm[0, :, _LEAVES], highest_left_mm)
            lowest_mm[1, :, _LEAVES] = np.maximum(lowest_mm[1, :, _LEAVES], lowest_right_mm)
        return np.repeat([lowest_mm, highest_mm], len(arc.mu), axis=2)

    def motion(self, arcs: Sequence[Arc]) -> Motion:
        """Take arcs with our control points, at the machine's best speed."""
        return Motion(
            leaves=self._cells(np.concatenate([self._positions_mm(arc) for arc in arcs], axis=1)),
            mu=np.concatenate([np.diff(arc.mu) for arc in arcs]),
            seconds=np.maximum(np.concatenate([seconds(arc, self.machine) for arc in arcs]), self.least_s),
        )

    def arcs(self, motion: Motion) -> list[Arc]:
        """Return the nearest plan that keeps to every limit."""
        paths_deg = [arc.gantry_deg for arc in self.start]
        given_s = fitted_seconds(motion.seconds, paths_deg, self.machine, motion.seconds.sum())
        points = np.cumsum([len(arc.mu) for arc in self.start])[:-1]
        positions_mm = np.split(motion.leaves * _CELL_MM + self._origins_mm, points, axis=1)
        arcs = []
        for index, start in enumerate(self.start):
            own = self._arc == index
            leaves_mm = np.array([start.left_mm, start.right_mm])
            leaves_mm[..., self._pairs] = positions_mm[index][..., _LEAVES]
            moved = replace(
                start,
                mu=np.r_[0, np.cumsum(motion.mu[own])],
                left_mm=leaves_mm[0],
                right_mm=leaves_mm[1],
                jaws_mm=positions_mm[index][..., -2:].transpose(1, 2, 0).round(2),
            )
            arc = repaired(moved, self.machine, given_s[index])
            arc = replace(arc, mu=np.r_[0, np.cumsum(np.diff(arc.mu) * self._is_on[own])])
            arcs.append(replace(arc, jaws_mm=self._followed_jaws_mm(arc.jaws_mm, seconds(arc, self.machine))))
        return arcs

    def _followed_jaws_mm(self, jaws_mm: np.ndarray, interval_s: np.ndarray) -> np.ndarray:
        """Open jaws [point, x or y, low or high] early and close them late, so that none outruns the leaves."""
        outwards = np.array([-1, 1])
        travel_mm = np.r_[0, np.cumsum(np.floor(100 * interval_s * self.machine.leaf_speed_mm_s) / 100)][:, None, None]
        open_mm = np.maximum.accumulate(outwards * jaws_mm + travel_mm) - travel_mm
        open_mm = np.maximum.accumulate((open_mm - travel_mm)[::-1])[::-1] + travel_mm
        return (outwards * open_mm).round(2) + 0.0

    def confined(self, leaves: np.ndarray) -> np.ndarray:
        """Move each pair the gap apart, and into its bounds."""
        half_gap = self.machine.min_gap_mm / _CELL_MM / 2
        middle = (leaves[0] + leaves[1]) / 2
        apart = np.array([np.minimum(leaves[0], middle - half_gap), np.maximum(leaves[1], middle + half_gap)])
        return np.clip(apart, self._lowest, self._highest)

    def shares(self, leaves: np.ndarray) -> Shares:
        rows, columns = self.grid.shape
        leak = np.float32(self.machine.transmission)
        between = open_shares(self._on_grid(leaves, _LEAVES), self.first, columns)
        return Shares(
            leaves=self._cover @ (leak + (1 - leak) * between),
            x_jaws=open_shares(self._on_grid(leaves, _X_JAWS), self.first, columns),
            y_jaws=open_shares(self._on_grid(leaves, _Y_JAWS), self.first, rows).mT,
        )

    def fluence_mu(self, shares: Shares, mu: np.ndarray) -> np.ndarray:
        """Return [direction, row, column]."""
        given_mu = (mu * self._is_on).astype(np.float32)[:, None, None]
        by_interval = shares.leaves * shares.x_jaws * (given_mu * shares.y_jaws)
        return (self._to_directions @ by_interval.reshape(len(mu), -1)).reshape(-1, *self.grid.shape)

    def slopes(self, motion: Motion, shares: Shares, by_fluence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes by `motion.leaves` and `motion.mu`, from that by `fluence_mu`."""
        by_interval = by_fluence[self._direction]
        past_leaves = by_interval * shares.leaves
        by_x_jaws = shares.y_jaws.mT @ past_leaves
        by_y_jaws = shares.x_jaws @ past_leaves.mT
        by_pairs = self._cover.T @ (by_interval * shares.y_jaws) * ((1 - self.machine.transmission) * shares.x_jaws)
        given_mu = motion.mu * self._is_on
        by_leaves = [
            leaf_slopes(self._on_grid(motion.leaves, tracks), self.first, given_mu, by_shares)
            for tracks, by_shares in ((_LEAVES, by_pairs), (_X_JAWS, by_x_jaws), (_Y_JAWS, by_y_jaws))
        ]
        by_mu = (by_x_jaws * shares.x_jaws).sum(axis=(1, 2)) * self._is_on
        return np.concatenate(by_leaves, axis=2), by_mu.astype(float)

    def _on_grid(self, leaves: np.ndarray, tracks: slice) -> np.ndarray:
        rows, columns = self.grid.shape
        return np.ascontiguousarray(leaves[..., tracks].clip(0, rows if tracks == _Y_JAWS else columns))


def _edges_around(places_mm: np.ndarray) -> np.ndarray:
    """Return even edges that hold these places, with a cell to spare at each end."""
    return np.arange(math.floor(places_mm.min() / _CELL_MM) - 1, math.ceil(places_mm.max() / _CELL_MM) + 2) * _CELL_MM
