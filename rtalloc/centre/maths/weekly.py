"""A centre's own policy on a stream of arrivals: each Monday run, sign, and deliver that week."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.forecast import MOST_TYPICAL, Typical, Worth, learnt_rate, unknown_starts, worth_of_unbooked
from rtalloc.centre.maths.lending import forecast_tolerance, promise_and_lend
from rtalloc.centre.maths.rules import SOONER, reserve_left, with_rivals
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
        clinic.choose_starts(monday)
        clinic.plan(monday)
        on_week(done / len(mondays))
    protons = clinic.protons & ~clinic.year.pinned
    return Outcome(protons, clinic.highest_told, clinic.first_told, clinic.delay, clinic.withdrawn)


class _Monday(NamedTuple):
    """What there is to book. Rows are the `patients`, and columns the `days`."""

    patients: np.ndarray
    days: np.ndarray
    had: np.ndarray  # proton fractions
    signed: np.ndarray
    reserve: np.ndarray  # [day, resource]
    calendar: Calendar
    costs: np.ndarray  # [patient, proton fractions to come]


class _Clinic:
    """Totals are of proton fractions in the whole course, by patient."""

    def __init__(self, year: Year, rules: Rules) -> None:
        self.year = year
        self.rules = rules
        self.protons = np.zeros_like(year.treated)  # [patient, day]: given, and then as last booked
        self.told, self.highest_told, self.first_told, self.delay = np.zeros((4, len(self.protons)), int)
        self.has_a_start = year.arrivals.window == 0
        self.withdrawn = 0

    def plan(self, today: int) -> None:
        monday = self._monday(today)
        patients = monday.patients
        if not len(patients):
            return

        def solve(calendar: Calendar) -> Timetable:
            found = self._best(calendar, monday.costs, monday.signed)
            assert found is not None  # last week's plan still fits wherever it is binding
            return found

        can_borrow = self.year.arrivals.course[patients] == "mixed"
        firm, booked = promise_and_lend(monday.calendar, self._worth(today, monday), can_borrow, solve)
        cells = np.ix_(patients, monday.days)
        self.withdrawn += int((self.protons[cells].sum(axis=1) - booked.counts).clip(0).sum())
        self.protons[cells], _ = tidied(monday.calendar, booked.protons, monday.signed, in_blocks=self.rules.in_blocks)
        self._promise(today, patients, monday.had + firm.counts)

    def _best(self, calendar: Calendar, costs: np.ndarray, signed: np.ndarray) -> Timetable | None:
        effort = Effort(tolerance=max(self.rules.tolerance, forecast_tolerance(calendar, costs)))
        return best_timetable(calendar, costs, signed, effort, tidy=False)

    def choose_starts(self, today: int) -> None:
        """A signed start stays, so each is chosen once. A protons-only course that none can hold waits for room."""
        choosing = np.flatnonzero(self.year.is_known(today) & ~self.has_a_start)
        self.has_a_start[choosing] = True
        while len(choosing) and not self._set_delays(today, choosing):
            is_protons_only = self.year.arrivals.course[choosing] == "proton-only"
            choosing = np.delete(choosing, np.argsort(is_protons_only, kind="stable")[-1])

    def _set_delays(self, today: int, choosing: np.ndarray) -> bool:
        """Each way to begin is a row of its own, after the other patients. False: they cannot all begin."""
        arrivals = self.year.arrivals
        others = np.setdiff1d(np.flatnonzero(self.year.is_known(today)), choosing)
        ways = arrivals.window[choosing] + 1
        rows = np.r_[others, choosing.repeat(ways)]
        delay = np.concatenate([self.delay[others], *map(np.arange, ways)])
        is_way = np.isin(rows, choosing)
        is_required = is_way & (arrivals.course[rows] == "proton-only")
        monday = self._with_rows(rows, delay, is_required)._monday(today)
        rows, delay, is_way, is_required = (column[monday.patients] for column in (rows, delay, is_way, is_required))
        groups = [np.flatnonzero(rows == patient).tolist() for patient in choosing]
        calendar = with_rivals(replace(monday.calendar, lower=monday.calendar.lower + is_required), groups)
        costs = monday.costs.copy()
        costs[:, 1:] += (is_way * delay * (arrivals.wait_cost[rows] + SOONER))[:, None]
        found = self._best(replace(calendar, worth=self._worth(today, monday)), costs, monday.signed)
        if found is None:
            return False
        is_taken = is_way & (found.counts > 0)
        self.delay[rows[is_taken]] = delay[is_taken]
        self.year = replace(self.year, delay=self.delay.copy())
        return True

    def _with_rows(self, rows: np.ndarray, delay: np.ndarray, is_undecided: np.ndarray) -> "_Clinic":
        """Return a clinic of these patients. A protons-only course that `is_undecided` is weighed as a whole one."""
        arrivals = self.year.arrivals.only(rows)
        arrivals = replace(arrivals, course=np.where(is_undecided, "whole", arrivals.course))
        clinic = _Clinic(replace(self.year, arrivals=arrivals, delay=delay), self.rules)
        clinic.protons = self.protons[rows]
        clinic.told = self.told[rows]
        return clinic

    def _monday(self, today: int) -> _Monday:
        year = self.year
        patients = np.flatnonzero(year.is_known(today) & year.treated[:, today:].any(axis=1))
        days = today + np.flatnonzero(year.treated[patients, today:].any(axis=0))
        had = self.protons[patients, :today].sum(axis=1)
        signed = self.protons[np.ix_(patients, days)] & self.rules.signs
        owed = (self.told[patients] - had).clip(0) * self.rules.signs
        reserve = self._reserve(today, patients, days, signed & (signed.cumsum(axis=1) <= owed[:, None]))
        calendar = self._calendar(today, patients, days, reserve, had, owed)
        costs = _costs_to_come(year.arrivals.costs[patients], had)
        return _Monday(patients, days, had, signed, reserve, calendar, costs)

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

    def _worth(self, today: int, monday: _Monday) -> Worth | None:
        year = self.year
        expecting = self.rules.expecting
        if expecting is None:
            return None
        dates = year.gantry.dates
        known_starts = dates[year.arrivals.start[year.is_known(today)]]
        per_week = expecting.per_week
        if per_week is None:
            per_week, _ = learnt_rate((dates[today] - known_starts).tolist())
        ahead = dates[today : monday.days[-1] + 1]
        starts = unknown_starts(per_week, year.gantry.days_a_week, expecting.notice_days, ahead, known_starts)
        starts[max(0, year.start_days - today) :] = 0
        if not starts.any():
            return None
        typical = expecting.like or self._listed(today, expecting.listed_days)
        return worth_of_unbooked(typical, starts, monday.days - today, expecting.rooms, monday.reserve)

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
        start = self.year.begins[patients]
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
