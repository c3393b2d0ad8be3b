"""Hard rules that cannot all be met, in words."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from itertools import compress

import numpy as np

from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.maths.calendar import ROUNDING, Calendar
from rtalloc.centre.maths.flow import conflicts
from rtalloc.centre.maths.search import best_timetable
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.errors import InputError
from rtalloc.formats.spelling import spell_days

SHOWN = 20


def require_timetable(caseload: Caseload, calendar: Calendar) -> None:
    """Refuse demands that leave no timetable. `calendar` is the caseload's, with what BED patients need."""
    # From the simplest explanation to the most general one.
    for explain in (_own_conflicts, _overbooked_slots, _overbooked_days, _clash, _unmet_constraints):
        sentences = list(explain(caseload, calendar))
        if sentences:
            raise InputError(
                f"{caseload.centre.case_file}: these demands cannot be met.\n"
                + "".join(f"- {sentence}\n" for sentence in sentences[:SHOWN])
                + "Relax a rule or undo a decision, let a course start later, lower the reserve, or add capacity."
            )


def fits(calendar: Calendar) -> bool:
    """A promise never causes a conflict, but it lets a whole course bend."""
    bent = replace(calendar, together=calendar.rigid, promised=0 * calendar.promised)
    return best_timetable(bent, np.zeros((len(bent.lower), len(bent.days) + 1)), tidy=False) is not None


def _own_conflicts(caseload: Caseload, calendar: Calendar) -> Iterator[str]:
    for treatment, lower in zip(caseload.treatments, calendar.lower.tolist(), strict=True):
        course = treatment.course
        if treatment.patient.rule == "proton-only" and course.most < course.remaining:
            yield f"{course.name} has no photon plan, so max_proton = {course.rule('max_proton')} cannot hold."
        elif conflict := course.conflict(lower):
            yield conflict


def _demand(treatment: Treatment) -> str:
    if treatment.patient.rule == "proton-only":
        return "protons only"
    whole = ", as a whole course" if treatment.patient.rule == "whole" else ""
    return treatment.course.demanded_by + whole


def _overbooked_slots(caseload: Caseload, calendar: Calendar) -> Iterator[str]:
    """Where every fraction takes one slot, name each set of days that is overbooked, and those who need it."""
    is_slots = calendar.uses.shape[1] == 1 and (calendar.uses == 1).all()
    if not (is_slots and calendar.is_flow and calendar.lower.any()):
        return
    treatments = caseload.treatments
    machine = np.array([caseload.conditions.capacity(day) for day in calendar.days])
    slots_before_reserve = calendar.fitting(machine, calendar.uses[0])
    for conflict in conflicts(calendar):
        held = slots_before_reserve[conflict.days].sum() - conflict.slots
        reserve = f" after a reserve of {held}" if held > 0 else ""
        needs = (f"{treatments[i].name} needs {n} there ({_demand(treatments[i])})" for i, n in conflict.needs.items())
        yield (
            f"Too few slots on {spell_days(list(compress(calendar.days, conflict.days)))}: {conflict.slots}{reserve}, "
            f"for {sum(conflict.needs.values())} proton fractions that can go nowhere else. {'; '.join(needs)}."
        )


def _overbooked_days(caseload: Caseload, calendar: Calendar) -> Iterator[str]:
    fixed = calendar.pinned | (calendar.rigid & (calendar.lower > 0)[:, None])
    resources = list(caseload.centre.settings.resources)
    alike: dict[tuple[int, float, tuple], list[date]] = {}
    for day, resource in np.argwhere(calendar.load(fixed) > calendar.capacity + ROUNDING):
        users = tuple(np.flatnonzero(fixed[:, day] & (calendar.uses[:, resource] > 0)))
        alike.setdefault((resource, calendar.capacity[day, resource], users), []).append(calendar.days[day])
    for (resource, amount, users), days in alike.items():
        treatments = (caseload.treatments[user] for user in users)
        yield (
            f"On {spell_days(days)}, {amount:g} {_spell_resource(resources[resource])} can be booked, but "
            f"{calendar.uses[list(users), resource].sum():g} are needed by "
            f"{', '.join(f'{treatment.name} ({_demand(treatment)})' for treatment in treatments)}."
        )


def _spell_resource(name: str) -> str:
    return "gantry minutes" if name == CLOCK_RESOURCE else f"of {name.replace('_', ' ')}"


def _clash(caseload: Caseload, calendar: Calendar) -> Iterator[str]:
    """Name patients whose demands do not fit together, and none who plays no part."""
    calendar = replace(calendar, constraints=())
    needy = calendar.lower > 0
    if fits(calendar.only(needy)):
        return
    for patient in np.flatnonzero(needy):
        needy[patient] = False
        needy[patient] = fits(calendar.only(needy))
    demands = (
        f"{calendar.lower[i]} for {caseload.treatments[i].name} ({_demand(caseload.treatments[i])})"
        for i in np.flatnonzero(needy)
    )
    yield f"The days' capacity and the course rules cannot give all these proton fractions: {', '.join(demands)}."


def _unmet_constraints(caseload: Caseload, calendar: Calendar) -> Iterator[str]:
    """Name constraints that no timetable meets together, and none that plays no part."""
    if not calendar.constraints or fits(calendar):
        return
    needed = dict(enumerate(calendar.constraints, 1))
    for number in list(needed):
        others = {other: constraint for other, constraint in needed.items() if other != number}
        if not fits(replace(calendar, constraints=tuple(others.values()))):
            needed = others
    names = " and ".join(f"constraint {number}" for number in needed)
    yield f"No timetable on this calendar meets {names}. A constraint counts only the proton fractions still to come."
