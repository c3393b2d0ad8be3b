"""The dose model of a case whose anatomy comes without dose matrices."""

from dataclasses import asdict

import numpy as np

from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.load.calibration import calibrated
from rtalloc.arc.load.photon_beam import load_beam
from rtalloc.arc.load.plans import NamedPlans
from rtalloc.arc.maths.density import Density
from rtalloc.arc.maths.photon_beam import SOURCE_MM
from rtalloc.arc.maths.photon_dose import DoseModel
from rtalloc.arc.records import BeamFigures, ModelEvidence
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.notices import warn

_NOTABLE_CC = 0.5


def load_model(
    settings: VmatSettings, anatomy: Anatomy, target: np.ndarray, plans: NamedPlans, transmission: float, source: Source
) -> tuple[DoseModel, ModelEvidence]:
    """`target` has the voxels for which a dose is prescribed."""
    qualities = [plan.quality for plan in plans.given]
    beam, fit, states_output = load_beam(settings.machine, qualities, source, settings.encoding)
    model = DoseModel(beam, density_of(anatomy, settings.body, target))
    model, calibration = calibrated(model, states_output, anatomy, plans, transmission, settings, source)
    medium = "" if anatomy.ct_slices else "There is no CT, so the body is taken for water. "
    warn(
        f"{medium}The dose is from rtalloc's own pencil beam, and is no clinical dose: "
        "a planning system must recalculate the plan.",
        severity="high",
    )
    outside_cc = np.count_nonzero(~np.isin(target, anatomy.voxels(settings.body))) * anatomy.grid.voxel_cc
    if outside_cc >= _NOTABLE_CC:
        warn(f"{outside_cc:.1f} cc of the targets lie outside '{settings.body}', and count as tissue, like a bolus.")
    figures = BeamFigures(**asdict(model.beam))
    return model, ModelEvidence(beam=figures, fit=fit, ct_slices=anatomy.ct_slices, calibration=calibration)


def density_of(anatomy: Anatomy, body: str, target: np.ndarray) -> Density:
    voxels, relative = anatomy.matter(body, target)
    positions_mm = anatomy.grid.positions_mm(voxels)
    if np.hypot(positions_mm[:, 0], positions_mm[:, 2]).max() > 0.6 * SOURCE_MM:
        fix = "Check the isocentre, and that a CORT grid file is in cm."
        raise InputError(f"{anatomy.path}: the body reaches over 60 cm from the gantry's axis. {fix}")
    return Density.from_voxels(positions_mm, anatomy.grid.room_step_mm, relative)
