"""Centres against brute force over every timetable, and the search's gap, reports and cancelling."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from rtalloc.centre.maths import days as timetable_days
from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.programme import Split
from rtalloc.centre.maths.search import Effort, best_timetable, tidied
from rtalloc.engine.problem import Constraint
from tests.centre.maths.calendars import of_slots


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
    for constraint in calendar.constraints:
        totals = tables.sum(axis=2) @ constraint.coefficients
        low, high = constraint.interval
        tables = tables[(totals >= low - 1e-12) & (totals <= high + 1e-12)]
    return tables[(np.einsum("tpd,pr->tdr", tables, calendar.uses) <= calendar.capacity + 1e-9).all(axis=(1, 2))]


def ranks(calendar, costs, signed, tables, max_share=0, splits=()):
    """Lost fractions, gaps, the mixed objective, the sum, and lost dates."""
    counts = tables.sum(axis=2)
    lost = np.maximum(calendar.promised - counts, 0)
    gaps = np.maximum((calendar.together & ~tables).sum(axis=2) - lost, 0) @ (calendar.promised > 0)
    own = costs[range(len(costs)), counts]
    for patient in splits:
        plan, by_plan = splits[patient]
        own[:, patient] = by_plan[tables[:, patient, plan == 0].sum(axis=1), tables[:, patient, plan == 1].sum(axis=1)]
    mix = (1 - max_share) * own.sum(axis=1) + max_share * own.max(axis=1)
    return list(zip(lost.sum(axis=1), gaps, mix, own.sum(axis=1), (signed & ~tables).sum(axis=(1, 2)), strict=True))


def random_clinic(rng):
    """One class and no whole courses."""
    calendar = random_centre(rng)
    slots = rng.choice([0, 1, 1, 2, 2, 3], (4, 1))
    return replace(calendar, uses=np.ones((4, 1)), capacity=slots, together=calendar.together & False)


def random_costs(rng):
    steps = rng.integers(-3, 2, (4, 5)) if rng.random() < 0.5 else rng.normal(-0.5, 1, (4, 5))  # whole steps give ties
    return steps.cumsum(axis=1) + rng.integers(-3, 4, (4, 1)) * 1.0


def random_signed(rng, calendar):
    return calendar.treated & (rng.random(calendar.treated.shape) < rng.choice([0, 0.5]))


def random_constraints(rng, calendar):
    """Of any signs, and close to what some timetable has."""
    tables = every_timetable(calendar)
    counts = tables[rng.integers(len(tables))].sum(axis=1) if len(tables) else np.zeros(4)
    constraints = []
    for _ in range(rng.integers(1, 3)):
        coefficients = rng.choice([-2, -1, 0, 0, 1, 1, 1.5, 3], 4)
        end = coefficients @ counts + rng.choice([0, 0, 0, 0.5, -0.5])
        ends = [(end, None), (None, end), (end - 0.5, end + 0.5)][rng.integers(3)]
        constraints.append(Constraint(coefficients, *ends))
    return tuple(constraints)


def checked(calendar, costs, signed, **objective):
    """Return the search's timetable, once it has proved equal to brute force in every objective."""
    tables = every_timetable(calendar)
    found = best_timetable(calendar, costs, signed, tidy=False, **objective)
    assert (found is None) == (len(tables) == 0)
    if found:
        assert (tables == found.protons).all(axis=(1, 2)).any()
        best = min(ranks(calendar, costs, signed, tables, **objective))
        assert ranks(calendar, costs, signed, found.protons[None], **objective) == [best]
        assert (found.lost.sum(), found.objective, found.bound, found.proved) == (best[0], best[2], best[2], True)
    return found


def test_small_centres_equal_brute_force_in_every_objective():
    solved = broken = 0
    for seed in range(120):
        rng = np.random.default_rng(seed)
        calendar = random_centre(rng)
        steps = rng.integers(-3, 2, (4, 5)) if seed % 2 else rng.normal(-0.5, 1, (4, 5))  # whole steps give ties
        costs = steps.cumsum(axis=1) * 2.0 ** rng.integers(-30, 20)
        signed = calendar.treated & (rng.random(calendar.treated.shape) < rng.choice([0, 0.5]))
        if found := checked(calendar, costs, signed):
            protons, _ = tidied(calendar, found.protons, signed)
            assert (every_timetable(calendar) == protons).all(axis=(1, 2)).any()
            untidy, tidy = ranks(calendar, costs, signed, np.array([found.protons, protons]))
            assert tidy == untidy
            solved += 1
            broken += found.lost.any()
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


