"""What complication models need of a patient's folder, read in one go so that no dose grid is kept."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtalloc.core.dose_pictures import binned, small_slice
from rtalloc.errors import InputError
from rtalloc.formats.patient import DoseSlice, Patient, Samples, SourceFile, read_patient
from rtalloc.notices import Notice, gathered
from rtalloc.ntcp.maths import Measure, OrganDose
from rtalloc.ntcp.organs import organ_names
from rtalloc.ntcp.settings import PatientSettings, RiskSettings


class TargetDoses(NamedTuple):
    """The two plans' mean doses in a target."""

    name: str
    photon_gy: float
    proton_gy: float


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
    notices: Sequence[Notice]
    notes: Sequence[str]
    target: TargetDoses | None


def reading_keys(settings: RiskSettings, name: str) -> dict[str, Any]:
    own = settings.patients.get(name, PatientSettings())
    keys = settings.model_dump(include={"proton_rbe", "min_covered", "encoding"})
    return own.model_dump() | keys | {"structures": settings.structures | own.structures}


def read_organ_folder(
    folder: Path, measures: Sequence[Measure], structures: Mapping[str, str], **keys: Any
) -> OrganFolder:
    """`structures` are those that the case names, by organ."""
    with gathered() as notices:
        patient = read_patient(folder, **keys)
        found = _find_organs(patient, measures, structures)
        samples = {structure: patient.sample(structure) for structure in found.values()}
        plane = small_slice(patient, list(samples)) if samples else None
        bins = {structure: binned(voxels) for structure, voxels in samples.items()}
        notes = list(patient.notes)  # before a target adds its own
        target = _target_doses(patient) if found else None
    doses = {measure: _dose(measure, samples[found[measure.organ]]) for measure in measures if measure.organ in found}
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
        notices=notices,
        notes=notes,
        target=target,
    )


def _find_organs(patient: Patient, measures: Sequence[Measure], structures: Mapping[str, str]) -> dict[str, str]:
    """The structure of each organ that the patient has."""
    found = {}
    for organ in dict.fromkeys(measure.organ for measure in measures):
        names = [structures[organ]] if organ in structures else organ_names(organ)
        structure = next(filter(patient.has, names), None)
        if structure:
            found[organ] = structure
    return found


def _mean_doses_gy(samples: Samples) -> np.ndarray:
    """As [modality]."""
    return np.array([samples.photon_gy, samples.proton_gy]) @ samples.volume_cc / samples.volume_cc.sum()


def _dose(measure: Measure, samples: Samples) -> OrganDose:
    if measure.is_plain_mean:
        return OrganDose(_mean_doses_gy(samples))
    dose_gy = np.array([samples.photon_gy, samples.proton_gy]).clip(0)
    dose = OrganDose(dose_gy, samples.volume_cc, paired=samples.paired or measure.is_linear)
    return dose.with_pairing(measure, worst=True)


def _target_doses(patient: Patient) -> TargetDoses | None:
    """Of the first target that can be sampled, and gets a dose."""
    targets = [name for kind in ("gtv", "ctv", "ptv") for name in patient.names if name.lower().startswith(kind)]
    for target in targets:
        try:
            with gathered():  # no model reads this structure, so its oddities do not matter
                samples = patient.sample(target)
        except InputError:
            continue
        photon_gy, proton_gy = _mean_doses_gy(samples)
        if photon_gy or proton_gy:
            return TargetDoses(target, photon_gy, proton_gy)
    return None
