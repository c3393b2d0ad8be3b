"""An RT Structure Set as anatomy on a grid of voxels."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from rtalloc import limits
from rtalloc.arc.files.anatomy import Anatomy, Grid
from rtalloc.arc.files.plan_template import plan_values
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import reading, text
from rtalloc.formats.dicom.patient import read_structures
from rtalloc.formats.dicom.write import item
from rtalloc.formats.samples import Reading

_TIES = ("PatientID", "IssuerOfPatientID", "StudyInstanceUID", "StudyID", "StudyDate", "StudyTime")  # and no name


def read_structure_set(
    path: Path, names: Sequence[str], body: str, voxel_mm: float, aliases: Mapping[str, str], chosen: str | None
) -> Anatomy:
    """Take the voxels whose centres lie in each structure. The grid's isocentre is still to be set."""
    patient = read_structures(path, Reading(structure_set=chosen, aliases=aliases))
    file = patient.files[0].path
    if not patient.has(body):
        found = ", ".join(patient.names)
        raise InputError(f"{file} has no structure '{body}'. Set `body` to the patient's outline, one of: {found}.")
    own_names: dict[str, str] = {}
    for name in (*names, body):  # two spellings of one structure are one
        same = [earlier for earlier in own_names if patient.identity(earlier) == patient.identity(name)]
        own_names[name] = same[0] if same else name
    wanted = list(dict.fromkeys(own_names.values()))
    axes_mm = _axes_around(np.vstack([patient.bounds_mm(name) for name in wanted]), voxel_mm, file)
    structures = {name: np.flatnonzero(patient.mask(name, *axes_mm).transpose(0, 2, 1)) for name in wanted}
    for name, voxels in structures.items():
        if not len(voxels):
            raise InputError(f"{file}: '{name}' holds no voxel centre of a {voxel_mm:g} mm grid. Lower `voxel_mm`.")
    identity = _identity(patient.dataset, file)
    grid = Grid.from_dicom_axes(axes_mm, np.zeros(3))
    return Anatomy(file, grid, structures, own_names, {file: "structure set"}, identity=identity)


def _axes_around(corners_mm: np.ndarray, voxel_mm: float, file: Path) -> list[np.ndarray]:
    """Return the voxel centres in x, y and z of a grid that holds these corners [corner, axis]."""
    counts = np.ceil(np.ptp(corners_mm, axis=0) / voxel_mm).astype(int) + 1
    limits.require_within(math.prod(counts.tolist()), limits.ARC_VOXELS, f"{file}, voxels", "Raise `voxel_mm`.")
    lowest_mm = corners_mm.min(axis=0)
    return [low_mm + (np.arange(count) + 0.5) * voxel_mm for low_mm, count in zip(lowest_mm, counts, strict=True)]


def _identity(dataset: Dataset, file: Path) -> dict[str, Any]:
    """Return the DICOM values that tie a plan to this structure set."""
    with reading(file):
        values = plan_values(dataset)
        frame = text(dataset.StructureSetROISequence[0], "ReferencedFrameOfReferenceUID")
        link = item(ReferencedSOPClassUID=dataset.SOPClassUID, ReferencedSOPInstanceUID=dataset.SOPInstanceUID)
    identity = {key: values[key] for key in _TIES if values.get(key)}
    identity["ReferencedStructureSetSequence"] = [link]
    if frame:
        identity["FrameOfReferenceUID"] = frame
    return identity
