"""A centre's own policy on a stream of arrivals: each Monday run, sign, and deliver that week."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.forecast import MOST_TYPICAL, Typical, Worth, learnt_rate, unknown_starts, worth_of_unbooked
from rtalloc.centre.maths.lending import forecast_tolerance, promise_and_lend
from rtalloc.centre.maths.rules import reserve_left
from rtalloc.centre.maths.search import Effort, Timetable, best_timetable, tidied
from rtalloc.centre.maths.stream import Outcome, Year


@dataclass(frozen=True)
class Expecting:
    """A case's forecast."""

    per_week: float | None  # None: learnt from the arrivals so far
    like: Typical | None  # None: like the patients whom the results list
    notice_days: int
    rooms: np.ndarray  # [resource]: a usual day's amount, or 0 for one that has no worth of its own
    listed_days: int = 0  # calendar days after its end for which a course is still listed


@dataclass(frozen=True)
class Rules:
    reserve: np.ndarray  # [resource]
    firm_days: int | None  # None: within the week
    expecting: Expecting | None = None
    signs: bool = True  # if not, each Monday plans afresh
    tolerance: float = 0.0
    in_blocks: bool = False  # seek the fewest switches among equal timetables, which takes longer than all the rest


def replan_weekly(year: Year, rules: Rules, on_week: Callable[[float], None] = lambda share: None) -> Outcome:
    """`on_week` hears the share of the weeks that are done."""
    clinic = _Clinic(year, rules)
    _, mondays = np.unique(year.gantry.week, return_index=True)
    for done, monday in enumerate(mondays.tolist(), 1):
        clinic.plan(monday)
        on_week(done / len(mondays))
    return Outcome(clinic.protons & ~year.pinned, clinic.highest_told, clinic.first_told, clinic.withdrawn)


