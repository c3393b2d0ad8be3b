"""The local search for one leaf pair at a given dose rate: damped Newton steps inside the machine's limits.

Positions are in cells (sub-bixels) from the map's left edge, and fluence is in units of one interval at the full dose
rate. `leaves` holds the left leaf's position at each control point, then the right one's.

No fastmath: with it, code just compiled and code from the cache round differently, and end in other plans.
"""

from typing import NamedTuple

import numpy as np

from rtalloc.compiled import compiled

STIFFNESS = 1e8  # of the spring that holds a binding limit during one step
TOUCHING = 1e-5  # cells from a limit, at which it is first guessed to bind
ACTIVE_SET_ROUNDS = 4
PATIENCE = 5  # a descent is hopeless if this many more steps like the last would not beat its rival,
FAR_BEHIND = 1.3  # or if it stumbles at this many times the rival's error
EXACT = 1e-11  # an error that is not worth lowering
NO_RIVAL = 1e300
POSITION, SPEED, GAP = range(3)  # the kinds of limit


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
    gradient: np.ndarray  # [place]
    hessian: np.ndarray  # [place, place], its lower triangle
    factor: np.ndarray  # [place, place], Cholesky's, with the diagonal inverted
    rank: np.ndarray  # [leaf], its place in the matrices
    band: np.ndarray  # [place], the first column that is not zero
    binding: np.ndarray  # [kind of limit, leaf], -1 at the lower limit and 1 at the upper one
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
        gradient=np.zeros(size),
        hessian=np.zeros((size, size)),
        factor=np.zeros((size, size)),
        rank=np.zeros(size, np.int64),
        band=np.zeros(size, np.int64),
        binding=np.zeros((3, size), np.int64),
        order=np.zeros(size, np.int64),
        first_cell=np.zeros(size, np.int64),
        last_cell=np.zeros(size, np.int64),
        step=np.zeros(size),
        trial=np.zeros(size),
        candidate=np.zeros(size),
    )


@compiled(inner=True, forceinline=True, error_model="numpy")
def repair(leaves: np.ndarray, row: Row) -> None:
    """Move the leaves inside every limit. Leaves that are inside already stay where they are."""
    points = len(leaves) // 2
    for start in (0, points):
        before = min(max(row.lowest[start], leaves[start]), row.highest[start])
        for at in range(start, start + points):
            reached = min(max(before - row.reach, leaves[at]), before + row.reach)  # in this order, a NaN is dropped
            before = min(max(reached, row.lowest[at]), row.highest[at])
            leaves[at] = before
    for point in range(points):  # the lower and the upper of two paths are no faster than the paths
        left = leaves[point]
        right_less_gap = leaves[points + point] - row.gap
        if right_less_gap < left:
            leaves[point] = right_less_gap
            leaves[points + point] = left + row.gap


@compiled(inner=True, forceinline=True, error_model="numpy")
def deliver(leaves: np.ndarray, rate: np.ndarray, fluence: np.ndarray) -> None:
    """Put in `fluence` [cell] what the leaves deliver at `rate` [interval]."""
    points = len(rate) + 1
    cells = len(fluence)
    fluence.fill(0.0)
    for side in range(2):  # first the fall in fluence from each cell to the next, which only a passing tip changes
        for interval in range(points - 1):
            at = side * points + interval
            weight = (2 * side - 1) * rate[interval]
            low = min(leaves[at], leaves[at + 1])
            high = max(leaves[at], leaves[at + 1])
            first = min(int(low), cells - 1)
            last = min(int(high), cells - 1)
            density = weight / (high - low) if last > first else 0.0
            for cell in range(first, last + 1):
                enter = max(low, cell)
                leave = min(high, cell + 1)
                spent = density * (leave - enter) if last > first else weight
                past = (enter + leave) / 2 - cell
                fluence[cell] += spent * past
                if cell:
                    fluence[cell - 1] += spent * (1 - past)
    for cell in range(cells - 1, 0, -1):
        fluence[cell - 1] += fluence[cell]


@compiled(forceinline=True, error_model="numpy")
def row_error(leaves: np.ndarray, rate: np.ndarray, row: Row, residual: np.ndarray) -> float:
    """Return the sum of squared differences, and leave the differences in `residual` [cell]."""
    deliver(leaves, rate, residual)
    error = 0.0
    for cell in range(len(residual)):
        residual[cell] -= row.target[cell]
        error += residual[cell] ** 2
    for at in range(len(leaves)):
        error += row.spring[at] * (leaves[at] - row.anchor[at]) ** 2
    return error


