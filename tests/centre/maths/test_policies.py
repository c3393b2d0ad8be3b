import numpy as np
import pytest

from rtalloc.centre.maths.policies import hindsight_gain, select_whole_courses
from rtalloc.centre.maths.stream import Arrivals, Gantry, Year
from rtalloc.centre.maths.weekly import Rules, replan_weekly


def year(start, gain_a_fraction, capacity=1, *, least=0, down=(), notice=0, uses=1, course="mixed", window=0):
    """Courses of 10 fractions, on one resource."""
    each, days = np.ones(len(start), int), np.arange(70)
    costs = 1 - np.outer(gain_a_fraction, np.arange(11))
    rules = (each * uses)[:, None], np.broadcast_to(course, len(start))
    arrivals = Arrivals(np.array(start), 10 * each, 10 * each, least * each, costs, *rules, window * each, 0.002 * each)
    gantry = Gantry(np.array([capacity]), ~np.isin(days, down)[:, None] * capacity, 1 + days + 2 * (days // 5))
    return Year(arrivals, gantry, notice, 60)


def weekly(year, reserve=0, promises=False):
    return replan_weekly(year, Rules(np.array([reserve]), 5, signs=promises))


def whole(year, when_empty=0, when_full=0):
    return select_whole_courses(year, year.arrivals.gain(year.arrivals.most), when_empty, when_full)


TWO = [0, 5], [0.01, 0.03]


def test_a_later_and_better_patient_takes_over_the_slot_unless_it_was_promised():
    afresh, kept = weekly(year(*TWO)), weekly(year(*TWO), promises=True)
    assert (afresh.counts.tolist(), afresh.broken.tolist(), afresh.withdrawn) == ([5, 10], [5, 0], 5)
    assert (kept.counts.tolist(), kept.broken.tolist(), kept.withdrawn) == ([10, 5], [0, 0], 0)
    assert weekly(year(*TWO, notice=1)).withdrawn == 0
    assert weekly(year(*TWO), reserve=1, promises=True).counts.tolist() == [5, 10]
    assert whole(year(*TWO)).counts.tolist() == [10, 0]
    assert hindsight_gain(year(*TWO)) == pytest.approx(0.35)


def test_downtime_costs_every_policy_its_days():
    broken = year(*TWO, down=[0, 5, 6])
    assert weekly(broken).counts.tolist() == [4, 8]
    assert whole(broken).counts.tolist() == [7, 0]
    assert hindsight_gain(broken) == pytest.approx(0.28)


def test_a_course_begun_on_protons_gets_its_minimum():
    assert weekly(year(*TWO, least=7)).counts.tolist() == [7, 8]


def test_a_patient_with_no_photon_plan_comes_first_and_only_a_surprise_breaks_a_promise():
    surprise, foreseen = (
        year([0, 7, 7], [0.01, 0, 0], notice=n, course=["whole", *["proton-only"] * 2]) for n in (0, 1)
    )
    for outcome in (weekly(surprise, promises=True), whole(surprise)):
        assert (outcome.counts[0], outcome.broken[0]) == (7, 3)
    assert weekly(foreseen, promises=True).broken[0] == whole(foreseen).broken[0] == 0
    assert surprise.days_waited.tolist() == [0, 0, 10]
    assert hindsight_gain(surprise) == pytest.approx(0.07)


@pytest.mark.parametrize(("gain_a_fraction", "delay", "count"), [(0.01, 7, 10), (0.001, 0, 0)])
def test_a_course_waits_in_its_window_if_it_gains_more_than_that_costs(gain_a_fraction, delay, count):
    queue = year([0, 3], [0.03, gain_a_fraction], course="whole", window=8)
    outcome = weekly(queue, promises=True)
    assert (outcome.delay.tolist(), outcome.counts.tolist()) == ([0, delay], [10, count])
    assert hindsight_gain(queue) == pytest.approx(0.3 + 10 * gain_a_fraction)


def test_a_threshold_that_rises_with_occupancy_keeps_the_last_place_for_a_large_gain():
    three = year([0, 1, 2], [0.01, 0.01, 0.03], capacity=2)
    assert whole(three).counts.tolist() == [10, 10, 0]
    assert whole(three, 0.2, 0.2).counts.tolist() == [0, 0, 10]
    assert whole(three, 0.0, 0.4).counts.tolist() == [10, 0, 10]


@pytest.mark.parametrize("seed", range(3))
def test_no_policy_beats_hindsight_and_full_notice_reaches_it(seed):
    rng = np.random.default_rng(seed)
    patients = np.sort(rng.integers(60, size=40)), rng.normal(0.01, 0.01, 40)
    blind, gain = year(*patients, 2), year(*patients).arrivals.gain
    bound = hindsight_gain(blind)
    assert gain(weekly(blind, 1).counts).sum() <= bound + 1e-12
    assert gain(whole(blind, 0.1, 0.1).counts).sum() < bound
    assert gain(weekly(year(*patients, 2, notice=20)).counts).sum() == pytest.approx(bound)


@pytest.mark.parametrize("seed", range(3))
def test_with_unequal_minutes_and_no_surprise_every_promise_is_kept_under_the_bound(seed):
    rng = np.random.default_rng(seed)
    rules = {"uses": rng.choice([20, 30], 14), "course": rng.choice(["mixed", "whole"], 14), "down": [7]}
    mixed = year(np.sort(rng.integers(25, size=14)), rng.normal(0.01, 0.01, 14), 60, **rules)
    for outcome in (weekly(mixed, promises=True), whole(mixed)):
        assert not outcome.broken.any()
        assert 0 < mixed.arrivals.gain(outcome.counts).sum() <= hindsight_gain(mixed) + 1e-9
