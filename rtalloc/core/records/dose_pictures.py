"""Dose-volume histograms and planes of dose, small enough to save in a result."""

from typing import Literal

from rtalloc.core.records.record import Record
from rtalloc.formats.plain import Numbers


class Histogram(Record):
    """Cumulative."""

    dose_gy: Numbers
    volume_percent: Numbers


class StructureHistograms(Record):
    structure: str
    photon: Histogram
    proton: Histogram
    course: Histogram


class Plane(Record):
    """Axial, in DICOM patient axes. Doses are indexed [y][x], and are None outside their grid."""

    z_mm: float
    extent_mm: tuple[float, float, float, float]  # the left, right, back and front edge
    photon_gy: Numbers
    proton_gy: Numbers
    outlines_mm: list[list[Numbers]]  # for each of the histograms' structures, its loops of (x, y)


class DosePictures(Record):
    scales: tuple[float, float]  # how much of the photon plan and of the proton plan make up the course
    paired: bool  # False for DVH exports: the course's histogram pairs hottest with hottest
    histograms: list[StructureHistograms]
    plane: Plane | None


class Isodose(Record):
    percent: float  # of the prescription
    loops_mm: list[Numbers]  # each [point, across or up]


class Cut(Record):
    """One plane through a spot, in mm along two of DICOM's axes."""

    plane: Literal["axial", "coronal", "sagittal"]
    extent_mm: tuple[float, float, float, float]  # the left, right, bottom and top edge
    gy: Numbers  # [row from the top, column]: the dose, or its difference from another. None outside the patient
    spot_mm: tuple[float, float]
    outlines_mm: dict[str, list[Numbers]]  # by structure
    isodoses: list[Isodose]
    other_isodoses: list[Isodose] = []  # of the dose that is taken away


class Spot(Record):
    """A voxel that a report speaks of, with the three planes through it."""

    place_mm: Numbers  # from the isocentre, along DICOM's axes
    dose_gy: float
    other_gy: float | None = None  # with this, the planes show the difference
    prescription_gy: float
    inside: list[str]  # the structures that hold it, the smallest first
    cuts: list[Cut]
