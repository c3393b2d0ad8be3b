"""Writing a patient as DICOM-RT from plain arrays, for the demo and the tests. The same input gives the same bytes."""

import hashlib
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from contourpy import contour_generator
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from rtalloc.formats.files import content_key, write_atomic

_DATE = "20250101"


def item(**values: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def _uid(*parts: Any) -> str:
    return f"2.25.{int(hashlib.sha256(content_key(*parts).encode()).hexdigest()[:32], 16)}"


def _decimals(values: Iterable[float]) -> list[str]:
    return [f"{value:.9g}" for value in values]


def _reference(dataset: Dataset) -> list[Dataset]:
    return [item(ReferencedSOPClassUID=dataset.SOPClassUID, ReferencedSOPInstanceUID=dataset.SOPInstanceUID)]


def _instance(patient_id: str, modality: str, sop_class: str, content: Any, **values: Any) -> Dataset:
    unknown = (
        "PatientBirthDate PatientSex ReferringPhysicianName AccessionNumber OperatorsName PositionReferenceIndicator"
    )
    return item(
        **dict.fromkeys(unknown.split(), ""),
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=sop_class,
        SOPInstanceUID=_uid(patient_id, modality, content),
        Modality=modality,
        Manufacturer="rtalloc",
        PatientName="Synthetic^Phantom",
        PatientID=patient_id,
        StudyInstanceUID=_uid(patient_id, "study"),
        StudyID="1",
        StudyDate=_DATE,
        StudyTime="000000",
        SeriesInstanceUID=_uid(patient_id, modality, content, "series"),
        SeriesNumber=1,
        InstanceNumber=1,
        FrameOfReferenceUID=_uid(patient_id, "frame"),
        **values,
    )


def structure_dataset(patient_id: str, structures: Mapping[str, Sequence[np.ndarray]]) -> Dataset:
    """An RT Structure Set from each structure's loops: arrays of [point, (x, y, z)] in mm."""
    frame, numbered = _uid(patient_id, "frame"), list(enumerate(structures, start=1))
    return _instance(
        patient_id,
        "RTSTRUCT",
        uid.RTStructureSetStorage,
        {name: [np.asarray(loop) for loop in loops] for name, loops in structures.items()},
        StructureSetLabel="Synthetic",
        StructureSetDate=_DATE,
        StructureSetTime="000000",
        ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID=frame)],
        StructureSetROISequence=[
            item(ROINumber=number, ReferencedFrameOfReferenceUID=frame, ROIName=name, ROIGenerationAlgorithm="")
            for number, name in numbered
        ],
        ROIContourSequence=[
            item(ReferencedROINumber=number, ContourSequence=[_contour(np.asarray(loop)) for loop in structures[name]])
            for number, name in numbered
        ],
        RTROIObservationsSequence=[
            item(ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType="", ROIInterpreter="")
            for number, _ in numbered
        ],
    )


def _contour(loop: np.ndarray) -> Dataset:
    contour = item(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=len(loop))
    # Encoded here, since pydicom would make and check an object for each number.
    value = b"\\".join([b"%.9g"] * loop.size) % tuple(np.round(loop, 4).ravel().tolist())
    value += b" " * (len(value) % 2)
    contour["ContourData"] = RawDataElement(Tag("ContourData"), "DS", len(value), value, 0, True, True)
    contour.set_original_encoding(True, True, "iso8859")
    return contour


