"""The planning CT in a patient's folder, as electron density."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.pixels import pixel_array
from pydicom.uid import SecondaryCaptureImageStorage

from rtalloc import limits
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import damaged, numbers, read_dataset, read_if, reading, text
from rtalloc.formats.dicom.folder import scan
from rtalloc.formats.dicom.grid import Grid
from rtalloc.formats.dicom.structures import wide_steps

# A customary curve for a scanner at 120 kV: air, water, dense soft tissue, bone, and the most that metal counts for.
_HU = (-1000, 0, 100, 1200, 3000)
_DENSITY = (0.0, 1.0, 1.08, 1.67, 2.5)
_PIXEL_MM = 2.0  # finer pixels are averaged, up to this size
_SAME_MM = 0.05
_GAP_RATIO = 1.5
_EXPORT = "Export the whole planning CT with its structure set."


@dataclass(frozen=True, eq=False)
class Ct:
    density: Grid  # its values are electron densities, as shares of water's
    files: list[Path]


@dataclass(frozen=True, eq=False)
class _Slice:
    path: Path
    frame: str
    series: str
    axes: np.ndarray  # unit vectors along a row, down a column, and across the slice
    first_mm: np.ndarray  # the first pixel's centre, along those
    pixel_mm: np.ndarray  # along a row, and down a column
    thickness_mm: float
    density: np.ndarray  # [row, column]


def read_ct(place: Path, frames: set[str], structure_set: Dataset) -> Ct | None:
    """Return the CT that the structure set was drawn on, or None where there is no CT.

    `place` is the patient's folder, or the structure set's file. A CT beside a file may be anyone's.
    """
    if place.is_dir():
        folder = place
        slices = _slices(folder, scan(folder, modalities=()).passed_over)
    else:
        folder = place.parent
        slices = [image for image in _slices(folder, files_beside(place)) if image.frame in frames]
    if not slices:
        return None
    stack = sorted(_own_series(folder, slices, frames, structure_set), key=lambda image: image.first_mm[2])
    _require_one_stack(folder, stack)
    _require_no_gap(folder, stack)
    first = stack[0]
    rows, columns = first.density.shape
    x_mm = first.first_mm[0] + first.pixel_mm[0] * np.arange(columns)
    y_mm = first.first_mm[1] + first.pixel_mm[1] * np.arange(rows)
    z_mm = np.array([image.first_mm[2] for image in stack])
    grid = Grid((x_mm, y_mm, z_mm), np.array([image.density for image in stack]), first.axes)
    return Ct(grid, [image.path for image in stack])


def files_beside(path: Path) -> list[Path]:
    return sorted(filter(Path.is_file, path.parent.iterdir()))


def _slices(folder: Path, paths: list[Path]) -> list[_Slice]:
    """Copies of a file are one slice, and scout views are none."""
    found: dict[str, _Slice] = {}
    voxels = 0
    for path in paths:
        _, raw = read_if(path, ("CT",))
        if not raw:
            continue
        dataset = read_dataset(path, raw)
        with reading(path):
            if "LOCALIZER" in text(dataset, "ImageType") or dataset.get("SOPClassUID") == SecondaryCaptureImageStorage:
                continue
            image = _slice(path, dataset)
        found.setdefault(hashlib.sha256(raw).hexdigest(), image)
        voxels += image.density.size
        limits.require_within(voxels, limits.GRID_VOXELS, f"{folder}, CT voxels", "Keep only the planning CT.")
    return list(found.values())


def _slice(path: Path, dataset: Dataset) -> _Slice:
    if int(dataset.get("NumberOfFrames") or 1) > 1:
        raise InputError(f"{path} is a CT of several frames in one file. Export it with one file a slice.")
    along_row, along_column = numbers(dataset, "ImageOrientationPatient").reshape(2, 3)
    axes = np.array([along_row, along_column, np.cross(along_row, along_column)])
    spacing_mm = numbers(dataset, "PixelSpacing")[::-1]
    if not (np.allclose(axes @ axes.T, np.eye(3), atol=0.01) and len(spacing_mm) == 2 and (spacing_mm > 0).all()):
        raise damaged(path, "its ImageOrientationPatient or PixelSpacing is not valid")
    merged = np.maximum(_PIXEL_MM // spacing_mm, 1).astype(int)
    corner_mm = axes @ numbers(dataset, "ImagePositionPatient")
    return _Slice(
        path=path,
        frame=text(dataset, "FrameOfReferenceUID"),
        series=text(dataset, "SeriesInstanceUID"),
        axes=axes,
        first_mm=corner_mm + np.r_[(merged - 1) * spacing_mm / 2, 0],
        pixel_mm=merged * spacing_mm,
        thickness_mm=float(dataset.get("SliceThickness") or np.inf),
        density=_block_means(_densities(path, dataset), *merged),
    )


def _densities(path: Path, dataset: Dataset) -> np.ndarray:
    limits.require_within(dataset.Rows * dataset.Columns, 4096**2, f"{path}, pixels", _EXPORT)
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        stored = pixel_array(dataset)
    except (RuntimeError, NotImplementedError):
        raise InputError(f"{path}: its pixels ({syntax.name}) cannot be decoded. Export it uncompressed.") from None
    if stored.dtype.itemsize > 2 or stored.ndim != 2:
        raise InputError(f"{path} is no CT slice in grey values of 16 bits. {_EXPORT}")
    values = np.arange(int(stored.min()), int(stored.max()) + 1)  # a table of them is quicker than every pixel
    densities = np.interp(values * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept), _HU, _DENSITY)
    densities[values == dataset.get("PixelPaddingValue", np.nan)] = 0
    return densities.astype(np.float32).take(stored - values[0])


def _block_means(pixels: np.ndarray, columns: int, rows: int) -> np.ndarray:
    whole = np.pad(pixels, ((0, -len(pixels) % rows), (0, -pixels.shape[1] % columns)), mode="edge")
    by_row = whole.reshape(-1, rows, whole.shape[1]).mean(axis=1, dtype=np.float32)
    return np.mean([by_row[:, column::columns] for column in range(columns)], axis=0)


def _own_series(folder: Path, slices: list[_Slice], frames: set[str], structure_set: Dataset) -> list[_Slice]:
    """Take the series that the structure set names, or else the only one in its frame of reference."""
    by_series = defaultdict(list)
    for image in slices:
        if not frames or image.frame in frames:
            by_series[image.series].append(image)
    if not by_series:
        raise InputError(
            f"{folder}: the CT is in another frame of reference ({slices[0].frame or 'none is stated'}) than the "
            f"structure set ({', '.join(sorted(frames))}), so their positions cannot be compared. {_EXPORT}"
        )
    named = {
        text(series, "SeriesInstanceUID")
        for frame in structure_set.get("ReferencedFrameOfReferenceSequence", [])
        for study in frame.get("RTReferencedStudySequence", [])
        for series in study.get("RTReferencedSeriesSequence", [])
    }
    own = [stack for series, stack in by_series.items() if series in named] or list(by_series.values())
    if len(own) > 1:
        found = "; ".join(f"{stack[0].path.name} and {len(stack) - 1} more" for stack in own[:12])
        raise InputError(
            f"{folder} holds {len(own)} CT series, and the structure set does not say which is its own: {found}. "
            "Keep only the planning CT."
        )
    return own[0]


def _require_one_stack(folder: Path, stack: list[_Slice]) -> None:
    first = stack[0]
    if len(stack) < 2:
        raise InputError(f"{folder}: the CT has one slice, {first.path.name}, so the others are missing. {_EXPORT}")
    for before, image in pairwise(stack):
        is_alike = (
            image.density.shape == first.density.shape
            and np.allclose(image.axes, first.axes, atol=1e-3)
            and np.allclose(image.pixel_mm, first.pixel_mm, atol=1e-3)
            and np.allclose(image.first_mm[:2], first.first_mm[:2], atol=10 * _SAME_MM)
        )
        if not is_alike:
            raise InputError(
                f"{image.path} does not line up with the CT slice {first.path.name}, as with a tilted gantry or "
                "another field of view. Export the CT on one grid."
            )
        if image.first_mm[2] - before.first_mm[2] < _SAME_MM:
            raise InputError(f"{image.path} and {before.path.name} are two CT slices at one place. Keep only one CT.")


def _require_no_gap(folder: Path, stack: list[_Slice]) -> None:
    """A scan may change its spacing along the way, if its slices thicken with it."""
    steps_mm = np.diff([image.first_mm[2] for image in stack])
    thickness_mm = np.array([image.thickness_mm for image in stack])
    usual_mm = np.maximum(np.maximum(thickness_mm[:-1], thickness_mm[1:]), steps_mm.min())
    gaps = np.flatnonzero(wide_steps(steps_mm) | (steps_mm > _GAP_RATIO * usual_mm))
    if len(gaps):
        before, after = stack[gaps[0] : gaps[0] + 2]
        raise InputError(
            f"{folder}: CT slices are missing between {before.path.name} and {after.path.name}, which lie "
            f"{steps_mm[gaps[0]]:.4g} mm apart where others lie {steps_mm.min():.4g} mm apart. {_EXPORT}"
        )
