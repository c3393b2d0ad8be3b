"""What is kept of a patient's doses for pictures, and the pictures' records for a course."""

from collections.abc import Mapping

import numpy as np

from rtalloc.core.records.dose_pictures import DosePictures, Histogram, Plane, StructureHistograms
from rtalloc.dose import Dvh
from rtalloc.formats.samples import DoseSlice, Patient, Samples

HISTOGRAM_POINTS = 80
SLICE_CELLS = 64
OUTLINE_POINTS = 60
SHOWN_DOSE = 0.05  # the slice is cropped to the outlines and to this share of the highest dose


def binned(voxels: Samples) -> np.ndarray:
    """Return enough for histograms, as [volume in cc, mean photon Gy or mean proton Gy; bin].

    A bin holds the voxels that are alike in both doses. The last four are the extremes of each dose, with no volume.
    """
    doses_gy = np.array([voxels.photon_gy, voxels.proton_gy])
    lowest_gy = doses_gy.min(axis=1, keepdims=True)
    span_gy = np.ptp(doses_gy, axis=1, keepdims=True) + 0.01
    photon_level, proton_level = ((doses_gy - lowest_gy) / span_gy * HISTOGRAM_POINTS).astype(int)
    bins = HISTOGRAM_POINTS * photon_level + proton_level

    volume_cc = np.bincount(bins, voxels.volume_cc)
    integrals_gy_cc = np.array([np.bincount(bins, voxels.volume_cc * dose_gy) for dose_gy in doses_gy])
    used = volume_cc > 0
    means_gy = integrals_gy_cc[:, used] / volume_cc[used]
    extremes_gy = doses_gy[:, [*doses_gy.argmin(axis=1), *doses_gy.argmax(axis=1)]]
    return np.vstack([np.r_[volume_cc[used], np.zeros(4)], np.hstack([means_gy, extremes_gy])])


def small_slice(patient: Patient, names: list[str]) -> DoseSlice | None:
    """The axial plane through the first structure, cropped and thinned. A table of voxels has none."""
    plane = patient.slice(names[0], names)
    if plane is None:
        return None
    outlines = {name: [_thinned(loop) for loop in loops] for name, loops in plane.outlines.items()}
    all_loops = [loop for loops in outlines.values() for loop in loops]
    outline_x_mm, outline_y_mm = np.vstack([np.empty((0, 2)), *all_loops]).T
    higher_gy = np.nan_to_num(np.fmax(plane.photon_gy, plane.proton_gy))
    has_dose = higher_gy >= SHOWN_DOSE * higher_gy.max()
    columns = _shown(plane.x_mm, [*plane.x_mm[has_dose.any(axis=0)], *outline_x_mm])
    rows = _shown(plane.y_mm, [*plane.y_mm[has_dose.any(axis=1)], *outline_y_mm])
    photon_gy = plane.photon_gy[rows, columns].copy()
    proton_gy = plane.proton_gy[rows, columns].copy()
    return DoseSlice(plane.z_mm, plane.x_mm[columns], plane.y_mm[rows], photon_gy, proton_gy, outlines)


def _thinned(loop_mm: np.ndarray) -> np.ndarray:
    """Return a loop, [point, x or y], with fewer points, and closed."""
    step = 1 + len(loop_mm) // OUTLINE_POINTS
    return np.vstack([loop_mm[::step], loop_mm[:1]]).round(1)


def dose_pictures(
    bins: Mapping[str, np.ndarray], plane: DoseSlice | None, scales: tuple[float, float], paired: bool = True
) -> DosePictures:
    """`bins` are from `binned`. `scales` say how much of the photon plan and of the proton plan make up the course."""
    histograms = [
        StructureHistograms(
            structure=name,
            photon=_histogram(photon_gy, volume_cc),
            proton=_histogram(proton_gy, volume_cc),
            course=_histogram(scales[0] * photon_gy + scales[1] * proton_gy, volume_cc),
        )
        for name, (volume_cc, photon_gy, proton_gy) in bins.items()
    ]
    return DosePictures(scales=scales, paired=paired, histograms=histograms, plane=_plane(plane) if plane else None)


def _histogram(dose_gy: np.ndarray, volume_cc: np.ndarray) -> Histogram:
    levels_gy, volume_percent = Dvh(dose_gy, volume_cc).curve(HISTOGRAM_POINTS + 2)
    return Histogram(dose_gy=levels_gy.round(2), volume_percent=volume_percent.round(1))


def _plane(plane: DoseSlice) -> Plane:
    left, right = _edges(plane.x_mm)
    front, back = _edges(plane.y_mm)
    return Plane(
        z_mm=plane.z_mm,
        extent_mm=(left, right, back, front),
        photon_gy=plane.photon_gy.round(1),
        proton_gy=plane.proton_gy.round(1),
        outlines_mm=list(plane.outlines.values()),
    )


def _shown(axis_mm: np.ndarray, wanted_mm: list[float]) -> slice:
    """Return the cells that cover these positions with a margin, thinned to at most SLICE_CELLS."""
    first, last = np.searchsorted(axis_mm, [min(wanted_mm), max(wanted_mm)])
    first = max(first - 2, 0)
    last = min(last + 3, len(axis_mm))
    return slice(first, last, 1 + (last - first - 1) // SLICE_CELLS)


def _edges(centres_mm: np.ndarray) -> tuple[float, float]:
    half_mm = np.ptp(centres_mm) / max(len(centres_mm) - 1, 1) / 2
    return float(centres_mm[0] - half_mm), float(centres_mm[-1] + half_mm)