def plan_dataset(
    patient_id: str, label: str, radiation: str, fractions: int | None, structures: Dataset, beams: int = 1
) -> Dataset:
    """An RT Plan for PHOTON, or else an RT Ion Plan. It names its beams, but holds no machine settings."""
    photons, beam_numbers = radiation == "PHOTON", range(1, beams + 1)
    beam_items = [
        item(BeamNumber=number, BeamType="STATIC", RadiationType=radiation, TreatmentDeliveryType="TREATMENT")
        for number in beam_numbers
    ]
    group = item(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=fractions,
        NumberOfBeams=beams,
        NumberOfBrachyApplicationSetups=0,
        ReferencedBeamSequence=[item(ReferencedBeamNumber=number) for number in beam_numbers],
    )
    return _instance(
        patient_id,
        "RTPLAN",
        uid.RTPlanStorage if photons else uid.RTIonPlanStorage,
        [label, radiation, fractions, beams, str(structures.SOPInstanceUID)],
        RTPlanLabel=label,
        RTPlanDate=_DATE,
        RTPlanTime="000000",
        RTPlanGeometry="PATIENT",
        ApprovalStatus="UNAPPROVED",
        ReferencedStructureSetSequence=_reference(structures),
        FractionGroupSequence=[group],
        **{"BeamSequence" if photons else "IonBeamSequence": beam_items},
    )


def dose_dataset(
    plan: Dataset,
    dose_gy: np.ndarray,
    x_mm: np.ndarray,
    y_mm: np.ndarray,
    z_mm: np.ndarray,
    dose_type: str = "PHYSICAL",
) -> Dataset:
    """A plan's RT Dose from an array [z, y, x] and its ascending voxel centres, evenly spaced in x and y."""
    (scaling,) = _decimals([max(float(dose_gy.max()), 1e-6) / 65535])
    pixels = np.round(dose_gy / float(scaling)).astype("<u2")
    return _instance(
        plan.PatientID,
        "RTDOSE",
        uid.RTDoseStorage,
        [str(plan.SOPInstanceUID), dose_type, scaling, pixels, *map(np.asarray, (x_mm, y_mm, z_mm))],
        ImagePositionPatient=_decimals([x_mm[0], y_mm[0], z_mm[0]]),
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=_decimals([y_mm[1] - y_mm[0], x_mm[1] - x_mm[0]]),
        SliceThickness=None,
        GridFrameOffsetVector=_decimals(np.subtract(z_mm, z_mm[0])),
        FrameIncrementPointer=Tag("GridFrameOffsetVector"),
        NumberOfFrames=len(z_mm),
        Rows=len(y_mm),
        Columns=len(x_mm),
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        DoseUnits="GY",
        DoseType=dose_type,
        DoseSummationType="PLAN",
        DoseGridScaling=scaling,
        ReferencedRTPlanSequence=_reference(plan),
        PixelData=pixels.tobytes(),
    )


def mask_loops(mask: np.ndarray, x_mm: np.ndarray, y_mm: np.ndarray, z_mm: np.ndarray) -> list[np.ndarray]:
    """The loops around the true voxels of a mask [z, y, x], or around the positive part of a smooth field."""
    field = mask - 0.5 if mask.dtype == bool else mask
    x, y = (np.concatenate([[2 * a[0] - a[1]], a, [2 * a[-1] - a[-2]]]) for a in (x_mm, y_mm))
    x_grid, y_grid = np.meshgrid(x, y)
    padded = np.empty((len(y), len(x)))
    loops = []
    lines: list[np.ndarray] = []
    for plane, z in zip(field, z_mm, strict=True):
        highest = plane.max()
        if highest > 0:
            if not (lines and np.array_equal(plane, padded[1:-1, 1:-1])):  # a cylinder's planes are all alike
                padded[:] = -highest  # so that every loop closes
                padded[1:-1, 1:-1] = plane
                lines = list(map(np.asarray, contour_generator(x_grid, y_grid, padded).lines(0)))
            loops += [np.column_stack([line[:-1], np.full(len(line) - 1, z)]) for line in lines]
    return loops


def save(dataset: Dataset, path: Path) -> None:
    dataset.file_meta = FileMetaDataset(item(TransferSyntaxUID=uid.ImplicitVRLittleEndian))
    stream = io.BytesIO()
    dataset.save_as(stream, enforce_file_format=True)
    write_atomic(path, stream.getvalue())
