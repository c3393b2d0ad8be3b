"""A generated chest with an arc plan for two lung targets, as DICOM. No optimiser made the plan."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.arc_plan import dicom_bytes, link_structures, plan_dataset
from rtalloc.arc.files.plan_template import generic_template
from rtalloc.arc.settings.presets import preset_limits
from rtalloc.formats.files import write_atomic

LUNG_CASE = """\
# How fast can an approved plan's dose be given? The plan and the chest in lung/ are generated.
kind = "vmat"
synthetic = true
dicom = "lung"              # the structure set's folder. A CT and the plan's RT Dose are used if they are there
start_plan = "lung/RP.dcm"
total_time_s = "shortest"   # or the seconds, for all arcs

# [same_dose]               # the gamma test that counts as the same dose
# percent = 2
# mm = 2
# pass_percent = 95

# [machine]                 # by default the preset that has the plan's leaves, at the plan's dose rate
# leaf_speed_mm_s = 22.5
"""
# Ellipsoids as centre and radii, in mm from the isocentre: to the left, the back and the head.
_TARGETS = {"PTV_large": ((4, 2, -16), (25, 22, 24)), "PTV_small": ((-10, -8, 32), (16, 16, 17))}
_ORGANS = {
    "BODY": ((60, 0, 0), (165, 110, np.inf)),
    "Lung_R": ((-12, 0, 0), (58, 75, 110)),
    "Lung_L": ((135, 0, 0), (55, 72, 105)),
    "Heart": ((78, -35, -45), (45, 40, 45)),
    "Oesophagus": ((55, 28, 0), (8, 8, np.inf)),
    "SpinalCord": ((60, 62, 0), (6, 6, np.inf)),
}
_PLANES_MM = np.arange(-96.0, 97.0, 3.0)
_MARGIN_MM = 4.0  # of the leaves around a target
_SWEEP_DEG = 50.0  # in which the window crosses the targets and comes back
_GAP_MM = 0.6


def write_lung(folder: Path, arcs: list[Arc]) -> None:
    """Write RS.dcm, and RP.dcm with these arcs for five fractions."""
    template = generic_template(arcs[0].leaf_edges_mm, x_jaws=True)
    template = replace(template, plan=template.plan | {"PatientID": "SYNTHETIC-CHEST"})
    plan = plan_dataset(template, arcs, 600, fractions=5)
    shapes = _ORGANS | _TARGETS
    structures = link_structures(plan, {name: _loops_mm(*shape) for name, shape in shapes.items()})
    write_atomic(folder / "RS.dcm", dicom_bytes(structures))
    write_atomic(folder / "RP.dcm", dicom_bytes(plan))


def lung_arcs(first_deg: float = -179, last_deg: float = 21, step_deg: float = 4, total_mu: float = 2200) -> list[Arc]:
    """Return an arc there and one back, on 2.5 mm leaves, with jaws that track them."""
    gantry_deg = np.linspace(first_deg, last_deg, round(abs(last_deg - first_deg) / step_deg) + 1)
    return [_arc(gantry_deg, 30, total_mu / 2), _arc(gantry_deg[::-1], 330, total_mu / 2)]


def _loops_mm(centre_mm: tuple[float, ...], radii_mm: tuple[float, ...]) -> list[np.ndarray]:
    turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    loops_mm = []
    for z_mm in _PLANES_MM:
        squared_size = 1 - ((z_mm - centre_mm[2]) / radii_mm[2]) ** 2
        if squared_size > 0.02:
            x_mm = centre_mm[0] + np.sqrt(squared_size) * radii_mm[0] * np.cos(turn)
            y_mm = centre_mm[1] + np.sqrt(squared_size) * radii_mm[1] * np.sin(turn)
            loops_mm.append(np.column_stack([x_mm, y_mm, np.full(len(turn), z_mm)]))
    return loops_mm


def _arc(gantry_deg: np.ndarray, collimator_deg: float, total_mu: float) -> Arc:
    """A ragged window sweeps to and fro across the targets, so that most of the beam ends in the leaves."""
    edges_mm = np.array(preset_limits("truebeam-hd")["leaf_edges_mm"], dtype=float)
    rows_mm = (edges_mm[:-1] + edges_mm[1:]) / 2
    low_mm, high_mm = _outline_mm(gantry_deg, collimator_deg, rows_mm)
    is_open = high_mm > low_mm
    phase = 2 * np.pi * gantry_deg[:, None] / _SWEEP_DEG + rows_mm / 20 + 0.5 * np.sin(rows_mm + collimator_deg)
    middle = 0.5 + 0.4 * np.sin(phase)
    half_width = 0.26 + 0.08 * np.sin(0.37 * phase + rows_mm / 7)
    left_mm, right_mm = low_mm + (high_mm - low_mm) * np.clip([middle - half_width, middle + half_width], 0, 1)
    right_mm = np.maximum(right_mm, left_mm + _GAP_MM)

    x_jaws_mm = [left_mm.min(axis=1) - 2, right_mm.max(axis=1) + 2]
    y_jaws_mm = [np.where(is_open, edges_mm[:-1], 0).min(axis=1), np.where(is_open, edges_mm[1:], 0).max(axis=1)]
    jaws_mm = np.array([x_jaws_mm, y_jaws_mm]).transpose(2, 0, 1)
    weights = 1 + 0.2 * np.cos(np.radians(2 * gantry_deg[1:] + collimator_deg))
    mu = total_mu * np.r_[0, np.cumsum(weights)] / weights.sum()
    return Arc(gantry_deg, mu, left_mm.round(2), right_mm.round(2), edges_mm, jaws_mm.round(2), collimator_deg)


def _outline_mm(gantry_deg: np.ndarray, collimator_deg: float, rows_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the targets begin and end along each pair, as [point, pair]. Both are 0 where it misses them."""
    gantry = np.radians(gantry_deg)[:, None]
    collimator = np.radians(collimator_deg)
    lows_mm = []
    highs_mm = []
    for (left_mm, back_mm, head_mm), radii_mm in _TARGETS.values():
        across_mm = left_mm * np.cos(gantry) + back_mm * np.sin(gantry)
        x_mm = across_mm * np.cos(collimator) + head_mm * np.sin(collimator)
        y_mm = head_mm * np.cos(collimator) - across_mm * np.sin(collimator)
        squared_mm2 = (np.mean(radii_mm) + _MARGIN_MM) ** 2 - (rows_mm - y_mm) ** 2
        half_mm = np.sqrt(np.where(squared_mm2 > 0, squared_mm2, np.nan))
        lows_mm.append(x_mm - half_mm)
        highs_mm.append(x_mm + half_mm)
    return np.nan_to_num(np.fmin.reduce(lows_mm)), np.nan_to_num(np.fmax.reduce(highs_mm))
