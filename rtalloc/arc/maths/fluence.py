"""Fluence optimisation: a convex sum of dose penalties and smoothness, over non-negative bixels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy  # which loads a subpackage on first use
from scipy import sparse

from rtalloc.compiled import compiled

MAX_ITERATIONS = 2000
_CORRECTED_AFTER = (20, 40, 60, 80)  # iterations since the last correction
_PATIENCE = 25  # stop when this many iterations together
_WORTHWHILE = 1e-3  # gain less than this share


@dataclass(frozen=True, eq=False)
class Penalty:
    """The weighted mean, over some rows of the dose matrix, of the squared under- or overdose, or of the dose."""

    type: Literal["underdose", "overdose", "mean"]
    rows: np.ndarray  # distinct
    dose_gy: float
    weight: float


@dataclass(frozen=True, eq=False)
class Optimum:
    fluence_mu: np.ndarray  # [segment, row, column]
    objective: float
    iterations: int


def optimise_fluence(
    dose: Sequence[sparse.csr_array],
    is_open: np.ndarray,
    fractions: int,
    penalties: Sequence[Penalty],
    smoothness: float,
    on_iteration: Callable[[int], None] = lambda iteration: None,
    true_gy: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Optimum:
    """Return the maps of one fraction that minimise the penalties on the whole course's dose.

    `dose` is Gy/MU, as matrices side by side, with a column for each true entry of `is_open[segment, row, column]`.
    `smoothness` weighs the mean squared step between neighbouring bixels.

    Where the matrix only comes near a fraction's dose, `true_gy` gives that dose for some maps. The difference is
    added to the matrix's, and taken anew a few times along the way.
    """
    steps = _neighbour_steps(is_open)
    roughness = (steps.T @ steps) * (smoothness / max(steps.shape[0], 1))
    parts = [(matrix.indptr, matrix.indices, matrix.data) for matrix in dose]
    widths = [matrix.shape[1] for matrix in dose]
    correction_gy = np.zeros(dose[0].shape[0])

    def dose_gy(mu: np.ndarray) -> np.ndarray:
        by_part = zip(parts, np.split(mu, np.cumsum(widths)[:-1]), strict=True)
        return np.sum([_multiply(*part, own_mu) for part, own_mu in by_part], axis=0)

    def maps_of(mu: np.ndarray) -> np.ndarray:
        fluence_mu = np.zeros(is_open.shape)
        fluence_mu[is_open] = mu
        return fluence_mu

    def objective(mu: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _penalise(fractions * (dose_gy(mu) + correction_gy), penalties)
        rough = roughness @ mu
        by_mu = [_multiply_transposed(*part, slope, width) for part, width in zip(parts, widths, strict=True)]
        return value + mu @ rough, fractions * np.concatenate(by_mu) + 2 * rough

    # Start from open fields that give the first target its dose.
    target = next(penalty for penalty in penalties if penalty.type == "underdose")
    open_gy = fractions * dose_gy(np.ones(sum(widths)))[target.rows].mean()
    mu = np.full(sum(widths), target.dose_gy / open_gy if open_gy > 0 else 0.0)
    history: list[float] = []
    iterations = 0

    def stop_when_flat(intermediate_result: "dict[str, float]") -> None:  # scipy goes by this argument's name
        history.append(intermediate_result["fun"])
        on_iteration(iterations + len(history))
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] <= _WORTHWHILE * history[-1]:
            raise StopIteration

    for most in (*(_CORRECTED_AFTER if true_gy else ()), MAX_ITERATIONS):
        if true_gy and iterations:
            correction_gy[:] = true_gy(maps_of(mu)) - dose_gy(mu)
        history.clear()
        options = {"maxiter": most, "ftol": 0, "gtol": 0}  # scipy's own tests depend on the weights' scale
        found = scipy.optimize.minimize(
            objective,
            mu,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0),
            callback=stop_when_flat,
            options=options,
        )
        mu = found.x
        iterations += len(history)
    return Optimum(maps_of(mu), float(found.fun), iterations)


def steady_smoothness(weight: float, segments: int) -> float:
    """Return the weight that means for so many maps what `weight` means for 36: fewer maps each hold more MU."""
    return weight * (segments / 36) ** 2


def sample_of(voxels: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Return at most `count` of the sorted voxels: one at random from each of that many equal runs."""
    if len(voxels) <= count:
        return voxels
    edges = np.arange(count + 1) * len(voxels) // count
    return voxels[np.random.default_rng(seed).integers(edges[:-1], edges[1:])]


def dose_objective(dose_gy: np.ndarray, penalties: Sequence[Penalty]) -> float:
    """Return the sum of the penalties, whose rows index `dose_gy`."""
    return float(_penalise(dose_gy, penalties)[0])


def _penalise(dose_gy: np.ndarray, penalties: Sequence[Penalty]) -> tuple[float, np.ndarray]:
    """Return the sum of the penalties, and its slope by each voxel's dose."""
    value = 0.0
    slope = np.zeros(len(dose_gy))
    for penalty in penalties:
        weight = penalty.weight / len(penalty.rows)
        received_gy = dose_gy[penalty.rows]
        if penalty.type == "mean":
            value += weight * received_gy.sum()
            slope[penalty.rows] += weight
        else:
            over_gy = received_gy - penalty.dose_gy
            miss_gy = np.minimum(over_gy, 0) if penalty.type == "underdose" else np.maximum(over_gy, 0)
            value += weight * (miss_gy @ miss_gy)
            slope[penalty.rows] += 2 * weight * miss_gy
    return value, slope


def _neighbour_steps(is_open: np.ndarray) -> sparse.csr_array:
    """Return the matrix that takes the difference between each two open bixels that touch in one map."""
    number = np.where(is_open, np.cumsum(is_open).reshape(is_open.shape) - 1, -1)
    first = np.r_[number[:, :, :-1].ravel(), number[:, :-1].ravel()]
    second = np.r_[number[:, :, 1:].ravel(), number[:, 1:].ravel()]
    both = (first >= 0) & (second >= 0)
    pick = sparse.eye_array(int(is_open.sum()), format="csr")
    return pick[second[both]] - pick[first[both]]


# scipy would either sum in float32, which stalls the line search, or copy the matrix to float64 for every product.
@compiled(fastmath=True)
def _multiply(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vector: np.ndarray) -> np.ndarray:
    product = np.zeros(len(starts) - 1)
    for row in range(len(product)):
        total = 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):  # unsigned: no test for index < 0
            total += values[entry] * vector[np.uint32(columns[entry])]
        product[row] = total
    return product


@compiled(fastmath=True)
def _multiply_transposed(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vector: np.ndarray, size: int
) -> np.ndarray:
    product = np.zeros(size)
    for row in range(len(vector)):
        factor = vector[row]
        if factor != 0:  # most voxels meet their objectives
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                product[np.uint32(columns[entry])] += values[entry] * factor
    return product
