"""The least objective on known costs: a bound from prices, and a textbook solver for the few amounts that it leaves."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rtalloc.core.checks.prices import Rows, priced
from rtalloc.core.records.saved import ConstraintRecord, ProblemRecord

DP_STEPS = 5e10  # about a minute
MILP_TIME_S = 300.0
FIRST_SHORTLIST = 64  # amounts beyond each player's best buy
_WIDEST_ROW = 1e7
Costs = list[np.ndarray]  # a player's costs from lower to upper; +inf bars an amount
Solver = Callable[[Costs], list[int] | None]  # returns places in those arrays, or None if nothing is feasible


class TooLarge(Exception):
    """The simple solvers cannot finish in a reasonable time."""


def least_objective(problem: ProblemRecord, costs: Costs) -> float:
    """Minimise (1 - max_weight) * sum + max_weight * max over weighted costs, which may be -inf."""
    solve = partial(_least_sum, problem)
    if problem.max_weight < 1 and any(np.any(row == -math.inf) for row in costs):
        if _reaches_unbounded(costs, solve):
            return -math.inf
        costs = [np.where(row == -math.inf, math.inf, row) for row in costs]
    return _search_caps(costs, problem.max_weight, solve)


def _least_sum(problem: ProblemRecord, costs: Costs) -> list[int] | None:
    if any(np.all(row == math.inf) for row in costs):
        return None
    table = np.full((len(costs), max(map(len, costs))), math.inf)
    for player, row in enumerate(costs):
        table[player, : len(row)] = row
    is_allowed = table < math.inf
    if not problem.constraints and not table[is_allowed].any():  # any allocation will do, and prices need a preference
        table += np.arange(table.shape[1]) ** 2
    rows = _rows(problem)
    search = _integer_programme if problem.constraints else _dynamic_programme
    bound, excess, rounding = priced(table, rows)

    # The shortlist grows until no amount outside it can be part of a better allocation.
    ranked = np.sort(excess[is_allowed])
    listed = len(costs) + FIRST_SHORTLIST
    gap = math.inf
    while True:
        reach = min(gap, ranked[min(listed, len(ranked)) - 1])
        places = search(rows, np.where(excess <= reach + rounding, table, math.inf))
        if places is not None:
            gap = min(gap, max(0.0, math.fsum(_chosen(list(table), places)) - bound))
        if gap <= reach + rounding or listed >= len(ranked):
            return places
        listed += 7 * (listed - len(costs))


def _rows(problem: ProblemRecord) -> Rows:
    """Return the budget, and then the constraints."""
    lowers = np.array([player.lower for player in problem.players])
    most = min(problem.budget, sum(player.upper for player in problem.players))
    budget = np.ones(len(lowers)), most if problem.spend == "all" else -math.inf, most
    coefficients, lowest, highest = map(
        np.array, zip(budget, *map(scaled_constraint, problem.constraints), strict=True)
    )
    return Rows(coefficients, lowest - coefficients @ lowers, highest - coefficients @ lowers)


def _reaches_unbounded(costs: Costs, solve: Solver) -> bool:
    """Whether any feasible allocation has a cost of -inf."""
    marked = [np.where(row == math.inf, math.inf, -1.0 * (row == -math.inf)) for row in costs]
    places = solve(marked)
    return places is not None and -math.inf in _chosen(costs, places)


def _chosen(costs: Costs, places: list[int]) -> list[float]:
    return [float(row[place]) for row, place in zip(costs, places, strict=True)]


def _search_caps(costs: Costs, max_weight: float, solve: Solver) -> float:
    """Find the least sum under a cap on any one cost, for every cap that could still beat the best so far."""
    caps = np.unique(np.concatenate(costs))
    caps = caps[caps < math.inf]
    summed = costs if max_weight < 1 else [np.zeros_like(row) for row in costs]
    best = math.inf
    spans = [(0, len(caps) - 1, -math.inf)]  # the first and the last cap, and a floor under the sum between them
    while spans:
        first, last, floor = spans.pop()
        if first > last or _mixed(floor, caps[first], max_weight) >= best:
            continue
        places = solve([np.where(row <= caps[last], part, math.inf) for row, part in zip(costs, summed, strict=True)])
        if places is None:
            continue
        chosen = _chosen(costs, places)
        total = math.fsum(chosen)
        worst = max(chosen)
        best = min(best, _mixed(total, worst, max_weight))
        last = int(np.searchsorted(caps, worst)) - 1
        middle = (first + last) // 2
        spans += [(max(first, middle + 1), last, total), (first, middle, total)]
    return best


def _mixed(total: float, worst: float, max_weight: float) -> float:
    """A part with no weight is left out, since it may be infinite."""
    if 0 < max_weight < 1:
        return (1 - max_weight) * total + max_weight * worst
    return worst if max_weight else total


def _dynamic_programme(budget: Rows, table: np.ndarray) -> list[int] | None:
    """Give each player its first place in costs [player, place], and share the rest among those who have a choice."""
    is_allowed = table < math.inf
    places = is_allowed.argmax(axis=1)
    spare = int(budget.highest[0] - places.sum())
    choosers = np.flatnonzero(is_allowed.sum(axis=1) > 1)
    costs = [table[player, places[player] :] for player in choosers]
    usable = sum(int(np.flatnonzero(row < math.inf)[-1]) for row in costs)
    spends_all = budget.lowest[0] > -math.inf
    if spare < 0 or (spends_all and spare > usable):
        return None
    if is_allowed[choosers].sum() * min(spare, usable) > DP_STEPS:
        raise TooLarge
    further = _shared(costs, min(spare, usable), spends_all)
    if further is None:
        return None
    places[choosers] += np.array(further, int)
    return places.tolist()


def _shared(costs: Costs, spare: int, spends_all: bool) -> list[int] | None:
    # totals[items] is the least cost of the players so far. To save memory only every so many tables are kept, and the
    # others are worked out again on the way back.
    stride = math.isqrt(len(costs)) + 1
    totals = np.concatenate([[0.0], np.full(spare, math.inf)])
    kept = {}
    for index, row in enumerate(costs):
        if index % stride == 0:
            kept[index] = totals
        totals = _extended(totals, row)
    left = spare if spends_all else int(totals.argmin())
    if totals[left] == math.inf:
        return None
    places = []
    for start in reversed(kept):
        rows = costs[start : start + stride]
        tables = [kept[start]]
        for row in rows[:-1]:
            tables.append(_extended(tables[-1], row))
        for row, before in zip(reversed(rows), reversed(tables), strict=True):
            options = row[: left + 1]
            places.append(int(np.argmin(options + before[left - np.arange(len(options))])))
            left -= places[-1]
    return places[::-1]


def _extended(totals: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Add one player, whose costs are `row`, to the least costs so far, [items shared]."""
    size = len(totals)
    following = np.full(size, math.inf)
    for place in np.flatnonzero(row[:size] < math.inf):
        np.minimum(following[place:], totals[: size - place] + row[place], out=following[place:])
    return following


