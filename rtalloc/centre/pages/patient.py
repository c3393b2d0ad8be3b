"""One patient's place in a few words, and their own page, which names nobody else."""

from collections.abc import Iterator
from typing import Any

from rtalloc.bed.pages import patient as bed_patient
from rtalloc.centre.pages.decisions import own_decisions
from rtalloc.centre.pages.reasons import spell_cause, spell_held
from rtalloc.centre.pages.timetable import patient_days, resource_label
from rtalloc.centre.pages.view import Person, View
from rtalloc.centre.records.reasons import CauseType
from rtalloc.ntcp import pages as ntcp
from rtalloc.report.blocks import Block, Text
from rtalloc.report.text import capitalised, counted, digits_apart, listed

COURSES = {
    "mixed": "Any share of the course can be on protons",
    "whole": "Protons on every remaining day, or on none",
    "proton-only": "There is no photon plan",
}
SHORT: dict[CauseType, str] = {
    "others": "others need the same days",
    "min_if_any": "least number of fractions",
    "whole_course": "whole-course rule",
    "promises": "promises to others",
    "downtime": "downtime",
    "reserve": "reserve",
}


def place_in_words(view: View, person: Person) -> str:
    """A few words for a list. They may name another patient."""
    if person.record.withdrawn:
        return f"Withdrawn from {person.record.withdrawn}"
    if not person.is_active:
        return "Course over"
    if person.record.course == "proton-only":
        return "No photon plan"
    if not person.booking.photon_dates:
        return "Has every day"
    if person.amount == person.record.open_days > 0:
        return "Has every day that the gantry runs"
    if person.held:
        causes = [
            (not each.cause.with_others and SHORT.get(each.cause.type)) or spell_cause(each.cause)
            for each in person.held
        ]
        return capitalised("; ".join(causes))
    if not person.record.would_gain:
        return "More would not help"
    return "No single cause" if view.has_reasons and not view.analysis.untested else "Not tested"


def _why_not_more(view: View, person: Person) -> str:
    if person.held:
        return spell_held(person.held, own_page=True)
    if person.amount == person.record.open_days:
        return "On the other days of the course, the gantry is down or has too little capacity for one fraction."
    if not person.record.would_gain:
        return "More proton fractions would be no better for this patient."
    if view.has_reasons and not view.analysis.untested:
        return "No cause was found that, lifted alone, gives this patient more."
    return "That was not tested."


def page(view: View, person: Person) -> Iterator[Block]:
    record, booking = person.record, person.booking
    text = f"{person.protons} of {counted(booking.fractions, 'fraction')} on protons."
    if booking.delivered_proton or booking.delivered_photon:
        text += f" Delivered: {booking.delivered_proton} on protons and {booking.delivered_photon} on photons."
        text += f" To come: {person.amount} on protons and {len(booking.photon_dates)} on photons." * person.is_active
    yield Text(text=text + f" Withdrawn from {record.withdrawn}." * bool(record.withdrawn), style="lead")
    uses = listed([f"{amount:g} of {resource_label(name).lower()}" for name, amount in booking.uses.items()])
    yield Text(
        text=f"{capitalised(booking.diagnosis.replace('_', ' '))}, from {record.start}. {COURSES[record.course]}. "
        f"A proton fraction takes {uses.replace(' of gantry', ' gantry')}."
    )
    promises = [f"Promised so far: {counted(person.promised, 'proton fraction')}."] if person.promised else []
    if total := view.evidence.to_promise.get(person.name):
        promises.append(f"Signing promises {total} for the whole course.")
    elif person.amount:
        promises.append("The course begins too late for a promise, so these proton fractions are provisional.")
    yield from [Text(text=" ".join(promises))] * bool(promises)
    if booking.photon_dates:
        text = f"Why not more protons? {_why_not_more(view, person)}"
        if record.gain is not None and record.whole_gain is not None and record.would_gain:
            gain, whole = 100 * record.gain, 100 * record.whole_gain
            digits = digits_apart(gain, whole, view.terms.digits)
            text += f" Every day on protons would gain {whole:.{digits}f} points, against {gain:z.{digits}f} here."
        yield Text(text=text)
    yield from own_decisions(view.decided, booking, view.timetable)
    days = patient_days(view.timetable, booking)
    yield from days[:1]
    yield from ntcp.patient_blocks(record.risks) if record.risks else ()
    if record.bed and record.no_further_protons_gy is not None and record.gain is not None:
        yield Text(
            text=f"Tumour BED is {record.bed.bed_gy:.1f} Gy, against {record.no_further_protons_gy:.1f} Gy with "
            f"the fewest further protons. The centre counts that as {100 * record.gain:z.2f} points."
        )
        yield from bed_patient.patient_blocks(record.bed)
    yield from (*days[1:], *_past(person))


def _past(person: Person) -> Iterator[Block]:
    past, brought = person.record.past, len(person.record.brought)
    cells: dict[str, list[Any]] = {
        "Date": [f"{each.day} {each.day:%a}" for each in past],
        "Fraction": [each.modality for each in past],
        "Dose (Gy)": [each.dose_gy for each in past],
        "Record": ["confirmed" if each.confirmed else "unconfirmed" for each in past],
    }
    earlier = f"The roster gives only counts for the first {counted(brought, 'fraction')}." * bool(brought)
    if past:
        yield bed_patient.table("Past days", cells, earlier, digits=2)
    elif brought:
        yield Text(text=earlier, style="note")
