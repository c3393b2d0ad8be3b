"""By how much each course is prolonged, worked out again, and whether those past their limit are named."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import islice

from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.days import Days, days_from
from rtalloc.centre.checks.fold import undos_of
from rtalloc.centre.checks.past import is_among
from rtalloc.centre.records.prolonged import Prolonged


def prolongation_faults(days: Days, courses: Sequence[Course], named: Sequence[Prolonged]) -> Iterator[str]:
    alerts = {alert.name: alert for alert in named}
    for course in courses:
        stated = course.share.detail.get("prolonged_days")
        if stated is None:
            continue
        fractions = sorted([*(day for day, _ in course.given), *course.days])
        planned = list(islice(_planned_days(days, course, fractions[0]), len(fractions))) if fractions else []
        late = (fractions[-1] - planned[-1]).days if fractions else 0
        if stated != late:
            yield f"{course.name}: the course is prolonged by {late} days, and the result says {stated}."
        is_past_limit = bool(course.days) and late > course.diagnosis.max_prolonged_days
        alert = alerts.get(course.name)
        if (alert.days if alert else None) != (late if is_past_limit else None):
            yield f"{course.name}: the alert does not match a prolongation of {late} days."
        for way in alert.ways if alert else ():
            with_extras = sorted([*fractions, *(extra.day for extra in way.extras)])
            if (with_extras[len(fractions) - 1] - planned[-1]).days != way.extras[-1].prolonged_days:
                yield f"{course.name}: the proposed extra days do not win back what is said."


def _planned_days(days: Days, course: Course, first_fraction: date) -> Iterator[date]:
    """By the calendar of the first entry that saw the course with its present start."""
    notes = (note for note in course.folded.notes if note[2].start == course.listing.start)
    number, planned_on, seen = next(notes, (0, days.today, None))
    then = _days_then(days, course, number) if number else days
    weekdays = seen.weekdays if seen else course.listing.weekdays
    for day in days_from(_planned_start(days, course, first_fraction)):
        if is_among(day, weekdays) and (days.was_open(day) if day < planned_on else then.is_open(day)):
            yield day


def _days_then(days: Days, course: Course, number: int) -> Days:
    seen = next(entry.seen for entry in days.entries if entry.number == number)
    calendar = days.settings.calendar
    holidays = seen.holidays_ahead
    if holidays is None:
        holidays = tuple(set(calendar.holidays).difference(*(signed for _, signed in _signed_days(course))))
    calendar = calendar.model_copy(update={"treatment_days": seen.treatment_days, "holidays": holidays})
    undos = undos_of(days.entries)
    earlier = [entry for entry in days.entries if entry.number < number and entry.number not in undos]
    return Days(days.settings.model_copy(update={"calendar": calendar}), earlier, seen.today, None)


def _signed_days(course: Course) -> list[tuple[int, tuple[date, ...]]]:
    signs = course.folded.signs
    return [(number, sign.proton_dates[name] + sign.photon_dates.get(name, ())) for number, sign, name in signs]


def _planned_start(days: Days, course: Course, first_fraction: date) -> date:
    """The first fraction's day, or an earlier one that was missed, or signed and then lost."""
    listing = course.listing
    if course.folded.counts.get("missed", listing.missed):
        return listing.start
    recorded = [fraction.date for fraction, _ in course.folded.fractions]
    settled = list(recorded)
    for number, signed in _signed_days(course):
        noted = [(seen.start, seen.latest_start) for noted_in, _, seen in course.folded.notes if noted_in <= number]
        if noted[-1:] == [(listing.start, listing.latest_start)]:
            settled += signed
    first = min([first_fraction, *settled])
    is_lost = first in recorded or not days.was_open(first) or days.is_cut_below(first, course.uses)
    return max(listing.start, first if is_lost else first_fraction)
