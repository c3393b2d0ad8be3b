"""One arc of a photon plan, as plain arrays: what the optimiser makes, and what an RT Plan holds as one beam."""

from dataclasses import dataclass, replace

import numpy as np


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


def overlap_mm(edges_mm: np.ndarray, other_edges_mm: np.ndarray) -> np.ndarray:
    """Return the length that each strip shares with each other strip, as [strip, other strip]."""
    high, low = np.minimum.outer(edges_mm[1:], other_edges_mm[1:]), np.maximum.outer(edges_mm[:-1], other_edges_mm[:-1])
    return np.maximum(high - low, 0.0)


def on_leaves(arc: Arc, leaf_edges_mm: np.ndarray, parked_gap_mm: float) -> Arc:
    """Let each of these pairs follow the arc's pair at its middle. Those beyond the arc's pairs stand on the axis."""
    followed = np.searchsorted(arc.leaf_edges_mm, (leaf_edges_mm[:-1] + leaf_edges_mm[1:]) / 2)
    left_mm, right_mm = (
        np.pad(bank_mm, ((0, 0), (1, 1)), constant_values=side * parked_gap_mm / 2)[:, followed]
        for bank_mm, side in ((arc.left_mm, -1), (arc.right_mm, 1))
    )
    return replace(arc, left_mm=left_mm, right_mm=right_mm, leaf_edges_mm=leaf_edges_mm)
