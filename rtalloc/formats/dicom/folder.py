"""Finding a folder's RT files, and reading what their headers say."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from pydicom import Dataset

from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import code, numbers, read_dataset, read_if, reading, text, treatment_beams
from rtalloc.formats.spelling import spell_some
from rtalloc.limits import PATIENT_BYTES, PATIENT_FILES, require_within
from rtalloc.notices import warn

T = TypeVar("T")
# "Let" alone is a word in English and in Dutch ("Let op"), and an LET-optimised plan has an ordinary dose.
_LET = re.compile(
    r"(?i:kev\s*/|linear[\W_]*energy)|(?<![A-Za-z])(LET|(?i:let[dt]|dlet|let(?=[\W_]*(map|dist|$))))(?![A-Za-z])"
    r"(?![\W_]*(?i:(op|er|me|us|it|the|s)\b|opt|guid|based|paint))"
)
_CONVERTED = re.compile(r"(?i:eqd_?2)|^BED(?![A-Za-z])")  # "tumour bed" is a place


@dataclass(eq=False)
class RtFile:
    path: Path
    name: str  # inside the patient's folder
    sha256: str
    dataset: Dataset
    uid: str
    patient_id: str
    label: str
    date: str
    approval: str

    @property
    def is_rejected(self) -> bool:
        return self.approval == "REJECTED"


class StructureFile(RtFile):
    pass


@dataclass(eq=False)
class PlanFile(RtFile):
    radiation: str  # of the treatment beams, joined by + if they differ
    fractions: dict[int, int | None]  # by fraction group
    beams: set[tuple[int, int]]  # (fraction group, beam) for each treatment beam
    idle: set[tuple[int, int]]  # those of 0 MU, which need no dose
    structure_set_uid: str


@dataclass(eq=False)
class DoseFile(RtFile):
    frame: str
    dose_type: str
    summation: str
    plan_uid: str
    parts: tuple[tuple[int | None, int | None], ...]  # (fraction group, beam), with None for what is not stated
    fault: str  # why this is no dose in Gy, and what to do
    series_uid: str
    plane_mm: tuple[float, ...] | None  # the position, if the file holds one plane


@dataclass
class Folder:
    path: Path
    files: dict[Path, RtFile] = field(default_factory=dict)  # the copies of a file share one entry
    passed_over: list[Path] = field(default_factory=list)
    not_dicom: list[Path] = field(default_factory=list)  # of those
    damaged: list[str] = field(default_factory=list)  # the names of those that may be RT files
    unlisted: list[str] = field(default_factory=list)  # subfolders that cannot be opened

    def __str__(self) -> str:
        kinds = {"RT Structure Set": StructureFile, "RT Plan": PlanFile, "RT Dose": DoseFile}
        counts = [f"{len(self.all(kind))} {name}" for name, kind in kinds.items()]
        suffixes = ", ".join(sorted({path.suffix for path in self.passed_over} - {""})[:5])
        patients = len({file.patient_id for file in self.files.values()})
        return (
            f"The folder holds {', '.join(counts)} and {len(self.passed_over)} other files"
            + (f" ({suffixes})." if suffixes else ".")
            + (f" They have {patients} different PatientIDs: is this one patient's folder?" if patients > 1 else "")
        )

    def warn_of_unread(self) -> None:
        for subfolder in self.unlisted:
            warn(f"{subfolder} cannot be listed.")
        for name in self.damaged:
            warn(f"{name} is passed over: it is damaged, cannot be opened, or does not say what it holds.")

    def all(self, kind: type) -> list:
        return [file for file in dict.fromkeys(self.files.values()) if isinstance(file, kind)]

    def named(self, name: str, kind: type, what: str) -> RtFile:
        """The file that a setting names: by its path from the folder, or by its name alone."""
        wanted = name.replace("\\", "/")
        files = {path: file for path, file in self.files.items() if isinstance(file, kind)}
        matches = {file for path, file in files.items() if os.path.abspath(path) == os.path.abspath(self.path / wanted)}  # noqa: PTH100
        matches = matches or {file for path, file in files.items() if path.name.casefold() == wanted.casefold()}
        if len(matches) != 1:
            found = spell_some((file.name for file in self.all(kind)), 40) or "none"
            problem = "matches several files" if matches else f"is not one of its {what} files"
            raise InputError(f"{self.path}: '{name}' {problem}. Give the path inside the folder of one of: {found}.")
        return matches.pop()


def scan(path: Path, modalities: tuple[str, ...] = ("RTDOSE", "RTPLAN", "RTSTRUCT")) -> Folder:
    """One file, or a folder with any names and any nesting. Images and stray files are passed over."""
    if path.is_file():
        folder = Folder(path.parent)
        paths = [path]
    else:
        folder = Folder(path)
        paths = _files_under(folder)
    by_hash: dict[str, RtFile] = {}
    size = 0
    for file_path in paths:
        name = file_path.relative_to(folder.path).as_posix()
        modality, raw = read_if(file_path, modalities)
        if modality == "" and file_path.name.upper() != "DICOMDIR":
            folder.damaged.append(name)
        if not raw:
            folder.passed_over.append(file_path)
            if modality is None:
                folder.not_dicom.append(file_path)
            continue
        sha256 = hashlib.sha256(raw).hexdigest()
        if sha256 not in by_hash:
            size += len(raw)
            require_within(size, PATIENT_BYTES, f"{path}, bytes of RT files", "Keep only the plans that are needed.")
            with reading(file_path):
                by_hash[sha256] = _describe(file_path, name, sha256, read_dataset(file_path, raw))
        folder.files[file_path] = by_hash[sha256]
    return folder


def _files_under(folder: Folder) -> list[Path]:
    paths: list[Path] = []
    for parent, subfolders, names in os.walk(folder.path, onerror=lambda error: folder.unlisted.append(error.filename)):
        paths += [Path(parent, name) for name in names]
        count = len(paths) + len(subfolders)
        require_within(count, PATIENT_FILES, f"{folder.path}, files", "Name one patient's folder.")
    return sorted(filter(Path.is_file, paths))


def _describe(path: Path, name: str, sha256: str, dataset: Dataset) -> RtFile:
    modality = code(dataset, "Modality")
    label = text(dataset, "RTPlanLabel") or text(dataset, "StructureSetLabel")
    dates = (text(dataset, key) for key in ("RTPlanDate", "StructureSetDate", "ContentDate", "InstanceCreationDate"))
    date = next((f"{d[:4]}-{d[4:6]}-{d[6:]}" for d in dates if re.fullmatch("[0-9]{8}", d)), "")
    uid, patient_id = text(dataset, "SOPInstanceUID"), text(dataset, "PatientID")
    common = (path, name, sha256, dataset, uid, patient_id, label, date, code(dataset, "ApprovalStatus"))
    if modality == "RTSTRUCT":
        return StructureFile(*common)
    if modality == "RTPLAN":
        return PlanFile(*common, *_delivery(dataset), _referenced_uid(dataset, "ReferencedStructureSetSequence"))
    parts = tuple(
        (_integer(group, "ReferencedFractionGroupNumber", None), _integer(beam, "ReferencedBeamNumber", None))
        for plan in dataset.get("ReferencedRTPlanSequence", [])
        for group in plan.get("ReferencedFractionGroupSequence", [])
        for beam in group.get("ReferencedBeamSequence") or [Dataset()]
    )
    one_plane = _integer(dataset, "NumberOfFrames", 1) <= 1
    return DoseFile(
        *common,
        frame=text(dataset, "FrameOfReferenceUID"),
        dose_type=code(dataset, "DoseType"),
        summation=code(dataset, "DoseSummationType"),
        plan_uid=_referenced_uid(dataset, "ReferencedRTPlanSequence"),
        parts=parts,
        fault=_dose_fault(dataset),
        series_uid=text(dataset, "SeriesInstanceUID"),
        plane_mm=tuple(numbers(dataset, "ImagePositionPatient")) if one_plane else None,
    )


def _delivery(plan: Dataset) -> tuple[str, dict[int, int | None], set[tuple[int, int]], set[tuple[int, int]]]:
    treating = {
        _integer(beam, "BeamNumber", place): code(beam, "RadiationType")
        for place, beam in enumerate(treatment_beams(plan), start=1)
    }
    fractions, beams, idle = dict[int, int | None](), set[tuple[int, int]](), set[tuple[int, int]]()
    for place, group in enumerate(plan.get("FractionGroupSequence", []), start=1):
        number = _integer(group, "FractionGroupNumber", place)
        for beam in group.get("ReferencedBeamSequence", []):
            if int(beam.ReferencedBeamNumber) in treating:
                beams.add((number, int(beam.ReferencedBeamNumber)))
                if numbers(beam, "BeamMeterset").tolist() == [0]:
                    idle.add((number, int(beam.ReferencedBeamNumber)))
                fractions[number] = max(_integer(group, "NumberOfFractionsPlanned", 0), 0) or None
    if not beams:  # fraction groups are optional
        fractions, beams = {1: None}, {(1, beam) for beam in treating}
    if idle == beams:  # an export without MU, whose beams all count
        idle = set()
    return "+".join(sorted(set(treating.values()) - {""})), fractions, beams, idle


def _dose_fault(dose: Dataset) -> str:
    if not dose.get("PixelData"):
        return "it has no dose grid (only DVHs, or it is cut short). Export the 3D dose"
    for keyword, allowed in (("DoseUnits", ("GY",)), ("DoseType", ("PHYSICAL", "EFFECTIVE", ""))):
        if code(dose, keyword) not in allowed:
            return f"its {keyword} is '{text(dose, keyword)}'. Export the plan's absolute dose in Gy"
    for keyword in ("DoseComment", "SeriesDescription"):
        if _LET.search(text(dose, keyword)):
            return f"its {keyword} says that it holds LET. If it is a dose, change that text"
        if code(dose, "DoseType") == "EFFECTIVE" and _CONVERTED.search(text(dose, keyword)):
            return f"its {keyword} says that it holds BED or EQD2. If it is the plan's own dose, change that text"
    return ""


def _integer(dataset: Dataset, keyword: str, default: T) -> int | T:
    return int(dataset.get(keyword)) if text(dataset, keyword) else default


def _referenced_uid(dataset: Dataset, keyword: str) -> str:
    return text(dataset[keyword][0], "ReferencedSOPInstanceUID") if dataset.get(keyword) else ""
