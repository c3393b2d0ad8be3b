"""A folder in the format of the CORT dataset (Craft et al. 2014): a voxel grid, structures and per-beam dose matrices.

The files count from 1, in MATLAB's order, and in cm. What leaves this module counts from 0, and is in mm.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from rtalloc.arc.files.anatomy import Anatomy, Grid, StoredBeam, find_body, find_structure, warn_of_couch_angles
from rtalloc.arc.files.cort_grid import GRID_FILE, read_grid
from rtalloc.arc.files.mat import describe, list_variables, read_array, read_sparse
from rtalloc.errors import InputError
from rtalloc.formats.files import unreadable

_STRUCTURE_FILE = re.compile(r"([^.].*)_VOILIST\.mat", re.IGNORECASE)  # not the "._" twins that macOS leaves
_BEAM_FILE = re.compile(r"Gantry(-?\d+(?:\.\d+)?)_Couch(-?\d+(?:\.\d+)?)_(D|BEAMINFO)\.mat", re.IGNORECASE)
_ROLES = {
    "v": "a CORT structure",
    "D": "a CORT beam's dose matrix",
    "x y numBeamlets gantryAngle couchAngle numberNonZerosDij": "a CORT beam's beamlet positions",
    "beamx": "a CORT beam's beamlet weights, without their positions",
    "GantryCouch": "a CORT case's gantry and couch angles",
}


@dataclass(frozen=True)
class BeamFiles:
    gantry_deg: float
    couch_deg: float
    dose: Path
    info: Path


@dataclass(frozen=True)
class CortFolder:
    """What a folder holds. `beams` are those that have a dose matrix."""

    path: Path
    grid_file: Path
    grid: Grid
    structure_files: dict[str, Path]
    beams: list[BeamFiles]


def cort_role(variables: Collection[str]) -> str | None:
    """Say which part of a CORT case a MATLAB file is, by the names of its variables."""
    return next((role for names, role in _ROLES.items() if set(variables) == set(names.split())), None)


def read_cort(path: Path, names: Iterable[str], body: str) -> Anatomy:
    """Read the named structures and the beamlets, and the body too if the folder has no dose matrices."""
    folder = read_folder(path)
    own_names = {name: find_structure(name, folder.structure_files, path) for name in names}
    if not folder.beams:
        own_names[body] = find_body(body, folder.structure_files, path)
    files = {folder.grid_file: "CORT grid"}
    structures = {}
    for name in dict.fromkeys(own_names.values()):
        file = folder.structure_files[name]
        files[file] = "CORT structure"
        structures[name] = read_structure(file, folder.grid)
        if not len(structures[name]):
            raise InputError(f"{file}: this structure has no voxels. Remove it from the case file.")
    if not folder.beams:
        return Anatomy(path, folder.grid, structures, own_names, files)

    coplanar = [beam for beam in folder.beams if beam.couch_deg % 360 == 0]
    if not coplanar:
        raise InputError(f"{path}: every beam has a couch angle. An arc needs beams at Couch0.")
    warn_of_couch_angles(len(folder.beams) - len(coplanar))
    for beam in coplanar:
        files |= {beam.info: "CORT beamlets", beam.dose: "CORT dose matrix"}
    beams = _read_beams(coplanar, folder.grid)
    return Anatomy(path, folder.grid, structures, own_names, files, beams, _bixel_mm(beams))


def read_folder(path: Path) -> CortFolder:
    """List a folder's files and read its grid."""
    if path.is_file():
        kind = f"a MATLAB file that holds {describe(list_variables(path))}" if path.suffix == ".mat" else "a file"
        raise InputError(
            f"{path} is {kind}, not a CORT folder. Name the folder with {GRID_FILE}. "
            "`rtalloc data fetch cort-prostate --source FILE` unpacks a zip."
        )
    if not path.is_dir():
        raise InputError(f"{path}: no such folder. `rtalloc data fetch cort-prostate` downloads the prostate case.")
    try:
        files = sorted(path.iterdir())
    except OSError as error:
        raise unreadable(path, error) from error
    structures = {}
    beam_files = {}
    for file in files:
        if match := _STRUCTURE_FILE.fullmatch(file.name):
            structures[match[1]] = file
        elif match := _BEAM_FILE.fullmatch(file.name):
            beam_files[float(match[1]), float(match[2]), match[3].upper()] = file
    grid_file = next((file for file in files if file.name.lower() == GRID_FILE.lower()), None)
    if grid_file is None or not structures:
        matrices = sum(kind == "D" for *_, kind in beam_files)
        below = [found.parent.name for found in sorted(path.glob(f"*/{GRID_FILE}"))]
        fix = f"Name a folder inside it: {', '.join(below)}." if below else "Add the grid file and the structures."
        raise InputError(
            f"{path} is not a whole CORT case: it holds {len(structures)} structures (NAME_VOILIST.mat), "
            f"{matrices} dose matrices and {'a' if grid_file else 'no'} grid file ({GRID_FILE}). {fix}"
        )
    return CortFolder(path, grid_file, read_grid(grid_file), structures, _pair_beams(beam_files))


