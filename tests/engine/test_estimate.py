from dataclasses import replace

import numpy as np
import pytest

import rtalloc
from rtalloc.engine.estimate import prepared_estimate
from rtalloc.engine.state import State
from tests.engine.instances import assert_optimal, from_rows, random_problem, run
from tests.engine.test_guided import curves

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SPOILERS = {
    "exact": lambda row, rng: row,
    "reversed": lambda row, rng: row[::-1],
    "negated": lambda row, rng: -row,
    "constant": lambda row, rng: np.full_like(row, 3),
    "infinite": lambda row, rng: rng.choice([np.inf, -np.inf], len(row)),
    "missing": lambda row, rng: row * np.nan,
    "gaps": lambda row, rng: np.where(rng.random(len(row)) < 0.5, row, rng.choice([np.nan, np.inf])),
    "noise": lambda row, rng: rng.normal(size=len(row)),
    "any size": lambda row, rng: row * 10.0 ** rng.integers(-320, 290),
    "all sizes": lambda row, rng: rng.normal(size=len(row)) * 10.0 ** rng.integers(-300, 100, len(row)),
}


@pytest.mark.parametrize("spoiler", SPOILERS)
def test_any_estimate_gives_the_brute_force_optimum(spoiler):
    first_seed = 24 * list(SPOILERS).index(spoiler)
    for seed in range(first_seed, first_seed + 24):
        problem = random_problem(seed)
        rng = np.random.default_rng(seed)
        rows = [[problem.cost(player, k) for k in range(upper + 1)] for player, upper in enumerate(problem.upper)]
        rough = [SPOILERS[spoiler](np.array(row), rng) for row in rows]
        method = "sw-r" if seed % 8 == 0 else "guided"
        result, _ = run(replace(problem, estimate=rough), workers=1 + 2 * (seed % 2), method=method)
        assert_optimal(problem, result)


def roughly(table, seed=1):
    gains = -np.diff(table) * np.random.default_rng(seed).lognormal(0, 0.05, (len(table), table.shape[1] - 1))
    return table[:, :1] - np.c_[np.zeros(len(table)), gains.cumsum(axis=1)]


def evaluations(problem, estimate, **options):
    result, _ = run(replace(problem, estimate=estimate), **options)
    assert result.status == "optimal"
    return result.evaluations


@pytest.mark.parametrize(
    ("settings", "workers"),
    [
        ({}, 1),
        ({}, 6),
        ({"objective": "max"}, 1),
        ({"constraints": [rtalloc.Constraint([1] * 6 + [0] * 6, upper=30)]}, 1),
    ],
)
def test_a_good_estimate_saves_evaluations(settings, workers):
    table = curves("steps", 12, 14, 0)
    problem = from_rows(table, 80, cost_range=(0, 100), **settings)
    assert evaluations(problem, roughly(table), workers=workers) < 0.9 * evaluations(problem, None, workers=workers)


def test_an_estimate_helps_in_other_units_and_with_gaps_and_a_useless_one_costs_little():
    table = curves("smooth", 16, 20, 0)
    problem = from_rows(table, 130, cost_range=(0, 100), shape="convex")
    blind = evaluations(problem, None)
    coarse = roughly(table)
    coarse[:, np.arange(21) % 5 > 0] = np.nan
    for rough in (roughly(table), 1e6 * roughly(table) - 3e9, roughly(table) + 50 * np.arange(16)[:, None], coarse):
        assert evaluations(problem, rough) < 0.85 * blind
    assert evaluations(problem, curves("smooth", 16, 20, 5)) < 1.15 * blind
    assert evaluations(problem, curves("rough", 16, 20, 5)) <= blind + 16  # a wasted start: one point a player


def test_a_function_a_table_and_points_steer_alike_and_a_run_resumes():
    table = curves("rough", 6, 9, 2)
    rough = roughly(table)
    problem = from_rows(table, 30, lower=[0, 2, 1, 0, 3, 0], cost_range=(0, 100))
    forms = rough, rough.tolist(), lambda player, amount: rough[player, amount], dict(np.ndenumerate(rough))
    first, *others = (list(rtalloc.solve(replace(problem, estimate=form)).points) for form in forms)
    assert others == [first] * 3

    steered = replace(problem, estimate=rough)
    early = rtalloc.solve(steered, max_evaluations=14)
    assert list(rtalloc.solve(steered, known=early.points).points) == first


def test_the_search_begins_at_the_estimates_optimum_unless_a_start_is_given():
    problem = from_rows([[9, 8, 7, 6], [9, 8, 7, 6]], 3, estimate=[[9, 9, 9, 8], [9, 9, 9, 0]])
    assert rtalloc.Study(problem).ask(2) == [(0, 0), (1, 3)]
    assert rtalloc.Study(problem, start=[2, 1]).ask(2) == [(0, 2), (1, 1)]


def test_an_estimate_is_smoothed_to_the_declared_shape():
    noisy = [10, 7, 7.5, np.nan, 2, 2.2, 1]
    problem = from_rows([noisy] * 3, 9, shape=["convex", "monotone", "any"], estimate=[noisy] * 3)
    convex, monotone, free = prepared_estimate(State(problem)).table
    assert (np.diff(convex, 2) >= -1e-12).all() and (np.diff(convex) <= 0).all()
    assert (np.diff(monotone) <= 0).all()
    assert np.nanmax(np.abs([convex - noisy, monotone - noisy])) < 1.5
    assert np.delete(free, 3) == pytest.approx(np.delete(noisy, 3)) and 2 < free[3] < 7.5


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        ([[3, 2, 1]], "1 rows for 2 players: Bo has none"),
        (np.ones((3, 3)), "3 rows for 2 players: the last is Bo"),
        ([[3, 2, 1], [3, 2]], "Bo has 2 of the 3 costs"),
        ([3, 2], "Al has 1 of the 3 costs"),
        ([[3, 2, 1], [3, "two", 1]], "Bo at 1 must be a finite number"),
        ({(2, 0): 1}, "the key \\(2, 0\\)"),
        ("rough.csv", "must be a function"),
        (lambda player, amount: 1 / (player + amount - 3), "Bo at 2 failed: ZeroDivisionError"),
        (lambda player, amount: [1, 2], "Al at 0 must be a finite number"),
    ],
)
def test_a_faulty_estimate_is_refused_by_the_players_name(estimate, message):
    with pytest.raises(rtalloc.InputError, match=message):
        rtalloc.Study(rtalloc.Problem(None, [2, 2], 2, names=["Al", "Bo"], estimate=estimate))
