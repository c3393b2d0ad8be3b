"""The local search for one leaf pair at a given dose rate: damped Newton steps inside the machine's limits.

Positions are in cells (sub-bixels) from the map's left edge, and fluence is in units of one interval at the full dose
rate. `leaves` holds the left leaf's position at each control point, then the right one's.
"""

import inspect
import sys
from collections.abc import Callable
from hashlib import sha256
from typing import Any, NamedTuple

import numba
import numpy as np

_SOURCE = sha256(inspect.getsource(sys.modules[__name__]).encode()).hexdigest()[:8]
STIFFNESS = 1e8  # of the spring that holds a binding limit during one step
TOUCHING = 1e-5  # cells from a limit, at which it is first guessed to bind
ACTIVE_SET_ROUNDS = 4
PATIENCE = 5  # a descent is hopeless if this many more steps like the last would not beat its rival,
FAR_BEHIND = 1.3  # or if it stumbles at this many times the rival's error
EXACT = 1e-11  # an error that is not worth lowering
NO_RIVAL = 1e300


def compiled(function: Callable[..., Any]) -> Any:
    """Compile and cache a function that may call those of this file.

    numba renews its cache only when a function's own file changes, so a caller in another file would keep old code
    from this one. It files the cache by the function's name, so this file's hash goes into that.
    """
    function.__qualname__ += f"_{_SOURCE}"
    # No fastmath: with it, code just compiled and code from the cache round differently, and end in other plans.
    return numba.njit(function, cache=True, error_model="numpy")


class Row(NamedTuple):
    """What one leaf pair must deliver, and its limits."""

    target: np.ndarray  # [cell]
    lowest: np.ndarray  # like `leaves`; a fixed border narrows these to what can still reach it
    highest: np.ndarray
    reach: float  # the longest move in one interval
    gap: float
    anchor: np.ndarray  # like `leaves`; while borders are being chosen, springs pull the path's ends towards it
    spring: np.ndarray


class Workspace(NamedTuple):
    """The quadratic model around the current leaves. Matrices are in order of position, which makes them banded."""

    residual: np.ndarray  # [cell], delivered less target
    jacobian: np.ndarray  # [leaf, cell]
    gradient: np.ndarray
    hessian: np.ndarray
    factor: np.ndarray
    rank: np.ndarray  # [leaf], its place in the matrices
    band: np.ndarray  # [place], the first column that is not zero
    binding: np.ndarray  # [position, speed or gap; leaf], -1 at the lower limit and 1 at the upper one
    order: np.ndarray  # [place], its leaf
    first_cell: np.ndarray  # [leaf], the first and last cell whose fluence it changes
    last_cell: np.ndarray
    step: np.ndarray  # [place]
    trial: np.ndarray  # [leaf]
    candidate: np.ndarray  # [leaf]


def workspace(points: int, cells: int) -> Workspace:
    size = 2 * points
    return Workspace(
        residual=np.zeros(cells),
        jacobian=np.zeros((size, cells)),
        binding=np.zeros((3, size), np.int64),
        **{name: np.zeros((size, size)) for name in ("hessian", "factor")},
        **{name: np.zeros(size) for name in ("gradient", "step", "trial", "candidate")},
        **{name: np.zeros(size, np.int64) for name in ("rank", "band", "order", "first_cell", "last_cell")},
    )


@compiled
def repair(leaves: np.ndarray, row: Row) -> None:
    """Move the leaves inside every limit. Leaves that are inside already stay where they are."""
    points = len(leaves) // 2
    for start in (0, points):
        before = min(max(row.lowest[start], leaves[start]), row.highest[start])
        for at in range(start, start + points):
            reached = min(max(before - row.reach, leaves[at]), before + row.reach)  # in this order, a NaN is dropped
            before = leaves[at] = min(max(reached, row.lowest[at]), row.highest[at])
    for left in range(points):  # the lower and the upper of two paths are no faster than the paths
        a, b = leaves[left], leaves[points + left] - row.gap
        if b < a:
            leaves[left], leaves[points + left] = b, a + row.gap


