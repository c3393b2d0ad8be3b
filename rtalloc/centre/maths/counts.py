"""The exact best counts for known costs, by way of the calendar's flow structure.

The counts that fit a calendar form a polymatroid. So granting fractions one at a time, best first, and moving
earlier grants to other days to make room, is exact for convex costs, and on the convex envelopes of other costs it
gives a bound. A little branching usually closes the gap. If not, the days' prices rule out nearly every count, and
a small MILP settles the rest.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from scipy import sparse

from rtalloc.centre.maths.calendar import Calendar, incidence
from rtalloc.centre.maths.flow import conflicts, deal
from rtalloc.engine import highs

BRANCHING_EFFORT = 200_000  # nodes times patients squared: branching pays only on small rosters
MOST_NODES = 200
PRICE_STEPS = 120


@njit(cache=True)
def _envelope(costs: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return each row's lower convex envelope between its limits, where the costs are finite; NaN outside them."""
    envelope = np.full(costs.shape, np.nan)
    for i in range(len(costs)):
        corner = lower[i]
        envelope[i, corner] = costs[i, corner]
        while corner < upper[i]:
            slope, end = np.inf, upper[i]
            for k in range(corner + 1, upper[i] + 1):
                chord = (costs[i, k] - costs[i, corner]) / (k - corner)
                if chord < slope:
                    slope, end = chord, k
            for k in range(corner + 1, end):
                envelope[i, k] = costs[i, corner] + slope * (k - corner)
            envelope[i, end], corner = costs[i, end], end
    return envelope


@dataclass(frozen=True)
class Relaxation:
    counts: np.ndarray
    values: np.ndarray  # of the envelopes; their sum is a lower bound, infinite if the lower limits do not fit
    prices: np.ndarray  # of a slot on each day: the gain of the first request that it refused