def scaled_constraint(constraint: ConstraintRecord) -> tuple[np.ndarray, float, float]:
    """Return the coefficients and the two ends, with the small coefficients in sight of HiGHS's absolute tolerances."""
    sizes = [abs(factor) for factor in constraint.coefficients if factor] or [1.0]
    unit = max(min(sizes), max(sizes) / _WIDEST_ROW)
    lowest = -math.inf if constraint.lower is None else constraint.lower
    highest = math.inf if constraint.upper is None else constraint.upper
    return np.array(constraint.coefficients) / unit, lowest / unit, highest / unit


def _integer_programme(rows: Rows, table: np.ndarray) -> list[int] | None:
    """One binary for each finite cost in [player, place]."""
    owners, places = np.nonzero(table < math.inf)
    entries = owners, np.arange(len(places))
    loads = sparse.csr_array(rows.coefficients) @ sparse.csr_array((places, entries), dtype=float)
    one_each = LinearConstraint(sparse.csr_array((np.ones(len(places)), entries)), 1, 1)
    excess = (table - table.min(axis=1, keepdims=True))[owners, places]
    solution = milp(
        1e6 * (excess / (excess.max() or 1.0)),
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=[one_each, LinearConstraint(loads, rows.lowest, rows.highest)],
        options={"mip_rel_gap": 0, "time_limit": MILP_TIME_S, "presolve": False},  # it costs more than it saves
    )
    if solution.status == 2 and "infeasible" in solution.message:  # a model that HiGHS rejects has status 2 as well
        return None
    if not solution.success:
        raise TooLarge
    return places[solution.x > 0.5].tolist()
