"""An RT Structure Set's contours, as slabs."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.tag import Tag

from rtalloc.formats.dicom import contours
from rtalloc.formats.dicom.contours import AXIAL, SAME_PLANE_MM
from rtalloc.formats.dicom.dataset import code, damaged, numbers, reading, text
from rtalloc.formats.dicom.grid import FARTHEST_MM
from rtalloc.formats.expressions import UnusableStructure
from rtalloc.limits import CONTOUR_PLANES, STRUCTURES, require_within
from rtalloc.notices import warn

_THINNEST_SLICE_MM = 0.3
_WIDEST_SPACING_MM = 10 + SAME_PLANE_MM
_GAP_RATIO = 1.75  # under 2, so that one skipped plane is a gap
_ALIKE = np.cos(np.radians(0.3))  # of normals: that of a small ROI is no more certain
_SLAB_THICKNESS = Tag("ContourSlabThickness")
_NO_VOLUME = ("POINT", "OPEN_PLANAR", "OPEN_NONPLANAR")
_COMPARE = "compare its volume with the planning system's."


@dataclass(frozen=True)
class Slab:
    low_mm: float
    high_mm: float
    loops: list[np.ndarray]  # each [point, (x, y)]


@dataclass(frozen=True)
class Stack:
    """One ROI's slabs, in coordinates along the rows of `axes`, the last of which is the normal of its planes."""

    axes: np.ndarray
    slabs: list[Slab]


@dataclass(frozen=True)
class _Loop:
    points_mm: np.ndarray
    xor: bool
    thickness_mm: float  # NaN if it is not stated


@dataclass(frozen=True)
class _Planes:
    axes: np.ndarray
    loop_heights_mm: np.ndarray
    heights_mm: np.ndarray  # distinct, ascending
    rounding_mm: float


