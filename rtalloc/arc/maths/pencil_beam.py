"""A plain photon pencil beam in a body of water, for anatomy that comes without dose matrices.

Positions are in mm from the isocentre, in the room's axes (IEC 61217): X to the right when facing the gantry, Y towards
the gantry and Z up. As in the CORT dataset, 100 MU give 1 Gy at the isocentre, 10 cm deep, in a 10 × 10 cm field.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from rtalloc.arc.maths.beams import Beams
from rtalloc.compiled import compiled

BEAMS = 180
ANGLES_DEG = np.arange(BEAMS) * 360 / BEAMS
BIXEL_MM = 10.0
SOURCE_MM = 1000.0
_REFERENCE_GY_MU = 0.01
_REFERENCE_DEPTH_MM = 100.0
_ATTENUATION_PER_MM = 0.004
_BUILD_UP_MM = 4.0
_SPREADS = ((0.82, 3.1), (0.18, 12.0))  # share and sigma in mm of penumbra and scatter, fitted to one CORT beamlet
_REACH = 2  # bixels on each side of a point that give it dose
_PHASES = 40  # places within a bixel at which the kernel is tabulated
_STEP_MM = 3.0


@dataclass(frozen=True, eq=False)
class Body:
    """Where the water is."""

    inside: np.ndarray  # [X, Y, Z]
    corner_mm: np.ndarray
    voxel_mm: np.ndarray

    @classmethod
    def from_voxels(cls, positions_mm: np.ndarray, voxel_mm: np.ndarray) -> "Body":
        """Take the voxels' centres as [voxel, axis], and one voxel's size."""
        corner_mm = positions_mm.min(axis=0) - voxel_mm / 2
        index = ((positions_mm - corner_mm) / voxel_mm).astype(int)
        inside = np.zeros(index.max(axis=0) + 1, dtype=np.bool_)
        inside[tuple(index.T)] = True
        return cls(inside, corner_mm, voxel_mm)


def field_beams(
    body: Body, locate: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int], collimator_deg: float = 0.0
) -> Beams:
    """Return beams all around, with a beamlet in every bixel of a map of even size. `locate` turns voxels into mm."""
    centres_mm = (np.argwhere(np.ones(shape)) - (np.array(shape) - 1) / 2)[:, ::-1] * BIXEL_MM
    dose = dose_of_beams(body, locate, [centres_mm] * BEAMS, collimator_deg)
    return Beams(ANGLES_DEG, BIXEL_MM, shape, [np.arange(len(centres_mm))] * BEAMS, dose, collimator_deg)


def dose_of_beams(
    body: Body, locate: Callable[[np.ndarray], np.ndarray], beamlets_mm: Sequence[np.ndarray], collimator_deg: float
) -> Callable[[int, np.ndarray], sparse.csr_array]:
    """Return `Beams.dose` for beams at ANGLES_DEG, each with its own beamlets' centres [beamlet, (x, y)]."""

    @lru_cache(maxsize=1)  # beam after beam is asked for the same voxels
    def positions_mm(voxel_bytes: bytes) -> np.ndarray:
        return locate(np.frombuffer(voxel_bytes, np.int64))

    def dose(beam: int, voxels: np.ndarray) -> sparse.csr_array:
        points_mm = positions_mm(voxels.astype(np.int64).tobytes())
        return beam_dose(body, points_mm, ANGLES_DEG[beam], beamlets_mm[beam], collimator_deg)

    return dose


