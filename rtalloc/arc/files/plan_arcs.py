"""The arcs of an RT Plan, as control points."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from pydicom import Dataset

from rtalloc import limits
from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.plan_template import (
    JAW_AXES,
    OPEN_MM,
    Template,
    leaf_edges_mm,
    listing,
    quality_name,
    template_of,
)
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import code, damaged, numbers, read_dataset, reading, text, treatment_beams
from rtalloc.notices import warn

_ROUNDING_DEG = 0.05
_FIX = "Export a plan with only the arcs that belong together."
_ACCESSORIES = {  # the keywords of their count and their list
    "a wedge": ("NumberOfWedges", "WedgeSequence"),
    "a compensator": ("NumberOfCompensators", "CompensatorSequence"),
    "a block": ("NumberOfBlocks", "BlockSequence"),
    "an applicator or cone": (None, "ApplicatorSequence"),
}
_UPRIGHT_ANGLES = {
    "PatientSupportAngle": "couch is turned",
    "TableTopEccentricAngle": "couch top is turned",
    "TableTopPitchAngle": "couch is pitched",
    "TableTopRollAngle": "couch is rolled",
    "GantryPitchAngle": "gantry is pitched",
}


def read_arcs(path: Path) -> tuple[Template, list[Arc]]:
    """Return what the beams with MU share, and their arcs, whose leaves travel along X.

    A beam that turns back, as Monaco writes a dual arc, gives an arc for each way.
    """
    plan = read_dataset(path)
    with reading(path):
        beams = beams_with_mu(path, plan)
        template = template_of(path, plan, [beam for beam, _ in beams], _FIX)
        _require_one_beam_quality(path, [beam for beam, _ in beams])
        if any(numbers(beam, "NumberOfBoli").any() for beam, _ in beams):
            warn(
                "The plan has a bolus. The dose model counts only what is inside the body's outline, "
                "and plan.dcm does not refer to it: link it again in the planning system.",
                severity="high",
            )
        arcs = []
        for beam, total_mu in beams:
            arcs += _one_way_arcs(beam_motion(path, beam, total_mu), _place(path, beam))
    return template, arcs


def beams_with_mu(path: Path, plan: Dataset) -> list[tuple[Dataset, float]]:
    """Return each beam that gives dose, with its MU. Refuse those that the dose model cannot follow."""
    beams = treatment_beams(plan)
    if code(plan, "Modality") != "RTPLAN":
        raise InputError(f"{path} is a DICOM {code(plan, 'Modality')}, not an RT Plan. Give a photon plan.")
    if not beams:
        raise InputError(f"{path} is a plan with no treatment beams. Give a plan of photon beams.")
    metersets = _metersets(path, plan, beams)
    found = []
    for beam in beams:
        mu = metersets.get(text(beam, "BeamNumber"), np.array([]))
        if not len(mu) and not _weighs_anything(beam):
            warn(f"The plan's beam {text(beam, 'BeamNumber')} has no MU, and is taken for a set-up field.")
            continue
        if len(mu) != 1 or not 0 <= mu[0] <= limits.MAP_FLUENCE_MU:
            fix = "Calculate the plan, then export it."
            raise InputError(f"{_place(path, beam)}: it states no MU (BeamMeterset). {fix}")
        if mu[0] > 0:
            _require_plain_photons(beam, _place(path, beam))
            found.append((beam, float(mu[0])))
    if not found:
        raise InputError(f"{path}: every beam has 0 MU. Calculate the plan, then export it.")
    return found


def _place(path: Path, beam: Dataset) -> str:
    return f"{path}, {listing([beam])}"


def _weighs_anything(beam: Dataset) -> bool:
    """Whether its control points share out any MU, and it is more than a still, open field."""
    points = beam.get("ControlPointSequence", [])
    has_weight = any(numbers(point, "CumulativeMetersetWeight").any() for point in points)
    return has_weight and (code(beam, "BeamType") != "STATIC" or len(points) > 2)


def _require_plain_photons(beam: Dataset, place: str) -> None:
    radiation = code(beam, "RadiationType") or "unstated"
    if radiation != "PHOTON":
        raise InputError(f"{place}: its radiation is {radiation}. Give a plan of photon beams only.")
    for distance_mm in numbers(beam, "SourceAxisDistance"):
        if abs(distance_mm - 1000) > 1:
            fix = "Give a plan on a machine with 1,000 mm."
            raise InputError(f"{place}: its source is {distance_mm:g} mm from the isocentre. {fix}")
    for name, (count, sequence) in _ACCESSORIES.items():
        if beam.get(sequence) or (count and numbers(beam, count).any()):
            raise InputError(f"{place}: it has {name}, which the dose model lacks. Give a plan without one.")
    for keyword, part in _UPRIGHT_ANGLES.items():
        for point in beam.get("ControlPointSequence", []):
            off_deg = (float(point.get(keyword) or 0) + 180) % 360 - 180
            if abs(off_deg) > _ROUNDING_DEG:
                raise InputError(
                    f"{place}: its {part} by {off_deg:g}° ({keyword}), and rtalloc takes coplanar beams only. "
                    "Give a plan with no couch kick or tilt."
                )


def beam_qualities(beams: list[Dataset]) -> set[str]:
    return {
        quality_name(mv, beam.get("PrimaryFluenceModeSequence"))
        for beam in beams
        for point in beam.ControlPointSequence
        for mv in numbers(point, "NominalBeamEnergy")
    }


def _require_one_beam_quality(path: Path, beams: list[Dataset]) -> None:
    """One beam model gives every arc's dose, and one energy is written for them all."""
    qualities = beam_qualities(beams)
    if len(qualities) > 1:
        raise InputError(f"{path} mixes beams of {' and '.join(sorted(qualities))}. {_FIX}")


