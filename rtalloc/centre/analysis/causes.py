"""All that a what-if can take away from a centre, and whom each could be holding back."""

from collections.abc import Callable
from datetime import date
from typing import Any

from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.forecast import expected_arrivals
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.records.reasons import Cause, CauseType


def possible_causes(caseload: Caseload) -> dict[Cause, list[int]]:
    """Return the values of `Centre.without` that would change something. Patients are given by their place."""
    gantry = caseload.conditions.gantry
    active = {i: treatment for i, treatment in enumerate(caseload.treatments) if treatment.course.days}
    everybody = list(active)
    active_names = {treatment.name for treatment in active.values()}

    found = {cause: everybody for cause, decision in caseload.conditions.decisions if decision.id in active_names}
    for day, events in gantry.changes.items():
        if day >= caseload.centre.today and gantry.is_open(day) and gantry.is_cut(day, gantry.usual):
            found |= {Cause(type="capacity", event=number): everybody for number, _ in events}
    found |= {Cause(type=rule): whom for rule, whom in _rules(caseload, active).items() if whom}
    for treatment in active.values():
        has_unsigned_days = set(treatment.course.days) - set(treatment.signed or ())
        if treatment.patient.rule == "proton-only" and has_unsigned_days:
            found[Cause(type="protons_only", patient=treatment.name)] = everybody
    return found


def _rules(caseload: Caseload, active: dict[int, Treatment]) -> dict[CauseType, list[int]]:
    settings = caseload.centre.settings
    downtime = set(settings.calendar.downtime)

    def those(holds: Callable[[Treatment], Any]) -> list[int]:
        return [i for i, treatment in active.items() if holds(treatment)]

    def everybody_if(holds: Any) -> list[int]:
        return list(active) if holds else []

    return {
        "promises": everybody_if(those(lambda own: own.owed and own.patient.rule != "proton-only")),
        "minimum": everybody_if(those(lambda own: own.patient.listing.has_demands)),
        "reserve": everybody_if(any(resource.reserve for resource in settings.resources.values())),
        "forecast": everybody_if(expected_arrivals(caseload.centre)),
        "began_on_photons": those(caseload.stays_on_photons),
        "constraints": everybody_if(settings.constraints),
        "max_proton": those(lambda own: own.patient.listing.rules.max_proton is not None),
        "blocked": those(lambda own: own.patient.listing.rules.blocked_dates),
        "not_ready": those(lambda own: (own.course.ready or date.min) > own.course.days[0]),
        "hours": everybody_if(those(lambda own: own.patient.listing.has_hours)),
        "thresholds": those(caseload.is_barred),
        "downtime": those(lambda own: downtime.intersection(own.course.days)),
        "whole_course": those(lambda own: own.patient.rule == "whole"),
        "min_if_any": those(lambda own: own.course.least_if_any),
    }
