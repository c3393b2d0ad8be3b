"""An arc as a DICOM RT Plan (PS3.3 A.20), on the patient and machine of a template plan."""

import io
import warnings
from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from rtalloc._version import __version__
from rtalloc.errors import InputError
from rtalloc.formats.dicom.plan_template import JAW_AXES, NO_PATIENT, SAME_MM, Device, Template
from rtalloc.formats.dicom.write import item
from rtalloc.formats.maps import ArcMaps


class _Trajectory(Protocol):
    @property
    def mu(self) -> np.ndarray: ...
    @property
    def left_mm(self) -> np.ndarray: ...
    @property
    def right_mm(self) -> np.ndarray: ...


class _Machine(Protocol):
    @property
    def dose_rate_mu_min(self) -> float: ...
    @property
    def min_gap_mm(self) -> float: ...


def generic_template(maps: ArcMaps) -> Template:
    """Return a phantom on a 6 MV machine that has a leaf pair for each row of the maps."""
    beam = {"TreatmentMachineName": "Generic", "SourceAxisDistance": 1000}
    devices = [Device("ASYMY"), Device("MLCX")]
    return Template("the generic machine", NO_PATIENT, beam, devices, _row_edges_mm(maps), np.zeros(3), 6.0, "HFS")


def plan_warnings(template: Template, maps: ArcMaps) -> list[str]:
    """Refuse maps that do not fit the template's leaves, and say what a user should know about the plan."""
    _leaf_rows(template, maps)
    path_deg = _gantry_deg(maps, [2] * len(maps.fluence_mu))
    found = list(template.doubts)
    to_bottom_deg = (180 - path_deg.min() - 1e-6) % 360
    if to_bottom_deg < np.ptp(path_deg) - 2e-6:
        found.append(
            "The arc in plan.dcm passes through 180°, which most C-arm machines cannot do. "
            "Order the segments from 180° to 180° if the planning system refuses it."
        )
    return found


def plan_bytes(
    template: Template, maps: ArcMaps, trajectories: Sequence[_Trajectory], machine: _Machine, fractions: int | None
) -> bytes:
    """Return an unapproved plan of one dynamic beam. Each trajectory must start where the one before it ends."""
    mu = np.r_[0, np.cumsum(np.concatenate([np.diff(trajectory.mu) for trajectory in trajectories]))]
    control_points = _control_points(template, maps, trajectories, machine, mu / mu[-1])
    date, time = f"{datetime.now():%Y%m%d %H%M%S}".split()
    study = {"StudyInstanceUID": uid.generate_uid(None), "StudyID": "1", "StudyDate": date, "StudyTime": time}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydicom would quote the template's irregular values, such as a name
        beam = item(
            **{"TreatmentMachineName": ""} | template.beam,
            **dict.fromkeys(("NumberOfWedges", "NumberOfCompensators", "NumberOfBoli", "NumberOfBlocks"), 0),
            BeamNumber=1,
            BeamName="Arc",
            BeamType="DYNAMIC",
            RadiationType="PHOTON",
            TreatmentDeliveryType="TREATMENT",
            PrimaryDosimeterUnit="MU",
            BeamLimitingDeviceSequence=[_device_item(device, template) for device in template.devices],
            ReferencedPatientSetupNumber=1,
            FinalCumulativeMetersetWeight="1",
            NumberOfControlPoints=len(control_points),
            ControlPointSequence=control_points,
        )
        group = item(
            FractionGroupNumber=1,
            NumberOfFractionsPlanned=fractions or template.fractions,
            NumberOfBeams=1,
            NumberOfBrachyApplicationSetups=0,
            ReferencedBeamSequence=[item(ReferencedBeamNumber=1, BeamMeterset=_decimal(mu[-1]))],
        )
        is_latin = all(ord(letter) < 256 for letter in str([template.plan, template.beam]))
        plan = item(
            **template.plan | ({} if template.plan["StudyInstanceUID"] else study),
            SpecificCharacterSet="ISO_IR 100" if is_latin else "ISO_IR 192",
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
            FractionGroupSequence=[group],
            BeamSequence=[beam],
        )
        plan.file_meta = FileMetaDataset(item(TransferSyntaxUID=uid.ImplicitVRLittleEndian))
        content = io.BytesIO()
        plan.save_as(content, enforce_file_format=True)
    return content.getvalue()


