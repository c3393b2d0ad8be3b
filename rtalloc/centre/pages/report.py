"""A centre's report: who has protons, what must be judged before signing, and why each patient has their place."""

from collections.abc import Iterator
from typing import Any

from rtalloc.bed.pages import cohort as proton_bed
from rtalloc.centre.pages import attention, timetable
from rtalloc.centre.pages.decisions import decision_concerns, decisions_table
from rtalloc.centre.pages.patient import page, place_in_words
from rtalloc.centre.pages.reasons import reasons_table
from rtalloc.centre.pages.view import CHANGES, IDLE, MEETING, PAST, PROMISES, TIMETABLE, WORTH, View
from rtalloc.core.records.saved import Saved
from rtalloc.ntcp import pages as ntcp
from rtalloc.report.blocks import Block, Concern, Findings, Section, Table, Text, table
from rtalloc.report.text import counted, listed

__all__ = ["Concern", "pages", "signed_changes"]


def signed_changes(saved: Saved) -> list[Block]:
    return attention.change_blocks(View(saved))


def pages(saved: Saved) -> Findings:
    view = View(saved)
    evidence, analysis, days = view.evidence, view.analysis, view.timetable.days
    risks = [each.risks for each in evidence.patients if each.risks]
    active = [
        each.record.risks for each in view.people if each.record.risks and each.is_active and not each.record.withdrawn
    ]
    beds = [each.bed for each in evidence.patients if each.bed]
    sections: dict[str, list[Block]] = {
        PROMISES: attention.promise_blocks(view),
        CHANGES: attention.change_blocks(view) if view.signature else [],
        PAST: attention.past_blocks(view),
        TIMETABLE: [
            timetable.picture(view.timetable),
            *timetable.loads(view.timetable),
            timetable.by_day(view.timetable),
            timetable.by_patient(view.timetable),
        ]
        if days
        else [],
        MEETING: list(_meeting(view)),
        IDLE: attention.idle_blocks(view),
        WORTH: [Text(text=attention.spell_worth(each)) for each in analysis.worth_ranges],
        "BED prescriptions": [proton_bed.schedule_table(beds)] if beds else [],
    }
    required = saved.case.settings["thresholds"]["required"]
    return Findings(
        headline=" ".join(_headline(view)),
        proof_scope="The proof compares timetables for these patients within the resources, rules and decisions, "
        "first by promised fractions kept and then by score. It takes the doses, models and weights as given.",
        concerns=[
            *attention.concerns(view),
            *decision_concerns(view.decided, view.terms, MEETING),
            *ntcp.concerns(active, evidence.models, analysis.robustness),
            *proton_bed.concerns(beds),
            *proton_bed.approval_concerns(saved),
        ],
        allocation=_allocation(view),
        decision=[timetable.clock_times(view.timetable, day) for day in _first_proton_day(view)],
        sections=[
            *(Section(title=title, blocks=blocks) for title, blocks in sections.items() if blocks),
            *([proton_bed.coverage_section(beds)] if beds else []),
            *ntcp.sections(risks, evidence.models, required, analysis.robustness),
        ],
        pages=[Section(title=each.name, blocks=list(page(view, each))) for each in view.people],
        assumptions=[
            "Every patient has one fraction on each treatment day of the course, and photon capacity is unlimited. "
            "Under one plan, only the number of proton fractions affects the outcome, and not their order.",
            "Only the patients on the roster are planned for. The reserve is all that is kept for later arrivals.",
            *(ntcp.ASSUMPTIONS if risks else ()),
            *(proton_bed.assumptions(beds) if beds else ()),
        ],
    )


def _first_proton_day(view: View) -> list:
    return sorted(day for each in view.timetable.bookings for day in each.proton_dates[:1])[:1]


def _headline(view: View) -> Iterator[str]:
    booked, active = view.timetable, [each for each in view.people if each.is_active]
    served, firm = sum(each.amount > 0 for each in active), sum(day < booked.firm_until for day in booked.days)
    if not active:
        yield f"On {booked.today:%A} {booked.today}, no patient on the roster has a fraction to come."
        return
    yield (
        f"From {booked.today:%A} {booked.today}, protons go to {served} of {counted(len(active), 'patient')}, "
        f"in {counted(sum(each.amount for each in active), 'fraction')}."
    )
    if firm:
        resource = booked.resources[0]
        yield (
            f"{timetable.resource_label(resource.name)} until {booked.days[firm - 1]}: "
            f"{sum(booked.load(resource.name)[:firm]):g} booked of {sum(resource.bookable[:firm]):g}."
        )
    if broken := view.analysis.broken_promises:
        lost = counted(sum(each.lost_proton for each in broken), "promised fraction")
        yield f"{lost} cannot be given, to {listed([each.name for each in broken])}."
    elif any(each.promised for each in active):
        yield "Every promise is kept."
    names = {each.name for each in active if not each.record.is_overtaken}
    if newest := {each.name: f"{each.name} has {demands}" for each, demands in view.decided if each.name in names}:
        yield f"By decision, {listed(list(newest.values()), 3)}."


def _allocation(view: View) -> Table:
    people = view.people
    cells: dict[str, list[Any]] = {
        "Patient": [each.name for each in people],
        "Diagnosis": [each.booking.diagnosis.replace("_", " ") for each in people],
        "Protons to come": [each.amount for each in people],
        "Protons in the course": [f"{each.protons} of {each.booking.fractions}" for each in people],
        "Promised so far": [each.promised for each in people],
        "Gain": [
            None if each.record.course == "proton-only" else view.terms.shown(each.record.gain) for each in people
        ],
        "Why not more": [place_in_words(view, each) for each in people],
    }
    note = (
        "A patient's score is the weighted sum of their complication probabilities, in percentage points"
        + ", or else minus the centre's worth of the tumour BED gained" * any(each.record.bed for each in people)
        + ". Gain is how far the protons to come lower it. Each reason was tested by solving again without it."
    )
    found = table("Who gets protons", cells, note, digits=view.terms.digits)
    columns = [each.model_copy(update={"unit": view.terms.unit * (each.label == "Gain")}) for each in found.columns]
    return found.model_copy(update={"columns": columns})


def _meeting(view: View) -> Iterator[Block]:
    if view.decided:
        yield decisions_table(view.decided, view.terms)
    if view.analysis.held:
        yield reasons_table(
            view.analysis.held, [each.name for each in view.people], [each.amount for each in view.people]
        )
