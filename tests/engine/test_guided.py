import csv
import itertools

import numpy as np
import pytest

from rtalloc.engine.methods.guided_curves import CurveModel
from rtalloc.engine.methods.guided_proof import shortest_proofs
from rtalloc.engine.problem import Constraint, Problem
from rtalloc.engine.state import State
from rtalloc.engine.study import Study

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def curves(kind, players, upper, seed):
    rng = np.random.default_rng(seed)
    size, share = (players, upper), np.arange(upper) / upper
    gains = {
        "smooth": np.exp(-rng.uniform(0.5, 6, (players, 1)) * share),
        "rough": rng.exponential(1, size),
        "steps": rng.random(size) * (rng.random(size) < 0.3),
        "sigmoid": np.exp(-((5 * (share - rng.random((players, 1)))) ** 2)),
    }[kind]
    drops = rng.uniform(30, 100, (players, 1)) * gains.cumsum(axis=1) / (gains.sum(axis=1, keepdims=True) + 1e-9)
    return 100 - np.c_[np.zeros(players), drops]


def problem_for(table, budget, **options):
    return Problem(None, **{"upper": [table.shape[1] - 1] * len(table), "budget": budget, **options})


def finish(problem, table, workers=1, **options):
    """Run in rounds of `workers` points. Return the result and the number of rounds."""
    study, rounds = Study(problem, **options), 0
    while points := study.ask(workers):
        rounds += 1
        for point in points:
            study.tell(*point, table[point])
    return study.result(), rounds


def least_by_enumeration(problem, table):
    values = []
    for amounts in itertools.product(*map(range, problem.lower, np.add(problem.upper, 1))):
        spends = sum(amounts) == problem.budget or (problem.spend == "at-most" and sum(amounts) < problem.budget)
        if spends and all(each.holds(np.array(amounts)) for each in problem.constraints):
            costs = table[range(len(table)), amounts] * problem.weights
            values.append((1 - problem.max_share) * costs.sum() + problem.max_share * costs.max())
    return min(values)


@pytest.mark.parametrize("kind", ["rough", "steps"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cost_range": (0, 100), "spend": "at-most"},
        {"shape": "any", "cost_range": (0, None)},
        {"shape": "convex"},
        {"lower": [0, 2, 1, 3], "upper": [6, 2, 4, 6]},
        {"weights": [1, 0, 5, 0.1]},
        {"objective": "max"},
        {"max_weight": 0.3},
        {"max_weight": 0.9, "weights": [2, 0, 1, 1]},
        {"constraints": [Constraint([1, 1, 0, 0], upper=4), Constraint([0, 0, 2, -1], lower=3)]},
    ],
    ids=str,
)
def test_guided_finds_the_optimum(kind, options):
    table = curves(kind, 4, 6, seed=1)
    problem = problem_for(table, 11, **options)
    result, _ = finish(problem, table)
    assert result.status == "optimal"
    if options.get("shape") == "convex":  # a false declaration need not come to light, so only the values are sure
        assert result.objective == pytest.approx(table[range(4), result.allocation].sum())
    else:
        assert result.objective == pytest.approx(least_by_enumeration(problem, table))


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9, 1e30])
def test_the_unit_of_cost_hardly_matters(scale):
    table = curves("rough", 10, 10, seed=2)
    plain, scaled = (finish(problem_for(table, 40), table * each)[0] for each in (1, scale))
    assert scaled.allocation == plain.allocation
    assert scaled.evaluations <= 1.1 * plain.evaluations


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("smooth", {"shape": "convex"}),
        ("smooth", {}),
        ("rough", {}),
        ("steps", {}),
        ("sigmoid", {}),
        ("rough", {"cost_range": None}),
        ("rough", {"objective": "max"}),
        ("rough", {"weights": [1, 4] * 6}),
        ("rough", {"constraints": [Constraint([1] * 6 + [0] * 6, upper=14)]}),
    ],
    ids=str,
)
def test_guided_needs_clearly_fewer_evaluations_than_sw_r(kind, options):
    table = curves(kind, 12, 14, seed=3)
    problem = problem_for(table, 70, **{"cost_range": (0, 100), **options})
    guided, sandwich = (finish(problem, table, method=method)[0] for method in ("guided", "sw-r"))
    assert guided.objective == pytest.approx(sandwich.objective)
    assert guided.evaluations < 0.9 * sandwich.evaluations


