"""A centre's report: who has protons, what must be judged before signing, and why each patient has their place."""

from collections.abc import Iterator

from rtalloc.bed.pages import cohort as bed_pages
from rtalloc.bed.records import BedPatient
from rtalloc.centre.pages import (
    changes,
    decisions,
    forecast,
    idle,
    prescriptions,
    prolonged,
    promises,
    timetable,
    waiting,
    worth,
)
from rtalloc.centre.pages.patient import page, place_in_words
from rtalloc.centre.pages.reasons import reasons_table, spell_cause
from rtalloc.centre.pages.view import (
    CHANGES,
    IDLE,
    MEETING,
    PAST,
    PRESCRIPTIONS,
    PROLONGED,
    PROMISES,
    TIMETABLE,
    TO_COME,
    WAITING,
    WORTH,
    View,
)
from rtalloc.core.pages.dose_pictures import approval_concerns
from rtalloc.core.pages.verdict import objective_name
from rtalloc.core.records.saved import Saved
from rtalloc.ntcp import pages as ntcp_pages
from rtalloc.ntcp.records import RiskRecord
from rtalloc.report.blocks import Block, Cells, Concern, Findings, Section, Table, Text, table
from rtalloc.report.text import counted, listed


def pages(saved: Saved) -> Findings:
    view = View(saved)
    risks = [patient.risks for patient in view.evidence.patients if patient.risks]
    beds = [patient.bed for patient in view.evidence.patients if patient.bed]
    return Findings(
        headline=" ".join(_headline(view)),
        proof_scope="The proof compares timetables for these patients within the resources, rules and decisions, "
        f"first by promised fractions kept and then by the {objective_name(saved)}. "
        f"It takes the doses, models and weights as given.{forecast.proof_scope(view)}",
        concerns=list(_concerns(view, beds)),
        allocation=_allocation(view),
        decision=list(_first_screen(view, beds)),
        sections=[*_sections(view), *_bed_sections(view, beds), *_risk_sections(view, risks)],
        pages=[
            Section(title=person.name, blocks=list(page(view, person)))
            for person in view.people
            if not person.record.is_finished
        ],
        assumptions=[
            "Every patient has one fraction on each treatment day of the course, besides any extra ones. "
            "Photon capacity is unlimited. "
            "Under one plan, only the number of proton fractions affects the outcome, and not their order.",
            forecast.assumption(view),
            *(ntcp_pages.ASSUMPTIONS if risks else ()),
            *(bed_pages.assumptions(beds) if beds else ()),
        ],
    )


def _headline(view: View) -> Iterator[str]:
    booked = view.timetable
    today = f"{booked.today:%A} {booked.today}"
    active = [person for person in view.people if person.is_active]
    if not active:
        yield f"On {today}, no patient in the book has a fraction to come."
        return
    served = sum(person.amount > 0 for person in active)
    fractions = counted(sum(person.amount for person in active), "fraction")
    yield f"From {today}, protons go to {served} of {counted(len(active), 'patient')}, in {fractions}."
    lent = sum(person.booking.lent_proton for person in active)
    if lent:
        yield f"Of those, {lent} {'is' if lent == 1 else 'are'} lent, and can be recalled for patients still to come."
    firm_days = sum(day < booked.firm_until for day in booked.days)
    if firm_days:
        resource = booked.resources[0]
        yield (
            f"{timetable.resource_label(resource.name)} until {booked.days[firm_days - 1]}: "
            f"{sum(booked.load(resource.name)[:firm_days]):g} booked of {sum(resource.bookable[:firm_days]):g}."
        )
    broken = view.analysis.broken_promises
    if broken:
        lost = counted(sum(promise.lost_proton for promise in broken), "promised fraction")
        yield f"{lost} cannot be given, to {listed([promise.name for promise in broken])}."
    elif any(person.promised for person in active):
        yield "Every promise is kept."
    held_in_full = {person.name for person in active if not (person.record.is_overtaken or person.record.withdrawn)}
    newest = {decision.name: decision for decision in view.analysis.decisions if decision.name in held_in_full}
    if newest:
        decided = [f"{name} has {decisions.spell_demands(decision)}" for name, decision in newest.items()]
        yield f"By decision, {listed(decided, 3)}."


