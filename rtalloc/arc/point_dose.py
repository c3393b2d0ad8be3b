"""The dose of an RT Plan at any points, for use from Python."""

import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtalloc.arc.files.plan_fields import read_photon_plan
from rtalloc.arc.files.structure_set import read_structure_set
from rtalloc.arc.load.dose_model import density_of
from rtalloc.arc.load.machine import load_machine
from rtalloc.arc.load.photon_beam import load_beam
from rtalloc.arc.maths.photon_dose import DoseModel
from rtalloc.arc.settings.machine import MachineSettings
from rtalloc.core.cache import Cache
from rtalloc.core.case_file import validate
from rtalloc.core.inputs import Context, Source
from rtalloc.core.settings import Settings
from rtalloc.errors import InputError

_PLACE = Path("plan_dose")  # stands for the case file: it heads messages, and a machine's files are found beside it
_VOXEL_MM = 3.0  # of the density, as a case has it by default


class _Arguments(Settings):
    machine: MachineSettings
    body: str


def plan_dose(
    plan: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    points_mm: ArrayLike,
    machine: str | os.PathLike[str] | Mapping[str, Any] = "truebeam",
    body: str = "BODY",
) -> np.ndarray:
    """Return the whole course's Gy at each point, from a coplanar photon RT Plan of arcs or static fields.

    `folder` holds the RT Structure Set and, if there is one, the CT. With no CT, the structure `body` is water.
    `points_mm` has shape [point, 3], in DICOM's patient coordinates. A point outside the body gets 0.
    `machine` is a preset's name, a machine's file, or the keys of a case's `[machine]`. It gives `transmission`, `beam`
    and `gy_per_mu`. The leaves are the plan's own.

    The model is a pencil beam, and no clinical dose: see docs/arc/dose-model.md.
    """
    keys = machine if isinstance(machine, Mapping) else {"preset": machine}
    keys = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in keys.items()}
    given = validate(_PLACE, {"machine": keys, "body": body}, _Arguments)
    dicom_mm = _checked(points_mm)
    source = Source(Context(_PLACE, Cache(Path(), keeps=False)))
    photon_plan = read_photon_plan(Path(plan))
    transmission = load_machine(given.machine, source, encoding=None).transmission
    beam = load_beam(given.machine, photon_plan.qualities, source, encoding=None).beam
    if not Path(folder).exists():
        raise InputError(f"{folder}: no such folder. Name the one with the RT Structure Set and the CT.")
    anatomy = read_structure_set(Path(folder), [], body, _VOXEL_MM, {}, None)
    if photon_plan.frame and anatomy.identity.get("FrameOfReferenceUID") not in (None, photon_plan.frame):
        raise InputError(
            f"{plan} is in another frame of reference than {anatomy.path}, so its isocentre cannot be placed. "
            "Export the plan with the structure set that it was made on."
        )

    by_set_up = defaultdict(list)
    for placed in photon_plan.beams:
        by_set_up[placed.isocentre_mm, placed.patient_position].append(placed.motion)
    assert anatomy.density is not None
    voxels = anatomy.grid.voxels_at(dicom_mm)
    is_inside = (voxels >= 0) & (anatomy.density[voxels] > 0)
    dose_gy = np.zeros(len(dicom_mm))
    for (isocentre_mm, position), arcs in by_set_up.items():
        grid = anatomy.grid.set_up(np.array(isocentre_mm), position)
        model = DoseModel(beam, density_of(replace(anatomy, grid=grid), body, target=np.zeros(0, int)))
        dose_gy[is_inside] += model.plan_gy(arcs, transmission, grid.from_dicom_mm(dicom_mm[is_inside]))
    return photon_plan.fractions * dose_gy


def _checked(points_mm: ArrayLike) -> np.ndarray:
    try:
        values = np.array(points_mm, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or values.shape[1] != 3 or not np.isfinite(values).all():
        raise InputError("plan_dose, points_mm: give finite x, y and z in mm, with shape [point, 3].")
    return values
