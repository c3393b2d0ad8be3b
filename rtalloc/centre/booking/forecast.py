"""The patients still to come, as the case states them or the book shows them, and the worth that they give a day."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from itertools import islice, takewhile

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.book.gantry import every_day
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.maths.forecast import MOST_TYPICAL, Typical, Worth, learnt_rate, unknown_starts, worth_of_unbooked
from rtalloc.errors import InputError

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
    return Arrivals(per_week, weeks, keys.notice_days, typical_of(centre, centre.typical or centre.patients.values()))


def typical_of(centre: Centre, like: Iterable[Patient]) -> Typical:
    patients = list(like)[-MOST_TYPICAL:]
    return Typical(
        fractions=np.array([patient.listing.fractions for patient in patients]),
        uses=np.array([patient.uses for patient in patients]),
        gain=np.array([whole_gain(centre, patient) for patient in patients]),
        is_protons_only=np.array([patient.rule == "proton-only" for patient in patients]),
    )


def _learnt_rate(centre: Centre) -> tuple[float, float]:
    records = (record for own in centre.book.by_patient.values() for record in own)
    return learnt_rate([(centre.today - record.start).days for record in records if record.start])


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
    centre = caseload.centre
    if arrivals is None or not caseload.days or caseload.conditions.lacks("forecast"):
        return None
    gantry = caseload.conditions.gantry
    ordinary = list(filter(gantry.is_regular, takewhile(caseload.days[-1].__ge__, every_day(centre.today))))
    day_numbers = np.array([max(0, sum(day >= other for other in ordinary) - 1) for day in caseload.days])
    starts = _unknown_starts(centre, arrivals, ordinary or [centre.today])
    return worth_of_unbooked(arrivals.typical, starts, day_numbers, valued_amounts(centre), caseload.reserve)


def valued_amounts(centre: Centre) -> np.ndarray:
    """Return a usual day's [resource] amounts that have a worth: each room's or, with no room, the first resource's."""
    settings = centre.settings
    valued = settings.rooms or list(islice(settings.resources, 1))
    return centre.book.gantry.usual * [name in valued for name in settings.resources]


def _unknown_starts(centre: Centre, arrivals: Arrivals, days: list[date]) -> np.ndarray:
    return unknown_starts(
        arrivals.per_week,
        len(set(centre.settings.calendar.treatment_days)),
        arrivals.notice_days,
        np.array([day.toordinal() for day in days]),
        np.array([own.listing.start.toordinal() for own in centre.patients.values()]),
    )
