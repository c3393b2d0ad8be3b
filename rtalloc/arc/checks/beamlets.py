"""A fraction's dose from a plan's control points, by holding the machine still for each of many moments.

The pencil beam is written out again from its description in docs/arc/cort.md.
"""

import numpy as np
from scipy.special import erf

from rtalloc.arc.checks.plan import Beam
from rtalloc.arc.files.anatomy import Anatomy, Grid

_MOMENT_MM = 0.5  # the furthest that a leaf goes in a moment
_LEAST_MOMENTS = 4  # for an interval
_PENCIL_ANGLES_DEG = np.arange(0.0, 360, 2)
_PENCIL_MM = 10.0
_SOURCE_MM = 1000.0
_RAY_STEP_MM = 3.0


def matrix_gy(anatomy: Anatomy, beams: list[Beam], transmission: float) -> np.ndarray:
    """Return the dose in every voxel, from the anatomy's own matrices."""
    size_mm = anatomy.bixel_mm
    reach_mm = np.abs(np.vstack([stored.beamlets_mm for stored in anatomy.beams])).max(axis=0) + size_mm / 2
    x_mm, y_mm = (np.linspace(-half_mm, half_mm, round(2 * half_mm / size_mm) + 1) for half_mm in reach_mm)
    angles_deg = np.array([stored.gantry_deg for stored in anatomy.beams])
    fluence_mu = np.sum([_fluence_mu(beam, angles_deg, x_mm, y_mm, transmission) for beam in beams], axis=0)
    gy = np.zeros(anatomy.grid.size)
    for stored, mu in zip(anatomy.beams, fluence_mu, strict=True):
        column, row = ((stored.beamlets_mm + reach_mm) // size_mm).astype(int).T
        gy += stored.dose() @ mu[row, column]
    return gy


def pencil_gy(
    grid: Grid, water: np.ndarray, voxels: np.ndarray, beams: list[Beam], transmission: float, shape: tuple[int, int]
) -> np.ndarray:
    """Return the dose in `voxels`, from the beamlets of a map of this shape, with water in the voxels `water`."""
    body = _Water(grid, water)
    points_mm = grid.positions_mm(voxels)
    y_mm, x_mm = ((np.arange(count + 1) - count / 2) * _PENCIL_MM for count in shape)
    fluences_mu = [_fluence_mu(beam, _PENCIL_ANGLES_DEG, x_mm, y_mm, transmission) for beam in beams]
    gy = np.zeros(len(voxels))
    for index, angle in enumerate(np.radians(_PENCIL_ANGLES_DEG)):
        to_source = np.array([np.sin(angle), 0, np.cos(angle)])
        depth_mm = body.depths_mm(points_mm, _SOURCE_MM * to_source)
        scale = _SOURCE_MM / (_SOURCE_MM - points_mm @ to_source)
        open_gy = 0.01 * scale**2 * (1 - np.exp(-depth_mm / 4)) * np.exp(-0.004 * (depth_mm - 100))
        seen_mm = scale * (points_mm @ np.cross([0, 1, 0], to_source) + 1j * points_mm[:, 1])  # as x + iy
        for beam, fluence_mu in zip(beams, fluences_mu, strict=True):
            turned_mm = seen_mm * np.exp(-1j * np.radians(beam.collimator_deg))
            gy += open_gy * _blurred_mu(fluence_mu[index], turned_mm.real - x_mm[0], turned_mm.imag - y_mm[0])
    return gy


class _Water:
    """Voxels of water in the room's axes, with a dry layer all around."""

    def __init__(self, grid: Grid, voxels: np.ndarray) -> None:
        water_mm = grid.positions_mm(voxels)
        self._step_mm = grid.room_step_mm
        self._corner_mm = water_mm.min(axis=0) - self._step_mm / 2
        cells = ((water_mm - self._corner_mm) // self._step_mm).astype(int) + 1
        self._is_wet = np.zeros(cells.max(axis=0) + 2, dtype=bool)
        self._is_wet[tuple(cells.T)] = True

    def depths_mm(self, points_mm: np.ndarray, source_mm: np.ndarray) -> np.ndarray:
        """Return the water between each point [point, axis] and the source."""
        shape = np.array(self._is_wet.shape)
        along_mm = np.arange(_RAY_STEP_MM / 2, np.linalg.norm(shape * self._step_mm), _RAY_STEP_MM)
        rays = source_mm - points_mm
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        passed_mm = points_mm[:, None] + along_mm[:, None] * rays[:, None]
        cells = ((passed_mm - self._corner_mm) / self._step_mm + 1).astype(int).clip(0, shape - 1)
        return _RAY_STEP_MM * self._is_wet[tuple(cells.T)].sum(axis=0)


def _blurred_mu(fluence_mu: np.ndarray, x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the 5 × 5 bixels around each place, from the map's corner and to 0.25 mm."""
    places_mm = (np.floor(4 * np.array([y_mm, x_mm])) + 0.5) / 4
    edges = places_mm[..., None] // _PENCIL_MM + np.arange(-2, 4)
    weights = 0.0
    for share, sigma_mm in ((0.82, 3.1), (0.18, 12.0)):
        by_row, by_column = np.diff(erf((edges * _PENCIL_MM - places_mm[..., None]) / sigma_mm / np.sqrt(2)))
        weights += share * by_row[:, :, None] * by_column[:, None]
    row, column = (edges[axis, :, :5].astype(int).clip(-1, fluence_mu.shape[axis]) + 1 for axis in (0, 1))
    return np.average(np.pad(fluence_mu, 1)[row[:, :, None], column[:, None]], axis=(1, 2), weights=weights)


def _fluence_mu(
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
