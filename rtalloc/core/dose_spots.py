"""The three planes through the hot spot of a dose, and through its largest difference from another."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from contourpy import contour_generator

from rtalloc.core.records.dose_pictures import Cut, Isodose, Spot

ISODOSE_PERCENTS = (110, 95, 70, 50)
COMPARED_PERCENTS = (95, 50)  # fewer, since each is drawn for both doses
_HALF_WIDTH_MM = 110.0  # of a picture, so that a small spot can be seen
_MOST_CELLS = 110  # along a picture's side


class _Plane(NamedTuple):
    name: Literal["axial", "coronal", "sagittal"]
    across: int  # the axis that runs to the right
    down: int
    is_flipped: bool  # the head is on top


_PLANES = (_Plane("axial", 0, 1, False), _Plane("coronal", 0, 2, True), _Plane("sagittal", 1, 2, True))


@dataclass(frozen=True, eq=False)
class Voxels:
    """The voxels of a lattice in which doses are known. Doses are given as [voxel]."""

    places_mm: np.ndarray  # [voxel, axis]: from the isocentre, along DICOM's x, y and z
    size_mm: np.ndarray  # [axis]
    structures: Mapping[str, np.ndarray]  # each one's voxels, as places in these arrays

    @cached_property
    def indices(self) -> np.ndarray:
        return np.rint((self.places_mm - self.places_mm.min(axis=0)) / self.size_mm).astype(np.int32)


def hot_spot(voxels: Voxels, dose_gy: np.ndarray, prescription_gy: float) -> Spot:
    return _spot(voxels, int(dose_gy.argmax()), dose_gy, None, prescription_gy)


def largest_difference(voxels: Voxels, dose_gy: np.ndarray, other_gy: np.ndarray, prescription_gy: float) -> Spot:
    return _spot(voxels, int(np.abs(dose_gy - other_gy).argmax()), dose_gy, other_gy, prescription_gy)


def _spot(voxels: Voxels, voxel: int, dose_gy: np.ndarray, other_gy: np.ndarray | None, prescription_gy: float) -> Spot:
    inside = [name for name, own in voxels.structures.items() if voxel in own]
    return Spot(
        place_mm=voxels.places_mm[voxel].round(1),
        dose_gy=dose_gy[voxel],
        other_gy=None if other_gy is None else other_gy[voxel],
        prescription_gy=prescription_gy,
        inside=sorted(inside, key=lambda name: len(voxels.structures[name])),
        cuts=[_Window(voxels, voxel, plane).cut(dose_gy, other_gy, prescription_gy) for plane in _PLANES],
    )


class _Window:
    """The part of one plane that is drawn. Its pictures are [down, across], both rising."""

    def __init__(self, voxels: Voxels, voxel: int, plane: _Plane) -> None:
        self._voxels = voxels
        self._plane = plane
        axes = [plane.across, plane.down]
        through = 3 - sum(axes)
        self._spot_mm = voxels.places_mm[voxel, axes]
        in_plane = np.flatnonzero(voxels.indices[:, through] == voxels.indices[voxel, through])
        steps = voxels.indices[in_plane][:, axes] - voxels.indices[voxel, axes]  # [voxel, across or down]

        width = (2 * _HALF_WIDTH_MM // voxels.size_mm[axes]).astype(int)
        first = np.maximum(np.minimum(-width // 2, steps.max(axis=0) - width), steps.min(axis=0))
        last = np.minimum(first + width, steps.max(axis=0))
        stride = 1 + (last - first) // _MOST_CELLS  # counted from the spot, so that it is always drawn
        is_drawn = ((steps >= first) & (steps <= last) & (steps % stride == 0)).all(axis=1)
        self._drawn = in_plane[is_drawn]
        cells = steps[is_drawn] // stride
        corner = cells.min(axis=0) - 1  # with a ring of cells around, in which outlines leave the picture
        self._columns, self._rows = (cells - corner).T
        self._cell_mm = stride * voxels.size_mm[axes]
        self._x_mm, self._y_mm = (
            spot_mm + cell_mm * np.arange(low, high + 2)
            for spot_mm, cell_mm, low, high in zip(self._spot_mm, self._cell_mm, corner, cells.max(axis=0), strict=True)
        )

    def cut(self, dose_gy: np.ndarray, other_gy: np.ndarray | None, prescription_gy: float) -> Cut:
        picture_gy = self._picture(dose_gy[self._drawn])
        if other_gy is None:
            isodoses = self._isodoses(picture_gy, ISODOSE_PERCENTS, prescription_gy)
            other_isodoses = []
        else:
            other_picture_gy = self._picture(other_gy[self._drawn])
            isodoses = self._isodoses(picture_gy, COMPARED_PERCENTS, prescription_gy)
            other_isodoses = self._isodoses(other_picture_gy, COMPARED_PERCENTS, prescription_gy)
            picture_gy = picture_gy - other_picture_gy
        rows_gy = picture_gy[1:-1, 1:-1].round(1 if np.nanmax(np.abs(picture_gy)) > 10 else 2)
        return Cut(
            plane=self._plane.name,
            extent_mm=self._extent_mm(),
            gy=rows_gy[::-1] if self._plane.is_flipped else rows_gy,
            spot_mm=tuple(self._spot_mm),
            outlines_mm={name: self._outline_mm(own) for name, own in self._voxels.structures.items()},
            isodoses=isodoses,
            other_isodoses=other_isodoses,
        )

    def _picture(self, values: np.ndarray) -> np.ndarray:
        picture = np.full((len(self._y_mm), len(self._x_mm)), np.nan)
        picture[self._rows, self._columns] = values
        return picture

    def _extent_mm(self) -> tuple[float, float, float, float]:
        left_mm, right_mm = self._x_mm[[0, -1]] + self._cell_mm[0] * np.array([0.5, -0.5])
        low_mm, high_mm = self._y_mm[[0, -1]] + self._cell_mm[1] * np.array([0.5, -0.5])
        return (left_mm, right_mm, low_mm, high_mm) if self._plane.is_flipped else (left_mm, right_mm, high_mm, low_mm)

    def _loops_mm(self, picture: np.ndarray, level: float) -> list[np.ndarray]:
        lines = contour_generator(self._x_mm, self._y_mm, picture, line_type="Separate").lines(level)
        return [np.round(np.asarray(line), 1) for line in lines]

    def _outline_mm(self, structure: np.ndarray) -> list[np.ndarray]:
        """Where the structure goes on beyond the picture, so does its outline."""
        inside = np.nan_to_num(self._picture(np.isin(self._drawn, structure)))
        return self._loops_mm(np.pad(inside[1:-1, 1:-1], 1, mode="edge"), 0.5)

    def _isodoses(self, picture_gy: np.ndarray, percents: tuple[int, ...], prescription_gy: float) -> list[Isodose]:
        return [
            Isodose(percent=percent, loops_mm=self._loops_mm(picture_gy, prescription_gy * percent / 100))
            for percent in percents
        ]
