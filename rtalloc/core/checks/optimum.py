"""The least objective on known costs, by the textbook dynamic programme or the textbook integer programme."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rtalloc.core.records.saved import ProblemRecord

DP_STEPS = 5e10  # about a minute
MILP_TIME_S = 300.0
_WIDEST_ROW = 1e7
Calendar = tuple[Any, np.ndarray, np.ndarray, np.ndarray]  # matrix, lower, upper, and the auxiliaries' upper limits
Costs = list[np.ndarray]  # a player's costs from lower to upper; +inf bars an amount
Solver = Callable[[Costs], list[int] | None]  # returns places in those arrays, or None if nothing is feasible


class TooLarge(Exception):
    """The simple solvers cannot finish in a reasonable time."""


def least_objective(problem: ProblemRecord, costs: Costs, calendar: Calendar | None = None) -> float:
    """Minimise (1 - max_weight) * sum + max_weight * max over weighted costs, which may be -inf."""

    def solve(table: Costs) -> list[int] | None:
        if any(np.all(row == math.inf) for row in table):
            return None
        if problem.constraints or calendar:
            return _integer_programme(problem, table, calendar)
        return _dynamic_programme(problem, table)

    if problem.max_weight < 1 and any(np.any(row == -math.inf) for row in costs):
        places = solve([np.where(row == math.inf, math.inf, -1.0 * (row == -math.inf)) for row in costs])
        if places and -math.inf in (row[place] for row, place in zip(costs, places, strict=True)):
            return -math.inf
        costs = [np.where(row == -math.inf, math.inf, row) for row in costs]  # no feasible allocation reaches them
    return _search_caps(costs, problem.max_weight, solve)


def _search_caps(costs: Costs, mix: float, solve: Solver) -> float:
    """Find the least sum under a cap on any one cost, for every cap that could still beat the best so far."""
    caps = np.unique(np.concatenate(costs))
    caps = caps[caps < math.inf]
    summed = costs if mix < 1 else [np.zeros_like(row) for row in costs]

    def mixed(total: float, worst: float) -> float:
        return (1 - mix) * total + mix * worst if 0 < mix < 1 else worst if mix else total

    best, spans = math.inf, [(0, len(caps) - 1, -math.inf)]  # with a floor under the sum in that span of caps
    while spans:
        first, last, floor = spans.pop()
        if first > last or mixed(floor, caps[first]) >= best:
            continue
        places = solve([np.where(row <= caps[last], part, math.inf) for row, part in zip(costs, summed, strict=True)])
        if places is not None:
            chosen = [float(row[place]) for row, place in zip(costs, places, strict=True)]
            total, worst = math.fsum(chosen), max(chosen)
            best = min(best, mixed(total, worst))
            last = int(np.searchsorted(caps, worst)) - 1
            middle = (first + last) // 2
            spans += [(max(first, middle + 1), last, total), (first, middle, total)]
    return best


def _spare(problem: ProblemRecord) -> int:
    """Return how many items there are to share once every player has the lower limit."""
    most = min(problem.budget, sum(player.upper for player in problem.players))
    return most - sum(player.lower for player in problem.players)


def _dynamic_programme(problem: ProblemRecord, costs: Costs) -> list[int] | None:
    spare = _spare(problem)
    if spare < 0:
        return None
    if sum(map(len, costs)) * spare > DP_STEPS:
        raise TooLarge

    def extended(totals: np.ndarray, row: np.ndarray) -> np.ndarray:
        following = np.full(spare + 1, math.inf)
        for place in np.flatnonzero(row[: spare + 1] < math.inf):
            np.minimum(following[place:], totals[: spare + 1 - place] + row[place], out=following[place:])
        return following

    # totals[items] is the least cost of the players so far. To save memory only every so many tables are kept, and the
    # others are worked out again on the way back.
    stride = math.isqrt(len(costs))
    totals, kept = np.concatenate([[0.0], np.full(spare, math.inf)]), {}
    for index, row in enumerate(costs):
        if index % stride == 0:
            kept[index] = totals
        totals = extended(totals, row)
    left = spare if problem.spend == "all" else int(totals.argmin())
    if totals[left] == math.inf:
        return None
    places = []
    for start in reversed(kept):
        rows, tables = costs[start : start + stride], [kept[start]]
        for row in rows[:-1]:
            tables.append(extended(tables[-1], row))
        for row, before in zip(reversed(rows), reversed(tables), strict=True):
            options = row[: left + 1]
            places.append(int(np.argmin(options + before[left - np.arange(len(options))])))
            left -= places[-1]
    return places[::-1]


def _integer_programme(problem: ProblemRecord, costs: Costs, calendar: Calendar | None) -> list[int] | None:
    """One binary a player and amount, then the calendar's continuous variables."""
    options = [np.flatnonzero(row < math.inf) for row in costs]
    owners, places = np.repeat(np.arange(len(costs)), list(map(len, options))), np.concatenate(options)
    auxiliary_upper = np.asarray(calendar[3] if calendar else [], dtype=float)
    binaries, auxiliaries = len(places), len(auxiliary_upper)
    shape, entries = (len(costs), binaries + auxiliaries), (owners, np.arange(binaries))
    lowers = np.array([player.lower for player in problem.players])
    amounts = sparse.csr_array((lowers[owners] + places, entries), shape=shape, dtype=float)

    most = _spare(problem) + lowers.sum()
    rows = [
        LinearConstraint(sparse.csr_array((np.ones(binaries), entries), shape=shape), 1, 1),
        LinearConstraint(np.ones(len(costs)) @ amounts, most if problem.spend == "all" else 0, most),
    ]
    for each in problem.constraints:
        # HiGHS's tolerances are absolute, so the small coefficients are kept in its sight as far as the largest allows.
        sizes = [abs(factor) for factor in each.coefficients if factor] or [1.0]
        size = max(min(sizes), max(sizes) / _WIDEST_ROW)
        ends = -math.inf if each.lower is None else each.lower, math.inf if each.upper is None else each.upper
        rows.append(LinearConstraint(np.array(each.coefficients) @ amounts / size, ends[0] / size, ends[1] / size))
    if calendar:
        variables = sparse.vstack([amounts, sparse.eye_array(auxiliaries, shape[1], k=binaries)])
        rows.append(LinearConstraint(sparse.csr_array(calendar[0]) @ variables, calendar[1], calendar[2]))

    excess = np.concatenate([row[option] - row[option].min() for row, option in zip(costs, options, strict=True)])
    solution = milp(
        np.concatenate([1e6 * (excess / (excess.max() or 1.0)), np.zeros(auxiliaries)]),
        integrality=np.concatenate([np.ones(binaries), np.zeros(auxiliaries)]),
        bounds=Bounds(0, np.concatenate([np.ones(binaries), auxiliary_upper])),
        constraints=rows,
        options={"mip_rel_gap": 0, "time_limit": MILP_TIME_S, "presolve": False},  # it costs more than it saves
    )
    if solution.status == 2 and "infeasible" in solution.message:  # a model that HiGHS rejects has status 2 as well
        return None
    if not solution.success:
        raise TooLarge
    return places[solution.x[:binaries] > 0.5].tolist()