def test_clinics_with_promises_equal_brute_force_and_seldom_need_the_programme():
    solvers = []
    broken = 0
    for seed in range(250):
        rng = np.random.default_rng(seed)
        calendar = random_clinic(rng)
        if found := checked(calendar, random_costs(rng) * 2.0 ** rng.integers(-30, 20), random_signed(rng, calendar)):
            solvers.append(found.solver)
            broken += found.lost.any()
    assert broken > 40
    assert 0 < solvers.count("highs") < len(solvers) / 10


def one_slot_a_day(patients, days):
    everyday = np.ones((patients, days), bool)
    none = np.zeros(patients, int)
    return of_slots(list(range(days)), np.ones(days), everyday, everyday, ~everyday, none, none + days, none)


def test_equal_patients_keep_their_signed_dates():
    signed = np.array([[0, 0, 0, 0], [0, 0, 0, 1], [1, 1, 1, 0]], bool)
    found = best_timetable(one_slot_a_day(3, 4), np.tile(-np.arange(5.0), (3, 1)), signed)
    assert (found.protons == signed).all()
    assert found.solver == "flow"


@pytest.mark.parametrize("draw", [random_centre, random_clinic])
def test_constraints_equal_brute_force(draw):
    binding = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        free = draw(rng)
        calendar = replace(free, constraints=random_constraints(rng, free))
        costs = random_costs(rng)
        signed = random_signed(rng, calendar)
        if found := checked(calendar, costs, signed):
            assert (tidied(calendar, found.protons, signed)[0].sum(axis=1) == found.counts).all()
            binding += found.objective != best_timetable(free, costs, signed, tidy=False).objective
    assert binding > 20


@pytest.mark.parametrize(("most", "solver"), [(4, "flow"), (3, "highs")])
def test_only_a_constraint_that_binds_needs_the_programme(most, solver):
    calendar = replace(one_slot_a_day(2, 4), constraints=(Constraint([1, 0], upper=most),))
    found = best_timetable(calendar, -np.outer([2.0, 1], range(5)))
    assert (found.counts.tolist(), found.solver) == ([most, 4 - most], solver)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("sizes", [[0.1, 0.1], [1, 1 + 1e-8], [1e-9, 2e-9], [1e20, 2e20]])
def test_constraints_are_met_exactly(sizes, sign):
    ends = {"upper": 3 * sizes[0]} if sign > 0 else {"lower": -3 * sizes[0]}
    calendar = replace(one_slot_a_day(2, 4), constraints=(Constraint(sign * np.array(sizes), **ends),))
    found = best_timetable(calendar, -np.outer([1, 1.1], range(5)))
    assert found.counts.tolist() == ([0, 3] if sizes[0] == sizes[1] else [3, 0])


def test_a_constraint_gets_no_more_idle_fractions_than_it_needs():
    for least in range(1, 5):
        calendar = replace(one_slot_a_day(3, 8), constraints=(Constraint([1, 1, 0], lower=least),))
        costs = np.zeros((3, 9))
        costs[2, 1:] = -1
        assert best_timetable(calendar, costs).counts.sum() == least + 1


def test_the_other_patients_count_as_none_in_the_constraints_of_some():
    calendar = replace(one_slot_a_day(3, 4), constraints=(Constraint([5, 0, 2], lower=5),))
    costs = np.tile(np.arange(5.0), (3, 1))
    for patients, counts in (([0, 1], [1, 0]), ([1, 2], [0, 3]), ([1], None), ([], None)):
        chosen = np.isin(range(3), patients)
        found = best_timetable(calendar.only(chosen), costs[chosen])
        assert (found and found.counts.tolist()) == counts


