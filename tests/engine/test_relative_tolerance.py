import pytest

import rtalloc
from tests.engine.instances import brute_force, from_rows, random_problem, rounding, run, true_value
from tests.engine.test_guided import curves


def test_the_allocation_is_within_that_share_of_the_optimum_whatever_its_sign():
    inexact = 0
    for seed in range(120):
        problem = random_problem(seed)
        result, _ = run(problem, relative_tolerance=0.2)
        best = brute_force(problem)
        assert result.status == "optimal"
        assert true_value(problem, result.allocation) - best <= 0.2 * abs(best) + rounding(problem)
        assert result.gap <= 0.2 * min(abs(result.bound), abs(result.objective)) + rounding(problem)
        inexact += result.gap > rounding(problem)
    assert inexact > 5


@pytest.mark.parametrize("offset", [0, -150])
def test_it_saves_as_much_as_the_same_absolute_tolerance(offset):
    problem = from_rows(curves("smooth", 12, 14, 0) + offset, 80, cost_range=(offset, offset + 100))
    exact = rtalloc.solve(problem)
    relative = rtalloc.solve(problem, relative_tolerance=0.05)
    absolute = rtalloc.solve(problem, tolerance=0.05 * abs(exact.objective))
    assert relative.evaluations <= 1.1 * absolute.evaluations
    assert relative.evaluations < 0.95 * exact.evaluations


@pytest.mark.parametrize("share", [-0.1, 1, 5, float("nan"), "1%"])
def test_it_must_be_a_share(share):
    with pytest.raises(rtalloc.InputError, match="relative_tolerance"):
        rtalloc.solve(from_rows([[2, 1]], 1), relative_tolerance=share)
