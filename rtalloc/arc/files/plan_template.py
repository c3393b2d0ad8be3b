"""What a written plan takes from a template RT Plan: the patient, the machine, its leaves and the isocentre."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import Dataset

from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import numbers, read_dataset, reading, text, treatment_beams
from rtalloc.formats.dicom.write import item

# Only these are copied, so that no approval, calculated dose or private tag of the template carries over.
_PATIENT_AND_STUDY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyInstanceUID", "StudyID", "StudyDate", "StudyTime", "AccessionNumber", "ReferringPhysicianName"),
)
_MACHINE = ("TreatmentMachineName", "Manufacturer", "ManufacturerModelName", "DeviceSerialNumber")
NO_PATIENT = dict.fromkeys(_PATIENT_AND_STUDY, "") | {"PatientName": "Generic^Phantom", "PatientID": "RTALLOC"}
JAW_AXES = {"X": 0, "ASYMX": 0, "Y": 1, "ASYMY": 1}
OPEN_MM = 200.0  # where the field ends on a machine with no jaw on that side
SAME_MM = 0.1
GENERIC_NAME = "Generic"
_CHOOSE = "Set `template_beam` to the name or number of one."


class Device(NamedTuple):
    type: str
    source_distance_mm: float | None = None


@dataclass(frozen=True, eq=False)
class Template:
    """What a written plan takes from outside. `plan` and `beam` hold DICOM values by keyword."""

    source: str
    plan: dict[str, Any] = field(repr=False)  # names the patient
    beam: dict[str, Any]
    devices: list[Device]
    leaf_edges_mm: np.ndarray
    isocentre_mm: np.ndarray
    energies_mv: list[float]  # of the beams that state one
    patient_position: str
    fractions: int | None = None
    facts: dict[str, str] = field(default_factory=dict)
    states_position: bool = True  # False where `patient_position` is assumed
    dose_rate_mu_min: float | None = None  # the highest that the followed beam sets
    tolerance_tables: list[Dataset] = field(default_factory=list)
    dose_references: list[Dataset] = field(default_factory=list, repr=False)
    tracked_references: list[int] = field(default_factory=list)  # the numbers of those that the beams add dose to
    structure_set_uid: str = ""  # whose ROI numbers the dose references use

    @property
    def energy_mv(self) -> float | None:
        return self.energies_mv[0] if self.energies_mv else None

    @property
    def quality(self) -> str:
        return quality_name(self.energy_mv or 6.0, self.beam.get("PrimaryFluenceModeSequence"))

    @property
    def patient_id(self) -> str:
        return str(self.plan["PatientID"])

    @property
    def machine_name(self) -> str:
        return str(self.beam.get("TreatmentMachineName", ""))

    @property
    def is_unflattened(self) -> bool:
        modes = self.beam.get("PrimaryFluenceModeSequence", [])
        return any(text(mode, "FluenceMode").upper() == "NON_STANDARD" for mode in modes)

    @property
    def leaves_along_y(self) -> bool:
        return any(device.type == "MLCY" for device in self.devices)

    def has_jaws(self, axis: int) -> bool:
        """Axis 0 is the one along which the leaves travel, whatever the machine calls it."""
        machine_axis = 1 - axis if self.leaves_along_y else axis
        return any(JAW_AXES.get(device.type) == machine_axis for device in self.devices)

    def without_patient(self) -> "Template":
        """Return the machine and the isocentre alone, for a pseudonymised result."""
        return replace(self, plan=NO_PATIENT, dose_references=[])


def quality_name(energy_mv: float, fluence_modes: list[Dataset] | None) -> str:
    """Return the like of "6 MV" or "10 MV FFF"."""
    mode = (fluence_modes or [Dataset()])[0]
    special = text(mode, "FluenceModeID") if text(mode, "FluenceMode").upper() == "NON_STANDARD" else ""
    return f"{energy_mv:g} MV {special}".strip()


def generic_template(leaf_edges_mm: np.ndarray, x_jaws: bool = False, name: str = GENERIC_NAME) -> Template:
    """Return a phantom on a 6 MV machine with these leaves."""
    beam = {"TreatmentMachineName": name, "SourceAxisDistance": 1000}
    devices = [Device("ASYMY"), Device("MLCX")]
    if x_jaws:
        devices.insert(0, Device("ASYMX"))
    return Template("the generic machine", NO_PATIENT, beam, devices, leaf_edges_mm, np.zeros(3), [6.0], "HFS")


def read_template(path: Path, wanted: str | None = None) -> Template:
    """Read all treatment beams, or only the one of this name or number."""
    plan = read_dataset(path)
    with reading(path):
        beams = treatment_beams(plan)
        if wanted is not None:
            chosen = [beam for beam in beams if text(beam, "BeamName") == wanted]
            chosen = chosen or [beam for beam in beams if text(beam, "BeamNumber") == wanted]
            if len(chosen) != 1:
                raise InputError(f"{path} has no single treatment beam '{wanted}'. It has {listing(beams)}. {_CHOOSE}")
            beams = chosen
        return template_of(path, plan, beams, _CHOOSE)


def template_of(path: Path, plan: Dataset, beams: list[Dataset], fix: str) -> Template:
    """Return what the beams have in common. `fix` is the advice for beams that disagree."""
    with reading(path):
        _require_photons_on_one_machine(path, plan, beams, fix)
        starts = [beam.ControlPointSequence[0] for beam in beams if beam.get("ControlPointSequence")]
        isocentre_mm = shared_isocentre_mm(path, starts, f"{listing(beams)}. {fix}")
        beam = next((beam for beam in beams if _has_leaves(beam)), beams[0])
        position = patient_position(path, plan, beam)
        return Template(
            source=str(path),
            plan=plan_values(plan),
            beam=_beam_values(plan, beam),
            devices=_devices(beam),
            leaf_edges_mm=leaf_edges_mm(path, beam),
            isocentre_mm=isocentre_mm,
            energies_mv=[float(mv) for start in starts for mv in numbers(start, "NominalBeamEnergy")],
            patient_position=position or "HFS",
            states_position=bool(position),
            fractions=planned_fractions(plan),
            dose_rate_mu_min=_dose_rate_mu_min(beam),
            tolerance_tables=[_public_copy(table) for table in plan.get("ToleranceTableSequence", [])],
            dose_references=[_public_copy(reference) for reference in plan.get("DoseReferenceSequence", [])],
            tracked_references=_tracked_references(starts),
            structure_set_uid=structure_set_uid(plan_values(plan)),
            facts={
                "uid": text(plan, "SOPInstanceUID"),
                "label": text(plan, "RTPlanLabel"),
                "approval": text(plan, "ApprovalStatus"),
                "machine": text(beam, "TreatmentMachineName"),
            },
        )


def listing(beams: list[Dataset]) -> str:
    """Name the beams with their isocentres, for a message."""
    entries = []
    for beam in beams:
        first_point = (beam.get("ControlPointSequence") or [Dataset()])[0]
        centre_mm = numbers(first_point, "IsocenterPosition")
        place = f" at ({', '.join(f'{mm:.1f}' for mm in centre_mm)}) mm" if len(centre_mm) else ""
        entries.append(f"beam {text(beam, 'BeamNumber')} '{text(beam, 'BeamName')}'{place}")
    return ", ".join(entries) or "none"


def _require_photons_on_one_machine(path: Path, plan: Dataset, beams: list[Dataset], fix: str) -> None:
    modality = text(plan, "Modality").upper()
    if modality != "RTPLAN":
        raise InputError(f"{path} is a DICOM {modality}, not an RT Plan. Give a photon plan.")
    radiation = sorted({text(beam, "RadiationType").upper() or "unstated" for beam in beams})
    if radiation != ["PHOTON"]:
        found = f"{' and '.join(radiation)} beams" if beams else "no treatment beams"
        raise InputError(f"{path} is a plan with {found}. Give a plan of photon beams only.")
    machines = sorted({text(beam, "TreatmentMachineName") for beam in beams})
    if len(machines) > 1:
        raise InputError(f"{path} uses the machines {', '.join(machines)}: {listing(beams)}. {fix}")


def _has_leaves(beam: Dataset) -> bool:
    return any(device.type.startswith("MLC") for device in _devices(beam))


def planned_fractions(plan: Dataset) -> int | None:
    """Return the count of the plan's only fraction group."""
    groups = plan.get("FractionGroupSequence", [])
    if len(groups) != 1:
        return None
    counts = numbers(groups[0], "NumberOfFractionsPlanned")
    return int(counts[0]) if len(counts) and counts[0] > 0 else None


