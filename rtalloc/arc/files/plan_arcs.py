"""The arcs of an RT Plan, as control points."""

from pathlib import Path

import numpy as np
from pydicom import Dataset

from rtalloc import limits
from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.plan_template import JAW_AXES, OPEN_MM, Template, leaf_edges_mm, listing, template_of
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import code, damaged, numbers, read_dataset, reading, text, treatment_beams

_ROUNDING_DEG = 0.05
_FIX = "Export a plan with only the arcs that belong together."


def read_arcs(path: Path) -> tuple[Template, list[Arc]]:
    """Return what the treatment beams share, and each that has MU as an arc whose leaves travel along X."""
    plan = read_dataset(path)
    with reading(path):
        beams = treatment_beams(plan)
        template = template_of(path, plan, beams, _FIX)
        metersets = _metersets(path, plan, beams)
        arcs = []
        for beam in beams:
            place = f"{path}, {listing([beam])}"
            mu = metersets.get(text(beam, "BeamNumber"), np.array([]))
            if len(mu) != 1 or not 0 <= mu[0] <= limits.MAP_FLUENCE_MU:
                raise InputError(f"{place}: it states no MU (BeamMeterset). Calculate the plan, then export it.")
            if mu[0] > 0:
                arcs.append(_arc(path, beam, float(mu[0]), place))
    if not arcs:
        raise InputError(f"{path}: every beam has 0 MU. Calculate the plan, then export it.")
    return template, arcs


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


def _arc(path: Path, beam: Dataset, total_mu: float, place: str) -> Arc:
    points = list(beam.ControlPointSequence)
    edges_mm = leaf_edges_mm(path, beam)
    if len(points) != int(beam.get("NumberOfControlPoints") or len(points)):
        raise damaged(path, "a beam has not as many control points as it states")
    directions = [code(point, "GantryRotationDirection") for point in points]
    gantry_deg = _unwrapped(_series(path, points, "GantryAngle"), directions, place)
    couch_deg = _series(path, points, "PatientSupportAngle")
    if np.abs((couch_deg + 180) % 360 - 180).max() > _ROUNDING_DEG:
        raise InputError(f"{place}: its couch is turned, and rtalloc plans coplanar arcs. Export a plan without it.")
    collimator_deg = _series(path, points, "BeamLimitingDeviceAngle")
    if np.ptp(collimator_deg) > _ROUNDING_DEG:
        raise InputError(f"{place}: its collimator turns during the arc. Export a plan with a fixed collimator.")
    weights = _series(path, points, "CumulativeMetersetWeight")
    if weights[0] != 0 or weights[-1] <= 0 or (np.diff(weights) < 0).any():
        raise damaged(path, "a beam's CumulativeMetersetWeight does not rise from 0")

    jaws_mm = np.tile([-OPEN_MM, OPEN_MM], (len(points), 2, 1))
    types = [code(device, "RTBeamLimitingDeviceType") for device in beam.BeamLimitingDeviceSequence]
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


def _unwrapped(gantry_deg: np.ndarray, directions: list[str], place: str) -> np.ndarray:
    """Return angles that only rise, or only fall, from a first one between -180° and 180°."""
    ways = {direction for direction in directions[:-1] if direction in ("CW", "CC")}
    if len(ways) != 1:
        fault = "it turns both ways" if ways else "its gantry stands still, so it is no arc"
        raise InputError(f"{place}: {fault}. Give a VMAT plan, or use this one as `template_plan`.")
    way = 1 if "CW" in ways else -1
    turns_deg = np.maximum((way * np.diff(gantry_deg) + _ROUNDING_DEG) % 360 - _ROUNDING_DEG, 0)
    if len(turns_deg) == 1 and turns_deg[0] < _ROUNDING_DEG:  # back at its start, after one whole turn
        turns_deg[0] = 360
    if not 1 <= turns_deg.sum() <= 360 + _ROUNDING_DEG:
        raise InputError(f"{place}: its gantry turns {turns_deg.sum():g}°. Give arcs of 1° to 360°.")
    first_deg = (gantry_deg[0] + 180 * way) % (360 * way) - 180 * way
    return first_deg + way * np.r_[0, np.cumsum(turns_deg)]
