"""plan.dcm, read by nothing that wrote it, and held against the machine's limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import Dataset

from rtalloc.arc.records import ArcEvidence, ArcFigures, ArcSummary, FinalPlan, MachineLimits
from rtalloc.core.case_file import read_case
from rtalloc.core.checks.check import close
from rtalloc.core.records.saved import Saved
from rtalloc.formats.dicom.dataset import numbers, read_dataset, text

_WRITTEN_MM = 2e-6  # positions are written to six decimals
_UNIT_MM = 0.01  # to which a plan is rounded as it is brought within the limits
_UNIT_MU = 0.001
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
    machine_name: str


def read_beams(path: Path) -> list[Beam]:
    plan = read_dataset(path)
    return [_beam(plan, beam) for beam in plan.BeamSequence]


def _beam(plan: Dataset, beam: Dataset) -> Beam:
    (group,) = plan.FractionGroupSequence
    total_mu = {entry.ReferencedBeamNumber: float(entry.BeamMeterset) for entry in group.ReferencedBeamSequence}
    (mlc,) = (device for device in beam.BeamLimitingDeviceSequence if "MLC" in device.RTBeamLimitingDeviceType)
    points = list(beam.ControlPointSequence)
    weights = np.array([float(point.CumulativeMetersetWeight) for point in points])
    positions_mm = _positions_mm(points)
    along, across = ("Y", "X") if "MLCY" in positions_mm else ("X", "Y")
    leaves_mm = np.moveaxis(positions_mm[f"MLC{along}"], 1, 0)
    no_jaws_mm = np.tile([[-_NO_JAW_MM], [_NO_JAW_MM]], (len(points), 1, 1))
    jaws_mm = np.stack([positions_mm.get(axis, no_jaws_mm)[..., 0] for axis in (along, across)], axis=1)
    collimator_deg = float(points[0].BeamLimitingDeviceAngle)
    if along == "Y":  # a quarter turn back, the leaves travel along x
        leaves_mm = -leaves_mm[::-1]
        jaws_mm[:, 0] = -jaws_mm[:, 0, ::-1]
        collimator_deg -= 90
    return Beam(
        gantry_deg=_gantry_deg(points),
        mu=total_mu[beam.BeamNumber] * weights / float(beam.FinalCumulativeMetersetWeight),
        leaves_mm=leaves_mm,
        edges_mm=numbers(mlc, "LeafPositionBoundaries"),
        jaws_mm=jaws_mm,
        has_x_jaws=along in positions_mm,
        collimator_deg=collimator_deg,
        dose_rate_mu_min=float(points[0].DoseRateSet),
        isocentre_mm=numbers(points[0], "IsocenterPosition"),
        position=plan.PatientSetupSequence[0].PatientPosition,
        fractions=group.NumberOfFractionsPlanned,
        machine_name=text(beam, "TreatmentMachineName"),
    )


def _positions_mm(points: list[Dataset]) -> dict[str, np.ndarray]:
    """Return [point, bank, pair] for each of X, Y, MLCX and MLCY that the beam has."""
    by_device: dict[str, list[np.ndarray]] = {}
    for point in points:
        for device in point.BeamLimitingDevicePositionSequence:
            name = device.RTBeamLimitingDeviceType.removeprefix("ASYM")
            by_device.setdefault(name, []).append(numbers(device, "LeafJawPositions").reshape(2, -1))
    return {name: np.array(by_point) for name, by_point in by_device.items()}


def _gantry_deg(points: list[Dataset]) -> np.ndarray:
    angles_deg = np.array([float(point.GantryAngle) for point in points])
    ways = np.array([{"CW": 1, "CC": -1, "NONE": 0}[point.GantryRotationDirection] for point in points[:-1]])
    turns_deg = np.where(ways, ways * (ways * np.diff(angles_deg) % 360), np.diff(angles_deg))
    return angles_deg[0] + np.r_[0, np.cumsum(turns_deg)]


def machine_differences(saved: Saved, arc: ArcEvidence) -> Iterator[str]:
    """A template overrules leaves, jaws and dose rate, and may tighten other limits. A short total sets the step."""
    settings = saved.case.settings
    keys = {key: value for key, value in settings["machine"].items() if value is not None}
    for entry in saved.case.inputs:
        if entry.role == "machine":
            keys = read_case(saved.path(entry.path), (), settings["encoding"]) | keys
    overruled = {"leaf_edges_mm", "has_x_jaws"} if settings["template_plan"] else set()
    if arc.machine.dose_rate_mu_min in _template_rates_mu_min(saved):
        overruled.add("dose_rate_mu_min")
    if settings["template_plan"] and not settings["machine"]["preset"]:  # held to the preset with its leaves
        overruled |= {key for key in ("leaf_speed_mm_s", "gantry_speed_deg_s") if _is_under(arc.machine, key, keys)}
        if arc.machine.min_gap_mm > keys["min_gap_mm"]:
            overruled.add("min_gap_mm")
    if arc.step_s != settings["step_s"]:
        overruled.add("control_points_per_s")
    wanted = MachineLimits(**dict(arc.machine) | keys)
    for key, value in arc.machine.model_dump(exclude_unset=True).items():  # an older result has fewer limits
        if key not in overruled and value != getattr(wanted, key):
            yield f"{key} is saved as {value}, but the case gives {keys[key]}."


def _is_under(machine: MachineLimits, key: str, keys: dict) -> bool:
    return (getattr(machine, key) or math.inf) < keys.get(key, math.inf)


def _template_rates_mu_min(saved: Saved) -> list[float]:
    name = saved.case.settings["template_plan"]
    beams = read_dataset(saved.path(name)).get("BeamSequence", []) if name else []
    points = [point for beam in beams for point in beam.get("ControlPointSequence", [])]
    return [rate for point in points for rate in numbers(point, "DoseRateSet")]


def reaches_180(beams: list[Beam]) -> Iterator[str]:
    for number, beam in enumerate(beams, 1):
        from_top_deg = beam.gantry_deg - 360 * round(beam.gantry_deg[0] / 360)
        if np.ptp(from_top_deg) and np.abs(from_top_deg).max() > 180 - _WRITTEN_MM:
            yield f"Beam {number} runs from {beam.gantry_deg[0]:g}° to {beam.gantry_deg[-1] % 360:g}°."


def other_machines(beams: list[Beam], name: str) -> Iterator[str]:
    for number, beam in enumerate(beams, 1):
        if beam.machine_name != name:
            yield f"Beam {number} names the machine '{beam.machine_name}', and the result '{name}'."


def broken_limits(beams: list[Beam], machine: MachineLimits, may_hold_beam: bool = False) -> Iterator[str]:
    """A control point has no time, so the speeds are limits on the total: see `total_differences`."""
    for number, beam in enumerate(beams, 1):
        wanted_mm = np.array(machine.leaf_edges_mm or beam.edges_mm)
        if wanted_mm.shape != beam.edges_mm.shape or np.abs(wanted_mm - beam.edges_mm).max() > _WRITTEN_MM:
            yield f"Beam {number} is not on the machine's leaves."
        if beam.has_x_jaws and not machine.has_x_jaws:
            yield f"Beam {number} has jaws that the machine lacks."
        if not close(beam.dose_rate_mu_min, machine.dose_rate_mu_min, absolute=1e-6):
            yield f"Beam {number} sets a dose rate of {beam.dose_rate_mu_min:g} MU/min."
        for fault, amounts in _excesses(beam, machine, may_hold_beam).items():
            for point in np.flatnonzero(~(amounts <= _WRITTEN_MM)):
                yield f"Beam {number}, control point {point}: {fault.format(amounts[point])}."


def _excesses(beam: Beam, machine: MachineLimits, may_hold_beam: bool) -> dict[str, np.ndarray]:
    """Return by how much each control point breaks each limit, under the words for that fault."""
    gap_mm = beam.leaves_mm[1] - beam.leaves_mm[0]
    is_parked = ~gap_mm.any(axis=0) & ~np.ptp(beam.leaves_mm, axis=1).any(axis=0)
    too_close_mm = (machine.min_gap_mm - gap_mm[:, ~is_parked]).max(axis=1, initial=0)
    is_paced = ~(may_hold_beam & (np.diff(beam.mu) == 0))  # in an avoided sector, the machine sets its own pace
    least_mu = machine.min_mu_per_deg * np.abs(np.diff(beam.gantry_deg)) * is_paced
    rounding_s = max(_UNIT_MM / machine.leaf_speed_mm_s, 60 * _UNIT_MU / machine.dose_rate_mu_min)
    braking_s = timed_s(beam, machine) - _slowest_s(beam, machine)
    return {
        "the next interval is {:.3g} s too quick for the gantry's acceleration": braking_s * is_paced - rounding_s,
        "two leaves are {:.3g} mm closer than the least gap": too_close_mm,
        "a bank spans {:.3g} mm too much": _span_mm(beam, machine) - (machine.max_span_mm or np.inf),
        "the next interval has {:.3g} MU too few": least_mu - np.diff(beam.mu),
        "the jaws cross by {:.3g} mm": -np.diff(beam.jaws_mm).min(axis=(1, 2)),
    }


def _span_mm(beam: Beam, machine: MachineLimits) -> np.ndarray:
    """Return how far each control point's leaves reach out of their carriages."""
    if not machine.fixed_carriage:
        return np.ptp(beam.leaves_mm, axis=2).max(axis=0)
    left_mm, right_mm = beam.leaves_mm
    left_carriage_mm = left_mm.min()
    right_carriage_mm = right_mm.max()
    if beam.has_x_jaws:  # a carriage must stay behind its jaw
        left_carriage_mm = min(left_carriage_mm, beam.jaws_mm[:, 0, 0].min())
        right_carriage_mm = max(right_carriage_mm, beam.jaws_mm[:, 0, 1].max())
    return np.maximum(left_mm - left_carriage_mm, right_carriage_mm - right_mm).max(axis=1)


