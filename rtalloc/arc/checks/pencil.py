"""The dose model, written out again from docs/arc/dose-model.md: ray by ray and cell by cell, with no tables."""

import numpy as np
import scipy  # which loads a subpackage on first use
from scipy.special import erf

from rtalloc.arc.checks.beamlets import played_mu
from rtalloc.arc.checks.plan import Beam
from rtalloc.arc.files.anatomy import Grid
from rtalloc.arc.records import BeamFigures

_ANGLES_DEG = np.arange(0.0, 360, 2)
_CELL_MM = 1.25
_SOURCE_MM = 1000.0
_RAY_MM = 3.0  # between rays, at the isocentre
_RAY_STEP_MM = 2.0


def pencil_gy(
    grid: Grid, density: np.ndarray, voxels: np.ndarray, beams: list[Beam], transmission: float, pencil: BeamFigures
) -> np.ndarray:
    """Return a fraction's dose in `voxels`. `density` is that of every voxel of the grid."""
    body = _Body(grid, density)
    points_mm = grid.positions_mm(voxels)
    jaws_mm = np.concatenate([beam.jaws_mm for beam in beams])
    x_mm, y_mm = (_cell_edges_mm(jaws_mm[:, axis]) for axis in (0, 1))
    fluences_mu = [played_mu(beam, _ANGLES_DEG, x_mm, y_mm, transmission) for beam in beams]
    in_reference_field = erf(50 / np.sqrt(2) / np.array(pencil.sigmas_mm)) ** 2
    reference = np.sum(_depth_curves(pencil, np.array([100.0]))[:, 0] * in_reference_field)

    total = np.zeros(len(voxels))
    for index, angle in enumerate(np.radians(_ANGLES_DEG)):
        if not any(fluence_mu[index].any() for fluence_mu in fluences_mu):
            continue
        to_source = np.array([np.sin(angle), 0, np.cos(angle)])
        scale = _SOURCE_MM / (_SOURCE_MM - points_mm @ to_source)
        seen_mm = scale * (points_mm @ np.cross([0, 1, 0], to_source) + 1j * points_mm[:, 1])  # as x + iy
        radius_dm = np.minimum(np.abs(seen_mm), pencil.profile_mm) / 100
        weights = _depth_curves(pencil, _depths_mm(body, to_source, seen_mm, scale))
        weights *= np.exp(pencil.profile[0] * radius_dm + pencil.profile[1] * radius_dm**2)
        weights /= np.square(points_mm / _SOURCE_MM - to_source).sum(axis=1)
        for beam, fluence_mu in zip(beams, fluences_mu, strict=True):
            turned_mm = seen_mm * np.exp(-1j * np.radians(beam.collimator_deg))
            by_row = _shares(pencil, y_mm, turned_mm.imag)
            by_column = _shares(pencil, x_mm, turned_mm.real)
            total += np.sum(weights * np.sum(by_row @ fluence_mu[index] * by_column, axis=2), axis=0)
    return pencil.gy_per_mu * total / reference


def _depths_mm(body: "_Body", to_source: np.ndarray, seen_mm: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return each point's depth, as that of the four rays around it, weighted by nearness."""
    source_mm = _SOURCE_MM * to_source
    depth_mm = np.zeros(len(seen_mm))
    for right, up in ((0, 0), (0, 1), (1, 0), (1, 1)):
        x_mm = (seen_mm.real // _RAY_MM + right) * _RAY_MM
        y_mm = (seen_mm.imag // _RAY_MM + up) * _RAY_MM
        share = (1 - np.abs(x_mm - seen_mm.real) / _RAY_MM) * (1 - np.abs(y_mm - seen_mm.imag) / _RAY_MM)
        aimed_at_mm = np.outer(x_mm, np.cross([0, 1, 0], to_source)) + np.outer(y_mm, [0, 1, 0])
        depth_mm += share * body.depths_mm(source_mm + (aimed_at_mm - source_mm) / scale[:, None], source_mm)
    return depth_mm


def _cell_edges_mm(jaws_mm: np.ndarray) -> np.ndarray:
    return np.arange(jaws_mm.min() // _CELL_MM, jaws_mm.max() // _CELL_MM + 2) * _CELL_MM


def _depth_curves(pencil: BeamFigures, depth_mm: np.ndarray) -> np.ndarray:
    """Return [Gaussian, point]."""
    attenuated = np.exp(-pencil.attenuation_per_mm * depth_mm / (1 + pencil.hardening_per_mm * depth_mm))
    by_gaussian = zip(pencil.weights, pencil.build_ups_mm, strict=True)
    return np.array([weight * (1 - np.exp(-depth_mm / rise_mm)) * attenuated for weight, rise_mm in by_gaussian])


def _shares(pencil: BeamFigures, edges_mm: np.ndarray, places_mm: np.ndarray) -> np.ndarray:
    """Return each cell's share of a Gaussian around each place, as [Gaussian, point, cell]."""
    away_mm = edges_mm - places_mm[:, None]
    return np.array([np.diff(erf(away_mm / sigma_mm / np.sqrt(2))) / 2 for sigma_mm in pencil.sigmas_mm])


class _Body:
    """Densities in the room's axes, linear between the voxels' centres, with air all around."""

    def __init__(self, grid: Grid, density: np.ndarray) -> None:
        voxels = np.flatnonzero(density)
        centres_mm = grid.positions_mm(voxels)
        self._step_mm = grid.room_step_mm
        self._first_mm = centres_mm.min(axis=0) - self._step_mm
        cells = np.rint((centres_mm - self._first_mm) / self._step_mm).astype(int)
        self._cube = np.zeros(cells.max(axis=0) + 2, np.float32)
        self._cube[tuple(cells.T)] = density[voxels]

    def depths_mm(self, points_mm: np.ndarray, source_mm: np.ndarray) -> np.ndarray:
        """Return the mm of water between each point [point, axis] and the source."""
        rays = source_mm - points_mm
        steps = _RAY_STEP_MM * rays / np.linalg.norm(rays, axis=1, keepdims=True) / self._step_mm
        starts = (points_mm - self._first_mm) / self._step_mm
        to_side = np.where(steps > 0, self._cube.shape - starts, starts) / np.maximum(np.abs(steps), 1e-9)
        counts = np.ceil(to_side.min(axis=1)).astype(int).clip(1)  # until each ray leaves the cube
        ray = np.repeat(np.arange(len(counts)), counts)
        along = np.arange(len(ray)) - (np.cumsum(counts) - counts)[ray] + 0.5
        passed = scipy.ndimage.map_coordinates(self._cube, starts.T[:, ray] + along * steps.T[:, ray], order=1)
        return _RAY_STEP_MM * np.bincount(ray, passed)