class StructureSet:
    def __init__(self, path: Path, dataset: Dataset, note: Callable[[str], None]) -> None:
        self.path = path
        self.dataset = dataset
        self._note = note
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
    def _loops(self) -> dict[int, list[_Loop]]:
        loops: dict[int, list[_Loop]] = {number: [] for number in self.names}
        with reading(self.path):
            for roi in self.dataset.ROIContourSequence:
                if (number := int(roi.ReferencedROINumber)) in self.names:
                    found = (self._loop(number, contour) for contour in roi.get("ContourSequence", []))
                    loops[number] += [loop for loop in found if loop is not None]
        return loops

    def _loop(self, number: int, contour: Dataset) -> _Loop | None:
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
        points_mm, thickness_mm = values.reshape(-1, 3), np.nan
        if (
            _SLAB_THICKNESS in contour
            and 0 < (stated_mm := numbers(contour, "ContourSlabThickness").sum()) < FARTHEST_MM
        ):
            thickness_mm = stated_mm
            if len(offset_mm := numbers(contour, "ContourOffsetVector")) == 3:  # PS3.3 C.8.8.6.2
                points_mm = points_mm + offset_mm
        return _Loop(points_mm, kind == "CLOSEDPLANAR_XOR", thickness_mm)

    def shapes(self) -> set[Hashable]:
        """A value for each ROI with a volume. It is the same under any ROI number, and in any order of the points."""
        return {
            (self.names[number], self.frames[number], frozenset(map(_shape, loops)))
            for number, loops in self._loops.items()
            if loops
        }

    def has_volume(self, number: int) -> bool:
        return bool(self._loops[number])

    @cached_property
    def _planes(self) -> dict[int, _Planes]:
        """For each ROI whose loops lie in parallel planes. The largest come first, as they show a tilt best."""
        found, known = dict[int, _Planes](), [AXIAL]
        for number, loops in sorted(self._loops.items(), key=lambda roi: -len(roi[1])):
            points = [loop.points_mm for loop in loops]
            if not loops or (axes := contours.plane_axes(points, known)) is None:
                continue
            if not any(axes is other for other in known):
                known.append(axes)
            heights = np.array([loop[0, 2] if axes is AXIAL else loop.mean(axis=0) @ axes[2] for loop in points])
            rounding_mm = contours.rounding_mm(heights, next((p.rounding_mm for p in found.values()), SAME_PLANE_MM))
            found[number] = _Planes(axes, heights, contours.distinct_planes(heights, rounding_mm), rounding_mm)
        return found

    def stack(self, number: int, fallback_spacing_mm: float | None) -> Stack:
        """One slab a plane. The fallback spacing serves if no ROI shows one."""
        name = self.names[number]
        if number not in self._planes:
            reason = f"the contours of '{name}' do not lie in flat, parallel planes"
            raise UnusableStructure(self.path, reason, "Export them on the planes of the CT.")
        planes = self._planes[number]
        count = len(planes.heights_mm)
        require_within(count, CONTOUR_PLANES, f"{self.path}, planes of '{name}'", "Export it on fewer planes.")
        for oddity in self._oddities[number]:
            warn(oddity)
        if contours.any_overlaps_itself([loop.points_mm @ planes.axes[:2].T for loop in self._loops[number]]):
            warn(f"'{name}' has a loop that runs twice round an area, which is read as a hole: check its volume.")
        by_plane: list[list[_Loop]] = [[] for _ in range(count)]
        places = np.searchsorted(planes.heights_mm, planes.loop_heights_mm, "right") - 1
        for loop, place in zip(self._loops[number], places, strict=True):
            by_plane[place].append(loop)
        stated_mm = np.full(count, np.nan)
        np.fmax.at(stated_mm, places, [loop.thickness_mm for loop in self._loops[number]])
        lows, highs = self._bounds(number, stated_mm, fallback_spacing_mm)
        gaps = int((lows[1:] > highs[:-1] + planes.rounding_mm).sum())
        if gaps:
            self._note(f"'{name}' is in {gaps + 1} parts along z. The gaps between them are not filled.")
        loops = [self._even_odd(loops, planes.axes, name) for loops in by_plane]
        return Stack(planes.axes, list(map(Slab, lows, highs, loops)))

    def _bounds(self, number: int, stated_mm: np.ndarray, fallback_mm: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Each slab reaches half its stated thickness each way, or else half the plane spacing."""
        name = self.names[number]
        own = self._planes[number]
        heights_mm = own.heights_mm
        parallel = [other.heights_mm for other in self._planes.values() if other.axes is own.axes]
        nearly_parallel = [other.heights_mm for other in self._planes.values() if other.axes[2] @ own.axes[2] > _ALIKE]
        lattice, skips = _lattice(heights_mm, parallel, own.rounding_mm)
        usual_mm = _usual_spacing_mm(nearly_parallel)
        spacing_mm = usual_mm or fallback_mm or np.fmax.reduce(stated_mm)
        if np.isnan(spacing_mm):
            reason = f"no two planes give '{name}' a thickness"
            raise UnusableStructure(self.path, reason, "Export the body outline too.")
        lows, highs = (bound[_nearest(lattice, heights_mm)] for bound in _slab_bounds(lattice, spacing_mm))
        if np.isnan(stated_mm).any():
            if skips:
                warn(
                    f"'{name}' skips planes at regular steps that other structures are drawn on. "
                    f"Its contours are taken to fill those steps: {_COMPARE}"
                )
            if not usual_mm:
                warn(f"No structure shows the plane spacing, so {spacing_mm:g} mm is used.")
            _warn_of_odd_thickness(name, highs - lows, on_own_planes=lattice is heights_mm)
        stated = _stated_bounds(heights_mm, stated_mm)
        differs = np.abs(stated - [lows, highs]) > own.rounding_mm / 2
        if differs.any() and len(heights_mm) > 1:
            warn(f"'{name}' has a ContourSlabThickness that differs from its plane spacing, and is used: {_COMPARE}")
        return np.where(differs[0], stated[0], lows), np.where(differs[1], stated[1], highs)

    def _even_odd(self, loops: list[_Loop], axes: np.ndarray, name: str) -> list[np.ndarray]:
        """A plane's loops, such that the even-odd rule gives the structure."""
        flat = [loop.points_mm[:, :2] if axes is AXIAL else loop.points_mm @ axes[:2].T for loop in loops]
        if len(flat) == 1 or contours.are_apart(flat):
            return flat
        distinct = list({np.unique(loop.round(3) @ [1, 1j]).tobytes(): loop for loop in flat}.values())
        if len(distinct) < len(flat):
            warn(f"'{name}' has a repeated loop in a plane. It counts once, where it would else cancel itself.")
        if any(loop.xor for loop in loops):
            return distinct
        union = contours.united(distinct)
        if union is None:
            return distinct
        warn(f"'{name}' has loops that cross in a plane. Their union is used: check its contours.")
        return union


def _shape(loop: _Loop) -> Hashable:
    corners_mm = np.unique(loop.points_mm.round(2) + 0.0, axis=0)  # with no -0
    return corners_mm.tobytes(), loop.xor, f"{loop.thickness_mm:.2f}"


def _warn_of_odd_thickness(name: str, thickness_mm: np.ndarray, on_own_planes: bool) -> None:
    thinnest_mm, thickest_mm = thickness_mm.min(), thickness_mm.max()
    is_uneven = on_own_planes and thickest_mm > _GAP_RATIO * thinnest_mm
    if thinnest_mm < _THINNEST_SLICE_MM or is_uneven:
        thickness = " to ".join(dict.fromkeys([f"{thinnest_mm:.3g}", f"{thickest_mm:.3g}"]))
        warn(
            f"The contours of '{name}' are taken to be {thickness} mm thick, as "
            f"their spacing shows. If the CT's slices are not, {_COMPARE}"
        )


def _stated_bounds(heights_mm: np.ndarray, thickness_mm: np.ndarray) -> np.ndarray:
    """Slabs of the stated thickness as [(low, high), plane] in mm, cut where they would overlap. NaN if not stated."""
    midway_mm = np.concatenate([[-np.inf], (heights_mm[1:] + heights_mm[:-1]) / 2, [np.inf]])
    lows_mm = np.maximum(heights_mm - thickness_mm / 2, midway_mm[:-1])
    highs_mm = np.minimum(heights_mm + thickness_mm / 2, midway_mm[1:])
    return np.array([lows_mm, highs_mm])


def _usual_spacing_mm(stacks: list[np.ndarray]) -> float | None:
    steps = np.sort(np.concatenate([np.diff(planes) for planes in stacks]))
    if len(steps) < 2 or np.ptp(steps) > SAME_PLANE_MM:  # equal steps throughout are the spacing, however wide
        steps = steps[steps <= _WIDEST_SPACING_MM]
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else None


def _lattice(own: np.ndarray, stacks: list[np.ndarray], rounding_mm: float) -> tuple[np.ndarray, bool]:
    """The planes that an ROI was drawn on: those of the longest ROI that has all of its own, usually the body.

    Also whether it skips another's planes at regular steps. Three equal steps in a row are its own spacing, not gaps.
    """
    lattice, skips, steps = own, False, np.diff(own)
    alike = (np.abs(np.diff(steps)) <= SAME_PLANE_MM) & (steps[1:] <= _WIDEST_SPACING_MM)
    regular = np.flatnonzero(alike[1:] & alike[:-1])
    for planes in stacks:
        index = _nearest(planes, own)
        if np.abs(planes[index] - own).max() > rounding_mm:
            continue
        if (np.diff(index)[regular] > 1).any():
            skips = True
        elif (np.ptp(planes), len(planes)) > (np.ptp(lattice), len(lattice)):
            lattice = planes
    return lattice, skips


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
