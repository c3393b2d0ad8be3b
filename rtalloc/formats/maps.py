"""An arc's fluence maps."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class ArcMaps:
    """The maps of one fraction, in delivery order, seen from the source with the collimator at 0°.

    Columns rise with X, along which the leaves travel, and rows with Y, as IEC 61217 has them for the beam limiting
    device. Bixels are square and measured at the isocentre, which is the map's centre.
    """

    fluence_mu: np.ndarray  # [segment, row, column]
    gantry_start_deg: np.ndarray  # [segment]; not wrapped, so that stop - start is the signed turn
    gantry_stop_deg: np.ndarray
    bixel_mm: float
