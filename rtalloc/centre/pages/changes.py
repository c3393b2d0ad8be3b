"""What differs from the signed timetable, and the past fractions that nobody has confirmed."""

from collections import Counter
from collections.abc import Collection, Iterator
from datetime import date

from rtalloc.centre.pages.view import CHANGES, PAST, Person, View
from rtalloc.formats.spelling import spell_days
from rtalloc.report.blocks import Block, Cells, Concern, Text, table
from rtalloc.report.text import capitalised, counted, listed


def _spell_span(days: Collection[date]) -> str:
    return f"{len(days)} from {min(days)} to {max(days)}" if len(days) > 3 else spell_days(days)


def _days_cell(days: list[str]) -> str | None:
    return _spell_span(list(map(date.fromisoformat, days))) or None


def change_concerns(view: View) -> Iterator[Concern]:
    explained = {promise.name for promise in view.analysis.broken_promises}
    explained |= {person.name for person in view.people if person.record.withdrawn}
    losses = [
        f"{change.name} ({change.before.amount} to {change.after.amount})"
        for change in view.evidence.changes_since_signing()
        if change.before and change.after and change.amount_change < 0 and change.name not in explained
    ]
    if losses:
        text = f"Signed proton fractions that were not yet promised are taken back from {listed(losses)}."
        yield Concern(text=text, link=CHANGES)


def change_blocks(view: View) -> list[Block]:
    entry = view.signature
    if entry is None:
        return [Text(text="No timetable has been signed yet, so nothing is promised.")]
    signed = f"the timetable that {entry.by} signed on {entry.at:%Y-%m-%d} (event {entry.number})"
    people = {person.name: person for person in view.people}
    changes = view.evidence.changes_since_signing()
    if not changes:
        return [Text(text=f"No proton day to come differs from {signed}.")]
    cells: Cells = {
        "Patient": [change.name for change in changes],
        "Signed, to come": [change.before and change.before.amount for change in changes],
        "Now": [people[change.name].amount for change in changes],
        "Days dropped": [_days_cell(change.dropped("proton_dates")) for change in changes],
        "Days added": [_days_cell(change.added("proton_dates")) for change in changes],
        "Note": [_change_note(view, people[change.name]) for change in changes],
    }
    verb = "differs" if len(changes) == 1 else "differ"
    text = f"{capitalised(counted(len(changes), 'patient'))} {verb} from {signed}."
    return [Text(text=text), table("Changed proton fractions", cells)]


def _change_note(view: View, person: Person) -> str | None:
    if person.record.withdrawn:
        return f"withdrawn from {person.record.withdrawn}"
    if person.record.signed_dates is None:
        return "new"
    is_broken = any(promise.name == person.name for promise in view.analysis.broken_promises)
    return "promise broken" if is_broken else None


def unconfirmed_concerns(view: View) -> Iterator[Concern]:
    people = [person for person in view.people if person.unconfirmed]
    days = [day for person in people for day in person.unconfirmed]
    if days:
        text = (
            f"Nobody has confirmed {counted(len(days), 'past fraction')} of {counted(len(people), 'patient')}, "
            f"from {min(days)} on. The timetable rests on what is assumed for them."
        )
        yield Concern(text=text, severity="high", link=PAST, topic="unconfirmed")


def unconfirmed_blocks(view: View) -> list[Block]:
    people = [person for person in view.people if person.unconfirmed]
    if not people:
        return []
    counts = [Counter(past.modality for past in person.record.past if not past.confirmed) for person in people]
    cells: Cells = {
        "Patient": [person.name for person in people],
        "Taken as protons": [count["proton"] for count in counts],
        "Taken as photons": [count["photon"] for count in counts],
        "Days": [_spell_span(person.unconfirmed) for person in people],
    }
    note = (
        "A past day with no record is taken from the timetable signed for it, and else as photons, or as protons "
        "where there is no photon plan. Record the deliveries to confirm or correct them."
    )
    return [table("Past fractions with no record", cells, note)]
