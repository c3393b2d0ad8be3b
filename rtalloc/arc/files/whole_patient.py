"""Every structure of a patient, for a case that names none: the outline, the targets and the organs."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtalloc.arc.files.anatomy import Anatomy, find_body
from rtalloc.arc.files.cort import read_cort, read_folder, read_structure
from rtalloc.arc.files.structure_set import read_structure_set
from rtalloc.formats.dicom.dataset import code, reading
from rtalloc.formats.dicom.patient import DicomPatient, read_structures
from rtalloc.formats.expressions import UnusableStructure
from rtalloc.formats.samples import Reading

_TARGET_TYPES = ("PTV", "CTV", "GTV")
_TARGET_NAME = re.compile(r"[\W\d_]*(i?[pcgi]tv|(outer[\W_]?)?target)", re.IGNORECASE)  # PTV_60, but not Lung-PTV
_OUTLINE_NAME = re.compile(r"body|external|patient|skin|outer[\W_]?contour", re.IGNORECASE)
_NO_TISSUE = ("SUPPORT", "FIXATION", "BOLUS", "MARKER", "ISOCENTER", "REGISTRATION")


class WholePatient(NamedTuple):
    anatomy: Anatomy  # each structure is cut to its part inside the body
    body: str
    targets: list[str]  # those that are marked or named as one
    left_out: list[str]  # with no voxel inside the body


def read_whole_dicom(
    path: Path, names: Sequence[str], body: str | None, voxel_mm: float, aliases: Mapping[str, str], chosen: str | None
) -> WholePatient:
    """`names` must be there. With no `body`, the outline is the structure that is marked or named as such."""
    patient = read_structures(path, Reading(structure_set=chosen, aliases=aliases))
    types = _interpreted_types(patient)
    numbers = {name: number for name, number in _distinct_names(patient).items() if types.get(number) not in _NO_TISSUE}
    drawn = [name for name, number in numbers.items() if _has_volume(patient, number)]
    if body is None:
        marked = [name for name in drawn if types.get(numbers[name]) == "EXTERNAL"]
        outlines = marked or [name for name in drawn if _OUTLINE_NAME.fullmatch(name)]
        body = outlines[0] if len(outlines) == 1 and "BODY" not in aliases else "BODY"
    by_number = {name: f"#{numbers[name]}" for name in drawn if patient.names.count(name) != 1}
    anatomy = read_structure_set(path, names, body, voxel_mm, by_number | dict(aliases), chosen, others=drawn)
    targets = [name for name in drawn if types.get(numbers[name]) in _TARGET_TYPES or _TARGET_NAME.match(name)]
    return _inside_body(anatomy, body, drawn, targets)


def read_whole_cort(path: Path, names: Sequence[str], body: str | None) -> WholePatient:
    """Dose matrices are left out: their beamlets are too coarse to compare two plans' leaves."""
    folder = read_folder(path)
    drawn = [name for name, file in folder.structure_files.items() if len(read_structure(file, folder.grid))]
    body = find_body(body or "BODY", drawn, path)
    anatomy = read_cort(path, [*drawn, *names], body)
    files = {file: role for file, role in anatomy.files.items() if role in ("CORT grid", "CORT structure")}
    targets = [name for name in drawn if _TARGET_NAME.match(name)]
    return _inside_body(replace(anatomy, beams=(), files=files), body, drawn, targets)


def _interpreted_types(patient: DicomPatient) -> dict[int, str]:
    with reading(patient.files[0].path):
        observations = patient.dataset.get("RTROIObservationsSequence", [])
        return {
            int(entry.get("ReferencedROINumber") or -1): code(entry, "RTROIInterpretedType") for entry in observations
        }


def _distinct_names(patient: DicomPatient) -> dict[str, int]:
    """Return the ROI numbers by name. A name that two share, or an empty one, gains its number."""
    counts = Counter(patient.names)
    return {
        name if name and counts[name] == 1 else f"{name} #{number}".strip(): number
        for number, name in patient.structures.by_number.items()
    }


def _has_volume(patient: DicomPatient, number: int) -> bool:
    try:
        patient.bounds_mm(f"#{number}")
    except UnusableStructure:
        return False
    return True


def _inside_body(anatomy: Anatomy, body: str, drawn: list[str], targets: list[str]) -> WholePatient:
    is_body = np.zeros(anatomy.grid.size, bool)
    is_body[anatomy.voxels(body)] = True
    inside = {name: voxels[is_body[voxels]] for name, voxels in anatomy.structures.items()}
    structures = {name: voxels for name, voxels in inside.items() if len(voxels)}
    own_names = anatomy.own_names
    return WholePatient(
        anatomy=replace(anatomy, structures=structures),
        body=own_names[body],
        targets=list(dict.fromkeys(own_names[name] for name in targets if own_names[name] in structures)),
        left_out=[name for name in drawn if own_names[name] not in structures],
    )
