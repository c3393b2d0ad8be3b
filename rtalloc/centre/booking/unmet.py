"""No one patient's need leaves the others without a timetable: find whose it is, and how much of it can be met."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.conflicts import fits
from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.pages.timetable import spell_uses
from rtalloc.centre.records.result import Unmet


def beyond_any_day(centre: Centre) -> dict[str, Unmet]:
    """Return the protons-only courses whose one fraction takes more than an ordinary day has."""
    found = {}
    for name, patient in centre.patients.items():
        is_too_large = patient.rule == "proton-only" and (patient.uses > centre.book.gantry.usual).any()
        if is_too_large and not centre.pasts[name].is_over:
            why = f"One fraction takes {spell_uses(patient.seen.uses)}, which no ordinary day has."
            found[name] = Unmet(need="room", why=why, protons=None)
    return found


def giving_way(caseload: Caseload, calendar: Calendar) -> tuple[str, Unmet] | None:
    """Return the first patient in turn whose need does not fit beside those before. None: it is nobody's need.

    `calendar` is the caseload's, with what BED patients need. A dose limit is never lowered, so its course is held.
    """
    treatments = caseload.treatments
    calendar = replace(calendar, constraints=())
    needy = [place for place, own in enumerate(treatments) if calendar.lower[place] or own.course.conflict()]
    is_kept = np.zeros(len(treatments), bool)
    for place in sorted(needy, key=lambda place: caseload.turn(treatments[place].patient)):
        treatment = treatments[place]
        is_kept[place] = True
        own_conflict = treatment.course.conflict(int(calendar.lower[place]))
        if not own_conflict and fits(calendar.only(is_kept)):
            continue
        if treatment.patient.rule == "proton-only":
            return None
        count = f"{calendar.lower[place]} more proton fractions ({treatment.course.demanded_by})"
        why = own_conflict or f"{treatment.name} needs {count}, and the days cannot hold them beside the others' needs."
        if treatment.patient.bed and calendar.lower[place] > caseload.calendar.lower[place]:
            return treatment.name, Unmet(need="limits", why=why, protons=None)
        return treatment.name, Unmet(need="demand", why=why, protons=_most_that_fit(calendar, is_kept, place))
    return None


def _most_that_fit(calendar: Calendar, is_kept: np.ndarray, place: int) -> int:
    def is_too_many(count: int) -> bool:
        is_own = np.arange(len(is_kept)) == place
        lowered = replace(
            calendar, lower=np.where(is_own, count, calendar.lower), pinned=calendar.pinned & ~is_own[:, None]
        )
        return not fits(lowered.only(is_kept))

    return bisect_left(range(1, calendar.lower[place] + 1), True, key=is_too_many)
