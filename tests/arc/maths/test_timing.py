from itertools import pairwise, product

import numpy as np
import pytest
import scipy.io

from rtalloc.arc.maths import timing
from rtalloc.arc.maths.borders import choose_borders
from rtalloc.arc.maths.matching import Segment, match
from rtalloc.arc.maths.model import Machine, Trajectory, delivered_fluence, ssdif

MACHINE = Machine()


def test_toughness_is_the_hardest_rows_width_and_rises():
    fluence_mu = np.array([[0, 5, 0, 12, 2, 0], [0, 0, 0, 0, 0, 0], [0, 0, 20, 0, 0, 0.0]])
    assert timing.toughness_s(fluence_mu, 10, MACHINE) == pytest.approx(40 / 30 + 17 / 10)
    assert timing.toughness_s(np.zeros((2, 2)), 10, MACHINE) == 0


def test_toughness_of_the_real_map(reference_data):
    fluence_mu = scipy.io.loadmat(reference_data / "cort" / "CORT_ProstateCase_FluenceMap2.mat")["flMap"]
    assert timing.toughness_s(fluence_mu, 10, MACHINE) == pytest.approx(6.68, abs=0.005)


def test_the_approach_takes_the_nearer_way_and_ignores_empty_rows():
    fluence_mu = np.array([[0, 1, 1, 0], [0, 0, 0, 0.0]])
    start_mm, end_mm = np.array([[10, -20], [16, -19.0]]), np.array([[-13, 19], [-10, 20.0]])
    assert timing.approach_s(fluence_mu, 10, MACHINE, start_mm, end_mm) == pytest.approx((6 + 3) / 30)


def test_the_spread_follows_toughness_within_the_limits():
    assert timing.spread(12, [2, 4, 6], [1] * 3, [9] * 3) == [2, 4, 6]
    assert timing.spread(12, [2, 4, 6], [4, 1, 1], [9, 9, 4]) == [4, 4, 4]
    assert timing.spread(99, [0, 4], [1, 1], [2, 5]) == [2, 5]


def test_nominal_times_fit_every_budget_and_change_seldom():
    toughness = np.linspace(4, 9, 36)
    lower = np.full(36, 2)
    found = {budget: timing.nominal_steps(toughness, lower, budget) for budget in range(72, 400)}
    assert all(steps.sum() <= budget and steps.min() >= 2 for budget, steps in found.items())
    assert len({tuple(found[budget]) for budget in range(150, 400)}) <= 6


def test_machine_time_takes_the_slowest_part_of_each_interval():
    left_mm = np.array([[0], [0], [12], [12.0]])
    trajectory = Trajectory(np.arange(4) / 2, np.array([0, 5, 6, 6.0]), left_mm, left_mm + 5)
    assert timing.machine_time_s(trajectory, -3.6, MACHINE) == pytest.approx(5 / 10 + 12 / 30 + 1.2 / 6)
    assert timing.beam_off_s(trajectory, trajectory, 0, MACHINE) == pytest.approx(12 / 30)
    assert timing.beam_off_s(trajectory, trajectory, -12, MACHINE) == pytest.approx(2)
    longer = timing.padded(trajectory, 6, MACHINE)
    assert longer.time_s[-1] == 3
    assert delivered_fluence(longer, 4, 10) == pytest.approx(delivered_fluence(trajectory, 4, 10))


def test_free_segments_are_turned_for_the_least_beam_off_time():
    random = np.random.default_rng(0)
    leaves_mm = np.sort(random.uniform(-40, 40, (6, 2, 4, 2)), axis=1)  # [segment, side, point, row]
    plans = [Trajectory(np.arange(4) / 2, np.r_[0, random.random(3).cumsum()], *own) for own in leaves_mm]

    def pause_s(arc):
        return sum(np.abs(after[:, 0] - before[:, -1]).max() for before, after in pairwise(arc)) / 30

    least_s = min(map(pause_s, product(*([own, own[:, ::-1]] for own in leaves_mm))))
    turned = timing.best_directions(plans, np.zeros(5), MACHINE)
    assert pause_s(np.array([[path.left_mm, path.right_mm] for path in turned])) == pytest.approx(least_s)
    assert least_s < pause_s(leaves_mm)
    for plan, same in zip(plans, turned, strict=True):
        assert delivered_fluence(same, 8, 10, 4) == pytest.approx(delivered_fluence(plan, 8, 10, 4))


@pytest.mark.parametrize("seed", range(4))
def test_borders_are_within_the_map_the_gap_and_each_others_reach(seed):
    random = np.random.default_rng(seed)
    machine = Machine(leaf_speed_mm_s=7, min_gap_mm=[0, 0.5, 3, 11][seed])
    maps = 20 * random.random((6, 3, 8)) * (random.random((6, 3, 1)) > 0.4) * (np.arange(6) != 2)[:, None, None]
    intervals = random.integers(1, 6, 6).tolist()
    borders = choose_borders([Segment(map_mu, 10.0, machine) for map_mu in maps], intervals)
    assert borders.shape == (5, 2, 3) and np.abs(borders).max() <= 40
    assert np.diff(borders, axis=1).min() >= machine.min_gap_mm
    assert np.all(np.abs(np.diff(borders, axis=0)).max(axis=(1, 2)) < 3.5 * np.array(intervals[1:-1]))


def test_borders_stay_open_between_equal_open_fields():
    fluence_mu = np.pad(np.full((2, 6), 10.0), ((0, 0), (1, 1)))
    borders = choose_borders([Segment(fluence_mu, 10.0, MACHINE)] * 3, [2, 2, 2])
    trajectory = match(Segment(fluence_mu, 10.0, MACHINE, 4, *borders), 2)
    assert ssdif(trajectory, fluence_mu, 10.0, 4) < 0.1
