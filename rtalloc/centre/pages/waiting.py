"""Courses that begin after their start date, and what the wait is priced at."""

from collections.abc import Iterator

from rtalloc.centre.pages.timetable import day_cell
from rtalloc.centre.pages.view import WAITING, Person, View
from rtalloc.report.blocks import Block, Cells, Concern, table
from rtalloc.report.text import counted, listed


def _waiting(view: View) -> list[Person]:
    return [person for person in view.people if person.record.waited_days]


def waiting_concerns(view: View) -> Iterator[Concern]:
    """One that cannot begin in its window has an alert of its own."""
    people = [
        person for person in _waiting(view) if person.begins <= (person.record.latest_start or person.record.start)
    ]
    if people:
        waits = [f"{person.name} ({counted(person.record.waited_days, 'day')})" for person in people]
        text = f"Within their windows, these wait to begin: {listed(waits)}."
        yield Concern(text=text, link=WAITING, rows=[person.name for person in people])


def waiting_blocks(view: View) -> list[Block]:
    people = _waiting(view)
    if not people:
        return []
    cells: Cells = {
        "Patient": [person.name for person in people],
        "Could begin": [day_cell(person.record.start) for person in people],
        "Latest start": [day_cell(person.record.latest_start or person.record.start) for person in people],
        "Begins": [day_cell(person.begins) for person in people],
        "Treatment days of waiting": [person.record.waited_days for person in people],
        f"Priced at ({view.terms.unit})": [view.terms.shown(person.record.wait_cost) or None for person in people],
    }
    note = f"The price weighs in the choice of the day. It is not part of the total {view.terms.value}."
    return [table("Waiting to begin", cells, note, digits=view.terms.digits)]


def own_sentences(view: View, person: Person) -> Iterator[str]:
    record = person.record
    if record.waited_days:
        price = f", priced at {view.terms.shown(record.wait_cost):.2f} {view.terms.unit}" if record.wait_cost else ""
        yield f"It begins on {person.begins}, after {counted(record.waited_days, 'treatment day')} of waiting{price}."
