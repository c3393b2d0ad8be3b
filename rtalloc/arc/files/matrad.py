"""A matRad workspace: `cst` has the structures, `stf` the beams' rays, and `dij` their dose.

matRad's axes are DICOM's. Its voxels and rays count from 1, and a cube is (y, x, z) in MATLAB's order.
"""

import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rtalloc import limits
from rtalloc.arc.files.anatomy import Anatomy, Grid, StoredBeam, find_structure, warn_of_couch_angles
from rtalloc.arc.files.mat import describe, list_variables, read_nested
from rtalloc.errors import InputError

_DIJ = {"physicalDose", "beamNum", "rayNum", "doseGrid", "ctGrid", "x", "y", "z", "cubeCoordOffset"}
_STF = {"gantryAngle", "couchAngle", "bixelWidth", "radiationMode", "isoCenter", "ray", "rayPos_bev"}


def read_matrad(path: Path, names: Iterable[str], mu_per_weight: float) -> Anatomy:
    variables = list_variables(path)
    missing = [name for name in ("cst", "stf", "dij") if name not in variables]
    if missing:
        raise InputError(
            f"{path} is no whole matRad workspace: it lacks {' and '.join(missing)}, and holds {describe(variables)}. "
            "Calculate the dose influence in matRad, then save(FILE, 'cst', 'stf', 'dij')."
        )
    try:
        return _anatomy(path, names, mu_per_weight)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        fault = f"the field {error} is missing" if isinstance(error, KeyError) else "a field has another type or size"
        raise InputError(
            f"{path}: its cst, stf and dij are not as matRad makes them ({fault}). "
            "Calculate the dose influence again, with matRad 2.10 or later, and save all three together."
        ) from None


def _anatomy(path: Path, names: Iterable[str], mu_per_weight: float) -> Anatomy:
    stf = read_nested(path, "stf", _STF)
    (dij,) = read_nested(path, "dij", _DIJ)
    coplanar = _coplanar_beams(path, stf)
    first = next(iter(coplanar.values()))

    ct_mm = _axes_mm(dij["ctGrid"][0])
    dose_mm = _axes_mm(dij["doseGrid"][0])
    isocentre_mm = first["isoCenter"].ravel().astype(float)
    if "cubeCoordOffset" not in dij["doseGrid"][0]:  # before version 3.1, it counts from one voxel outside the CT
        isocentre_mm += [2 * axis[0] - axis[1] for axis in ct_mm]
    grid = Grid.from_dicom_axes(dose_mm, isocentre_mm)
    limits.require_within(math.prod(map(len, ct_mm)), limits.GRID_VOXELS, f"{path}, CT voxels", "Use a coarser CT.")

    cst = read_nested(path, "cst", set())
    listed = [str(name) for name in cst[:, 1]]
    own_names = {name: find_structure(name, listed, path) for name in names}
    structures = {}
    for name in own_names.values():
        if listed.count(name) > 1:
            raise InputError(f"{path}: two structures are called '{name}'. Rename one in cst.")
        structures[name] = _on_dose_grid(cst[listed.index(name), 3].flat[0], ct_mm, dose_mm, f"{path}, '{name}'")

    matrix = _dose(path, dij, grid, mu_per_weight)
    beams = [_stored_beam(path, number, beam, dij, matrix) for number, beam in coplanar.items()]
    warn_of_couch_angles(len(stf) - len(coplanar))
    bixel_mm = float(first["bixelWidth"].item())
    return Anatomy(path, grid, structures, own_names, {path: "matRad workspace"}, beams, bixel_mm)


def _coplanar_beams(path: Path, stf: list[dict[str, Any]]) -> dict[int, dict[str, Any]]:
    """Return the beams with the couch at 0°, by matRad's number for them."""
    modes = sorted({beam["radiationMode"] for beam in stf})
    if modes != ["photons"]:
        raise InputError(f"{path}: its beams are {' and '.join(modes)}. An arc needs a workspace for photons.")
    coplanar = {number: beam for number, beam in enumerate(stf, 1) if beam["couchAngle"].item() % 360 == 0}
    if not coplanar:
        raise InputError(f"{path}: every beam has a couch angle. An arc needs beams with the couch at 0°.")
    for key in ("isoCenter", "bixelWidth"):
        if np.ptp([beam[key].ravel() for beam in coplanar.values()], axis=0).max() > 0.01:
            raise InputError(f"{path}: its beams differ in {key}. Give all the same, and calculate the dose again.")
    return coplanar


def _axes_mm(grid: dict[str, np.ndarray]) -> list[np.ndarray]:
    return [grid[axis].ravel().astype(float) for axis in "xyz"]


def _stored_beam(
    path: Path, number: int, beam: dict[str, Any], dij: dict[str, Any], matrix: sparse.csc_array
) -> StoredBeam:
    place = f"{path}, beam {number}"
    rays_mm = np.array([ray["rayPos_bev"].ravel()[[0, 2]] for ray in beam["ray"]], dtype=float)
    columns = np.flatnonzero(dij["beamNum"].ravel() == number)
    rays = dij["rayNum"].ravel()[columns]
    if sorted(rays) != list(range(1, len(rays_mm) + 1)):
        raise InputError(f"{place}: dij does not have one column for each ray of stf. Calculate the dose again.")
    dose = partial(matrix.__getitem__, (slice(None), columns))
    return StoredBeam(float(beam["gantryAngle"].item()), rays_mm[rays.astype(int) - 1], dose, place)


def _dose(path: Path, dij: dict[str, Any], grid: Grid, mu_per_weight: float) -> sparse.csc_array:
    """Return Gy/MU as [voxel, bixel], for all beams."""
    matrix = sparse.csc_array(dij["physicalDose"].flat[0] / mu_per_weight, dtype=np.float32)
    if matrix.shape != (grid.size, dij["beamNum"].size):
        raise InputError(
            f"{path}: dij.physicalDose is {matrix.shape[0]} × {matrix.shape[1]}, but dij has {grid.size} voxels and "
            f"{dij['beamNum'].size} bixels. Calculate the dose again."
        )
    if matrix.nnz and not 0 <= matrix.data.min() <= matrix.data.max() < np.inf:
        raise InputError(f"{path}: dij holds a dose that is negative or not a number. Calculate it again.")
    return matrix


def _on_dose_grid(numbers: np.ndarray, ct_mm: list[np.ndarray], dose_mm: list[np.ndarray], place: str) -> np.ndarray:
    """Return the dose voxels whose nearest CT voxel is one of these."""
    inside = np.zeros([len(ct_mm[axis]) for axis in (2, 0, 1)], dtype=bool)
    if not ((numbers >= 1) & (numbers <= inside.size) & (numbers == np.round(numbers))).all():
        raise InputError(f"{place}: a voxel is not numbered from 1 to {inside.size}. Save cst and dij of one patient.")
    inside.flat[numbers.ravel().astype(int) - 1] = True
    nearest = []
    for axis in (2, 0, 1):
        index = np.floor((dose_mm[axis] - ct_mm[axis][0]) / np.diff(ct_mm[axis]).mean() + 0.5).astype(int)
        nearest.append(np.clip(index, -1, len(ct_mm[axis])) + 1)
    voxels = np.flatnonzero(np.pad(inside, 1)[np.ix_(*nearest)])
    if not len(voxels):
        raise InputError(f"{place}: this structure has no voxels on the dose grid. Remove it from the case file.")
    return voxels
