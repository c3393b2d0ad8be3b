import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize, nnls

from rtalloc.arc.maths.fluence import Penalty, optimise_fluence


def instance(seed):
    rng = np.random.default_rng(seed)
    is_open = rng.random((2, 3, 4)) < 0.8
    dose = (rng.random((60, is_open.sum())) * (rng.random((60, is_open.sum())) < 0.4) / 50).astype(np.float32)
    return is_open, dose


@pytest.mark.parametrize("weight", [1e-9, 1, 1e9])
def test_two_sided_penalties_give_non_negative_least_squares(weight):
    is_open, dose = instance(0)
    penalties = [Penalty(kind, np.arange(60), 60, weight) for kind in ("underdose", "overdose")]
    found = optimise_fluence([sparse.csr_array(dose)], is_open, 30, penalties, smoothness=0)
    expected, _ = nnls(30 * dose.astype(float), np.full(60, 60.0))
    assert found.fluence_mu[is_open] == pytest.approx(expected, abs=0.02)
    assert not found.fluence_mu[~is_open].any()


@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_the_plainly_written_objective(seed):
    is_open, dose = instance(seed)
    cells = [tuple(cell) for cell in np.argwhere(is_open)]
    neighbours = [((s, r, c), near) for s, r, c in cells for near in ((s, r + 1, c), (s, r, c + 1)) if near in cells]
    pairs = np.array([[cells.index(cell) for cell in pair] for pair in neighbours])

    def plain(mu):
        gy = 20 * dose.astype(float) @ mu
        value = 10 * np.mean(np.maximum(50 - gy[:25], 0) ** 2) + 2 * np.mean(np.maximum(gy[20:50] - 30, 0) ** 2)
        return value + 3 * gy[45:].mean() + 0.5 * np.mean((mu[pairs[:, 0]] - mu[pairs[:, 1]]) ** 2)

    penalties = [
        Penalty("underdose", np.arange(25), 50, 10),
        Penalty("overdose", np.arange(20, 50), 30, 2),
        Penalty("mean", np.arange(45, 60), 0, 3),
    ]
    found = optimise_fluence([sparse.csr_array(dose)], is_open, 20, penalties, smoothness=0.5)
    best = minimize(plain, np.ones(len(cells)), method="SLSQP", bounds=[(0, None)] * len(cells), tol=1e-10)
    assert found.objective == pytest.approx(plain(found.fluence_mu[is_open]), rel=1e-9)
    assert found.objective == pytest.approx(best.fun, rel=1e-4)
