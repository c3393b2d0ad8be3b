"""What a patient folder gives, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.expressions import MissingStructure, Names, Tree, UnusableStructure, holds_name, members, remains
from rtalloc.notices import warn

MODALITIES = ("photon", "proton")
HIGHEST_COURSE_GY = 300  # more than this is likely to be cGy
SAMPLING = 2  # saved with a result. Raise it when the points in a structure change


@dataclass(frozen=True)
class Reading:
    """What the case says about one patient's files. `read_patient` explains each."""

    photon_dose: str | None = None
    proton_dose: str | None = None
    structure_set: str | None = None
    aliases: Mapping[str, str] = field(default_factory=dict)
    proton_rbe: float | None = None
    min_covered: float = 0.0
    need_both: bool = False
    volumes_cc: Mapping[str, float] = field(default_factory=dict)
    proton_scenarios: Sequence[str] = ()
    encoding: str | None = None
    same_patient: bool = False
    strict: bool = False

    def refuse(self, text: str) -> None:
        """Refuse what no result may rest on. Whoever only looks at the files gets a warning."""
        if self.strict:
            raise InputError(text)
        warn(text, severity="high")

    @property
    def dose_files(self) -> dict[str, str | None]:
        """The file that is named for each role. A role starts with its modality."""
        scenarios = {f"proton scenario {number}": name for number, name in enumerate(self.proton_scenarios, start=1)}
        return {"photon": self.photon_dose, "proton": self.proton_dose, **scenarios}


def how_to_name(role: str) -> str:
    if role not in MODALITIES:
        return "in proton_scenarios under this patient in the case"
    return f'with {role}_dose = "FILE" under this patient in the case (--{role} FILE for inspect)'


@dataclass(frozen=True)
class Samples:
    """The course doses at the same points of one structure, each as [point]. A dose that the patient lacks is NaN.

    DVHs do not say which voxels coincide. Their points are slices of the volume, with every dose in ascending order.
    """

    volume_cc: np.ndarray
    photon_gy: np.ndarray
    proton_gy: np.ndarray
    total_cc: float  # from the contours. NaN if a DVH does not give it, and `volume_cc` then adds up to 1
    covered: float  # the share of it inside the dose grids, which the points add up to
    scenario_gy: tuple[np.ndarray, ...] = ()  # further proton doses
    edges_gy: np.ndarray | None = None  # of a DVH's bins: [(low, high), (photon, proton, *scenarios), point]

    @property
    def paired(self) -> bool:
        return self.edges_gy is None

    def dose_gy(self, modality: str) -> np.ndarray:
        return self.photon_gy if modality == "photon" else self.proton_gy

    def at_least(self) -> "Samples":
        """With each dose at the lower edge of its bin. Voxels have no bins, and stay as they are."""
        return self._at_edge(0)

    def at_most(self) -> "Samples":
        return self._at_edge(1)

    def _at_edge(self, side: int) -> "Samples":
        if self.edges_gy is None:
            return self
        photon_gy, proton_gy, *scenario_gy = self.edges_gy[side]
        return replace(self, photon_gy=photon_gy, proton_gy=proton_gy, scenario_gy=tuple(scenario_gy))

    def content(self) -> dict[str, Any]:
        """What a store key hashes. The words are part of stored keys, and later ones enter only where they are used."""
        content = {
            "volume_cc": self.volume_cc,
            "photon_gy": self.photon_gy,
            "proton_gy": self.proton_gy,
            "total_cc": self.total_cc,
            "covered": self.covered,
        }
        later = {"scenario_gy": self.scenario_gy or None, "edges_gy": self.edges_gy}
        return content | {word: value for word, value in later.items() if value is not None}


