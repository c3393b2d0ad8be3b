"""RT Dose pixels as an array along three axes, and the dose between its voxels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.pixels import pixel_array

from rtalloc.compiled import compiled
from rtalloc.errors import InputError
from rtalloc.formats.dicom.contours import AXIAL
from rtalloc.formats.dicom.dataset import damaged, numbers, reading
from rtalloc.limits import GRID_VOXELS, require_within

Axes = tuple[np.ndarray, np.ndarray, np.ndarray]

FARTHEST_MM = 1e5
_LARGEST_TILT = 2e-4  # 0.1 mm across a 500 mm grid: rounding, not rotation
_PLAIN_PIXELS = {"SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2", "PixelRepresentation": 0}


@dataclass
class Grid:
    axes_mm: Axes  # ascending voxel centres along its own x, y and z
    dose_gy: np.ndarray  # [z, y, x]
    turn: np.ndarray  # [3, 3]: from the coordinates that its methods take, at first the patient's, to its own

    def seen_along(self, axes: np.ndarray) -> "Grid":
        """For points whose coordinates are along the rows of `axes`."""
        return replace(self, turn=self.turn @ axes.T)

    @property
    def is_turned(self) -> bool:
        return not np.array_equal(self.turn, AXIAL)

    @property
    def _faces_mm(self) -> np.ndarray:
        return np.array([[1.5 * a[0] - 0.5 * a[1], 1.5 * a[-1] - 0.5 * a[-2]] for a in self.axes_mm]).T

    @property
    def extent_mm(self) -> np.ndarray:
        """The lowest and the highest corner of a box around the outer faces of the outer voxels."""
        return turned_boxes(self._faces_mm[None], np.linalg.inv(self.turn))[0]

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.array([np.median(np.diff(axis)) for axis in self.axes_mm])

    def holds(self, points_mm: np.ndarray) -> np.ndarray:
        own_mm, (low_mm, high_mm) = points_mm @ self.turn.T, self._faces_mm
        return ((low_mm <= own_mm) & (own_mm <= high_mm)).all(axis=1)

    def at(self, points_mm: np.ndarray) -> np.ndarray:
        return _trilinear(self.dose_gy, *self.axes_mm, points_mm @ self.turn.T if self.is_turned else points_mm)

    def range_in(self, boxes_mm: np.ndarray) -> np.ndarray:
        """Bounds on the dose in each box, as [box, (low, high)]."""
        return _ranges(self.dose_gy, *self.axes_mm, turned_boxes(boxes_mm, self.turn))


def turned_boxes(boxes_mm: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The boxes around boxes [box, (low, high), (x, y, z)], in the coordinates that `turn` leads to."""
    if np.array_equal(turn, AXIAL):
        return boxes_mm
    middle_mm, half_mm = boxes_mm.mean(axis=1) @ turn.T, (boxes_mm[:, 1] - boxes_mm[:, 0]) @ np.abs(turn).T / 2
    return np.stack([middle_mm - half_mm, middle_mm + half_mm], axis=1)


def read_grid(files: Mapping[Path, Dataset]) -> Grid:
    """Read one multi-frame file, or one file a plane."""
    layouts, positions, frames = [], [], []
    voxels, paths = 0, list(files)
    for path, dataset in files.items():
        with reading(path):
            shape = (int(dataset.get("NumberOfFrames") or 1), int(dataset.Rows), int(dataset.Columns))
            voxels += shape[0] * shape[1] * shape[2]
            require_within(voxels, GRID_VOXELS, f"{path}, voxels", "Export the dose on a coarser or smaller grid.")
            turn, directions, centres = _geometry(dataset, shape, path)
            frames.append(_doses(dataset, path).reshape(shape))
        layouts.append(np.concatenate([100 * turn.ravel(), directions, centres[1], centres[2]]))
        positions.append(centres[0])
        if layouts[-1].shape != layouts[0].shape or not np.allclose(layouts[-1], layouts[0], atol=0.01):
            raise InputError(f"{path} and {paths[0].name} are planes of different grids. Export the dose as one file.")
    centres[0] = np.concatenate(positions)
    dose_gy = frames[0] if len(frames) == 1 else np.concatenate(frames)
    for axis, along in enumerate(centres):
        if len(along) < 2:
            raise InputError(f"{paths[0]} holds one plane of dose. Export the whole 3D dose.")
        if not np.abs(along).max() < FARTHEST_MM or not np.diff(np.sort(along)).min() > 0.01:
            raise damaged(paths[0], "its voxel positions repeat, or are out of range")
        if (np.diff(along) < 0).any():
            dose_gy = dose_gy.take(np.argsort(along), axis)
    x, y, z = (directions.index(patient_axis) for patient_axis in range(3))
    axes_mm = (np.sort(centres[x]), np.sort(centres[y]), np.sort(centres[z]))
    return Grid(axes_mm, np.ascontiguousarray(dose_gy.transpose(z, y, x)), turn)


