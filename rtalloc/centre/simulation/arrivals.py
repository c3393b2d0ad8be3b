"""The centre as `rtalloc simulate` sees it: its roster as fresh arrivals, and its gantry."""

from typing import Any

import numpy as np

from rtalloc.centre.load import Centre, Patient
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.centre.simulation.population import Newcomer, Population
from rtalloc.centre.week.arrivals import bed_newcomer
from rtalloc.core.inputs import Inputs


def population(inputs: Inputs[CentreSettings, Centre]) -> Population:
    centre, settings = inputs.data, inputs.settings
    gantry, patients = centre.history.gantry, centre.patients.values()
    has_demands = any(each.listing.rules.min_proton or each.listing.rules.pinned_dates for each in patients)
    decided = has_demands or settings.decisions or any(each.event.type == "decision" for each in gantry.entries)
    names = list(settings.resources)
    order = sorted(range(len(names)), key=lambda index: names[index] != CLOCK_RESOURCE)  # its reserve is varied
    return Population(
        newcomers=[_newcomer(settings, patient, order) for patient in patients],
        calendar=settings.calendar,
        today=centre.today,
        resources=[names[index] for index in order],
        usual=gantry.usual[order].tolist(),
        reserve=[settings.resources[names[index]].reserve for index in order],
        capacity=lambda day: gantry.capacity(day)[order].tolist(),
        keeps_promises=True,
        firm_days=settings.calendar.firm_days,
        has_demands=bool(decided),
    )


def _newcomer(settings: CentreSettings, patient: Patient, order: list[int]) -> Newcomer:
    listing, diagnosis = patient.listing, settings.diagnoses[patient.diagnosis]
    weight, fields = (
        settings.weights.get(patient.name, 1),
        dict[str, Any](uses=patient.uses[order], course=patient.rule),
    )
    if patient.bed and diagnosis.worth_per_gy:
        return bed_newcomer(listing, patient.bed, weight * diagnosis.worth_per_gy, diagnosis.min_if_any, **fields)
    costs = np.zeros(listing.fractions + 1)
    if risks := patient.risks:
        costs = weight * risks.fresh.total
        fields |= {"qualifies": risks.qualifies, "barred": settings.thresholds.required and not risks.qualifies}
    return Newcomer.listed(listing, costs, diagnosis.min_if_any, **fields)
