import numpy as np
import pytest
from scipy.optimize import linprog

from rtalloc.arc.maths.gantry import eased_seconds, speed_changes, speed_changes_slope
from rtalloc.arc.maths.model import Machine

MACHINE = Machine(gantry_acceleration_deg_s2=1.0)


def test_the_gantry_brakes_before_a_slow_interval_and_gathers_speed_after_it():
    interval_s = np.array([1 / 3] * 10 + [1.0] + [1 / 3] * 10)
    speeds = 2 / eased_seconds(interval_s, np.arange(0, -43, -2), MACHINE)
    from_slow_deg = 2 * np.abs(np.arange(21) - 10)
    assert speeds == pytest.approx(np.minimum(np.sqrt(2**2 + 2 * from_slow_deg), 6))


@pytest.mark.parametrize("seed", range(5))
def test_no_quicker_times_keep_the_limit(seed):
    random = np.random.default_rng(seed)
    turn_deg = random.uniform(0.2, 4, 15)
    interval_s = turn_deg / random.uniform(0.5, 6, 15)
    change = np.diff(np.eye(15), axis=0)
    allowed = np.tile((turn_deg[:-1] ** 0.5 + turn_deg[1:] ** 0.5) ** 2 / 2, 2)
    bounds = [(0, square) for square in (turn_deg / interval_s) ** 2]
    squares = linprog(-np.ones(15), np.vstack([change, -change]), allowed, bounds=bounds).x
    eased_s = eased_seconds(interval_s, np.r_[0, np.cumsum(turn_deg)], MACHINE)
    assert eased_s == pytest.approx(turn_deg / squares**0.5)
    assert np.all(np.abs(np.diff(turn_deg / eased_s)) <= (eased_s[:-1] + eased_s[1:]) / 2)


def test_a_pause_stops_the_gantry_and_a_repeated_control_point_does_not():
    gantry_deg = np.array([0, 2, 2, 4])
    assert eased_seconds(np.array([0.4, 0, 0.4]), gantry_deg, MACHINE) == pytest.approx([0.4, 0, 0.4])
    assert eased_seconds(np.array([0.4, 3, 0.4]), gantry_deg, MACHINE) == pytest.approx([2, 3, 2])


def test_the_slope_of_the_speed_changes_matches_finite_differences():
    random = np.random.default_rng(0)
    gantry_deg = np.cumsum(random.uniform(1, 3, 9))
    interval_s = random.uniform(0.4, 1, 8)
    weights = random.normal(size=7)
    before = weights @ speed_changes(interval_s, gantry_deg, MACHINE)
    after = [weights @ speed_changes(interval_s + step, gantry_deg, MACHINE) for step in 1e-7 * np.eye(8)]
    slope = speed_changes_slope(interval_s, gantry_deg, MACHINE, weights)
    assert slope == pytest.approx((after - before) / 1e-7, rel=1e-4)
