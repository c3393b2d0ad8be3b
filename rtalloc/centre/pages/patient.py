"""One patient's place in a few words, and their own page, which names nobody else."""

from collections.abc import Iterator

from rtalloc.bed.pages import patient as bed_pages
from rtalloc.centre.pages.decisions import own_decisions
from rtalloc.centre.pages.reasons import spell_cause, spell_held
from rtalloc.centre.pages.timetable import day_cell, patient_days, spell_uses
from rtalloc.centre.pages.view import Person, View
from rtalloc.centre.records.reasons import Cause, CauseType
from rtalloc.ntcp import pages as ntcp_pages
from rtalloc.report.blocks import Block, Cells, Text, table
from rtalloc.report.text import capitalised, counted, digits_apart

COURSES = {
    "mixed": "Any share of the course can be on protons",
    "whole": "Protons on every remaining day, or on none",
    "proton-only": "There is no photon plan",
}
IN_BRIEF: dict[CauseType, str] = {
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
        return capitalised("; ".join(_in_brief(reason.cause) for reason in person.held))
    if not person.record.would_gain:
        return "More would not help"
    return "No single cause" if view.are_all_reasons_tested else "Not tested"


def _in_brief(cause: Cause) -> str:
    return IN_BRIEF[cause.type] if cause.type in IN_BRIEF and not cause.with_others else spell_cause(cause)


def page(view: View, person: Person) -> Iterator[Block]:
    record = person.record
    yield Text(text=" ".join(_counts(person)), style="lead")
    yield Text(text=_course(person))
    promises = list(_promises(view, person))
    if promises:
        yield Text(text=" ".join(promises))
    if person.booking.photon_dates:
        yield Text(text=" ".join(["Why not more protons?", _why_not_more(view, person), *_whole_gain(view, person)]))
    yield from own_decisions(view, person.name)
    days = patient_days(view.timetable, person.booking)
    yield from days[:1]
    if record.risks:
        yield from ntcp_pages.patient_blocks(record.risks)
    if record.bed:
        yield from _bed_gain(view, person)
        yield from bed_pages.patient_blocks(record.bed)
    yield from days[1:]
    yield from _past(person)


def _counts(person: Person) -> Iterator[str]:
    booking = person.booking
    yield f"{person.protons} of {counted(booking.fractions, 'fraction')} on protons."
    if booking.delivered_proton or booking.delivered_photon:
        yield f"Delivered: {booking.delivered_proton} on protons and {booking.delivered_photon} on photons."
        if person.is_active:
            yield f"To come: {person.amount} on protons and {len(booking.photon_dates)} on photons."
    if person.record.withdrawn:
        yield f"Withdrawn from {person.record.withdrawn}."


def _course(person: Person) -> str:
    record = person.record
    if person.diagnosis is None:
        return f"The course's start date is {record.start}."
    return (
        f"{capitalised(person.diagnosis)}, from {record.start}. {COURSES[record.course]}. "
        f"A proton fraction takes {spell_uses(person.booking.uses)}."
    )


def _promises(view: View, person: Person) -> Iterator[str]:
    to_promise = view.evidence.to_promise
    if person.promised:
        yield f"Promised so far: {counted(person.promised, 'proton fraction')}."
    if to_promise is None:
        return
    if to_promise.get(person.name):
        yield f"Signing promises {to_promise[person.name]} for the whole course."
    elif person.amount:
        yield "The course begins too late for a promise, so these proton fractions are provisional."


def _why_not_more(view: View, person: Person) -> str:
    if person.held:
        return spell_held(person.held, own_page=True)
    if person.amount == person.record.open_days:
        return "On the other days of the course, the gantry is down or has too little capacity for one fraction."
    if not person.record.would_gain:
        return "More proton fractions would be no better for this patient."
    if view.are_all_reasons_tested:
        return "No cause was found that, lifted alone, gives this patient more."
    return "That was not tested."


def _whole_gain(view: View, person: Person) -> Iterator[str]:
    terms = view.terms
    gain = terms.shown(person.record.gain)
    whole = terms.shown(person.record.whole_gain)
    if gain is not None and whole is not None and person.record.would_gain:
        digits = digits_apart(gain, whole, terms.digits)
        yield f"Every day on protons would gain {whole:.{digits}f} {terms.unit}, against {gain:z.{digits}f} here."


def _bed_gain(view: View, person: Person) -> Iterator[Text]:
    record = person.record
    if not record.bed or record.no_further_protons_gy is None or record.gain is None:
        return
    if view.values_are_beds:
        yield Text(text=f"With the fewest further protons, tumour BED would be {record.no_further_protons_gy:.1f} Gy.")
    else:
        yield Text(
            text=f"Tumour BED is {record.bed.bed_gy:.1f} Gy, against {record.no_further_protons_gy:.1f} Gy with the "
            f"fewest further protons. The centre counts that as {view.terms.shown(record.gain):z.2f} points."
        )


def _past(person: Person) -> Iterator[Block]:
    days = person.record.past
    prior = person.record.prior_fractions
    note = f"The roster gives only counts for the first {counted(prior, 'fraction')}." if prior else ""
    if days:
        cells: Cells = {
            "Date": [day_cell(past.day) for past in days],
            "Fraction": [past.modality for past in days],
            "Dose (Gy)": [past.dose_gy for past in days],
            "Record": ["confirmed" if past.confirmed else "unconfirmed" for past in days],
        }
        yield table("Past days", cells, note, digits=2)
    elif note:
        yield Text(text=note, style="note")
