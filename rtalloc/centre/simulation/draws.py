"""Years of random arrivals, drawn from a population."""

from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.policies import Arrivals, Gantry, Year
from rtalloc.centre.settings.calendar import next_monday
from rtalloc.centre.simulation.population import Population


class Draw(NamedTuple):
    """The arrivals of one run."""

    year: Year
    qualifies: np.ndarray  # [patient], by the case's thresholds. Where it has none, everybody does


def arrival_rate(population: Population) -> float:
    """Estimate the arrivals a week from the spread of the start dates or, if they are bunched, the course lengths."""
    starts = [newcomer.start for newcomer in population.newcomers]
    spread_days = len(population.calendar.days_between(min(starts), max(starts)))
    if spread_days >= 2 * population.days_a_week:
        return population.days_a_week * (len(starts) - 1) / spread_days
    course_days = float(np.mean([newcomer.fractions for newcomer in population.newcomers]))
    return population.days_a_week * len(starts) / course_days


def draw_years(
    population: Population, runs: int, weeks: int, arrivals_per_week: float, notice_weeks: int, seed: int
) -> list[Draw]:
    rng = np.random.default_rng(seed)
    gantry = _gantry(population, weeks)
    start_days = max(1, (gantry.week < weeks).sum())
    draws = []
    for _ in range(runs):
        patients = max(1, rng.poisson(arrivals_per_week * weeks))
        chosen = rng.integers(len(population.newcomers), size=patients)
        starts = np.sort(rng.integers(start_days, size=patients))
        year = Year(_arrivals(population, chosen, starts), gantry, notice_weeks)
        draws.append(Draw(year, _qualifies(population)[chosen]))
    return draws


def _gantry(population: Population, weeks: int) -> Gantry:
    """Return the case's calendar from today on, long enough for a course that starts in the last week."""
    longest_course = max(newcomer.fractions for newcomer in population.newcomers)
    days = population.calendar.days_from(population.today, weeks * population.days_a_week + longest_course)
    second_monday = next_monday(population.today)
    return Gantry(
        usual=np.array(population.usual),
        capacity=np.array([population.capacity(day) for day in days]),
        week=np.array([1 + (day - second_monday).days // 7 for day in days]),
    )


def _arrivals(population: Population, chosen: np.ndarray, starts: np.ndarray) -> Arrivals:
    """Both arrays are [patient]: a place among the newcomers, and the treatment day on which the course starts."""
    drawn = [population.newcomers[place] for place in chosen]
    longest_course = max(newcomer.fractions for newcomer in population.newcomers)
    costs = [np.pad(newcomer.costs, (0, longest_course - newcomer.fractions), mode="edge") for newcomer in drawn]
    return Arrivals(
        start=starts,
        fractions=np.array([newcomer.fractions for newcomer in drawn]),
        most=np.array([newcomer.most for newcomer in drawn]),
        least_if_any=np.array([newcomer.least_if_any for newcomer in drawn]),
        costs=np.array(costs),
        uses=np.array([newcomer.uses for newcomer in drawn]),
        course=np.array([newcomer.course for newcomer in drawn]),
    )


def _qualifies(population: Population) -> np.ndarray:
    """Return [newcomer] of bool."""
    verdicts = [newcomer.qualifies for newcomer in population.newcomers]
    if all(verdict is None for verdict in verdicts):
        return np.ones(len(verdicts), bool)
    return np.array(list(map(bool, verdicts)))
