"""Limits on the totals of separate groups, without an integer programme: each group is merged into one player."""

from typing import NamedTuple

import numpy as np

from rtalloc import limits
from rtalloc.compiled import compiled
from rtalloc.engine import knapsack
from rtalloc.engine.problem import Problem


class Group(NamedTuple):
    members: np.ndarray
    fewest: int  # items above the members' lower limits
    most: int


def separate_groups(problem: Problem) -> list[Group]:
    """Return the constraints that limit a plain total, leaving out each that shares a player with an earlier one."""
    groups, taken = [], np.zeros(problem.players, dtype=bool)
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    for constraint in problem.constraints:
        coefficients = np.array(constraint.coefficients)
        members = np.flatnonzero(coefficients)
        if len(set(coefficients[members])) != 1 or taken[members].any():
            continue
        room = min((upper - lower)[members].sum(), problem.spendable - lower.sum())
        low, high = np.sort(np.array(constraint.interval) / coefficients[members[0]]) - lower[members].sum()
        fewest, most = np.ceil(np.clip(low - 1e-5, 0, room)), np.floor(np.clip(high + 1e-5, 0, room))
        if problem.players * most <= limits.TABLE_POINTS:
            groups.append(Group(members, int(fewest), int(most)))
            taken[members] = True
    return groups


def cheapest(costs: np.ndarray, budget: int, at_most: bool, groups: list[Group]) -> np.ndarray | None:
    """As knapsack.cheapest, with each group's total within its limits."""
    if not groups:
        return knapsack.cheapest(costs, budget, at_most)
    singles = np.delete(np.arange(len(costs)), np.concatenate([group.members for group in groups]))
    merged = np.full((len(groups) + len(singles), max(costs.shape[1], *(group.most + 1 for group in groups))), np.inf)
    merged[len(groups) :, : costs.shape[1]] = costs[singles]
    choices = [np.zeros((len(group.members), group.most + 1), dtype=np.int64) for group in groups]
    for row, group in enumerate(groups):
        _merge(costs[group.members], merged[row, : group.most + 1], choices[row])
        merged[row, : group.fewest] = np.inf

    totals = knapsack.cheapest(merged, budget, at_most)
    if totals is None:
        return None
    columns = np.empty(len(costs), dtype=np.int64)
    columns[singles] = totals[len(groups) :]
    for group, choice, total in zip(groups, choices, totals, strict=False):
        for member, column_by_total in zip(group.members[::-1], choice[::-1], strict=True):
            columns[member] = column_by_total[total]
            total -= columns[member]
    return columns


@compiled(small=200)
def _merge(costs: np.ndarray, best: np.ndarray, choice: np.ndarray) -> None:
    """Turn `best`, all infinite, into the least cost of each total, noting each player's share of it."""
    best[0] = 0.0
    for i in range(len(costs)):
        for total in range(len(best) - 1, -1, -1):
            least = np.inf
            for k in range(min(total + 1, costs.shape[1])):
                if best[total - k] + costs[i, k] < least:
                    least, choice[i, total] = best[total - k] + costs[i, k], k
            best[total] = least