def relax(calendar: Calendar, costs: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Relaxation:
    """Minimise the convex envelopes of the [patient, count] costs."""
    envelope = _envelope(costs, lower, upper)
    gains = -np.diff(envelope)
    patient, count = np.nonzero(gains > 0)
    best_first = np.argsort(-gains[patient, count], kind="stable")
    timetable, ran_out = deal(calendar, lower, patient[best_first])
    counts = timetable.sum(axis=1)
    values = np.where(counts < lower, np.inf, envelope[np.arange(len(counts)), counts])
    return Relaxation(counts, values, np.append(gains[patient, count][best_first], 0)[np.maximum(ran_out, 0)])


def _limits(possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return possible.argmax(axis=1), possible.shape[1] - 1 - possible[:, ::-1].argmax(axis=1)


def convex_bound(calendar: Calendar, costs: np.ndarray) -> float:
    """Return a lower bound on the total of the [patient, count] costs. It is infinite if no finite ones fit."""
    return float(relax(calendar, costs, *_limits(np.isfinite(costs))).values.sum())


def best_counts(calendar: Calendar, costs: np.ndarray) -> np.ndarray | None:
    """Return the counts with the least total of the [patient, count] costs, or None if no finite ones fit."""
    costs = calendar.mask(costs)
    possible, everyone = np.isfinite(costs), np.arange(len(costs))
    if not possible.any(axis=1).all():
        return None
    best, incumbent = np.inf, None
    open_nodes = [(-np.inf, 0, *_limits(possible))]
    for node in range(1 + min(MOST_NODES, BRANCHING_EFFORT // len(costs) ** 2)):
        _, _, lower, upper = heapq.heappop(open_nodes)
        relaxed = relax(calendar, costs, lower, upper)
        if (bound := relaxed.values.sum()) < best:
            counts = _best_within(costs, relaxed.counts)
            if (total := costs[everyone, counts].sum()) < best:
                best, incumbent = total, counts
        if bound < best:
            worst = np.argmax(costs[everyone, relaxed.counts] - relaxed.values)
            choices = np.flatnonzero(possible[worst])
            split = np.searchsorted(choices, relaxed.counts[worst], side="right")
            below, above = upper.copy(), lower.copy()
            below[worst], above[worst] = choices[split - 1], choices[split]
            heapq.heappush(open_nodes, (bound, -2 * node, lower, below))
            heapq.heappush(open_nodes, (bound, -2 * node - 1, above, upper))
        if not open_nodes or open_nodes[0][0] >= best:
            return incumbent
    return None if incumbent is None else _finish(calendar, costs, incumbent)


def _best_within(costs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fewer fractions always fit, so each patient can fall back on the first best count up to the given one."""
    return np.where(np.arange(costs.shape[1]) <= counts[:, None], costs, np.inf).argmin(axis=1)


@njit(cache=True)
def _shop(
    costs: np.ndarray, free: np.ndarray, pins: np.ndarray, prices: np.ndarray, cheapest_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add to each count the price of its cheapest days. Also return each day's demand at the patients' best counts."""
    totals, demand = np.full(costs.shape, np.inf), np.zeros(len(prices))
    for i in range(len(costs)):
        count, best, bill = pins[i], pins[i], 0.0
        totals[i, count] = costs[i, count]
        for day in cheapest_first:
            if free[i, day] and count + 1 < costs.shape[1]:
                count, bill = count + 1, bill + prices[day]
                totals[i, count] = costs[i, count] + bill
                best = count if totals[i, count] < totals[i, best] else best
        for day in cheapest_first:
            if free[i, day] and best > pins[i]:
                demand[day], best = demand[day] + 1, best - 1
    return totals, demand


def _priced(calendar: Calendar, costs: np.ndarray, prices: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """With days priced instead of limited, the patients part ways and give a lower bound, whatever the prices.

    Returns the bound, what each [patient, count] would add to it, and each day's demand less its slots.
    """
    totals, demand = _shop(costs, calendar.free, calendar.pinned_count, prices, np.argsort(prices, kind="stable"))
    least = totals.min(axis=1)
    return least.sum() - prices @ calendar.spare, totals - least[:, None], demand - calendar.spare


def _refined(calendar: Calendar, costs: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Raise the priced bound by subgradient steps. Envelopes overlook that many fractions need many days."""
    best, highest, step, direction = prices, -np.inf, prices.max() / 20, np.zeros(len(prices))
    for shrunk in np.geomspace(1, 0.001, PRICE_STEPS):
        bound, _, excess = _priced(calendar, costs, prices)
        if bound > highest:
            best, highest = prices, bound
        direction = 0.9 * direction + np.where(prices > 0, excess, np.maximum(excess, 0))
        prices = np.maximum(0, prices + step * shrunk * direction / (np.linalg.norm(direction) or 1))
    return best


def _finish(calendar: Calendar, costs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Improve feasible counts to the best ones, by MILPs over a shortlist of counts under the cuts found so far."""
    everyone, count = np.arange(len(costs)), np.arange(costs.shape[1])
    first = relax(calendar, costs, *_limits(np.isfinite(costs))).prices
    refined = _refined(calendar, costs, first)
    bound, regret, _ = _priced(calendar, costs, refined)
    cuts = [prices >= price for prices in (first, refined) for price in np.unique(prices)]
    rounding = 1e-11 * np.abs(costs[everyone, counts]).sum()
    # The search starts where a tenth of the patients have a choice, and widens until it covers the gap.
    reach = min(np.sort(np.sort(regret)[:, 1])[len(costs) // 10], costs[everyone, counts].sum() - bound)
    while True:
        shortlist = (regret <= reach + rounding) | (count == counts[:, None])
        trial = _best_under_cuts(calendar, np.where(shortlist, costs, np.inf), cuts)
        if clashes := conflicts(replace(calendar, lower=trial)):
            cuts += [clash.days for clash in clashes]
            continue
        counts, gap = trial, costs[everyone, trial].sum() - bound
        if gap <= reach + rounding:
            return _best_within(costs, counts)
        reach = float(np.clip(8 * reach, gap / 100, gap))


def _best_under_cuts(calendar: Calendar, costs: np.ndarray, cuts: list[np.ndarray]) -> np.ndarray:
    """A cut is a set of days. The fractions that have no day outside it must not outnumber its slots."""
    patient, count = np.nonzero(np.isfinite(costs))
    first, _ = _limits(np.isfinite(costs))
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
