"""One file of fluence maps: an npz file, a MAT file or a sheet."""

import io
import math
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np

from rtalloc import limits
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.files.cort import cort_role
from rtalloc.arc.files.mat import describe, list_variables, read_array
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.files import unreadable
from rtalloc.formats.sheets import read_grids

_FLUENCE = "fluence_mu"
_GEOMETRY = ("gantry_start_deg", "gantry_stop_deg", "bixel_mm", "arc_number", "collimator_deg")
_BESIDE = (*_GEOMETRY, "credit")

_Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class MapFile:
    maps: list[tuple[str, np.ndarray]]  # each map's place, for messages, and its MU as [row, column]
    arrays: dict[str, np.ndarray]  # the other known arrays that the file has; the geometry is flat


def read_map_file(path: Path, variable: str | None, segment_axis: str | None, encoding: str | None) -> MapFile:
    suffix = path.suffix.lower()
    if path.is_dir():
        raise InputError(f"{path} is a folder. List its map files in delivery order, or give a CORT case as `cort`.")
    if suffix == ".npy":
        raise InputError(f"{path} is a bare array. Save it with numpy.savez(FILE, {_FLUENCE}=maps).")
    if suffix not in (".npz", ".mat"):
        grids = read_grids(path, encoding)
        maps = [(f"{path}, worksheet {title}" if len(grids) > 1 else str(path), grid) for title, grid in grids]
        return MapFile(maps, {})
    name, arrays = _read_mat(path, variable) if suffix == ".mat" else _read_npz(path, variable)
    maps = _split(path, name, arrays.pop(name), segment_axis)
    return MapFile(maps, _with_checked_geometry(path, arrays, len(maps)))


def maps_bytes(maps: ArcMaps) -> bytes:
    """Return the maps as an npz file."""
    content = io.BytesIO()
    np.savez_compressed(content, **{name: getattr(maps, name) for name in (_FLUENCE, *_GEOMETRY)})
    return content.getvalue()


def _read_mat(path: Path, variable: str | None) -> tuple[str, dict[str, np.ndarray]]:
    """Return the name of the maps' array, and all known arrays."""
    variables = list_variables(path)
    role = cort_role(variables)
    if role and variable is None:
        raise InputError(f"{path} is {role}, not a fluence map. Give its folder as `cort`.")
    shapes = {name: found.shape for name, found in variables.items() if found.numeric}
    if not shapes:
        raise InputError(f"{path} holds {describe(variables)}. Save the maps as a plain array of numbers.")
    chosen = _choose(path, shapes, variable)
    return chosen, {name: read_array(path, name) for name in (chosen, *_GEOMETRY) if name in shapes}


def _read_npz(path: Path, variable: str | None) -> tuple[str, dict[str, np.ndarray]]:
    """Return the name of the maps' array, and all known arrays."""
    try:
        with zipfile.ZipFile(path) as archive:
            shapes = _npz_shapes(path, archive)
            chosen = _choose(path, shapes, variable)
            arrays = {}
            for name in {chosen, *_BESIDE} & set(shapes):
                with archive.open(f"{name}.npy") as file:
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
            return chosen, arrays
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise unreadable(path, error) from error
    except (OSError, ValueError, EOFError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read as npz ({error}). Save plain number arrays with numpy.savez."
        ) from error


def _npz_shapes(path: Path, archive: zipfile.ZipFile) -> _Shapes:
    """Read the headers alone, and refuse an array that must not be loaded."""
    shapes = {}
    for member in archive.namelist():
        if not member.endswith(".npy"):
            continue
        with archive.open(member) as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        size_bytes = dtype.itemsize * math.prod(shape)
        limits.require_within(size_bytes, limits.MAT_EXPANDED_BYTES, f"{path}, bytes in {member}", "Use coarser maps.")
        shapes[member.removesuffix(".npy")] = shape
    return shapes


def _choose(path: Path, shapes: _Shapes, variable: str | None) -> str:
    """Return the name of the array that holds the maps, and refuse a size that must not be loaded."""
    if variable is not None and variable not in shapes:
        raise InputError(f"{path} holds no array '{variable}'. {suggestion(variable, shapes)}")
    chosen = variable or _evident_maps(path, shapes)
    for name in {chosen, *_BESIDE} & set(shapes):
        size = math.prod(shapes[name])
        limits.require_within(size, limits.MAP_BIXELS, f"{path}, size of '{name}'", "Use coarser maps.")
    return chosen


def _evident_maps(path: Path, shapes: _Shapes) -> str:
    if _FLUENCE in shapes:
        return _FLUENCE
    matrices = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    candidates = matrices or [name for name in shapes if name not in _BESIDE]  # a single leaf pair
    if len(candidates) != 1:
        found = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:12]) or "no number arrays"
        raise InputError(f"{path} holds {found}. Call the maps '{_FLUENCE}', or name them with `map_variable`.")
    return candidates[0]


def _split(path: Path, name: str, fluence_mu: np.ndarray, segment_axis: str | None) -> list[tuple[str, np.ndarray]]:
    if fluence_mu.dtype.kind not in "iuf" or fluence_mu.ndim not in (2, 3) or not fluence_mu.size:
        raise InputError(
            f"{path}: '{name}' holds {fluence_mu.dtype.name} in the shape {fluence_mu.shape}. "
            "Give numbers as [segment, row, column], or one map as [row, column]."
        )
    if fluence_mu.ndim == 2:
        return [(str(path), fluence_mu.astype(float))]
    if segment_axis is None and name != _FLUENCE:
        raise InputError(
            f"{path}: '{name}' has the shape {fluence_mu.shape}, and its segments could lie along the first axis or "
            'the last. Set segment_axis = "first" or "last".'
        )
    stack = np.moveaxis(fluence_mu, -1 if segment_axis == "last" else 0, 0).astype(float)
    limits.require_within(len(stack), limits.MAP_SEGMENTS, f"{path}, segments", "Merge neighbouring maps.")
    return [(f"{path}, segment {index + 1}", map_mu) for index, map_mu in enumerate(stack)]


def _with_checked_geometry(path: Path, arrays: dict[str, np.ndarray], segments: int) -> dict[str, np.ndarray]:
    if ("gantry_start_deg" in arrays) != ("gantry_stop_deg" in arrays):
        raise InputError(f"{path} has only one of gantry_start_deg and gantry_stop_deg. Give both, or neither.")
    return arrays | {name: _checked(path, name, arrays[name].ravel(), segments) for name in _GEOMETRY if name in arrays}


def _checked(path: Path, name: str, values: np.ndarray, segments: int) -> np.ndarray:
    if name == "bixel_mm":
        count = 1
        low, high = 0.1, 100
        hint = ""
    else:
        count = segments
        low, high = -3600, 3600
        hint = ', one a map. If the maps lie along the last axis, set segment_axis = "last"'
    if values.dtype.kind not in "iuf" or len(values) != count or not np.all((values >= low) & (values <= high)):
        raise InputError(
            f"{path}: {name} holds {np.array2string(values, threshold=6)}. "
            f"Give {count} number(s) from {low} to {high}{hint}."
        )
    return values.astype(float)
