"""One arc of a photon plan, as plain arrays: what the optimiser makes, and what an RT Plan holds as one beam."""

from dataclasses import dataclass, replace

import numpy as np

# A plan that is brought within a machine's limits is written in whole units.
PER_MM = 100
PER_MU = 1000
PER_DEG = 1000


@dataclass(frozen=True, eq=False)
class Arc:
    """Control points of one fraction. Between two of them, leaves, jaws and MU are linear in the gantry's angle.

    Positions are at the isocentre, in the axes of the beam limiting device (IEC 61217), and leaves travel along X.
    """

    gantry_deg: np.ndarray  # [point]; not wrapped, so that a difference is the signed turn
    mu: np.ndarray  # [point], cumulative from 0
    left_mm: np.ndarray  # [point, pair]
    right_mm: np.ndarray  # [point, pair]
    leaf_edges_mm: np.ndarray  # [pair + 1], rising along Y
    jaws_mm: np.ndarray  # [point, x or y, low or high]
    collimator_deg: float = 0.0

    @property
    def travel_mm(self) -> np.ndarray:
        """How far the furthest leaf goes, as [interval]."""
        return np.abs(np.diff([self.left_mm, self.right_mm], axis=1)).max(axis=(0, 2))


def centred_edges_mm(count: int, width_mm: float) -> np.ndarray:
    """Return the edges of so many equal strips that lie evenly about the axis."""
    return (np.arange(count + 1) - count / 2) * width_mm


def overlap_mm(edges_mm: np.ndarray, other_edges_mm: np.ndarray) -> np.ndarray:
    """Return the length that each strip shares with each other strip, as [strip, other strip]."""
    high_mm = np.minimum.outer(edges_mm[1:], other_edges_mm[1:])
    low_mm = np.maximum.outer(edges_mm[:-1], other_edges_mm[:-1])
    return np.maximum(high_mm - low_mm, 0.0)


def on_leaves(arc: Arc, leaf_edges_mm: np.ndarray, parked_gap_mm: float) -> Arc:
    """Let each of these pairs follow the arc's pair at its middle. Those beyond the arc's pairs stand on the axis."""
    followed = np.searchsorted(arc.leaf_edges_mm, (leaf_edges_mm[:-1] + leaf_edges_mm[1:]) / 2)
    pair_each_side = ((0, 0), (1, 1))
    left_mm = np.pad(arc.left_mm, pair_each_side, constant_values=-parked_gap_mm / 2)
    right_mm = np.pad(arc.right_mm, pair_each_side, constant_values=parked_gap_mm / 2)
    return replace(arc, left_mm=left_mm[:, followed], right_mm=right_mm[:, followed], leaf_edges_mm=leaf_edges_mm)
