"""What one more slot is worth, and how far the worth of a Gy can move."""

from collections.abc import Iterator

from rtalloc.centre.pages.decisions import spell_moves
from rtalloc.centre.pages.timetable import day_cell, spell_uses
from rtalloc.centre.pages.view import WORTH, View
from rtalloc.centre.records.result import WorthRange
from rtalloc.core.pages.shares import value_column
from rtalloc.report.blocks import Cell, Column, Concern, Table
from rtalloc.report.text import digits_apart

NEAR_FACTOR = 1.25  # a worth this close to another allocation's is worth a second look


def slots_table(view: View) -> Table:
    terms = view.terms
    rows: list[list[Cell]] = [
        [day_cell(slot.day) if slot.day else slot.when, slot.slots, terms.shown(slot.gain), spell_moves(slot.changes)]
        for slot in view.analysis.one_more_slot
    ]
    note = (
        "Days of downtime get none. Others may change days to pass a slot on, so it can reach a patient who is not "
        "treated that day."
    )
    if view.analysis.slot.keys() - {"slots"}:
        note = f"A slot is {spell_uses(view.analysis.slot)}: room for any patient who has a photon plan too. {note}"
    columns = [
        Column(label="One more slot on"),
        Column(label="Slots added"),
        value_column(terms, "Gain"),
        Column(label="Proton fractions moved"),
    ]
    return Table(title="What one more slot is worth", columns=columns, rows=rows, note=note)


def worth_concerns(view: View) -> Iterator[Concern]:
    for worth in view.analysis.worth_ranges:
        ends = filter(None, (worth.lowest, worth.highest))
        is_near = any(1 / NEAR_FACTOR < end / worth.worth_per_gy < NEAR_FACTOR for end in ends)
        yield Concern(text=spell_worth(worth), severity="medium" if is_near else "low", link=WORTH)


def spell_worth(worth: WorthRange) -> str:
    chosen = 100 * worth.worth_per_gy
    digits = max([3, *(digits_apart(100 * end, chosen, 3) for end in (worth.lowest, worth.highest) if end)])
    unit = "point" if f"{chosen:g}" == "1" else "points"
    least_tried, most_tried = worth.tried
    lowest = f"{100 * worth.lowest:.{digits}f}" if worth.lowest else f"{100 * least_tried:g} (the least tried)"
    highest = f"{100 * worth.highest:.{digits}f}" if worth.highest else f"{100 * most_tried:g} (the most tried)"
    return (
        f"For {worth.diagnosis.replace('_', ' ')}, the centre counts 1 Gy of tumour BED as {chosen:g} {unit} of NTCP. "
        f"This allocation stays best from {lowest} to {highest} points a Gy."
    )
