"""Hard rules that cannot all be met, in words."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import numpy as np

from rtalloc.centre.booking.caseload import Place, Plan
from rtalloc.centre.maths.calendar import ROUNDING, Calendar
from rtalloc.centre.maths.search import best_timetable
from rtalloc.errors import InputError
from rtalloc.formats.spelling import spell_days

SHOWN = 20


def _fits(calendar: Calendar) -> bool:
    """A promise never causes a conflict, but it lets a whole course bend."""
    bent = replace(calendar, together=calendar.rigid, promised=0 * calendar.promised)
    return best_timetable(bent, np.zeros((len(bent.lower), len(bent.days) + 1)), tidy=False) is not None


def require_timetable(plan: Plan, calendar: Calendar) -> None:
    """Refuse demands that leave no timetable. `calendar` is the plan's, with what BED patients need."""
    own = map(_own_conflict, plan.places, calendar.lower)
    sentences = list(filter(None, own)) or list(_overbooked(plan, calendar)) or list(_clash(plan, calendar))
    if sentences:
        raise InputError(
            f"{plan.centre.case_file}: these demands cannot be met.\n"
            + "".join(f"- {sentence}\n" for sentence in sentences[:SHOWN])
            + "Relax or undo a decision, let a course start later, lower the reserve, or record more capacity."
        )


def _own_conflict(place: Place, lower: int) -> str | None:
    course = place.course
    if place.patient.rule == "proton-only" and course.most < course.remaining:
        return f"{course.name} has no photon plan, so max_proton = {course.rule('max_proton')} cannot hold."
    return course.conflict(lower)


def _demand(place: Place) -> str:
    if place.patient.rule == "proton-only":
        return f"{place.patient.name} (protons only)"
    whole = ", as a whole course" if place.patient.rule == "whole" else ""
    return f"{place.patient.name} ({place.course.demanded_by}{whole})"


def _overbooked(plan: Plan, calendar: Calendar) -> Iterator[str]:
    fixed = calendar.pinned | (calendar.rigid & (calendar.lower > 0)[:, None])
    load, names = calendar.load(fixed), list(plan.centre.settings.resources)
    alike: dict[tuple[int, float, tuple], list[date]] = {}
    for day, resource in np.argwhere(load > calendar.capacity + ROUNDING):
        users = tuple(np.flatnonzero(fixed[:, day] & (calendar.uses[:, resource] > 0)))
        alike.setdefault((resource, calendar.capacity[day, resource], users), []).append(calendar.days[day])
    for (resource, amount, users), days in alike.items():
        yield (
            f"On {spell_days(days)}, {amount:g} of {names[resource]} can be booked, but "
            f"{calendar.uses[list(users), resource].sum():g} are needed by "
            f"{', '.join(_demand(plan.places[user]) for user in users)}."
        )


def _clash(plan: Plan, calendar: Calendar) -> Iterator[str]:
    """Name patients whose demands do not fit together, and none who plays no part."""
    needy = calendar.lower > 0
    if _fits(calendar.only(needy)):
        return
    for patient in np.flatnonzero(needy):
        needy[patient] = False
        needy[patient] = _fits(calendar.only(needy))
    demands = (f"{calendar.lower[i]} for {_demand(plan.places[i])}" for i in np.flatnonzero(needy))
    yield f"The days' capacity and the course rules cannot give all these proton fractions: {', '.join(demands)}."
