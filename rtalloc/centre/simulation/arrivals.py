"""A centre as `rtalloc simulate` sees it: its roster as fresh arrivals, and its gantry."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.centre.simulation.population import Newcomer, Population
from rtalloc.notices import warn

WEEK_DAYS = 5
NO_DEMANDS = "Simulated patients have no minimum, pin or decision: those of the case are left out."


def population_of(centre: Centre, progress: Callable[[str], None]) -> Population:
    settings = centre.settings
    gantry = centre.book.gantry
    names = list(settings.resources)
    order = sorted(range(len(names)), key=lambda index: names[index] != CLOCK_RESOURCE)  # its reserve is varied
    newcomers = []
    for patient in centre.patients.values():
        if patient.bed:
            progress(f"Working out the schedules of {patient.name}")
        newcomers.append(_newcomer(settings, patient, patient.uses[order].tolist()))
    if _has_demands(centre):
        warn(NO_DEMANDS)
    amount = int if settings.is_short_form else float  # slots are whole, and are printed so
    return Population(
        newcomers=newcomers,
        calendar=settings.calendar,
        today=centre.today,
        resources=[names[index] for index in order],
        usual=[amount(gantry.usual[index]) for index in order],
        reserve=[amount(settings.resources[names[index]].reserve) for index in order],
        capacity=lambda day: gantry.capacity(day)[order].tolist(),
        keeps_promises=not settings.is_short_form,
        firm_days=WEEK_DAYS if settings.calendar.firm_days is None else settings.calendar.firm_days,
        unit="Gy" if settings.maximises_bed else "points",
        scale=1 if settings.maximises_bed else 100,
    )


def _has_demands(centre: Centre) -> bool:
    if centre.settings.decisions or any(entry.event.type == "decision" for entry in centre.book.gantry.entries):
        return True
    return any(patient.listing.has_demands for patient in centre.patients.values())


def _newcomer(settings: CentreSettings, patient: Patient, uses: list[float]) -> Newcomer:
    listing = patient.listing
    rules = listing.rules
    diagnosis = settings.diagnoses[patient.diagnosis]
    weight = settings.weights.get(patient.name, 1)
    newcomer = Newcomer(
        start=listing.start,
        costs=np.zeros(listing.fractions + 1),
        most=listing.fractions if rules.max_proton is None else min(listing.fractions, rules.max_proton),
        least_if_any=diagnosis.min_if_any if rules.min_if_any is None else rules.min_if_any,
        uses=uses,
        course=patient.rule,
    )
    if patient.bed and diagnosis.worth_per_gy:
        return _valued_by_bed(newcomer, patient.bed, weight * diagnosis.worth_per_gy)
    if patient.risks:
        qualifies = patient.risks.qualifies
        most = 0 if settings.thresholds.required and not qualifies else newcomer.most
        return replace(newcomer, costs=weight * patient.risks.fresh.total, most=most, qualifies=qualifies)
    return newcomer


def _valued_by_bed(newcomer: Newcomer, candidate: Candidate, worth_per_gy: float) -> Newcomer:
    """A whole course has no more proton fractions than the best schedule uses."""
    fractions = newcomer.fractions
    fresh = candidate.under_way(fractions, np.zeros(4), min_if_any=newcomer.least_if_any)
    if fresh.lower:  # there is no schedule without protons
        return replace(newcomer, costs=np.full(fractions + 1, np.inf))
    points = [fresh.oracle(count) for count in range(fractions + 1)]
    costs = -worth_per_gy * np.array([point.value for point in points])
    return replace(newcomer, costs=costs, most=points[newcomer.most].detail["proton_fractions"])
