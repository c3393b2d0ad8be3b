"""The matching stage: each trajectory is played in small time steps, and held against its map and the machine."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rtalloc.arc.checks.plan import Beam
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.records import MachineLimits
from rtalloc.core.checks.check import Check, close, compared, skipped, trusted
from rtalloc.core.records.saved import Saved, Share

STEPS_PER_CELL = 50  # the error of the midpoint rule falls with its square
ROUNDING = 1e-7  # mm, s or MU by which a limit may seem broken
FLUENCE_TOLERANCE = 1e-5  # of a segment's MU, in any cell


@dataclass(frozen=True)
class Matching:
    maps: ArcMaps
    machine: MachineLimits
    step_s: float

    @property
    def gantry_speed_deg_s(self) -> float:
        return self.machine.gantry_speed_deg_s or math.inf


@dataclass(frozen=True, eq=False)
class _Segment:
    index: int
    share: Share
    time_s: np.ndarray  # [point]
    mu: np.ndarray  # [point], cumulative
    leaves_mm: np.ndarray  # [left or right, point, row]


def check_matching(saved: Saved, case: Matching, beams: list[Beam]) -> Iterator[Check]:
    """`beams` are those of plan.dcm, if it should hold the trajectories as they are."""
    settings = saved.case.settings
    shares = saved.result.allocation
    maps = case.maps
    yield compared("The segments and the total time are the case's", _problem_differences(saved, case))
    segments = [_segment(index, share, maps) for index, share in enumerate(shares) if share.value is not None]
    yield compared(
        "Every trajectory keeps the machine's limits",
        _named(segments, lambda segment: _broken_limits(segment, case)),
    )
    if settings["boundaries"] == "linked":
        yield compared("Each segment starts where the last one ends", _jumps(segments, maps))
    yield compared(
        "Playing each trajectory in small time steps gives its fluence and its error",
        _named(segments, lambda segment: _fluence_differences(segment, maps, settings["sub_bixels"])),
    )
    if len(segments) < len(shares):
        yield skipped("The whole arc", "The run stopped before every segment had a trajectory.")
    else:
        yield compared("The arc's times, MU and errors add up", _delivery_differences(saved, segments, case))
        if beams:
            yield compared("plan.dcm holds these trajectories", _plan_differences(beams, segments, maps))
    yield trusted(
        "Leaf matching",
        "The values of times that were not chosen, the upper limits and the borders are taken as saved, and the maps "
        "are read by the same code as in the run. A better match than the search found may exist.",
    )


def _named(segments: list[_Segment], faults_of: Callable[[_Segment], Iterator[str]]) -> Iterator[str]:
    for segment in segments:
        for fault in faults_of(segment):
            yield f"{segment.share.name}: {fault}"


def _problem_differences(saved: Saved, case: Matching) -> Iterator[str]:
    total_s = saved.case.settings["total_time_s"]
    count = len(saved.result.allocation)
    if count != len(case.maps.fluence_mu):
        yield f"The result has {count} segments, but there are {len(case.maps.fluence_mu)} maps."
    # An arc that will be refined is matched in the gantry's whole steps, where the total holds fewer.
    least = np.ceil(np.abs(case.maps.turn_deg) / case.gantry_speed_deg_s / case.step_s - 1e-9).clip(1).sum()
    allowed = 0 if total_s == "shortest" else math.floor(total_s / case.step_s + 1e-9)
    steps = max(allowed, int(least))
    if steps != saved.case.problem.budget:
        yield f"The budget is saved as {saved.case.problem.budget} steps, but the total time holds {steps}."


def _segment(index: int, share: Share, maps: ArcMaps) -> _Segment:
    time_s, mu, left_mm, right_mm = (
        np.array(share.detail[key], dtype=float) for key in ("time_s", "mu", "left_mm", "right_mm")
    )
    if mu.shape != time_s.shape or not left_mm.shape == right_mm.shape == (len(time_s), maps.fluence_mu.shape[1]):
        raise ValueError(f"{share.name} lacks a time, an MU or a pair of leaves for some control point or row")
    leaves_mm = np.array([left_mm, right_mm])
    if not all(np.isfinite(values).all() for values in (time_s, mu, leaves_mm)):
        raise ValueError(f"{share.name} has a control point with a value that is not a number")
    return _Segment(index, share, time_s, mu, leaves_mm)


def _broken_limits(segment: _Segment, case: Matching) -> Iterator[str]:
    """Leaves move evenly, so a limit that holds at the control points holds between them."""
    maps = case.maps
    machine = case.machine
    share = segment.share
    duration_s = share.amount * case.step_s
    interval_s = 1 / machine.control_points_per_s
    expected_s = np.arange(round(duration_s / interval_s) + 1) * interval_s
    if expected_s.shape != segment.time_s.shape or np.abs(expected_s - segment.time_s).max() > ROUNDING:
        yield f"its control points are not {interval_s:g} s apart from 0 to {duration_s:g} s."
    if segment.mu[0] != 0:
        yield f"its MU start from {segment.mu[0]:g}, not from 0."
    angles_deg = [maps.gantry_start_deg[segment.index], maps.gantry_stop_deg[segment.index]]
    if not np.allclose([share.detail["gantry_start_deg"], share.detail["gantry_stop_deg"]], angles_deg):
        yield f"its saved angles are not the map's, {angles_deg[0]:g}° to {angles_deg[1]:g}°."
    if abs(angles_deg[1] - angles_deg[0]) / case.gantry_speed_deg_s > duration_s + ROUNDING:
        yield f"the gantry cannot turn from {angles_deg[0]:g}° to {angles_deg[1]:g}° in {duration_s:g} s."
    for point, mu in enumerate(np.diff(segment.mu)):
        if not -ROUNDING <= mu <= machine.dose_rate_mu_min / 60 * interval_s + ROUNDING:
            yield f"the dose rate after control point {point} is {60 * mu / interval_s:.6g} MU/min."
    left_mm, right_mm = segment.leaves_mm
    moves_mm = np.abs(np.diff(segment.leaves_mm, axis=1)).max(axis=0)
    half_mm = maps.fluence_mu.shape[2] * maps.bixel_mm / 2
    excess_mm = {
        "a leaf is {:.3g} mm outside the map": np.abs(segment.leaves_mm).max(axis=0) - half_mm,
        "the leaves are {:.3g} mm closer than the minimum gap": machine.min_gap_mm - (right_mm - left_mm),
        "a leaf sets out {:.3g} mm further than its speed allows": moves_mm - machine.leaf_speed_mm_s * interval_s,
    }
    for fault, excess in excess_mm.items():
        for point, row in np.argwhere(excess > ROUNDING):
            yield f"at control point {point}, in row {row + 1}, {fault.format(excess[point, row])}."


def _jumps(segments: list[_Segment], maps: ArcMaps) -> Iterator[str]:
    for before, after in pairwise(segments):
        jump_mm = np.abs(after.leaves_mm[:, 0] - before.leaves_mm[:, -1]).max(axis=0)
        is_next = after.index == before.index + 1 and maps.arc_number[after.index] == maps.arc_number[before.index]
        if is_next and jump_mm.max() > ROUNDING:
            yield (
                f"From {before.share.name} to {after.share.name}, a leaf of row "
                f"{jump_mm.argmax() + 1} jumps {jump_mm.max():.3g} mm."
            )


def simulate(mu: np.ndarray, leaves_mm: np.ndarray, width_mm: float, cells: int) -> np.ndarray:
    """Return the MU that reach each [row, cell], with the leaves held still for each of many short moments."""
    rows = leaves_mm.shape[2]
    tips = np.clip((leaves_mm / width_mm + 0.5) * cells, 0, cells)
    # By the cell that a tip is in: the MU given meanwhile, and those of them that reach that cell.
    whole, part = np.zeros((2, rows * (cells + 1)))
    for point, interval_mu in enumerate(np.diff(mu)):
        move = tips[:, point + 1] - tips[:, point]
        moments = STEPS_PER_CELL * max(math.ceil(np.abs(move).max()), 10)
        for start, travel, sign in zip(tips[:, point], move, (-1, 1), strict=True):
            tip = start + (np.arange(moments)[:, None] + 0.5) / moments * travel
            inside, cell = np.modf(tip)
            place = (cell.astype(int) + np.arange(rows) * (cells + 1)).ravel()
            whole += sign * interval_mu / moments * np.bincount(place, minlength=len(whole))
            part += sign * interval_mu / moments * np.bincount(place, inside.ravel(), len(whole))
    further_right = whole.reshape(rows, -1)[:, :0:-1].cumsum(axis=1)[:, ::-1]
    return further_right + part.reshape(rows, -1)[:, :-1]


def _fluence_differences(segment: _Segment, maps: ArcMaps, case_sub_bixels: int) -> Iterator[str]:
    target = maps.fluence_mu[segment.index]
    rows, columns = target.shape
    detail = segment.share.detail
    fine = detail["fine_sub_bixels"]
    if not 0 < fine <= 100:
        raise ValueError(f"{segment.share.name} has a fine grid of {fine} cells a bixel")
    played = simulate(segment.mu, segment.leaves_mm, columns * maps.bixel_mm, columns * fine)
    tolerance_mu = FLUENCE_TOLERANCE * abs(segment.mu[-1])
    for label, value, sub_bixels in (
        ("error", segment.share.value, case_sub_bixels),
        ("fine-grid error", detail["fine_ssdif"], fine),
    ):
        difference = played.reshape(rows, columns, sub_bixels, -1).mean(axis=3) - target[..., None]
        error = float(np.sum(difference**2) / sub_bixels)
        if not close(value, error, relative=1e-4, absolute=tolerance_mu**2 * target.size + 1e-12):
            yield f"the {label} is saved as {value:.6g} MU², but the trajectory gives {error:.6g} MU²."
    by_bixel = played.reshape(rows, columns, fine).mean(axis=2)
    saved_mu = np.array(detail["delivered_mu"], dtype=float).reshape(rows, columns)
    for row, column in np.argwhere(~(np.abs(by_bixel - saved_mu) <= tolerance_mu + 1e-6))[:1]:
        yield (
            f"row {row + 1}, column {column + 1} is saved as getting {saved_mu[row, column]:.4f} MU, "
            f"but the trajectory gives it {by_bixel[row, column]:.4f} MU."
        )


def _delivery_differences(saved: Saved, segments: list[_Segment], case: Matching) -> Iterator[str]:
    running_s = sum(_running_s(segment, case) for segment in segments)
    pause_s = _pause_s(segments, case) if saved.case.settings["boundaries"] == "free" else 0.0
    planned_s = sum(segment.time_s[-1] for segment in segments)
    recomputed = {
        "planned_time_s": planned_s,
        "beam_off_s": pause_s,
        "total_time_s": planned_s + pause_s,
        "machine_time_s": running_s + pause_s,
        "total_mu": sum(segment.mu[-1] for segment in segments),
        "ssdif": sum(segment.share.value or 0 for segment in segments),
        "fine_ssdif": sum(segment.share.detail["fine_ssdif"] for segment in segments),
    }
    for key, value in recomputed.items():
        stated = saved.result.analysis["delivery"][key]
        if not close(stated, value):
            yield f"{key} is saved as {stated}, but the trajectories give {value:.9g}."


def _running_s(segment: _Segment, case: Matching) -> float:
    machine = case.machine
    gantry_s = abs(case.maps.turn_deg[segment.index]) / (len(segment.mu) - 1) / case.gantry_speed_deg_s
    total_s = 0.0
    for point, mu in enumerate(np.diff(segment.mu)):
        move_mm = np.abs(segment.leaves_mm[:, point + 1] - segment.leaves_mm[:, point]).max()
        total_s += max(60 * mu / machine.dose_rate_mu_min, gantry_s, move_mm / machine.leaf_speed_mm_s)
    return total_s


def _pause_s(segments: list[_Segment], case: Matching) -> float:
    total_s = 0.0
    for (before, after), jump_deg in zip(pairwise(segments), case.maps.jump_deg, strict=True):
        move_mm = np.abs(after.leaves_mm[:, 0] - before.leaves_mm[:, -1]).max()
        total_s += max(move_mm / case.machine.leaf_speed_mm_s, abs(jump_deg) / case.gantry_speed_deg_s)
    return total_s


def _plan_differences(beams: list[Beam], segments: list[_Segment], maps: ArcMaps) -> Iterator[str]:
    """Compare interval by interval, since an arc that passes 180° is written as two beams."""
    written = [(beam, point) for beam in beams for point in range(len(beam.mu) - 1)]
    matched = [(segment, point) for segment in segments for point in range(len(segment.mu) - 1)]
    if len(written) != len(matched):
        yield f"It has {len(written)} intervals between control points, but the trajectories have {len(matched)}."
        return
    edges_mm = beams[0].edges_mm
    row = np.digitize((edges_mm[:-1] + edges_mm[1:]) / 2, maps.row_edges_mm) - 1
    inside = (row >= 0) & (row < maps.fluence_mu.shape[1])
    for (beam, beam_point), (segment, point) in zip(written, matched, strict=True):
        index = segment.index
        ends = [point, point + 1]
        beam_ends = [beam_point, beam_point + 1]
        angles_deg = np.linspace(maps.gantry_start_deg[index], maps.gantry_stop_deg[index], len(segment.mu))[ends]
        leaves_mm = segment.leaves_mm[:, ends][..., row[inside]]
        differences = {
            "a leaf by {:.3g} mm": beam.leaves_mm[:, beam_ends][..., inside] - leaves_mm,
            "the beam by {:.3g} MU": np.diff(beam.mu[beam_ends]) - np.diff(segment.mu[ends]),
            "the gantry by {:.3g}°": _beyond_drawing_in_deg(beam.gantry_deg[beam_ends], angles_deg, maps),
            "the collimator by {:.3g}°": _apart_deg(beam.collimator_deg, maps.collimator_deg[index]),
        }
        for what, difference in differences.items():
            size = np.abs(difference).max()
            if not size <= 2e-3:
                yield f"In {segment.share.name}, it differs: {what.format(size)}."


def _beyond_drawing_in_deg(written_deg: np.ndarray, matched_deg: np.ndarray, maps: ArcMaps) -> np.ndarray:
    """Return how far angles differ, less what keeping clear of 180° may move those near it."""
    shift_deg = max(np.abs(maps.turn_deg).max() / 2, 2) + 0.1
    is_near = _apart_deg(matched_deg, 180) <= 2 * shift_deg
    return (_apart_deg(written_deg, matched_deg) - shift_deg * is_near).clip(0)


def _apart_deg(first_deg: np.ndarray | float, second_deg: np.ndarray | float) -> np.ndarray:
    return np.abs((np.subtract(first_deg, second_deg) + 180) % 360 - 180)
