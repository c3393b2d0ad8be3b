"""What a patient folder gives, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rtalloc.formats.expressions import MissingStructure, Names, Tree, UnusableStructure

MODALITIES = ("photon", "proton")
HIGHEST_COURSE_GY = 300  # more than this is likely to be cGy


@dataclass(frozen=True)
class Samples:
    """Both course doses at the same points of one structure. A dose that the patient lacks is NaN."""

    volume_cc: np.ndarray
    photon_gy: np.ndarray
    proton_gy: np.ndarray
    total_cc: float  # from the contours
    covered: float  # the share of it inside the dose grids, which the points add up to


@dataclass(frozen=True)
class SourceFile:
    path: Path
    role: str
    uid: str = ""
    label: str = ""
    date: str = ""
    approval: str = ""
    fractions: int | None = None

    def facts(self) -> dict[str, str]:
        """What the audit trail shows of it."""
        labels = "SOP instance UID", "Label", "Date", "Approval status", "Fractions"
        values = self.uid, self.label, self.date, self.approval, self.fractions
        return {label: str(value) for label, value in zip(labels, values, strict=True) if value}


@dataclass(frozen=True)
class DoseSlice:
    """An axial plane in DICOM patient axes. Doses are indexed [y, x], and are NaN outside their grid."""

    z_mm: float
    x_mm: np.ndarray
    y_mm: np.ndarray
    photon_gy: np.ndarray
    proton_gy: np.ndarray
    outlines: dict[str, list[np.ndarray]]


class Patient(ABC):
    """One patient's structures and doses. Warnings and notes grow as structures are sampled."""

    structures: Names

    def __init__(self) -> None:
        self.files: list[SourceFile] = []
        self.patient_ids: list[str] = []
        self.fractions: dict[str, int] = {}
        self.warnings: list[str] = []
        self.notes: list[str] = []
        # Not methods: the parts keep these, and a reference cycle would hold the dose grids until the next collection.
        self.warn, self.note = partial(_add_once, self.warnings), partial(_add_once, self.notes)

    @property
    def names(self) -> list[str]:
        return list(self.structures.by_number.values())

    def has(self, expression: str) -> bool:
        try:
            self._resolve(expression)
        except (MissingStructure, UnusableStructure):
            return False
        return True

    @abstractmethod
    def sample(self, expression: str) -> Samples: ...

    def slice(self, through: str, outlines: Sequence[str]) -> DoseSlice | None:
        """The plane through the middle of a structure, or None without geometry."""
        return None

    def _resolve(self, expression: str) -> Tree:
        return self.structures.resolve(expression)


def _add_once(texts: list[str], text: str) -> None:
    if text not in texts:
        texts.append(text)
