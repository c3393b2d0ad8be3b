"""The forecast's rate and the worth of unbooked minutes, worked out again: by Fourier transform, not by recursion."""

import math
from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from rtalloc.centre.checks.days import days_from
from rtalloc.centre.checks.rebuilt import RebuiltCentre
from rtalloc.centre.records.result import Forecast

STEPS = 30
COUNTED_SHARE = 0.65
PROTONS_ONLY_FACTOR = 6.0
FINEST_GRID = 600
DAMPING = 1e-4  # over one room's length, so that larger loads do not wrap round


class Step(NamedTuple):
    width: float
    rate: float


Curves = dict[tuple[date, str], list[Step]]  # by day and resource, from the first unbooked minute beyond the reserve


def forecast_differences(centre: RebuiltCentre, forecast: Forecast | None) -> Iterator[str]:
    keys = centre.settings.expected
    stated = keys.arrivals_per_week if keys else 0
    if stated is not None and stated != (forecast.arrivals_per_week if forecast else 0):
        yield f"The case expects {stated:g} arrivals a week, which the result did not."
    if forecast is None:
        yield from (f"{own.name} has lent fractions, with no forecast." for own in centre.courses if own.lent)
        return
    on_day: dict[date, list] = {}
    for course, days in zip(centre.courses, forecast.firm_dates, strict=True):
        is_course = course.pinned <= set(days) <= course.allowed and len(days) in course.counts
        if not is_course or len(set(days)) + len(course.pairs) != course.share.amount - course.lent:
            yield f"{course.name}: the fractions that are not lent do not make a course."
        if course.lent < 0 or (course.lent and course.diagnosis.course != "mixed"):
            yield f"{course.name}: {course.lent} fractions cannot be lent."
        for day in set(days):
            on_day.setdefault(day, []).append(course)
    yield from (f"{day} cannot hold what is promised." for day, own in on_day.items() if not centre.fit(day, own))


def worth_curves(centre: RebuiltCentre, forecast: Forecast) -> Curves:
    settings = centre.settings
    days = sorted({day for course in centre.courses for day in course.days})
    until_last = takewhile(max(days, default=centre.today).__ge__, days_from(centre.today))
    ordinary = list(filter(centre.days.is_regular, until_last))
    starts = _unknown_starts(centre, forecast, ordinary)
    curves = {}
    for resource in settings.rooms or list(settings.resources)[:1]:
        room = settings.resources[resource].per_day
        for day in days if room else ():
            begun = [COUNTED_SHARE * starts[earlier] for earlier in ordinary if earlier <= day]
            steps = _steps(forecast, resource, room, begun)
            curves[day, resource] = _beyond(steps, centre.reserve(day, resource))
    return curves


def _unknown_starts(centre: RebuiltCentre, forecast: Forecast, days: list[date]) -> dict[date, float]:
    keys = centre.settings.expected
    unsure = days[keys.notice_days :] if keys else []
    listed = (course.listing.start for course in centre.courses if unsure and course.listing.start >= unsure[0])
    known = Counter(start - timedelta(days=start.weekday()) for start in listed)
    days_a_week = len(set(centre.settings.calendar.treatment_days))
    starts = dict.fromkeys(days, 0.0)
    for day in unsure:
        starts[day] = max(0, forecast.arrivals_per_week - known[day - timedelta(days=day.weekday())]) / days_a_week
    return starts


def _steps(forecast: Forecast, resource: str, room: float, begun: list[float]) -> list[Step]:
    """`begun` are the unknown patients expected to begin on each treatment day up to this one."""
    users = [patient for patient in forecast.typical if patient.uses[resource]]
    own_rates = [patient.gain / patient.fractions / patient.uses[resource] for patient in users]
    top = PROTONS_ONLY_FACTOR * max(own_rates, default=0)
    rated = [(top if own.is_protons_only else rate, own) for own, rate in zip(users, own_rates, strict=True)]
    rated = sorted((pair for pair in rated if pair[0] > 0), key=lambda pair: -pair[0])
    if not (rated and any(begun)):
        return []
    uses = [patient.uses[resource] for _, patient in rated]
    common = math.gcd(*map(int, uses)) if all(use.is_integer() for use in uses) else 0
    unit = max(common, room / FINEST_GRID)
    points = math.ceil(room / unit - 1e-9)
    damping = DAMPING ** (1 / points)
    z = damping * np.exp(-2j * np.pi * np.arange(2 * points + 1) / (4 * points))
    expected = np.array([sum(begun[-patient.fractions :]) / len(forecast.typical) for _, patient in rated])
    sizes = np.array([max(1, round(use / unit)) for use in uses])
    generating = np.exp(np.cumsum(expected[:, None] * (z ** sizes[:, None] - 1), axis=0))
    chances = np.fft.irfft(generating, 4 * points)[:, :points] / damping ** np.arange(points)
    rates = np.array([rate for rate, _ in rated])
    curve = (rates - np.r_[rates[1:], 0]) @ np.maximum(1 - chances.cumsum(axis=1), 0)
    edges = sorted(set(np.linspace(0, points, STEPS + 1).round().astype(int).tolist()))
    return [Step(unit * (end - begin), float(curve[begin:end].mean())) for begin, end in pairwise(edges)]


def _beyond(steps: list[Step], reserve: float) -> list[Step]:
    left = []
    for width, rate in steps:
        left.append(Step(max(0.0, width - reserve), rate))
        reserve = max(0.0, reserve - width)
    return left


def within(steps: list[Step], unbooked: float) -> list[Step]:
    """Return the parts of the steps that so much fills."""
    filled = []
    for width, rate in steps:
        filled.append(Step(min(width, max(unbooked, 0)), rate))
        unbooked -= width
    return [step for step in filled if step.width > 0]