class _Clinic:
    """Totals are of proton fractions in the whole course, by patient."""

    def __init__(self, year: Year, rules: Rules) -> None:
        self.year = year
        self.rules = rules
        self.protons = np.zeros_like(year.treated)  # [patient, day]: given, and then as last booked
        self.told, self.highest_told, self.first_told = np.zeros((3, len(self.protons)), int)
        self.withdrawn = 0

    def plan(self, today: int) -> None:
        year = self.year
        patients = np.flatnonzero(year.is_known(today) & year.treated[:, today:].any(axis=1))
        if not len(patients):
            return
        days = today + np.flatnonzero(year.treated[patients, today:].any(axis=0))
        cells = np.ix_(patients, days)
        had = self.protons[patients, :today].sum(axis=1)
        signed = self.protons[cells] & self.rules.signs
        owed = (self.told[patients] - had).clip(0) * self.rules.signs
        reserve = self._reserve(today, patients, days, signed & (signed.cumsum(axis=1) <= owed[:, None]))
        calendar = self._calendar(today, patients, days, reserve, had, owed)
        costs = _costs_to_come(year.arrivals.costs[patients], had)

        def solve(calendar: Calendar) -> Timetable:
            effort = Effort(tolerance=max(self.rules.tolerance, forecast_tolerance(calendar, costs)))
            found = best_timetable(calendar, costs, signed, effort, tidy=False)
            assert found is not None  # last week's plan still fits wherever it is binding
            return found

        can_borrow = year.arrivals.course[patients] == "mixed"
        firm, booked = promise_and_lend(calendar, self._worth(today, days, reserve), can_borrow, solve)
        self.withdrawn += int((self.protons[cells].sum(axis=1) - booked.counts).clip(0).sum())
        self.protons[cells], _ = tidied(calendar, booked.protons, signed, in_blocks=self.rules.in_blocks)
        self._promise(today, patients, had + firm.counts)

    def _reserve(self, today: int, patients: np.ndarray, days: np.ndarray, owed_days: np.ndarray) -> np.ndarray:
        """Return the [day, resource] reserve, which is held from next week on."""
        gantry = self.year.gantry
        capacity = gantry.capacity[days]
        kept = np.minimum(np.outer(gantry.week[days] > gantry.week[today], self.rules.reserve), capacity)
        promised = owed_days.T @ self.year.arrivals.uses[patients]
        return reserve_left(kept, capacity, self.year.taken(today)[days], promised)

    def _calendar(
        self, today: int, patients: np.ndarray, days: np.ndarray, reserve: np.ndarray, had: np.ndarray, owed: np.ndarray
    ) -> Calendar:
        year = self.year
        arrivals = year.arrivals
        cells = np.ix_(patients, days)
        treated = year.treated[cells]
        pinned = year.pinned[cells]
        is_whole = arrivals.course[patients] == "whole"
        had_an_open_day = (year.treated & ~year.is_cut)[patients, :today].any(axis=1)
        stays_on_photons = is_whole & had_an_open_day & (had == 0) & (owed == 0)
        most = np.minimum(arrivals.most[patients] - had, treated.sum(axis=1))
        least = arrivals.least_if_any[patients]
        short_of_least = np.where(had > 0, least - had, 0).clip(0)
        # It is a demand, unless a protons-only newcomer could put it out of reach.
        can_break = year.pinned.any()
        return Calendar(
            days.tolist(),
            capacity=year.gantry.capacity[days] - reserve,
            uses=arrivals.uses[patients],
            treated=treated,
            allowed=treated,
            pinned=pinned,
            lower=pinned.sum(axis=1) if can_break else short_of_least,
            most=np.where(stays_on_photons, 0, most),
            least_if_any=np.where(had > 0, 0, least),
            together=treated & is_whole[:, None] & ~year.is_cut[cells],
            promised=np.maximum(owed, short_of_least) if can_break else owed,
        )

    def _worth(self, today: int, days: np.ndarray, reserve: np.ndarray) -> Worth | None:
        year = self.year
        expecting = self.rules.expecting
        if expecting is None:
            return None
        dates = year.gantry.dates
        known_starts = dates[year.arrivals.start[year.is_known(today)]]
        per_week = expecting.per_week
        if per_week is None:
            per_week, _ = learnt_rate((dates[today] - known_starts).tolist())
        ahead = dates[today : days[-1] + 1]
        starts = unknown_starts(per_week, year.gantry.days_a_week, expecting.notice_days, ahead, known_starts)
        starts[max(0, year.start_days - today) :] = 0
        if not starts.any():
            return None
        typical = expecting.like or self._listed(today, expecting.listed_days)
        return worth_of_unbooked(typical, starts, days - today, expecting.rooms, reserve)

    def _listed(self, today: int, listed_days: int) -> Typical:
        year = self.year
        arrivals = year.arrivals
        is_recent = year.gantry.dates >= year.gantry.dates[today] - listed_days
        patients = np.flatnonzero(year.is_known(today) & year.treated[:, is_recent].any(axis=1))[-MOST_TYPICAL:]
        gain = arrivals.gain(arrivals.fractions).clip(0) * (arrivals.most > 0)
        is_protons_only = arrivals.course == "proton-only"
        return Typical(arrivals.fractions[patients], arrivals.uses[patients], gain[patients], is_protons_only[patients])

    def _promise(self, today: int, patients: np.ndarray, totals: np.ndarray) -> None:
        week = self.year.gantry.week
        start = self.year.arrivals.start[patients]
        firm_days = self.rules.firm_days
        is_soon = week[start] <= week[today] if firm_days is None else start < today + firm_days
        has_a_choice = self.year.arrivals.course[patients] != "proton-only"
        self.told[patients] = np.where(is_soon & has_a_choice, totals, 0)
        self.highest_told = np.maximum(self.highest_told, self.told)
        to_begin = patients[start >= today]
        self.first_told[to_begin] = self.told[to_begin]


def _costs_to_come(costs: np.ndarray, had: np.ndarray) -> np.ndarray:
    """Turn [patient, count] costs by total into costs by the proton fractions still to come."""
    width = costs.shape[1]
    totals = np.minimum(had[:, None] + np.arange(width), width - 1)
    return np.take_along_axis(costs, totals, axis=1)
