"""The machine's beam: the generic one, or one fitted to a clinic's sheet."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtalloc.arc.files.open_fields import read_open_fields
from rtalloc.arc.maths.beam_fit import OpenFields, fit_beam, misfits
from rtalloc.arc.maths.photon_beam import GENERIC_BEAM, PhotonBeam
from rtalloc.arc.records import BeamFit
from rtalloc.arc.settings.machine import MachineFile, MachineSettings
from rtalloc.arc.settings.presets import PRESETS
from rtalloc.core.case_file import read_case, validate
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.notices import warn
from rtalloc.report.text import listed

_GENERIC_QUALITY = "6 MV"
_LEAST_DEPTH_MM = 10.0  # scans start at the surface, where electrons from the head give dose that the model lacks
_INSIDE_PERCENT = 3.0
_OUTSIDE_PERCENT = 5.0  # half a mm in the penumbra
_REFUSED_PERCENT = 20.0
_LAYOUT = (
    "Give doses in one unit for all fields, not each field's own percentages, with lengths in mm, "
    "the phantom's surface 900 mm from the source, and field sizes at the isocentre."
)


class MachineBeam(NamedTuple):
    beam: PhotonBeam
    fit: BeamFit | None  # None: the generic beam
    states_output: bool  # whether `gy_per_mu` is the user's own


def load_beam(settings: MachineSettings, qualities: Iterable[str], source: Source, encoding: str | None) -> MachineBeam:
    """The case's keys override those of the machine's file. `qualities` are the plans' own, such as "6 MV FFF"."""
    sheet = source.context.path(settings.beam) if settings.beam else None
    gy_per_mu = settings.gy_per_mu
    if settings.preset and settings.preset not in PRESETS:
        path = source.context.path(settings.preset)
        file = validate(path, source.read(read_case, path, (), encoding), MachineFile, {})
        gy_per_mu = gy_per_mu or file.gy_per_mu
        if file.beam and not sheet:
            sheet = path.parent / Path(file.beam).expanduser()
    if sheet:
        beam, fit = source.read(_fitted, sheet, encoding)
        source.enter(sheet, "open fields")
    else:
        beam = GENERIC_BEAM
        fit = None
        _warn_of_other_quality(qualities)
    return MachineBeam(replace(beam, gy_per_mu=gy_per_mu or beam.gy_per_mu), fit, gy_per_mu is not None)


def _warn_of_other_quality(qualities: Iterable[str]) -> None:
    others = sorted(set(qualities) - {_GENERIC_QUALITY})
    if others:
        warn(
            f"The plan is for {listed(others)}, but its dose is that of a generic flattened {_GENERIC_QUALITY} beam. "
            "Name a sheet of your own open fields as `beam` under [machine].",
            severity="high",
        )


def _fitted(path: Path, encoding: str | None) -> tuple[PhotonBeam, BeamFit]:
    fields = OpenFields(*read_open_fields(path, encoding))
    fields = fields.only(fields.depth_mm >= _LEAST_DEPTH_MM)
    inside = fields.only(fields.is_inside)
    if len(np.unique(inside.depth_mm)) < 3:
        needed = f"doses inside a field at three depths of {_LEAST_DEPTH_MM:g} mm or more"
        raise InputError(f"{path}: the fit needs {needed}. Add a depth dose curve, with its depths in mm.")
    if not inside.dose.all():
        place = _place(inside, int(inside.dose.argmin()))
        raise InputError(f"{path}: relative_dose is 0 inside {place}. Correct it, or remove the row.")
    beam = fit_beam(fields, GENERIC_BEAM)
    off_percent = 100 * np.abs(misfits(beam, fields))
    excess = off_percent / np.where(fields.is_inside, _INSIDE_PERCENT, _OUTSIDE_PERCENT)
    worst = int(excess.argmax())
    fault = f"is {off_percent[worst]:.1f}% off in {_place(fields, worst)}"
    if not off_percent[worst] <= _REFUSED_PERCENT:
        raise InputError(f"{path}: no beam fits these fields. The best {fault}. {_LAYOUT}")
    if excess[worst] > 1:
        warn(f"The beam that was fitted to {path.name} {fault}. Check that row. {_LAYOUT}", severity="high")
    return beam, BeamFit(
        measurements=len(off_percent),
        fields_mm=np.unique(fields.field_mm).tolist(),
        inside_percent=off_percent[fields.is_inside].max(),
        outside_percent=off_percent[~fields.is_inside].max(initial=0),
    )


def _place(fields: OpenFields, row: int) -> str:
    return (
        f"the {fields.field_mm[row]:g} mm field, {fields.depth_mm[row]:g} mm deep "
        f"and {fields.off_axis_mm[row]:g} mm off the axis"
    )
