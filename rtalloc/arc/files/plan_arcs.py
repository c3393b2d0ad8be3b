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
        groups = [
            {text(each, "ReferencedBeamNumber"): numbers(each, "BeamMeterset") for each in references}
            for group in plan.get("FractionGroupSequence", [])
            if (references := group.get("ReferencedBeamSequence"))
        ]
        used = [group for group in groups if any(text(beam, "BeamNumber") in group for beam in beams)]
        if len(used) > 1:
            raise InputError(f"{path} has {len(used)} fraction groups, which are not given on the same days. {_FIX}")
        arcs = []
        for beam in beams:
            place = f"{path}, {listing([beam])}"
            mu = (used[0] if used else {}).get(text(beam, "BeamNumber"), np.array([]))
            if len(mu) != 1 or not 0 <= mu[0] <= limits.MAP_FLUENCE_MU:
                raise InputError(f"{place}: it states no MU (BeamMeterset). Calculate the plan, then export it.")
            if mu[0] > 0:
                arcs.append(_arc(path, beam, float(mu[0]), place))
    if not arcs:
        raise InputError(f"{path}: every beam has 0 MU. Calculate the plan, then export it.")
    return template, arcs


def _arc(path: Path, beam: Dataset, total_mu: float, place: str) -> Arc:
    points, edges_mm = list(beam.ControlPointSequence), leaf_edges_mm(path, beam)
    if len(points) != int(beam.get("NumberOfControlPoints") or len(points)):
        raise damaged(path, "a beam has not as many control points as it states")

    def held(values: list[np.ndarray], what: str, size: int) -> np.ndarray:
        """A value holds until a later control point changes it."""
        given = np.array([len(value) > 0 for value in values])
        if not given[0] or any(len(value) not in (0, size) or not (np.abs(value) < 1e6).all() for value in values):
            raise damaged(path, f"a beam's control points lack {what}")
        return np.array([values[index] for index in np.maximum.accumulate(given * np.arange(len(values)))])

    def series(keyword: str) -> np.ndarray:
        return held([numbers(point, keyword) for point in points], keyword, 1)[:, 0]

    gantry_deg = _unwrapped(series("GantryAngle"), [code(point, "GantryRotationDirection") for point in points], place)
    if np.abs((series("PatientSupportAngle") + 180) % 360 - 180).max() > _ROUNDING_DEG:
        raise InputError(f"{place}: its couch is turned, and rtalloc plans coplanar arcs. Export a plan without it.")
    collimator_deg = series("BeamLimitingDeviceAngle")
    if np.ptp(collimator_deg) > _ROUNDING_DEG:
        raise InputError(f"{place}: its collimator turns during the arc. Export a plan with a fixed collimator.")
    weights = series("CumulativeMetersetWeight")
    if weights[0] != 0 or weights[-1] <= 0 or (np.diff(weights) < 0).any():
        raise damaged(path, "a beam's CumulativeMetersetWeight does not rise from 0")

    given = [
        {code(each, "RTBeamLimitingDeviceType"): numbers(each, "LeafJawPositions") for each in devices}
        for devices in (point.get("BeamLimitingDevicePositionSequence", []) for point in points)
    ]
    jaws_mm = np.tile([-OPEN_MM, OPEN_MM], (len(points), 2, 1))
    types = [code(device, "RTBeamLimitingDeviceType") for device in beam.BeamLimitingDeviceSequence]
    for kind in types:
        size = 2 if kind in JAW_AXES else 2 * (len(edges_mm) - 1)
        values_mm = held([each.get(kind, np.array([])) for each in given], f"positions for {kind}", size)
        if kind in JAW_AXES:
            jaws_mm[:, JAW_AXES[kind]] = values_mm
        else:
            left_mm, right_mm = np.split(values_mm, 2, axis=1)
    if "MLCY" in types:  # a quarter turn back, the leaves travel along x
        left_mm, right_mm, collimator_deg = -right_mm, -left_mm, collimator_deg - 90
        jaws_mm = np.stack([-jaws_mm[:, 1, ::-1], jaws_mm[:, 0]], axis=1)
    mu = total_mu * weights / weights[-1]
    return Arc(gantry_deg, mu, left_mm, np.maximum(right_mm, left_mm), edges_mm, jaws_mm, collimator_deg[0] % 360)


def _unwrapped(gantry_deg: np.ndarray, directions: list[str], place: str) -> np.ndarray:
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
