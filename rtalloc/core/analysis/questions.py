"""The what-ifs that every kind is asked: simpler ways to allocate, and one item more or fewer."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from rtalloc.core.contract import Solved, WhatIf
from rtalloc.core.records.analysis import Baseline, BudgetMargin
from rtalloc.errors import InputError


def baselines(solved: Solved, ways: Mapping[str, Sequence[int]], what_if: WhatIf) -> Iterator[Baseline]:
    """Value each way to allocate, unless it gives somebody an amount that has no value."""
    curves = solved.curves
    for label, way in ways.items():
        amounts = tuple(map(int, way))
        points = enumerate(amounts)
        if not all(
            amount in curves.known(player) or curves.problem.allows(player, amount) for player, amount in points
        ):
            continue
        valued = what_if(replace(solved.inputs, amounts=amounts)).solution
        low, high = sorted((valued.objective, valued.bound))
        objective = low if low == high else None
        yield Baseline(label=label, amounts=valued.amounts, objective=objective, low=low, high=high)


def budget_margin(solved: Solved, what_if: WhatIf) -> Iterator[BudgetMargin]:
    own_budget = solved.curves.stated.budget
    for budget in (own_budget - 1, own_budget + 1):
        try:
            other = what_if(replace(solved.inputs, budget=budget)).solution
        except InputError:  # no allocation fits it
            continue
        yield BudgetMargin(
            budget=budget, status=other.status, objective=other.objective, bound=other.bound, amounts=other.amounts
        )


def evaluate_neighbours(solved: Solved) -> None:
    """Learn each player's nearest allowed amount either way, where the bounds leave it open and the run may."""
    curves = solved.curves
    neighbours = [
        (player, amount)
        for player, share in enumerate(solved.shares)
        if share.value is not None
        for amount in curves.nearest_allowed(player, share.amount)
    ]
    curves.fetch([point for point in neighbours if curves.stated.free or _is_open(curves.span(*point))])


def _is_open(span: tuple[float, float]) -> bool:
    low, high = span
    return low != high