def _values(dataset: Dataset, keywords: tuple[str, ...]) -> dict[str, Any]:
    return {keyword: text(dataset, keyword) for keyword in keywords if text(dataset, keyword)}


def plan_values(plan: Dataset) -> dict[str, Any]:
    """Return the DICOM values of the patient, the study, the frame of reference and the structure set."""
    values: dict[str, Any] = dict.fromkeys(_PATIENT_AND_STUDY, "")
    values |= _values(plan, (*_PATIENT_AND_STUDY, "IssuerOfPatientID", "FrameOfReferenceUID"))
    if "FrameOfReferenceUID" in values:
        values["PositionReferenceIndicator"] = text(plan, "PositionReferenceIndicator")
    for reference in plan.get("ReferencedStructureSetSequence", [])[:1]:
        link = _values(reference, ("ReferencedSOPClassUID", "ReferencedSOPInstanceUID"))
        if len(link) == 2:
            values["ReferencedStructureSetSequence"] = [item(**link)]
    return values


def _beam_values(plan: Dataset, beam: Dataset) -> dict[str, Any]:
    values = _values(beam, _MACHINE)
    for distance_mm in numbers(beam, "SourceAxisDistance"):
        values["SourceAxisDistance"] = f"{distance_mm:g}"
    table_number = text(beam, "ReferencedToleranceTableNumber")
    if table_number in [text(table, "ToleranceTableNumber") for table in plan.get("ToleranceTableSequence", [])]:
        values["ReferencedToleranceTableNumber"] = table_number
    for mode in beam.get("PrimaryFluenceModeSequence", [])[:1]:  # flattened or not
        values["PrimaryFluenceModeSequence"] = [item(**_values(mode, ("FluenceMode", "FluenceModeID")))]
    return values


