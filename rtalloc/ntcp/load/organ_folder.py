"""What complication models need of a patient's folder, read in one go so that no dose grid is kept."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc.core.dose_pictures import binned, small_slice
from rtalloc.errors import InputError
from rtalloc.formats.patient import DoseSlice, Patient, Samples, SourceFile, read_patient
from rtalloc.ntcp.maths import Measure, OrganDose
from rtalloc.ntcp.organs import organ_names
from rtalloc.ntcp.settings import PatientSettings, RiskSettings

UNEQUAL = "The mix of the two plans assumes equal prescriptions."
TARGET_MISMATCH = 0.03  # two plans for one prescription differ less than this in mean target dose


@dataclass(frozen=True, eq=False)
class OrganFolder:
    doses: Mapping[Measure, OrganDose]  # of the organs that it has
    structures: Mapping[str, str]  # by organ
    names: Sequence[str]  # of all its structures
    paired: bool
    bins: Mapping[str, Any]  # by structure, for histograms
    plane: DoseSlice | None
    fractions: Mapping[str, int]  # by modality, where the plans say
    files: Sequence[SourceFile]
    patient_ids: Sequence[str]
    warnings: Sequence[str]
    notes: Sequence[str]


def reading_keys(settings: RiskSettings, name: str) -> dict[str, Any]:
    own = settings.patients.get(name, PatientSettings())
    keys = settings.model_dump(include={"proton_rbe", "min_covered", "encoding"})
    return own.model_dump() | keys | {"structures": settings.structures | own.structures}


def read_organ_folder(
    folder: Path, measures: Sequence[Measure], structures: Mapping[str, str], **keys: Any
) -> OrganFolder:
    """`structures` are those that the case names, by organ."""
    patient = read_patient(folder, **keys)
    found = {}
    for organ in dict.fromkeys(measure.organ for measure in measures):
        names = [structures[organ]] if organ in structures else organ_names(organ)
        if structure := next(filter(patient.has, names), None):
            found[organ] = structure
    samples = {structure: patient.sample(structure, centred=True) for structure in found.values()}
    doses = {each: _dose(each, samples[found[each.organ]], patient.paired) for each in measures if each.organ in found}
    plane = small_slice(patient, list(samples)) if samples else None
    bins = {structure: binned(patient.sample(structure)) for structure in samples}  # centred ones would draw steps
    warnings, notes = list(patient.warnings), list(patient.notes)  # before a target adds its own
    warnings += _unequal_targets(patient) if found else []
    return OrganFolder(
        doses=doses,
        structures=found,
        names=patient.names,
        paired=patient.paired,
        bins=bins,
        plane=plane,
        fractions=patient.fractions,
        files=patient.files,
        patient_ids=patient.patient_ids,
        warnings=warnings,
        notes=notes,
    )


def _dose(measure: Measure, samples: Samples, paired: bool) -> OrganDose:
    dose_gy = np.array([samples.photon_gy, samples.proton_gy])
    if measure == Measure(measure.organ):
        return OrganDose(dose_gy @ samples.volume_cc / samples.volume_cc.sum())
    return OrganDose(dose_gy.clip(0), samples.volume_cc, paired or measure.is_linear).repaired(measure, worst=True)


def _unequal_targets(patient: Patient) -> list[str]:
    for target in [name for kind in ("gtv", "ctv", "ptv") for name in patient.names if name.lower().startswith(kind)]:
        with suppress(InputError):  # a target that cannot be sampled is of no use here, and no fault
            means = _dose(Measure(target), patient.sample(target, centred=True), True).dose_gy
            text = f"{target} has a mean of {means[0]:.1f} Gy with photons and {means[1]:.1f} Gy with protons."
            return [f"{text} {UNEQUAL}"] if np.ptp(means) > TARGET_MISMATCH * max(means) else []
    return []
