"""Among equally good timetables, the one in which patients switch least between protons and photons."""

import numpy as np

from rtalloc.centre.booking.problem import BookingProblem
from rtalloc.centre.maths.days import NO_FRACTION, with_fewer_switches
from rtalloc.centre.maths.search import tidied
from rtalloc.centre.settings.calendar import next_monday


def settled_days(problem: BookingProblem, protons: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the [patient, day] timetable with these counts, and whether its switches are proved the fewest."""
    caseload = problem.caseload
    calendar = problem.calendar
    protons, is_proved_by_class = tidied(calendar, protons, caseload.signed, problem.splits)
    loose = ~(protons & caseload.signed) & ~calendar.together.any(axis=1, keepdims=True)
    loose[list(problem.splits)] = False
    pasts = (treatment.past.given for treatment in caseload.treatments)
    last = np.array([given[-1][1] == "proton" if given else NO_FRACTION for given in pasts], int)
    protons, is_proved = with_fewer_switches(calendar, protons, loose, last, _may_fill(problem))
    return protons, is_proved and is_proved_by_class


def _may_fill(problem: BookingProblem) -> np.ndarray:
    """Return how full each [day, resource] may become for the sake of a later block.

    From next week on, a newcomer may want the day. So it keeps room for one more fraction of any patient's or, where
    arrivals are forecast, all the room that the earliest days leave it.
    """
    calendar = problem.calendar
    monday = next_monday(problem.caseload.centre.today)
    is_later = np.array([day >= monday for day in calendar.days], bool)
    kept = calendar.capacity if problem.worth else calendar.uses.max(axis=0)
    return calendar.capacity - is_later[:, None] * kept
