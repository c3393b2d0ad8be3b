"""What the paper says of each method."""

import signal
import threading
from dataclasses import replace

import numpy as np
import pytest

from rtalloc.engine.problem import Constraint
from rtalloc.engine.study import Study
from rtalloc.errors import InputError
from tests.engine.instances import assert_optimal, from_rows, is_feasible, random_curve, random_problem, run

HEURISTICS = ["1-opt", "myopic", "prescient"]


def table(shape, players=6, upper=8, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([random_curve(rng, upper, shape, coarse=False) for _ in range(players)])


def test_exhaustive_evaluates_every_point_even_after_a_proof():
    result, asked = run(from_rows(table("convex"), 0, shape="convex"), method="exhaustive")
    assert asked == [(player, amount) for player in range(6) for amount in range(9)] and result.status == "optimal"


def test_sandwich_rules_pick_the_widest_gap_of_all_or_of_the_two_solutions():
    problem = from_rows([[0] * 5] * 2, 4, cost_range=(0, 100))
    known = {(0, 1): 50, (0, 2): 45, (0, 4): 5, (1, 1): 30, (1, 2): 20, (1, 4): 19}
    assert Study(problem, method="sw-a", known=known).ask() == [(1, 0)]  # between 30 and 100
    known[1, 0] = 99
    assert Study(problem, method="sw-a", known=known).ask() == [(0, 0)]  # between 50 and 100
    assert Study(problem, method="sw-r", known=known).ask() == [(0, 3)]  # the lower bounds favour (3, 1)


def test_the_seed_decides_the_random_rule():
    problem = from_rows(table("monotone"), 20)
    orders = [run(problem, method="sw-rnd", seed=seed)[1] for seed in (1, 1, 2)]
    assert orders[0] == orders[1] != orders[2]


@pytest.mark.parametrize("method", HEURISTICS)
def test_heuristics_are_exact_on_convex_curves(method):
    for seed in range(60):
        problem = random_problem(seed, plain=True, shapes=["convex"])
        assert_optimal(problem, run(problem, method=method, workers=1 + seed % 3)[0])


@pytest.mark.parametrize("method", HEURISTICS)
@pytest.mark.parametrize(
    "change", [{"objective": "max"}, {"max_weight": 0.5}, {"constraints": [Constraint([1] * 6, 0)]}]
)
def test_heuristics_refuse_what_they_cannot_handle(method, change):
    with pytest.raises(InputError, match=f"'{method}' cannot handle"):
        Study(replace(from_rows(table("convex"), 9), **change), method=method)


def test_one_opt_starts_with_two_points_a_player():
    asked = Study(from_rows(table("convex", 3, 7), 10), method="1-opt").ask(6)
    assert sorted(asked) == [(player, amount) for player in range(3) for amount in (3, 4)]


def test_one_opt_goes_on_when_no_player_has_an_evaluated_partner():
    problem = from_rows([[9, 8, 7], [9, 5, 1]], 2, shape="convex", cost_range=(0, 9))
    assert run(problem, method="1-opt", start=[(0, 1), (1, 1)])[0].allocation == [0, 2]


def test_a_late_drop_traps_all_but_prescient():
    problem = from_rows([[50, 50, 50, 50, 0], [20, 16, 13, 11, 10]], 4, cost_range=(0, 50))
    results = {method: run(problem, method=method)[0] for method in HEURISTICS}
    assert [result.objective for result in results.values()] == [60, 60, 20]
    assert results["1-opt"].status == results["myopic"].status == "heuristic"


@pytest.mark.parametrize(("method", "first"), [("myopic", [0, 1]), ("prescient", [0, 1, 8])])
@pytest.mark.parametrize("shape", ["convex", "monotone"])
def test_greedy_methods_keep_their_evaluation_limits_in_both_directions(method, first, shape):
    for budget in range(1, 48):
        _, asked = run(from_rows(table(shape, seed=budget), budget, shape=shape), method=method)
        adding = 2 * budget <= 48
        assert len(asked) <= len(first) * 6 + (budget if adding else 48 - budget) - 1
        if 8 <= budget <= 40:
            assert {amount if adding else 8 - amount for _, amount in asked[: len(first) * 6]} == set(first)


def test_myopic_follows_the_papers_algorithm():
    rows, at, expected = table("monotone"), np.zeros(6, dtype=int), []
    for _ in range(17):
        player = max(np.flatnonzero(at < 8), key=lambda i: rows[i, at[i]] - rows[i, at[i] + 1])
        at[player] += 1
        expected += [(player, at[player] + 1)] * int(at[player] < 8)
    assert run(from_rows(rows, 18), method="myopic")[1][12:] == expected


def test_nomad_improves_on_its_start_quietly_and_leaves_nothing_behind(capfd):
    pytest.importorskip("PyNomad")
    problem = from_rows(table("convex"), 20, constraints=[Constraint([1, 1, 0, 0, 0, 0], upper=5)])
    threads = threading.active_count()
    start, stopped, finished = (run(problem, method="nomad", limit=limit)[0] for limit in (6, 12, 999))
    assert (stopped.status, threading.active_count()) == ("stopped", threads)
    assert finished.objective < start.objective and is_feasible(problem, finished.allocation)
    assert capfd.readouterr().out == ""
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
