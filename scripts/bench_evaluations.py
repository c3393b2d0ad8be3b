"""Evaluations that `guided` needs: against the floor, with estimates, on other curves, half-way and in parallel."""

import argparse
import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from allocation_instances import COST_RANGE, SHAPES, SIZES, costs, estimate, evaluation_floor, optimum
from measuring import header, row

import rtalloc
from rtalloc.engine.optimum import best_allocation
from rtalloc.engine.problem import Constraint, Problem
from rtalloc.engine.result import Result
from rtalloc.engine.study import Study

SANDWICHES = ("sw-r", "sw-a", "sw-rnd")
OTHERS = (*SANDWICHES, "1-opt", "myopic", "prescient")


def problem_for(table: np.ndarray, budget: int, **options: Any) -> Problem:
    return Problem(None, budget=budget, **{"upper": [table.shape[1] - 1] * len(table), **options})


def family_instance(family: str, size: Sequence[int], seed: int) -> tuple[Problem, np.ndarray]:
    players, upper, budget = size
    table = costs(family, players, upper, seed)
    return problem_for(table, budget, cost_range=COST_RANGE, shape=SHAPES[family]), table


def solve(problem: Problem, table: np.ndarray, method: str, limit: float = math.inf) -> Result:
    if method == "nomad":  # it refuses ask and tell
        return rtalloc.solve(replace(problem, cost=lambda *point: table[point]), method, max_evaluations=int(limit))
    study = Study(problem, method=method)
    while study.evaluations < limit and (points := study.ask()):
        study.tell(*points[0], table[points[0]])
    return study.result()


def true_value(problem: Problem, table: np.ndarray, allocation: list[int]) -> float:
    return problem.value(table[range(len(table)), allocation])


def floor(seeds: range) -> None:
    header("Evaluations as a multiple of the floor", "Family", "Size", "Floor", "guided", "sw-r")
    for family, shape in SHAPES.items():
        for name, size in SIZES.items():
            floors, counts = [], []
            for seed in seeds:
                problem, table = family_instance(family, size, seed)
                results = [solve(problem, table, method) for method in ("guided", "sw-r")]
                np.testing.assert_allclose([each.objective for each in results], optimum(table, problem.budget))
                floors.append(evaluation_floor(table, problem.budget, shape))
                counts.append([each.evaluations / floors[-1] for each in results])
            row(family, name, f"{np.mean(floors):.0f}", *(f"{ratio:.2f}" for ratio in np.mean(counts, axis=0)))


ESTIMATE_TARGETS = {  # multiples of the floor at error 0.1
    "convex-uniform": {"small": 1.10, "large": 1.30},
    "convex-exponential": {"small": 1.05, "large": 1.20},
    "monotone": {"small": 1.08, "large": 1.05},
    "monotone-jumps": {"small": 1.10, "large": 1.06},
    "near-convex": {"small": 1.02, "large": 1.02},
}


def rough_tables(family: str, table: np.ndarray, seed: int) -> dict[str, np.ndarray | None]:
    players, width = table.shape
    close = estimate(table, 0.1, seed)
    return {
        "None": None,
        "Error 0.1": close,
        "Error 0.3": estimate(table, 0.3, seed),
        "Another instance": costs(family, players, width - 1, seed + 10**5),
        "Error 0.1, other units": 1000 * close - 5e5,
        "Error 0.1, four amounts": np.where(np.isin(range(width), np.linspace(0, width - 1, 4).round()), close, np.nan),
    }


def multiples_of_floor(family: str, size: str, seed: int) -> dict[str, float]:
    problem, table = family_instance(family, SIZES[size], seed)
    least_needed = evaluation_floor(table, problem.budget, SHAPES[family])
    multiples = {}
    for label, rough in rough_tables(family, table, seed).items():
        result = solve(replace(problem, estimate=rough), table, "guided")
        np.testing.assert_allclose(result.objective, optimum(table, problem.budget))
        multiples[label] = result.evaluations / least_needed
    return multiples


def estimates(seeds: range, size: str = "small") -> None:
    for number, family in enumerate(SHAPES):
        runs = [multiples_of_floor(family, size, seed) for seed in seeds]
        if number == 0:
            header(f"Evaluations as a multiple of the floor, by estimate ({size})", "Family", *runs[0], "Target at 0.1")
        means = [np.mean([multiples[label] for multiples in runs]) for label in runs[0]]
        row(family, *(f"{mean:.3f}" for mean in means), ESTIMATE_TARGETS[family][size])


def estimates_large(seeds: range) -> None:
    estimates(seeds, "large")


