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

from rtalloc import limits
from rtalloc.arc.files.anatomy import Anatomy, Grid, StoredBeam, find_body, find_structure
from rtalloc.arc.files.mat import describe, list_variables, read_array, read_sparse
from rtalloc.errors import InputError
from rtalloc.formats.files import decode_text, read_bytes, unreadable

GRID_FILE = "CTVOXEL_INFO.txt"
_STRUCTURE_FILE = re.compile(r"([^.].*)_VOILIST\.mat", re.IGNORECASE)  # not the "._" twins that macOS leaves
_BEAM_FILE = re.compile(r"Gantry(-?\d+(?:\.\d+)?)_Couch(-?\d+(?:\.\d+)?)_(D|BEAMINFO)\.mat", re.IGNORECASE)
# What each line of the grid file is called in a message, and how its label is recognised.
_GRID_LINES = {
    **{f"number of voxels [{axis}]": rf"number of voxels.*\b{axis}\]" for axis in "xyz"},
    **{f"{axis} position of dose voxel 1": rf"{axis} position" for axis in "xyz"},
    **{f"{axis} voxel size": rf"{axis} .*voxel size" for axis in "xyz"},
    "isocenter [x,y,z]": r"isocent(er|re)",
}
_ROLES = {
    "v": "a CORT structure",
    "D": "a CORT beam's dose matrix",
    "x y numBeamlets gantryAngle couchAngle numberNonZerosDij": "a CORT beam's beamlet positions",
    "beamx": "a CORT beam's beamlet weights, without their positions",
    "GantryCouch": "a CORT case's gantry and couch angles",
}
_VOXEL_MM = (0.05, 50.0)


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
    files, structures, beams = {folder.grid_file: "CORT grid"}, {}, []
    for name in dict.fromkeys(own_names.values()):
        file = folder.structure_files[name]
        structures[name], files[file] = read_structure(file, folder.grid), "CORT structure"
        if not len(structures[name]):
            raise InputError(f"{file}: this structure has no voxels. Remove it from the case file.")
    for beam in (beam for beam in folder.beams if beam.couch_deg % 360 == 0):
        beamlets_mm = read_beamlets(beam.info)
        dose = partial(read_dose, beam.dose, folder.grid, len(beamlets_mm))
        beams.append(StoredBeam(beam.gantry_deg, beamlets_mm, dose, str(beam.info)))
        files |= {beam.info: "CORT beamlets", beam.dose: "CORT dose matrix"}
    if not beams:
        if folder.beams:
            raise InputError(f"{path}: every beam has a couch angle. An arc needs beams at Couch0.")
        return Anatomy(path, folder.grid, structures, own_names, files)
    directions = _axis_directions(beams[0], folder.grid)
    beams = [replace(beam, beamlets_mm=beam.beamlets_mm * directions) for beam in beams]
    spacings = np.concatenate([np.diff(np.unique(axis.round(2))) for beam in beams for axis in beam.beamlets_mm.T])
    bixel_mm = round(float(spacings.min()), 2) if len(spacings) else Anatomy.bixel_mm
    skipped = len(folder.beams) - len(beams)
    warnings = [f"{skipped} beams with a couch angle are left out: the arc is coplanar."] if skipped else []
    return Anatomy(path, folder.grid, structures, own_names, files, beams, bixel_mm, warnings)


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
    structures = {match[1]: file for file in files if (match := _STRUCTURE_FILE.fullmatch(file.name))}
    beam_files = {
        (float(match[1]), float(match[2]), match[3].upper()): file
        for file in files
        if (match := _BEAM_FILE.fullmatch(file.name))
    }
    grid_file = next((file for file in files if file.name.lower() == GRID_FILE.lower()), None)
    if grid_file is None or not structures:
        below = [found.parent.name for found in sorted(path.glob(f"*/{GRID_FILE}"))]
        raise InputError(
            f"{path} is not a whole CORT case: it holds {len(structures)} structures (NAME_VOILIST.mat), "
            f"{sum(kind == 'D' for *_, kind in beam_files)} dose matrices and {'a' if grid_file else 'no'} grid file "
            f"({GRID_FILE}). "
            + (f"Name a folder inside it: {', '.join(below)}." if below else "Add the grid file and the structures.")
        )
    return CortFolder(path, grid_file, read_grid(grid_file), structures, _pair_beams(beam_files))


