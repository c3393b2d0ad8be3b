"""Arcs as a DICOM RT Plan (PS3.3 A.20) on the patient and machine of a template, and their dose as an RT Dose."""

import copy
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from rtalloc._version import __version__
from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.plan_template import JAW_AXES, Device, Template, structure_set_uid
from rtalloc.formats.dicom.dataset import numbers
from rtalloc.formats.dicom.write import dose_dataset, item, structure_dataset

_TEXT_VRS = ("SH", "LO", "ST", "LT", "UT", "UC", "PN")
_SHARED_WITH_DOSE = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "IssuerOfPatientID"),
    *("StudyInstanceUID", "StudyID", "StudyDate", "StudyTime", "AccessionNumber", "FrameOfReferenceUID"),
)


def plan_dataset(template: Template, arcs: Sequence[Arc], dose_rate_mu_min: float, fractions: int | None) -> Dataset:
    """Return an unapproved plan with a dynamic beam for each arc. The arcs must be on the template's leaves."""
    now = datetime.now()
    date = f"{now:%Y%m%d}"
    time = f"{now:%H%M%S}"
    inherited = {"FrameOfReferenceUID": uid.generate_uid(None), "PositionReferenceIndicator": ""} | template.plan
    if not template.plan["StudyInstanceUID"]:
        inherited |= {"StudyInstanceUID": uid.generate_uid(None), "StudyID": "1", "StudyDate": date, "StudyTime": time}
    if template.tolerance_tables:
        inherited["ToleranceTableSequence"] = template.tolerance_tables
    if template.dose_references:
        inherited["DoseReferenceSequence"] = _dose_references(template)
    with _quietly():
        beams = [_beam(template, arc, dose_rate_mu_min) for arc in arcs]
        for number, beam in enumerate(beams, 1):
            beam.BeamNumber = number
            beam.BeamName = "Arc" if len(arcs) == 1 else f"Arc {number}"
        return item(
            **inherited,
            SOPClassUID=uid.RTPlanStorage,
            SOPInstanceUID=uid.generate_uid(None),
            SeriesInstanceUID=uid.generate_uid(None),
            SeriesNumber=1,
            InstanceNumber=1,
            Modality="RTPLAN",
            OperatorsName="",
            Manufacturer="rtalloc",
            SoftwareVersions=__version__,
            RTPlanLabel="rtalloc arc",
            RTPlanDescription="For recalculation in a planning system. Not for treatment.",
            RTPlanDate=date,
            RTPlanTime=time,
            RTPlanGeometry="PATIENT" if "ReferencedStructureSetSequence" in template.plan else "TREATMENT_DEVICE",
            ApprovalStatus="UNAPPROVED",
            PatientSetupSequence=[item(PatientSetupNumber=1, PatientPosition=template.patient_position)],
            FractionGroupSequence=[_fraction_group(arcs, fractions or template.fractions)],
            BeamSequence=beams,
        )


def plan_dose(plan: Dataset, dose_gy: np.ndarray, axes_mm: Sequence[np.ndarray], comment: str) -> Dataset:
    """Return the course's dose [z, y, x], whose rising x, y and z are measured from the plan's isocentre."""
    x_mm, y_mm, z_mm = (axis + centre for axis, centre in zip(axes_mm, _isocentre_mm(plan), strict=True))
    with _quietly():
        dose = dose_dataset(plan, dose_gy, x_mm, y_mm, z_mm)
        dose.update(_shared(plan))
    dose.DoseComment = comment
    return dose


