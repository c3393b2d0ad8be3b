"""Augmenting paths on the patient-day network: what fits, what clashes, and simple ways of dealing slots."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rtalloc.centre.maths.calendar import Calendar


@njit(cache=True)
def _grant(free: np.ndarray, given: np.ndarray, spare: np.ndarray, requests: np.ndarray) -> np.ndarray:
    """Give each requesting patient one more day if any reshuffle allows it. Updates `given` and `spare`.

    Returns, for each day, the first refused request that competed for it, or -1. Those days are a minimum cut.
    """
    patients, days = free.shape
    closed, queue, taker = np.full(days, -1), np.empty(days, np.int64), np.empty(days, np.int64)
    patient_seen, day_seen, leaves = np.full(patients, -1), np.full(days, -1), np.empty(patients, np.int64)
    holder = 0
    for turn, asker in enumerate(requests):
        # `patient` looks for a day, and then each holder of a full day that was reached. The search for holders goes
        # round from where it last stopped: from the top each time, it would grow with the square of the roster.
        patient, patient_seen[asker], passed, tail, found = asker, turn, 0, 0, -1
        while patient >= 0 and found < 0:
            for day in range(days):
                if free[patient, day] and not given[patient, day] and closed[day] < 0 and day_seen[day] < turn:
                    taker[day], day_seen[day], queue[tail] = patient, turn, day
                    tail, passed = tail + 1, 0
                    if spare[day] > 0:
                        found = day
                        break
            patient = -1
            while patient < 0 and found < 0 and tail and passed < patients:
                holder, passed = (holder + 1) % patients, passed + 1
                for day in queue[: tail if patient_seen[holder] < turn else 0]:
                    if given[holder, day]:
                        patient, patient_seen[holder], leaves[holder] = holder, turn, day
                        break
        if found < 0:  # No later path can lead through these days, so they are never searched again.
            for position in range(tail):
                closed[queue[position]] = turn
            continue
        spare[found] -= 1
        given[taker[found], found] = True
        while taker[found] != asker:
            mover = taker[found]
            found = leaves[mover]
            given[mover, found], given[taker[found], found] = False, True
    return closed


def _requests(calendar: Calendar, counts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(counts)), counts - calendar.pinned_count)


def deal(calendar: Calendar, counts: np.ndarray, then: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Grant the counts, `then` one more fraction to each listed patient in turn, as far as they fit.

    Returns the [patient, day] timetable and, for each day, the position in `then` at which it ran out: negative if
    it ran out before, and `len(then)` if it never did.
    """
    first, then = _requests(calendar, counts), np.zeros(0, int) if then is None else then
    given = np.zeros_like(calendar.free)
    closed = _grant(calendar.free, given, calendar.spare.copy(), np.concatenate([first, then]))
    return given | calendar.pinned, np.where(closed < 0, len(then), closed - len(first))


def fill_early(calendar: Calendar, counts: np.ndarray) -> np.ndarray:
    """Return a timetable on the earliest days, with no further tie-break. Here the days ask for patients, in order."""
    wanted = np.ascontiguousarray(calendar.free.T)
    given = np.zeros_like(wanted)
    _grant(wanted, given, counts - calendar.pinned_count, np.repeat(np.arange(len(wanted)), calendar.spare))
    return given.T | calendar.pinned


@dataclass(frozen=True)
class Conflict:
    """Days that have fewer slots than the fractions that can go nowhere else."""

    days: np.ndarray  # a mask
    slots: int
    needs: dict[int, int]  # by patient


def conflicts(calendar: Calendar) -> list[Conflict]:
    """Return every separate clash between the patients' minima and the slots. None means that the minima fit."""
    if (calendar.spare < 0).any():
        groups = [np.arange(len(calendar.days)) == day for day in np.flatnonzero(calendar.spare < 0)]
    else:
        _, ran_out = deal(calendar, calendar.lower)
        closed = ran_out < 0
        wanted = calendar.free & closed
        rivals = sparse.csr_array(wanted[calendar.lower > (calendar.pinned | (calendar.free & ~closed)).sum(axis=1)])
        _, label = connected_components(rivals.T @ rivals, directed=False)
        groups = [closed & (label == part) for part in np.unique(label[closed])]
    found = []
    for days in groups:
        needs = calendar.needs(days, calendar.lower)
        if needs.sum() > (slots := int(calendar.slots[days].sum())):
            needy = {int(i): int(needs[i]) for i in np.flatnonzero(needs)}
            found.append(Conflict(days, slots, needy))
    return found


def equal_shares(calendar: Calendar) -> np.ndarray:
    """Deal fractions round the patients in turn. One by one, those left short of none-or-at-least drop out."""
    upper = calendar.upper.copy()
    while True:
        count = np.arange(upper.max())[:, None]
        _, turns = np.nonzero((count >= calendar.lower) & (count < upper))
        counts = deal(calendar, calendar.lower, turns)[0].sum(axis=1)
        short = np.flatnonzero((counts > 0) & (counts < calendar.least_if_any))
        if not len(short):
            return counts
        upper[short[-1]] = upper[counts == 0] = 0


def whole_courses(calendar: Calendar, ranking: list[int]) -> np.ndarray:
    """Give the ranked patients, in turn, protons on every day they can have, skipping those who no longer fit."""
    given, spare = np.zeros_like(calendar.free), calendar.spare.copy()
    _grant(calendar.free, given, spare, _requests(calendar, calendar.lower))
    for patient in ranking:
        trial, left = given.copy(), spare.copy()
        wanted = calendar.upper[patient] - calendar.lower[patient]
        _grant(calendar.free, trial, left, np.full(wanted, patient))
        if spare.sum() - left.sum() == wanted:
            given, spare = trial, left
    return (given | calendar.pinned).sum(axis=1)