def read_grid(path: Path) -> Grid:
    values: dict[str, list[float]] = {}
    for number, line in enumerate(decode_text(read_bytes(path, limits.GRID_FILE_BYTES), path).split("\n"), 1):
        label, _, text = " ".join(line.lower().split()).rpartition("=")
        name = next((name for name, pattern in _GRID_LINES.items() if re.match(pattern, label)), None)
        if name in values:
            raise InputError(f"{path}, line {number}: '{name}' is given twice. Keep one line.")
        if name:
            values[name] = _grid_numbers(name, text, f"{path}, line {number}")
    if missing := [name for name in _GRID_LINES if name not in values]:
        raise InputError(f"{path}: there is no line '{missing[0]} = ...'. Use the grid file that came with the case.")
    numbers = [value for name in _GRID_LINES for value in values[name]]
    first_mm, step_mm, isocentre_mm = (tuple(10 * cm for cm in numbers[at : at + 3]) for at in (3, 6, 9))
    grid = Grid(tuple(int(count) for count in numbers[:3]), first_mm, step_mm, isocentre_mm)
    limits.require_within(grid.size, limits.GRID_VOXELS, f"{path}, voxels", "Use a coarser grid.")
    for axis, count, first, step, centre in zip("xyz", grid.counts, first_mm, step_mm, isocentre_mm, strict=True):
        if not -1 <= (centre - first) / step <= count:
            raise InputError(f"{path}: the isocentre lies outside the grid in {axis}. Check it, and the step's sign.")
    return grid


def read_structure(path: Path, grid: Grid) -> np.ndarray:
    """Return the structure's voxels, sorted. There may be none."""
    voxels = read_array(path, "v").ravel()
    if (wrong := ~((voxels >= 1) & (voxels <= grid.size) & (voxels == np.round(voxels)))).any():
        raise InputError(
            f"{path}: entry {wrong.argmax() + 1} of 'v' is {voxels[wrong][0]:.10g}, but the grid's voxels are numbered "
            f"1 to {grid.size}. Use the structures and the {GRID_FILE} of one case."
        )
    return np.unique(voxels.astype(np.int64)) - 1


def read_beamlets(path: Path) -> np.ndarray:
    """Return each beamlet's centre at the isocentre, as [beamlet, (x, y)] in mm. Leaves travel along x."""
    x_cm, y_cm = read_array(path, "x").ravel(), read_array(path, "y").ravel()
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


def _axis_directions(beam: StoredBeam, grid: Grid) -> np.ndarray:
    """Return -1 for a beamlet axis that runs against the machine's, judged by where each beamlet's dose lands.

    The format does not say which way y runs, and a mirrored plan would treat the wrong end of the patient.
    """
    matrix, angle = beam.dose(), np.radians(beam.gantry_deg)
    has_dose = matrix.sum(axis=0) > 0
    hottest = np.ravel(matrix.argmax(axis=0))[has_dose]
    if len(hottest) < 2:
        return np.ones(2)
    x, y, z = grid.positions_mm(hottest).T
    landed_mm = np.column_stack([x * np.cos(angle) - z * np.sin(angle), y])
    stated, landed = (points - points.mean(axis=0) for points in (beam.beamlets_mm[has_dose], landed_mm))
    mirrored = (stated * landed).sum(axis=0) < -0.8 * np.linalg.norm(stated, axis=0) * np.linalg.norm(landed, axis=0)
    return np.where(mirrored, -1.0, 1.0)


def _pair_beams(files: dict[tuple[float, float, str], Path]) -> list[BeamFiles]:
    if not any(kind == "D" for *_, kind in files):
        return []
    beams = []
    for gantry, couch in sorted({key[:2] for key in files}):
        dose, info = files.get((gantry, couch, "D")), files.get((gantry, couch, "BEAMINFO"))
        if dose is None or info is None:
            raise InputError(
                f"{dose or info}: this beam has no {'BEAMINFO' if dose else 'D'} file beside it. "
                "Copy the case again, or remove this file to plan without the beam."
            )
        beams.append(BeamFiles(gantry, couch, dose, info))
    return beams


def _grid_numbers(name: str, text: str, place: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = []
    if name.startswith("number"):
        wanted = "a whole number of at least 1"
        valid = len(numbers) == 1 and numbers[0].is_integer() and 1 <= numbers[0] <= limits.GRID_VOXELS
    elif name.endswith("size"):
        wanted = f"a size in cm, of {_VOXEL_MM[0] / 10:g} to {_VOXEL_MM[1] / 10:g}, with a decimal point"
        valid = len(numbers) == 1 and _VOXEL_MM[0] <= 10 * abs(numbers[0]) <= _VOXEL_MM[1]
    else:
        count = 3 if name.startswith("iso") else 1
        wanted = f"{'three positions' if count == 3 else 'a position'} in cm, with a decimal point"
        valid = len(numbers) == count and all(abs(number) < 1e4 for number in numbers)
    if not valid:
        raise InputError(f"{place}: '{name}' is '{text.strip()[:40]}'. Give {wanted}.")
    return numbers