@dataclass(frozen=True)
class SourceFile:
    path: Path
    role: str
    sha256: str
    uid: str = ""
    label: str = ""
    date: str = ""
    approval: str = ""
    fractions: int | None = None

    def facts(self) -> dict[str, str]:
        """What the audit trail shows of it."""
        facts = {
            "SOP instance UID": self.uid,
            "Label": self.label,
            "Date": self.date,
            "Approval status": self.approval,
            "Fractions": self.fractions,
        }
        return {label: str(value) for label, value in facts.items() if value}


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
    """One patient's structures and doses. Sampling a structure may warn, and may add to the notes."""

    structures: Names
    paired = True  # whether the doses of a sample belong to the same tissue
    is_sampled = False  # whether rtalloc chooses the points, or they are given

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.files: list[SourceFile] = []
        self.patient_ids: list[str] = []
        self.fractions: dict[str, int] = {}
        self.scenarios = list(reading.proton_scenarios)  # the names of `Samples.scenario_gy`
        self.notes: list[str] = []
        # Not a method: the parts keep it, and a reference cycle would hold the dose grids until the next collection.
        self.note = partial(_add_once, self.notes)

    @property
    def names(self) -> list[str]:
        return list(self.structures.by_number.values())

    def has(self, expression: str) -> bool:
        try:
            self._resolve(expression)
        except (MissingStructure, UnusableStructure):
            return False
        return True

    def traces_of(self, expression: str, others: Sequence[str]) -> list[str]:
        """For an expression that the patient lacks: the structures that may be its organ, or a part of it.

        `others` are the case's structures. One of those is no trace merely because the missing name holds its name.
        """
        names, tree = self.structures.completed(expression)
        present = {number: name for number, name in self.structures.by_number.items() if self._has_volume(number)}
        if remains(tree, present):
            return [present[number] for number in members(tree) if number in present]
        missing = [names.by_number[number] for number in members(tree) if number not in present]
        if isinstance(tree, int):
            missing.append(expression)  # an alias may have led away from it
        known = set(map(self.identity, others))
        return [
            name
            for number, name in present.items()
            if any(holds_name(name, wanted) or (number not in known and holds_name(wanted, name)) for wanted in missing)
        ]

    def _has_volume(self, number: int) -> bool:
        return True

    def identity(self, expression: str) -> Hashable:
        """A value that is equal for two names or expressions exactly when they resolve alike."""
        return self.structures.identity(expression)

    @abstractmethod
    def sample(self, expression: str) -> Samples:
        """The doses in a structure.

        Points are scattered inside their cells: a lattice puts steps in a DVH where the gradient is along an axis.
        """

    def require_cc(self, expression: str, purpose: str) -> None:  # noqa: B027
        """Refuse if the structure's size is unknown, as it can be in a DVH."""

    def require_hot_spot(self, expression: str, share: float, purpose: str) -> None:  # noqa: B027
        """Refuse if the dose to this hottest share of the structure is unknown, as it can be in a DVH."""

    def _identify(self, owners: Mapping[str, str]) -> None:
        """Take the PatientIDs, each with a file that holds it."""
        self.patient_ids = [patient_id for patient_id in owners if patient_id]
        if len(self.patient_ids) < 2:
            return
        both = " and ".join(f"'{patient_id}' in {owners[patient_id]}" for patient_id in self.patient_ids)
        differs = f"PatientID DIFFERS between linked files: {both}."
        if self.reading.same_patient:
            warn(f"{differs} The case says that they are of one patient.")
        else:
            self.reading.refuse(
                f"{differs} Remove the other patient's files or, if they are all of one patient, "
                "set same_patient = true under this patient in the case."
            )

    def _require_covered(self, shown: str, covered: float, total_cc: float, meaning: str) -> None:
        if covered < self.reading.min_covered:
            size = "" if np.isnan(total_cc) else f" ({total_cc:.1f} cc)"
            raise InputError(
                f"{self.structures.source}: only {covered:.2%} of '{shown}'{size} is inside the dose grids, and "
                f"{self.reading.min_covered:.2%} is needed. Export the doses on a larger grid"
                + (", or lower min_covered." if covered else ".")
            )
        if covered < 0.9999:
            warn(f"The dose grids cover {covered:.2%} of '{shown}'. {meaning}")

    def slice(self, through: str, outlines: Sequence[str]) -> DoseSlice | None:
        """The plane through the middle of a structure, or None without geometry."""
        return None

    def _resolve(self, expression: str) -> Tree:
        return self.structures.resolve(expression)


def _add_once(texts: list[str], text: str) -> None:
    if text not in texts:
        texts.append(text)
