"""plan.dcm, read by nothing that wrote it, and held against the machine's limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtalloc.arc.records import ArcEvidence, ArcFigures, ArcSummary, FinalPlan, MachineLimits
from rtalloc.core.case_file import read_case
from rtalloc.core.checks.check import close
from rtalloc.core.records.saved import Saved
from rtalloc.formats.dicom.dataset import numbers, read_dataset

_WRITTEN_MM = 2e-6  # positions are written to six decimals
_NO_JAW_MM = 200.0


@dataclass(frozen=True, eq=False)
class Beam:
    """In axes of which the first is the leaves' travel."""

    gantry_deg: np.ndarray  # [point], not wrapped
    mu: np.ndarray  # [point], cumulative
    leaves_mm: np.ndarray  # [bank, point, pair]
    edges_mm: np.ndarray
    jaws_mm: np.ndarray  # [point, axis, low or high]
    has_x_jaws: bool
    collimator_deg: float
    dose_rate_mu_min: float
    isocentre_mm: np.ndarray
    position: str
    fractions: int | None


def read_beams(path: Path) -> list[Beam]:
    plan, beams = read_dataset(path), []
    (group,) = plan.FractionGroupSequence
    total_mu = {each.ReferencedBeamNumber: float(each.BeamMeterset) for each in group.ReferencedBeamSequence}
    for beam in plan.BeamSequence:
        points, given = list(beam.ControlPointSequence), dict[str, list]()
        for device in (device for point in points for device in point.BeamLimitingDevicePositionSequence):
            name = device.RTBeamLimitingDeviceType.removeprefix("ASYM")
            given.setdefault(name, []).append(numbers(device, "LeafJawPositions").reshape(2, -1))
        (mlc,) = (each for each in beam.BeamLimitingDeviceSequence if "MLC" in each.RTBeamLimitingDeviceType)
        along, across = "YX" if "MLCY" in given else "XY"
        leaves_mm = np.moveaxis(np.array(given[f"MLC{along}"]), 1, 0)
        no_jaws = np.tile([[-_NO_JAW_MM], [_NO_JAW_MM]], (len(points), 1, 1))
        jaws_mm = np.stack([np.array(given.get(axis, no_jaws))[..., 0] for axis in (along, across)], axis=1)
        collimator_deg = float(points[0].BeamLimitingDeviceAngle)
        if along == "Y":
            leaves_mm, jaws_mm[:, 0], collimator_deg = -leaves_mm[::-1], -jaws_mm[:, 0, ::-1], collimator_deg - 90
        angles_deg = np.array([float(point.GantryAngle) for point in points])
        ways = np.array([{"CW": 1, "CC": -1, "NONE": 0}[point.GantryRotationDirection] for point in points[:-1]])
        turns_deg = np.where(ways, ways * (ways * np.diff(angles_deg) % 360), np.diff(angles_deg))
        weights = np.array([float(point.CumulativeMetersetWeight) for point in points])
        beams.append(
            Beam(
                angles_deg[0] + np.r_[0, np.cumsum(turns_deg)],
                total_mu[beam.BeamNumber] * weights / float(beam.FinalCumulativeMetersetWeight),
                leaves_mm,
                numbers(mlc, "LeafPositionBoundaries"),
                jaws_mm,
                along in given,
                collimator_deg,
                float(points[0].DoseRateSet),
                numbers(points[0], "IsocenterPosition"),
                plan.PatientSetupSequence[0].PatientPosition,
                group.NumberOfFractionsPlanned,
            )
        )
    return beams


def machine_differences(saved: Saved, arc: ArcEvidence) -> Iterator[str]:
    """A template overrules leaves and jaws, and a short total the step."""
    settings = saved.case.settings
    keys = {key: value for key, value in settings["machine"].items() if value is not None}
    for entry in (entry for entry in saved.case.inputs if entry.role == "machine"):
        keys = read_case(saved.path(entry.path), (), settings["encoding"]) | keys
    overruled = {"leaf_edges_mm", "has_x_jaws"} if settings["template_plan"] else set()
    overruled |= {"control_points_per_s"} if arc.step_s != settings["step_s"] else set()
    wanted = MachineLimits(**dict(arc.machine) | keys)
    for key, value in arc.machine:
        if key not in overruled and value != getattr(wanted, key):
            yield f"{key} is saved as {value}, but the case gives {keys[key]}."


