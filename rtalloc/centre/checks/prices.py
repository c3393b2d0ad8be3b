"""Prices on the days as a certificate: they bound every timetable, and leave few choices that need a search.

With the shared limits priced instead of kept, each course takes its own best count on its own cheapest days. Their
total, less the worth of all that the limits allow, is a lower bound whatever the prices. A rule that is left out here
only lowers the bound, so it makes the search longer, and never wrong.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult, minimize

_SEARCH = {"maxfun": 300, "maxcor": 50, "maxls": 50, "ftol": 0, "gtol": 0}  # for a bound that is full of kinks
_STARTS = 3  # the search can stall at a kink, and then goes on if it is begun afresh
_ROUNDING = 1e-10  # of the cost to beat


class Stage(NamedTuple):
    """The days of one course under one plan."""

    days: Sequence[int]  # their columns
    counts: Mapping[int, int]  # how many of them each option takes, by the option's column


class Courses:
    """A model's columns by their part: each course picks one option, which takes days. Any other column stands alone.

    Costs, limits and values are arrays by column. Options and days are 0 or 1.
    """

    def __init__(
        self, options: Sequence[Sequence[int]], stages: Sequence[Stage], lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self._lower = lower
        self._upper = upper
        self._options = _padded(options)  # [course, place]
        self._days = _padded([stage.days for stage in stages])  # [stage, place]
        self._is_pinned = np.append(lower, 0)[self._days] > 0
        takings = [(option, at, count) for at, stage in enumerate(stages) for option, count in stage.counts.items()]
        self._taker, self._stage, self._count = np.array(takings, int).reshape(-1, 3).T
        self._alone = np.setdiff1d(np.arange(len(lower)), np.r_[self._options.ravel(), self._days.ravel()])

    def best_replies(self, costs: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the least total with no shared limit, and the values that have it."""
        totals, days = self._option_totals(costs)
        picked = self._options[np.arange(len(self._options)), totals[self._options].argmin(axis=1)]
        values = np.zeros(len(totals))
        values[picked] = 1
        counts = np.bincount(self._stage, values[self._taker] * self._count, len(days))
        values[days] = np.arange(days.shape[1]) < counts[:, None]
        alone = self._alone
        values[alone] = np.where(costs[alone] < 0, self._upper[alone], self._lower[alone])
        return totals[picked].sum() + costs[alone] @ values[alone], values[:-1]

    def dearer_than(self, costs: np.ndarray, gap: float) -> np.ndarray:
        """Return the columns of the options that cost more than their course's best reply plus the gap."""
        totals = self._option_totals(costs)[0][self._options]
        is_dearer = totals > totals.min(axis=1, keepdims=True) + gap
        return self._options[is_dearer & (self._options >= 0)]

    def _option_totals(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each option's cost with that of its days, and each stage's days, [stage, place], as they are taken."""
        costs = np.append(np.where(self._upper > 0, costs, np.inf), np.inf)  # the last is that of the padding
        order = np.argsort(np.where(self._is_pinned, -np.inf, costs[self._days]), axis=1)
        days = np.take_along_axis(self._days, order, axis=1)
        bills = np.c_[np.zeros(len(days)), costs[days].cumsum(axis=1)]  # [stage, count]
        paid = bills[self._stage, np.minimum(self._count, days.shape[1])]
        return costs + np.bincount(self._taker, paid, len(costs)), days


def _padded(lists: Sequence[Sequence[int]]) -> np.ndarray:
    table = np.full((len(lists), max(map(len, lists), default=0) + 1), -1)
    for row, columns in zip(table, lists, strict=True):
        row[: len(columns)] = columns
    return table


def hopeless_options(
    courses: Courses, costs: np.ndarray, shared: sparse.csr_array, most: np.ndarray, to_beat: float
) -> np.ndarray | None:
    """Return the options that no timetable under `to_beat` has, or None if the prices show that there is no such one.

    A timetable costs `costs @ values`, and keeps `shared @ values <= most`.
    """
    rounding = _ROUNDING * abs(to_beat)
    units = np.maximum(abs(shared).max(axis=1).toarray().ravel(), 1e-100)
    loads = sparse.csr_array(shared / units[:, None])
    room = most / units
    room += 1e-12 * (1 + np.abs(room))  # so that no price is high enough for rounding to pass for a proof

    def shortfall(prices: np.ndarray) -> tuple[float, np.ndarray]:
        """Return how far the bound lies under the cost to beat, and the slope of that."""
        total, values = courses.best_replies(costs + prices @ loads)
        return to_beat - (total - prices @ room), room - loads @ values

    def stop_at_proof(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun <= rounding:
            raise StopIteration

    prices = np.zeros(len(room))
    bounds = [(0, None)] * len(prices)
    for _ in range(_STARTS):
        if not len(prices) or shortfall(prices)[0] <= rounding:
            break
        found = minimize(shortfall, prices, jac=True, bounds=bounds, callback=stop_at_proof, options=_SEARCH)
        prices = np.maximum(found.x, 0)
    gap, _ = shortfall(prices)
    return None if gap <= rounding else courses.dearer_than(costs + prices @ loads, gap + rounding)