def _concerns(view: View, beds: list[BedPatient]) -> Iterator[Concern]:
    yield from prolonged.prolonged_concerns(view.analysis.prolonged)
    yield from prescriptions.prescription_concerns(view)
    yield from promises.promise_concerns(view)
    yield from changes.unconfirmed_concerns(view)
    yield from changes.change_concerns(view)
    yield from promises.stopped_protons_concerns(view)
    yield from forecast.forecast_concerns(view)
    yield from waiting.waiting_concerns(view)
    yield from idle.idle_concerns(view)
    yield from worth.worth_concerns(view)
    if view.analysis.untested:
        causes = listed([spell_cause(cause) for cause in view.analysis.untested])
        yield Concern(text=f"These possible reasons were not tested in time: {causes}.", severity="low", link=MEETING)
    yield from decisions.decision_concerns(view)
    under_treatment = (person.record for person in view.people if person.is_active and not person.record.withdrawn)
    risks = [record.risks for record in under_treatment if record.risks]
    yield from ntcp_pages.concerns(risks, view.evidence.models, view.analysis.robustness)
    yield from bed_pages.concerns(beds)
    yield from approval_concerns(view.saved)
    if view.values_are_beds:
        yield from bed_pages.what_if_concerns(view.saved)


def _allocation(view: View) -> Table:
    people = view.people
    cells: Cells = {
        "Patient": [person.name for person in people],
        "Diagnosis": [person.diagnosis for person in people],
        "Protons to come": [person.amount for person in people],
        "Of those, lent": [person.lent for person in people],
        "Protons in the course": [f"{person.protons} of {person.booking.fractions}" for person in people],
        "Promised so far": [person.promised for person in people],
        "Gain": [view.shown_gain(person, person.record.gain) for person in people],
    }
    note = f"{view.gain_note} Each reason was tested by solving again without it."
    verdicts = [ntcp_pages.spell_verdict(person.record.risks) for person in people]
    if any(verdicts) and not view.has_diagnoses:  # one protocol's thresholds compare everybody
        cells["Qualifies for a whole course"] = verdicts
        note += f" {ntcp_pages.QUALIFIES_NOTE}"
    cells["Why not more"] = [place_in_words(view, person) for person in people]
    allocation = table("Who gets protons", cells, note, digits=view.terms.digits)
    for column in allocation.columns:
        if column.label == "Gain":
            column.unit = view.terms.unit
    return allocation


def _first_screen(view: View, beds: list[BedPatient]) -> Iterator[Block]:
    """Equal slots are signed a week at a time. A centre's days differ too much for that, so its first one is shown."""
    booked = view.timetable
    proton_days = [booking.proton_dates[0] for booking in booked.bookings if booking.proton_dates]
    if view.values_are_beds and beds:
        yield bed_pages.schedule_table(beds)
    if not proton_days:
        return
    if view.has_diagnoses or min(proton_days) >= booked.firm_until:
        yield timetable.clock_times(booked, min(proton_days))
    else:
        yield timetable.by_day(booked, booked.firm_until, "The week's proton slots")


def _sections(view: View) -> list[Section]:
    blocks: dict[str, list[Block]] = {
        PROLONGED: prolonged.prolonged_blocks(view.analysis.prolonged),
        PRESCRIPTIONS: prescriptions.prescription_blocks(view),
        PROMISES: list(promises.promise_blocks(view)),
        CHANGES: changes.change_blocks(view) if view.signature else [],
        PAST: changes.unconfirmed_blocks(view),
        TO_COME: list(forecast.forecast_blocks(view)),
        WAITING: waiting.waiting_blocks(view),
        TIMETABLE: _timetable_blocks(view),
        MEETING: list(_meeting_blocks(view)),
        IDLE: idle.idle_blocks(view),
        WORTH: [Text(text=worth.spell_worth(tried)) for tried in view.analysis.worth_ranges],
    }
    return [Section(title=title, blocks=own) for title, own in blocks.items() if own]


def _timetable_blocks(view: View) -> list[Block]:
    booked = view.timetable
    if not booked.days:
        return []
    note = ""
    if view.evidence.may_switch_less:
        note = "The switches between protons and photons are few, but not proved to be the fewest."
    return [
        timetable.picture(booked, note),
        *timetable.loads(booked),
        timetable.by_day(booked),
        timetable.by_patient(booked),
    ]


def _meeting_blocks(view: View) -> Iterator[Block]:
    if view.analysis.decisions:
        yield decisions.decisions_table(view)
    if view.analysis.held:
        yield reasons_table(view.analysis.held, {person.name: person.amount for person in view.people})
    if view.analysis.one_more_slot:
        yield worth.slots_table(view)


def _bed_sections(view: View, beds: list[BedPatient]) -> list[Section]:
    if not beds:
        return []
    if view.values_are_beds:
        return [bed_pages.coverage_section(beds), *bed_pages.scenario_sections(view.saved)]
    prescriptions = Section(title="BED prescriptions", blocks=[bed_pages.schedule_table(beds)])
    return [prescriptions, bed_pages.coverage_section(beds)]


def _risk_sections(view: View, risks: list[RiskRecord]) -> list[Section]:
    if not risks:
        return []
    is_required = view.saved.case.settings["thresholds"]["required"]
    return ntcp_pages.sections(risks, view.evidence.models, is_required, view.analysis.robustness)