def _metersets(path: Path, plan: Dataset, beams: list[Dataset]) -> dict[str, np.ndarray]:
    """Return the MU by beam number, from the one fraction group that has these beams."""
    used = []
    for group in plan.get("FractionGroupSequence", []):
        references = group.get("ReferencedBeamSequence") or []
        metersets = {text(entry, "ReferencedBeamNumber"): numbers(entry, "BeamMeterset") for entry in references}
        if any(text(beam, "BeamNumber") in metersets for beam in beams):
            used.append(metersets)
    if len(used) > 1:
        raise InputError(f"{path} has {len(used)} fraction groups, which are not given on the same days. {_FIX}")
    return used[0] if used else {}


def beam_motion(path: Path, beam: Dataset, total_mu: float) -> Arc:
    """Return the beam's control points. Its gantry may stand still, or turn back. No leaves are one open pair."""
    place = _place(path, beam)
    points = list(beam.ControlPointSequence)
    types = [code(device, "RTBeamLimitingDeviceType") for device in beam.BeamLimitingDeviceSequence]
    has_leaves = any(kind not in JAW_AXES for kind in types)
    edges_mm = leaf_edges_mm(path, beam) if has_leaves else np.array([-OPEN_MM, OPEN_MM])
    if len(points) != int(beam.get("NumberOfControlPoints") or len(points)):
        raise damaged(path, "a beam has not as many control points as it states")
    gantry_deg = _unwrapped(_series(path, points, "GantryAngle"), _ways(points))
    collimator_deg = _series(path, points, "BeamLimitingDeviceAngle")
    if np.abs((collimator_deg - collimator_deg[0] + 180) % 360 - 180).max() > _ROUNDING_DEG:
        raise InputError(f"{place}: its collimator turns during the arc. Export a plan with a fixed collimator.")
    weights = _series(path, points, "CumulativeMetersetWeight")
    if weights[0] != 0 or weights[-1] <= 0 or (np.diff(weights) < 0).any():
        raise damaged(path, "a beam's CumulativeMetersetWeight does not rise from 0")

    jaws_mm = np.tile([-OPEN_MM, OPEN_MM], (len(points), 2, 1))
    left_mm = np.full((len(points), 1), -OPEN_MM)
    right_mm = np.full((len(points), 1), OPEN_MM)
    for kind in types:
        if kind in JAW_AXES:
            jaws_mm[:, JAW_AXES[kind]] = _positions_mm(path, points, kind, pairs=1)
        else:
            left_mm, right_mm = np.split(_positions_mm(path, points, kind, len(edges_mm) - 1), 2, axis=1)
    if "MLCY" in types:  # a quarter turn back, the leaves travel along x
        left_mm, right_mm = -right_mm, -left_mm
        jaws_mm = np.stack([-jaws_mm[:, 1, ::-1], jaws_mm[:, 0]], axis=1)
        collimator_deg = collimator_deg - 90
    mu = total_mu * weights / weights[-1]
    return Arc(gantry_deg, mu, left_mm, np.maximum(right_mm, left_mm), edges_mm, jaws_mm, collimator_deg[0] % 360)


