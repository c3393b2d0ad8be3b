"""Centres against brute force over every timetable, and the search's gap, reports and cancelling."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.programme import Split
from rtalloc.centre.maths.search import Effort, best_timetable


def random_centre(rng, patients=4, days=4):
    ends = np.sort(rng.integers(-days // 2, days + days // 2, (patients, 2)))
    treated = (np.arange(days) >= ends[:, :1].clip(max=days - 2)) & (np.arange(days) <= ends[:, 1:].clip(1))
    allowed = treated & (rng.random(treated.shape) > 0.08)
    pinned = allowed & (rng.random(treated.shape) < 0.04)
    uses = np.array([[2, 0], [3, 0], [4, 1], [0.1, 1]])[rng.choice(rng.integers(1, 5), patients)]
    capacity = np.outer(np.ones(days), [rng.integers(4, 10) * patients / 4, rng.integers(1, 3)])
    is_cut = rng.random(days) < 0.2
    capacity[is_cut, 0] = rng.integers(0, 5, is_cut.sum())
    together = allowed & ~is_cut & (rng.random((patients, 1)) < 0.45)
    promised = rng.integers(1, days + 1, patients) * (rng.random(patients) < rng.choice([0, 0.6]))
    lower = np.maximum(pinned.sum(axis=1), rng.random(patients) < 0.1)
    rules = lower, rng.integers(2, 3 * days, patients), rng.choice([0, 0, 2, 3], patients)
    return Calendar(list(range(days)), capacity, uses, treated, allowed, pinned, *rules, together, promised)


def every_timetable(calendar):
    patterns = np.array(list(itertools.product([False, True], repeat=len(calendar.days))))
    counts, own = patterns.sum(axis=1), []
    for i, allowed in enumerate(calendar.allowed):
        fits = (patterns <= allowed).all(axis=1) & (patterns >= calendar.pinned[i]).all(axis=1)
        fits &= (counts >= calendar.lower[i]) & (counts <= calendar.most[i])
        is_whole = (patterns >= calendar.together[i]).all(axis=1) | (calendar.promised[i] > 0)
        own.append(patterns[fits & ((counts == 0) | (is_whole & (counts >= calendar.least_if_any[i])))])
    tables = np.array(list(itertools.product(*own)), bool).reshape(-1, *calendar.allowed.shape)
    return tables[(np.einsum("tpd,pr->tdr", tables, calendar.uses) <= calendar.capacity + 1e-9).all(axis=(1, 2))]


def ranks(calendar, costs, signed, tables):
    counts = tables.sum(axis=2)
    lost = np.maximum(calendar.promised - counts, 0)
    gaps = np.maximum((calendar.together & ~tables).sum(axis=2) - lost, 0) @ (calendar.promised > 0)
    total = costs[range(len(costs)), counts].sum(axis=1)
    return list(zip(lost.sum(axis=1), gaps, total, (signed & ~tables).sum(axis=(1, 2)), strict=True))


def test_small_centres_equal_brute_force_in_every_objective():
    solved = broken = 0
    for seed in range(120):
        rng = np.random.default_rng(seed)
        calendar = random_centre(rng)
        steps = rng.integers(-3, 2, (4, 5)) if seed % 2 else rng.normal(-0.5, 1, (4, 5))  # whole steps give ties
        costs = steps.cumsum(axis=1) * 2.0 ** rng.integers(-30, 20)
        signed = calendar.treated & (rng.random(calendar.treated.shape) < rng.choice([0, 0.5]))
        tables, found = every_timetable(calendar), best_timetable(calendar, costs, signed)
        assert (found is None) == (len(tables) == 0), seed
        if found:
            assert (tables == found.protons).all(axis=(1, 2)).any(), seed
            best = min(ranks(calendar, costs, signed, tables))
            assert ranks(calendar, costs, signed, found.protons[None]) == [best], seed
            assert (found.lost.sum(), found.objective, found.bound, found.proved) == (best[0], best[2], best[2], True)
            solved, broken = solved + 1, broken + (best[0] > 0)
    assert solved > 70
    assert broken > 15


def test_a_replan_to_come_equals_brute_force():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        calendar = replace(random_centre(rng), promised=np.zeros(4, int))
        costs = rng.normal(-0.5, 1, (4, 5)).cumsum(axis=1)
        split = Split(np.array([0, 0, 1, 1]), rng.normal(-1, 1, (3, 3)).cumsum(axis=0).cumsum(axis=1))
        if len(tables := every_timetable(calendar)):
            own = split.costs[tables[:, 0, :2].sum(axis=1), tables[:, 0, 2:].sum(axis=1)]
            totals = own + costs[range(1, 4), tables[:, 1:].sum(axis=2)].sum(axis=1)
            found = best_timetable(calendar, costs, splits={0: split})
            assert found.objective == pytest.approx(totals.min())
            assert totals[(tables == found.protons).all(axis=(1, 2))] == pytest.approx([totals.min()])


@pytest.fixture(scope="module")
def busy():
    rng = np.random.default_rng(3)
    calendar, none = random_centre(rng, 24, 12), np.zeros(24, int)
    calendar = replace(calendar, pinned=calendar.pinned & False, lower=none, promised=none)
    calendar = replace(calendar, uses=rng.choice([4.0, 5, 7], (24, 1)), capacity=np.full((12, 1), 38.0))
    costs = 10 - np.sort(rng.uniform(0.5, 1, (24, 13)))[:, ::-1].cumsum(axis=1) * calendar.uses
    return calendar, costs, best_timetable(calendar, costs, tidy=False)


@pytest.mark.parametrize("effort", [Effort(seconds=0), Effort(must_stop=lambda: True)], ids=["time limit", "cancelled"])
def test_a_search_cut_short_gives_a_timetable_and_an_honest_gap(busy, effort):
    calendar, costs, best = busy
    found = best_timetable(calendar, costs, effort=effort, tidy=False)
    assert not found.proved
    assert found.bound <= best.objective <= found.objective
    assert (calendar.load(found.protons) <= calendar.capacity).all()


def test_reports_enclose_the_optimum_and_a_tolerance_counts_as_proved(busy):
    calendar, costs, best = busy
    heard = []
    found = best_timetable(calendar, costs, effort=Effort(tolerance=5, report=lambda *pair: heard.append(pair)))
    assert heard
    assert all(bound - 1e-6 <= best.objective <= objective + 1e-6 for objective, bound in heard)
    assert found.proved
    assert found.objective - 5 <= found.bound <= best.objective


def test_a_search_with_no_time_is_no_worse_than_the_signed_timetable(busy):
    calendar, costs, best = busy
    found = best_timetable(calendar, costs, best.protons, Effort(seconds=0))
    assert found.objective == pytest.approx(best.objective)
    assert (found.protons == best.protons).all()
