import numpy as np
import pytest

from rtalloc.proton.calendar_year import Arrivals, Machine, hindsight_gain, replan_weekly, select_whole_courses


def arrivals(start, gain_a_fraction, fractions=10, least=0):
    each = np.ones(len(start), int)
    costs = 1 - np.outer(gain_a_fraction, np.arange(fractions + 1))
    return Arrivals(np.array(start), fractions * each, fractions * each, least * each, costs)


def machine(slots, down=()):
    days = np.arange(70)
    return Machine(slots, np.where(np.isin(days, down), 0, slots), days // 5)


def test_a_later_and_better_patient_takes_over_the_slot():
    two = arrivals([0, 5], [0.01, 0.03])
    counts, withdrawn = replan_weekly(two, machine(1), reserve=0, notice_weeks=0)
    assert (counts.tolist(), withdrawn) == ([5, 10], 5)
    assert replan_weekly(two, machine(1), reserve=0, notice_weeks=1)[1] == 0
    assert replan_weekly(two, machine(1), reserve=1, notice_weeks=0)[1] == 0
    assert select_whole_courses(two, machine(1), np.array([True, True])).tolist() == [10, 0]
    assert hindsight_gain(two, machine(1)) == pytest.approx(0.35)


def test_downtime_costs_every_policy_its_days():
    two, broken = arrivals([0, 5], [0.01, 0.03]), machine(1, down=[0, 5, 6])
    assert replan_weekly(two, broken, reserve=0, notice_weeks=0)[0].tolist() == [4, 8]
    assert select_whole_courses(two, broken, np.array([True, True])).tolist() == [7, 0]
    assert hindsight_gain(two, broken) == pytest.approx(0.28)


def test_a_course_begun_on_protons_gets_its_minimum():
    counts, _ = replan_weekly(arrivals([0, 5], [0.01, 0.03], least=7), machine(1), reserve=0, notice_weeks=0)
    assert counts.tolist() == [7, 8]


@pytest.mark.parametrize("seed", range(5))
def test_no_policy_beats_hindsight_and_full_notice_reaches_it(seed):
    rng = np.random.default_rng(seed)
    year = arrivals(np.sort(rng.integers(60, size=40)), rng.normal(0.01, 0.01, 40))
    bound = hindsight_gain(year, machine(2))
    assert year.gain(replan_weekly(year, machine(2), 1, 0)[0]).sum() <= bound + 1e-12
    assert year.gain(select_whole_courses(year, machine(2), year.gain(year.most) > 0.1)).sum() < bound
    assert year.gain(replan_weekly(year, machine(2), 0, 20)[0]).sum() == pytest.approx(bound)