def _slowest_s(beam: Beam, machine: MachineLimits) -> np.ndarray:
    """Return each interval's time at the pace of its leaves, gantry or dose rate."""
    leaves_s = np.abs(np.diff(beam.leaves_mm, axis=1)).max(axis=(0, 2)) / machine.leaf_speed_mm_s
    gantry_s = np.abs(np.diff(beam.gantry_deg)) / (machine.gantry_speed_deg_s or math.inf)
    beam_s = 60 * np.diff(beam.mu) / machine.dose_rate_mu_min
    return np.max([leaves_s, gantry_s, beam_s], axis=0)


def timed_s(beam: Beam, machine: MachineLimits) -> np.ndarray:
    """Slow each interval to the highest speed from which the gantry can brake to that of every other."""
    interval_s = _slowest_s(beam, machine)
    acceleration_deg_s2 = machine.gantry_acceleration_deg_s2
    if acceleration_deg_s2 is None:
        return interval_s
    turn_deg = np.abs(np.diff(beam.gantry_deg))
    mean_turns_deg = (turn_deg[:-1] + turn_deg[1:] + 2 * np.sqrt(turn_deg[:-1] * turn_deg[1:])) / 4
    middles_deg = np.r_[0, np.cumsum(mean_turns_deg)]
    takes_time = interval_s > 0
    speeds_deg_s = turn_deg[takes_time] / interval_s[takes_time]
    slowed_s = interval_s.copy()
    for index in np.flatnonzero(turn_deg):
        apart_deg = np.abs(middles_deg[takes_time] - middles_deg[index])
        slowed_s[index] = turn_deg[index] / np.sqrt(speeds_deg_s**2 + 2 * acceleration_deg_s2 * apart_deg).min()
    return slowed_s