def structure_set_uid(values: Mapping[str, Any]) -> str:
    """Return the structure set that a plan with these DICOM values refers to, if any."""
    links = values.get("ReferencedStructureSetSequence")
    return text(links[0], "ReferencedSOPInstanceUID") if links else ""


def _dose_rate_mu_min(beam: Dataset) -> float | None:
    """Some planning systems write 0, and leave the rate to the machine."""
    rates = [float(rate) for point in beam.get("ControlPointSequence", []) for rate in numbers(point, "DoseRateSet")]
    return max((rate for rate in rates if 1 <= rate <= 1e6), default=None)


def _tracked_references(first_points: list[Dataset]) -> list[int]:
    links = [link for point in first_points for link in point.get("ReferencedDoseReferenceSequence", [])]
    return sorted({int(number) for link in links for number in numbers(link, "ReferencedDoseReferenceNumber")})


def _public_copy(dataset: Dataset) -> Dataset:
    """Copy without private tags. Text is decoded, so that it can be written in another character set."""
    copied = Dataset()
    for element in dataset:
        if not element.is_private and element.keyword != "SpecificCharacterSet":
            value = [_public_copy(entry) for entry in element.value] if element.VR == "SQ" else element.value
            copied.add_new(element.tag, element.VR, value)
    return copied


def _devices(beam: Dataset) -> list[Device]:
    return [
        Device(text(entry, "RTBeamLimitingDeviceType"), *numbers(entry, "SourceToBeamLimitingDeviceDistance")[:1])
        for entry in beam.get("BeamLimitingDeviceSequence", [])
    ]


def leaf_edges_mm(path: Path, beam: Dataset) -> np.ndarray:
    types = [device.type for device in _devices(beam)]
    leaves = [kind for kind in types if kind not in JAW_AXES]
    if leaves not in (["MLCX"], ["MLCY"]):
        found = f"{len(leaves)} leaf layers" if len(leaves) > 1 else "no leaves"
        raise InputError(
            f"{path}: its machine has {found} ({', '.join(types) or 'no collimator is listed'}). The arc needs "
            "one layer of leaves, MLCX or MLCY, since its model has one pair a row. Use a plan on such a machine."
        )
    entry = beam.BeamLimitingDeviceSequence[types.index(leaves[0])]
    edges_mm = numbers(entry, "LeafPositionBoundaries")
    pairs = numbers(entry, "NumberOfLeafJawPairs")
    if len(edges_mm) < 2 or list(pairs) != [len(edges_mm) - 1] or not (np.diff(edges_mm) > 0).all():
        raise InputError(f"{path}: LeafPositionBoundaries do not rise through each leaf pair. Export the plan again.")
    return edges_mm


def shared_isocentre_mm(path: Path, starts: list[Dataset], fix: str) -> np.ndarray:
    centres_mm = [numbers(start, "IsocenterPosition") for start in starts]
    stated = [centre_mm for centre_mm in centres_mm if len(centre_mm) == 3]
    if not stated or not np.isfinite(stated).all():
        raise InputError(f"{path}: no treatment beam states its IsocenterPosition. Set it, then export.")
    apart_mm = np.ptp(stated, axis=0).max()
    if apart_mm > SAME_MM:
        raise InputError(f"{path}: its beams have isocentres {apart_mm:.1f} mm apart: {fix}")
    return stated[0]


def patient_position(path: Path, plan: Dataset, beam: Dataset) -> str:
    setups = plan.get("PatientSetupSequence", [])
    number = text(beam, "ReferencedPatientSetupNumber")
    linked = [setup for setup in setups if text(setup, "PatientSetupNumber") == number]
    positions = {text(setup, "PatientPosition").upper() for setup in linked or setups} - {""}
    if len(positions) > 1:
        raise InputError(f"{path}: the patient lies {' or '.join(sorted(positions))}. Export a plan with one setup.")
    return positions.pop() if positions else ""
