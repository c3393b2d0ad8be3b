"""Minimise (1 - w) * sum + w * max of the players' costs, and then the sum, by branch and bound on the largest cost.

Under a cap on every cost, what is left is a plain sum, and no lower cap gives a lower sum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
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
    tree = _Tree(table, max_share)
    while tree.open and not (tree.best and must_stop()):
        span = tree.open.pop()
        if tree.cannot_improve(span, tolerance):
            tree.close(span)
            continue
        middle = (span.first + span.last) // 2 if tree.best else span.last
        found = least_sum_under(tree.caps[middle])
        if found is None and tree.best and must_stop():
            tree.open.append(span)
            break
        tree.divide(span, middle, found)
        if found and report:
            report(tree.best_rank[0], tree.bound())
    return replace(tree.best, bound=tree.bound()) if tree.best else None


class _Tree:
    """The spans still to search, and the best choice so far."""

    def __init__(self, table: np.ndarray, max_share: float) -> None:
        least = table.min(axis=1)
        self.caps = np.unique(table[(table >= least.max()) & (table < np.inf)])
        self.open = [_Span(0, len(self.caps) - 1, least.sum())] if len(self.caps) else []
        self.best: Found | None = None
        self.best_rank = math.inf, math.inf  # the mix, then the sum
        self._max_share = max_share
        self._closed_bound = math.inf

    def _bound_of(self, span: _Span) -> float:
        return (1 - self._max_share) * span.least_sum + self._max_share * self.caps[span.first]

    def bound(self) -> float:
        return float(min(self.best_rank[0], self._closed_bound, *map(self._bound_of, self.open)))

    def cannot_improve(self, span: _Span, tolerance: float) -> bool:
        return (self._bound_of(span) + tolerance, span.least_sum + tolerance) >= self.best_rank

    def close(self, span: _Span) -> None:
        self._closed_bound = min(self._closed_bound, self._bound_of(span))

    def divide(self, span: _Span, middle: int, found: Found | None) -> None:
        """Take in what was found under the `middle` cap. It settles the caps from its largest cost up to that one."""
        if middle < span.last:
            self.open.append(span._replace(first=middle + 1))
        if found is None:
            return
        rank = combine(found.costs, self._max_share), found.costs.sum()
        if rank < self.best_rank:
            self.best = found
            self.best_rank = rank
        largest = int(np.searchsorted(self.caps, found.costs.max()))
        self.close(_Span(max(span.first, largest), middle, found.bound))
        if span.first < largest:
            self.open.append(_Span(span.first, largest - 1, found.bound))
