"""A patient's dose-volume histograms and dose slice, small enough to save in a result."""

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
