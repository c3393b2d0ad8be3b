"""An RT Structure Set as anatomy on a grid of voxels."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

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
        own_names[name] = next((own for own in own_names if patient.identity(own) == patient.identity(name)), name)
    wanted = list(dict.fromkeys(own_names.values()))
    corners_mm = np.vstack([patient.bounds_mm(name) for name in wanted])
    counts = np.ceil(np.ptp(corners_mm, axis=0) / voxel_mm).astype(int) + 1
    limits.require_within(math.prod(counts.tolist()), limits.ARC_VOXELS, f"{file}, voxels", "Raise `voxel_mm`.")
    axes_mm = [
        low + (np.arange(count) + 0.5) * voxel_mm for low, count in zip(corners_mm.min(axis=0), counts, strict=True)
    ]
    structures = {name: np.flatnonzero(patient.mask(name, *axes_mm).transpose(0, 2, 1)) for name in wanted}
    for name, voxels in structures.items():
        if not len(voxels):
            raise InputError(f"{file}: '{name}' holds no voxel centre of a {voxel_mm:g} mm grid. Lower `voxel_mm`.")
    dataset = patient.dataset
    with reading(file):
        values = plan_values(dataset)
        frame = text(dataset.StructureSetROISequence[0], "ReferencedFrameOfReferenceUID")
        link = item(ReferencedSOPClassUID=dataset.SOPClassUID, ReferencedSOPInstanceUID=dataset.SOPInstanceUID)
    identity = {key: values[key] for key in _TIES if values.get(key)} | {"ReferencedStructureSetSequence": [link]}
    identity |= {"FrameOfReferenceUID": frame} if frame else {}
    grid, files = Grid.from_dicom_axes(axes_mm, np.zeros(3)), {file: "structure set"}
    return Anatomy(file, grid, structures, own_names, files, identity=identity)
