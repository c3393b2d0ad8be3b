"""The engine's own time: against solving the ILP with HiGHS at each step, at ten times the size, under constraints."""

import argparse
import time
import tracemalloc
from dataclasses import replace

import numpy as np
import psutil
from allocation_instances import COST_RANGE, SHAPES, SIZES, costs, optimum
from measuring import header, row
from scipy import sparse

from rtalloc import Constraint, Problem, Result, Study
from rtalloc.engine import highs

SAMPLED_STEPS = 8


def instance(family: str, size: str, factor: int = 1) -> Problem:
    players, upper, budget = SIZES[size]
    table = costs(family, factor * players, upper, seed=0)
    return Problem(table.item, [upper] * len(table), factor * budget, cost_range=COST_RANGE, shape=SHAPES[family])


def timed(problem: Problem, method: str) -> tuple[Result, float]:
    """Return the result, and the CPU milliseconds per evaluation of everything from set-up to result."""
    began, study = time.process_time(), Study(problem, method=method)
    while points := study.ask():
        study.tell(*points[0], problem.cost(*points[0]))
    result = study.result()
    return result, 1e3 * (time.process_time() - began) / result.evaluations


def highs_ms(problem: Problem, result: Result) -> float:
    """Time one plain ILP on the lower bounds, at steps spread evenly over the same run. The paper's SW-R needs two."""
    players, width = problem.players, problem.upper[0] + 1
    one_each = sparse.kron(sparse.eye_array(players), np.ones((1, width)))
    matrix = sparse.vstack([one_each, np.tile(np.arange(width), (1, players))])
    totals = np.append(np.ones(players), problem.budget)
    points, seconds = list(result.points.items()), 0.0
    for sample in range(SAMPLED_STEPS):
        study = Study(problem, method="sw-a", known=dict(points[: int((sample + 0.5) / SAMPLED_STEPS * len(points))]))
        low = np.concatenate([study.bounds(player)[0] for player in range(players)])
        began = time.process_time()
        answer = highs.solve(highs.Model(low, matrix, totals, totals, whole=True))
        seconds += time.process_time() - began
        np.testing.assert_allclose(answer.objective, study.result().bound, rtol=1e-7, atol=1e-5)
    return 1e3 * seconds / SAMPLED_STEPS


def assert_exact(problem: Problem, result: Result) -> None:
    table = np.array([[problem.cost(i, k) for k in range(upper + 1)] for i, upper in enumerate(problem.upper)])
    np.testing.assert_allclose(result.objective, optimum(table, problem.budget))


def against_highs(method: str) -> None:
    header(f"{method}, 100 players: ms a step", "Family", "Evaluations", "Engine", "HiGHS", "Ratio")
    for family in SHAPES:
        problem = instance(family, "large")
        result, own = timed(problem, method)
        assert_exact(problem, result)
        peer = highs_ms(problem, result)
        row(family, result.evaluations, f"{own:.2f}", f"{peer:.0f}", f"{peer / own:.0f}")


def scaling(method: str, family: str = "monotone-jumps") -> None:
    columns = "Family", "100 players", "1,000 players", "Growth", "Peak MB of arrays", "Process MB"
    header(f"{method}, ten times the players and budget: ms an evaluation", *columns)
    problem = instance(family, "large", factor=10)
    (_, small), (result, large) = timed(instance(family, "large"), method), timed(problem, method)
    assert_exact(problem, result)
    resident = psutil.Process().memory_info().rss
    tracemalloc.start()  # slow, so it sees only the end of the run, when most is held
    study = Study(problem, method=method, known=dict(list(result.points.items())[:-50]))
    while points := study.ask():
        study.tell(*points[0], problem.cost(*points[0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    row(family, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}", f"{peak / 1e6:.0f}", f"{resident / 1e6:.0f}")


def constrained(method: str) -> None:
    header(f"{method}, side constraints: ms an evaluation", "Constraint", "Players", "Evaluations", "Engine")
    for name, size in (("group cap", "large"), ("unequal item sizes", "small")):
        problem = instance("monotone-jumps", size)
        index = np.arange(problem.players)
        cap = Constraint(1 * (index < problem.players // 4), upper=problem.budget // 9)
        sizes = Constraint(1 + index % 3, upper=1.7 * problem.budget)
        result, own = timed(replace(problem, constraints=[cap if name == "group cap" else sizes]), method)
        row(name, problem.players, result.evaluations, f"{own:.1f}")


def main() -> None:
    parts = {part.__name__: part for part in (against_highs, scaling, constrained)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="guided")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    for family in ("convex-uniform", "monotone"):  # compile first
        timed(replace(instance(family, "small"), constraints=[Constraint([1] * 2 + [0] * 18, upper=5)]), options.method)
    for name in options.parts:
        parts[name](options.method)


if __name__ == "__main__":
    main()
