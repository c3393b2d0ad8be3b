"""The patients still to come, as the case states them or the book shows them, and the worth that they give a day."""

from dataclasses import dataclass
from datetime import date, timedelta
from itertools import islice, takewhile

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.book.gantry import every_day
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.maths.forecast import Typical, Worth, worth_of_unbooked
from rtalloc.errors import InputError

LEAST_WEEKS = 8
RECENT_WEEKS = 26
MOST_TYPICAL = 300
_GAINS_GY: dict[tuple[str, int], float] = {}  # by store key and fractions


@dataclass(frozen=True)
class Arrivals:
    per_week: float
    learnt_from_weeks: float | None
    notice_days: int
    typical: Typical


def expected_arrivals(centre: Centre) -> Arrivals | None:
    """None: there is no forecast."""
    settings = centre.settings
    keys = settings.expected
    if keys is None:
        return None
    is_stated = keys.arrivals_per_week is not None
    if settings.objective == "max" or settings.max_weight:
        if is_stated:
            raise InputError(f"{centre.case_file}: a forecast needs the sum objective. Remove one of the two.")
        return None
    per_week, weeks = (keys.arrivals_per_week, None) if is_stated else _learnt_rate(centre)
    if not per_week:
        return None
    patients = list(centre.typical or centre.patients.values())[-MOST_TYPICAL:]
    typical = Typical(
        fractions=np.array([patient.listing.fractions for patient in patients]),
        uses=np.array([patient.uses for patient in patients]),
        gain=np.array([whole_gain(centre, patient) for patient in patients]),
        is_protons_only=np.array([patient.rule == "proton-only" for patient in patients]),
    )
    return Arrivals(per_week, weeks, keys.notice_days, typical)


def _learnt_rate(centre: Centre) -> tuple[float, float]:
    """Return the courses begun a week, and the weeks that show it. The rate is 0 while those are too few."""
    records = (record for own in centre.book.by_patient.values() for record in own)
    days_ago = [(centre.today - record.start).days for record in records if record.start]
    span_days = min(max(days_ago, default=0), 7 * RECENT_WEEKS)
    if span_days < 7 * LEAST_WEEKS:
        return 0, 0
    return 7 * sum(0 < days <= span_days for days in days_ago) / span_days, span_days / 7


def whole_gain(centre: Centre, patient: Patient) -> float:
    """Return what a new course like this one gains from protons on every day, in the objective."""
    settings = centre.settings
    if patient.bed:
        worth_per_gy = settings.diagnoses[patient.diagnosis].worth_per_gy or 1
        return worth_per_gy * _gain_gy(patient.bed, patient.listing.fractions)
    if patient.risks is None or (settings.thresholds.required and not patient.risks.qualifies):
        return 0.0
    values = patient.risks.fresh.total
    return max(0.0, float(values[0] - values[-1]))


def _gain_gy(candidate: Candidate, fractions: int) -> float:
    """It takes two searches, so what-ifs share it."""
    key = candidate.key, fractions
    if key not in _GAINS_GY:
        try:
            fresh = candidate.under_way(fractions, np.zeros(4))
            _GAINS_GY[key] = fresh.oracle(fractions).value - fresh.oracle(fresh.lower).value
        except InputError:  # it has no schedule at all
            _GAINS_GY[key] = 0.0
    return _GAINS_GY[key]


def worth_for(caseload: Caseload, arrivals: Arrivals | None) -> Worth | None:
    """Each room's minutes have a worth or, where there is no room, the first resource."""
    centre = caseload.centre
    if arrivals is None or not caseload.days or caseload.conditions.lacks("forecast"):
        return None
    settings = centre.settings
    gantry = caseload.conditions.gantry
    ordinary = list(filter(gantry.is_regular, takewhile(caseload.days[-1].__ge__, every_day(centre.today))))
    day_numbers = np.array([max(0, sum(day >= other for other in ordinary) - 1) for day in caseload.days])
    valued = settings.rooms or list(islice(settings.resources, 1))
    rooms = gantry.usual * [name in valued for name in settings.resources]
    starts = _unknown_starts(centre, arrivals, ordinary or [centre.today])
    return worth_of_unbooked(arrivals.typical, starts, day_numbers, rooms, caseload.reserve)


def _unknown_starts(centre: Centre, arrivals: Arrivals, days: list[date]) -> np.ndarray:
    """Return the patients expected to begin on each day, beyond those of that week whom the book has already."""
    days_a_week = len(set(centre.settings.calendar.treatment_days))
    unsure_from = days[arrivals.notice_days] if len(days) > arrivals.notice_days else date.max
    known = [own.listing.start for own in centre.patients.values() if own.listing.start >= unsure_from]
    starts = np.zeros(len(days))
    for place, day in enumerate(days[arrivals.notice_days :], arrivals.notice_days):
        monday = day - timedelta(days=day.weekday())
        known_that_week = sum(0 <= (start - monday).days < 7 for start in known)
        starts[place] = max(0, arrivals.per_week - known_that_week) / days_a_week
    return starts
