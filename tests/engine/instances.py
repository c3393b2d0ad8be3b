"""Small random problems of every kind, and brute force to hold the engine to."""

import itertools
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from rtalloc.engine.problem import Constraint, Problem
from rtalloc.engine.study import Study


def from_rows(rows, budget, **settings):
    """Return the problem whose costs are rows[player][amount]."""
    return Problem(lambda player, amount: rows[player][amount], [len(row) - 1 for row in rows], budget, **settings)


def random_curve(rng, upper, shape, coarse):
    """Coarse curves have whole-number costs, so they are full of ties and flat stretches."""
    gains = rng.integers(0, 3, upper).astype(float) if coarse else rng.exponential(1, upper) ** 2
    if shape == "convex":
        gains = np.sort(gains)[::-1]
    if shape == "any":
        gains *= rng.choice([-1, 1], upper)
    return rng.integers(-5, 20) - np.r_[0, np.cumsum(gains)]


def random_constraint(rng, players, allocation):
    """Return a constraint that the allocation meets."""
    coefficients = [rng.integers(0, 2, players), rng.integers(-2, 4, players), rng.random(players)][rng.integers(3)]
    total = float(coefficients @ allocation)
    ends = [(None, total + rng.integers(2)), (total - rng.integers(2), None), (total - 1, total + 1), (total, total)]
    return Constraint(coefficients, *ends[rng.integers(4)])


def random_problem(seed, plain=False, shapes=("convex", "monotone", "any")):
    """Return a feasible problem. A plain one minimises a weighted sum, without side constraints."""
    rng = np.random.default_rng(seed)
    players, coarse, scale = rng.integers(1, 5), rng.random() < 0.4, rng.choice([1e-9, 1, 1, 1e9])
    upper = rng.integers(0, 7, players)
    lower = rng.integers(0, upper + 1) * (rng.random(players) < 0.3)
    shape = rng.choice(shapes, players).tolist()
    rows = [scale * random_curve(rng, upper[i], shape[i], coarse) for i in range(players)]
    least, most = min(row.min() for row in rows), max(row.max() for row in rows)
    ranges = [None, (least, most), (least - scale, None), (None, most), (-1e9 * scale, 1e9 * scale)]
    ranges.append([(row.min(), row.max() + scale) for row in rows])
    problem = from_rows(
        rows,
        rng.integers(lower.sum(), upper.sum() + 3),
        lower=lower,
        spend=rng.choice(["all", "at-most"]),
        shape=shape,
        cost_range=ranges[rng.integers(len(ranges))],
        weights=np.r_[1.0, rng.choice([0, 0.5, 1, 3], players - 1)] if rng.random() < 0.3 else None,
    )
    if plain:
        return problem
    allocation = rng.choice(feasible_allocations(problem))
    return replace(
        problem,
        constraints=[random_constraint(rng, players, allocation) for _ in range(rng.choice([0, 0, 1, 2]))],
        **[{}, {}, {"objective": "max"}, {"max_weight": rng.random()}][rng.integers(4)],
    )


def is_feasible(problem, allocation):
    spendable = min(problem.budget, sum(problem.upper))
    if sum(allocation) > spendable or (problem.spend == "all" and sum(allocation) < spendable):
        return False
    for constraint in problem.constraints:
        low, high = constraint.interval
        if not low - 1e-9 <= np.dot(constraint.coefficients, allocation) <= high + 1e-9:
            return False
    return all(
        low <= amount <= high for low, amount, high in zip(problem.lower, allocation, problem.upper, strict=True)
    )


def feasible_allocations(problem):
    amounts = [range(low, high + 1) for low, high in zip(problem.lower, problem.upper, strict=True)]
    return [allocation for allocation in itertools.product(*amounts) if is_feasible(problem, allocation)]


def weighted_costs(problem, allocation):
    return [problem.weights[player] * problem.cost(player, amount) for player, amount in enumerate(allocation)]


def true_value(problem, allocation):
    costs, share = weighted_costs(problem, allocation), problem.max_share
    return (1 - share) * sum(costs) + share * max(costs)


def brute_force(problem):
    return min(true_value(problem, allocation) for allocation in feasible_allocations(problem))


def curves(problem):
    limits = enumerate(zip(problem.lower, problem.upper, strict=True))
    return [np.array([problem.cost(player, k) for k in range(low, high + 1)]) for player, (low, high) in limits]


def rounding(problem):
    """What the proof allows, with room to spare, whatever the scale of the costs."""
    return 1e-8 * max(np.abs(row).max() for row in curves(problem)) * problem.players


def assert_optimal(problem, result):
    assert result.status == "optimal"
    assert is_feasible(problem, result.allocation)
    assert set(enumerate(result.allocation)) <= set(result.points)
    best = pytest.approx(brute_force(problem), rel=0, abs=rounding(problem))
    assert (true_value(problem, result.allocation), result.objective, result.bound) == (best, best, best)


def run(problem, workers=1, limit=10**9, **options):
    """Drive a study whose workers finish in a random order. Return its result and the points it asked for."""
    rng, asked, running = np.random.default_rng(0), [], []
    with closing(Study.driven(problem, **options)) as study:
        while not study.done:
            points = study.ask(min(workers - len(running), limit - len(asked)))
            asked += points
            running += points
            if not running:
                break
            point = running.pop(rng.integers(len(running)))
            study.tell(*point, problem.cost(*point))
        assert len(set(asked)) == len(asked)
        return study.result(), asked
