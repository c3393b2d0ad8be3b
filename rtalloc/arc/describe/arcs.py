"""From matched segments to arcs, and from an arc to the record of its motion."""

from collections.abc import Sequence

import numpy as np

from rtalloc.arc.control_points import Arc, on_leaves
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.files.plan_template import OPEN_MM, Template
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.maths.carriage import widest_span_mm
from rtalloc.arc.maths.delivery import seconds
from rtalloc.arc.maths.model import Machine, Trajectory
from rtalloc.arc.maths.repair import pair_at
from rtalloc.arc.records import Aperture, ArcMotion

_APERTURES = 6  # that are drawn, of each arc


def matched_arcs(case: ArcCase, template: Template, trajectories: Sequence[Trajectory]) -> list[Arc]:
    """Join each arc's segments, on the template's leaves, with the jaws that it has on the maps' edges."""
    maps = case.maps
    half_mm = maps.fluence_mu.shape[2] * maps.bixel_mm / 2
    x_jaws_mm = [-half_mm, half_mm] if template.has_jaws(0) else [-OPEN_MM, OPEN_MM]
    y_jaws_mm = maps.row_edges_mm[[0, -1]] if template.has_jaws(1) else [-OPEN_MM, OPEN_MM]
    jaws_mm = np.array([x_jaws_mm, y_jaws_mm])
    # Pairs outside the map stand at the smallest gap if a jaw hides them, and else shut.
    parked_gap_mm = case.machine.min_gap_mm if template.has_jaws(1) else 0.0
    arcs = []
    for segments in maps.arcs:
        joined = _joined(maps, segments, [trajectories[index] for index in segments], jaws_mm)
        arcs.append(on_leaves(joined, template.leaf_edges_mm, parked_gap_mm))
    return arcs


def _joined(maps: ArcMaps, segments: np.ndarray, paths: list[Trajectory], jaws_mm: np.ndarray) -> Arc:
    intervals = np.array([len(path.mu) - 1 for path in paths])
    turns_deg = np.repeat(maps.turn_deg[segments] / intervals, intervals)
    interval_mu = np.concatenate([np.diff(path.mu) for path in paths])
    return Arc(
        gantry_deg=maps.gantry_start_deg[segments[0]] + np.r_[0, np.cumsum(turns_deg)],
        mu=np.r_[0, np.cumsum(interval_mu)],
        left_mm=np.vstack([paths[0].left_mm[:1], *(path.left_mm[1:] for path in paths)]),
        right_mm=np.vstack([paths[0].right_mm[:1], *(path.right_mm[1:] for path in paths)]),
        leaf_edges_mm=maps.row_edges_mm,
        jaws_mm=np.tile(jaws_mm, (len(turns_deg) + 1, 1, 1)),
        collimator_deg=float(maps.collimator_deg[segments[0]]),
    )


def written_paths(arcs: Sequence[Arc], maps: ArcMaps, machine: Machine, intervals: Sequence[int]) -> list[Trajectory]:
    """Cut arcs that have the matched intervals, but other leaves or MU, into segments of so many intervals each."""
    row_middles_mm = (maps.row_edges_mm[:-1] + maps.row_edges_mm[1:]) / 2
    by_arc_mm = []
    for arc in arcs:
        pairs = pair_at(arc.leaf_edges_mm, row_middles_mm)
        by_arc_mm.append(np.clip([arc.left_mm[:, pairs], arc.right_mm[:, pairs]], *arc.jaws_mm[0, 0]))
    starts_mm = np.hstack([leaves_mm[:, :-1] for leaves_mm in by_arc_mm])  # [bank, interval, row]
    ends_mm = np.hstack([leaves_mm[:, 1:] for leaves_mm in by_arc_mm])
    interval_mu = np.concatenate([np.diff(arc.mu) for arc in arcs])
    interval_s = np.concatenate([seconds(arc, machine) for arc in arcs])
    paths = []
    for own in np.split(np.arange(len(interval_mu)), np.cumsum(intervals)[:-1]):
        left_mm, right_mm = np.hstack([starts_mm[:, own[:1]], ends_mm[:, own]])
        time_s = np.r_[0, np.cumsum(interval_s[own])]
        paths.append(Trajectory(time_s, np.r_[0, np.cumsum(interval_mu[own])], left_mm, right_mm))
    return paths


def arc_motion(arc: Arc, machine: Machine) -> ArcMotion:
    gap_mm = arc.right_mm - arc.left_mm
    drawn_points = np.unique((np.arange(_APERTURES) + 0.5) * (len(arc.mu) - 1) // _APERTURES).astype(int)
    return ArcMotion(
        collimator_deg=arc.collimator_deg,
        gantry_deg=arc.gantry_deg.round(6),
        mu=np.diff(arc.mu).round(9),
        seconds=seconds(arc, machine).round(9),
        travel_mm=arc.travel_mm.round(9),
        least_gap_mm=gap_mm[:, gap_mm.any(axis=0)].min(initial=2 * OPEN_MM),
        widest_span_mm=widest_span_mm(arc, machine),
        apertures=[_aperture(arc, point) for point in drawn_points],
    )


def _aperture(arc: Arc, point: int) -> Aperture:
    x_jaws_mm, y_jaws_mm = arc.jaws_mm[point]
    edges_mm = arc.leaf_edges_mm.clip(*y_jaws_mm)
    shown = np.diff(edges_mm) > 0
    mu = arc.mu[point + 1] - arc.mu[point]
    turn_deg = abs(arc.gantry_deg[point + 1] - arc.gantry_deg[point])
    return Aperture(
        gantry_deg=round(arc.gantry_deg[point], 3),
        mu_per_deg=float(mu / (turn_deg or 1)),
        edges_mm=np.unique(edges_mm),
        left_mm=arc.left_mm[point, shown].clip(*x_jaws_mm).round(1),
        right_mm=arc.right_mm[point, shown].clip(*x_jaws_mm).round(1),
    )
