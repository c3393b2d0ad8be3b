import ctypes
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from rtalloc.engine import backends, highs, knapsack
from rtalloc.engine.optimum import Region, best_allocation
from rtalloc.engine.problem import Constraint, Problem
from rtalloc.engine.starts import uniform
from rtalloc.errors import InputError
from tests.engine.instances import (
    curves,
    feasible_allocations,
    from_rows,
    is_feasible,
    random_problem,
    rounding,
    run,
    true_value,
    weighted_costs,
)


def plain_dp(costs, budget, at_most):
    best = np.r_[0.0, np.full(budget, np.inf)]
    for row in costs:
        best = np.min([np.r_[np.full(k, np.inf), best + cost][: budget + 1] for k, cost in enumerate(row)], axis=0)
    return best.min() if at_most else best[budget]


@pytest.mark.parametrize("seed", range(6))
def test_pruned_dp_equals_the_plain_one(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        size = players, width = rng.integers(1, 50), rng.integers(1, 12)
        concave = -np.cumsum(np.sort(rng.random(width)))
        tables = [rng.normal(size=size), -np.cumsum(rng.integers(0, 3, size), axis=1), np.tile(concave, (players, 1))]
        costs = np.where(rng.random(size) < rng.choice([0, 0.2, 0.6]), np.inf, tables[rng.integers(3)])
        costs[:, 0] = np.nan_to_num(costs[:, 0], posinf=1e9)
        budget, at_most = int(rng.integers(players * width)), rng.random() < 0.5
        columns = knapsack.cheapest(costs, budget, at_most)
        found = np.inf if columns is None else costs[np.arange(players), columns].sum()
        assert found == pytest.approx(plain_dp(costs, budget, at_most), rel=1e-12, abs=1e-12)
        assert columns is None or columns.sum() == budget or (at_most and columns.sum() < budget)


def check_solver(solver, seed):
    problem = random_problem(seed, plain=solver == "dp" and seed % 2)
    problem = replace(problem, constraints=()) if solver == "dp" else problem
    found, margin = best_allocation(problem, curves(problem), solver), rounding(problem)
    values = {allocation: true_value(problem, allocation) for allocation in feasible_allocations(problem)}
    ties = [allocation for allocation, value in values.items() if value <= min(values.values()) + margin]
    if problem.max_share == 1:
        least = min(sum(weighted_costs(problem, allocation)) for allocation in ties)
        ties = [allocation for allocation in ties if sum(weighted_costs(problem, allocation)) <= least + margin]
    assert tuple(found) in ties
    return sum(found) - min(map(sum, ties))


@pytest.mark.parametrize("solver", ["auto", "dp", "highs", "gurobi"])
def test_every_solver_equals_brute_force_and_spends_least_on_ties(solver):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    assert [check_solver(solver, seed) for seed in range(60)] == [0] * 60


@pytest.mark.parametrize("spend", ["all", "at-most"])
def test_short_cuts_agree_with_the_plain_programme_on_larger_problems(spend):
    rng = np.random.default_rng(1)
    caps = [Constraint([2] * 4 + [0] * 12, upper=17), Constraint([0] * 12 + [-1] * 4, upper=-25)]
    for constraints in (caps, [*caps, Constraint(rng.integers(1, 4, 16), upper=115)]):
        problem = from_rows(-np.cumsum(rng.exponential(1, (16, 9)), axis=1), 64, spend=spend, constraints=constraints)
        quick, plain = (best_allocation(problem, curves(problem), solver) for solver in ("auto", "highs"))
        assert quick == plain and is_feasible(problem, quick)


@pytest.mark.parametrize("solver", ["dp", "highs"])
def test_huge_penalties_do_not_blur_tiny_costs(solver):
    rng = np.random.default_rng(2)
    rows = np.c_[np.full(5, 1e9), 1e-9 * rng.random((5, 4))]
    problem = from_rows(rows, 11, shape="any")
    best = min(feasible_allocations(problem), key=lambda allocation: true_value(problem, allocation))
    assert tuple(best_allocation(problem, rows, solver)) == best


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize(
    ("sizes", "limit", "best"), [([0.1, 0.1], 0.3, 3), ([1, 1 + 1e-7], 3, 3), ([1e-9, 2e-9], 3e-9, 3)]
)
def test_constraints_are_met_exactly(solver, sizes, limit, best):
    rows = [[0, -1, -2, -3], [0, -1.5, -2.1, -2.2]]
    problem = from_rows(rows, 6, spend="at-most", constraints=[Constraint(sizes, upper=limit)])
    found = best_allocation(problem, rows, solver)
    assert sum(found) == best and np.dot(sizes, found) <= limit * (1 + 1e-12)


@pytest.mark.parametrize("solver", ["auto", "dp", "highs"])
def test_excluded_amounts_are_neither_allocated_nor_evaluated(solver):
    """Player 1 takes none or at least 3. Without that rule, 3 and 1 would be best."""
    problem = from_rows([[20, 15, 11, 0], [20, 12, 11, 4, 3]], 4, excluded={(1, 1), (1, 2)})
    for method in ("sw-r", "exhaustive"):
        result, asked = run(problem, method=method, solver=solver)
        assert (result.allocation, result.objective, result.status) == ([1, 3], 19, "optimal")
        assert not problem.excluded & set(asked)
    with pytest.raises(InputError, match="excluded amounts"):
        uniform(replace(problem, upper=[0, 4], budget=2), solver)


def test_prices_are_the_marginal_gains_under_a_cap():
    costs = -np.outer([5.0, 2.0, 1.0], np.arange(6))
    problem = from_rows(costs, 6, constraints=[Constraint([1, 0, 0], upper=2.5)])
    assert Region(problem).programme.prices(costs, 6) == pytest.approx([5, 2, 2])


def test_uniform_start_follows_the_paper_and_respects_limits():
    assert uniform(Problem(None, [7] * 3, 10)) == [4, 3, 3]
    assert uniform(Problem(None, [1, 9, 9, 9], 15, lower=[0, 0, 7, 0])) == [1, 4, 7, 3]
    for seed in range(80):
        problem = random_problem(seed)
        assert is_feasible(problem, uniform(problem))


def test_infeasibility_names_only_the_constraints_that_conflict():
    constraints = [Constraint([1, 1, 0], upper=2), Constraint([1, 0, 0], upper=4), Constraint([0, 1, 1], upper=3)]
    with pytest.raises(InputError, match=r"exactly 6 .* constraint 1 and constraint 3\. Set spend = \"at-most\""):
        uniform(Problem(None, [5] * 3, 6, constraints=constraints))


def test_missing_gurobi_is_explained_and_auto_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    rows = np.random.default_rng(0).random((6, 6))
    problem = from_rows(rows, 14, constraints=[Constraint([3, 5, 7, 2, 9, 4], 41, 41)])
    with pytest.raises(InputError, match="pip install"):
        best_allocation(problem, rows, "gurobi")
    assert best_allocation(problem, rows, "auto") == best_allocation(problem, rows, "highs")


ROWS = np.random.default_rng(0).random((6, 6))
GROUP_CAP = Constraint([1, 1, 1, 0, 0, 0], upper=4)
SIZES = Constraint([3, 5, 7, 2, 9, 4], 41, 41)


def solver_used(constraint, solver="auto"):
    result, _ = run(from_rows(ROWS, 14, shape="any", constraints=[constraint]), method="exhaustive", solver=solver)
    return result.solver


def test_the_result_names_the_solver_that_ran(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    assert solver_used(GROUP_CAP) == "dp"
    assert solver_used(GROUP_CAP, "highs") == "highs"
    assert solver_used(SIZES) == "highs"


def test_the_result_names_gurobi_only_if_it_took_the_model(monkeypatch):
    pytest.importorskip("gurobipy")
    assert solver_used(SIZES) == "gurobi"

    def refuse(*arguments):
        raise InputError("Gurobi refused this model.")

    monkeypatch.setattr(backends, "solve_in_gurobi", refuse)
    assert solver_used(SIZES) == "highs"


def test_a_model_over_the_licence_limit_is_explained():
    pytest.importorskip("gurobipy")
    rows = np.tile(np.arange(30.0), (80, 1))
    try:
        best_allocation(from_rows(rows, 100), rows, "gurobi")
    except InputError as error:
        assert "size-limited" in str(error) and "'highs'" in str(error)
    else:
        pytest.skip("this Gurobi licence has no size limit")


def test_a_solve_prints_nothing(capfd):
    for seed in range(10):
        problem = random_problem(seed)
        best_allocation(problem, curves(problem), "highs")
    ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("at_most", [False, True])
def test_wide_tables_of_plateaus_equal_the_plain_dp(at_most):
    rng = np.random.default_rng(4)
    for number in range(12):
        steps = rng.exponential(1, (3, 520)) * (rng.random((3, 520)) < 0.01)
        costs = -np.cumsum(steps * (rng.choice([-1, 1], steps.shape) if number % 4 == 0 else 1), axis=1)
        costs[0, :30] = costs[1, 400:] = np.inf
        if number % 4 == 1:
            costs[2, 50:450] = np.inf
        budget = int(rng.integers(30, 1400))
        columns = knapsack.cheapest(costs, budget, at_most)
        assert costs[range(3), columns].sum() == pytest.approx(plain_dp(costs, budget, at_most), rel=1e-12)
        assert columns.sum() == budget or (at_most and columns.sum() < budget)


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize("tiny", [1e-9, 1e-16, 1e-40])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_coefficients_of_widely_different_size_still_give_the_optimum(solver, tiny, scale):
    rows = [[9, 5, 3, 2], [20, 9, 4, 1], [3, 2.5, 2.2, 2]]
    problem = from_rows(rows, 5, constraints=[Constraint(np.array([1, 2, tiny]) * scale, upper=5.5 * scale)])
    assert best_allocation(problem, rows, solver) == [1, 2, 2]


def test_a_model_that_highs_refuses_is_not_called_infeasible():
    model = highs.Model(np.ones(2), sparse.csr_array([[1.0, 1e16]]), np.zeros(1), np.ones(1), whole=True)
    with pytest.raises(InputError, match="HiGHS failed"):
        backends.solve_in_highs(model, 0, np.inf)
