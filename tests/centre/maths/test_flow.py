"""The calendar's maths against brute force over every timetable, and against the plain MILP at size."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rtalloc.centre.maths import counts as timetable_counts
from rtalloc.centre.maths import days as timetable_days
from rtalloc.centre.maths.calendar import incidence
from rtalloc.centre.maths.counts import best_counts
from rtalloc.centre.maths.days import assign_days
from rtalloc.centre.maths.flow import conflicts, equal_shares, fill_early, whole_courses
from tests.centre.maths.calendars import of_slots


def random_calendar(rng, patients=3, days=5, most_slots=2, pins=0.06, minima=0.3):
    ends = np.sort(rng.integers(-days // 2, days + days // 2, (patients, 2)))
    treated = (np.arange(days) >= ends[:, :1].clip(max=days - 2)) & (np.arange(days) <= ends[:, 1:].clip(1))
    allowed = treated & (rng.random(treated.shape) > 0.1)
    pinned = allowed & (rng.random(treated.shape) < pins)
    least = rng.choice([0, 0, 2, 3], patients)
    lower = np.maximum(pinned.sum(axis=1), rng.integers(1, 3, patients) * (rng.random(patients) < minima))
    lower = np.minimum(np.where(lower > 0, np.maximum(lower, least), 0), allowed.sum(axis=1))
    least = np.where(lower > 0, np.minimum(least, lower), least)
    most = np.maximum(lower, rng.integers(1, 2 * days, patients))
    slots = rng.integers(0, most_slots + 1, days) | (rng.random(days) < 0.6)
    return of_slots(list(range(days)), slots, treated, allowed, pinned, lower, most, least)


def every_timetable(calendar):
    patterns = np.array(list(itertools.product([False, True], repeat=len(calendar.days))))
    counts, own = patterns.sum(axis=1), []
    for i, (allowed, pinned) in enumerate(zip(calendar.allowed, calendar.pinned, strict=True)):
        fits = (patterns <= allowed).all(axis=1) & (patterns >= pinned).all(axis=1)
        fits &= (counts >= calendar.lower[i]) & (counts <= calendar.most[i])
        own.append(patterns[fits & ((counts == 0) | (counts >= calendar.least_if_any[i]))])
    tables = np.array(list(itertools.product(*own)), bool).reshape(-1, *calendar.allowed.shape)
    return tables[(tables.sum(axis=1) <= calendar.slots).all(axis=1)]


def small_calendars(number):
    for seed in range(number):
        rng = np.random.default_rng(seed)
        calendar = random_calendar(rng)
        if len(tables := every_timetable(calendar)):
            yield rng, calendar, tables


def switches(calendar, timetable):
    return sum(np.diff(own[treated]).sum() for own, treated in zip(timetable, calendar.treated, strict=True))


@pytest.mark.parametrize("effort", [timetable_counts.BRANCHING_EFFORT, 0], ids=["branching", "priced MILP"])
def test_best_counts_equal_brute_force_on_any_curves(effort, monkeypatch):
    monkeypatch.setattr(timetable_counts, "BRANCHING_EFFORT", effort)
    for rng, calendar, tables in small_calendars(120):
        costs = rng.normal(-0.5, 1, (3, 6)).cumsum(axis=1) * 10.0 ** rng.integers(-9, 6)
        costs[rng.random(costs.shape) < 0.1] = np.inf
        possible = tables.sum(axis=2)
        best, counts = costs[range(3), possible].sum(axis=1).min(), best_counts(calendar, costs)
        if best == np.inf:
            assert counts is None
        else:
            assert (possible == counts).all(axis=1).any()
            assert costs[range(3), counts].sum() == pytest.approx(best, rel=1e-9, abs=0)


def plain_optimum(calendar, costs):
    patients, days = calendar.allowed.shape
    (owner, count), (patient, day) = np.nonzero(np.isfinite(calendar.mask(costs))), np.nonzero(calendar.allowed)
    picks = incidence(owner, patients)
    matrix = sparse.block_array(
        [[picks, None], [picks * count, -incidence(patient, patients)], [None, incidence(day, days)]]
    )
    ends = [np.r_[np.ones(patients), np.zeros(patients), top] for top in (np.zeros(days), calendar.slots)]
    bounds = Bounds(np.r_[np.zeros(len(count)), calendar.pinned[patient, day]], 1)
    objective = np.pad(costs[owner, count], (0, len(day)))
    rows = LinearConstraint(matrix, *ends)
    return milp(objective, constraints=rows, integrality=1, bounds=bounds, options={"mip_rel_gap": 0}).fun


@pytest.mark.parametrize("seed", range(6))
def test_best_counts_equal_the_plain_milp_on_concave_and_rising_curves(seed, monkeypatch):
    monkeypatch.setattr(timetable_counts, "MOST_NODES", 5)
    rng = np.random.default_rng(seed)
    calendar = random_calendar(rng, patients=40, days=15, most_slots=8, pins=0, minima=0)
    costs = 100 / (1 + np.exp(rng.normal(0, 1.5, (40, 1)) + rng.normal(0.1, 0.1, (40, 1)) * np.arange(16)))
    counts = best_counts(calendar, costs)
    assert not conflicts(replace(calendar, lower=counts))
    assert costs[range(40), counts].sum() == pytest.approx(plain_optimum(calendar, costs), abs=1e-5)


def test_a_flat_curve_gets_no_slot():
    _, calendar, _ = next(small_calendars(10))
    assert (best_counts(calendar, np.ones((3, 6))) == calendar.lower).all()


def test_the_excluded_counts_are_those_that_none_or_at_least_rules_out():
    excluded = 0
    for _, calendar, _ in small_calendars(50):
        within = {(i, count) for i in range(3) for count in range(calendar.lower[i], calendar.upper[i] + 1)}
        assert calendar.excluded == {(i, count) for i, count in within if 0 < count < calendar.least_if_any[i]}
        excluded += len(calendar.excluded)
    assert excluded > 10


def test_days_are_kept_then_earliest_then_with_fewest_switches():
    for rng, calendar, tables in small_calendars(150):
        counts = tables[rng.integers(len(tables))].sum(axis=1)
        booked = rng.random(calendar.allowed.shape) < rng.choice([0, 0, 0.3])
        rivals = tables[(tables.sum(axis=2) == counts).all(axis=1)]

        def rank(table, calendar=calendar, booked=booked):
            return -(table & booked).sum(), (table * np.arange(5)).sum(), switches(calendar, table)

        timetable, proved = assign_days(calendar, counts, booked)
        assert proved
        assert (rivals == timetable).all(axis=(1, 2)).any()
        assert rank(timetable) == min(map(rank, rivals))
        assert (rivals == fill_early(calendar, counts)).all(axis=(1, 2)).any()
        assert rank(fill_early(calendar, counts))[1] == min(rank(table)[1] for table in rivals)


def test_with_more_slots_than_could_be_listed_everybody_has_their_first_days():
    everyday, none, counts = np.ones((3, 5), bool), np.zeros(3, int), np.array([4, 0, 2])
    calendar = of_slots(list(range(5)), np.full(5, 10**12), everyday, everyday, ~everyday, none, none + 5, none)
    assert (fill_early(calendar, counts) == (np.arange(5) < counts[:, None])).all()


def test_equal_patients_take_turns_in_blocks_and_large_groups_are_not_called_proved(monkeypatch):
    everyday, none = np.ones((4, 8), bool), np.zeros(4, int)
    calendar = of_slots(list(range(8)), np.full(8, 2), everyday, everyday, ~everyday, none, none + 8, none)
    timetable, proved = assign_days(calendar, none + 4, ~everyday)
    assert (switches(calendar, timetable), proved) == (4, True)
    monkeypatch.setattr(timetable_days, "EXACT_STEPS", 100)
    monkeypatch.setattr(timetable_days, "BATCH_STEPS", 150)
    timetable, proved = assign_days(calendar, none + 4, ~everyday)
    assert not proved
    assert (timetable.sum(axis=0) == 2).all()
    assert (timetable.sum(axis=1) == 4).all()


def test_conflicts_are_found_exactly_when_there_is_no_timetable_and_each_is_a_real_one():
    clashing = 0
    for seed in range(200):
        calendar = random_calendar(np.random.default_rng(seed), most_slots=1, minima=0.7)
        found = conflicts(calendar)
        assert bool(found) == (len(every_timetable(calendar)) == 0)
        for conflict in found:
            named = np.isin(range(3), list(conflict.needs))
            alone = replace(
                calendar,
                lower=calendar.lower * named,
                pinned=calendar.pinned & named[:, None],
                capacity=np.where(conflict.days, calendar.slots, 3)[:, None],
            )
            assert len(every_timetable(alone)) == 0
            clashing += 1
    assert clashing > 30


def test_baselines_fit_the_calendar():
    for _, calendar, tables in small_calendars(100):
        possible = set(map(tuple, tables.sum(axis=2)))
        whole = whole_courses(calendar, [2, 0])
        assert {tuple(equal_shares(calendar)), tuple(whole)} <= possible
        assert ((whole == calendar.lower) | (whole == calendar.upper)).all()
        assert (whole[2] == calendar.upper[2]) == any(counts[2] == calendar.upper[2] for counts in possible)
        if not calendar.least_if_any.any():
            assert sorted(equal_shares(calendar)) == max(map(sorted, possible))
