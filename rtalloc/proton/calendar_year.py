"""A stream of arrivals under several ways of handing out slots. Days are treatment days, counted from 0."""

from dataclasses import dataclass

import numpy as np

from rtalloc.proton.calendar import Calendar
from rtalloc.proton.calendar_flow import fill_early
from rtalloc.proton.calendar_optimum import best_counts, relax


@dataclass(frozen=True)
class Machine:
    """The proton machine, for at least as long as the last course."""

    slots_per_day: int  # as a rule
    slots: np.ndarray  # by day, with downtime and short days
    week: np.ndarray  # by day: the number of its week


@dataclass(frozen=True)
class Arrivals:
    """Patients in order of their start."""

    start: np.ndarray
    fractions: np.ndarray
    most: np.ndarray  # proton fractions
    least_if_any: np.ndarray
    costs: np.ndarray  # [patient, proton fractions]; finite throughout

    @property
    def end(self) -> np.ndarray:
        return self.start + self.fractions

    def gain(self, counts: np.ndarray) -> np.ndarray:
        return self.costs[:, 0] - self.costs[np.arange(len(counts)), counts]

    def calendar(self, patients: np.ndarray, today: int, slots: np.ndarray, had: np.ndarray) -> Calendar:
        """Return the calendar of these patients from today on, with one entry of `slots` a day."""
        days = today + np.arange(len(slots))
        treated = (days >= self.start[patients, None]) & (days < self.end[patients, None])
        least = self.least_if_any[patients]
        owed = np.where(had > 0, np.maximum(least - had, 0), 0)
        most, pinned = self.most[patients] - had, np.zeros_like(treated)
        return Calendar(days.tolist(), slots, treated, treated, pinned, owed, most, np.where(had > 0, 0, least))


def replan_weekly(arrivals: Arrivals, machine: Machine, reserve: int, notice_weeks: int) -> tuple[np.ndarray, int]:
    """Plan every Monday for the patients known by then, and deliver that week.

    Returns each patient's proton fractions, and how many planned ones a later Monday took away again.
    """
    had, planned, withdrawn = np.zeros_like(arrivals.start), np.zeros_like(arrivals.start), 0
    end, width = arrivals.end, arrivals.costs.shape[1]
    for week, today, length in zip(*np.unique(machine.week, return_index=True, return_counts=True), strict=True):
        known = np.flatnonzero((machine.week[arrivals.start] <= week + notice_weeks) & (end > today))
        if not len(known):
            continue
        days = slice(today, end[known].max())
        slots = np.maximum(machine.slots[days] - reserve * (machine.week[days] > week), 0)
        calendar = arrivals.calendar(known, today, slots, had[known])
        costs = arrivals.costs[known[:, None], np.minimum(had[known, None] + np.arange(width), width - 1)]
        counts = best_counts(calendar, costs)
        assert counts is not None  # last week's plan still fits, since slots are only ever released
        withdrawn += int(np.maximum(planned[known] - had[known] - counts, 0).sum())
        planned[known] = had[known] + counts
        had[known] += fill_early(calendar, counts)[:, :length].sum(axis=1)
    return had, withdrawn


def select_whole_courses(arrivals: Arrivals, machine: Machine, selected: np.ndarray) -> np.ndarray:
    """Give each selected patient, on arrival, all the protons allowed if a place is free, and otherwise none.

    On a day with too few slots, those who came last have photons.
    """
    counts, left, places = np.zeros_like(arrivals.start), machine.slots.copy(), np.zeros_like(machine.slots)
    for patient in np.flatnonzero(selected):
        start = arrivals.start[patient]
        if places[start] < machine.slots_per_day:  # nobody who starts later is booked yet, so later days are no fuller
            days = start + np.flatnonzero(left[start : start + arrivals.fractions[patient]])[: arrivals.most[patient]]
            if len(days) >= max(1, arrivals.least_if_any[patient]):
                counts[patient] = len(days)
                left[days] -= 1
                places[start : days[-1] + 1] += 1
    return counts


def hindsight_gain(arrivals: Arrivals, machine: Machine) -> float:
    """Return a total gain that no timetable can beat, even one made with every arrival known."""
    everyone = np.arange(len(arrivals.start))
    calendar = arrivals.calendar(everyone, 0, machine.slots, np.zeros_like(everyone))
    bound = relax(calendar, calendar.mask(arrivals.costs), calendar.lower, calendar.upper).values.sum()
    return float(arrivals.costs[:, 0].sum() - bound)