@compiled
def deliver(leaves: np.ndarray, rate: np.ndarray, fluence: np.ndarray) -> None:
    """Put each cell's delivered fluence in `fluence`."""
    points, cells = len(rate) + 1, len(fluence)
    fluence.fill(0.0)
    for side in range(2):  # first the fall in fluence from each cell to the next, which only a passing tip changes
        for interval in range(points - 1):
            at, weight = side * points + interval, (2 * side - 1) * rate[interval]
            low, high = min(leaves[at], leaves[at + 1]), max(leaves[at], leaves[at + 1])
            first, last = min(int(low), cells - 1), min(int(high), cells - 1)
            density = weight / (high - low) if last > first else 0.0
            for cell in range(first, last + 1):
                enter, leave = max(low, cell), min(high, cell + 1)
                spent = density * (leave - enter) if last > first else weight
                past = (enter + leave) / 2 - cell
                fluence[cell] += spent * past
                if cell:
                    fluence[cell - 1] += spent * (1 - past)
    for cell in range(cells - 1, 0, -1):
        fluence[cell - 1] += fluence[cell]


@compiled
def row_error(leaves: np.ndarray, rate: np.ndarray, row: Row, residual: np.ndarray) -> float:
    """Return the sum of squared differences, and leave the differences in `residual`."""
    deliver(leaves, rate, residual)
    error = 0.0
    for cell in range(len(residual)):
        residual[cell] -= row.target[cell]
        error += residual[cell] ** 2
    for at in range(len(leaves)):
        error += row.spring[at] * (leaves[at] - row.anchor[at]) ** 2
    return error


@compiled
def linearise(leaves: np.ndarray, rate: np.ndarray, row: Row, work: Workspace) -> None:
    """Find the exact gradient of half the error, and the convex part of its Hessian. The residual must be current."""
    residual, jacobian, hessian, rank = work.residual, work.jacobian, work.hessian, work.rank
    points, size, cells = len(rate) + 1, len(leaves), len(residual)
    first_cell, last_cell, order = work.first_cell, work.last_cell, work.order
    for at in range(size):
        before = leaves[at - 1] if at != 0 and at != points else leaves[at]
        after = leaves[at + 1] if at + 1 != points and at + 1 != size else leaves[at]
        first_cell[at] = min(int(min(before, leaves[at], after)), cells - 1)
        last_cell[at] = min(int(max(before, leaves[at], after)), cells - 1)
        for cell in range(first_cell[at], last_cell[at] + 1):
            jacobian[at, cell] = 0.0
        place = at
        while place and last_cell[order[place - 1]] > last_cell[at]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = at
    for place in range(size):
        rank[order[place]] = place
    hessian.fill(0.0)

    for side in range(2):
        for interval in range(points - 1):
            at, weight = side * points + interval, (2 * side - 1) * rate[interval]
            near, far = (at, at + 1) if leaves[at] <= leaves[at + 1] else (at + 1, at)
            low, high = leaves[near], leaves[far]
            first, last = min(int(low), cells - 1), min(int(high), cells - 1)
            if first == last:
                jacobian[near, first] += weight / 2
                jacobian[far, first] += weight / 2
                continue
            per_cell = 1 / (high - low)
            entered = by_near = by_both = by_far = 0.0
            for cell in range(first, last + 1):
                if cell > first:  # crossing a step in the residual bends the error
                    bend = weight * (residual[cell] - residual[cell - 1]) * min(per_cell, 1e6)
                    by_near += bend * (1 - entered) ** 2
                    by_both += bend * (1 - entered) * entered
                    by_far += bend * entered**2
                left = (min(high, cell + 1) - low) * per_cell
                moment = (left**2 - entered**2) / 2
                jacobian[far, cell] += weight * moment
                jacobian[near, cell] += weight * (left - entered - moment)
                entered = left
            by_near, by_far = max(by_near, 0.0), max(by_far, 0.0)
            most = np.sqrt(by_near * by_far)
            hessian[rank[near], rank[near]] += by_near
            hessian[rank[far], rank[far]] += by_far
            hessian[max(rank[near], rank[far]), min(rank[near], rank[far])] += min(max(by_both, -most), most)

    for place in range(size):
        at = order[place]
        hessian[place, place] += row.spring[at]
        total = row.spring[at] * (leaves[at] - row.anchor[at])
        for cell in range(first_cell[at], last_cell[at] + 1):
            total += jacobian[at, cell] * residual[cell]
        work.gradient[place] = total
        column = place
        while column >= 0 and last_cell[order[column]] >= first_cell[at]:
            other, total = order[column], 0.0
            for cell in range(max(first_cell[at], first_cell[other]), last_cell[other] + 1):
                total += jacobian[at, cell] * jacobian[other, cell]
            hessian[place, column] += total
            column -= 1
        work.band[place] = column + 1


