"""A fraction's dose from a plan's control points, by holding the machine still for each of many moments."""

import numpy as np

from rtalloc.arc.checks.plan import Beam
from rtalloc.arc.files.anatomy import Anatomy

_MOMENT_MM = 0.5  # the furthest that a leaf goes in a moment
_LEAST_MOMENTS = 4  # for an interval


def matrix_gy(anatomy: Anatomy, beams: list[Beam], transmission: float) -> np.ndarray:
    """Return the dose in every voxel, from the anatomy's own matrices."""
    size_mm = anatomy.bixel_mm
    reach_mm = np.abs(np.vstack([stored.beamlets_mm for stored in anatomy.beams])).max(axis=0) + size_mm / 2
    x_mm, y_mm = (np.linspace(-half_mm, half_mm, round(2 * half_mm / size_mm) + 1) for half_mm in reach_mm)
    angles_deg = np.array([stored.gantry_deg for stored in anatomy.beams])
    fluence_mu = np.sum([played_mu(beam, angles_deg, x_mm, y_mm, transmission) for beam in beams], axis=0)
    gy = np.zeros(anatomy.grid.size)
    for stored, mu in zip(anatomy.beams, fluence_mu, strict=True):
        column, row = ((stored.beamlets_mm + reach_mm) // size_mm).astype(int).T
        gy += stored.dose() @ mu[row, column]
    return gy


def played_mu(
    beam: Beam, angles_deg: np.ndarray, x_mm: np.ndarray, y_mm: np.ndarray, transmission: float
) -> np.ndarray:
    """Return the mean MU over each bixel, as [nearest angle, row, column]."""
    fluence_mu = np.zeros((len(angles_deg), len(y_mm) - 1, len(x_mm) - 1))
    ordered_deg = np.sort(angles_deg % 360)
    halfway_deg = (ordered_deg + np.r_[ordered_deg[1:], ordered_deg[0] + 360]) / 2
    for point, mu in enumerate(np.diff(beam.mu)):
        cuts = _moment_cuts(beam, point, halfway_deg)
        middles = (cuts[:-1] + cuts[1:]) / 2
        first_deg, last_deg = beam.gantry_deg[point : point + 2]
        gantry_deg = first_deg + (last_deg - first_deg) * middles
        nearest = np.cos(np.radians(gantry_deg[:, None] - angles_deg)).argmax(axis=1)
        lit_mm2 = _lit_mm2(beam, point, middles, x_mm, y_mm, transmission)
        np.add.at(fluence_mu, nearest, mu * np.diff(cuts)[:, None, None] * lit_mm2)
    return fluence_mu / (x_mm[1] - x_mm[0]) / (y_mm[1] - y_mm[0])


def _moment_cuts(beam: Beam, point: int, halfway_deg: np.ndarray) -> np.ndarray:
    """Cut the interval after a point into moments, from 0 to 1. None passes an angle halfway between two beams."""
    ends = slice(point, point + 2)
    travel_mm = max(np.ptp(beam.leaves_mm[:, ends], axis=1).max(), np.ptp(beam.jaws_mm[ends], axis=0).max())
    cuts = np.linspace(0, 1, max(_LEAST_MOMENTS, int(travel_mm / _MOMENT_MM)) + 1)
    first_deg, last_deg = beam.gantry_deg[ends]
    turn_deg = last_deg - first_deg
    if not turn_deg:
        return cuts
    ahead_deg = (halfway_deg - first_deg) * np.sign(turn_deg) % 360
    return np.union1d(cuts, (ahead_deg / abs(turn_deg)).clip(0, 1))


def _lit_mm2(
    beam: Beam, point: int, moments: np.ndarray, x_mm: np.ndarray, y_mm: np.ndarray, transmission: float
) -> np.ndarray:
    """Return each bixel's open area as [moment, row, column]. What lies under a leaf counts by the transmission."""
    ends = slice(point, point + 2)
    shares = np.column_stack([1 - moments, moments])
    jaws_mm = np.tensordot(shares, beam.jaws_mm[ends], 1)
    left_mm, right_mm = shares @ beam.leaves_mm[:, ends]
    columns_mm = x_mm.clip(jaws_mm[:, 0, :1], jaws_mm[:, 0, 1:])
    rows_mm = y_mm.clip(jaws_mm[:, 1, :1], jaws_mm[:, 1, 1:])
    open_mm = np.diff(columns_mm[:, None].clip(left_mm[..., None], right_mm[..., None]))
    passed_mm = transmission * np.diff(columns_mm)[:, None] + (1 - transmission) * open_mm
    heights_mm = np.diff(rows_mm[..., None].clip(beam.edges_mm[:-1], beam.edges_mm[1:]), axis=1)
    return heights_mm @ passed_mm