@compiled(inner=True, inline="always", error_model="numpy")
def linearise(leaves: np.ndarray, rate: np.ndarray, row: Row, work: Workspace) -> None:
    """Find the exact gradient of half the error, and the convex part of its Hessian. The residual must be current."""
    _order_by_cell(leaves, work)
    _differentiate_fluence(leaves, rate, work)
    _add_products(leaves, row, work)


@compiled(inner=True, forceinline=True, error_model="numpy")
def _order_by_cell(leaves: np.ndarray, work: Workspace) -> None:
    """Find the cells that each position changes, clear its Jacobian there, and sort the positions by last cell."""
    size = len(leaves)
    points = size // 2
    cells = len(work.residual)
    first_cell, last_cell = work.first_cell, work.last_cell
    order = work.order
    for at in range(size):
        before = leaves[at - 1] if at != 0 and at != points else leaves[at]
        after = leaves[at + 1] if at + 1 != points and at + 1 != size else leaves[at]
        first_cell[at] = min(int(min(before, leaves[at], after)), cells - 1)
        last_cell[at] = min(int(max(before, leaves[at], after)), cells - 1)
        for cell in range(first_cell[at], last_cell[at] + 1):
            work.jacobian[at, cell] = 0.0
        place = at
        while place and last_cell[order[place - 1]] > last_cell[at]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = at
    for place in range(size):
        work.rank[order[place]] = place


@compiled(inner=True, forceinline=True, error_model="numpy")
def _differentiate_fluence(leaves: np.ndarray, rate: np.ndarray, work: Workspace) -> None:
    """Fill the Jacobian, and start the Hessian with the convex part of the fluence's own curvature."""
    residual = work.residual
    jacobian = work.jacobian
    hessian = work.hessian
    rank = work.rank
    points = len(rate) + 1
    hessian.fill(0.0)
    for side in range(2):
        for interval in range(points - 1):
            at = side * points + interval
            weight = (2 * side - 1) * rate[interval]
            near, far = (at, at + 1) if leaves[at] <= leaves[at + 1] else (at + 1, at)
            low, high = leaves[near], leaves[far]
            first = min(int(low), len(residual) - 1)
            last = min(int(high), len(residual) - 1)
            if first == last:
                jacobian[near, first] += weight / 2
                jacobian[far, first] += weight / 2
                continue
            per_cell = 1 / (high - low)
            entered = 0.0  # the share of the move at which the tip enters the cell
            by_near = by_both = by_far = 0.0
            for cell in range(first, last + 1):
                if cell > first:  # crossing a step in the residual bends the error
                    bend = weight * (residual[cell] - residual[cell - 1]) * min(per_cell, 1e6)
                    by_near += bend * (1 - entered) ** 2
                    by_both += bend * (1 - entered) * entered
                    by_far += bend * entered**2
                exited = (min(high, cell + 1) - low) * per_cell
                moment = (exited**2 - entered**2) / 2
                jacobian[far, cell] += weight * moment
                jacobian[near, cell] += weight * (exited - entered - moment)
                entered = exited
            by_near = max(by_near, 0.0)
            by_far = max(by_far, 0.0)
            most = np.sqrt(by_near * by_far)
            hessian[rank[near], rank[near]] += by_near
            hessian[rank[far], rank[far]] += by_far
            hessian[max(rank[near], rank[far]), min(rank[near], rank[far])] += min(max(by_both, -most), most)


@compiled(inner=True, forceinline=True, error_model="numpy")
def _add_products(leaves: np.ndarray, row: Row, work: Workspace) -> None:
    """Find the gradient, and add the springs and the Jacobian's square to the Hessian, inside their band."""
    jacobian = work.jacobian
    order = work.order
    first_cell, last_cell = work.first_cell, work.last_cell
    for place in range(len(leaves)):
        at = order[place]
        work.hessian[place, place] += row.spring[at]
        slope = row.spring[at] * (leaves[at] - row.anchor[at])
        for cell in range(first_cell[at], last_cell[at] + 1):
            slope += jacobian[at, cell] * work.residual[cell]
        work.gradient[place] = slope
        column = place
        while column >= 0 and last_cell[order[column]] >= first_cell[at]:
            other = order[column]
            product = 0.0
            for cell in range(max(first_cell[at], first_cell[other]), last_cell[other] + 1):
                product += jacobian[at, cell] * jacobian[other, cell]
            work.hessian[place, column] += product
            column -= 1
        work.band[place] = column + 1


