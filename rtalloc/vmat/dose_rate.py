"""The dose rate, which is all that the rows share.

Each row's leaves are eliminated from the Newton system (a Schur complement), so a step in the rate knows how the
leaves will follow it, and its work grows only linearly with the rows.
"""

import numpy as np

from rtalloc.vmat.descent import NO_RIVAL, Row, Workspace, compiled, deliver, descend, linearise, newton_step, row_error

LEAF_DAMPING = 0.01


@compiled
def _add_row(
    leaves: np.ndarray,
    rate: np.ndarray,
    row: Row,
    work: Workspace,
    curvature: np.ndarray,
    slope: np.ndarray,
    follow: np.ndarray,
) -> None:
    """Add a row to the model of the error by rate. `follow[interval, leaf]` becomes each leaf's move per unit rate."""
    points, size, cells = len(rate) + 1, len(leaves), len(row.target)
    row_error(leaves, rate, row, work.residual)
    linearise(leaves, rate, row, work)
    work.binding.fill(0)
    newton_step(leaves, row, LEAF_DAMPING, work)
    factor, band = work.factor, work.band
    opening, solved = np.zeros((points - 1, cells)), np.zeros((points - 1, size))
    ends, unit = np.zeros(4), np.zeros(1)
    unit[0] = 1.0
    for interval in range(points - 1):
        for end in range(2):
            ends[end], ends[2 + end] = leaves[interval + end], leaves[points + interval + end]
        deliver(ends, unit, opening[interval])  # this interval's fluence at the full rate
        for cell in range(cells):
            slope[interval] += opening[interval, cell] * work.residual[cell]
        for i in range(size):
            at, total = work.order[i], 0.0
            for cell in range(work.first_cell[at], work.last_cell[at] + 1):
                total += work.jacobian[at, cell] * opening[interval, cell]
            for j in range(band[i], i):
                total -= factor[i, j] * solved[interval, j]
            solved[interval, i] = total * factor[i, i]
        for other in range(interval + 1):
            total = 0.0
            for cell in range(cells):
                total += opening[interval, cell] * opening[other, cell]
            for i in range(size):
                total -= solved[interval, i] * solved[other, i]
            curvature[other, interval] = curvature[interval, other] = curvature[interval, other] + total
    for interval in range(points - 1):
        for i in range(size - 1, -1, -1):
            move = solved[interval, i] * factor[i, i]
            follow[interval, work.order[i]] = -move
            for j in range(band[i], i):
                solved[interval, j] -= factor[i, j] * move


@compiled
def _rate_step(rate: np.ndarray, curvature: np.ndarray, slope: np.ndarray, damping: float) -> np.ndarray:
    """Minimise the damped model between no dose rate and the full one, an interval at a time."""
    step = np.zeros(len(rate))
    for _ in range(100):
        for i in range(len(rate)):
            pull = slope[i] + damping * step[i]
            for j in range(len(rate)):
                pull += curvature[i, j] * step[j]
            step[i] = min(max(step[i] - pull / (max(curvature[i, i], 0.0) + damping), -rate[i]), 1 - rate[i])
    return step


def tune_rate(
    leaves: np.ndarray, rate: np.ndarray, rows: list[Row], work: Workspace, error: float, steps: int, tolerance: float
) -> float:
    """Improve the rate and all rows' leaves together, in place, and return the error."""
    follow = np.zeros((len(rows), len(rate), leaves.shape[1]))
    damping, moved = 0.1, True
    for _ in range(steps):
        if moved:
            curvature, slope = np.zeros((len(rate), len(rate))), np.zeros(len(rate))
            for index, row in enumerate(rows):
                _add_row(leaves[index], rate, row, work, curvature, slope, follow[index])
        step = _rate_step(rate, curvature, slope, damping * len(rows))
        if -step @ (2 * slope + curvature @ step) <= tolerance * error:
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
