"""An RT Plan's fluence, binned into a map for each segment of its arcs."""

import math
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.arc.control_points import Arc, overlap_mm
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.files.plan_template import OPEN_MM
from rtalloc.errors import InputError

_MOMENTS = 16  # in each interval between two control points, or more where a leaf goes further than so many mm


def binned_plan(path: Path, bixel_mm: float, segment_deg: float) -> ArcMaps:
    """Return the plan's fluence on the smallest map around the isocentre that holds all the fluence."""
    _, arcs = read_arcs(path)
    counts = [max(1, round(np.ptp(arc.gantry_deg) / segment_deg)) for arc in arcs]
    half = math.ceil(OPEN_MM / bixel_mm)
    limits.require_within(sum(counts), limits.MAP_SEGMENTS, f"{path}, segments", "Raise `segment_deg`.")
    limits.require_within(sum(counts) * 4 * half**2, limits.MAP_BIXELS, f"{path}, bixels", "Raise `bixel_mm`.")
    edges_mm = np.arange(-half, half + 1) * bixel_mm
    borders_deg = [
        np.linspace(arc.gantry_deg[0], arc.gantry_deg[-1], count + 1) for arc, count in zip(arcs, counts, strict=True)
    ]
    by_arc = [_binned(arc, borders, edges_mm) for arc, borders in zip(arcs, borders_deg, strict=True)]
    fluence_mu = np.concatenate(by_arc).round(6)
    if not fluence_mu.any():
        raise InputError(f"{path}: its leaves or jaws are shut throughout. Give a plan that was optimised.")
    from_centre = np.abs(np.argwhere(fluence_mu.any(axis=0)) + 0.5 - half)
    rows, columns = np.ceil(from_centre.max(axis=0)).astype(int)
    note = f"The RT Plan's fluence is binned into segments of about {segment_deg:g}° and bixels of {bixel_mm:g} mm."
    return ArcMaps(
        fluence_mu=fluence_mu[:, half - rows : half + rows, half - columns : half + columns] + 0.0,
        gantry_start_deg=np.concatenate([borders[:-1] for borders in borders_deg]),
        gantry_stop_deg=np.concatenate([borders[1:] for borders in borders_deg]),
        bixel_mm=bixel_mm,
        arc_number=np.repeat(np.arange(len(arcs)), counts),
        collimator_deg=np.repeat([arc.collimator_deg for arc in arcs], counts),
        credit=note,
    )


def _binned(arc: Arc, borders_deg: np.ndarray, edges_mm: np.ndarray) -> np.ndarray:
    """Return MU as [segment, row, column], with everything held still for each of many moments.

    Place 2.5 lies halfway between control points 2 and 3.
    """
    points = np.arange(len(arc.mu))
    way = np.sign(borders_deg[-1] - borders_deg[0])
    border_places = np.interp(way * borders_deg[1:-1], way * arc.gantry_deg, points)
    moments = arc.travel_mm.clip(_MOMENTS, 2 * OPEN_MM).astype(int)
    cuts = [np.linspace(point, point + 1, count + 1) for point, count in enumerate(moments)]
    places = np.union1d(np.concatenate(cuts), border_places)
    given_mu = np.diff(np.interp(places, points, arc.mu))
    fluence_mu = np.zeros((len(borders_deg) - 1, len(edges_mm) - 1, len(edges_mm) - 1))
    for place, mu in zip((places[:-1] + places[1:]) / 2, given_mu, strict=True):
        x_jaws_mm, y_jaws_mm = _at(place, arc.jaws_mm)
        left_mm, right_mm = _at(place, arc.left_mm), _at(place, arc.right_mm)
        open_mm = np.diff(np.clip(edges_mm.clip(*x_jaws_mm), left_mm[:, None], right_mm[:, None]))
        height_mm = overlap_mm(edges_mm.clip(*y_jaws_mm), arc.leaf_edges_mm)
        fluence_mu[np.searchsorted(border_places, place)] += mu * height_mm @ open_mm
    return fluence_mu / (edges_mm[1] - edges_mm[0]) ** 2


def _at(place: float, values: np.ndarray) -> np.ndarray:
    """Interpolate values [point, ...]."""
    point = min(int(place), len(values) - 2)
    share = place - point
    return (1 - share) * values[point] + share * values[point + 1]