def _geometry(
    dataset: Dataset, shape: tuple[int, int, int], path: Path
) -> tuple[np.ndarray, list[int], list[np.ndarray]]:
    """The grid's turn, and for frames, rows and columns the axis that each steps along and its positions (C.7.6.2)."""
    origin = _required(dataset, "ImagePositionPatient", 3, path)
    along_row, along_column = _required(dataset, "ImageOrientationPatient", 6, path).reshape(2, 3)
    row_spacing, column_spacing = _required(dataset, "PixelSpacing", 2, path)
    if min(row_spacing, column_spacing) <= 0:
        raise damaged(path, "its PixelSpacing is not positive")
    steps = np.array([np.cross(along_row, along_column), along_column, along_row])
    if np.abs(steps @ steps.T - AXIAL).max() > 0.01:
        raise damaged(path, "its ImageOrientationPatient is not two unit vectors at right angles")
    if is_aligned := np.abs(steps - steps.round()).max() <= _LARGEST_TILT:
        steps = steps.round()
    stated = shape[0] > 1 or len(numbers(dataset, "GridFrameOffsetVector")) == 1
    offsets = _required(dataset, "GridFrameOffsetVector", shape[0], path) if stated else np.zeros(1)
    if abs(offsets[0]) > 1e-3:  # absolute z coordinates (C.8.8.3.2)
        if abs(steps[0, 2]) < 0.999 or abs(offsets[0] - origin[2]) > 0.06:
            raise InputError(
                f"{path}: GridFrameOffsetVector starts at {offsets[0]:g}, which is neither 0 nor the z of "
                f"ImagePositionPatient ({origin[2]:g}), so the planes cannot be placed. Export the dose again."
            )
        offsets = (offsets - offsets[0]) / steps[0, 2]
    distances = [offsets, np.arange(shape[1]) * row_spacing, np.arange(shape[2]) * column_spacing]
    turn = AXIAL if is_aligned else np.linalg.inv(steps[::-1].T)
    origin, steps = turn @ origin, (steps @ turn.T).round()
    directions, signs = [int(np.abs(step).argmax()) for step in steps], steps.sum(axis=1)
    return turn, directions, [origin[directions[axis]] + signs[axis] * distances[axis] for axis in range(3)]


def _required(dataset: Dataset, keyword: str, count: int, path: Path) -> np.ndarray:
    values = numbers(dataset, keyword)
    if len(values) != count or not np.isfinite(values).all():
        raise damaged(path, f"{keyword} should hold {count} finite number(s), and holds {np.isfinite(values).sum()}")
    return values


def _doses(dataset: Dataset, path: Path) -> np.ndarray:
    scaling = _required(dataset, "DoseGridScaling", 1, path)[0]
    syntax = dataset.file_meta.TransferSyntaxUID
    for keyword, value in (_PLAIN_PIXELS | {"BitsStored": dataset.BitsAllocated}).items():
        dataset.setdefault(keyword, value)
    if not syntax.is_compressed:
        needed = int(dataset.get("NumberOfFrames") or 1) * dataset.Rows * dataset.Columns * dataset.BitsAllocated // 8
        if not 0 <= len(dataset.PixelData) - needed < 4:
            raise damaged(path, f"it has {len(dataset.PixelData):,} bytes of dose, and its grid needs {needed:,}")
    try:
        pixels = pixel_array(dataset)
    except (RuntimeError, NotImplementedError):
        raise InputError(f"{path}: its pixels ({syntax.name}) cannot be decoded. Export it uncompressed.") from None
    if not 0 <= scaling < 1e6 or pixels.min() < 0:
        raise InputError(f"{path} holds negative or absurd doses, as a difference would. Export the plan's own dose.")
    return np.multiply(pixels, scaling, dtype=np.float32)


@compiled(inner=True, forceinline=True, error_model="numpy")
def _locate(axis: np.ndarray, position: float) -> tuple[int, float]:
    """The voxel below a position, and the share of the way to the next. The outer half voxels are flat."""
    last = len(axis) - 2
    index = min(max(int((position - axis[0]) / (axis[-1] - axis[0]) * (last + 1)), 0), last)
    while index > 0 and axis[index] > position:
        index -= 1
    while index < last and axis[index + 1] <= position:
        index += 1
    index = max(index, 0)  # it is already, but the compiler must know, to leave out negative indexing
    return index, min(max((position - axis[index]) / (axis[index + 1] - axis[index]), 0.0), 1.0)


@compiled
def _trilinear(dose: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, points: np.ndarray) -> np.ndarray:
    values = np.empty(len(points))
    for n in range(len(points)):
        i, u = _locate(x, points[n, 0])
        j, v = _locate(y, points[n, 1])
        k, w = _locate(z, points[n, 2])
        below = (1 - v) * ((1 - u) * dose[k, j, i] + u * dose[k, j, i + 1])
        below += v * ((1 - u) * dose[k, j + 1, i] + u * dose[k, j + 1, i + 1])
        above = (1 - v) * ((1 - u) * dose[k + 1, j, i] + u * dose[k + 1, j, i + 1])
        above += v * ((1 - u) * dose[k + 1, j + 1, i] + u * dose[k + 1, j + 1, i + 1])
        values[n] = (1 - w) * below + w * above
    return values


@compiled
def _ranges(dose: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    ranges = np.empty((len(boxes), 2))
    for n in range(len(boxes)):
        low, high = np.inf, 0.0
        i0, i1 = _locate(x, boxes[n, 0, 0])[0], _locate(x, boxes[n, 1, 0])[0] + 2
        j0, j1 = _locate(y, boxes[n, 0, 1])[0], _locate(y, boxes[n, 1, 1])[0] + 2
        for k in range(_locate(z, boxes[n, 0, 2])[0], _locate(z, boxes[n, 1, 2])[0] + 2):
            for j in range(j0, j1):
                for i in range(i0, i1):
                    low, high = min(low, dose[k, j, i]), max(high, dose[k, j, i])
        ranges[n, 0], ranges[n, 1] = low, high
    return ranges