def link_structures(plan: Dataset, loops_mm: Mapping[str, Sequence[np.ndarray]]) -> Dataset:
    """Return a structure set from loops that are measured from the plan's isocentre, and make it the plan's own."""
    with _quietly():
        placed = {name: [loop + _isocentre_mm(plan) for loop in loops] for name, loops in loops_mm.items()}
        structures = structure_dataset(plan.PatientID, placed)
        structures.update(_shared(plan))
    structures.update(item(SOPInstanceUID=uid.generate_uid(None), SeriesInstanceUID=uid.generate_uid(None)))
    structures.StructureSetLabel = "rtalloc voxels"
    structures.StructureSetDate = plan.RTPlanDate
    structures.ReferencedFrameOfReferenceSequence[0].FrameOfReferenceUID = plan.FrameOfReferenceUID
    for roi in structures.StructureSetROISequence:
        roi.ReferencedFrameOfReferenceUID = plan.FrameOfReferenceUID
    link = item(ReferencedSOPClassUID=structures.SOPClassUID, ReferencedSOPInstanceUID=structures.SOPInstanceUID)
    plan.update(item(ReferencedStructureSetSequence=[link], RTPlanGeometry="PATIENT"))
    return structures


def dicom_bytes(dataset: Dataset) -> bytes:
    dataset.file_meta = FileMetaDataset(item(TransferSyntaxUID=uid.ImplicitVRLittleEndian))
    content = io.BytesIO()
    with _quietly():
        # Older planning systems know no Unicode, so it is used only where a name needs it.
        is_latin = all(ord(letter) < 256 for words in _texts(dataset) for letter in words)
        dataset.SpecificCharacterSet = "ISO_IR 100" if is_latin else "ISO_IR 192"
        dataset.save_as(content, enforce_file_format=True)
    return content.getvalue()


def _texts(dataset: Dataset) -> Iterator[str]:
    """Yield all that depends on the character set. Numbers stay as they are encoded, since they are slow to decode."""
    for element in dataset.elements():
        if element.VR == "SQ":
            for entry in dataset[element.tag].value:
                yield from _texts(entry)
        elif element.VR in _TEXT_VRS:
            yield str(element.value)


def _dose_references(template: Template) -> list[Dataset]:
    """One that names an ROI of another structure set than the plan's keeps its dose, as a site."""
    references = copy.deepcopy(template.dose_references)
    has_same_rois = template.structure_set_uid and template.structure_set_uid == structure_set_uid(template.plan)
    for reference in references:
        if "ReferencedROINumber" in reference and not has_same_rois:
            del reference.ReferencedROINumber
            reference.DoseReferenceStructureType = "SITE"
    return references


def _link_dose_references(points: list[Dataset], template: Template) -> None:
    """The coefficients stay empty, for the planning system to calculate."""
    known = [number for entry in template.dose_references for number in numbers(entry, "DoseReferenceNumber")]
    links = [
        item(ReferencedDoseReferenceNumber=number, CumulativeDoseReferenceCoefficient=None)
        for number in template.tracked_references
        if number in known
    ]
    for point in points if links else []:
        point.ReferencedDoseReferenceSequence = links


def _quietly() -> AbstractContextManager:
    """pydicom's warnings would quote the template's irregular values, such as a name."""
    return warnings.catch_warnings(action="ignore")


def _isocentre_mm(plan: Dataset) -> np.ndarray:
    return np.array(plan.BeamSequence[0].ControlPointSequence[0].IsocenterPosition, dtype=float)


def _shared(plan: Dataset) -> Dataset:
    """Return copies, since a name keeps the bytes of the first character set in which it is written."""
    return item(**{keyword: str(plan[keyword].value) for keyword in _SHARED_WITH_DOSE if keyword in plan})


def _fraction_group(arcs: Sequence[Arc], fractions: int | None) -> Dataset:
    return item(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=fractions,
        NumberOfBeams=len(arcs),
        NumberOfBrachyApplicationSetups=0,
        ReferencedBeamSequence=[
            item(ReferencedBeamNumber=number, BeamMeterset=_decimal(arc.mu[-1])) for number, arc in enumerate(arcs, 1)
        ],
    )