def _control_points(
    template: Template, maps: ArcMaps, trajectories: Sequence[_Trajectory], machine: _Machine, weights: np.ndarray
) -> list[Dataset]:
    left_mm = np.vstack([trajectories[0].left_mm[:1], *(trajectory.left_mm[1:] for trajectory in trajectories)])
    right_mm = np.vstack([trajectories[0].right_mm[:1], *(trajectory.right_mm[1:] for trajectory in trajectories)])
    rows = _leaf_rows(template, maps)
    # Pairs outside the map stand at the smallest gap if a jaw hides them, and else shut.
    parked_mm = machine.min_gap_mm / 2 if any(JAW_AXES.get(device.type) == 1 for device in template.devices) else 0.0
    leaves_mm = np.hstack(
        [np.where(rows < 0, -parked_mm, left_mm[:, rows]), np.where(rows < 0, parked_mm, right_mm[:, rows])]
    )
    jaws_mm = [np.array([-0.5, 0.5]) * count * maps.bixel_mm for count in maps.fluence_mu.shape[:0:-1]]
    gantry_deg = _gantry_deg(maps, [len(trajectory.mu) for trajectory in trajectories])
    turns = np.sign(np.diff(gantry_deg, append=gantry_deg[-1]))  # a direction holds from its control point on

    def positions(device: Device, index: int) -> Dataset:
        values_mm = jaws_mm[JAW_AXES[device.type]] if device.type in JAW_AXES else leaves_mm[index]
        return item(RTBeamLimitingDeviceType=device.type, LeafJawPositions=[_decimal(mm) for mm in values_mm])

    points = [
        item(
            ControlPointIndex=index,
            CumulativeMetersetWeight=_decimal(weight, digits=12),
            GantryAngle=_decimal(round(gantry_deg[index], 6) % 360),
            GantryRotationDirection={1: "CW", -1: "CC", 0: "NONE"}[int(turns[index])],
            BeamLimitingDevicePositionSequence=[positions(device, index) for device in template.devices],
        )
        for index, weight in enumerate(weights)
    ]
    first = points[0]
    for axis in ("BeamLimitingDevice", "PatientSupport", "TableTopEccentric", "TableTopPitch", "TableTopRoll"):
        first.update(item(**{f"{axis}Angle": 0, f"{axis}RotationDirection": "NONE"}))
    first.TableTopVerticalPosition = first.TableTopLongitudinalPosition = first.TableTopLateralPosition = None
    first.IsocenterPosition = [_decimal(mm) for mm in template.isocentre_mm]
    first.DoseRateSet = _decimal(machine.dose_rate_mu_min)
    if template.energy_mv:
        first.NominalBeamEnergy = _decimal(template.energy_mv)
    return points


def _device_item(device: Device, template: Template) -> Dataset:
    entry = item(RTBeamLimitingDeviceType=device.type, NumberOfLeafJawPairs=1)
    if device.source_distance_mm:
        entry.SourceToBeamLimitingDeviceDistance = _decimal(device.source_distance_mm)
    if device.type not in JAW_AXES:
        entry.NumberOfLeafJawPairs = len(template.leaf_edges_mm) - 1
        entry.LeafPositionBoundaries = [_decimal(mm) for mm in template.leaf_edges_mm]
    return entry


def _row_edges_mm(maps: ArcMaps) -> np.ndarray:
    rows = maps.fluence_mu.shape[1]
    return (np.arange(rows + 1) - rows / 2) * maps.bixel_mm


def _leaf_rows(template: Template, maps: ArcMaps) -> np.ndarray:
    """Return the map's row that each leaf pair follows, or -1 outside the map."""
    leaf_edges_mm, row_edges_mm = template.leaf_edges_mm, _row_edges_mm(maps)
    rows = f"the maps' {len(row_edges_mm) - 1} rows of {maps.bixel_mm:g} mm"
    if row_edges_mm[-1] > min(-leaf_edges_mm[0], leaf_edges_mm[-1]) + SAME_MM:
        raise InputError(
            f"{template.source}: its leaves cover {leaf_edges_mm[0]:g} to {leaf_edges_mm[-1]:g} mm, but {rows} reach "
            f"±{row_edges_mm[-1]:g} mm. Use a machine with a longer field, or crop the maps."
        )
    if (astray := np.abs(row_edges_mm[:, None] - leaf_edges_mm).min(axis=1) > SAME_MM).any():
        raise InputError(
            f"{template.source}: its leaves do not line up with {rows}. The row edge at {row_edges_mm[astray][0]:g} mm "
            "falls inside a leaf, which cannot follow two rows. Make the maps on rows that end at leaf edges, with the "
            "isocentre in their middle, or leave out `template_plan`."
        )
    row = np.searchsorted(row_edges_mm, (leaf_edges_mm[:-1] + leaf_edges_mm[1:]) / 2) - 1
    return np.where(row < len(row_edges_mm) - 1, row, -1)


def _gantry_deg(maps: ArcMaps, points: Sequence[int]) -> np.ndarray:
    """Return the angle at each control point, not wrapped, for segments of so many points. A border counts once."""
    steps_deg = np.repeat(maps.turn_deg / (np.array(points) - 1), np.array(points) - 1)
    return maps.gantry_start_deg[0] + np.r_[0, np.cumsum(steps_deg)]


def _decimal(value: float, digits: int = 6) -> str:
    """Return a decimal string, which may have at most 16 characters."""
    return f"{round(float(value), digits) + 0.0:.{digits}f}"[:16].rstrip("0").rstrip(".")
