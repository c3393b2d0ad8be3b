"""Whether an extra fraction can be given, and why not."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.pages.extras import OBSTACLES
from rtalloc.formats.spelling import spell_some


def with_extras(centre: Centre, key: str, days: Iterable[date]) -> Centre:
    """Return the centre as if a course had these extra fractions too. Its journal does not show them."""
    past = centre.courses[key]
    record = replace(past.record, extra_days=[*past.record.extra_days, *days])
    return replace(centre, courses={**centre.courses, key: replace(past, record=record)})


def extra_fault(before: Caseload, after: Caseload, key: str, day: date) -> str | None:
    """Say why the extra fraction that `after` has on that day cannot be given, if so."""
    was = _by_key(before)
    now = _by_key(after)
    own = now[key]
    if day in own.lapsed_extras:
        return OBSTACLES[own.lapsed_extras[day]]
    if own.course.days.count(day) <= was[key].course.days.count(day):
        return _why_no_fraction(own, day)
    displaced = [
        other.name
        for other_key, other in now.items()
        if other is not own and other.course.days.count(day) < was[other_key].course.days.count(day)
    ]
    if displaced:
        return f"{spell_some(displaced)} would lose a fraction on that day. Add capacity, or take another day."
    return None


def _by_key(caseload: Caseload) -> dict[str, Treatment]:
    return {treatment.patient.key: treatment for treatment in caseload.treatments}


def _why_no_fraction(treatment: Treatment, day: date) -> str:
    course = treatment.course
    if not course.days or not min(course.days[0], course.today) <= day < course.days[-1]:
        return "The course has no later fraction that it could replace. Take an earlier day."
    if not course.permits_protons_on(day):
        return "The day is blocked, or before proton_ready_date. Take another day."
    if day in treatment.without_time:
        return OBSTACLES["hours"]
    if day < course.days[0] and not treatment.past.fractions:
        return f"The course begins on {course.days[0]}. Take a later day."
    return OBSTACLES["room"]
