"""The exact best counts for known costs, by way of the calendar's flow structure.

The counts that fit a calendar form a polymatroid. So granting fractions one at a time, best first, and moving
earlier grants to other days to make room, is exact for convex costs, and on the convex envelopes of other costs it
gives a bound. A little branching usually closes the gap. If not, the days' prices rule out nearly every count, and
a small MILP settles the rest.

Costs are [patient, count] tables, with infinity at the counts that are barred. Promises and constraints play no part.
"""

import heapq
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtalloc.centre.maths.calendar import Calendar, incidence
from rtalloc.centre.maths.flow import conflicts, grant
from rtalloc.compiled import compiled
from rtalloc.engine import highs

BRANCHING_EFFORT = 200_000  # nodes times patients squared: branching pays only on small rosters
MOST_NODES = 200
PRICE_STEPS = 120


@compiled
def _envelope(costs: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return each row's lower convex envelope between its limits, where the costs are finite; NaN outside them."""
    envelope = np.full(costs.shape, np.nan)
    for patient in range(len(costs)):
        curve = costs[patient]
        corner = lower[patient]
        envelope[patient, corner] = curve[corner]
        while corner < upper[patient]:
            slope = np.inf
            next_corner = upper[patient]
            for count in range(corner + 1, upper[patient] + 1):
                chord = (curve[count] - curve[corner]) / (count - corner)
                if chord < slope:
                    slope = chord
                    next_corner = count
            for count in range(corner + 1, next_corner):
                envelope[patient, count] = curve[corner] + slope * (count - corner)
            envelope[patient, next_corner] = curve[next_corner]
            corner = next_corner
    return envelope


@dataclass(frozen=True)
class _Relaxation:
    counts: np.ndarray  # [patient]
    values: np.ndarray  # [patient], of the envelopes; their sum is a lower bound, infinite if the minima do not fit
    prices: np.ndarray  # [day], of a slot: the gain of the first request that the day refused


def _relax(calendar: Calendar, costs: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> _Relaxation:
    """Minimise the convex envelopes of the costs, with each patient's count between these limits."""
    envelope = _envelope(costs, lower, upper)
    steps = -np.diff(envelope)
    patient, count = np.nonzero(steps > 0)
    gains = steps[patient, count]
    best_first = np.argsort(-gains, kind="stable")
    timetable, ran_out = grant(calendar, lower, patient[best_first])
    counts = timetable.sum(axis=1)
    values = np.where(counts < lower, np.inf, _at(envelope, counts))
    prices = np.append(gains[best_first], 0)[np.maximum(ran_out, 0)]
    return _Relaxation(counts, values, prices)


def _at(costs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return costs[np.arange(len(counts)), counts]


def _limits(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each patient's first and last count with a finite cost."""
    possible = np.isfinite(costs)
    return possible.argmax(axis=1), possible.shape[1] - 1 - possible[:, ::-1].argmax(axis=1)


def convex_bound(calendar: Calendar, costs: np.ndarray) -> float:
    """Return a lower bound on the total cost. It is infinite if no counts with finite costs fit."""
    return float(_relax(calendar, costs, *_limits(costs)).values.sum())


class _Node(NamedTuple):
    bound: float
    order: int  # of equal bounds, the newest node comes first
    lower: np.ndarray
    upper: np.ndarray


def best_counts(calendar: Calendar, costs: np.ndarray) -> np.ndarray | None:
    """Return the counts with the least total cost, or None if no counts with finite costs fit."""
    costs = calendar.mask(costs)
    if not np.isfinite(costs).any(axis=1).all():
        return None
    best = None
    best_total = np.inf
    open_nodes = [_Node(-np.inf, 0, *_limits(costs))]
    for number in range(1 + min(MOST_NODES, BRANCHING_EFFORT // len(costs) ** 2)):
        node = heapq.heappop(open_nodes)
        relaxed = _relax(calendar, costs, node.lower, node.upper)
        bound = relaxed.values.sum()
        if bound < best_total:
            counts = _best_up_to(costs, relaxed.counts)
            total = _at(costs, counts).sum()
            if total < best_total:
                best = counts
                best_total = total
        if bound < best_total:
            new_upper, new_lower = _branch(costs, node, relaxed)
            heapq.heappush(open_nodes, _Node(bound, -2 * number, node.lower, new_upper))
            heapq.heappush(open_nodes, _Node(bound, -2 * number - 1, new_lower, node.upper))
        if not open_nodes or open_nodes[0].bound >= best_total:
            return best
    return None if best is None else _finish(calendar, costs, best)


def _branch(costs: np.ndarray, node: _Node, relaxed: _Relaxation) -> tuple[np.ndarray, np.ndarray]:
    """Divide the counts of the patient whose cost is furthest above its envelope.

    Return the upper limits of the one half and the lower limits of the other.
    """
    patient = np.argmax(_at(costs, relaxed.counts) - relaxed.values)
    choices = np.flatnonzero(np.isfinite(costs[patient]))
    first_above = np.searchsorted(choices, relaxed.counts[patient], side="right")
    upper = node.upper.copy()
    upper[patient] = choices[first_above - 1]
    lower = node.lower.copy()
    lower[patient] = choices[first_above]
    return upper, lower


def _best_up_to(costs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fewer fractions always fit, so each patient can fall back on the first best count up to the given one."""
    return np.where(np.arange(costs.shape[1]) <= counts[:, None], costs, np.inf).argmin(axis=1)


@compiled
def _add_prices(
    costs: np.ndarray, free: np.ndarray, pins: np.ndarray, prices: np.ndarray, cheapest_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add to each count the price of its cheapest days. Also return each day's demand at the patients' best counts."""
    totals = np.full(costs.shape, np.inf)
    demand = np.zeros(len(prices))
    for patient in range(len(costs)):
        count = pins[patient]
        best_count = count
        paid = 0.0
        totals[patient, count] = costs[patient, count]
        for day in cheapest_first:
            if free[patient, day] and count + 1 < costs.shape[1]:
                count += 1
                paid += prices[day]
                totals[patient, count] = costs[patient, count] + paid
                if totals[patient, count] < totals[patient, best_count]:
                    best_count = count
        wanted = best_count - pins[patient]
        for day in cheapest_first:
            if free[patient, day] and wanted > 0:
                demand[day] += 1
                wanted -= 1
    return totals, demand


class _Priced(NamedTuple):
    bound: float
    reduced_costs: np.ndarray  # [patient, count]: what each would add to the bound
    excess: np.ndarray  # [day]: the demand less the slots


def _priced(calendar: Calendar, costs: np.ndarray, prices: np.ndarray) -> _Priced:
    """With days priced instead of limited, the patients are independent. Any [day] prices give a lower bound."""
    cheapest_first = np.argsort(prices, kind="stable")
    totals, demand = _add_prices(costs, calendar.free, calendar.pinned_count, prices, cheapest_first)
    least = totals.min(axis=1)
    return _Priced(least.sum() - prices @ calendar.spare, totals - least[:, None], demand - calendar.spare)


def _refined_prices(calendar: Calendar, costs: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Raise the priced bound by subgradient steps. Envelopes overlook that many fractions need many days."""
    best_prices = prices
    best_bound = -np.inf
    step = prices.max() / 20
    direction = np.zeros(len(prices))
    for shrinkage in np.geomspace(1, 0.001, PRICE_STEPS):
        priced = _priced(calendar, costs, prices)
        if priced.bound > best_bound:
            best_prices = prices
            best_bound = priced.bound
        direction = 0.9 * direction + np.where(prices > 0, priced.excess, np.maximum(priced.excess, 0))
        prices = np.maximum(0, prices + step * shrinkage * direction / (np.linalg.norm(direction) or 1))
    return best_prices


def _finish(calendar: Calendar, costs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Improve feasible counts to the best ones, by MILPs over a shortlist of counts under the cuts found so far."""
    first_prices = _relax(calendar, costs, *_limits(costs)).prices
    refined_prices = _refined_prices(calendar, costs, first_prices)
    bound, reduced_costs, _ = _priced(calendar, costs, refined_prices)
    cuts = [prices >= price for prices in (first_prices, refined_prices) for price in np.unique(prices)]
    rounding = 1e-11 * np.abs(_at(costs, counts)).sum()
    # The search starts where a tenth of the patients have a choice, and widens until it covers the gap.
    second_best = np.sort(reduced_costs)[:, 1]
    reach = min(np.sort(second_best)[len(costs) // 10], _at(costs, counts).sum() - bound)
    while True:
        shortlist = (reduced_costs <= reach + rounding) | (np.arange(costs.shape[1]) == counts[:, None])
        trial = _best_under_cuts(calendar, np.where(shortlist, costs, np.inf), cuts)
        clashes = conflicts(replace(calendar, lower=trial))
        if clashes:
            cuts += [clash.days for clash in clashes]
            continue
        counts = trial
        gap = _at(costs, counts).sum() - bound
        if gap <= reach + rounding:
            return _best_up_to(costs, counts)
        reach = float(np.clip(8 * reach, gap / 100, gap))


def _best_under_cuts(calendar: Calendar, costs: np.ndarray, cuts: list[np.ndarray]) -> np.ndarray:
    """A cut is a [day] mask. The fractions that have no day outside it must not outnumber its slots."""
    patient, count = np.nonzero(np.isfinite(costs))
    first, _ = _limits(costs)
    needs = [calendar.needs(days, count, patient) - calendar.needs(days, first)[patient] for days in cuts]
    room = [calendar.slots[days].sum() - calendar.needs(days, first).sum() for days in cuts]
    objective = costs[patient, count] - costs[patient, first[patient]]
    one_each = np.ones(len(costs))
    model = highs.Model(
        objective=objective * 1e6 / (np.abs(objective).max() or 1),  # HiGHS's tolerances are absolute
        matrix=sparse.vstack([incidence(patient, len(costs)), sparse.csr_array(np.array(needs))]),
        low=np.r_[one_each, np.full(len(cuts), -np.inf)],
        high=np.r_[one_each, room],
        whole=True,
    )
    answer = highs.solve(model)
    if answer.status != highs.Status.OPTIMAL:  # the counts in hand are on the shortlist, so this is never infeasibility
        raise RuntimeError(f"HiGHS gave no timetable: {answer.message}")
    return count[answer.values > 0.5]
