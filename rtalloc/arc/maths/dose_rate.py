"""The dose rate, which is all that the rows share.

Each row's leaves are eliminated from the Newton system (a Schur complement), so a step in the rate knows how the
leaves will follow it, and its work grows only linearly with the rows.
"""

from typing import NamedTuple

import numpy as np

from rtalloc.arc.maths.descent import (
    NO_RIVAL,
    TOUCHING,
    Row,
    Workspace,
    deliver,
    descend,
    find_binding,
    linearise,
    newton_step,
    row_error,
)
from rtalloc.compiled import compiled

LEAF_DAMPING = 0.01


class _Model(NamedTuple):
    """Half the error as a quadratic in the rate, and room for one row's part in it."""

    curvature: np.ndarray  # [interval, interval]
    slope: np.ndarray  # [interval]
    opening: np.ndarray  # [interval, cell], the fluence at the full rate
    coupling: np.ndarray  # [interval, place], with the leaves, divided by their Cholesky factor


def tune_rate(
    leaves: np.ndarray, rate: np.ndarray, rows: list[Row], work: Workspace, error: float, steps: int, tolerance: float
) -> float:
    """Improve `rate` [interval] and `leaves` [row, leaf] together, in place, and return the error."""
    intervals = len(rate)
    follow = np.zeros((len(rows), intervals, leaves.shape[1]))
    damping = 0.1
    moved = True
    for _ in range(steps):
        if moved:
            model = _empty_model(intervals, work)
            for index, row in enumerate(rows):
                _add_row(leaves[index], rate, row, work, model, follow[index])
        step = np.zeros(intervals)
        _rate_step(rate, model, damping * len(rows), step)
        expected_gain = -step @ (2 * model.slope + model.curvature @ step)
        if expected_gain <= tolerance * error:
            break
        new_rate = np.clip(rate + step, 0, 1)
        new_leaves = leaves + step @ follow
        new_error = sum(
            descend(path, new_rate, row, work, 4, 1e-3, NO_RIVAL) for path, row in zip(new_leaves, rows, strict=True)
        )
        moved = new_error < error
        if moved:
            leaves[:] = new_leaves
            rate[:] = new_rate
            error = new_error
            damping /= 4
        else:
            damping *= 8
    return error


def _empty_model(intervals: int, work: Workspace) -> _Model:
    return _Model(
        curvature=np.zeros((intervals, intervals)),
        slope=np.zeros(intervals),
        opening=np.zeros((intervals, len(work.residual))),
        coupling=np.zeros((intervals, len(work.order))),
    )


@compiled(error_model="numpy")
def _add_row(
    leaves: np.ndarray, rate: np.ndarray, row: Row, work: Workspace, model: _Model, follow: np.ndarray
) -> None:
    """Add a row to the model. `follow[interval, leaf]` becomes each leaf's move for a unit change in each rate."""
    row_error(leaves, rate, row, work.residual)
    linearise(leaves, rate, row, work)
    find_binding(leaves, row, TOUCHING, work.binding)
    newton_step(leaves, row, LEAF_DAMPING, work)  # for its Cholesky factor
    _eliminate_leaves(leaves, work, model)
    for interval in range(len(rate)):
        for i in range(len(leaves) - 1, -1, -1):
            move = model.coupling[interval, i] * work.factor[i, i]
            follow[interval, work.order[i]] = -move
            for j in range(work.band[i], i):
                model.coupling[interval, j] -= work.factor[i, j] * move


@compiled(inner=True, error_model="numpy")
def _eliminate_leaves(leaves: np.ndarray, work: Workspace, model: _Model) -> None:
    """Add a row's slope and curvature in the rate, less the curvature that its leaves take up by following."""
    size = len(leaves)
    points = size // 2
    cells = len(work.residual)
    factor = work.factor
    opening = model.opening
    coupling = model.coupling
    ends = work.candidate[:4]  # both leaves in one interval
    full_rate = work.step[:1]
    full_rate[0] = 1.0
    for interval in range(points - 1):
        for end in range(2):
            ends[end] = leaves[interval + end]
            ends[2 + end] = leaves[points + interval + end]
        deliver(ends, full_rate, opening[interval])
        for cell in range(cells):
            model.slope[interval] += opening[interval, cell] * work.residual[cell]
        for i in range(size):
            at = work.order[i]
            total = 0.0
            for cell in range(work.first_cell[at], work.last_cell[at] + 1):
                total += work.jacobian[at, cell] * opening[interval, cell]
            for j in range(work.band[i], i):
                total -= factor[i, j] * coupling[interval, j]
            coupling[interval, i] = total * factor[i, i]
        for other in range(interval + 1):
            total = model.curvature[interval, other]
            for cell in range(cells):
                total += opening[interval, cell] * opening[other, cell]
            for i in range(size):
                total -= coupling[interval, i] * coupling[other, i]
            model.curvature[other, interval] = total
            model.curvature[interval, other] = total


@compiled(error_model="numpy")
def _rate_step(rate: np.ndarray, model: _Model, damping: float, step: np.ndarray) -> None:
    """Minimise the damped model between no dose rate and the full one, an interval at a time."""
    for _ in range(100):
        for i in range(len(rate)):
            pull = model.slope[i] + damping * step[i]
            for j in range(len(rate)):
                pull += model.curvature[i, j] * step[j]
            unbounded = step[i] - pull / (max(model.curvature[i, i], 0.0) + damping)
            step[i] = min(max(unbounded, -rate[i]), 1 - rate[i])
