"""One patient's place in a few words, and their own page, which names nobody else."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date
from itertools import groupby
from typing import NamedTuple

from rtalloc.bed.pages import patient as bed_pages
from rtalloc.centre.pages import forecast, prescriptions, waiting
from rtalloc.centre.pages.decisions import own_decisions
from rtalloc.centre.pages.reasons import main_reason, spell_cause
from rtalloc.centre.pages.timetable import day_cell, patient_days, spell_uses
from rtalloc.centre.pages.view import Person, View
from rtalloc.centre.records.reasons import Cause, CauseType
from rtalloc.ntcp import pages as ntcp_pages
from rtalloc.report.blocks import Block, Cells, Text, table
from rtalloc.report.text import capitalised, counted, digits_apart, listed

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
    "forecast": "kept for patients to come",
    "began_on_photons": "began on photons",
    "downtime": "downtime",
    "reserve": "reserve",
}


class _Place(NamedTuple):
    """Why a patient does not get more protons."""

    in_brief: str
    evidence: str = ""  # for the patient's own page


def place_in_words(view: View, person: Person) -> str:
    """A few words for a list. They may name another patient."""
    return _place(view, person).in_brief


def _place(view: View, person: Person, reader: str | None = None) -> _Place:
    """With a `reader`, for that patient's own page."""
    if person.record.withdrawn:
        return _Place(f"Withdrawn from {person.record.withdrawn}")
    if not person.is_active:
        return _Place("Cannot be booked" if person.record.unmet else "Course over")
    if person.record.course == "proton-only":
        return _Place("No photon plan")
    if not person.booking.photon_dates:
        return _Place("Has every day")
    if person.amount == person.record.open_days > 0:
        return _Place("Has every day that the gantry runs")
    if person.record.outbid:
        return _Place(capitalised(IN_BRIEF["forecast"]), forecast.spell_outbid(view, person))
    reason = main_reason(person.held)
    if reason:
        lifted = "them" if reason.cause.type == "others" else "that"
        evidence = f"solved again without {lifted}, this patient gets {reason.amount_without} to come"
        return _Place(capitalised(_in_brief(reason.cause, reader)), evidence)
    if not person.record.would_gain:
        return _Place("More would not help", "further proton fractions would be no better for this patient")
    if view.are_all_reasons_tested:
        return _Place("No single cause", "none was found that, lifted alone, gives this patient more")
    return _Place("Not tested")


def _in_brief(cause: Cause, reader: str | None) -> str:
    return IN_BRIEF[cause.type] if cause.type in IN_BRIEF and not cause.with_others else spell_cause(cause, reader)


def page(view: View, person: Person) -> Iterator[Block]:
    record = person.record
    yield Text(text=" ".join(_counts(person)), style="lead")
    yield from prescriptions.own_blocks(person)
    yield Text(text=" ".join([_course(person), *waiting.own_sentences(view, person)]))
    promises = [*_promises(view, person), *forecast.own_sentences(view, person)]
    if promises:
        yield Text(text=" ".join(promises))
    if person.booking.photon_dates:
        yield Text(text=" ".join([_why_not_more(view, person), *_days_without_room(view, person)]))
        gains = [*_whole_gain(view, person), *_weights(person)]
        if gains:
            yield Text(text=" ".join(gains))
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
    elif person.amount and person.name not in to_promise:
        yield "The course begins too late for a promise, so these proton fractions are provisional."


def _why_not_more(view: View, person: Person) -> str:
    place = _place(view, person, reader=person.name)
    return f"Why not more protons? {': '.join(filter(None, place))}."


def _days_without_room(view: View, person: Person) -> Iterator[str]:
    """Of the patient's photon days, name those on which one proton fraction would not fit."""
    if not person.record.would_gain:
        return
    uses = person.booking.uses
    days = person.booking.photon_dates
    closed = [day for day in days if not _fits(uses, view.bookable.get(day, {}))]
    full = [day for day in days if day not in closed and not _fits(uses, view.unbooked[day])]
    course_days = sorted(days + person.booking.proton_dates)
    if full:
        yield f"The gantry is full on {counted(len(full), 'photon day')}: {_spell_runs(full, course_days)}."
    if closed:
        yield f"On {_spell_runs(closed, course_days)}, the gantry is down or has too little capacity for one fraction."
    with_room = len(days) - len(closed) - len(full)
    if full and with_room and person.record.course == "whole":
        yield f"The room on {counted(with_room, 'other day')} is of no use, since the course cannot be split."


def _fits(uses: Mapping[str, float], room: Mapping[str, float]) -> bool:
    return all(round(use, 6) <= round(room.get(resource, 0), 6) for resource, use in uses.items())


def _spell_runs(days: Collection[date], course_days: Sequence[date]) -> str:
    """Join days that follow each other in the course: "Mon 8 Mar to Fri 12 Mar and Tue 16 Mar"."""
    runs = [list(run) for is_listed, run in groupby(course_days, days.__contains__) if is_listed]
    ends = (sorted({run[0], run[-1]}) for run in runs)
    return listed([" to ".join(f"{day:%a} {day.day} {day:%b}" for day in pair) for pair in ends], len(runs))


def _whole_gain(view: View, person: Person) -> Iterator[str]:
    terms = view.terms
    gain = terms.shown(person.record.gain)
    whole = terms.shown(person.record.whole_gain)
    if gain is not None and whole is not None and person.record.would_gain:
        digits = digits_apart(gain, whole, terms.digits)
        yield f"Every day on protons would gain {whole:.{digits}f} {terms.unit}, against {gain:z.{digits}f} here."


def _weights(person: Person) -> Iterator[str]:
    """Link the gains in probability, which the tables and thresholds show, to the gain in score."""
    risks = person.record.risks
    gains = [
        (risk.title, 100 * (risk.photons_only - risk.protons_only), risk.weight)
        for risk in (risks.endpoints if risks else ())
        if risk.weight
    ]
    if [weight for _, _, weight in gains] in ([], [1]):
        return
    terms = " + ".join(f"{points:z.2f} × {weight:g} ({title})" for title, points, weight in gains)
    total = sum(points * weight for _, points, weight in gains)
    yield (
        "The score is each probability times the centre's weight for it. "
        f"So a whole proton course gains {terms} = {total:z.2f} points."
    )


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