@compiled
def find_binding(leaves: np.ndarray, row: Row, within: float, binding: np.ndarray) -> bool:
    """Mark the limits that the leaves break or come `within` of, and return whether any mark changed."""
    size, points, reach, changed = len(leaves), len(leaves) // 2, row.reach - within, False
    for at in range(size):
        move = leaves[at + 1] - leaves[at] if at + 1 != points and at + 1 != size else 0.0
        position = 1 if leaves[at] > row.highest[at] - within else -int(leaves[at] < row.lowest[at] + within)
        speed = int(move > reach) - int(move < -reach)
        gap = -int(at < points and leaves[points + at] - leaves[at] < row.gap + within)
        changed |= (position != binding[0, at]) | (speed != binding[1, at]) | (gap != binding[2, at])
        binding[0, at], binding[1, at], binding[2, at] = position, speed, gap
    return changed


@compiled
def newton_step(leaves: np.ndarray, row: Row, damping: float, work: Workspace) -> None:
    """Put the damped model's minimum in `work.trial`: guess which limits bind, solve, and correct the guess."""
    size, points, trial = len(leaves), len(leaves) // 2, work.trial
    factor, rank, band, binding, step = work.factor, work.rank, work.band, work.binding, work.step
    for _ in range(ACTIVE_SET_ROUNDS):
        for left in range(points):
            if binding[2, left]:
                i, j = rank[left], rank[points + left]
                band[max(i, j)] = min(band[max(i, j)], i, j)
        for i in range(size):
            for j in range(band[i], i + 1):
                factor[i, j] = work.hessian[i, j]
            factor[i, i] += damping
            step[i] = -work.gradient[i]
        for at in range(size):
            i = rank[at]
            if binding[0, at]:
                factor[i, i] += STIFFNESS
                step[i] += STIFFNESS * ((row.highest[at] if binding[0, at] > 0 else row.lowest[at]) - leaves[at])
            for kind in range(1, 3):
                if binding[kind, at]:
                    other, apart = (at + 1, binding[1, at] * row.reach) if kind == 1 else (at + points, row.gap)
                    j, pull = rank[other], STIFFNESS * (apart - leaves[other] + leaves[at])
                    factor[i, i] += STIFFNESS
                    factor[j, j] += STIFFNESS
                    factor[max(i, j), min(i, j)] -= STIFFNESS
                    step[i] -= pull
                    step[j] += pull

        for i in range(size):  # Cholesky inside the band, with the diagonal kept inverted
            pivot, total = factor[i, i], step[i]
            for j in range(band[i], i):
                entry = factor[i, j]
                for k in range(max(band[i], band[j]), j):
                    entry -= factor[i, k] * factor[j, k]
                entry = factor[i, j] = entry * factor[j, j]
                pivot -= entry * entry
                total -= entry * step[j]
            factor[i, i] = 1 / np.sqrt(max(pivot, damping))
            step[i] = total * factor[i, i]
        for i in range(size - 1, -1, -1):
            step[i] *= factor[i, i]
            for j in range(band[i], i):
                step[j] -= factor[i, j] * step[i]

        for at in range(size):
            trial[at] = leaves[at] + step[rank[at]]
        if not find_binding(trial, row, 0.0, binding):
            break
    repair(trial, row)


@compiled
def descend(
    leaves: np.ndarray, rate: np.ndarray, row: Row, work: Workspace, steps: int, tolerance: float, rival: float
) -> float:
    """Improve the leaves in place, and return their error. Give up early when it will not get below `rival`."""
    trial = work.trial
    repair(leaves, row)
    find_binding(leaves, row, TOUCHING, work.binding)
    error = row_error(leaves, rate, row, work.residual)
    damping, moved, stalls = 0.02, True, 0
    for step in range(steps):
        if error < EXACT:
            break
        if moved:
            linearise(leaves, rate, row, work)
        newton_step(leaves, row, damping, work)
        gain = error - row_error(trial, rate, row, work.residual)
        moved = gain > 0
        if moved:
            for at in range(len(leaves)):
                leaves[at] = trial[at]
            error -= gain
            damping = max(damping / 3, 1e-6)
        else:
            damping *= 6
        hopeless = error - PATIENCE * gain > rival if moved else step >= 2 and error > FAR_BEHIND * rival
        stalls = stalls + 1 if hopeless or abs(gain) < tolerance * error else 0
        if stalls >= 2:
            break
    return row_error(leaves, rate, row, work.residual)
