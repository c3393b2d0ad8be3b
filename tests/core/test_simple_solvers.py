import itertools
import math

import numpy as np
import pytest

from rtalloc.core.checks import optimum
from rtalloc.core.checks.bounds import contradiction, highest_cost, lowest_costs
from rtalloc.core.checks.optimum import least_objective
from rtalloc.core.records.saved import ConstraintRecord, PlayerRecord, ProblemRecord


def player(lower, upper, shape="any", value_range=(None, None)):
    return PlayerRecord(name="A", lower=lower, upper=upper, weight=1, shape=shape, value_range=value_range)


def problem(players, budget, spend="all", max_weight=0, constraints=()):
    return ProblemRecord(
        budget=budget,
        spend=spend,
        max_weight=max_weight,
        players=players,
        constraints=list(constraints),
        calendar=False,
        padded=False,
    )


def brute_force(record, costs):
    best = math.inf
    most = min(record.budget, sum(limits.upper for limits in record.players))
    least = most if record.spend == "all" else 0
    for amounts in itertools.product(*(range(limits.lower, limits.upper + 1) for limits in record.players)):
        chosen = [
            row[amount - limits.lower] for row, amount, limits in zip(costs, amounts, record.players, strict=True)
        ]
        kept = all(np.dot(constraint.coefficients, amounts) <= constraint.upper for constraint in record.constraints)
        if kept and math.inf not in chosen and least <= sum(amounts) <= most:
            parts = [(1 - record.max_weight, sum(chosen)), (record.max_weight, max(chosen))]
            best = min(best, sum(share * part for share, part in parts if share))
    return best


@pytest.mark.parametrize("max_weight", [0, 0.4, 1])
@pytest.mark.parametrize("constrained", [False, True])
def test_least_objective_equals_brute_force(max_weight, constrained, monkeypatch):
    monkeypatch.setattr(optimum, "FIRST_SHORTLIST", 1)  # so that the prices matter on problems as small as these
    random = np.random.default_rng(5)
    for _ in range(25 if constrained else 80):
        count = int(random.integers(1, 6))
        players = [player(lower, lower + int(random.integers(0, 4))) for lower in random.integers(0, 2, count).tolist()]
        scale = 10.0 ** random.choice([-9, 0, 9])
        costs = [scale * random.normal(size=span.upper - span.lower + 1) for span in players]
        for row in costs:
            row[random.random(len(row)) < 0.06] = math.inf
            row[random.random(len(row)) < 0.04] = -math.inf
        limits = [ConstraintRecord(coefficients=random.integers(-1, 3, count).tolist(), lower=None, upper=count)]
        budget = int(random.integers(count, 3 * count))
        spend = str(random.choice(["all", "at-most"]))
        record = problem(players, budget, spend, max_weight, limits if constrained else [])
        assert least_objective(record, costs) == pytest.approx(brute_force(record, costs), rel=1e-9, abs=0)


@pytest.mark.parametrize("spend", ["all", "at-most"])
@pytest.mark.parametrize("constrained", [False, True])
def test_prices_leave_the_optimum_of_the_whole_search(spend, constrained, monkeypatch):
    random = np.random.default_rng(3)
    costs = list(-(random.normal(0.5, 1, (30, 9)) ** 3).cumsum(axis=1))
    limits = [ConstraintRecord(coefficients=random.integers(0, 4, 30).tolist(), lower=130, upper=140)]
    record = problem([player(1, 9)] * 30, 131, spend, constraints=limits if constrained else [])
    monkeypatch.setattr(optimum, "FIRST_SHORTLIST", 1)
    shortlisted = least_objective(record, costs)
    monkeypatch.setattr(optimum, "FIRST_SHORTLIST", 10**6)
    assert shortlisted == pytest.approx(least_objective(record, costs), rel=1e-12)


def test_a_table_too_large_for_the_plain_dynamic_programme_is_proved():
    gains = -np.sort(-np.random.default_rng(0).random((4000, 100)))
    record = problem([player(0, 100)] * 4000, 200_000)
    costs = list(np.c_[np.zeros(4000), -gains.cumsum(axis=1)])
    assert least_objective(record, costs) == pytest.approx(-np.sort(gains, axis=None)[-200_000:].sum(), rel=1e-12)


@pytest.mark.parametrize("shape", ["convex", "monotone", "any"])
@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_hold_the_true_curve(shape, sign):
    random = np.random.default_rng(8)
    for _ in range(100):
        drops = random.normal(size=8) if shape == "any" else random.exponential(size=8)
        curve = 50 - np.cumsum(np.sort(drops)[::-1] if shape == "convex" else drops)
        known = {amount: curve[amount - 2] for amount in range(2, 10) if random.random() < 0.4}
        record = player(2, 9, shape, [(None, None), tuple(sorted((0, sign * 70)))][random.integers(2)])
        assert contradiction(record, known, sign) == ""
        assert np.all(lowest_costs(record, known, sign) <= curve + 1e-9)
        assert all(highest_cost(record, known, sign, amount) >= curve[amount - 2] - 1e-9 for amount in range(2, 10))


def test_convex_bounds_lean_on_the_ceiling_at_the_lower_limit():
    record = player(1, 5, "convex", (0, 100))
    known = {3: 50.0}
    assert lowest_costs(record, known, 1).tolist() == [50, 50, 50, 25, 0]
    assert [highest_cost(record, known, 1, amount) for amount in range(1, 6)] == [100, 75, 50, 50, 50]


@pytest.mark.parametrize(
    ("shape", "known", "said"),
    [
        ("monotone", {0: 5, 2: 6}, "worse than at a smaller amount"),
        ("convex", {0: 9, 1: 8, 2: 1}, "diminishing returns"),
        ("any", {1: 11}, "outside the range"),
    ],
)
def test_contradictions_are_found(shape, known, said):
    assert said in contradiction(player(0, 3, shape, (0, 10)), known, 1)


@pytest.mark.parametrize("third", [1e-16, 1e9, 1e12])
def test_a_coefficient_of_another_size_hides_no_other(third):
    limit = ConstraintRecord(coefficients=[1, 2, third, 0], lower=None, upper=3.5)
    record = problem([player(0, 4)] * 4, 6, constraints=[limit])
    costs = [-gain * np.arange(5.0) for gain in (3, 7, 2, 1)]
    assert least_objective(record, costs) == brute_force(record, costs)