def _beam(template: Template, arc: Arc, dose_rate_mu_min: float) -> Dataset:
    positions_mm = _device_positions_mm(template, arc)
    points = _control_points(arc, positions_mm)
    _link_dose_references(points, template)
    first = points[0]
    for axis in ("BeamLimitingDevice", "PatientSupport", "TableTopEccentric", "TableTopPitch", "TableTopRoll"):
        first.update(item(**{f"{axis}Angle": 0, f"{axis}RotationDirection": "NONE"}))
    collimator_deg = arc.collimator_deg + 90 if template.leaves_along_y else arc.collimator_deg
    first.BeamLimitingDeviceAngle = _decimal(collimator_deg % 360)
    first.TableTopVerticalPosition = first.TableTopLongitudinalPosition = first.TableTopLateralPosition = None
    first.IsocenterPosition = [_decimal(mm) for mm in template.isocentre_mm]
    first.DoseRateSet = _decimal(dose_rate_mu_min)
    if template.energy_mv:
        first.NominalBeamEnergy = _decimal(template.energy_mv)
    return item(
        **{"TreatmentMachineName": ""} | template.beam,
        **dict.fromkeys(("NumberOfWedges", "NumberOfCompensators", "NumberOfBoli", "NumberOfBlocks"), 0),
        BeamType="DYNAMIC",
        RadiationType="PHOTON",
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit="MU",
        BeamLimitingDeviceSequence=[_device_item(device, template) for device in positions_mm],
        ReferencedPatientSetupNumber=1,
        FinalCumulativeMetersetWeight="1",
        NumberOfControlPoints=len(points),
        ControlPointSequence=points,
    )


def _device_positions_mm(template: Template, arc: Arc) -> dict[Device, np.ndarray]:
    """Return each device's LeafJawPositions as [point, position]. Jaws that stand off centre are written as ASYM."""
    if template.leaves_along_y:  # a quarter turn further, the machine's X is the arc's y, and its Y the arc's -x
        leaves_mm = -np.hstack([arc.right_mm, arc.left_mm])
        jaws_mm = np.stack([arc.jaws_mm[:, 1], -arc.jaws_mm[:, 0, ::-1]], axis=1)
    else:
        leaves_mm = np.hstack([arc.left_mm, arc.right_mm])
        jaws_mm = arc.jaws_mm
    positions_mm = {}
    for device in template.devices:
        values_mm = jaws_mm[:, JAW_AXES[device.type]] if device.type in JAW_AXES else leaves_mm
        if device.type in ("X", "Y") and values_mm.sum(axis=1).any():
            device = device._replace(type=f"ASYM{device.type}")
        positions_mm[device] = values_mm
    return positions_mm


def _control_points(arc: Arc, positions_mm: Mapping[Device, np.ndarray]) -> list[Dataset]:
    turns = np.sign(np.diff(arc.gantry_deg, append=arc.gantry_deg[-1]))  # a direction holds from its control point on
    weights = arc.mu / arc.mu[-1] if arc.mu[-1] else np.linspace(0, 1, len(arc.mu))
    return [
        item(
            ControlPointIndex=index,
            CumulativeMetersetWeight=_decimal(weight, digits=12),
            GantryAngle=_decimal(round(arc.gantry_deg[index], 6) % 360),
            GantryRotationDirection={1: "CW", -1: "CC", 0: "NONE"}[int(turns[index])],
            BeamLimitingDevicePositionSequence=[
                item(RTBeamLimitingDeviceType=device.type, LeafJawPositions=[_decimal(mm) for mm in values_mm[index]])
                for device, values_mm in positions_mm.items()
            ],
        )
        for index, weight in enumerate(weights)
    ]


def _device_item(device: Device, template: Template) -> Dataset:
    entry = item(RTBeamLimitingDeviceType=device.type, NumberOfLeafJawPairs=1)
    if device.source_distance_mm:
        entry.SourceToBeamLimitingDeviceDistance = _decimal(device.source_distance_mm)
    if device.type not in JAW_AXES:
        entry.NumberOfLeafJawPairs = len(template.leaf_edges_mm) - 1
        entry.LeafPositionBoundaries = [_decimal(mm) for mm in template.leaf_edges_mm]
    return entry


def _decimal(value: float, digits: int = 6) -> str:
    """Return a decimal string, which may have at most 16 characters."""
    return f"{round(float(value), digits) + 0.0:.{digits}f}"[:16].rstrip("0").rstrip(".")
