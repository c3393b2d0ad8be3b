"""Reading a case's `maps`: the maps of several files joined in order, or those of one RT Plan."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from rtalloc import limits
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.files.map_file import MapFile, read_map_file
from rtalloc.arc.files.plan_maps import binned_plan
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import read_if

# An RT Plan has its own geometry. These only say how finely it is binned.
USUAL_BIXEL_MM = 10.0
USUAL_SEGMENT_DEG = 10.0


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
    plans = [path for path in paths if _is_dicom(path)]
    if plans:
        if len(paths) > 1 or first_angle_deg is not None:
            raise InputError(f"{plans[0]} is DICOM. Give one RT Plan alone as `maps`, and no `first_angle_deg`.")
        return binned_plan(plans[0], bixel_mm or USUAL_BIXEL_MM, abs(segment_deg or USUAL_SEGMENT_DEG))

    files = []
    maps_mu: list[np.ndarray] = []
    for path in paths:
        files.append(read_map_file(path, variable, segment_axis, encoding))
        for place, map_mu in files[-1].maps:
            maps_mu.append(map_mu)
            _check_fluence(place, map_mu, maps_mu[0].shape)
        limits.require_within(len(maps_mu), limits.MAP_SEGMENTS, f"{path}, segments", "Merge neighbouring maps.")
        limits.require_within(len(maps_mu) * maps_mu[0].size, limits.MAP_BIXELS, f"{path}, bixels", "Use coarser maps.")

    _require_geometry(files, paths, bixel_mm, segment_deg)
    if bixel_mm is None:
        bixel_mm = _bixel_mm(files, paths[0])
    start_deg, turn_deg = _angles_deg(files, first_angle_deg, segment_deg)
    arc_number = _by_map(files, "arc_number")
    collimator_deg = _by_map(files, "collimator_deg")
    if np.diff(collimator_deg)[np.diff(arc_number) == 0].any():
        raise InputError(f"{paths[0]}: collimator_deg changes within an arc. Give those maps another arc_number.")
    credit = " ".join(dict.fromkeys(str(file.arrays["credit"]) for file in files if "credit" in file.arrays))
    fluence_mu = np.array(maps_mu) + 0.0  # with no -0
    return ArcMaps(fluence_mu, start_deg, start_deg + turn_deg, bixel_mm, arc_number, collimator_deg, credit)


def _is_dicom(path: Path) -> bool:
    if not path.is_file():
        return False
    modality, _ = read_if(path, ())
    return bool(modality)


def _by_map(files: list[MapFile], name: str) -> np.ndarray:
    """Join an array that has a value for each map. It is 0 for a file without it."""
    return np.concatenate([file.arrays.get(name, np.zeros(len(file.maps))) for file in files])


def _require_geometry(
    files: list[MapFile], paths: Sequence[Path], bixel_mm: float | None, segment_deg: float | None
) -> None:
    """Leaf travel and gantry speed decide the time, so neither a bixel's size nor a segment's turn is guessed."""
    without_angles = [path for path, file in zip(paths, files, strict=True) if "gantry_start_deg" not in file.arrays]
    wanted = []
    if bixel_mm is None and not any("bixel_mm" in file.arrays for file in files):
        wanted.append("`bixel_mm`, the side of a bixel at the isocentre")
    if segment_deg is None and without_angles:
        wanted.append("`segment_deg`, the gantry's turn during each map")
    if wanted:
        path = (without_angles or paths)[0]
        raise InputError(f"{path} does not give the maps' geometry. In the case, set {', and '.join(wanted)}.")


def _bixel_mm(files: list[MapFile], first_path: Path) -> float:
    sizes_mm = sorted({float(file.arrays["bixel_mm"][0]) for file in files if "bixel_mm" in file.arrays})
    if len(sizes_mm) > 1:
        raise InputError(f"{first_path} and the other maps have bixels of {sizes_mm} mm. Resample them to one size.")
    return sizes_mm[0]


def _angles_deg(
    files: list[MapFile], first_angle_deg: float | None, segment_deg: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each map's first gantry angle, and its signed turn."""
    if segment_deg is None:
        start_deg = _by_map(files, "gantry_start_deg")
        turn_deg = _unwrapped(_by_map(files, "gantry_stop_deg") - start_deg)
        shift_deg = 0 if first_angle_deg is None else first_angle_deg - start_deg[0]
        return start_deg + shift_deg, turn_deg
    count = sum(len(file.maps) for file in files)
    turn_deg = np.full(count, float(segment_deg))
    return (first_angle_deg or 0) + turn_deg * np.arange(count), turn_deg


def _unwrapped(turn_deg: np.ndarray) -> np.ndarray:
    """Read 350° to 0° as 10° onwards, in an arc whose other segments turn that way."""
    direction = np.sign(min(turn_deg[turn_deg != 0], key=abs, default=0))
    return np.where(turn_deg * direction < -180, turn_deg + 360 * direction, turn_deg)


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
        raise InputError(
            f"{place}, row {row + 1}, column {column + 1}: the fluence is {_fault(value)} ({value:g}). "
            f"Give one fraction's MU, from 0 to {limits.MAP_FLUENCE_MU:,}."
        )


def _fault(fluence_mu: float) -> str:
    if np.isnan(fluence_mu):
        return "not a number"
    return "negative" if fluence_mu < 0 else "too large"
