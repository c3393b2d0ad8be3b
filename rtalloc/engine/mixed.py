"""Minimise (1 - w) * sum + w * max of the players' costs, and then the sum, by branch and bound on the largest cost.

Under a cap on every cost, what is left is a plain sum, and no lower cap gives a lower sum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtalloc.engine.problem import combine


@dataclass(frozen=True)
class Found:
    choice: np.ndarray  # an allocation or a timetable
    costs: np.ndarray  # [player]
    bound: float  # on the objective for which it was found


class _Span(NamedTuple):
    """The choices whose largest cost is one of the caps from `first` to `last`."""

    first: int
    last: int
    least_sum: float


def least_mix(
    table: np.ndarray,
    max_share: float,
    least_sum_under: Callable[[float], Found | None],
    *,
    tolerance: float = 0.0,
    must_stop: Callable[[], bool] = lambda: False,
    report: Callable[[float, float], None] | None = None,
) -> Found | None:
    """Return the best choice with a bound on its mixed objective, or None if there is no choice.

    `table` is [player, option]: every cost that a player could have, padded with infinity. `least_sum_under(cap)`
    minimises the sum, to within `tolerance`, with no cost above the cap. Its first call has the highest cap.
    Once it has found a choice, it may give up on a later cap when `must_stop`, and return None.
    """
    least = table.min(axis=1)
    caps = np.unique(table[(table >= least.max()) & (table < np.inf)])
    best: Found | None = None
    best_rank = math.inf, math.inf  # the mix, then the sum
    spans = [_Span(0, len(caps) - 1, least.sum())] if len(caps) else []
    closed_bound = math.inf  # on the choices that are in no span

    def bound_of(span: _Span) -> float:
        return (1 - max_share) * span.least_sum + max_share * caps[span.first]

    def bound() -> float:
        return float(min(best_rank[0], closed_bound, *map(bound_of, spans)))

    while spans and not (best and must_stop()):
        span = spans.pop()
        if (bound_of(span) + tolerance, span.least_sum + tolerance) >= best_rank:
            closed_bound = min(closed_bound, bound_of(span))
            continue
        middle = (span.first + span.last) // 2 if best else span.last
        found = least_sum_under(caps[middle])
        if found is None and best and must_stop():
            spans.append(span)
            break
        if middle < span.last:
            spans.append(span._replace(first=middle + 1))
        if found is None:
            continue
        rank = combine(found.costs, max_share), found.costs.sum()
        if rank < best_rank:
            best = found
            best_rank = rank
        largest = int(np.searchsorted(caps, found.costs.max()))
        closed_bound = min(closed_bound, bound_of(_Span(max(span.first, largest), middle, found.bound)))
        if span.first < largest:
            spans.append(_Span(span.first, largest - 1, found.bound))
        if report:
            report(best_rank[0], bound())
    return Found(best.choice, best.costs, bound()) if best else None
