"""A fraction's dose from a plan's control points, by holding the machine still for each of many moments.

The pencil beam is written out again from its description in docs/arc/cort.md.
"""

import numpy as np
from scipy.special import erf

from rtalloc.arc.checks.plan import Beam
from rtalloc.arc.files.anatomy import Anatomy, Grid

_MOMENT_MM, _LEAST_MOMENTS = 0.5, 4  # the furthest that a leaf goes in a moment, and the fewest for an interval
_PENCIL_ANGLES_DEG, _PENCIL_MM, _SOURCE_MM, _RAY_STEP_MM = np.arange(0.0, 360, 2), 10.0, 1000.0, 3.0


def matrix_gy(anatomy: Anatomy, beams: list[Beam], transmission: float) -> np.ndarray:
    stored, size_mm = anatomy.beams, anatomy.bixel_mm
    reach_mm = np.abs(np.vstack([each.beamlets_mm for each in stored])).max(axis=0) + size_mm / 2
    edges_mm = [np.linspace(-reach, reach, round(2 * reach / size_mm) + 1) for reach in reach_mm]
    angles_deg = np.array([each.gantry_deg for each in stored])
    fluence_mu = np.sum([_fluence_mu(beam, angles_deg, *edges_mm, transmission) for beam in beams], axis=0)  # type: ignore[call-arg, arg-type]
    gy = np.zeros(anatomy.grid.size)
    for each, mu in zip(stored, fluence_mu, strict=True):
        column, row = ((each.beamlets_mm + reach_mm) // size_mm).astype(int).T
        gy += each.dose() @ mu[row, column]
    return gy


def pencil_gy(
    grid: Grid, water: np.ndarray, voxels: np.ndarray, beams: list[Beam], transmission: float, shape: tuple[int, int]
) -> np.ndarray:
    points_mm, water_mm, gy = grid.positions_mm(voxels), grid.positions_mm(water), np.zeros(len(voxels))
    corner_mm = water_mm.min(axis=0) - grid.room_step_mm / 2
    cells = ((water_mm - corner_mm) // grid.room_step_mm).astype(int) + 1  # with a dry layer all around
    is_wet = np.zeros(cells.max(axis=0) + 2, dtype=bool)
    is_wet[tuple(cells.T)] = True
    along_mm = np.arange(_RAY_STEP_MM / 2, np.linalg.norm(is_wet.shape * grid.room_step_mm), _RAY_STEP_MM)
    y_mm, x_mm = ((np.arange(count + 1) - count / 2) * _PENCIL_MM for count in shape)
    fluences_mu = [_fluence_mu(beam, _PENCIL_ANGLES_DEG, x_mm, y_mm, transmission) for beam in beams]
    for index, angle in enumerate(np.radians(_PENCIL_ANGLES_DEG)):
        to_source = np.array([np.sin(angle), 0, np.cos(angle)])
        rays = _SOURCE_MM * to_source - points_mm
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        passed = (points_mm[:, None] + along_mm[:, None] * rays[:, None] - corner_mm) / grid.room_step_mm + 1
        passed = passed.astype(int).clip(0, np.array(is_wet.shape) - 1)
        depth_mm = _RAY_STEP_MM * is_wet[tuple(passed.T)].sum(axis=0)
        scale = _SOURCE_MM / (_SOURCE_MM - points_mm @ to_source)
        open_gy = 0.01 * scale**2 * (1 - np.exp(-depth_mm / 4)) * np.exp(-0.004 * (depth_mm - 100))
        seen_mm = scale * (points_mm @ np.cross([0, 1, 0], to_source) + 1j * points_mm[:, 1])
        for beam, fluence_mu in zip(beams, fluences_mu, strict=True):
            turned_mm = seen_mm * np.exp(-1j * np.radians(beam.collimator_deg))
            gy += open_gy * _blurred_mu(fluence_mu[index], turned_mm.real - x_mm[0], turned_mm.imag - y_mm[0])
    return gy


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
        ends = slice(point, point + 2)
        (first_deg, last_deg), (low_mm, high_mm) = beam.gantry_deg[ends], beam.leaves_mm[:, ends]
        travel_mm = max(np.ptp(beam.leaves_mm[:, ends], axis=1).max(), np.ptp(beam.jaws_mm[ends], axis=0).max())
        cuts = np.linspace(0, 1, max(_LEAST_MOMENTS, int(travel_mm / _MOMENT_MM)) + 1)
        if turn_deg := last_deg - first_deg:
            cuts = np.union1d(cuts, ((halfway_deg - first_deg) * np.sign(turn_deg) % 360 / abs(turn_deg)).clip(0, 1))
        middles = (cuts[:-1] + cuts[1:]) / 2
        shares = np.column_stack([1 - middles, middles])
        jaws_mm = np.tensordot(shares, beam.jaws_mm[ends], 1)
        columns_mm, rows_mm = (
            x_mm.clip(*jaws_mm[:, 0, :, None].swapaxes(0, 1)),
            y_mm.clip(*jaws_mm[:, 1, :, None].swapaxes(0, 1)),
        )
        open_mm = np.diff(columns_mm[:, None].clip((shares @ low_mm)[..., None], (shares @ high_mm)[..., None]))
        passed_mm = transmission * np.diff(columns_mm)[:, None] + (1 - transmission) * open_mm
        heights_mm = np.diff(rows_mm[..., None].clip(beam.edges_mm[:-1], beam.edges_mm[1:]), axis=1)
        nearest = np.cos(np.radians((first_deg + turn_deg * middles)[:, None] - angles_deg)).argmax(axis=1)
        np.add.at(fluence_mu, nearest, mu * np.diff(cuts)[:, None, None] * (heights_mm @ passed_mm))
    return fluence_mu / (x_mm[1] - x_mm[0]) / (y_mm[1] - y_mm[0])
