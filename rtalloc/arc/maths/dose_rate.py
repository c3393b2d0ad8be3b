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
    compiled,
    deliver,
    descend,
    find_binding,
    linearise,
    newton_step,
    row_error,
)

LEAF_DAMPING = 0.01


class _Model(NamedTuple):
    """Half the error as a quadratic in the rate, and room for one row's part in it."""

    curvature: np.ndarray  # [interval, interval]
    slope: np.ndarray
    opening: np.ndarray  # [interval, cell], the fluence at the full rate
    coupling: np.ndarray  # [interval, place], with the leaves, divided by their Cholesky factor


@compiled
def _add_row(
    leaves: np.ndarray, rate: np.ndarray, row: Row, work: Workspace, model: _Model, follow: np.ndarray
) -> None:
    """Add a row to the model. `follow[interval, leaf]` becomes each leaf's move for a unit change in each rate."""
    points, size, cells = len(rate) + 1, len(leaves), len(row.target)
    row_error(leaves, rate, row, work.residual)
    linearise(leaves, rate, row, work)
    find_binding(leaves, row, TOUCHING, work.binding)
    newton_step(leaves, row, LEAF_DAMPING, work)
    factor, band, opening, coupling = work.factor, work.band, model.opening, model.coupling
    ends, full_rate = work.candidate[:4], work.step[:1]
    full_rate[0] = 1.0
    for interval in range(points - 1):
        for end in range(2):
            ends[end], ends[2 + end] = leaves[interval + end], leaves[points + interval + end]
        deliver(ends, full_rate, opening[interval])
        for cell in range(cells):
            model.slope[interval] += opening[interval, cell] * work.residual[cell]
        for i in range(size):
            at, total = work.order[i], 0.0
            for cell in range(work.first_cell[at], work.last_cell[at] + 1):
                total += work.jacobian[at, cell] * opening[interval, cell]
            for j in range(band[i], i):
                total -= factor[i, j] * coupling[interval, j]
            coupling[interval, i] = total * factor[i, i]
        for other in range(interval + 1):
            total = model.curvature[interval, other]
            for cell in range(cells):
                total += opening[interval, cell] * opening[other, cell]
            for i in range(size):
                total -= coupling[interval, i] * coupling[other, i]
            model.curvature[other, interval] = model.curvature[interval, other] = total
    for interval in range(points - 1):
        for i in range(size - 1, -1, -1):
            move = coupling[interval, i] * factor[i, i]
            follow[interval, work.order[i]] = -move
            for j in range(band[i], i):
                coupling[interval, j] -= factor[i, j] * move


@compiled
def _rate_step(rate: np.ndarray, model: _Model, damping: float, step: np.ndarray) -> None:
    """Minimise the damped model between no dose rate and the full one, an interval at a time."""
    for _ in range(100):
        for i in range(len(rate)):
            pull = model.slope[i] + damping * step[i]
            for j in range(len(rate)):
                pull += model.curvature[i, j] * step[j]
            step[i] = min(max(step[i] - pull / (max(model.curvature[i, i], 0.0) + damping), -rate[i]), 1 - rate[i])


def tune_rate(
    leaves: np.ndarray, rate: np.ndarray, rows: list[Row], work: Workspace, error: float, steps: int, tolerance: float
) -> float:
    """Improve the rate and all rows' leaves together, in place, and return the error."""
    count, size, cells = len(rate), leaves.shape[1], len(work.residual)
    follow, damping, moved = np.zeros((len(rows), count, size)), 0.1, True
    for _ in range(steps):
        if moved:
            model = _Model(np.zeros((count, count)), np.zeros(count), np.zeros((count, cells)), np.zeros((count, size)))
            for index, row in enumerate(rows):
                _add_row(leaves[index], rate, row, work, model, follow[index])
        step = np.zeros(count)
        _rate_step(rate, model, damping * len(rows), step)
        if -step @ (2 * model.slope + model.curvature @ step) <= tolerance * error:
            break
        new_rate, new_leaves = np.clip(rate + step, 0, 1), leaves + step @ follow
        new_error = sum(
            descend(path, new_rate, row, work, 4, 1e-3, NO_RIVAL) for path, row in zip(new_leaves, rows, strict=True)
        )
        moved = new_error < error
        if moved:
            leaves[:], rate[:], error = new_leaves, new_rate, new_error
        damping *= 1 / 4 if moved else 8
    return error
