"""The machine, a leaf trajectory, and the fluence that a trajectory delivers.

A row of a map is a leaf pair, and leaves travel along the columns. Leaf positions are in mm from the map's centre, and
rise with the column index.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Machine:
    """A machine's limits, at the isocentre. Matching knows the first five; a refined arc keeps to all of them."""

    leaf_speed_mm_s: float = 30.0
    dose_rate_mu_min: float = 600.0
    control_points_per_s: float = 2.0
    min_gap_mm: float = 0.5
    gantry_speed_deg_s: float = 6.0
    leaf_edges_mm: tuple[float, ...] = ()  # rising; none gives each row of a map its own pair
    max_span_mm: float = math.inf  # between the furthest two leaves of a bank
    transmission: float = 0.0  # the share of the beam that passes through a leaf
    min_mu_per_deg: float = 0.0
    has_x_jaws: bool = True
    gantry_acceleration_deg_s2: float = math.inf
    fixed_carriage: bool = False  # then the span holds over a whole arc, and from the bank's own X jaw

    @property
    def dose_rate_mu_s(self) -> float:
        return self.dose_rate_mu_min / 60


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One segment's control points. Between two of them, leaves and gantry move evenly at a constant dose rate."""

    time_s: np.ndarray  # [point], from 0
    mu: np.ndarray  # [point], cumulative from 0
    left_mm: np.ndarray  # [point, row]
    right_mm: np.ndarray  # [point, row]

    def leaves_at(self, point: int) -> np.ndarray:
        """Return mm as [left or right, row]."""
        return np.array([self.left_mm[point], self.right_mm[point]])

    def backwards(self) -> "Trajectory":
        """Return the motion played from its end, which gives the same fluence."""
        return Trajectory(self.time_s, self.mu[-1] - self.mu[::-1], self.left_mm[::-1], self.right_mm[::-1])


def interval_fluence(trajectory: Trajectory, edges_mm: np.ndarray | Sequence[float]) -> np.ndarray:
    """Return the MU delivered between each two control points, as [interval, row, cell], for cells with these edges."""
    edges = np.asarray(edges_mm, dtype=float)
    open_mm = mean_tip(trajectory.right_mm, edges) - mean_tip(trajectory.left_mm, edges)
    return np.diff(trajectory.mu)[:, None, None] * np.diff(open_mm, axis=-1) / np.diff(edges)


def delivered_fluence(trajectory: Trajectory, columns: int, bixel_mm: float, sub_bixels: int = 1) -> np.ndarray:
    """Return the MU delivered to a map, as [row, column * sub_bixels]."""
    edges_mm = np.linspace(-columns / 2, columns / 2, columns * sub_bixels + 1) * bixel_mm
    return interval_fluence(trajectory, edges_mm).sum(axis=0)


def ssdif(trajectory: Trajectory, fluence_mu: np.ndarray, bixel_mm: float, sub_bixels: int) -> float:
    """Return the sum of squared differences from a map [row, column], in MU², counted per bixel."""
    delivered = delivered_fluence(trajectory, fluence_mu.shape[1], bixel_mm, sub_bixels)
    return float(np.sum((delivered - np.repeat(fluence_mu, sub_bixels, axis=1)) ** 2) / sub_bixels)


def mean_tip(tip_mm: np.ndarray, edges_mm: np.ndarray) -> np.ndarray:
    """Return the mean of min(tip, edge) over each interval, as mm [interval, row, edge], for tips [point, row]."""
    low = np.minimum(tip_mm[:-1], tip_mm[1:])[..., None]
    travel = np.abs(np.diff(tip_mm, axis=0))[..., None]
    before_edge = np.clip(edges_mm - low, 0, travel)
    share = np.divide(before_edge, travel, out=(edges_mm > low).astype(float), where=travel > 0)
    return share * (low + before_edge / 2) + (1 - share) * edges_mm
