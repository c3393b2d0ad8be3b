"""The lists that a meeting goes through."""

from typing import Any

from rtalloc.centre.pages.patient import place_in_words
from rtalloc.centre.pages.timetable import day_cell
from rtalloc.centre.pages.view import View
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Table, table


def patient_list(saved: Saved, only_new: bool = False) -> Table:
    """Everyone, or those who begin between today and the first provisional day: the places that are decided now."""
    view = View(saved)
    today, firm_until, people = view.timetable.today, view.timetable.firm_until, view.people
    if only_new:
        people = [each for each in people if each.is_active and today <= each.record.start < firm_until]
        people.sort(key=lambda each: each.record.start)

    def gains(field: str) -> list[float | None]:
        records = (each.record for each in people)
        return [None if each.course == "proton-only" else view.terms.shown(getattr(each, field)) for each in records]

    cells: dict[str, list[Any]] = {
        "Patient": [each.name for each in people],
        "Diagnosis": [each.booking.diagnosis.replace("_", " ") for each in people],
        "Begins": [day_cell(each.record.start) for each in people],
        "Protons in the course": [f"{each.protons} of {each.booking.fractions}" for each in people],
        "Protons to come": [each.amount for each in people],
        "Promised": [each.promised for each in people],
        "Gain (points)": gains("gain"),
        "Gain from every day (points)": gains("whole_gain"),
        "Why not more": [place_in_words(view, each) for each in people],
    }
    title = f"Beginning before {firm_until:%A} {firm_until}" if only_new else "Who gets protons"
    note = (
        "Gain is how far the protons to come lower the patient's score: the weighted complication probabilities, or "
        "the centre's worth of the tumour BED. Beside it is what protons on every remaining day would give."
    )
    return table(title, cells, note, digits=view.terms.digits)