def read_structure(path: Path, grid: Grid) -> np.ndarray:
    """Return the structure's voxels, sorted. There may be none."""
    voxels = read_array(path, "v").ravel()
    wrong = ~((voxels >= 1) & (voxels <= grid.size) & (voxels == np.round(voxels)))
    if wrong.any():
        raise InputError(
            f"{path}: entry {wrong.argmax() + 1} of 'v' is {voxels[wrong][0]:.10g}, but the grid's voxels are numbered "
            f"1 to {grid.size}. Use the structures and the {GRID_FILE} of one case."
        )
    return np.unique(voxels.astype(np.int64)) - 1


def read_beamlets(path: Path) -> np.ndarray:
    """Return each beamlet's centre at the isocentre, as [beamlet, (x, y)] in mm. Leaves travel along x."""
    x_cm = read_array(path, "x").ravel()
    y_cm = read_array(path, "y").ravel()
    if len(x_cm) != len(y_cm) or not len(x_cm) or not (np.abs(np.r_[x_cm, y_cm]) <= 50).all():
        raise InputError(f"{path}: 'x' and 'y' must each give one position a beamlet, in cm, within 50 cm of the axis.")
    return 10 * np.column_stack([x_cm, y_cm])


def read_dose(path: Path, grid: Grid, beamlets: int) -> sparse.csc_array:
    """Return a beam's dose in Gy/MU, as [voxel, beamlet]."""
    matrix = read_sparse(path, "D")
    if matrix.shape != (grid.size, beamlets):
        raise InputError(
            f"{path}: 'D' is {matrix.shape[0]} × {matrix.shape[1]}, but the grid has {grid.size} voxels and the "
            f"BEAMINFO file {beamlets} beamlets. Use the files of one case."
        )
    if matrix.nnz and not 0 <= matrix.data.min() <= matrix.data.max() < np.inf:
        raise InputError(f"{path}: 'D' holds a dose that is negative or not a number. Calculate it again.")
    return matrix


def _read_beams(files: list[BeamFiles], grid: Grid) -> list[StoredBeam]:
    beams = []
    for beam in files:
        beamlets_mm = read_beamlets(beam.info)
        dose = partial(read_dose, beam.dose, grid, len(beamlets_mm))
        beams.append(StoredBeam(beam.gantry_deg, beamlets_mm, dose, str(beam.info)))
    directions = _axis_directions(beams[0], grid)
    return [replace(beam, beamlets_mm=beam.beamlets_mm * directions) for beam in beams]


def _bixel_mm(beams: list[StoredBeam]) -> float:
    """Return the least spacing of any beam's beamlets."""
    spacings_mm = np.concatenate([np.diff(np.unique(axis.round(2))) for beam in beams for axis in beam.beamlets_mm.T])
    return round(float(spacings_mm.min()), 2) if len(spacings_mm) else Anatomy.bixel_mm


def _axis_directions(beam: StoredBeam, grid: Grid) -> np.ndarray:
    """Return -1 for a beamlet axis that runs against the machine's, judged by where each beamlet's dose lands.

    The format does not say which way y runs, and a mirrored plan would treat the wrong end of the patient.
    """
    matrix = beam.dose()
    has_dose = matrix.sum(axis=0) > 0
    hottest = np.ravel(matrix.argmax(axis=0))[has_dose]
    if len(hottest) < 2:
        return np.ones(2)
    x, y, z = grid.positions_mm(hottest).T
    angle = np.radians(beam.gantry_deg)
    landed_mm = np.column_stack([x * np.cos(angle) - z * np.sin(angle), y])
    landed_mm -= landed_mm.mean(axis=0)
    stated_mm = beam.beamlets_mm[has_dose] - beam.beamlets_mm[has_dose].mean(axis=0)
    agreement = (stated_mm * landed_mm).sum(axis=0)
    mirrored = agreement < -0.8 * np.linalg.norm(stated_mm, axis=0) * np.linalg.norm(landed_mm, axis=0)
    return np.where(mirrored, -1.0, 1.0)


def _pair_beams(files: dict[tuple[float, float, str], Path]) -> list[BeamFiles]:
    """Take files by gantry angle, couch angle and kind."""
    if not any(kind == "D" for *_, kind in files):
        return []
    beams = []
    for gantry, couch in sorted({key[:2] for key in files}):
        dose = files.get((gantry, couch, "D"))
        info = files.get((gantry, couch, "BEAMINFO"))
        if dose is None or info is None:
            raise InputError(
                f"{dose or info}: this beam has no {'BEAMINFO' if dose else 'D'} file beside it. "
                "Copy the case again, or remove this file to plan without the beam."
            )
        beams.append(BeamFiles(gantry, couch, dose, info))
    return beams
