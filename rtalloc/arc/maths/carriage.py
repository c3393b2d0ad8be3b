"""How far the leaves of a bank may reach out of their carriage.

A carriage that follows its leaves bounds their span at each control point. A fixed one stands behind its X jaw for the
whole arc: with a span of 150 mm and jaws at ±100 mm, left leaves reach up to +50 mm, and right ones down to -50 mm.
"""

import math

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.maths.model import Machine

_ROUNDING_MM = 0.02


def jaws_within_reach(jaws_mm: np.ndarray, machine: Machine) -> np.ndarray:
    """Close X jaws [..., x or y, low or high] until the two banks can meet between them."""
    if not (machine.fixed_carriage and machine.has_x_jaws):
        return jaws_mm
    x_mm = jaws_mm[..., 0, :]
    middle_mm = (x_mm.min() + x_mm.max()) / 2
    reach_mm = machine.max_span_mm - _ROUNDING_MM
    return np.stack([x_mm.clip(middle_mm - reach_mm, middle_mm + reach_mm), jaws_mm[..., 1, :]], axis=-2)


def furthest_tips_mm(jaws_mm: np.ndarray, machine: Machine) -> tuple[float, float]:
    """Return the highest place of a left leaf, and the lowest of a right one, for jaws [..., x or y, low or high].

    On a fixed carriage, leaves that stay between their own jaw and these places keep the span.
    """
    if not (machine.fixed_carriage and machine.has_x_jaws):
        return math.inf, -math.inf
    return jaws_mm[..., 0, 0].min() + machine.max_span_mm, jaws_mm[..., 0, 1].max() - machine.max_span_mm


def widest_span_mm(arc: Arc, machine: Machine) -> float:
    """Return the figure that `machine.max_span_mm` limits."""
    if not machine.fixed_carriage:
        return np.ptp([arc.left_mm, arc.right_mm], axis=2).max()
    spans_mm = [np.ptp(arc.left_mm), np.ptp(arc.right_mm)]
    if machine.has_x_jaws:
        spans_mm += [arc.left_mm.max() - arc.jaws_mm[:, 0, 0].min(), arc.jaws_mm[:, 0, 1].max() - arc.right_mm.min()]
    return max(spans_mm)
