"""An arc's fluence maps, from npz and MAT files, sheets and RT Plans."""

import io
import math
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError
from typing import Literal

import numpy as np

from rtalloc import limits
from rtalloc.arc.control_points import overlap_mm
from rtalloc.arc.files.cort import cort_role
from rtalloc.arc.files.mat import describe, list_variables, read_array
from rtalloc.arc.files.plan_maps import binned_plan
from rtalloc.arc.files.plan_template import SAME_MM
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.dicom.dataset import read_if
from rtalloc.formats.files import unreadable
from rtalloc.formats.sheets import read_grids

USUAL_BIXEL_MM = 10.0
USUAL_SEGMENT_DEG = 10.0
_FLUENCE = "fluence_mu"
_ARCS = ("arc_number", "collimator_deg")
_GEOMETRY = ("gantry_start_deg", "gantry_stop_deg", "bixel_mm", *_ARCS)


@dataclass(frozen=True, eq=False)
class ArcMaps:
    """The maps of one fraction, in delivery order, seen from the source.

    Columns rise with X, along which the leaves travel, and rows with Y, as IEC 61217 has them for the beam limiting
    device. Bixels are square and measured at the isocentre, which is the map's centre.
    """

    fluence_mu: np.ndarray  # [segment, row, column]
    gantry_start_deg: np.ndarray  # [segment]; not wrapped, so that stop - start is the signed turn
    gantry_stop_deg: np.ndarray
    bixel_mm: float
    arc_number: np.ndarray  # [segment]; the beam stops where it changes
    collimator_deg: np.ndarray  # [segment], the same throughout an arc
    credit: str = ""
    assumed: tuple[str, ...] = ()  # what neither the files nor the case gave, a sentence each
    leaf_edges_mm: np.ndarray | None = None  # where the rows are a machine's leaves, and no longer square

    @property
    def row_edges_mm(self) -> np.ndarray:
        rows = self.fluence_mu.shape[1]
        return (np.arange(rows + 1) - rows / 2) * self.bixel_mm if self.leaf_edges_mm is None else self.leaf_edges_mm

    @property
    def arcs(self) -> list[np.ndarray]:
        """The segments of each arc."""
        return np.split(np.arange(len(self.arc_number)), np.flatnonzero(np.diff(self.arc_number)) + 1)

    def on_leaves(self, leaf_edges_mm: np.ndarray) -> "ArcMaps":
        """Return these maps if each row ends at a leaf's edge, and else their mean over each pair that they reach."""
        rows_mm = self.row_edges_mm
        if np.abs(rows_mm[:, None] - leaf_edges_mm).min(axis=1).max() <= SAME_MM:
            return self
        shared_mm = overlap_mm(leaf_edges_mm, rows_mm)
        reached = np.flatnonzero(shared_mm.sum(axis=1) > SAME_MM)
        fluence_mu = (shared_mm / np.diff(leaf_edges_mm)[:, None])[reached] @ self.fluence_mu
        return replace(self, fluence_mu=fluence_mu, leaf_edges_mm=leaf_edges_mm[reached[0] : reached[-1] + 2])

    @property
    def turn_deg(self) -> np.ndarray:
        return self.gantry_stop_deg - self.gantry_start_deg

    @property
    def jump_deg(self) -> np.ndarray:
        """The turn from the end of each segment to the start of the next, the short way round."""
        return (self.gantry_start_deg[1:] - self.gantry_stop_deg[:-1] + 180) % 360 - 180