def total_differences(saved: Saved, beams: list[Beam], machine: MachineLimits, plan: FinalPlan | None) -> Iterator[str]:
    settings = saved.case.settings
    if plan is None or not beams:
        yield "The result has only one of plan.dcm and its figures."
        return
    if ArcSummary(**saved.result.model_extra or {}).arc != ArcFigures(**plan.model_dump()):
        yield "The figures under arc are not those under analysis.plan."
    time_s = sum(timed_s(beam, machine).sum() for beam in beams)
    if not close(plan.time_s, time_s, relative=1e-5):
        yield f"The time is saved as {plan.time_s:.6g} s, but at the machine's speeds the plan takes {time_s:.6g} s."
    if settings["total_time_s"] != "shortest" and time_s > settings["total_time_s"] * (1 + 1e-5):
        yield f"At the machine's speeds the plan takes {time_s:.6g} s, over the {settings['total_time_s']:g} s allowed."
    mu = sum(beam.mu[-1] for beam in beams)
    if not close(plan.mu, mu, absolute=1e-5):
        yield f"The MU are saved as {plan.mu:.6g}, but the plan gives {mu:.6g}."
    if settings["fractions"] not in (None, beams[0].fractions):
        yield f"The plan is for {beams[0].fractions} fractions, but the case has {settings['fractions']}."