def _series(path: Path, points: list[Dataset], keyword: str) -> np.ndarray:
    """Return one number's value at each control point."""
    return _held(path, [numbers(point, keyword) for point in points], keyword, size=1)[:, 0]


def _positions_mm(path: Path, points: list[Dataset], kind: str, pairs: int) -> np.ndarray:
    """Return one device's LeafJawPositions, as [point, position]."""
    values = []
    for point in points:
        devices = point.get("BeamLimitingDevicePositionSequence", [])
        own = [device for device in devices if code(device, "RTBeamLimitingDeviceType") == kind]
        values.append(numbers(own[-1], "LeafJawPositions") if own else np.array([]))
    return _held(path, values, f"positions for {kind}", size=2 * pairs)


def _held(path: Path, values: list[np.ndarray], what: str, size: int) -> np.ndarray:
    """Return [point, size]. A value holds until a later control point changes it."""
    is_given = np.array([len(value) > 0 for value in values])
    is_sound = all(len(value) in (0, size) and (np.abs(value) < 1e6).all() for value in values)
    if not (is_given[0] and is_sound):
        raise damaged(path, f"a beam's control points lack {what}")
    last_given = np.maximum.accumulate(is_given * np.arange(len(values)))
    return np.array([values[index] for index in last_given])


def _ways(points: list[Dataset]) -> np.ndarray:
    """Return 1 for each clockwise interval and -1 for the others. Where the gantry rests, the last way holds."""
    stated = [{"CW": 1, "CC": -1}.get(code(point, "GantryRotationDirection"), 0) for point in points[:-1]]
    way = next(filter(None, stated), 0)
    ways = []
    for own_way in stated:
        way = own_way or way
        ways.append(way)
    return np.array(ways)


def _unwrapped(gantry_deg: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """Return angles whose differences are the signed turns, from a first one between -180° and 180°."""
    turns_deg = np.maximum((ways * np.diff(gantry_deg) + _ROUNDING_DEG) % 360 - _ROUNDING_DEG, 0)
    if len(turns_deg) == 1 and turns_deg[0] < _ROUNDING_DEG:  # back at its start, after one whole turn
        turns_deg[0] = 360
    way = -1 if ways[:1].sum() < 0 else 1
    first_deg = (gantry_deg[0] + 180 * way) % (360 * way) - 180 * way
    return first_deg + np.r_[0, np.cumsum(ways * turns_deg)]


def _one_way_arcs(motion: Arc, place: str) -> list[Arc]:
    """Cut a beam where its gantry turns back."""
    turns_deg = np.diff(motion.gantry_deg)
    turning = np.flatnonzero(turns_deg)
    if not len(turning):
        raise InputError(
            f"{place}: its gantry stands still, so it is no arc. Give a VMAT plan, or use this one as `template_plan`."
        )
    reversals = turning[1:][np.diff(np.sign(turns_deg[turning])) != 0]
    arcs = []
    for first, last in pairwise([0, *reversals, len(turns_deg)]):
        points = slice(first, last + 1)
        arc = replace(
            motion,
            gantry_deg=motion.gantry_deg[points],
            mu=motion.mu[points] - motion.mu[first],
            left_mm=motion.left_mm[points],
            right_mm=motion.right_mm[points],
            jaws_mm=motion.jaws_mm[points],
        )
        turn_deg = np.ptp(arc.gantry_deg)
        if not 1 <= turn_deg <= 360 + _ROUNDING_DEG:
            raise InputError(f"{place}: its gantry turns {turn_deg:g}° one way. Give arcs of 1° to 360°.")
        if arc.mu[-1] > 0:
            arcs.append(arc)
    return arcs