@compiled(inner=True, forceinline=True, error_model="numpy")
def find_binding(leaves: np.ndarray, row: Row, within: float, binding: np.ndarray) -> bool:
    """Mark the limits that the leaves break or come `within` of, and return whether any mark changed."""
    size = len(leaves)
    points = size // 2
    reach = row.reach - within
    changed = False
    for at in range(size):
        move = leaves[at + 1] - leaves[at] if at + 1 != points and at + 1 != size else 0.0
        position = 1 if leaves[at] > row.highest[at] - within else -int(leaves[at] < row.lowest[at] + within)
        speed = int(move > reach) - int(move < -reach)
        gap = -int(at < points and leaves[points + at] - leaves[at] < row.gap + within)
        changed |= (position != binding[POSITION, at]) | (speed != binding[SPEED, at]) | (gap != binding[GAP, at])
        binding[POSITION, at] = position
        binding[SPEED, at] = speed
        binding[GAP, at] = gap
    return changed


@compiled(inner=True, inline="always", error_model="numpy")
def newton_step(leaves: np.ndarray, row: Row, damping: float, work: Workspace) -> None:
    """Put the damped model's minimum in `work.trial`: guess which limits bind, solve, and correct the guess."""
    for _ in range(ACTIVE_SET_ROUNDS):
        _set_up_system(leaves, row, damping, work)
        _solve_banded(work.factor, work.band, work.step, damping)
        for at in range(len(leaves)):
            work.trial[at] = leaves[at] + work.step[work.rank[at]]
        if not find_binding(work.trial, row, 0.0, work.binding):
            break
    repair(work.trial, row)


@compiled(inner=True, forceinline=True, error_model="numpy")
def _set_up_system(leaves: np.ndarray, row: Row, damping: float, work: Workspace) -> None:
    """Put the damped Hessian in `work.factor` and the downhill slope in `work.step`, with a spring on each limit."""
    points = len(leaves) // 2
    factor = work.factor
    rank = work.rank
    band = work.band
    binding = work.binding
    step = work.step
    for left in range(points):
        if binding[GAP, left]:
            i, j = rank[left], rank[points + left]
            band[max(i, j)] = min(band[max(i, j)], i, j)
    for i in range(len(leaves)):
        for j in range(band[i], i + 1):
            factor[i, j] = work.hessian[i, j]
        factor[i, i] += damping
        step[i] = -work.gradient[i]
    for at in range(len(leaves)):
        i = rank[at]
        if binding[POSITION, at]:
            limit = row.highest[at] if binding[POSITION, at] > 0 else row.lowest[at]
            factor[i, i] += STIFFNESS
            step[i] += STIFFNESS * (limit - leaves[at])
        for kind in range(SPEED, GAP + 1):  # each holds two positions a distance apart
            if binding[kind, at]:
                other = at + 1 if kind == SPEED else at + points
                apart = binding[SPEED, at] * row.reach if kind == SPEED else row.gap
                pull = STIFFNESS * (apart - leaves[other] + leaves[at])
                j = rank[other]
                factor[i, i] += STIFFNESS
                factor[j, j] += STIFFNESS
                factor[max(i, j), min(i, j)] -= STIFFNESS
                step[i] -= pull
                step[j] += pull


@compiled(inner=True, forceinline=True, error_model="numpy")
def _solve_banded(factor: np.ndarray, band: np.ndarray, step: np.ndarray, least_pivot: float) -> None:
    """Replace a matrix by its Cholesky factor, with the diagonal inverted, and the right-hand side by the solution."""
    for i in range(len(step)):
        pivot = factor[i, i]
        total = step[i]
        for j in range(band[i], i):
            entry = factor[i, j]
            for k in range(max(band[i], band[j]), j):
                entry -= factor[i, k] * factor[j, k]
            entry *= factor[j, j]
            factor[i, j] = entry
            pivot -= entry * entry
            total -= entry * step[j]
        factor[i, i] = 1 / np.sqrt(max(pivot, least_pivot))
        step[i] = total * factor[i, i]
    for i in range(len(step) - 1, -1, -1):
        step[i] *= factor[i, i]
        for j in range(band[i], i):
            step[j] -= factor[i, j] * step[i]


@compiled(error_model="numpy")
def descend(
    leaves: np.ndarray, rate: np.ndarray, row: Row, work: Workspace, steps: int, tolerance: float, rival: float
) -> float:
    """Improve the leaves in place, and return their error. Give up early when it will not get below `rival`."""
    trial = work.trial
    repair(leaves, row)
    find_binding(leaves, row, TOUCHING, work.binding)
    error = row_error(leaves, rate, row, work.residual)
    damping = 0.02
    moved = True
    stalls = 0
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
            hopeless = error - PATIENCE * gain > rival
        else:
            damping *= 6
            hopeless = step >= 2 and error > FAR_BEHIND * rival
        stalls = stalls + 1 if hopeless or abs(gain) < tolerance * error else 0
        if stalls >= 2:
            break
    return row_error(leaves, rate, row, work.residual)
