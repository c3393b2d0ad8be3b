"""A stream of arrivals under several ways of handing out the gantry. Days are treatment days, counted from 0."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtalloc.centre.maths.calendar import ROUNDING, Calendar, incidence
from rtalloc.centre.maths.counts import convex_bound
from rtalloc.centre.maths.search import Effort, best_timetable
from rtalloc.engine import highs


@dataclass(frozen=True)
class Gantry:
    """The capacity, for at least as long as the last course."""

    usual: np.ndarray  # [resource] on an ordinary day
    capacity: np.ndarray  # [day, resource], with downtime and short days
    week: np.ndarray  # [day]: the number of its week


@dataclass(frozen=True)
class Arrivals:
    """Patients in order of their start."""

    start: np.ndarray  # the first day
    fractions: np.ndarray
    most: np.ndarray  # proton fractions
    least_if_any: np.ndarray
    costs: np.ndarray  # [patient, proton fractions]; finite throughout
    uses: np.ndarray  # [patient, resource]
    course: np.ndarray  # "mixed", "whole" or "proton-only"

    @property
    def end(self) -> np.ndarray:
        return self.start + self.fractions

    def gain(self, counts: np.ndarray) -> np.ndarray:
        """Return what each patient gains from so many proton fractions."""
        return self.costs[:, 0] - self.costs[np.arange(len(counts)), counts]


class Outcome(NamedTuple):
    """Proton fractions, by patient. Those with no photon plan are the same under every policy, and count as 0."""

    counts: np.ndarray
    promised: np.ndarray  # the highest total that the patient was told, once begun or about to begin
    withdrawn: int = 0  # planned for anybody on one Monday, and taken away on a later one

    @property
    def broken(self) -> np.ndarray:
        return np.maximum(self.promised - self.counts, 0)


@dataclass(frozen=True)
class Year:
    """On a Monday, the patients are known who start up to `notice_weeks` after that week."""

    arrivals: Arrivals
    gantry: Gantry
    notice_weeks: int

    @cached_property
    def choosers(self) -> np.ndarray:
        """The patients about whom there is a choice."""
        return np.flatnonzero(self.arrivals.course != "proton-only")

    @cached_property
    def _proton_only(self) -> tuple[np.ndarray, int]:
        """Book them first come, first served. A day without room lengthens the course."""
        gantry = self.gantry
        taken = np.zeros((gantry.week[-1] + 1, *gantry.capacity.shape))
        left = gantry.capacity.astype(float)
        days_waited = 0
        for patient in np.flatnonzero(self.arrivals.course == "proton-only"):
            start = self.arrivals.start[patient]
            uses = self.arrivals.uses[patient]
            days = _days_with_room(uses, left, start)[: self.arrivals.fractions[patient]]
            left[days] -= uses
            known_from = max(0, gantry.week[start] - self.notice_weeks)
            taken[known_from:, days] += uses
            days_if_alone = _days_with_room(uses, gantry.capacity[: days.max(initial=0)], start)
            days_waited += np.setdiff1d(days_if_alone, days).size
        return taken, days_waited

    @property
    def taken(self) -> np.ndarray:
        """[week, day, resource]: what the proton-only patients known in that week use."""
        return self._proton_only[0]

    @property
    def days_waited(self) -> int:
        """On which a proton-only patient found the gantry full of others like them."""
        return self._proton_only[1]

    def known_on(self, monday: int) -> np.ndarray:
        """Return the choosers who are known on that day, and have not ended."""
        last_week = self.gantry.week[monday] + self.notice_weeks
        is_known = self.gantry.week[self.arrivals.start[self.choosers]] <= last_week
        return self.choosers[is_known & (self.arrivals.end[self.choosers] > monday)]

    def calendar(
        self, patients: np.ndarray, days: np.ndarray, room: np.ndarray, had: np.ndarray, told: np.ndarray
    ) -> Calendar:
        """The patients have `had` so many proton fractions, and were `told` a total that is to be kept.

        `room` is [day, resource], for these days.
        """
        arrivals = self.arrivals
        treated = (days >= arrivals.start[patients, None]) & (days < arrivals.end[patients, None])
        is_ordinary = (self.gantry.capacity[days] >= self.gantry.usual).all(axis=1)
        is_whole = arrivals.course[patients] == "whole"
        least = arrivals.least_if_any[patients]
        total_owed = np.maximum(np.where(had > 0, least, 0), told)
        owed = (total_owed - had).clip(0)
        # Only a proton-only newcomer can force a promise to break. Without any, a promise is a plain minimum.
        can_break = self.taken.any()
        return Calendar(
            days.tolist(),
            capacity=room,
            uses=arrivals.uses[patients],
            treated=treated,
            allowed=treated,
            pinned=np.zeros_like(treated),
            lower=np.zeros_like(owed) if can_break else owed,
            most=arrivals.most[patients] - had,
            least_if_any=np.where(had > 0, 0, least),
            together=treated & is_ordinary & is_whole[:, None],
            promised=owed if can_break else np.zeros_like(owed),
        )


def _fits(uses: np.ndarray, room: np.ndarray) -> np.ndarray:
    return (uses <= room + ROUNDING).all(axis=-1)


def _days_with_room(uses: np.ndarray, room: np.ndarray, start: int) -> np.ndarray:
    """Return the days from `start` on whose [day, resource] room holds a fraction."""
    return start + np.flatnonzero(_fits(uses, room[start:]))


def replan_weekly(
    year: Year, reserve: np.ndarray, firm_days: int, keeps_promises: bool, tolerance: float = 0
) -> Outcome:
    """Plan every Monday for the patients known by then, sign, and deliver that week. `reserve` is by resource."""
    arrivals = year.arrivals
    had, planned, told, highest_told = np.zeros((4, len(arrivals.start)), int)
    withdrawn = 0
    _, mondays, week_lengths = np.unique(year.gantry.week, return_index=True, return_counts=True)
    for monday, week_length in zip(mondays, week_lengths, strict=True):
        known = year.known_on(monday)
        if not len(known):
            continue
        days = np.arange(monday, arrivals.end[known].max())
        to_keep = told[known] if keeps_promises else np.zeros_like(known)
        calendar = year.calendar(known, days, _bookable(year, days, reserve), had[known], to_keep)
        costs = _costs_to_come(arrivals.costs[known], had[known])
        timetable = best_timetable(calendar, costs, effort=Effort(tolerance=tolerance), tidy=False)
        assert timetable is not None  # last week's plan still fits wherever it is binding
        totals = had[known] + timetable.counts
        withdrawn += int(np.maximum(planned[known] - totals, 0).sum())
        planned[known] = totals
        told[known] = np.where(arrivals.start[known] < monday + firm_days, totals, 0)
        highest_told = np.maximum(highest_told, told)
        had[known] += timetable.protons[:, :week_length].sum(axis=1)
    return Outcome(had, highest_told, withdrawn)


def _bookable(year: Year, days: np.ndarray, reserve: np.ndarray) -> np.ndarray:
    """Return the [day, resource] room as it is seen on the first of the days. Later weeks keep the reserve."""
    weeks = year.gantry.week[days]
    reserved = np.outer(weeks > weeks[0], reserve)
    return (year.gantry.capacity[days] - year.taken[weeks[0], days] - reserved).clip(0)


def _costs_to_come(costs: np.ndarray, had: np.ndarray) -> np.ndarray:
    """Turn [patient, count] costs by total into costs by the proton fractions still to come."""
    width = costs.shape[1]
    totals = np.minimum(had[:, None] + np.arange(width), width - 1)
    return np.take_along_axis(costs, totals, axis=1)


def select_whole_courses(year: Year, gains: np.ndarray, when_empty: float, when_full: float) -> Outcome:
    """Give a patient, on arrival, all the protons allowed if there is a place and the gain is over a threshold.

    The threshold rises in a line with the share of the scarcest resource that is occupied. On a day with too little
    capacity, those who came last have photons.
    """
    arrivals = year.arrivals
    gantry = year.gantry
    counts, promised = np.zeros((2, len(gains)), int)
    left = gantry.capacity.astype(float)
    places = np.zeros(gantry.capacity.shape)  # held from a course's first day to its last proton day
    for patient in year.choosers[gains[year.choosers] > when_empty]:
        start = arrivals.start[patient]
        end = start + arrivals.fractions[patient]
        uses = arrivals.uses[patient]
        taken = year.taken[gantry.week[start]]
        occupied = (places[start:end] + taken[start:end]).max(axis=0)
        if not _fits(uses, gantry.usual - occupied):
            continue
        share = (occupied[uses > 0] / gantry.usual[uses > 0]).max(initial=0)
        threshold = when_empty + share * (when_full - when_empty)
        days = _days_with_room(uses, left[:end] - taken[:end], start)[: arrivals.most[patient]]
        if gains[patient] > threshold and len(days) >= max(1, arrivals.least_if_any[patient]):
            places[start : days[-1] + 1] += uses
            kept = days[_fits(uses, left[days] - year.taken[-1, days])]
            left[kept] -= uses
            counts[patient] = len(kept)
            promised[patient] = len(days)
    return Outcome(counts, promised)


def hindsight_gain(year: Year) -> float:
    """Return a total gain that no timetable can beat, even one made with every arrival known."""
    patients = year.choosers
    if not len(patients):
        return 0.0
    costs = year.arrivals.costs[patients]
    room = year.gantry.capacity - year.taken[-1]
    none = np.zeros_like(patients)
    calendar = year.calendar(patients, np.arange(len(room)), room, had=none, told=none)
    if calendar.is_flow and not year.taken.any():
        return float(costs[:, 0].sum() - convex_bound(calendar, calendar.mask(costs)))
    return _relaxed_gain(calendar, costs)


def _relaxed_gain(calendar: Calendar, costs: np.ndarray) -> float:
    """Allow any mix of counts and days, since a broken promise leaves part of a whole course."""
    patients = len(costs)
    room = calendar.capacity
    who, count = np.nonzero(np.arange(costs.shape[1]) <= calendar.most[:, None])
    patient, day = np.nonzero(calendar.within_reach)
    picks = incidence(who, patients)
    takes = incidence(patient, patients)
    loads = [incidence(day, len(room)) * uses for uses in calendar.uses[patient].T]
    scale = 1e3 / (np.ptp(costs) or 1)  # HiGHS's tolerances are absolute
    totals = np.repeat([1, 0], patients)
    model = highs.Model(
        objective=scale * np.r_[(costs - costs[:, :1])[who, count], np.zeros(len(day))],
        matrix=sparse.block_array([[None, sparse.vstack(loads)], [picks, None], [picks * count, -takes]]),
        low=np.r_[np.full(room.size, -np.inf), totals],
        high=np.r_[room.T.ravel(), totals],
    )
    answer = highs.solve(model)
    if answer.status != highs.Status.OPTIMAL:  # giving nobody protons always fits
        raise RuntimeError(f"HiGHS gave no bound on the gain: {answer.message}")
    return -answer.objective / scale
