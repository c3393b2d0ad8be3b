"""An RT Structure Set and its CT, as anatomy on a grid of voxels."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from rtalloc import limits
from rtalloc.arc.files.anatomy import CT_ROLE, Anatomy, Grid
from rtalloc.arc.files.ct import Ct, read_ct
from rtalloc.arc.files.plan_template import plan_values
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import reading, text
from rtalloc.formats.dicom.patient import DicomPatient, read_structures
from rtalloc.formats.dicom.write import item
from rtalloc.formats.samples import Reading

_TIES = ("PatientID", "IssuerOfPatientID", "StudyInstanceUID", "StudyID", "StudyDate", "StudyTime")  # and no name
_UNCOVERED_MM = 3.0  # an outline is drawn no more exactly
_AIR = 0.001


def read_structure_set(
    path: Path,
    names: Sequence[str],
    body: str,
    voxel_mm: float,
    aliases: Mapping[str, str],
    chosen: str | None,
    others: Sequence[str] = (),
) -> Anatomy:
    """Take the voxels whose centres lie in each structure, and the density inside the body from its CT.

    `others` are taken as far as they lie in the grid, and may be empty. The grid's isocentre is still to be set.
    """
    patient = read_structures(path, Reading(structure_set=chosen, aliases=aliases))
    file = patient.files[0].path
    if not patient.has(body):
        found = ", ".join(patient.names)
        raise InputError(f"{file} has no structure '{body}'. Set `body` to the patient's outline, one of: {found}.")
    own_names: dict[str, str] = {}
    for name in (*others, *names, body):  # two spellings of one structure are one
        same = [earlier for earlier in own_names if patient.identity(earlier) == patient.identity(name)]
        own_names[name] = same[0] if same else name
    wanted = [own_names[name] for name in (*names, body)]
    axes_mm = _axes_around(np.vstack([patient.bounds_mm(name) for name in wanted]), voxel_mm, file)
    structures = {
        name: np.flatnonzero(patient.mask(name, *axes_mm).transpose(0, 2, 1))
        for name in dict.fromkeys(own_names.values())
    }
    for name in wanted:
        if not len(structures[name]):
            raise InputError(f"{file}: '{name}' holds no voxel centre of a {voxel_mm:g} mm grid. Lower `voxel_mm`.")
    identity = _identity(patient.dataset, file)
    grid = Grid.from_dicom_axes(axes_mm, np.zeros(3))
    frames = {identity["FrameOfReferenceUID"]} if "FrameOfReferenceUID" in identity else set()
    ct = read_ct(path, frames, patient.dataset)
    files = {file: "structure set"} | dict.fromkeys(ct.files if ct else (), CT_ROLE)
    if ct:
        _require_covered(ct, grid.dicom_mm(structures[own_names[body]]), f"{path}: the CT does not cover '{body}'")
    density = _density(patient, body, ct, axes_mm)
    return Anatomy(file, grid, structures, own_names, files, identity=identity, density=density)


def _require_covered(ct: Ct, body_mm: np.ndarray, fault: str) -> None:
    own_mm = body_mm @ ct.density.turn.T
    low_mm, high_mm = np.array([axis_mm[[0, -1]] for axis_mm in ct.density.axes_mm]).T
    beyond_mm = np.maximum(low_mm - own_mm.min(axis=0), own_mm.max(axis=0) - high_mm) - ct.density.voxel_mm / 2
    if beyond_mm.max() > _UNCOVERED_MM:
        where = "the first or last slice" if beyond_mm.argmax() == 2 else "the field of view"
        raise InputError(
            f"{fault}, which reaches {beyond_mm.max():.0f} mm beyond {where}. "
            "Export the whole CT, or remove it to take the body for water."
        )


def _density(patient: DicomPatient, body: str, ct: Ct | None, axes_mm: list[np.ndarray]) -> np.ndarray:
    """Return each voxel's mean density from eight points in it, so that the skin lies between voxels too."""
    x_mm, y_mm, z_mm = (np.add.outer(axis, np.array([-1, 1]) * (axis[1] - axis[0]) / 4).ravel() for axis in axes_mm)
    planes = []
    for pair_mm in z_mm.reshape(-1, 2):
        is_inside = patient.mask(body, x_mm, y_mm, pair_mm)
        density = is_inside.astype(np.float32)
        if ct:
            z, y, x = np.nonzero(is_inside)
            density[is_inside] = ct.density.at(np.column_stack([x_mm[x], y_mm[y], pair_mm[z]])).clip(_AIR)
        by_pair = density[0] + density[1]
        by_pair = by_pair[::2] + by_pair[1::2]
        planes.append((by_pair[:, ::2] + by_pair[:, 1::2]).T / 8)
    return np.ravel(planes)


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
