"""The calendar's part of a report: the headline, the timetable, the changes and the meeting's answers."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from rtalloc.centre.pages import timetable as timetable_blocks
from rtalloc.centre.pages.decisions import (
    Decided,
    decision_concerns,
    decisions_table,
    own_decisions,
    spell_demands,
    spell_moves,
    spell_value,
    value_column,
)
from rtalloc.centre.pages.reasons import reasons_table, spell_cause, spell_held
from rtalloc.centre.pages.timetable import day_cell
from rtalloc.centre.records.reasons import Held
from rtalloc.centre.records.timetable import Timetable
from rtalloc.centre.week.records import WeekAnalysis
from rtalloc.core.records.saved import Saved, Terms
from rtalloc.formats.spelling import spell_some
from rtalloc.report.blocks import Block, Column, Concern, Findings, Section, Table, Text
from rtalloc.report.text import counted

MEETING, CHANGES, TIMETABLE = "For the meeting", "Changes", "Timetable"


def with_week(findings: Findings, saved: Saved) -> Findings:
    """Add the calendar to a kind's findings. A patient's days go after the first block of their page."""
    week, terms = WeekAnalysis.model_validate(saved.result.analysis), saved.case.terms
    timetable = week.timetable
    assert timetable is not None
    decided = list(zip(week.decisions or (), map(spell_demands, saved.case.settings["decisions"]), strict=True))
    asked: list[Block] = [decisions_table(decided, terms)] if decided else []
    if week.held_back:
        amounts = [len(each.proton_dates) for each in timetable.bookings]
        asked.append(reasons_table(week.held_back, [each.name for each in timetable.bookings], amounts))
    asked += [_slots_table(week, terms)] if week.one_more_slot else []
    sections = {CHANGES: _changes(week, saved), TIMETABLE: _timetable(week, timetable), MEETING: asked}
    this_week = timetable_blocks.by_day(timetable, timetable.firm_until, "The week's proton slots")
    told = _told(week, timetable)
    for page, booking in zip(findings.pages, timetable.bookings, strict=False):
        own = [*told[booking.name], *own_decisions(decided, booking, timetable)]
        page.blocks[1:1] = [*own, *timetable_blocks.patient_days(timetable, booking)]
    changed = {
        "headline": " ".join([*_headline(timetable, decided), findings.headline]).strip(),
        "proof_scope": f"The proof compares timetables for these {counted(len(timetable.bookings), 'patient')} on this "
        f"calendar, under the case's rules and decisions, by {terms.value} alone. "
        "It takes the doses and the models as given.",
        "concerns": [*_concerns(week, timetable), *decision_concerns(decided, terms, MEETING), *findings.concerns],
        "decision": [*[this_week] * bool(this_week.rows), *findings.decision],
        "sections": [*(Section(title=title, blocks=own) for title, own in sections.items() if own), *findings.sections],
        "assumptions": [
            *findings.assumptions,
            "Every patient has one fraction on each treatment day of the course, and photon capacity is unlimited. "
            "Only the number of proton fractions affects the outcome, not their order.",
        ],
    }
    return findings.model_copy(update=changed)


def _headline(timetable: Timetable, decided: Decided) -> Iterator[str]:
    bookable, booked = timetable.resources[0].bookable, timetable.load("slots")
    now = sum(day < timetable.firm_until for day in timetable.days)
    served = [
        each.name for each in timetable.bookings if each.proton_dates and each.proton_dates[0] < timetable.firm_until
    ]
    today, patients = timetable.today, counted(len(timetable.bookings), "patient")
    when = f"From {today:%A} {today} to the week's end" if today.weekday() else f"In the week of {today}"
    if served:
        slots = f"{sum(booked[:now]):g} of {sum(bookable[:now]):g} proton slots"
        yield f"{when}, {slots} go to {len(served)} of the {patients}: {spell_some(served, 12)}."
    else:
        yield f"{when}, nobody has protons" + (
            f", with {sum(bookable[:now]):g} slots free." if any(bookable[:now]) else "."
        )
    if now < len(timetable.days):
        reserve = sum(timetable.resources[0].reserve)
        yield (
            f"With the provisional weeks, {sum(booked):g} of the {sum(bookable):g} slots that can be booked are taken"
            + (f", and {reserve:g} more are in reserve." if reserve else ".")
        )
    if named := [f"{each.name} has {demands}" for each, demands in decided]:
        yield f"By decision, {spell_some(named, 4)}."


def _concerns(week: WeekAnalysis, timetable: Timetable) -> Iterator[Concern]:
    if losers := [each for each in week.changes or () if each.after < each.before and each.value_change is not None]:
        losses = (
            f"{each.name} {each.before} to {each.after}"
            for each in sorted(losers, key=lambda each: each.after - each.before)
        )
        text = f"Proton fractions of the earlier timetable are taken back: {spell_some(losses)}."
        yield Concern(text=text, severity="high", link=CHANGES)
    content = set(week.gain_no_more)
    begun = (each for each in timetable.bookings if each.delivered_proton and each.name not in content)
    if dropped := [each.name for each in begun if each.photon_dates and not each.proton_dates]:
        text = f"Begun with protons, and finishing on photons alone: {spell_some(dropped)}."
        yield Concern(text=text, severity="low", link=dropped[0])


def _timetable(week: WeekAnalysis, timetable: Timetable) -> list[Block]:
    if not timetable.days:
        return []
    switches = (
        "the fewest switches" if week.calendar.fewest_switches_proved else "few switches (not proved to be the fewest)"
    )
    order = "Among equally good timetables: " + "earlier appointments kept, then " * bool(week.earlier_week)
    picture = timetable_blocks.picture(
        timetable, f"{order}the earliest days, then {switches} between protons and photons."
    )
    return [picture, timetable_blocks.by_day(timetable), timetable_blocks.by_patient(timetable)]


def _slots_table(week: WeekAnalysis, terms: Terms) -> Table:
    columns = [
        Column(label="One more slot on"),
        Column(label="Slots added"),
        value_column(f"Gain in {terms.value}", terms),
    ]
    return Table(
        title="What one more slot is worth",
        columns=[*columns, Column(label="Who would get it")],
        rows=[
            [
                day_cell(each.day) if each.day else each.when,
                each.slots,
                terms.shown(each.gain),
                spell_moves(each.changes),
            ]
            for each in week.one_more_slot or ()
        ],
        note="Days of downtime get none. Others may change days to pass a slot on, so it can reach a patient who "
        "is not treated that day.",
    )


def _changes(week: WeekAnalysis, saved: Saved) -> list[Block]:
    if week.changes is None:
        return []
    terms, conceded = saved.case.terms, saved.result.tolerance - saved.case.settings["tolerance"]
    summary = Text(
        text=f"{'The patients below have other proton days than in' if week.changes else 'No proton day differs from'} "
        f"the timetable made for {week.earlier_week}. A count is changed only where that gains at least "
        f"{terms.shown(week.change_threshold):g} {terms.unit} for each patient changed. "
        f"Keeping the others gives up {spell_value(conceded, terms)} against planning afresh."
    )
    labels = ("Patient", "Proton fractions before", "Now", "Days dropped", "Days added")
    columns = [
        *(Column(label=label) for label in labels),
        value_column(f"Change in {terms.value}", terms),
        Column(label="Why"),
    ]
    rows: list[list[Any]] = [
        [
            each.name,
            each.before,
            each.after,
            len(each.lost),
            len(each.gained),
            terms.shown(each.value_change),
            each.reasons,
        ]
        for each in week.changes
    ]
    return [summary, Table(title="Who changed", columns=columns, rows=rows)] if rows else [summary]


def _told(week: WeekAnalysis, timetable: Timetable) -> dict[str, list[Block]]:
    """Return what each patient's page says of changes and reasons. It names nobody else."""
    told, held = defaultdict[str, list[Block]](list), defaultdict[str, list[Held]](list)
    for change in week.changes or ():
        reasons = change.own_reasons.partition(" Decision: ")[0]  # the decisions follow, without others' names
        text = f"The earlier timetable's {change.before} protons to come became {change.after}. {reasons}"
        told[change.name].append(Text(text=text))
    for reason in week.held_back or ():
        held[reason.name].append(reason)
    why = dict.fromkeys(week.gain_no_more, "More proton fractions would be no better for this patient.")
    for each in week.idle:
        causes = " and ".join(spell_cause(cause, each.name) for cause in each.causes)
        why[each.name] = f"Empty slots are closed to this patient by {causes}."
    why |= {name: spell_held(own, own_page=True) for name, own in held.items()}
    unproved = "" if week.held_back is None else "No cause was proved from the values that were worked out."
    for booking in timetable.bookings:
        if booking.photon_dates and (answer := why.get(booking.name, unproved)):
            told[booking.name].append(Text(text=f"Why not more protons? {answer}"))
    return told
