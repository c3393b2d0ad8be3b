"""The days of a course as it was first planned, against which its prolongation is measured."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from itertools import islice

from rtalloc.centre.book.fold import Note
from rtalloc.centre.book.gantry import Gantry, every_day
from rtalloc.centre.book.past import Past, comes_on


def course_days(past: Past, to_come: Sequence[date]) -> list[date]:
    """Return the day of every fraction, given or booked, in order."""
    return sorted([*(day for day, _ in past.given), *to_come])


def prolonged_days(past: Past, to_come: Sequence[date]) -> int:
    """Return the end as booked less the end as first planned, in calendar days."""
    days = course_days(past, to_come)
    return (days[-1] - planned_end(past, days)).days if days else 0


def planned_end(past: Past, days: Sequence[date]) -> date:
    """Return where as many fractions as `days` would have ended, had no day been lost or added since the first plan."""
    note = _first_plan(past)
    gantry = _gantry_then(past, note)
    planned = (
        day
        for day in every_day(_planned_start(past, days[0]))
        if comes_on(day, note.course, past.book.gantry_on(day) if day < note.day else gantry)
    )
    return next(islice(planned, len(days) - 1, None))


def _first_plan(past: Past) -> Note:
    """A course whose start is changed is planned anew. One that the journal has not seen is planned now."""
    book = past.book
    with_this_start = (note for note in past.record.notes if note.course.start == past.present.start)
    return next(with_this_start, Note(book.length + 1, book.today, past.present))


def _planned_start(past: Past, first_fraction: date) -> date:
    """A start that moves prolongs nothing, unless the first day was missed, or was signed and then lost."""
    if past.counts.missed:  # the roster does not say which days
        return past.present.start
    first = min(first_fraction, past.settled_start or date.max)
    gantry = past.book.gantry_on(first) if first < past.book.today else past.book.gantry
    is_lost = first in past.recorded_days or not gantry.is_open(first) or gantry.is_cut_below(first, past.present.uses)
    return max(past.present.start, first if is_lost else first_fraction)


def _gantry_then(past: Past, note: Note) -> Gantry:
    book = past.book
    if note.number > book.length:
        return book.gantry
    seen = book.entries[note.number - 1].seen
    holidays = seen.holidays_ahead
    if holidays is None:  # a day that was signed was no holiday then
        signed = {day for signature in past.record.signatures for day in signature.days}
        holidays = tuple(day for day in book.gantry.holidays if day not in signed)
    earlier = [entry for entry in book.gantry.entries if entry.number < note.number]
    return replace(book.gantry, treatment_days=seen.treatment_days, holidays=holidays, entries=earlier)
