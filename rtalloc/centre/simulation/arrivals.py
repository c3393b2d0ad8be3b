"""A centre as `rtalloc simulate` sees it: its typical patients as fresh arrivals, its gantry and its policy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.book.closing import DAYS_TO_CONFIRM
from rtalloc.centre.booking.forecast import typical_of, valued_amounts
from rtalloc.centre.booking.starts import wait_cost_a_day
from rtalloc.centre.maths.weekly import Expecting, Rules
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.centre.simulation.population import Newcomer, Population
from rtalloc.errors import InputError, suggestion
from rtalloc.notices import warn
from rtalloc.ntcp.risks import Risks

WEEKLY_GAP = 1e-3  # of the objective: how closely each Monday is solved where that takes an integer programme
NO_DEMANDS = "Simulated patients have no minimum, pin or decision: those of the case are left out."


def population_of(centre: Centre, progress: Callable[[str], None], mix: Mapping[str, int] = {}) -> Population:
    """`mix` says, by diagnosis, how many times each typical patient counts."""
    settings = centre.settings
    gantry = centre.book.gantry
    names = list(settings.resources)
    patients = _typical_patients(centre, mix)
    newcomers = {}
    for patient in patients:
        if patient.key not in newcomers:
            if patient.bed:
                progress(f"Working out the schedules of {patient.name}")
            newcomers[patient.key] = _newcomer(settings, patient)
    if _has_demands(centre, patients):
        warn(NO_DEMANDS)
    amount = int if settings.is_short_form else float  # slots are whole, and are printed so
    return Population(
        newcomers=[newcomers[patient.key] for patient in patients],
        calendar=settings.calendar,
        today=centre.today,
        resources=names,
        varied=names.index(CLOCK_RESOURCE) if CLOCK_RESOURCE in names else 0,
        usual=list(map(amount, gantry.usual)),
        rooms=valued_amounts(centre) > 0,
        capacity=gantry.capacity,
        rules=_rules(centre, patients),
        is_short_form=settings.is_short_form,
        unit="Gy" if settings.maximises_bed else "points",
        scale=1 if settings.maximises_bed else 100,
    )


def _typical_patients(centre: Centre, mix: Mapping[str, int]) -> list[Patient]:
    listed = centre.typical or list(centre.patients.values())
    diagnoses = {patient.diagnosis for patient in listed}
    for name in sorted(mix.keys() - diagnoses):
        hint = suggestion(name, diagnoses)
        raise InputError(f"{centre.case_file}, mix.{name}: no typical patient has that diagnosis. {hint}")
    patients = [patient for patient in listed for _ in range(mix.get(patient.diagnosis, 1))]
    if not patients:
        raise InputError(f"{centre.case_file} has no patient to draw arrivals from. Name a roster in `forecast.like`.")
    return patients


def _rules(centre: Centre, patients: Sequence[Patient]) -> Rules:
    settings = centre.settings
    reserve = np.array([resource.reserve for resource in settings.resources.values()], float)
    rules = Rules(reserve, settings.calendar.firm_days, tolerance=max(WEEKLY_GAP, settings.tolerance))
    keys = settings.expected
    if keys is None or keys.arrivals_per_week == 0:
        return rules
    like = typical_of(centre, patients) if centre.typical else None
    expecting = Expecting(keys.arrivals_per_week, like, keys.notice_days, valued_amounts(centre), DAYS_TO_CONFIRM)
    return replace(rules, expecting=expecting)


def _has_demands(centre: Centre, patients: Sequence[Patient]) -> bool:
    if centre.settings.decisions or any(entry.event.type == "decision" for entry in centre.book.gantry.entries):
        return True
    return any(patient.listing.has_demands for patient in patients)


def _newcomer(settings: CentreSettings, patient: Patient) -> Newcomer:
    listing = patient.listing
    rules = listing.rules
    diagnosis = settings.diagnoses[patient.diagnosis]
    weight = settings.weights.get(patient.name, 1)
    last_start = listing.latest_start or listing.start
    newcomer = Newcomer(
        name=patient.name,
        start=listing.start,
        costs=np.zeros(listing.fractions + 1),
        complications=np.zeros(listing.fractions + 1),
        most=listing.fractions if rules.max_proton is None else min(listing.fractions, rules.max_proton),
        least_if_any=diagnosis.min_if_any if rules.min_if_any is None else rules.min_if_any,
        uses=patient.uses.tolist(),
        course=patient.rule,
        window=max(0, len(settings.calendar.days_between(listing.start, last_start + timedelta(days=1))) - 1),
        wait_cost=wait_cost_a_day(settings, patient),
    )
    if patient.bed and diagnosis.worth_per_gy:
        return _valued_by_bed(newcomer, patient.bed, weight * diagnosis.worth_per_gy)
    if patient.risks:
        qualifies = patient.risks.qualifies
        most = 0 if settings.thresholds.required and not qualifies else newcomer.most
        fresh = patient.risks.fresh
        costs = weight * fresh.total
        return replace(newcomer, costs=costs, complications=_unweighted(fresh), most=most, qualifies=qualifies)
    return newcomer


def _unweighted(risks: Risks) -> np.ndarray:
    """Return the complications to expect, by proton fractions."""
    scored = [name for name, endpoint in risks.endpoints.items() if endpoint.weight]
    return sum((risks.ntcp[name] for name in scored), np.zeros_like(risks.total))


def _valued_by_bed(newcomer: Newcomer, candidate: Candidate, worth_per_gy: float) -> Newcomer:
    """A whole course has no more proton fractions than the best schedule uses."""
    fractions = newcomer.fractions
    fresh = candidate.under_way(fractions, np.zeros(4), min_if_any=newcomer.least_if_any)
    if fresh.lower:  # there is no schedule without protons
        return replace(newcomer, costs=np.full(fractions + 1, np.inf))
    points = [fresh.oracle(count) for count in range(fractions + 1)]
    costs = -worth_per_gy * np.array([point.value for point in points])
    return replace(newcomer, costs=costs, most=points[newcomer.most].detail["proton_fractions"])
