import math
from dataclasses import replace

import numpy as np
import pytest

from rtalloc.engine.problem import Constraint, Problem
from rtalloc.errors import InputError


def test_numpy_input_is_normalised_and_survives_replace():
    problem = Problem(
        None, np.array([3, 4], np.uint8), np.int64(5), np.int32(1), cost_range=np.array([0, np.inf], np.float32),
        weights=np.array([1, 2]), constraints=[Constraint(np.ones(2, np.float32), upper=np.float32(5))],
    )  # fmt: skip
    assert (problem.lower, problem.upper, problem.cost_range) == ((1, 1), (3, 4), ((0, math.inf),) * 2)
    assert {type(number) for number in (problem.budget, *problem.lower, *problem.upper)} == {int}
    assert replace(replace(problem, budget=6), budget=5) == problem


def test_two_players_can_each_have_a_range():
    problem = Problem(None, [1, 1], 1, cost_range=[(0, None), None])
    assert problem.cost_range == ((0, math.inf), (-math.inf, math.inf))


def test_a_budget_of_any_size_above_the_upper_limits_is_fine():
    assert Problem(None, [2, 3], 10**12).spendable == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": 3}, "must be a function"),
        ({"upper": 5}, "upper must list"),
        ({"upper": []}, "upper must list"),
        ({"upper": "55"}, "upper must list"),
        ({"upper": [5, -1]}, "upper of player 1 must be at least 0"),
        ({"upper": [5, 2.5]}, "whole number"),
        ({"upper": [5, None]}, "finite number"),
        ({"upper": [5, 10**9]}, "over the limit"),
        ({"upper": range(10**12)}, "more players"),
        ({"upper": [10**4] * 1000}, "Players times amounts"),
        ({"upper": [10**5] * 20, "budget": 2 * 10**6}, "budget: 2,000,000 is over"),
        ({"budget": -1}, "at least 0"),
        ({"budget": True}, "finite number"),
        ({"budget": math.nan}, "finite number"),
        ({"budget": 10**400}, "Rescale"),
        ({"lower": [1]}, "1 entries for 2 players"),
        ({"lower": [6, 0], "names": ["north", "south"]}, "north has lower = 6"),
        ({"lower": 3}, "Raise the budget to at least 6"),
        ({"spend": "at_most"}, "Did you mean 'at-most'"),
        ({"shape": "concave"}, "Unknown shape"),
        ({"objective": "min"}, "Unknown objective"),
        ({"cost_range": 5}, "must be a pair"),
        ({"cost_range": (1, 2, 3)}, "must be a pair"),
        ({"cost_range": (2, 1)}, "lowest cost first"),
        ({"cost_range": (math.nan, 1)}, "finite number"),
        ({"cost_range": (math.inf, math.inf)}, "finite number"),
        ({"weights": [1, -1]}, "at least 0"),
        ({"weights": [0, 0]}, "Every weight is 0"),
        ({"max_weight": 1.5}, "between 0"),
        ({"constraints": Constraint([1, 1], upper=1)}, "must be a list"),
        ({"constraints": [([1, 1], 0, 1)]}, "must be an rtalloc.Constraint"),
        ({"constraints": [Constraint([1], upper=1)]}, "1 entries for 2 players"),
    ],
)
def test_bad_problems_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"cost": None, "upper": [5, 5], "budget": 4, **change})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1],), "limits nothing"),
        (([1, 1], 3, 2), "Swap"),
        (([1, math.inf], 0), "finite"),
        (({"a": 1}, 0), "a list"),
    ],
)
def test_bad_constraints_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Constraint(*arguments)


def test_a_mask_names_a_group():
    assert Constraint(np.arange(3) < 2, upper=4) == Constraint([True, True, False], upper=4)
    assert Constraint(np.arange(3) < 2, upper=4).coefficients == (1, 1, 0)