def project(positions_mm: np.ndarray, gantry_deg: float, collimator_deg: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return where the source sees each point in the isocentre's plane, as [point, (x, y)], and its magnification.

    The axes are the collimator's, which turns anticlockwise as seen from the source.
    """
    sin, cos = _sin_cos(gantry_deg)
    x, y, z = positions_mm.T
    magnification = SOURCE_MM / (SOURCE_MM - x * sin - z * cos)
    seen_x = (x * cos - z * sin) * magnification
    seen_y = y * magnification
    sin, cos = _sin_cos(collimator_deg)
    return np.column_stack([seen_x * cos + seen_y * sin, seen_y * cos - seen_x * sin]), magnification


def _sin_cos(angle_deg: float) -> tuple[float, float]:
    return math.sin(math.radians(angle_deg)), math.cos(math.radians(angle_deg))


def covering_beamlets(
    target_mm: np.ndarray, gantry_deg: float, margin_mm: float, collimator_deg: float = 0.0
) -> np.ndarray:
    """Return the centres of the bixels that come within a margin of the target's outline, as [beamlet, (x, y)]."""
    seen_mm, _ = project(target_mm, gantry_deg, collimator_deg)
    shifts = np.linspace(-margin_mm, margin_mm, math.ceil(2 * margin_mm / BIXEL_MM) + 1)
    columns = np.floor((seen_mm[:, 0] + shifts[:, None]) / BIXEL_MM).astype(int)
    rows = np.floor((seen_mm[:, 1] + shifts[:, None]) / BIXEL_MM).astype(int)
    covered = np.zeros((np.ptp(columns) + 1, np.ptp(rows) + 1), dtype=bool)
    covered[(columns - columns.min())[:, None], (rows - rows.min())[None]] = True
    return (np.argwhere(covered) + np.array([columns.min(), rows.min()]) + 0.5) * BIXEL_MM


def beam_dose(
    body: Body, positions_mm: np.ndarray, gantry_deg: float, beamlets_mm: np.ndarray, collimator_deg: float = 0.0
) -> sparse.csr_array:
    """Return the dose in Gy/MU, as [point, beamlet]. Beamlets have their edges on multiples of BIXEL_MM."""
    cells = np.floor(beamlets_mm / BIXEL_MM).astype(int)
    first = cells.min(axis=0) - 2 * _REACH  # padded, so that a point within reach of the field looks up no further out
    beamlet_at = np.full(cells.max(axis=0) + 2 * _REACH + 1 - first, -1, dtype=np.int32)
    beamlet_at[tuple((cells - first).T)] = np.arange(len(cells))

    seen_mm, magnification = project(positions_mm, gantry_deg, collimator_deg)
    place = seen_mm / BIXEL_MM - first
    lit = magnification > 0
    for cell, count in zip(place.T, beamlet_at.shape, strict=True):
        lit &= (cell >= _REACH) & (cell < count - _REACH)
    sin, cos = _sin_cos(gantry_deg)
    source_mm = SOURCE_MM * np.array([sin, 0.0, cos])
    depth_mm = _depths(body.inside, body.corner_mm, body.voxel_mm, positions_mm.compress(lit, 0), source_mm)
    open_field = np.zeros(len(positions_mm))
    open_field[lit] = _REFERENCE_GY_MU * magnification[lit] ** 2 * -np.expm1(-depth_mm / _BUILD_UP_MM)
    open_field[lit] *= np.exp(-_ATTENUATION_PER_MM * (depth_mm - _REFERENCE_DEPTH_MM))

    size = int(lit.sum()) * (2 * _REACH + 1) ** 2
    dose = np.empty(size, np.float32)
    columns = np.empty(size, np.int32)
    starts = np.zeros(len(lit) + 1, np.int32)
    _spread(place, open_field, beamlet_at, _kernel(), dose, columns, starts)
    return sparse.csr_array((dose[: starts[-1]], columns[: starts[-1]], starts), shape=(len(lit), len(cells)))


@cache
def _kernel() -> np.ndarray:
    """Return each nearby bixel's share of the open field's dose, as [phase x, phase y, bixel x, bixel y]."""
    edges_mm = (np.arange(-_REACH, _REACH + 2) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES) * BIXEL_MM
    profiles = [(share, np.diff(ndtr(edges_mm / sigma_mm))) for share, sigma_mm in _SPREADS]
    kernel = np.sum([share * np.einsum("pi,qj->pqij", profile, profile) for share, profile in profiles], axis=0)
    return kernel / kernel.sum(axis=(2, 3), keepdims=True)


@compiled(nogil=True)
def _depths(
    inside: np.ndarray, corner_mm: np.ndarray, voxel_mm: np.ndarray, points_mm: np.ndarray, source_mm: np.ndarray
) -> np.ndarray:
    """Return the mm of water between each point [point, axis] and the source, by walking towards it."""
    depth_mm = np.zeros(len(points_mm))
    for point in range(len(points_mm)):
        x, y, z = points_mm[point, 0], points_mm[point, 1], points_mm[point, 2]
        dx, dy, dz = source_mm[0] - x, source_mm[1] - y, source_mm[2] - z
        scale = _STEP_MM / math.sqrt(dx * dx + dy * dy + dz * dz)
        di, dj, dk = dx * scale / voxel_mm[0], dy * scale / voxel_mm[1], dz * scale / voxel_mm[2]
        i = (x - corner_mm[0]) / voxel_mm[0] + di / 2
        j = (y - corner_mm[1]) / voxel_mm[1] + dj / 2
        k = (z - corner_mm[2]) / voxel_mm[2] + dk / 2
        steps = 0
        while 0 <= i < inside.shape[0] and 0 <= j < inside.shape[1] and 0 <= k < inside.shape[2]:
            steps += inside[np.uint32(i), np.uint32(j), np.uint32(k)]  # unsigned: no test for an index below 0
            i, j, k = i + di, j + dj, k + dk
        depth_mm[point] = steps * _STEP_MM
    return depth_mm


@compiled(nogil=True)
def _spread(
    place: np.ndarray,
    open_field: np.ndarray,
    beamlet_at: np.ndarray,
    kernel: np.ndarray,
    dose: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Share each point's open-field dose among the beamlets near it, filling the three arrays of a CSR matrix."""
    count = np.uint64(0)
    for point in range(len(place)):
        if open_field[point] > 0:
            x, phase_x = divmod(int(place[point, 0] * _PHASES), _PHASES)
            y, phase_y = divmod(int(place[point, 1] * _PHASES), _PHASES)
            shares = kernel[phase_x, phase_y]
            open_gy = open_field[point]
            for i in range(2 * _REACH + 1):
                for j in range(2 * _REACH + 1):
                    beamlet = beamlet_at[np.uint32(x + i - _REACH), np.uint32(y + j - _REACH)]
                    if beamlet >= 0:
                        dose[count] = open_gy * shares[i, j]
                        columns[count] = beamlet
                        count += np.uint64(1)
        starts[point + 1] = count
