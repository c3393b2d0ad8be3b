"""The user's rough costs, smoothed to the declared shapes and with their gaps filled. No bound rests on them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtalloc.engine.methods.guided_curves import CurveModel
from rtalloc.engine.problem import LARGEST_NUMBER, Problem, rough_number
from rtalloc.engine.state import Estimate, State
from rtalloc.errors import InputError


def prepared_estimate(state: State) -> Estimate | None:
    """Return the problem's estimate as whole curves, or None if it tells no player's amounts apart."""
    problem = state.problem
    if problem.estimate is None:
        return None
    rough = _rough_costs(state)
    for row, shape in zip(rough, problem.shape, strict=True):
        columns = np.flatnonzero(np.isfinite(row))
        if shape != "any":
            row[columns] = _falling(columns, row[columns])
    is_given = np.fmax.reduce(rough, axis=1) - np.fmin.reduce(rough, axis=1) > 1 / LARGEST_NUMBER
    if not is_given.any():
        return None
    # The others' known values show what the estimated players compete with.
    stands_in = ~is_given & state.known.any(axis=1)
    rough[stands_in] = np.where(state.known, state.low, np.nan)[stands_in]
    table = _without_gaps(problem, rough)
    for row, shape, width in zip(table, problem.shape, state.widths, strict=True):
        if shape == "convex":
            row[:width] = _convex(row[:width])
        row[width:] = row[width - 1]
    return Estimate(table, is_given)


def _rough_costs(state: State) -> np.ndarray:
    """Return the estimate as given, [player, column], with NaN where it has no usable number."""
    problem = state.problem
    rough = np.full(state.allowed.shape, np.nan)
    for player, column in np.argwhere(state.allowed).tolist():
        amount = problem.lower[player] + column
        rough[player, column] = rough_number(_look_up(problem, player, amount), problem.names[player], amount)
    return np.where(np.abs(rough) <= LARGEST_NUMBER, rough, np.nan)


def _look_up(problem: Problem, player: int, amount: int) -> Any:
    estimate: Any = problem.estimate
    if isinstance(estimate, Mapping):
        return estimate.get((player, amount), math.nan)
    if not callable(estimate):
        return estimate[player][amount]
    try:
        return estimate(player, amount)
    except Exception as error:
        raise InputError(
            f"The estimate of {problem.names[player]} at {amount} failed: {error!r:.2000}. "
            "Let it return NaN where it has no value."
        ) from error


def _falling(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Pool the neighbours that rise, and draw lines between the pools' centres: centred isotonic regression."""
    if (values[1:] <= values[:-1]).all():
        return values
    pools: list[np.ndarray] = []  # the count, and the sums of the places and of the values
    for place, value in zip(places, values, strict=True):
        pool = np.array([1, place, value])
        while pools and pools[-1][2] / pools[-1][0] < pool[2] / pool[0]:
            pool += pools.pop()
        pools.append(pool)
    counts, place_sums, value_sums = np.transpose(pools)
    return np.interp(places, place_sums / counts, value_sums / counts)


def _convex(costs: np.ndarray) -> np.ndarray:
    """Return a curve near these costs whose gains never grow."""
    gains = _falling(np.arange(len(costs) - 1), costs[:-1] - costs[1:])
    curve = np.r_[0, -gains.cumsum()]
    return curve + (costs - curve).mean()


def _without_gaps(problem: Problem, rough: np.ndarray) -> np.ndarray:
    """Fill the NaNs of costs [player, column] as the guided method would guess them, were the others evaluated."""
    twin = State(Problem(None, problem.upper, problem.budget, problem.lower, shape="any"))
    is_there = np.isfinite(rough)
    if not (twin.allowed & ~is_there).any():
        return rough
    twin.record({(player, column): rough[player, column] for player, column in np.argwhere(is_there).tolist()})
    model = CurveModel(twin, seed=0)
    model.fit()
    filled = np.clip(model.likeliest(), -LARGEST_NUMBER, LARGEST_NUMBER)
    has_level = is_there.any(axis=1)
    filled[~has_level] += np.median(filled[has_level, 0]) - filled[~has_level, :1]
    return filled
