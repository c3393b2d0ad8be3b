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
    """Enough for histograms, as [volume, photon or proton dose, bin]: each bin of both doses, and the extremes."""
    doses_gy = np.array([voxels.photon_gy, voxels.proton_gy])
    lowest_gy, span_gy = doses_gy.min(axis=1, keepdims=True), np.ptp(doses_gy, axis=1, keepdims=True) + 0.01
    bins = [HISTOGRAM_POINTS, 1] @ ((doses_gy - lowest_gy) / span_gy * HISTOGRAM_POINTS).astype(int)
    volume_cc, *sums = (np.bincount(bins, voxels.volume_cc * weight) for weight in (1, *doses_gy))
    used, extremes = volume_cc > 0, doses_gy[:, [*doses_gy.argmin(axis=1), *doses_gy.argmax(axis=1)]]
    means_gy = np.hstack([np.array(sums)[:, used] / volume_cc[used], extremes])
    return np.vstack([np.r_[volume_cc[used], np.zeros(4)], means_gy])


def small_slice(patient: Patient, names: list[str]) -> DoseSlice | None:
    """The axial plane through the first structure, cropped and thinned. A table of voxels has none."""
    plane = patient.slice(names[0], names)
    if plane is None:
        return None
    outlines = {
        name: [np.vstack([loop[:: 1 + len(loop) // OUTLINE_POINTS], loop[:1]]).round(1) for loop in loops]
        for name, loops in plane.outlines.items()
    }
    x_mm, y_mm = np.vstack([np.empty((0, 2)), *(loop for loops in outlines.values() for loop in loops)]).T
    brightest_gy = np.nan_to_num(np.fmax(plane.photon_gy, plane.proton_gy))
    lit = brightest_gy >= SHOWN_DOSE * brightest_gy.max()
    columns = _shown(plane.x_mm, [*plane.x_mm[lit.any(axis=0)], *x_mm])
    rows = _shown(plane.y_mm, [*plane.y_mm[lit.any(axis=1)], *y_mm])
    photon_gy, proton_gy = plane.photon_gy[rows, columns].copy(), plane.proton_gy[rows, columns].copy()
    return DoseSlice(plane.z_mm, plane.x_mm[columns], plane.y_mm[rows], photon_gy, proton_gy, outlines)


def dose_pictures(
    bins: Mapping[str, np.ndarray], plane: DoseSlice | None, scales: tuple[float, float], paired: bool = True
) -> DosePictures:
    """`scales` say how much of the photon plan and of the proton plan make up the course."""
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
    (left, right), (front, back) = _edges(plane.x_mm), _edges(plane.y_mm)
    return Plane(
        z_mm=plane.z_mm,
        extent_mm=(left, right, back, front),
        photon_gy=plane.photon_gy.round(1),
        proton_gy=plane.proton_gy.round(1),
        outlines_mm=list(plane.outlines.values()),
    )


def _shown(axis_mm: np.ndarray, wanted_mm: list[float]) -> slice:
    first, last = np.searchsorted(axis_mm, [min(wanted_mm), max(wanted_mm)])
    first, last = max(first - 2, 0), min(last + 3, len(axis_mm))
    return slice(first, last, 1 + (last - first - 1) // SLICE_CELLS)


def _edges(centres_mm: np.ndarray) -> tuple[float, float]:
    half_mm = np.ptp(centres_mm) / max(len(centres_mm) - 1, 1) / 2
    return float(centres_mm[0] - half_mm), float(centres_mm[-1] + half_mm)
