"""Nobody gets proton fractions that gain nothing, unless a promise, a signed date or a constraint asks for them."""

from collections.abc import Collection

import numpy as np

from rtalloc.centre.maths.calendar import Calendar


def bar_idle_counts(calendar: Calendar, costs: np.ndarray, signed: np.ndarray, split: Collection[int]) -> np.ndarray:
    """Bar the [patient, count] costs that gain nothing over a smaller count which keeps as much.

    Fewer fractions always fit the days. The `split` patients, and those whom a constraint may hold up, keep all counts.
    """
    enough = np.where(np.arange(costs.shape[1]) >= _claimed(calendar, signed)[:, None], costs, np.inf)
    best_below = np.full(costs.shape, np.inf)
    best_below[:, 1:] = np.minimum.accumulate(enough[:, :-1], axis=1)
    keeps_all = _held_up(calendar)
    keeps_all[[*split, *(row for rivals in calendar.rivals for row in rivals.rows)]] = True
    return np.where(keeps_all[:, None] | (costs < best_below), costs, np.inf)


def drop_idle_fractions(
    calendar: Calendar, costs: np.ndarray, signed: np.ndarray, split: Collection[int], protons: np.ndarray
) -> np.ndarray:
    """Return the [patient, day] timetable less the fractions that gain nothing and that no constraint needs."""
    protons = protons.copy()
    claimed = _claimed(calendar, signed)
    for patient in np.setdiff1d(np.flatnonzero(_held_up(calendar)), list(split)):
        counts = protons.sum(axis=1)
        present = counts[patient]
        for count in range(claimed[patient], present):
            counts[patient] = count
            if costs[patient, count] <= costs[patient, present] and calendar.meets_constraints(counts):
                days = np.flatnonzero(protons[patient])
                is_spare = ~(calendar.pinned | calendar.together | signed)[patient, days]
                protons[patient, days[np.argsort(is_spare, kind="stable")[count:]]] = False
                break
    return protons


def _claimed(calendar: Calendar, signed: np.ndarray) -> np.ndarray:
    """Return the count from which each patient can keep every promise, pin and signed date."""
    has_claim = (calendar.promised > 0) | signed.any(axis=1)
    days = signed | calendar.pinned | (calendar.together & has_claim[:, None])
    return np.maximum(calendar.promised, days.sum(axis=1))


def _held_up(calendar: Calendar) -> np.ndarray:
    """Mark the patients for whom one fraction fewer could break a constraint."""
    marked = np.zeros(len(calendar.lower), bool)
    for constraint in calendar.constraints:
        coefficients = np.array(constraint.coefficients)
        if constraint.lower is not None:
            marked |= coefficients > 0
        if constraint.upper is not None:
            marked |= coefficients < 0
    return marked
