"""Years of random arrivals, drawn from a population."""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.stream import Arrivals, Gantry, Year
from rtalloc.centre.settings.calendar import next_monday
from rtalloc.centre.simulation.population import Population


class Referrals(NamedTuple):
    """Who comes when in one run, in terms that hold for any set-up. Arrays are by patient."""

    days: np.ndarray  # calendar days from the second Monday to the start, in order
    places: np.ndarray  # in the population, from 0 to 1
    weeks: int
    notice_weeks: int


class Draw(NamedTuple):
    """The arrivals of one run, at one set-up."""

    year: Year
    qualifies: np.ndarray  # [patient], by the case's thresholds. Where it has none, everybody does
    complications: np.ndarray  # [patient, proton fractions]


def arrival_rate(population: Population) -> float:
    """Take the forecast's, or estimate it from the spread of the start dates or, if they are bunched, the courses."""
    expecting = population.rules.expecting
    if expecting and expecting.per_week:
        return expecting.per_week
    starts = [newcomer.start for newcomer in population.newcomers]
    spread_days = len(population.calendar.days_between(min(starts), max(starts)))
    if spread_days >= 2 * population.days_a_week:
        return population.days_a_week * (len(starts) - 1) / spread_days
    course_days = float(np.mean([newcomer.fractions for newcomer in population.newcomers]))
    return population.days_a_week * len(starts) / course_days


def draw_referrals(
    population: Population, runs: int, weeks: int, arrivals_per_week: float, notice_weeks: int, seed: int
) -> list[Referrals]:
    rng = np.random.default_rng(seed)
    [within_place] = rng.spawn(1)
    start_days = _start_days(population, weeks)
    choices = len(population.newcomers)
    drawn = []
    for _ in range(runs):
        patients = max(1, rng.poisson(arrivals_per_week * weeks))
        places = (rng.integers(choices, size=patients) + within_place.random(patients)) / choices
        days = start_days[np.sort(rng.integers(len(start_days), size=patients))]
        drawn.append(Referrals(days, places, weeks, notice_weeks))
    return drawn


def _start_days(population: Population, weeks: int) -> np.ndarray:
    """Return the treatment days of so many weeks, and at least one, counted from the second Monday."""
    calendar = population.calendar
    second_monday = next_monday(population.today)
    days = calendar.days_between(population.today, second_monday + timedelta(weeks=weeks - 1))
    return np.array([(day - second_monday).days for day in days or calendar.days_from(population.today, 1)])


def draw_of(population: Population, referrals: Referrals) -> Draw:
    """A patient who is due on a day on which this set-up is closed begins on its next treatment day."""
    start_days = _start_days(population, referrals.weeks)
    starts = np.searchsorted(start_days, referrals.days).clip(max=len(start_days) - 1)
    chosen = (referrals.places * len(population.newcomers)).astype(int)
    drawn = [population.newcomers[place] for place in chosen]
    arrivals = Arrivals(
        start=starts,
        fractions=np.array([newcomer.fractions for newcomer in drawn]),
        most=np.array([newcomer.most for newcomer in drawn]),
        least_if_any=np.array([newcomer.least_if_any for newcomer in drawn]),
        costs=_table([newcomer.costs for newcomer in drawn]),
        uses=np.array([newcomer.uses for newcomer in drawn]),
        course=np.array([newcomer.course for newcomer in drawn]),
        window=np.array([newcomer.window for newcomer in drawn]),
        wait_cost=np.array([newcomer.wait_cost for newcomer in drawn]),
    )
    year = Year(arrivals, _gantry(population, len(start_days)), referrals.notice_weeks, len(start_days))
    return Draw(year, _qualifies(population)[chosen], _table([newcomer.complications for newcomer in drawn]))


def _table(curves: Sequence[np.ndarray]) -> np.ndarray:
    """Return [patient, count]. A shorter course keeps its last value."""
    width = max(map(len, curves))
    return np.array([np.pad(curve, (0, width - len(curve)), mode="edge") for curve in curves])


def _gantry(population: Population, start_days: int) -> Gantry:
    """Return the case's calendar from today on, long enough for a course that is due last and then waits."""
    widest_window = max(newcomer.window for newcomer in population.newcomers)
    days = population.calendar.days_from(population.today, start_days + widest_window + 2 * population.longest_course)
    return Gantry(
        usual=np.array(population.usual),
        capacity=np.array([population.capacity(day) for day in days]),
        dates=np.array([day.toordinal() for day in days]),
        days_a_week=population.days_a_week,
    )


def _qualifies(population: Population) -> np.ndarray:
    """Return [newcomer] of bool."""
    verdicts = [newcomer.qualifies for newcomer in population.newcomers]
    if all(verdict is None for verdict in verdicts):
        return np.ones(len(verdicts), bool)
    return np.array(list(map(bool, verdicts)))