def mixed_cases(draw, number):
    """Some with constraints, and some with a replan to come."""
    for seed in range(number):
        rng = np.random.default_rng(seed)
        calendar = draw(rng)
        if seed % 3 == 0:
            calendar = replace(calendar, constraints=random_constraints(rng, calendar))
        split = Split(np.array([0, 0, 1, 1]), -4.0 + rng.integers(-3, 1, (3, 3)).cumsum(axis=0).cumsum(axis=1))
        objective = {"max_share": rng.choice([0.5, 0.875, 1]), "splits": {0: split} if seed % 4 == 0 else {}}
        costs = random_costs(rng)
        if seed % 5:  # those who are worse off gain less, so the sum and the worst patient disagree
            worse = rng.permutation(4)[:, None]
            costs = 2.0 * worse - 4 - (rng.integers(1, 3, (4, 5)) + 3 - worse).cumsum(axis=1)
        yield calendar, costs, random_signed(rng, calendar), objective


@pytest.mark.parametrize("draw", [random_centre, random_clinic])
def test_a_mix_of_sum_and_worst_patient_equals_brute_force(draw):
    unlike_the_sum = 0
    for calendar, costs, signed, objective in mixed_cases(draw, 100):
        if found := checked(calendar, costs, signed, **objective):
            plain = best_timetable(calendar, costs, signed, tidy=False, splits=objective["splits"])
            unlike_the_sum += ranks(calendar, costs, signed, plain.protons[None], **objective)[0][2] > found.objective
    assert unlike_the_sum > 10


def stop_after(questions):
    asked = itertools.count()
    return lambda: next(asked) >= questions


def test_a_mix_cut_short_keeps_the_promises_and_has_an_honest_bound():
    unproved = 0
    for calendar, costs, signed, objective in mixed_cases(random_centre, 30):
        if not len(tables := every_timetable(calendar)):
            continue
        best = min(ranks(calendar, costs, signed, tables, **objective))
        for effort in (Effort(tolerance=1.5), *(Effort(must_stop=stop_after(number)) for number in (0, 2, 4))):
            found = best_timetable(calendar, costs, signed, effort, tidy=False, **objective)
            assert (tables == found.protons).all(axis=(1, 2)).any()
            [rank] = ranks(calendar, costs, signed, found.protons[None], **objective)
            assert rank[:3] == (*best[:2], found.objective)
            assert found.bound <= best[2] + 1e-9
            assert found.proved or not effort.tolerance
            unproved += not found.proved
    assert unproved > 10


def test_tidying_says_whether_the_switches_are_the_fewest(monkeypatch):
    calendar = replace(one_slot_a_day(4, 8), capacity=np.full((8, 1), 2))
    alternating = np.add.outer(range(4), range(8)) % 2 == 0
    protons, are_fewest = tidied(calendar, alternating, calendar.pinned)
    assert (np.diff(protons).sum(), are_fewest) == (4, True)
    monkeypatch.setattr(timetable_days, "EXACT_STEPS", 100)
    monkeypatch.setattr(timetable_days, "BATCH_STEPS", 150)
    assert not tidied(calendar, alternating, calendar.pinned)[1]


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


def test_a_mix_reports_its_own_objective_and_ends_as_soon_as_it_is_stopped(busy):
    calendar, costs, _ = busy
    costs = costs + 50 * (calendar.upper[:, None] > 4)  # the worst off compete for the same days
    heard = []
    effort = Effort(tolerance=1, must_stop=lambda: len(heard) >= 2, report=lambda *pair: heard.append(pair))
    found = best_timetable(calendar, costs, effort=effort, tidy=False, max_share=0.99)
    assert len(heard) == 2
    assert heard[-1] == (found.objective, found.bound)
    own = costs[range(24), found.counts]
    assert found.objective == pytest.approx(0.01 * own.sum() + 0.99 * own.max())


def test_a_search_with_no_time_is_no_worse_than_the_signed_timetable(busy):
    calendar, costs, best = busy
    found = best_timetable(calendar, costs, best.protons, Effort(seconds=0))
    assert found.objective == pytest.approx(best.objective)
    assert (found.protons == best.protons).all()