def read_maps(
    paths: Sequence[Path],
    variable: str | None = None,
    segment_axis: Literal["first", "last"] | None = None,
    bixel_mm: float | None = None,
    first_angle_deg: float | None = None,
    segment_deg: float | None = None,
    encoding: str | None = None,
) -> ArcMaps:
    """Join the files' maps in order. The arguments after `paths` are the case's keys, and overrule the files."""
    if plans := [path for path in paths if path.is_file() and read_if(path, ())[0]]:
        if len(paths) > 1 or first_angle_deg is not None:
            raise InputError(f"{plans[0]} is DICOM. Give one RT Plan alone as `maps`, and no `first_angle_deg`.")
        bixel_mm, segment_deg = bixel_mm or USUAL_BIXEL_MM, abs(segment_deg or USUAL_SEGMENT_DEG)
        note = f"The RT Plan's fluence is binned into segments of about {segment_deg:g}° and bixels of {bixel_mm:g} mm."
        return ArcMaps(**binned_plan(plans[0], bixel_mm, segment_deg), bixel_mm=bixel_mm, credit=note)
    stacks: list[np.ndarray] = []
    extras = []
    for path in paths:
        places, arrays = _read_file(path, variable, segment_axis, encoding)
        for place, fluence_mu in places:
            _check_fluence(place, fluence_mu, stacks[0].shape if stacks else fluence_mu.shape)
            stacks.append(fluence_mu)
        limits.require_within(len(stacks), limits.MAP_SEGMENTS, f"{path}, segments", "Merge neighbouring maps.")
        limits.require_within(len(stacks) * stacks[0].size, limits.MAP_BIXELS, f"{path}, bixels", "Use coarser maps.")
        extras.append(_geometry(path, arrays, len(places)))

    assumed = []
    if bixel_mm is None:
        sizes = {float(extra["bixel_mm"][0]) for extra in extras if "bixel_mm" in extra}
        if len(sizes) > 1:
            raise InputError(
                f"{paths[0]} and the other maps have bixels of {sorted(sizes)} mm. Resample them to one size."
            )
        if not sizes:
            assumed.append(f"The maps give no bixel size, so {USUAL_BIXEL_MM:g} mm is assumed. Set `bixel_mm`.")
        bixel_mm = sizes.pop() if sizes else USUAL_BIXEL_MM
    if segment_deg is None and all("gantry_start_deg" in extra for extra in extras):
        start_deg, stop_deg = (np.concatenate([extra[name] for extra in extras]) for name in _GEOMETRY[:2])
        turn_deg = _unwrapped(stop_deg - start_deg)
        start_deg = start_deg + (0 if first_angle_deg is None else first_angle_deg - start_deg[0])
    else:
        if segment_deg is None:
            segment_deg = min(USUAL_SEGMENT_DEG, 360 / len(stacks))
            assumed.append(
                f"The maps give no gantry angles, so each is taken to span {segment_deg:g}°. Set `segment_deg`."
            )
        turn_deg = np.full(len(stacks), float(segment_deg))
        start_deg = (first_angle_deg or 0) + turn_deg * np.arange(len(stacks))
    credit = " ".join(dict.fromkeys(str(extra["credit"]) for extra in extras if "credit" in extra))
    arcs = [np.concatenate([extra[name] for extra in extras]) for name in _ARCS]
    if np.diff(arcs[1])[np.diff(arcs[0]) == 0].any():
        raise InputError(f"{paths[0]}: collimator_deg changes within an arc. Give those maps another arc_number.")
    return ArcMaps(
        np.array(stacks) + 0.0, start_deg, start_deg + turn_deg, bixel_mm, arcs[0], arcs[1], credit, tuple(assumed)
    )


def maps_bytes(maps: ArcMaps) -> bytes:
    """Return the maps as an npz file."""
    content = io.BytesIO()
    np.savez_compressed(content, **{name: getattr(maps, name) for name in (_FLUENCE, *_GEOMETRY)})
    return content.getvalue()


