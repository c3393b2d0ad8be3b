"""An RT Plan's fluence, binned into a map for each segment of its arcs."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc import limits
from rtalloc.arc.control_points import Arc, overlap_mm
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.files.plan_template import OPEN_MM
from rtalloc.errors import InputError

_MOMENTS = 16  # in each interval between two control points, or more where a leaf goes further than so many mm


def binned_plan(path: Path, bixel_mm: float, segment_deg: float) -> dict[str, Any]:
    """Return the arrays of `ArcMaps`, on the smallest map around the isocentre that holds all the fluence."""
    _, arcs = read_arcs(path)
    counts = [max(1, round(np.ptp(arc.gantry_deg) / segment_deg)) for arc in arcs]
    half = math.ceil(OPEN_MM / bixel_mm)
    limits.require_within(sum(counts), limits.MAP_SEGMENTS, f"{path}, segments", "Raise `segment_deg`.")
    limits.require_within(sum(counts) * 4 * half**2, limits.MAP_BIXELS, f"{path}, bixels", "Raise `bixel_mm`.")
    edges_mm = np.arange(-half, half + 1) * bixel_mm
    borders_deg = [
        np.linspace(arc.gantry_deg[0], arc.gantry_deg[-1], count + 1) for arc, count in zip(arcs, counts, strict=True)
    ]
    fluence_mu = np.concatenate([_binned(*each, edges_mm) for each in zip(arcs, borders_deg, strict=True)]).round(6)
    if not fluence_mu.any():
        raise InputError(f"{path}: its leaves or jaws are shut throughout. Give a plan that was optimised.")
    rows, columns = np.ceil(np.abs(np.argwhere(fluence_mu.any(axis=0)) + 0.5 - half).max(axis=0)).astype(int)
    return {
        "fluence_mu": fluence_mu[:, half - rows : half + rows, half - columns : half + columns] + 0.0,
        "gantry_start_deg": np.concatenate([borders[:-1] for borders in borders_deg]),
        "gantry_stop_deg": np.concatenate([borders[1:] for borders in borders_deg]),
        "arc_number": np.repeat(np.arange(len(arcs)), counts),
        "collimator_deg": np.repeat([arc.collimator_deg for arc in arcs], counts),
    }


def _binned(arc: Arc, borders_deg: np.ndarray, edges_mm: np.ndarray) -> np.ndarray:
    """Return MU as [segment, row, column], with everything held still for each of many moments."""
    way, last = np.sign(borders_deg[-1] - borders_deg[0]), len(arc.mu) - 1
    borders = np.interp(way * borders_deg[1:-1], way * arc.gantry_deg, np.arange(last + 1))
    travel_mm = np.abs(np.diff([arc.left_mm, arc.right_mm], axis=1)).max(axis=(0, 2)).clip(_MOMENTS, 2 * OPEN_MM)
    cuts = [np.linspace(point, point + 1, int(moments) + 1) for point, moments in enumerate(travel_mm)]
    places = np.union1d(np.concatenate(cuts), borders)
    given_mu = np.diff(np.interp(places, np.arange(last + 1), arc.mu))
    fluence_mu = np.zeros((len(borders) + 1, len(edges_mm) - 1, len(edges_mm) - 1))
    for place, mu in zip((places[:-1] + places[1:]) / 2, given_mu, strict=True):
        point, share = min(int(place), last - 1), place - min(int(place), last - 1)
        left_mm, right_mm, (x_mm, y_mm) = (
            (1 - share) * values[point] + share * values[point + 1]
            for values in (arc.left_mm, arc.right_mm, arc.jaws_mm)
        )
        open_mm = np.diff(np.clip(edges_mm.clip(*x_mm), left_mm[:, None], right_mm[:, None]))
        fluence_mu[np.searchsorted(borders, place)] += (
            mu * overlap_mm(edges_mm.clip(*y_mm), arc.leaf_edges_mm) @ open_mm
        )
    return fluence_mu / (edges_mm[1] - edges_mm[0]) ** 2