def test_liver_cohort(reference_data):
    with (reference_data.parent / "expected" / "liver_bed.csv").open(encoding="utf-8") as file:
        table = -np.array([row[1:] for row in csv.reader(file)][1:], dtype=float)
    result, _ = finish(problem_for(table, 120, spend="at-most", cost_range=(-110, 0)), table)
    assert result.status == "optimal"
    assert result.evaluations < 131


def test_the_next_point_follows_from_the_set_of_known_points():
    table = curves("rough", 8, 10, seed=4)
    problem = problem_for(table, 30, cost_range=(0, 100))
    order = list(finish(problem, table)[0].points)
    for count, expected in enumerate(order):
        assert Study(problem, known={point: table[point] for point in sorted(order[:count])}).ask() == [expected]


def test_eight_workers_are_kept_busy_with_little_waste():
    table = curves("rough", 40, 12, seed=5)
    problem = problem_for(table, 200, cost_range=(0, 100))
    serial, _ = finish(problem, table)
    parallel, rounds = finish(problem, table, workers=8)
    assert parallel.objective == pytest.approx(serial.objective)
    assert parallel.evaluations <= 1.15 * serial.evaluations
    assert rounds <= serial.evaluations / 6


def test_excluded_amounts_are_never_asked_for():
    table = curves("smooth", 5, 8, seed=6)
    excluded = frozenset(itertools.product(range(5), (1, 2, 3)))
    cap = Constraint([1, 1, 0, 0, 0], upper=9)
    problem = problem_for(table, 20, excluded=excluded, constraints=[cap], cost_range=(0, 100))
    guided, everything = (finish(problem, table, method=method)[0] for method in ("guided", "exhaustive"))
    assert guided.objective == pytest.approx(everything.objective)
    assert not excluded & set(guided.points)


@pytest.mark.parametrize("seed", range(20))
def test_votes_go_to_the_points_of_the_shortest_proofs_by_enumeration(seed):
    rng = np.random.default_rng(seed)
    curve, amounts, price = curves("rough", 1, 8, seed)[0], np.arange(9), rng.uniform(2, 15)
    known, pending = rng.choice(9, 2, replace=False)
    best = (curve + price * amounts).argmin()

    def low(points):
        return np.array([max([curve[point] for point in points if point >= k], default=0.0) for k in amounts])

    for size in range(9):
        proofs = [
            set(extra)
            for extra in itertools.combinations(set(amounts) - {known, pending}, size)
            if best in (points := {known, pending, *extra})
            and (low(points) + price * amounts >= curve[best] + price * best).all()
        ]
        if proofs:
            break
    votes, bests = shortest_proofs(
        curve[None], amounts, low([known]), amounts == pending, price, np.inf, 0.0, True, False
    )
    assert bests == [best]
    assert set(np.flatnonzero(votes)) - {known, pending} == set().union(*proofs)


def test_the_model_learns_a_curve_from_the_other_players():
    table = np.arange(1, 13)[:, None] * np.exp(-0.2 * np.arange(21))
    state = State(problem_for(table, 100))
    state.record({(player, amount): table[player, amount] for player in range(1, 12) for amount in range(0, 21, 2)})
    state.record({(0, amount): table[0, amount] for amount in (9, 10)})
    model = CurveModel(state, seed=0)
    model.fit()
    drawn = model.curves(0)
    assert (drawn[:, 9:11] == table[0, 9:11]).all()
    assert np.median(drawn, axis=0) == pytest.approx(table[0], abs=0.1)


def test_stopped_half_way_it_is_closer_to_the_optimum_than_the_others():
    methods = "guided", "sw-r", "sw-a", "1-opt", "prescient"
    totals = dict.fromkeys(methods, 0.0)
    for seed, kind in enumerate(["smooth", "rough", "sigmoid"]):
        table = curves(kind, 20, 10, seed)
        problem = problem_for(table, 90, cost_range=(0, 100))
        half = finish(problem, table)[0].evaluations // 2
        for method in methods:
            study = Study(problem, method=method)
            while study.evaluations < half and (points := study.ask()):
                study.tell(*points[0], table[points[0]])
            totals[method] += table[range(20), study.result().allocation].sum()
    assert min(totals, key=totals.get) == "guided"


def test_a_tolerance_saves_evaluations_and_is_kept():
    table = curves("rough", 12, 14, seed=7)
    problem = problem_for(table, 70, cost_range=(0, 100))
    exact, rough = (finish(problem, table, tolerance=tolerance)[0] for tolerance in (0, 60))
    assert rough.bound <= exact.objective <= rough.objective <= rough.bound + 60 + 1e-6
    assert rough.evaluations < 0.85 * exact.evaluations
