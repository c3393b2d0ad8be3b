"""The gantry's end stop at 180°, which a C-arm machine cannot turn through.

A plan that names exactly 180° does not say from which side the gantry gets there. So arcs keep 0.1° clear of it: a
whole turn runs from 180.1° to 179.9°, and one from 90° to 270° becomes 90° to 179.9° and 180.1° to 270°.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.maths.delivery import at_points, places_of

CLEAR_DEG = 0.1
_SHORTEST_DEG = 2.0  # a shorter part beyond the stop makes no arc of its own, and is drawn in instead
_DRAWN_IN_DEG = 1.0  # control points this near to an end move with it


def stops_passed_deg(gantry_deg: np.ndarray) -> np.ndarray:
    """Return the angles, not wrapped, at which a path must be cut."""
    first_deg = 180 + 360 * np.ceil((gantry_deg.min() + _SHORTEST_DEG - 180) / 360)
    return np.arange(first_deg, gantry_deg.max() - _SHORTEST_DEG, 360)


def with_points_at_stop(arc: Arc) -> Arc:
    """Return the same motion with a control point wherever it must be cut."""
    places = places_of(arc, stops_passed_deg(arc.gantry_deg))
    return at_points(arc, np.union1d(places, np.arange(len(arc.mu)))) if len(places) else arc


def clear_of_stop(arcs: Sequence[Arc]) -> list[Arc]:
    """Cut each arc at its control point nearest to 180°, and draw the ends in. Intervals keep their leaves and MU."""
    parts = []
    for arc in arcs:
        cuts = [np.abs(arc.gantry_deg - stop_deg).argmin() for stop_deg in stops_passed_deg(arc.gantry_deg)]
        for first, last in pairwise(sorted({0, *cuts, len(arc.mu) - 1})):
            points = slice(first, last + 1)
            part = replace(
                arc,
                gantry_deg=_drawn_in(arc.gantry_deg[points]),
                mu=arc.mu[points] - arc.mu[first],
                left_mm=arc.left_mm[points],
                right_mm=arc.right_mm[points],
                jaws_mm=arc.jaws_mm[points],
            )
            parts.append(part)
    return parts


def _drawn_in(gantry_deg: np.ndarray) -> np.ndarray:
    """Move the ends of a path that lies mostly between two stops, until all of it does."""
    low_deg = gantry_deg.min()
    high_deg = gantry_deg.max()
    turn_deg = high_deg - low_deg
    if not turn_deg:
        return gantry_deg
    top_deg = 360 * np.round((low_deg + high_deg) / 720)  # where the gantry stands upright
    reach_deg = 180 - CLEAR_DEG
    kept_deg = min(turn_deg, CLEAR_DEG)
    low_shift_deg = np.clip(low_deg, top_deg - reach_deg, top_deg + reach_deg - kept_deg) - low_deg
    high_shift_deg = np.clip(high_deg, top_deg - reach_deg + kept_deg, top_deg + reach_deg) - high_deg
    moved_deg = min(max(_DRAWN_IN_DEG, 2 * abs(low_shift_deg), 2 * abs(high_shift_deg)), turn_deg)
    near_low = (1 - (gantry_deg - low_deg) / moved_deg).clip(0)
    near_high = (1 - (high_deg - gantry_deg) / moved_deg).clip(0)
    return gantry_deg + low_shift_deg * near_low + high_shift_deg * near_high
