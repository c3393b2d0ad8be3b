"""An arc's fluence maps, whichever file or optimisation they came from."""

from dataclasses import dataclass, replace

import numpy as np

from rtalloc.arc.control_points import centred_edges_mm, overlap_mm
from rtalloc.arc.files.plan_template import SAME_MM


@dataclass(frozen=True, eq=False)
class ArcMaps:
    """The maps of one fraction, in delivery order, seen from the source.

    Columns rise with X, along which the leaves travel, and rows with Y, as IEC 61217 has them for the beam limiting
    device. Bixels are square and measured at the isocentre, which is the map's centre.
    """

    fluence_mu: np.ndarray  # [segment, row, column]
    gantry_start_deg: np.ndarray  # [segment]; not wrapped, so that stop - start is the signed turn
    gantry_stop_deg: np.ndarray
    bixel_mm: float
    arc_number: np.ndarray  # [segment]; the beam stops where it changes
    collimator_deg: np.ndarray  # [segment], the same throughout an arc
    credit: str = ""
    leaf_edges_mm: np.ndarray | None = None  # where the rows are a machine's leaves, and no longer square

    @property
    def row_edges_mm(self) -> np.ndarray:
        if self.leaf_edges_mm is not None:
            return self.leaf_edges_mm
        return centred_edges_mm(self.fluence_mu.shape[1], self.bixel_mm)

    @property
    def arcs(self) -> list[np.ndarray]:
        """The segments of each arc."""
        return np.split(np.arange(len(self.arc_number)), np.flatnonzero(np.diff(self.arc_number)) + 1)

    def on_leaves(self, leaf_edges_mm: np.ndarray) -> "ArcMaps":
        """Return these maps if each row ends at a leaf's edge, and else their mean over each pair that they reach."""
        rows_mm = self.row_edges_mm
        if np.abs(rows_mm[:, None] - leaf_edges_mm).min(axis=1).max() <= SAME_MM:
            return self
        shared_mm = overlap_mm(leaf_edges_mm, rows_mm)
        reached = np.flatnonzero(shared_mm.sum(axis=1) > SAME_MM)
        fluence_mu = (shared_mm / np.diff(leaf_edges_mm)[:, None])[reached] @ self.fluence_mu
        return replace(self, fluence_mu=fluence_mu, leaf_edges_mm=leaf_edges_mm[reached[0] : reached[-1] + 2])

    @property
    def turn_deg(self) -> np.ndarray:
        return self.gantry_stop_deg - self.gantry_start_deg

    @property
    def jump_deg(self) -> np.ndarray:
        """The turn from the end of each segment to the start of the next, the short way round."""
        return (self.gantry_start_deg[1:] - self.gantry_stop_deg[:-1] + 180) % 360 - 180
