"""A patient on a grid of voxels, for planning an arc, whichever format it came from."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rtalloc.arc.files.plan_template import structure_set_uid
from rtalloc.errors import InputError, suggestion
from rtalloc.notices import warn

# What points to the ceiling, in the grid's axes, by the end of DICOM's PatientPosition.
_UPWARDS = {"S": (0, 1, 0), "P": (0, -1, 0), "DL": (-1, 0, 0), "DR": (1, 0, 0)}
CT_ROLE = "CT slice"
_FROM_DICOM = np.array([1, -1, -1])


def _from_dicom(place_mm: Sequence[float] | np.ndarray) -> tuple[float, ...]:
    return tuple((_FROM_DICOM * place_mm).tolist())


@dataclass(frozen=True)
class Grid:
    """Each triple is x (to the patient's left), y (to the front) and z (to the feet).

    Voxels are numbered from 0 in MATLAB's order: y runs fastest, then x, then z.
    """

    counts: tuple[int, ...]
    first_mm: tuple[float, ...]
    step_mm: tuple[float, ...]
    isocentre_mm: tuple[float, ...]
    position: str = "HFS"

    @classmethod
    def from_dicom_axes(cls, axes_mm: Sequence[np.ndarray], isocentre_mm: np.ndarray) -> "Grid":
        """Take evenly spaced voxel centres and the isocentre in DICOM's axes: left, back and head."""
        return cls(
            counts=tuple(map(len, axes_mm)),
            first_mm=_from_dicom([axis[0] for axis in axes_mm]),
            step_mm=_from_dicom([np.diff(axis).mean() for axis in axes_mm]),
            isocentre_mm=_from_dicom(isocentre_mm),
        )

    def set_up(self, dicom_isocentre_mm: np.ndarray, position: str) -> "Grid":
        return replace(self, isocentre_mm=_from_dicom(dicom_isocentre_mm), position=position)

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    @property
    def voxel_cc(self) -> float:
        return abs(math.prod(self.step_mm)) / 1000

    @property
    def dicom_isocentre_mm(self) -> np.ndarray:
        return _FROM_DICOM * self.isocentre_mm

    @property
    def room_step_mm(self) -> np.ndarray:
        """A voxel's size along the axes of `positions_mm`."""
        return np.abs(self._to_room @ self.step_mm)

    @property
    def _to_room(self) -> np.ndarray:
        to_gantry = (0, 0, -1) if self.position.startswith("H") else (0, 0, 1)
        up = _UPWARDS[self.position[2:]]
        return np.array([np.cross(to_gantry, up), to_gantry, up], dtype=float)

    def indices(self, voxels: np.ndarray) -> np.ndarray:
        """Return [voxel, (x, y, z)]."""
        nx, ny, nz = self.counts
        iy, ix, iz = np.unravel_index(voxels, (ny, nx, nz), order="F")
        return np.column_stack([ix, iy, iz])

    def positions_mm(self, voxels: np.ndarray) -> np.ndarray:
        """Return voxel centres from the isocentre, in the room's axes (IEC 61217): Y to the gantry and Z upwards."""
        return (self.indices(voxels) * self.step_mm + self.first_mm - self.isocentre_mm) @ self._to_room.T

    def from_dicom_mm(self, points_mm: np.ndarray) -> np.ndarray:
        """Return points [point, axis] in DICOM's coordinates as `positions_mm` gives voxels."""
        return (_FROM_DICOM * points_mm - self.isocentre_mm) @ self._to_room.T

    def voxels_at(self, points_mm: np.ndarray) -> np.ndarray:
        """Return the voxel around each point in DICOM's coordinates, or -1 outside the grid."""
        index = np.floor((_FROM_DICOM * points_mm - self.first_mm) / self.step_mm + 0.5)
        ix, iy, iz = index.T
        nx, ny, _ = self.counts
        is_inside = ((index >= 0) & (index < self.counts)).all(axis=1)
        return np.where(is_inside, iy + ny * (ix + nx * iz), -1).astype(int)

    def dicom_mm(self, voxels: np.ndarray) -> np.ndarray:
        """Return voxel centres in DICOM's coordinates, as [voxel, axis]."""
        return _FROM_DICOM * (self.indices(voxels) * self.step_mm + self.first_mm)

    def dicom_cube(self, voxels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the values as [z, y, x], and their rising x, y and z from the isocentre, in DICOM's axes."""
        index = self.indices(voxels)
        low = np.minimum(index.min(axis=0), np.subtract(self.counts, 2))  # a dose grid needs two voxels each way
        cube = np.zeros(np.maximum(index.max(axis=0) - low + 1, 2))
        cube[tuple((index - low).T)] = values
        steps_mm = _FROM_DICOM * self.step_mm
        starts_mm = _FROM_DICOM * (low * self.step_mm + self.first_mm - self.isocentre_mm)
        axes_mm = [
            np.sort(start_mm + step_mm * np.arange(count))
            for start_mm, step_mm, count in zip(starts_mm, steps_mm, cube.shape, strict=True)
        ]
        return np.flip(cube, tuple(np.flatnonzero(steps_mm < 0))).T, axes_mm


@dataclass(frozen=True, eq=False)
class StoredBeam:
    """A beam that comes with its dose. The matrix is fetched when needed, since all together may not fit in memory."""

    gantry_deg: float
    beamlets_mm: np.ndarray  # [beamlet, (x, y)]: centres at the isocentre, with leaves travelling along x
    dose: Callable[[], sparse.csc_array]  # Gy/MU, as [voxel, beamlet]
    place: str  # for messages


@dataclass(frozen=True, eq=False)
class Anatomy:
    path: Path
    grid: Grid
    structures: Mapping[str, np.ndarray]  # sorted voxels, of those that were asked for, by their own names
    own_names: Mapping[str, str]  # by the names that were asked for
    files: Mapping[Path, str]  # all that it was read from, each with its role
    beams: Sequence[StoredBeam] = ()  # coplanar; with none, a pencil beam must supply the dose
    bixel_mm: float = 10.0
    identity: Mapping[str, Any] = field(default_factory=dict)  # DICOM values that tie a plan to a structure set
    density: np.ndarray | None = None  # of every voxel, as a share of water's; None fills the body's with water

    @property
    def ct_slices(self) -> int:
        return sum(role == CT_ROLE for role in self.files.values())

    def matter(self, body: str, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the voxels that are no vacuum, and their densities. A target outside the body counts as water."""
        density = np.zeros(self.grid.size, np.float32)
        if self.density is None:
            density[self.voxels(body)] = 1
        else:
            density += self.density
        density[target[~np.isin(target, self.voxels(body))]] = 1
        voxels = np.flatnonzero(density)
        return voxels, density[voxels]

    def voxels(self, name: str) -> np.ndarray:
        return self.structures[self.own_names[name]]

    def is_in(self, plan: Mapping[str, Any]) -> bool:
        """Whether a plan with these DICOM values was made in this anatomy's frame of reference.

        Monaco's plans name no frame, and only refer to their structure set.
        """
        if "FrameOfReferenceUID" not in plan and structure_set_uid(plan):
            return structure_set_uid(plan) == structure_set_uid(self.identity)
        return plan.get("FrameOfReferenceUID", "none") == self.identity.get("FrameOfReferenceUID")


def find_structure(name: str, names: Collection[str], place: Path) -> str:
    """Return the structure that has exactly this name, or else has it but for case and separators."""
    found = [name] if name in names else [other for other in names if _plain(other) == _plain(name)]
    if len(found) != 1:
        raise InputError(f"{place}: there is no single structure '{name}'. {suggestion(name, found or names)}")
    return found[0]


def find_body(name: str, names: Collection[str], place: Path) -> str:
    try:
        return find_structure(name, names, place)
    except InputError as error:
        raise InputError(f"{error} With no dose matrices, `body` must name the patient's outline.") from None


def warn_of_couch_angles(left_out: int) -> None:
    if left_out:
        warn(f"{left_out} beams with a couch angle are left out: the arc is coplanar.")


def _plain(name: str) -> str:
    """A separator between two digits counts: PTV_5.4 is not PTV_54."""
    return re.sub(r"(?<!\d) | (?!\d)", "", re.sub(r"[\W_]+", " ", name.casefold()))
