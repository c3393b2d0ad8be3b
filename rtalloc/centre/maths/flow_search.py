"""The best timetable of a flow calendar, with its promises and signed dates, without the integer programme.

The flow solver knows only costs by count. So a lost promised fraction gets a large cost, and a lost signed fraction
a tiny one. Neither is exact by itself, and the answer is therefore proved afterwards. The proof nearly always holds.
"""

import math
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.counts import best_counts, convex_bound
from rtalloc.centre.maths.days import earliest_days

# Both are in units of the largest gain that one patient can have.
LOST_PROMISE = 2.0
LOST_SIGNED = 1e-9


class Attempt(NamedTuple):
    protons: np.ndarray | None  # [patient, day]
    is_proved: bool  # that this is the best timetable, or that there is none


NO_TIMETABLE = Attempt(None, is_proved=True)
UNDECIDED = Attempt(None, is_proved=False)


def attempt_by_flow(calendar: Calendar, costs: np.ndarray, signed: np.ndarray, most_lost: float = math.inf) -> Attempt:
    """Look for the best timetable that loses at most so many promised fractions.

    `costs` is [patient, count], and every patient has a finite one. `signed` is [patient, day].
    """
    lost = _shortfall(calendar.promised, costs)
    fewest_lost = 0.0
    if calendar.promised.any():
        fewest_lost = np.ceil(convex_bound(calendar, np.where(np.isfinite(costs), lost, np.inf)) - 1e-6)
    if fewest_lost > most_lost:
        return NO_TIMETABLE

    signed = signed & (calendar.pinned | calendar.within_reach)
    signed_counts = signed.sum(axis=1)
    if calendar.promised.any() or signed.any():
        costs = _in_largest_gains(costs) + LOST_PROMISE * lost
    counts = best_counts(calendar, costs + LOST_SIGNED * _shortfall(signed_counts, costs))
    if counts is None:
        return NO_TIMETABLE
    if calendar.lost(counts).sum() > fewest_lost or not calendar.meets_constraints(counts):
        return UNDECIDED

    protons, _ = earliest_days(calendar, counts, signed)
    keeps_all_dates = (protons & signed).sum() == np.minimum(counts, signed_counts).sum()
    # Where dates must move, other counts of the same cost might move fewer.
    if keeps_all_dates or _is_only_optimum(calendar, costs, counts):
        return Attempt(protons, is_proved=True)
    return UNDECIDED


def _shortfall(wanted: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the [patient, count] fractions by which each count of the costs falls short of the patient's `wanted`."""
    return np.maximum(wanted[:, None] - np.arange(costs.shape[1]), 0)


def _in_largest_gains(costs: np.ndarray) -> np.ndarray:
    excess = costs - costs.min(axis=1, keepdims=True)
    return excess / (excess[np.isfinite(excess)].max() or 1)


def _is_only_optimum(calendar: Calendar, costs: np.ndarray, counts: np.ndarray) -> bool:
    """Tell whether the counts stay the best when each is made a little dearer."""
    dearer = costs.copy()
    dearer[np.arange(len(counts)), counts] += LOST_SIGNED
    again = best_counts(calendar, dearer)
    return again is not None and np.array_equal(again, counts)
