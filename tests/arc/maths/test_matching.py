import csv
import sys

import numpy as np
import pytest
import scipy.io

from rtalloc.arc.checks.matching import simulate
from rtalloc.arc.maths import descent
from rtalloc.arc.maths.matching import Search, Segment, match
from rtalloc.arc.maths.model import Machine, Trajectory, delivered_fluence, ssdif
from scripts import vmat_baseline

TOUCHING = Machine(min_gap_mm=0)


def bumpy_map(seed, rows=3, columns=8, peak_mu=15):
    random = np.random.default_rng(seed)
    return peak_mu * random.random((rows, columns)) * (random.random((rows, columns)) > 0.3)


def error(segment, intervals, effort="standard"):
    return ssdif(match(segment, intervals, effort), segment.fluence_mu, segment.bixel_mm, segment.sub_bixels)


def assert_deliverable(trajectory, segment):
    """With no allowance for rounding."""
    machine = segment.machine
    leaves_mm = np.array([trajectory.left_mm, trajectory.right_mm])
    assert np.abs(leaves_mm).max() <= segment.fluence_mu.shape[1] * segment.bixel_mm / 2
    assert (trajectory.right_mm - trajectory.left_mm).min() >= machine.min_gap_mm
    assert np.abs(np.diff(leaves_mm, axis=1)).max() <= machine.leaf_speed_mm_s / machine.control_points_per_s
    assert np.diff(trajectory.mu).min() >= 0
    assert np.diff(trajectory.mu).max() <= machine.dose_rate_mu_s / machine.control_points_per_s


def test_a_leaf_that_crosses_one_bixel_leaves_a_ramp():
    trajectory = Trajectory(np.arange(2.0), np.array([0, 8.0]), np.full((2, 1), -10.0), np.array([[0.0], [10.0]]))
    assert delivered_fluence(trajectory, 2, 10, sub_bixels=4)[0] == pytest.approx([8, 8, 8, 8, 7, 5, 3, 1])


def test_closed_form_fluence_agrees_with_time_stepping():
    random = np.random.default_rng(0)
    leaves_mm = np.sort(random.uniform(-30, 30, (2, 6, 4)), axis=0)
    leaves_mm[:, 3] = leaves_mm[:, 2] = leaves_mm[:, 2].round(-1)  # at rest, on cell edges
    mu = np.r_[0, random.uniform(0, 5, 5).cumsum()]
    closed_form = delivered_fluence(Trajectory(np.arange(6.0), mu, *leaves_mm), 6, 10, 4)
    assert closed_form == pytest.approx(simulate(mu, leaves_mm, 60, 24), abs=1e-4)


@pytest.mark.parametrize("sub_bixels", [1, 4])
def test_error_and_gradient_agree_with_the_baseline(sub_bixels):
    random = np.random.default_rng(sub_bixels)
    search = Search(Segment(bumpy_map(1), 10.0, TOUCHING, sub_bixels), 6)
    row = search.rows[0]
    work = search.work
    leaves = random.uniform(0, 8 * sub_bixels, 14)
    rate = random.random(6)
    expected, gradient = vmat_baseline.row_error(leaves, row.target, rate)
    assert descent.row_error(leaves, rate, row, work.residual) == pytest.approx(expected)
    descent.linearise(leaves, rate, row, work)
    assert 2 * work.gradient[work.rank] == pytest.approx(gradient)


@pytest.mark.parametrize("seed", range(24))
def test_every_limit_holds_exactly_on_odd_machines(seed):
    random = np.random.default_rng(seed)
    machine = Machine(*(random.choice(options) for options in ([3, 25, 1e5], [60, 600, 2400], [1, 2, 3], [0, 0.5, 5])))
    fluence_mu = bumpy_map(seed, columns=random.integers(2, 9), peak_mu=random.choice([0.01, 10, 1000]))
    fluence_mu[1] = 0
    intervals = int(random.integers(1, 9))
    half_mm = 2.5 * fluence_mu.shape[1]
    borders = [None, None]
    if seed % 2:
        left_mm = random.uniform(-half_mm, half_mm - 5.1, 3)
        reach_mm = 0.999 * intervals * machine.leaf_speed_mm_s / machine.control_points_per_s
        end_mm = np.clip(random.uniform(-half_mm, half_mm - 5.1, 3), left_mm - reach_mm, left_mm + reach_mm)
        borders = [np.array([mm, mm + 5.05]) for mm in (left_mm, end_mm)]
    segment = Segment(fluence_mu, 5.0, machine, int(random.choice([1, 3, 4])), *borders)
    trajectory = match(segment, intervals)
    assert_deliverable(trajectory, segment)
    assert ssdif(trajectory, fluence_mu, 5.0, segment.sub_bixels) <= np.sum(fluence_mu**2) * (1 + 1e-9)
    if seed % 2:
        assert np.array_equal([trajectory.left_mm[[0, -1]], trajectory.right_mm[[0, -1]]], np.stack(borders, axis=1))