def broken_limits(beams: list[Beam], machine: MachineLimits) -> Iterator[str]:
    """A control point has no time, so the speeds are limits on the total: see `total_differences`."""
    for number, beam in enumerate(beams, 1):
        wanted_mm = np.array(machine.leaf_edges_mm or beam.edges_mm)
        if wanted_mm.shape != beam.edges_mm.shape or np.abs(wanted_mm - beam.edges_mm).max() > _WRITTEN_MM:
            yield f"Beam {number} is not on the machine's leaves."
        if beam.has_x_jaws and not machine.has_x_jaws:
            yield f"Beam {number} has jaws that the machine lacks."
        if not close(beam.dose_rate_mu_min, machine.dose_rate_mu_min, absolute=1e-6):
            yield f"Beam {number} sets a dose rate of {beam.dose_rate_mu_min:g} MU/min."
        gap_mm, turn_deg = beam.leaves_mm[1] - beam.leaves_mm[0], np.abs(np.diff(beam.gantry_deg))
        is_parked = ~gap_mm.any(axis=0) & ~np.ptp(beam.leaves_mm, axis=1).any(axis=0)
        excess = {
            "two leaves are {:.3g} mm closer than the least gap": (machine.min_gap_mm - gap_mm[:, ~is_parked]).max(
                axis=1, initial=0
            ),
            "a bank spans {:.3g} mm too much": np.ptp(beam.leaves_mm, axis=2).max(axis=0)
            - (machine.max_span_mm or np.inf),
            "the next interval has {:.3g} MU too few": machine.min_mu_per_deg * turn_deg - np.diff(beam.mu),
            "the jaws cross by {:.3g} mm": -np.diff(beam.jaws_mm).min(axis=(1, 2)),
        }
        for fault, amounts in excess.items():
            for point in np.flatnonzero(~(amounts <= _WRITTEN_MM)):
                yield f"Beam {number}, control point {point}: {fault.format(amounts[point])}."


def total_differences(saved: Saved, beams: list[Beam], machine: MachineLimits, plan: FinalPlan | None) -> Iterator[str]:
    settings, time_s = saved.case.settings, 0.0
    if plan is None or not beams:
        yield "The result has only one of plan.dcm and its figures."
        return
    if ArcSummary(**saved.result.model_extra or {}).arc != ArcFigures(**plan.model_dump()):
        yield "The figures under arc are not those under analysis.plan."
    for beam in beams:
        needs_s = (
            np.abs(np.diff(beam.leaves_mm, axis=1)).max(axis=(0, 2)) / machine.leaf_speed_mm_s,
            np.abs(np.diff(beam.gantry_deg)) / (machine.gantry_speed_deg_s or math.inf),
            60 * np.diff(beam.mu) / machine.dose_rate_mu_min,
        )
        time_s += np.max(needs_s, axis=0).sum()
    if not close(plan.time_s, time_s, relative=1e-5):
        yield f"The time is saved as {plan.time_s:.6g} s, but at the machine's speeds the plan takes {time_s:.6g} s."
    if settings["total_time_s"] != "shortest" and time_s > settings["total_time_s"] * (1 + 1e-5):
        yield f"At the machine's speeds the plan takes {time_s:.6g} s, over the {settings['total_time_s']:g} s allowed."
    if not close(plan.mu, mu := sum(beam.mu[-1] for beam in beams), absolute=1e-5):
        yield f"The MU are saved as {plan.mu:.6g}, but the plan gives {mu:.6g}."
    if settings["fractions"] not in (None, beams[0].fractions):
        yield f"The plan is for {beams[0].fractions} fractions, but the case has {settings['fractions']}."