def other_kinds(seed: int) -> Iterator[tuple[str, np.ndarray, int, dict[str, Any]]]:
    """Yield problems of 18 players and up to 14 items each, unlike the benchmark's families."""
    rng, players, share, budget = np.random.default_rng(seed), 18, np.arange(15) / 14, 100
    size, ranged = (players, len(share) - 1), {"cost_range": COST_RANGE}

    def each(least: float, most: float) -> np.ndarray:
        return rng.uniform(least, most, (players, 1))

    def falling(gains: np.ndarray) -> np.ndarray:
        return 100 - each(30, 100) * np.c_[np.zeros(players), gains.cumsum(axis=1)] / (
            gains.sum(axis=1)[:, None] + 1e-9
        )

    sigmoid = each(30, 100) / (1 + np.exp(each(5, 25) * (share - each(0.1, 0.9))))
    smooth, rough = each(30, 90) * np.exp(-each(1, 5) * share), falling(rng.gamma(2, size=size))
    steep = each(500, 2500) * np.maximum(1 - share / each(0.2, 0.7), 0) ** each(1.5, 4)
    yield "sigmoids", sigmoid, budget, ranged
    yield "steps", falling(rng.random(size) * (rng.random(size) < 0.2)), budget, ranged
    yield "plateaus", np.maximum(each(60, 100) - each(50, 300) * share, each(0, 40)), budget, ranged
    yield "concave", 100 - each(30, 100) * share ** each(1.2, 3), budget, ranged
    yield "linear", 100 - each(10, 100) * share, budget, ranged
    limits = {"lower": 1, "upper": rng.integers(7, 15, players).tolist(), "spend": "at-most"}
    yield "steep to zero, unequal limits", steep, 80, {"cost_range": (0, None), **limits}
    yield "scales from 1e-4 to 1e4", smooth * 10 ** each(-4, 4), budget, {"cost_range": (0, None)}
    yield "no cost range", rough, budget, {}
    yield "shape any", smooth + rng.uniform(0, 8, smooth.shape), budget, {"shape": "any", **ranged}
    shapes = ["convex"] * 6 + ["monotone"] * 10 + ["any"] * 2
    yield "mixed shapes", np.r_[smooth[:6], sigmoid[:6], rough[:6]], budget, {"shape": shapes, **ranged}
    yield "tight budget", smooth, 15, ranged
    yield "loose budget", rough, 235, ranged
    yield "weights", rough, budget, {"weights": each(0.2, 5).ravel().tolist(), **ranged}
    yield "objective max", rough, budget, {"objective": "max", **ranged}
    yield "half sum, half max", rough[:10], 55, {"max_weight": 0.5, **ranged}
    yield "group cap", rough[:10], 55, {"constraints": [Constraint([1] * 5 + [0] * 5, upper=12)], **ranged}


def kinds(seeds: range) -> None:
    header("Evaluations on other kinds of problem", "Kind", "guided", *SANDWICHES)
    for instances in zip(*map(other_kinds, seeds), strict=True):
        counts = []
        for _, table, budget, options in instances:
            problem = problem_for(table, budget, **options)
            results = [solve(problem, table, method) for method in ("guided", *SANDWICHES)]
            rows = [curve[low : high + 1] for curve, low, high in zip(table, problem.lower, problem.upper, strict=True)]
            least = true_value(problem, table, best_allocation(problem, rows))
            np.testing.assert_allclose([each.objective for each in results], least)
            counts.append([each.evaluations for each in results])
        row(instances[0][0], *(f"{count:.0f}" for count in np.mean(counts, axis=0)))


def halfway(seeds: range, size: str = "small") -> None:
    methods = ["guided", *OTHERS, *["nomad"] * (size == "small" and find_spec("PyNomad") is not None)]
    header(f"True cost above the optimum, at half of guided's evaluations ({size})", "Family", *methods)
    for family in SHAPES:
        excess = []
        for seed in seeds:
            problem, table = family_instance(family, SIZES[size], seed)
            limit, least = solve(problem, table, "guided").evaluations // 2, optimum(table, problem.budget)
            allocations = [solve(problem, table, method, limit).allocation for method in methods]
            excess.append([true_value(problem, table, allocation) / least - 1 for allocation in allocations])
        row(family, *(f"{share:.2%}" for share in np.mean(excess, axis=0)))


def halfway_large(seeds: range) -> None:
    halfway(seeds, "large")


def simulate(problem: Problem, table: np.ndarray, durations: np.ndarray, workers: int) -> tuple[float, int]:
    """Return the time on a virtual clock, and the evaluations started."""
    study, now, started = Study(problem), 0.0, 0
    running: list[tuple[float, tuple[int, int]]] = []
    while not study.done:
        for point in study.ask(workers - len(running)):
            heapq.heappush(running, (now + durations[point], point))
            started += 1
        now, point = heapq.heappop(running)
        study.tell(*point, table[point])
    return now, started


def parallel(seeds: range) -> None:
    counts = 8, 32, 64
    header("Speed-up and extra evaluations, 40 players", "Family", *(f"{count} workers" for count in counts))
    for family in SHAPES:
        totals = np.zeros((1 + len(counts), 2))
        for seed in seeds:
            problem, table = family_instance(family, (40, 15, 280), seed)
            durations = np.random.default_rng(seed).uniform(0.25, 1.75, table.shape)
            totals += [simulate(problem, table, durations, workers) for workers in (1, *counts)]
        row(family, *(f"{1 / time:.1f}×, {started - 1:+.0%}" for time, started in totals[1:] / totals[0]))


def main() -> None:
    parts = {
        part.__name__: part for part in (floor, estimates, estimates_large, kinds, halfway, halfway_large, parallel)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=parts, default=["floor", "estimates", "kinds", "halfway", "parallel"]
    )
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](range(options.first_seed, options.first_seed + options.seeds))


if __name__ == "__main__":
    main()