@pytest.mark.parametrize("level_mu", [0.003, 3, 17])
def test_an_open_field_is_matched_by_lowering_the_dose_rate(level_mu):
    fluence_mu = np.pad(np.full((3, 6), level_mu), 1)
    trajectory = match(Segment(fluence_mu, 10.0, TOUCHING), 4)
    assert ssdif(trajectory, fluence_mu, 10.0, 4) < 1e-5 * level_mu**2


def test_too_little_time_for_an_open_field_leaves_the_shortfall():
    assert error(Segment(np.full((2, 5), 25.0), 10.0, Machine()), 2) == pytest.approx(10 * (25 - 10) ** 2)


def test_the_beam_goes_off_while_the_leaves_cross_a_valley():
    segment = Segment(np.array([[5.0, 0, 0, 5]] * 2), 10.0, Machine(leaf_speed_mm_s=60, min_gap_mm=2))
    trajectory = match(segment, 3)
    assert np.diff(trajectory.mu) == pytest.approx([5, 0, 5], abs=1e-3)
    assert ssdif(trajectory, segment.fluence_mu, 10.0, 4) < 1e-4


def test_an_empty_map_gets_no_dose():
    segment = Segment(np.zeros((2, 4)), 10.0, Machine())
    trajectory = match(segment, 3)
    assert_deliverable(trajectory, segment)
    assert not trajectory.mu.any()


def test_a_value_does_not_depend_on_earlier_calls():
    segment = Segment(bumpy_map(2), 10.0, Machine())
    first = error(segment, 5)
    error(Segment(bumpy_map(3), 10.0, Machine()), 4)
    assert error(segment, 5) == first


def test_the_compiler_may_not_reorder_arithmetic():
    """Else the process that compiles the matcher finds other values than those that load it from the cache."""
    modules = [module for name, module in sys.modules.items() if name.startswith("rtalloc.arc.maths.")]
    compiled = [value for module in modules for value in vars(module).values() if hasattr(value, "targetoptions")]
    assert descent.descend in compiled
    assert {kernel.py_func.__module__ for kernel in compiled if kernel.targetoptions.get("fastmath")} <= {
        "rtalloc.arc.maths.fluence"  # its two products are called from Python alone, so each is compiled in one way
    }


def test_thorough_effort_gains():
    segments = [Segment(bumpy_map(seed), 10.0, Machine()) for seed in range(3)]
    gains = [error(segment, 8) - error(segment, 8, "thorough") for segment in segments]
    assert min(gains) >= -1e-9 and max(gains) > 0


@pytest.mark.parametrize(("seed", "seconds", "sub_bixels"), [(4, 1, 1), (5, 1, 4), (6, 2, 4), (7, 3, 1)])
def test_no_worse_than_slsqp(seed, seconds, sub_bixels):
    fluence_mu = bumpy_map(seed, rows=2, peak_mu=25)
    baseline = vmat_baseline.match(fluence_mu, seconds, sub_bixels, starts=20)
    assert error(Segment(fluence_mu, 10.0, TOUCHING, sub_bixels), 2 * seconds) <= baseline + 5e-4


def test_a_single_row_is_searched_long_enough():
    fluence_mu = np.array([[0, 3, 9, 2, *[0] * 8, 12, 14, 0.0]])
    assert error(Segment(fluence_mu, 10.0, TOUCHING, 4), 16) <= 0.642  # vmat_baseline.match(fluence_mu, 8, 4)


def test_no_worse_than_the_reference_baseline_at_any_time(reference_data):
    maps = dict(enumerate(np.load(reference_data / "prostate_maps.npz")["fluence_mu"]))
    real = scipy.io.loadmat(reference_data / "cort" / "CORT_ProstateCase_FluenceMap2.mat")["flMap"]
    with (reference_data.parent / "expected" / "vmat_baseline.csv").open(encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    assert len(rows) == 10
    for name, sub_bixels, *expected in rows:
        segment = Segment(real if name == "cort" else maps[int(name)], 10.0, TOUCHING, int(sub_bixels))
        for seconds, baseline in enumerate(expected, start=1):
            assert round(error(segment, 2 * seconds), 3) <= float(baseline), (name, sub_bixels, seconds)