def _read_file(
    path: Path, variable: str | None, segment_axis: str | None, encoding: str | None
) -> tuple[list[tuple[str, np.ndarray]], dict[str, np.ndarray]]:
    """Return each map with its place, for messages, and the file's other known arrays."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. List its map files in delivery order, or give a CORT case as `cort`.")
    if path.suffix.lower() == ".npy":
        raise InputError(f"{path} is a bare array. Save it with numpy.savez(FILE, {_FLUENCE}=maps).")
    if path.suffix.lower() not in (".npz", ".mat"):
        grids = read_grids(path, encoding)
        return [(f"{path}, worksheet {title}" if len(grids) > 1 else str(path), grid) for title, grid in grids], {}
    if path.suffix.lower() == ".mat":
        variables = list_variables(path)
        if variable is None and (role := cort_role(variables)):
            raise InputError(f"{path} is {role}, not a fluence map. Give its folder as `cort`.")
        shapes = {name: v.shape for name, v in variables.items() if v.numeric or v.kind == "sparse"}
        if not shapes:
            raise InputError(f"{path} holds {describe(variables)}. Save the maps as a plain array of numbers.")
        name = _choose(path, shapes, variable)
        arrays = {each: read_array(path, each) for each in (name, *_GEOMETRY) if each in shapes}
    else:
        name, arrays = _read_npz(path, variable)
    fluence_mu = arrays.pop(name)
    if fluence_mu.dtype.kind not in "iuf" or fluence_mu.ndim not in (2, 3) or not fluence_mu.size:
        raise InputError(
            f"{path}: '{name}' holds {fluence_mu.dtype.name} in the shape {fluence_mu.shape}. "
            "Give numbers as [segment, row, column], or one map as [row, column]."
        )
    if fluence_mu.ndim == 2:
        return [(str(path), fluence_mu.astype(float))], arrays
    if segment_axis is None and name != _FLUENCE:
        raise InputError(
            f"{path}: '{name}' has the shape {fluence_mu.shape}, and its segments could lie along the first axis or "
            'the last. Set segment_axis = "first" or "last".'
        )
    stack = np.moveaxis(fluence_mu, -1 if segment_axis == "last" else 0, 0).astype(float)
    limits.require_within(len(stack), limits.MAP_SEGMENTS, f"{path}, segments", "Merge neighbouring maps.")
    return [(f"{path}, segment {index + 1}", each) for index, each in enumerate(stack)], arrays


def _read_npz(path: Path, variable: str | None) -> tuple[str, dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(path) as archive:
            shapes = {}
            for member in (member for member in archive.namelist() if member.endswith(".npy")):
                with archive.open(member) as file:
                    old = np.lib.format.read_magic(file) == (1, 0)
                    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    shape, _, dtype = header(file)
                size = dtype.itemsize * math.prod(shape)
                limits.require_within(
                    size, limits.MAT_EXPANDED_BYTES, f"{path}, bytes in {member}", "Use coarser maps."
                )
                shapes[member.removesuffix(".npy")] = shape
            name, arrays = _choose(path, shapes, variable), {}
            for each in {name, *_GEOMETRY, "credit"} & set(shapes):
                with archive.open(f"{each}.npy") as file:
                    arrays[each] = np.lib.format.read_array(file, allow_pickle=False)
            return name, arrays
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise unreadable(path, error) from error
    except (OSError, ValueError, EOFError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read as npz ({error}). Save plain number arrays with numpy.savez."
        ) from error


def _choose(path: Path, shapes: dict[str, tuple[int, ...]], variable: str | None) -> str:
    """Return the name of the array that holds the maps, and refuse a size that must not be loaded."""
    if variable is not None and variable not in shapes:
        raise InputError(f"{path} holds no array '{variable}'. {suggestion(variable, shapes)}")
    matrices = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    candidates = matrices or [name for name in shapes if name not in (*_GEOMETRY, "credit")]  # a single leaf pair
    name = variable or (_FLUENCE if _FLUENCE in shapes else candidates[0] if len(candidates) == 1 else None)
    if name is None:
        found = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:12]) or "no number arrays"
        raise InputError(f"{path} holds {found}. Call the maps '{_FLUENCE}', or name them with `map_variable`.")
    for each in {name, *_GEOMETRY, "credit"} & set(shapes):
        limits.require_within(
            math.prod(shapes[each]), limits.MAP_BIXELS, f"{path}, size of '{each}'", "Use coarser maps."
        )
    return name


def _check_fluence(place: str, fluence_mu: np.ndarray, shape: tuple[int, ...]) -> None:
    if fluence_mu.shape != shape:
        raise InputError(
            f"{place} has {fluence_mu.shape[0]} × {fluence_mu.shape[1]} bixels, but the first map has "
            f"{shape[0]} × {shape[1]}. Pad the maps with zeros to one size, centred on the isocentre."
        )
    wrong = np.argwhere(~((fluence_mu >= 0) & (fluence_mu <= limits.MAP_FLUENCE_MU)))
    if len(wrong):
        row, column = wrong[0]
        value = fluence_mu[row, column]
        fault = "negative" if value < 0 else "too large" if value > 0 else "not a number"
        raise InputError(
            f"{place}, row {row + 1}, column {column + 1}: the fluence is {fault} ({value:g}). "
            f"Give one fraction's MU, from 0 to {limits.MAP_FLUENCE_MU:,}."
        )


def _geometry(path: Path, arrays: dict[str, np.ndarray], segments: int) -> dict[str, np.ndarray]:
    """Check the arrays that come with a file's maps, and flatten them."""
    if ("gantry_start_deg" in arrays) != ("gantry_stop_deg" in arrays):
        raise InputError(f"{path} has only one of gantry_start_deg and gantry_stop_deg. Give both, or neither.")
    for name in (name for name in _GEOMETRY if name in arrays):
        values = arrays[name].ravel()
        count, low, high = (1, 0.1, 100) if name == "bixel_mm" else (segments, -3600, 3600)
        if values.dtype.kind not in "iuf" or len(values) != count or not np.all((values >= low) & (values <= high)):
            hint = ', one a map. If the maps lie along the last axis, set segment_axis = "last"'
            raise InputError(
                f"{path}: {name} holds {np.array2string(values, threshold=6)}. "
                f"Give {count} number(s) from {low} to {high}{'' if name == 'bixel_mm' else hint}."
            )
        arrays[name] = values.astype(float)
    return dict.fromkeys(_ARCS, np.zeros(segments)) | arrays


def _unwrapped(turn_deg: np.ndarray) -> np.ndarray:
    """Read 350° to 0° as 10° onwards, in an arc whose other segments turn that way."""
    direction = np.sign(min(turn_deg[turn_deg != 0], key=abs, default=0))
    return np.where(turn_deg * direction < -180, turn_deg + 360 * direction, turn_deg)
