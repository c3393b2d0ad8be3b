"""The patient's density, and the depth of water that a beam passes on its way to a point.

Positions are in mm from the isocentre, in the room's axes (IEC 61217): X to the right when facing the gantry, Y towards
the gantry and Z up.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtalloc.arc.maths.photon_beam import SOURCE_MM
from rtalloc.compiled import compiled

_RAY_MM = 3.0  # between rays at the isocentre, and between the steps along each


@dataclass(frozen=True, eq=False)
class Density:
    """Electron density as a share of water's. It is linear between the voxels' centres, and 0 around the box."""

    relative: np.ndarray  # [X, Y, Z]
    corner_mm: np.ndarray
    voxel_mm: np.ndarray

    @classmethod
    def from_voxels(
        cls, positions_mm: np.ndarray, voxel_mm: np.ndarray, relative: np.ndarray | float = 1.0
    ) -> "Density":
        """Take the voxels' centres as [voxel, axis], one voxel's size, and their densities."""
        corner_mm = positions_mm.min(axis=0) - voxel_mm / 2
        index = ((positions_mm - corner_mm) / voxel_mm).astype(int)
        cube = np.zeros(index.max(axis=0) + 1, dtype=np.float32)
        cube[tuple(index.T)] = relative
        return cls(cube, corner_mm, voxel_mm)

    @cached_property
    def _columns(self) -> np.ndarray:
        """[X, Z, Y], with a layer of air all around."""
        return np.ascontiguousarray(np.pad(self.relative, 1).transpose(0, 2, 1), dtype=np.float32)

    def depths_mm(self, xyz_mm: np.ndarray, gantry_deg: float) -> np.ndarray:
        """Return the mm of water between the source and each point of float32 [axis, point].

        Rays are traced on a fixed fan, and a point's depth lies between those of its neighbours there.
        """
        sin, cos = sin_cos(gantry_deg)
        first_mm = self.corner_mm - self.voxel_mm / 2
        x_mm, _, z_mm = np.array([first_mm, first_mm + (np.array(self.relative.shape) + 1) * self.voxel_mm]).T
        entry_mm = SOURCE_MM - (x_mm * sin).max() - (z_mm * cos).max()

        places = _fan_places(xyz_mm, np.float32(sin), np.float32(cos))
        first_step = math.floor(entry_mm / _RAY_MM)
        np.maximum(places[1], first_step, out=places[1])
        low = np.floor(places.min(axis=1)).astype(int)
        low[1] = first_step
        shape = np.floor(places.max(axis=1)).astype(int) - low + 2
        fan_mm = _trace(self._columns, first_mm, self.voxel_mm.astype(float), sin, cos, low, shape)
        places -= low[:, None].astype(np.float32)
        return _trilinear(fan_mm, places)


def sin_cos(angle_deg: float) -> tuple[float, float]:
    return math.sin(math.radians(angle_deg)), math.cos(math.radians(angle_deg))


def by_axis(points_mm: np.ndarray) -> np.ndarray:
    """Return points [point, axis] as the compiled loops take them: float32 [axis, point]."""
    return np.ascontiguousarray(points_mm.T, dtype=np.float32)


@compiled(nogil=True, error_model="numpy")
def _fan_places(xyz_mm: np.ndarray, sin: float, cos: float) -> np.ndarray:
    """Return [ray across the gantry's axis, step from the source, ray along that axis; point], in units of the fan."""
    places = np.empty_like(xyz_mm)
    for point in range(xyz_mm.shape[1]):
        x, y, z = xyz_mm[0, point], xyz_mm[1, point], xyz_mm[2, point]
        ahead_mm = np.float32(SOURCE_MM) - x * sin - z * cos
        scale = np.float32(SOURCE_MM / _RAY_MM) / ahead_mm
        places[0, point] = (x * cos - z * sin) * scale
        places[1, point] = ahead_mm * np.float32(1 / _RAY_MM)
        places[2, point] = y * scale
    return places


@compiled(nogil=True, error_model="numpy")
def _trace(
    columns: np.ndarray,
    first_mm: np.ndarray,
    voxel_mm: np.ndarray,
    sin: float,
    cos: float,
    low: np.ndarray,
    shape: np.ndarray,
) -> np.ndarray:
    """Return the depth at each node of the fan. The beam is coplanar, so a row of rays meets one column along Y."""
    fan_mm = np.empty((shape[0], shape[1], shape[2]), np.float32)
    column = np.zeros(columns.shape[2] + 1, np.float32)
    along_slopes = ((low[2] + np.arange(shape[2])) * (_RAY_MM / SOURCE_MM)).astype(np.float32)
    for across in range(shape[0]):
        across_slope = (low[0] + across) * _RAY_MM / SOURCE_MM
        step_mm = (_RAY_MM * np.sqrt(1 + across_slope**2 + along_slopes**2)).astype(np.float32)
        depth_mm = np.zeros(shape[2], np.float32)
        for step in range(shape[1]):
            ahead_mm = (low[1] + step - 0.5) * _RAY_MM  # the middle of the step that ends at this node
            i = ((SOURCE_MM - ahead_mm) * sin + ahead_mm * across_slope * cos - first_mm[0]) / voxel_mm[0]
            k = ((SOURCE_MM - ahead_mm) * cos - ahead_mm * across_slope * sin - first_mm[2]) / voxel_mm[2]
            if 0 <= i < columns.shape[0] - 1 and 0 <= k < columns.shape[1] - 1 and _mix(columns, i, k, column):
                scale = np.float32(ahead_mm / voxel_mm[1])
                shift = np.float32(first_mm[1] / voxel_mm[1])
                last = np.float32(columns.shape[2] - 1)
                for ray in range(shape[2]):
                    place = min(max(along_slopes[ray] * scale - shift, np.float32(0)), last)
                    j = np.uint32(place)
                    density = column[j] + (place - np.float32(j)) * (column[j + np.uint32(1)] - column[j])
                    depth_mm[ray] += density * step_mm[ray]
            for ray in range(shape[2]):
                fan_mm[across, step, ray] = depth_mm[ray]
    return fan_mm


@compiled(nogil=True, inline="always")
def _mix(columns: np.ndarray, i: float, k: float, column: np.ndarray) -> bool:
    """Fill `column` with the density along Y between four columns of voxels. Return whether there is any."""
    x, z = int(i), int(k)
    u, w = np.float32(i - x), np.float32(k - z)
    filled = 0
    for j in range(columns.shape[2]):
        near = columns[x, z, j] + w * (columns[x, z + 1, j] - columns[x, z, j])
        far = columns[x + 1, z, j] + w * (columns[x + 1, z + 1, j] - columns[x + 1, z, j])
        column[j] = near + u * (far - near)
        filled |= column[j] > 0
    return filled > 0


@compiled(nogil=True)
def _trilinear(cube: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the cube's values at places [axis, point], which lie inside it."""
    values = np.empty(places.shape[1], np.float32)
    flat = cube.ravel()
    one = np.uint64(1)
    row = np.uint64(cube.shape[2])  # unsigned: no test for an index below 0
    plane = np.uint64(cube.shape[1]) * row
    for point in range(len(values)):
        i = min(np.int32(places[0, point]), cube.shape[0] - 2)
        j = min(np.int32(places[1, point]), cube.shape[1] - 2)
        k = min(np.int32(places[2, point]), cube.shape[2] - 2)
        u = places[0, point] - np.float32(i)
        v = places[1, point] - np.float32(j)
        w = places[2, point] - np.float32(k)
        at = np.uint64(i) * plane + np.uint64(j) * row + np.uint64(k)
        near = _between(_between(flat[at], flat[at + one], w), _between(flat[at + row], flat[at + row + one], w), v)
        at += plane
        far = _between(_between(flat[at], flat[at + one], w), _between(flat[at + row], flat[at + row + one], w), v)
        values[point] = _between(near, far, u)
    return values


@compiled(inline="always")
def _between(first: float, second: float, share: float) -> float:
    return first + share * (second - first)
