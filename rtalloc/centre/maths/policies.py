"""A stream of arrivals under several ways of handing out the gantry. Days are treatment days, counted from 0."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtalloc.centre.maths.calendar import ROUNDING, Calendar, incidence
from rtalloc.centre.maths.counts import relax
from rtalloc.centre.maths.search import Effort, best_timetable
from rtalloc.engine import highs


@dataclass(frozen=True)
class Gantry:
    """For at least as long as the last course."""

    usual: np.ndarray  # [resource] on an ordinary day
    capacity: np.ndarray  # [day, resource], with downtime and short days
    week: np.ndarray  # [day]: the number of its week


@dataclass(frozen=True)
class Arrivals:
    """Patients in order of their start."""

    start: np.ndarray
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
        arrivals, gantry = self.arrivals, self.gantry
        taken, left, waited = np.zeros((gantry.week[-1] + 1, *gantry.capacity.shape)), gantry.capacity.astype(float), 0
        for patient in np.flatnonzero(arrivals.course == "proton-only"):
            start, uses = arrivals.start[patient], arrivals.uses[patient]
            days = start + np.flatnonzero(_fits(uses, left[start:]))[: arrivals.fractions[patient]]
            left[days] -= uses
            taken[max(0, gantry.week[start] - self.notice_weeks) :, days] += uses
            waited += np.setdiff1d(
                np.flatnonzero(_fits(uses, gantry.capacity[start : days.max(initial=0)])), days - start
            ).size
        return taken, waited

    @property
    def taken(self) -> np.ndarray:
        """[week, day, resource]: what the proton-only patients known in that week use."""
        return self._proton_only[0]

    @property
    def days_waited(self) -> int:
        """On which a proton-only patient found the gantry full of others like them."""
        return self._proton_only[1]

    def calendar(
        self, patients: np.ndarray, days: np.ndarray, room: np.ndarray, had: np.ndarray, told: np.ndarray
    ) -> Calendar:
        """The patients have `had` so many proton fractions, and were `told` a total that is to be kept."""
        arrivals = self.arrivals
        treated = (days >= arrivals.start[patients, None]) & (days < arrivals.end[patients, None])
        least, ordinary = arrivals.least_if_any[patients], (self.gantry.capacity[days] >= self.gantry.usual).all(axis=1)
        owed, none = np.maximum(np.where(had > 0, least, 0), told) - had, np.zeros_like(had)
        # Only a proton-only newcomer can force a promise to break. Without any, a promise is a plain minimum.
        lower, promised = (none, owed.clip(0)) if self.taken.any() else (owed.clip(0), none)
        together = treated & ordinary & (arrivals.course[patients] == "whole")[:, None]
        rules = lower, arrivals.most[patients] - had, np.where(had > 0, 0, least), together, promised
        return Calendar(days.tolist(), room, arrivals.uses[patients], treated, treated, np.zeros_like(treated), *rules)


def _fits(uses: np.ndarray, room: np.ndarray) -> np.ndarray:
    return (uses <= room + ROUNDING).all(axis=-1)


def replan_weekly(
    year: Year, reserve: np.ndarray, firm_days: int, keeps_promises: bool, tolerance: float = 0
) -> Outcome:
    """Plan every Monday for the patients known by then, sign, and deliver that week. `reserve` is by resource."""
    arrivals, gantry, choosers = year.arrivals, year.gantry, year.choosers
    had, planned, told, highest = np.zeros((4, len(arrivals.start)), int)
    end, width, withdrawn = arrivals.end, arrivals.costs.shape[1], 0
    for week, today, length in zip(*np.unique(gantry.week, return_index=True, return_counts=True), strict=True):
        known = choosers[(gantry.week[arrivals.start[choosers]] <= week + year.notice_weeks) & (end[choosers] > today)]
        if not len(known):
            continue
        days = np.arange(today, end[known].max())
        room = (gantry.capacity[days] - year.taken[week, days] - np.outer(gantry.week[days] > week, reserve)).clip(0)
        calendar = year.calendar(known, days, room, had[known], told[known] * keeps_promises)
        costs = arrivals.costs[known[:, None], np.minimum(had[known, None] + np.arange(width), width - 1)]
        timetable = best_timetable(calendar, costs, effort=Effort(tolerance=tolerance), tidy=False)
        assert timetable is not None  # last week's plan still fits wherever it is binding
        totals = had[known] + timetable.counts
        withdrawn += int(np.maximum(planned[known] - totals, 0).sum())
        planned[known], told[known] = totals, totals * (arrivals.start[known] < today + firm_days)
        highest = np.maximum(highest, told)
        had[known] += timetable.protons[:, :length].sum(axis=1)
    return Outcome(had, highest, withdrawn)


def select_whole_courses(year: Year, gains: np.ndarray, when_empty: float, when_full: float) -> Outcome:
    """Give a patient, on arrival, all the protons allowed if there is a place and the gain is over a threshold.

    The threshold rises in a line with the share of the scarcest resource that is occupied. On a day with too little
    capacity, those who came last have photons.
    """
    arrivals, gantry = year.arrivals, year.gantry
    counts, promised = np.zeros((2, len(gains)), int)
    left, places = gantry.capacity.astype(float), np.zeros(gantry.capacity.shape)
    for patient in year.choosers[gains[year.choosers] > when_empty]:
        start, uses = arrivals.start[patient], arrivals.uses[patient]
        course, taken = slice(start, start + arrivals.fractions[patient]), year.taken[gantry.week[start]]
        occupied = (places[course] + taken[course]).max(axis=0)
        if not _fits(uses, gantry.usual - occupied):
            continue
        share = (occupied[uses > 0] / gantry.usual[uses > 0]).max(initial=0)
        days = start + np.flatnonzero(_fits(uses, left[course] - taken[course]))[: arrivals.most[patient]]
        if gains[patient] > when_empty + share * (when_full - when_empty) and len(days) >= max(
            1, arrivals.least_if_any[patient]
        ):
            places[start : days[-1] + 1] += uses
            kept = days[_fits(uses, left[days] - year.taken[-1, days])]
            left[kept] -= uses
            counts[patient], promised[patient] = len(kept), len(days)
    return Outcome(counts, promised)


def hindsight_gain(year: Year) -> float:
    """Return a total gain that no timetable can beat, even one made with every arrival known."""
    if not len(patients := year.choosers):
        return 0.0
    costs, room, none = year.arrivals.costs[patients], year.gantry.capacity - year.taken[-1], np.zeros_like(patients)
    calendar = year.calendar(patients, np.arange(len(room)), room, none, none)
    if calendar.is_flow and not year.taken.any():
        return float(costs[:, 0].sum() - relax(calendar, calendar.mask(costs), none, calendar.upper).values.sum())
    # Any mix of counts and days, since a broken promise leaves part of a whole course.
    who, count = np.nonzero(np.arange(costs.shape[1]) <= calendar.most[:, None])
    patient, day = np.nonzero(calendar.within_reach)
    picks, takes = incidence(who, len(patients)), incidence(patient, len(patients))
    loads = [incidence(day, len(room)) * uses for uses in calendar.uses[patient].T]
    scale = 1e3 / (np.ptp(costs) or 1)  # HiGHS's tolerances are absolute
    totals = np.repeat([1, 0], len(patients))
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
