"""The what-ifs that every kind is asked: simpler ways to allocate, and one item more or fewer."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rtalloc.core.contract import Solved, WhatIf
from rtalloc.core.records.analysis import Baseline, BudgetMargin, Curve
from rtalloc.errors import InputError


def baselines(solved: Solved, ways: Mapping[str, Sequence[int]], what_if: WhatIf) -> Iterator[Baseline]:
    curves = solved.curves
    for label, way in ways.items():
        amounts = tuple(map(int, way))
        if all(k in curves.known(i) or curves.problem.allows(i, k) for i, k in enumerate(amounts)):
            valued = what_if(replace(solved.inputs, amounts=amounts)).solution
            low, high = sorted((valued.objective, valued.bound))
            yield Baseline(
                label=label, amounts=valued.amounts, objective=low if low == high else None, low=low, high=high
            )


def budget_margin(solved: Solved, what_if: WhatIf) -> Iterator[BudgetMargin]:
    for budget in (solved.curves.stated.budget - 1, solved.curves.stated.budget + 1):
        with suppress(InputError):
            other = what_if(replace(solved.inputs, budget=budget)).solution
            yield BudgetMargin(
                budget=budget, status=other.status, objective=other.objective, bound=other.bound, amounts=other.amounts
            )


def evaluate_neighbours(solved: Solved) -> None:
    """Learn each player's nearest allowed amount either way, where the bounds leave it open and the run may."""
    curves, wanted = solved.curves, []
    for player, share in enumerate(solved.shares):
        nearest = curves.nearest_allowed(player, share.amount) if share.value is not None else []
        wanted += [(player, k) for k in nearest if curves.stated.free or len(set(curves.span(player, k))) > 1]
    curves.fetch(wanted)


def curve_records(solved: Solved) -> Iterator[Curve]:
    curves = solved.curves
    for player, set_aside in enumerate(solved.solution.amounts):
        amounts, known = curves.allowed(player), curves.known(player)
        low, high = (bound[np.array(amounts, int) - curves.problem.lower[player]] for bound in curves.bounds(player))
        points = [(amount, known[amount].value) for amount in amounts if amount in known]
        yield Curve(amounts=amounts, low=low, high=high, points=points, set_aside=set_aside)
