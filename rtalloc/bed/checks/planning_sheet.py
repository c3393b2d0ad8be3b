"""Volumes and mean doses as they are read here, against those that the planning system shows."""

from collections.abc import Iterator

import numpy as np

from rtalloc.bed.checks.patient import Patient, mean
from rtalloc.core.checks.check import close
from rtalloc.formats.sheets import Row

# Smaller differences are never flagged.
SMALL_CC = 0.5
SMALL_GY = 0.1


def sheet_differences(patient: Patient, row: Row) -> Iterator[str]:
    structure = row.text("structure")
    voxels = patient.files.sample(structure)
    volume_tolerance = patient.settings["planning_volume_tolerance"]
    dose_tolerance = patient.settings["planning_dose_tolerance"]
    read_here = {
        "volume_cc": (voxels.total_cc, volume_tolerance, SMALL_CC),
        "photon_mean_gy": (mean(voxels, voxels.photon_gy), dose_tolerance, SMALL_GY),
        "proton_mean_gy": (mean(voxels, voxels.proton_gy), dose_tolerance, SMALL_GY),
    }
    if all(map(row.blank, read_here)):
        yield f"the row for {structure} has none of {', '.join(read_here)}"
    for column, (value, relative, absolute) in read_here.items():
        if row.blank(column) or np.isnan(value):
            continue
        if not close(row.number(column), value, relative, absolute):
            yield f"{structure} has {column} {row.number(column):g} in the planning system, and {value:.2f} here"
