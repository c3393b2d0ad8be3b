import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from rtalloc.engine.bounds import curve_bounds, weakest_shape

UNKNOWN = -math.inf, math.inf


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.lists(st.floats(0, 1e3), max_size=12), st.sampled_from(["convex", "monotone", "any"]), st.booleans(), st.data()
)
def test_bounds_hold_the_true_curve(gains, shape, has_range, data):
    curve = 7 - np.r_[0, np.cumsum(sorted(gains, reverse=True) if shape == "convex" else gains)]
    curve = np.array(data.draw(st.permutations(curve))) if shape == "any" else curve
    values = {k: curve[k] for k in data.draw(st.sets(st.integers(0, len(gains))))}
    low, high = curve_bounds(values, len(curve), shape, (curve.min(), curve.max()) if has_range else UNKNOWN)
    assert (low <= curve + 1e-9).all() and (curve - 1e-9 <= high).all() and (low <= high).all()
    assert all(low[k] == cost == high[k] for k, cost in values.items())
    assert weakest_shape(shape, values, curve.max()) == shape


@pytest.mark.parametrize("shape", ["convex", "monotone"])
@pytest.mark.parametrize("seed", range(6))
def test_bounds_are_as_tight_as_a_linear_programme_over_all_such_curves(shape, seed):
    rng, width = np.random.default_rng(seed), 8
    curve = 90 - np.r_[0, np.cumsum(np.sort(rng.uniform(0, 12, width - 1))[::-1])]
    values = {k: curve[k] for k in rng.choice(width, 1 + seed % 4, replace=False)}
    rows = [np.diff(np.eye(width), axis=0), *([-np.diff(np.eye(width), 2, axis=0)] if shape == "convex" else [])]
    rows, limits = np.vstack(rows), [(values.get(k, 0), values.get(k, 100)) for k in range(width)]
    for sign, bound in zip((1, -1), curve_bounds(values, width, shape, (0, 100)), strict=True):
        extremes = [sign * linprog(sign * unit, rows, np.zeros(len(rows)), bounds=limits).fun for unit in np.eye(width)]
        assert bound == pytest.approx(extremes)


def test_without_a_range_nothing_is_guessed():
    low, high = curve_bounds({1: 5.0}, 3, "convex", UNKNOWN)
    assert (low.tolist(), high.tolist()) == ([5, 5, -math.inf], [math.inf, 5, 5])


@pytest.mark.parametrize(
    ("costs", "shape"),
    [
        ([9, 5, 3, 2], "convex"),
        ([1211, 250, 124, 100, 14, 1, 0], "monotone"),
        ([9, 5, 6], "any"),
        ([9e-9, 5e-9, 6e-9], "any"),
        ([1e9, 1, 1.5], "any"),
        ([9, 5, 5 + 1e-12], "convex"),
        ([1, 0, 1e-17], "convex"),
    ],
)
def test_weakest_shape(costs, shape):
    assert weakest_shape("convex", dict(enumerate(costs))) == shape


def test_a_drop_too_steep_for_the_range_is_not_convex():
    assert weakest_shape("convex", {1: 90, 2: 10}, ceiling=100) == "monotone"
    assert weakest_shape("convex", {1: 90, 2: 10}, ceiling=170) == "convex"
