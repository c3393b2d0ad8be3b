"""The dose model as sparse matrices, for the optimisers: square beamlets, each of which reaches two bixels far.

That is too coarse to report. The optimisers add its difference from the dose model, and take that anew as they go.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from rtalloc.arc.maths.convolution import depth_steps, depth_table
from rtalloc.arc.maths.density import by_axis, sin_cos
from rtalloc.arc.maths.photon_beam import GAUSSIANS, SOURCE_MM, strip_shares
from rtalloc.arc.maths.photon_dose import DoseModel
from rtalloc.arc.maths.plan_fluence import DIRECTION_DEG
from rtalloc.compiled import compiled

ANGLES_DEG = np.arange(0, 360, DIRECTION_DEG)
BIXEL_MM = 10.0
_REACH = 2  # bixels on each side of a point that give it dose
_PHASES = 40  # places within a bixel at which the kernel is tabulated
_USUAL_FIELD = 10  # the bixels within reach stand for the scatter from a field that is so many wide


def dose_of_beams(
    model: DoseModel,
    locate: Callable[[np.ndarray], np.ndarray],
    beamlets_mm: Sequence[np.ndarray],
    collimator_deg: float,
    bixel_mm: float,
) -> Callable[[int, np.ndarray], sparse.csr_array]:
    """Return `Beams.dose` for beams at ANGLES_DEG, each with its own beamlets' centres [beamlet, (x, y)]."""

    @lru_cache(maxsize=1)  # beam after beam is asked for the same voxels
    def positions_mm(voxel_bytes: bytes) -> np.ndarray:
        return locate(np.frombuffer(voxel_bytes, np.int64))

    def dose(beam: int, voxels: np.ndarray) -> sparse.csr_array:
        points_mm = positions_mm(voxels.astype(np.int64).tobytes())
        return beam_dose(model, points_mm, ANGLES_DEG[beam], beamlets_mm[beam], collimator_deg, bixel_mm)

    return dose


def project(positions_mm: np.ndarray, gantry_deg: float, collimator_deg: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return where the source sees each point in the isocentre's plane, as [point, (x, y)], and its magnification.

    The axes are the collimator's, which turns anticlockwise as seen from the source.
    """
    sin, cos = sin_cos(gantry_deg)
    x, y, z = positions_mm.T
    magnification = SOURCE_MM / (SOURCE_MM - x * sin - z * cos)
    seen_x = (x * cos - z * sin) * magnification
    seen_y = y * magnification
    sin, cos = sin_cos(collimator_deg)
    return np.column_stack([seen_x * cos + seen_y * sin, seen_y * cos - seen_x * sin]), magnification


def covering_beamlets(
    target_mm: np.ndarray, gantry_deg: float, margin_mm: float, collimator_deg: float = 0.0, bixel_mm: float = BIXEL_MM
) -> np.ndarray:
    """Return the centres of the bixels that come within a margin of the target's outline, as [beamlet, (x, y)]."""
    seen_mm, _ = project(target_mm, gantry_deg, collimator_deg)
    shifts = np.linspace(-margin_mm, margin_mm, math.ceil(2 * margin_mm / bixel_mm) + 1)
    columns = np.floor((seen_mm[:, 0] + shifts[:, None]) / bixel_mm).astype(int)
    rows = np.floor((seen_mm[:, 1] + shifts[:, None]) / bixel_mm).astype(int)
    covered = np.zeros((np.ptp(columns) + 1, np.ptp(rows) + 1), dtype=bool)
    covered[(columns - columns.min())[:, None], (rows - rows.min())[None]] = True
    return (np.argwhere(covered) + np.array([columns.min(), rows.min()]) + 0.5) * bixel_mm


def beam_dose(
    model: DoseModel,
    positions_mm: np.ndarray,
    gantry_deg: float,
    beamlets_mm: np.ndarray,
    collimator_deg: float = 0.0,
    bixel_mm: float = BIXEL_MM,
) -> sparse.csr_array:
    """Return the dose in Gy/MU, as [point, beamlet]. Beamlets have their edges on multiples of `bixel_mm`."""
    cells = np.floor(beamlets_mm / bixel_mm).astype(int)
    first = cells.min(axis=0) - 2 * _REACH  # padded, so that a point within reach of the field looks up no further out
    beamlet_at = np.full(cells.max(axis=0) + 2 * _REACH + 1 - first, -1, dtype=np.int32)
    beamlet_at[tuple((cells - first).T)] = np.arange(len(cells))

    seen_mm, magnification = project(positions_mm, gantry_deg, collimator_deg)
    place = seen_mm / bixel_mm - first
    lit = magnification > 0
    for cell, count in zip(place.T, beamlet_at.shape, strict=True):
        lit &= (cell >= _REACH) & (cell < count - _REACH)
    lit_points = np.flatnonzero(lit)
    open_gy = np.zeros((len(lit_points), GAUSSIANS), np.float32)
    if len(lit_points):
        radius_mm = np.hypot(*seen_mm[lit_points].T)
        factors = magnification[lit_points] ** 2 / (1 + (radius_mm / SOURCE_MM) ** 2)
        factors *= model.beam.off_axis_ratio(radius_mm)
        steps = depth_steps(model.density.depths_mm(by_axis(positions_mm[lit_points]), gantry_deg))
        open_gy[:] = depth_table(model.beam).take(steps, axis=0) * factors[:, None]

    size = len(lit_points) * (2 * _REACH + 1) ** 2
    dose = np.empty(size, np.float32)
    columns = np.empty(size, np.int32)
    starts = np.zeros(len(lit) + 1, np.int32)
    _spread(place, lit, open_gy, beamlet_at, _profiles(model.beam.sigmas_mm, bixel_mm), dose, columns, starts)
    return sparse.csr_array((dose[: starts[-1]], columns[: starts[-1]], starts), shape=(len(lit), len(cells)))


@cache
def _profiles(sigmas_mm: tuple[float, ...], bixel_mm: float) -> np.ndarray:
    """Return each nearby bixel's share of each Gaussian along one axis, as [phase, bixel, Gaussian]."""
    edges_mm = (np.arange(-_REACH, _REACH + 2) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES) * bixel_mm
    shares = np.diff(ndtr(edges_mm[..., None] / sigmas_mm), axis=1)
    shares *= strip_shares(np.zeros(1), _USUAL_FIELD * bixel_mm, sigmas_mm) / shares.sum(axis=1, keepdims=True)
    return shares.astype(np.float32)


@compiled(nogil=True)
def _spread(
    place: np.ndarray,
    lit: np.ndarray,
    open_gy: np.ndarray,
    beamlet_at: np.ndarray,
    profiles: np.ndarray,
    dose: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Share the dose [lit point, Gaussian] of an endless field among the nearby beamlets, filling a CSR matrix."""
    count = np.uint64(0)
    row = 0
    for point in range(len(place)):
        if lit[point]:
            x, phase_x = divmod(int(place[point, 0] * _PHASES), _PHASES)
            y, phase_y = divmod(int(place[point, 1] * _PHASES), _PHASES)
            for i in range(2 * _REACH + 1):
                for j in range(2 * _REACH + 1):
                    beamlet = beamlet_at[np.uint32(x + i - _REACH), np.uint32(y + j - _REACH)]
                    if beamlet >= 0:
                        gy = np.float32(0)
                        for k in range(GAUSSIANS):
                            gy += open_gy[row, k] * profiles[phase_x, i, k] * profiles[phase_y, j, k]
                        dose[count] = gy
                        columns[count] = beamlet
                        count += np.uint64(1)
            row += 1
        starts[point + 1] = count
