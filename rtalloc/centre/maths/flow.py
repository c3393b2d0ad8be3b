"""Augmenting paths on the patient-day network of one class: what fits, what clashes, and simple ways to share slots."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rtalloc.centre.maths.calendar import Calendar
from rtalloc.compiled import compiled


@compiled
def _augment(free: np.ndarray, given: np.ndarray, spare: np.ndarray, requests: np.ndarray) -> np.ndarray:
    """Give each requesting patient in turn one more day, if any reshuffle allows it.

    `free` and `given` are [patient, day], and `spare` is each day's slots. Updates `given` and `spare`.
    Returns, for each day, the first refused request that competed for it, or -1. Those days are a minimum cut.
    """
    patients, days = free.shape
    closed = np.full(days, -1)
    reached = np.empty(days, np.int64)  # the days that this turn's search has come to, in order
    taker = np.empty(days, np.int64)  # by day: who would move onto it
    leaves = np.empty(patients, np.int64)  # by patient: the day that they would give up
    day_seen = np.full(days, -1)  # in which turn
    patient_seen = np.full(patients, -1)
    is_refused = np.zeros(patients, np.bool_)
    holder = 0
    for turn, asker in enumerate(requests):
        if is_refused[asker]:  # and so would be again
            continue
        # `patient` looks for a day, and then each holder of a full day that was reached. The search for holders goes
        # round from where it last stopped: from the top each time, it would grow with the square of the roster.
        patient = asker
        patient_seen[asker] = turn
        holders_tried = 0
        days_reached = 0
        open_day = -1
        while patient >= 0 and open_day < 0:
            for day in range(days):
                if free[patient, day] and not given[patient, day] and closed[day] < 0 and day_seen[day] < turn:
                    taker[day] = patient
                    day_seen[day] = turn
                    reached[days_reached] = day
                    days_reached += 1
                    holders_tried = 0
                    if spare[day] > 0:
                        open_day = day
                        break
            patient = -1
            while patient < 0 and open_day < 0 and days_reached and holders_tried < patients:
                holder = (holder + 1) % patients
                holders_tried += 1
                if patient_seen[holder] == turn:
                    continue
                for day in reached[:days_reached]:
                    if given[holder, day]:
                        patient = holder
                        patient_seen[holder] = turn
                        leaves[holder] = day
                        break
        if open_day >= 0:
            spare[open_day] -= 1
            _move_along(given, taker, leaves, open_day, asker)
        else:  # No later path can lead through these days, so they are never searched again.
            is_refused[asker] = True
            for day in reached[:days_reached]:
                closed[day] = turn
    return closed


@compiled
def _move_along(given: np.ndarray, taker: np.ndarray, leaves: np.ndarray, day: int, asker: int) -> None:
    """Fill the open `day`, then the day that its taker leaves, and so on back to the asker."""
    given[taker[day], day] = True
    while taker[day] != asker:
        mover = taker[day]
        day = leaves[mover]
        given[mover, day] = False
        given[taker[day], day] = True


def _requests(calendar: Calendar, counts: np.ndarray) -> np.ndarray:
    """List each patient once for every fraction of their count that is not pinned."""
    return np.repeat(np.arange(len(counts)), counts - calendar.pinned_count)


def grant(calendar: Calendar, counts: np.ndarray, then: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Grant the counts, `then` one more fraction to each listed patient in turn, as far as they fit.

    Returns the [patient, day] timetable and, for each day, the position in `then` at which it ran out: negative if
    it ran out before, and `len(then)` if it never did.
    """
    if then is None:
        then = np.zeros(0, int)
    first = _requests(calendar, counts)
    given = np.zeros_like(calendar.free)
    closed = _augment(calendar.free, given, calendar.spare.copy(), np.concatenate([first, then]))
    return given | calendar.pinned, np.where(closed < 0, len(then), closed - len(first))


def fill_early(calendar: Calendar, counts: np.ndarray) -> np.ndarray:
    """Return a timetable on the earliest days, with no further tie-break. Here the days ask for patients, in order."""
    wanted = np.ascontiguousarray(calendar.free.T)
    given = np.zeros_like(wanted)
    usable_slots = np.minimum(calendar.spare, wanted.sum(axis=1))
    _augment(wanted, given, counts - calendar.pinned_count, np.repeat(np.arange(len(wanted)), usable_slots))
    return given.T | calendar.pinned


@dataclass(frozen=True)
class Conflict:
    """Days that have fewer slots than the fractions that can go nowhere else."""

    days: np.ndarray  # a mask
    slots: int
    needs: dict[int, int]  # by patient


def conflicts(calendar: Calendar) -> list[Conflict]:
    """Return every separate clash between the patients' minima and the slots. There is none if the minima fit."""
    found = []
    for days in _full_days(calendar):
        needs = calendar.needs(days, calendar.lower)
        slots = int(calendar.slots[days].sum())
        if needs.sum() > slots:
            found.append(
                Conflict(days, slots, {int(patient): int(needs[patient]) for patient in np.flatnonzero(needs)})
            )
    return found


def _full_days(calendar: Calendar) -> list[np.ndarray]:
    """Return [day] masks of the days that the minima use up, in groups that no patient in need connects."""
    if (calendar.spare < 0).any():
        return [np.arange(len(calendar.days)) == day for day in np.flatnonzero(calendar.spare < 0)]
    _, ran_out = grant(calendar, calendar.lower)
    is_full = ran_out < 0
    elsewhere = (calendar.pinned | (calendar.free & ~is_full)).sum(axis=1)
    wanted = sparse.csr_array((calendar.free & is_full)[calendar.lower > elsewhere])
    _, group = connected_components(wanted.T @ wanted, directed=False)
    return [is_full & (group == number) for number in np.unique(group[is_full])]


def equal_shares(calendar: Calendar) -> np.ndarray:
    """Return the counts when the patients take turns. One by one, those left short of none-or-at-least drop out."""
    upper = calendar.upper.copy()
    while True:
        rounds = np.arange(upper.max())[:, None]
        _, turns = np.nonzero((rounds >= calendar.lower) & (rounds < upper))
        timetable, _ = grant(calendar, calendar.lower, turns)
        counts = timetable.sum(axis=1)
        short = np.flatnonzero((counts > 0) & (counts < calendar.least_if_any))
        if not len(short):
            return counts
        upper[short[-1]] = 0
        upper[counts == 0] = 0


def whole_courses(calendar: Calendar, ranking: list[int]) -> np.ndarray:
    """Return the counts when the ranked patients, in turn, get every day they can have, if all of those still fit."""
    given = np.zeros_like(calendar.free)
    spare = calendar.spare.copy()
    _augment(calendar.free, given, spare, _requests(calendar, calendar.lower))
    for patient in ranking:
        trial_given = given.copy()
        trial_spare = spare.copy()
        wanted = calendar.upper[patient] - calendar.lower[patient]
        _augment(calendar.free, trial_given, trial_spare, np.full(wanted, patient))
        if spare.sum() - trial_spare.sum() == wanted:
            given = trial_given
            spare = trial_spare
    return (given | calendar.pinned).sum(axis=1)
