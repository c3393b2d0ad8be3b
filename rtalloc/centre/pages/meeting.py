"""The lists that a meeting goes through."""

from rtalloc.centre.pages.changes import change_blocks
from rtalloc.centre.pages.patient import place_in_words
from rtalloc.centre.pages.prescriptions import prescription_blocks
from rtalloc.centre.pages.timetable import day_cell
from rtalloc.centre.pages.view import View
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Cells, Table, table


def signed_changes(saved: Saved) -> list[Block]:
    view = View(saved)
    return [*prescription_blocks(view), *change_blocks(view)]


def patient_list(saved: Saved, only_new: bool = False) -> Table:
    """Everyone, or those who begin between today and the first provisional day: the places that are decided now."""
    view = View(saved)
    firm_until = view.timetable.firm_until
    people = view.people
    title = "Who gets protons"
    if only_new:
        beginning = (person for person in people if view.timetable.today <= person.begins < firm_until)
        people = sorted((person for person in beginning if person.is_active), key=lambda person: person.begins)
        title = f"Beginning before {firm_until:%A} {firm_until}"
    unit = view.terms.unit
    cells: Cells = {
        "Patient": [person.name for person in people],
        "Diagnosis": [person.diagnosis for person in people],
        "Begins": [day_cell(person.begins) for person in people],
        "Protons in the course": [f"{person.protons} of {person.booking.fractions}" for person in people],
        "Protons to come": [person.amount for person in people],
        "Of those, lent": [person.lent for person in people],
        "Promised": [person.promised for person in people],
        f"Gain ({unit})": [view.shown_gain(person, person.record.gain) for person in people],
        f"Gain from every day ({unit})": [view.shown_gain(person, person.record.whole_gain) for person in people],
        "Why not more": [place_in_words(view, person) for person in people],
    }
    note = f"{view.gain_note} Beside it is what protons on every remaining day would give."
    return table(title, cells, note, digits=view.terms.digits)
