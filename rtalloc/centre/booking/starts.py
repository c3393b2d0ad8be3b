"""The best first day for each course that has a window. Each possible one is a row of one integer programme."""

from dataclasses import replace
from datetime import date
from itertools import takewhile

import numpy as np

from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.forecast import expected_arrivals, whole_gain, worth_for
from rtalloc.centre.booking.treatment import Commitments, Treatment, lay_out
from rtalloc.centre.maths.lending import forecast_tolerance
from rtalloc.centre.maths.rules import SOONER, with_rivals
from rtalloc.centre.maths.search import Effort, best_timetable
from rtalloc.centre.settings.case import CentreSettings


def wait_cost(centre: Centre, treatment: Treatment) -> float:
    """Return the price of its days of waiting, in the objective."""
    return wait_cost_a_day(centre.settings, treatment.patient) * len(treatment.waited)


def wait_cost_a_day(settings: CentreSettings, patient: Patient) -> float:
    points = settings.diagnoses[patient.diagnosis].wait_points_per_day
    return points if settings.maximises_bed else points / 100


def chosen_starts(centre: Centre) -> dict[str, date]:
    """A protons-only course that no start in its window can hold is left out, and so begins when there is room."""
    choosing = [patient for patient in centre.patients.values() if _has_a_choice(centre, patient)]
    starts = _best_starts(centre, choosing) if choosing else {}
    while starts is None:
        last = max(choosing, key=lambda patient: (patient.rule == "proton-only", patient.listing.start))
        choosing = [patient for patient in choosing if patient is not last]
        starts = _best_starts(centre, choosing) if choosing else {}
    return starts


def _has_a_choice(centre: Centre, patient: Patient) -> bool:
    past = centre.pasts[patient.name]
    is_open = (patient.listing.latest_start or date.min) > centre.today
    return is_open and not (past.fractions or past.settled_start or past.record.withdrawn)


def _best_starts(centre: Centre, choosing: list[Patient]) -> dict[str, date] | None:
    """None: they cannot all begin in their windows."""
    caseload = Caseload(centre)
    commitments = Commitments()
    names = {patient.name for patient in choosing}
    others = [patient for patient in centre.patients.values() if patient.name not in names]
    treatments = list(caseload.lay_out_all(others, commitments).values())
    groups = []
    for patient in choosing:
        ways = _ways_to_begin(caseload, patient, commitments)
        if ways:
            groups.append(range(len(treatments), len(treatments) + len(ways)))
            treatments += ways
    if not groups:
        return {}
    caseload.treatments = treatments
    caseload.undecided = {row for rows in groups for row in rows}
    calendar = replace(with_rivals(caseload.calendar, groups), worth=worth_for(caseload, expected_arrivals(centre)))
    costs = np.array([_costs(caseload, row) for row in range(len(treatments))])
    effort = Effort(centre.settings.search_limit_s, max(centre.settings.tolerance, forecast_tolerance(calendar, costs)))
    found = best_timetable(calendar, costs, caseload.signed, effort, tidy=False)
    if found is None:
        return None
    taken = (treatments[row] for rows in groups for row in rows if found.counts[row])
    return {treatment.name: treatment.course.days[0] for treatment in taken}


def _ways_to_begin(caseload: Caseload, patient: Patient, commitments: Commitments) -> list[Treatment]:
    conditions = caseload.conditions
    latest = patient.listing.latest_start or date.min
    days = takewhile(latest.__ge__, conditions.open_days(max(caseload.centre.today, patient.listing.start)))
    ways = ((day, lay_out(patient, conditions, commitments.copy(), day)) for day in days)
    return [way for day, way in ways if way.course.days[:1] == [day] and not way.course.conflict()]


def _costs(caseload: Caseload, row: int) -> np.ndarray:
    """Return them by count, from none. With no protons a course begins at once. A BED is taken to rise in a line."""
    centre = caseload.centre
    treatment = caseload.treatments[row]
    patient = treatment.patient
    counts = np.arange(treatment.course.remaining + 1)
    if treatment.risks:
        values = treatment.risks.total - treatment.risks.total[0]
    else:
        values = -whole_gain(centre, patient) * counts / patient.listing.fractions
    costs = np.full(len(caseload.days) + 1, np.inf)
    costs[counts] = centre.settings.weights.get(patient.name, 1) * values
    if row in caseload.undecided:
        at_once = next(own for own in caseload.treatments if own.name == patient.name)
        costs[1:] += wait_cost(centre, treatment) - wait_cost(centre, at_once) + SOONER * len(treatment.waited)
    return costs
