"""An RT Structure Set's contours, as slabs."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from pydicom import Dataset

from rtalloc.formats.dicom.dataset import code, damaged, numbers, reading, text
from rtalloc.formats.dicom.grid import FARTHEST_MM
from rtalloc.formats.expressions import UnusableStructure
from rtalloc.limits import CONTOUR_PLANES, STRUCTURES, require_within

SAME_PLANE_MM = 0.11  # some systems round z to 0.1 mm
_THINNEST_SLICE_MM = 0.3
_WIDEST_SPACING_MM = 10 + SAME_PLANE_MM
_GAP_RATIO = 1.75  # under 2, so that one skipped plane is a gap
_NO_VOLUME = ("POINT", "OPEN_PLANAR", "OPEN_NONPLANAR")


@dataclass(frozen=True)
class Slab:
    low_mm: float
    high_mm: float
    loops: list[np.ndarray]  # each [point, (x, y)]


class StructureSet:
    def __init__(self, path: Path, dataset: Dataset, warn: Callable[[str], None], note: Callable[[str], None]) -> None:
        self.path, self._dataset, self._warn, self._note = path, dataset, warn, note
        self.names: dict[int, str] = {}
        self.frames: dict[int, str] = {}  # frame of reference UIDs
        self._oddities: dict[int, list[str]] = defaultdict(list)  # told only if that ROI is used
        with reading(path):
            rois = dataset.get("StructureSetROISequence", [])
            require_within(len(rois), STRUCTURES, f"{path}, ROIs", "Export only those that are needed.")
            frame = text((dataset.get("ReferencedFrameOfReferenceSequence") or [dataset])[0], "FrameOfReferenceUID")
            for roi in rois:
                number = int(roi.ROINumber)
                if number in self.names:
                    raise damaged(path, f"two ROIs have the number {number}")
                self.names[number] = text(roi, "ROIName")
                self.frames[number] = text(roi, "ReferencedFrameOfReferenceUID") or frame
            if not self.names or "ROIContourSequence" not in dataset:
                raise damaged(path, "it has no ROIs or no ROIContourSequence")

    @cached_property
    def _loops(self) -> dict[int, list[np.ndarray]]:
        loops: dict[int, list[np.ndarray]] = {number: [] for number in self.names}
        with reading(self.path):
            for roi in self._dataset.ROIContourSequence:
                if (number := int(roi.ReferencedROINumber)) in self.names:
                    found = (self._loop(number, contour) for contour in roi.get("ContourSequence", []))
                    loops[number] += [loop for loop in found if loop is not None]
        return loops

    def _loop(self, number: int, contour: Dataset) -> np.ndarray | None:
        name, kind = self.names[number], code(contour, "ContourGeometricType")
        if kind in _NO_VOLUME:
            self._oddities[number].append(f"'{name}' has {kind} contours, which add no volume.")
            return None
        values = numbers(contour, "ContourData")
        if len(values) % 3 or not (np.abs(values) < FARTHEST_MM).all():
            raise damaged(self.path, f"a contour of '{name}' is not a list of x, y, z positions")
        if len(values) < 9:
            return None
        if kind not in ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR"):
            self._oddities[number].append(f"'{name}' has contours of type '{kind}', which are read as closed loops.")
        return values.reshape(-1, 3)

    def has_volume(self, number: int) -> bool:
        return bool(self._loops[number])

    @cached_property
    def _planes(self) -> dict[int, np.ndarray]:
        """The z of each plane, for the ROIs whose loops are all axial."""
        return {
            number: distinct_planes(np.array([loop[0, 2] for loop in loops]))
            for number, loops in self._loops.items()
            if loops and all(np.ptp(loop[:, 2]) <= SAME_PLANE_MM for loop in loops)
        }

    def slabs(self, number: int, fallback_spacing_mm: float | None) -> list[Slab]:
        """One slab a plane, reaching half the plane spacing each way. The fallback serves if no ROI shows a spacing."""
        name = self.names[number]
        if number not in self._planes:
            raise UnusableStructure(
                self.path, f"'{name}' has contours that are not axial", "Export them on axial planes."
            )
        planes = self._planes[number]
        require_within(len(planes), CONTOUR_PLANES, f"{self.path}, planes of '{name}'", "Export it on fewer planes.")
        for oddity in self._oddities[number]:
            self._warn(oddity)
        lattice = self._lattice(number)
        spacing_mm = self._usual_spacing_mm or fallback_spacing_mm
        if spacing_mm is None:
            raise UnusableStructure(
                self.path, f"no two planes give '{name}' a thickness", "Export the body outline too."
            )
        if not self._usual_spacing_mm:
            self._warn(f"No structure shows the plane spacing, so the dose grid's {spacing_mm:g} mm is used.")
        lows, highs = (bound[_nearest(lattice, planes)] for bound in _slab_bounds(lattice, spacing_mm))
        thinnest_mm, thickest_mm = (highs - lows).min(), (highs - lows).max()
        if thinnest_mm < _THINNEST_SLICE_MM or (thickest_mm > _GAP_RATIO * thinnest_mm and lattice is planes):
            self._warn(
                f"The contours of '{name}' are taken to be {thinnest_mm:.3g} to {thickest_mm:.3g} mm thick, as their "
                "spacing shows. If the CT's slices are not, compare its volume with the planning system's."
            )
        if gaps := int((lows[1:] > highs[:-1] + SAME_PLANE_MM).sum()):
            self._note(f"'{name}' is in {gaps + 1} parts along z. The gaps between them are not filled.")
        loops: list[list[np.ndarray]] = [[] for _ in planes]
        heights = np.array([loop[0, 2] for loop in self._loops[number]])
        for loop, plane in zip(self._loops[number], np.searchsorted(planes, heights, "right") - 1, strict=True):
            loops[plane].append(loop[:, :2])
        return [Slab(lows[p], highs[p], self._without_repeats(loops[p], name)) for p in range(len(planes))]

    def _without_repeats(self, loops: list[np.ndarray], name: str) -> list[np.ndarray]:
        if len(loops) == 1:
            return loops
        distinct = {np.unique(loop.round(3) @ [1, 1j]).tobytes(): loop for loop in loops}
        if len(distinct) < len(loops):
            self._warn(f"'{name}' has a repeated loop in a plane. It counts once, where it would else cancel itself.")
        return list(distinct.values())

    @cached_property
    def _usual_spacing_mm(self) -> float | None:
        steps = np.sort(np.concatenate([np.diff(planes) for planes in self._planes.values()]))
        if len(steps) < 2 or np.ptp(steps) > SAME_PLANE_MM:  # equal steps throughout are the spacing, however wide
            steps = steps[steps <= _WIDEST_SPACING_MM]
        return float(steps[(len(steps) - 1) // 2]) if len(steps) else None

    def _lattice(self, number: int) -> np.ndarray:
        """The planes that an ROI was drawn on: those of the longest ROI that has all of its own, usually the body."""
        own = lattice = self._planes[number]
        steps = np.diff(own)
        # Three equal steps in a row are the ROI's own spacing, and no gaps.
        alike = (np.abs(np.diff(steps)) <= SAME_PLANE_MM) & (steps[1:] <= _WIDEST_SPACING_MM)
        regular = np.flatnonzero(alike[1:] & alike[:-1])
        for planes in self._planes.values():
            index = _nearest(planes, own)
            if np.abs(planes[index] - own).max() > SAME_PLANE_MM:
                continue
            if (np.diff(index)[regular] > 1).any():
                self._warn(
                    f"'{self.names[number]}' skips planes at regular steps that other structures are drawn on. "
                    "Its contours are taken to fill those steps: compare its volume with the planning system's."
                )
            elif (np.ptp(planes), len(planes)) > (np.ptp(lattice), len(lattice)):
                lattice = planes
        return lattice


def distinct_planes(z_mm: np.ndarray) -> np.ndarray:
    ordered = np.sort(z_mm)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_PLANE_MM]


def _nearest(planes: np.ndarray, z_mm: np.ndarray) -> np.ndarray:
    return np.searchsorted((planes[1:] + planes[:-1]) / 2, z_mm)


def wide_steps(steps: np.ndarray) -> np.ndarray:
    """Which steps between planes are much wider than those around them."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 2, "reflect"), 5)
    return steps > _GAP_RATIO * np.minimum(np.median(around, axis=1), around[:, [1, 3]].max(axis=1))


def _slab_bounds(planes: np.ndarray, usual_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """At an end or a gap, a slab reaches as far as on its other side."""
    steps = np.diff(planes)
    gaps = wide_steps(steps) if len(steps) > 2 else steps > _GAP_RATIO * min([usual_mm, *steps])
    steps = np.where(gaps | (steps > max(_WIDEST_SPACING_MM, usual_mm + SAME_PLANE_MM)), np.nan, steps)
    below, above = np.append(np.nan, steps), np.append(steps, np.nan)
    either = np.nan_to_num(np.fmin(below, above), nan=usual_mm)
    return planes - np.where(np.isnan(below), either, below) / 2, planes + np.where(np.isnan(above), either, above) / 2
