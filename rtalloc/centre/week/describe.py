"""A solved week as typed data and files."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from typing import Any

import numpy as np

from rtalloc.bed.records import Prescription
from rtalloc.centre.book.course import Course, day_table
from rtalloc.centre.files.earlier import earlier_calendars
from rtalloc.centre.files.timetable import timetable_files
from rtalloc.centre.pages.reasons import spell_cause
from rtalloc.centre.records.timetable import Booking, Resource, Timetable
from rtalloc.centre.week import causes, meeting
from rtalloc.centre.week.changes import changes
from rtalloc.centre.week.records import CalendarRecord, Carried, Idle, WeekAnalysis
from rtalloc.centre.week.solve import Scheduled
from rtalloc.centre.week.week import Week
from rtalloc.core.contract import Description, Solved, WhatIf
from rtalloc.formats.spelling import spell_days, spell_some
from rtalloc.notices import warn

KEYS = {  # where the user can change a cause
    "min_if_any": "min_if_any",
    "max_proton": "max_proton",
    "blocked": "blocked_dates",
    "not_ready": "proton_ready_date",
    "thresholds": "thresholds.required",
    "earlier": "calendar.change_threshold",
}


def describe_week(
    solved: Solved,
    what_if: WhatIf | None,
    *,
    prescriptions: Sequence[Sequence[Prescription]] | None = None,
    eligible: Sequence[bool] | None = None,
) -> Description:
    """Fill in all but `evidence`. `eligible` patients are those whom the baseline of whole courses may pick."""
    assert isinstance(solved, Scheduled)
    week, settings, names = solved.week, solved.week.settings, solved.curves.names
    ask = what_if if solved.solution.status == "optimal" else None
    timetable = _timetable(week, solved, prescriptions or [[]] * len(names))
    idle = list(causes.idle(week, solved, solved.protons))
    baselines = meeting.baselines(week, solved, eligible)
    found: dict[str, Any] = {}
    if ask and timetable.days:
        found["one_more_slot"] = list(meeting.one_more_slot(week, solved, ask))
    if solved.inputs.settings.decisions:
        found["decisions"] = list(meeting.decision_prices(week, solved, ask))
    wanting = {i for i, course in enumerate(week.courses) if causes.may_gain(solved, i, course.remaining)}
    found["gain_no_more"] = [name for i, name in enumerate(names) if i not in wanting]
    if ask:
        found["held_back"] = causes.reasons(week, solved, sorted(wanting), ask)
    if earlier := week.earlier:
        found["changes"] = list(changes(week, earlier, solved, timetable.bookings, found.get("held_back", [])))
        found |= {"earlier_week": earlier.week, "change_threshold": week.change_threshold}
    calendar = CalendarRecord(
        week=settings.week,
        slots=dict(zip(map(str, timetable.days), week.calendar.slots.tolist(), strict=True)),
        fewest_switches_proved=solved.fewest_switches,
        past_treatment_days=list(settings.past_treatment_days or ()),
        carried=[
            Carried(name=name, **vars(each))
            for name, course in zip(names, week.courses, strict=True)
            for each in course.carried
        ],
        carried_since={
            name: course.carried_since for name, course in zip(names, week.courses, strict=True) if course.carried_since
        },
    )
    _idle_notices(week, timetable, idle)
    _constraint_notices(week, solved, solved.protons)
    return Description(
        baselines,
        WeekAnalysis(calendar=calendar, timetable=timetable, idle=idle, **found),
        slow_files=partial(timetable_files, timetable, list(earlier_calendars(solved))),
    )


def _timetable(week: Week, solved: Solved, prescriptions: Sequence[Sequence[Prescription]]) -> Timetable:
    settings, days = week.settings, week.calendar.days
    bookings = [
        Booking(
            name=share.name,
            start=course.start,
            fractions=course.fractions,
            delivered_proton=course.delivered_proton,
            delivered_photon=course.delivered_photon,
            proton_dates=share.detail["proton_dates"],
            photon_dates=share.detail["photon_dates"],
            pinned_dates=sorted(course.pinned),
            prescriptions=list(own),
        )
        for course, share, own in zip(week.courses, solved.shares, prescriptions, strict=True)
    ]
    machine = [settings.machine_slots(day) for day in days]
    slots = Resource(name="slots", capacity=machine, reserve=(machine - week.calendar.slots).tolist())
    return Timetable(
        today=settings.week, firm_until=settings.next_week, days=days, resources=[slots], bookings=bookings
    )


def _idle_notices(week: Week, timetable: Timetable, idle: Sequence[Idle]) -> None:
    bookable, booked = timetable.resources[0].bookable, timetable.load("slots")
    courses = {booking.name: course for booking, course in zip(timetable.bookings, week.courses, strict=True)}
    for cause in dict.fromkeys(cause for each in idle for cause in each.causes):
        held = [each for each in idle if cause in each.causes]
        usable = day_table(timetable.days, [each.days for each in held]).sum(axis=0)
        slots = np.minimum(np.subtract(bookable, booked), usable).sum()
        text = (
            f"{slots:g} of the {sum(bookable):g} slots that can be booked stay empty, on days when "
            f"{spell_some(each.name for each in held)} could use them. The cause is {spell_cause(cause)}"
            + (f" ({KEYS[cause.type]})." if cause.type in KEYS else ".")
        )
        lost = {each.name: _lost_to_closure(courses[each.name]) for each in held if cause.type == "min_if_any"}
        if closed := set().union(*lost.values()):
            whom = spell_some(filter(lost.get, lost))
            text += f" With no slots on {spell_days(closed)}, that number is out of reach for {whom}."
        warn(text, severity="high" if slots > sum(bookable) / 10 else "medium")


def _lost_to_closure(course: Course) -> set[date]:
    """Return the days without slots, if they alone keep the course from its least number of proton fractions."""
    closed = set(course.closed) & set(course.allowed)
    return closed if len(course.allowed) - len(closed) < course.least_if_any <= course.most else set()


def _constraint_notices(week: Week, solved: Solved, protons: np.ndarray) -> None:
    """Unequal coefficients are often meant as a day's minutes, which a constraint cannot hold."""
    for number, constraint in enumerate(solved.curves.problem.constraints, 1):
        if set(np.abs(constraint.coefficients)) - {0, 1} and protons.size:
            loads = constraint.coefficients @ protons
            warn(
                f"Constraint {number} limits a total over all the days to come, and no single day: "
                f"{week.calendar.days[loads.argmax()]} carries {loads.max():g} of it. "
                'To share out each day\'s minutes, use a case of kind "centre".',
                severity="high",
            )
