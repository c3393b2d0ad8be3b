"""Promise what is worth more than its minutes would be to patients still to come, and lend the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.forecast import Worth
from rtalloc.centre.maths.search import Timetable

EXACT_CHOICES = 300  # patient-days. A larger centre's promises are found to within this share of all that is at stake:
TOLERANCE_SHARE = 1e-3

Solve = Callable[[Calendar], Timetable]


class Lending(NamedTuple):
    firm: Timetable  # what can be promised. Its objective counts the worth of the minutes that it takes
    booked: Timetable  # with the lent fractions too


def promise_and_lend(calendar: Calendar, worth: Worth | None, can_borrow: np.ndarray, solve: Solve) -> Lending:
    """Only a patient who `can_borrow` gets more than is worth promising. `solve` gives a calendar's best timetable."""
    if worth is None or not worth.rates.any():
        best = solve(calendar)
        return Lending(best, best)
    firm = solve(replace(calendar, worth=worth))
    most = np.where(can_borrow, calendar.most, firm.counts)
    return Lending(firm, solve(replace(calendar, lower=firm.counts, most=most)))


def forecast_tolerance(calendar: Calendar, costs: np.ndarray) -> float:
    """Return the gap at which a search with a forecast stops. Closing it would take long, and a forecast is rough."""
    if calendar.worth is None or calendar.free.sum() <= EXACT_CHOICES:
        return 0.0
    possible = np.ma.masked_invalid(calendar.mask(costs))
    return TOLERANCE_SHARE * float((possible.max(axis=1) - possible.min(axis=1)).sum())
