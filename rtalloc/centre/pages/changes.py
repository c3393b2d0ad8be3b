"""What differs from the signed timetable, and the past fractions that nobody has confirmed."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import date

from rtalloc.centre.pages.timetable import room_label
from rtalloc.centre.pages.view import CHANGES, PAST, View
from rtalloc.centre.records.changes import Change, ChangeCause, Slot, Why
from rtalloc.formats.spelling import spell_days
from rtalloc.report.blocks import Block, Cells, Column, Concern, Table, Text, table
from rtalloc.report.text import capitalised, counted, listed

CAUSES: dict[ChangeCause, str] = {
    "new": "A new course",
    "removed": "No longer listed",
    "withdrawn": "Withdrawn",
    "start": "The course starts on another day",
    "prescription": "Another number of fractions is left to give",
    "closed": "The centre is closed",
    "opened": "The day has been opened",
    "extra": "An extra fraction",
    "extra_lost": "The extra fraction is undone, or no longer fits",
    "six_hours": "The day's two fractions must lie six hours apart",
    "weekdays": "The course has other treatment days",
    "lost_day": "Makes up for a day without its fraction",
    "gained_day": "The course ends sooner, for a fraction on another day",
    "lost_protons": "Makes up for a lost proton day",
    "gained_protons": "Has protons on another day instead",
    "capacity": "The day has less capacity than usual",
    "more_capacity": "The day has more capacity",
    "decision": "A decision for this patient",
    "blocked": "The day is blocked for protons",
    "not_ready": "The proton plan is not ready",
    "hours": "The patient's hours",
    "room_hours": "The room's opening hours",
    "room": "Another room, or a room with another clock",
    "length": "The fraction takes longer",
    "whole_course": "A whole course: this day follows its others",
    "gave_way": "Makes room for {others}",
    "recalled": "Lent, and recalled for {others}",
    "freed": "Takes the place that {others} left",
    "rebooked": "The best timetable is another, after a change to the case or to other courses",
    "unknown": "Not recorded",
}
KNOWN_TO_THE_PATIENT = ("new", "removed", "withdrawn")


def _spell_span(days: Collection[date]) -> str:
    return f"{len(days)} from {min(days)} to {max(days)}" if len(days) > 3 else spell_days(days)


def _spell_slot(slot: Slot | None, names_room: bool, why: Why) -> str:
    if slot is None:
        return "no protons" if why.cause == "unknown" else "no fraction"  # an older result compared proton days only
    at = f" at {slot.starts:%H:%M}" if slot.starts else ""
    room = f" in {room_label(slot.room)}" if slot.room and names_room else ""
    return f"{slot.modality}s{at}{room}"


def spell_why(why: Why) -> str:
    text = CAUSES[why.cause].format(others=listed(why.others))
    return f"{text} (event {why.event})" if why.event else text


def _names(changes: Iterable[Change]) -> list[str]:
    return list(dict.fromkeys(change.name for change in changes))


def change_concerns(view: View) -> Iterator[Concern]:
    changes = view.analysis.signed_changes
    explained = {promise.name for promise in view.analysis.broken_promises}
    explained |= {change.name for change in changes if change.why.cause in ("withdrawn", "removed")}
    gains: Counter[str] = Counter()
    for change in changes:
        gains[change.name] += change.proton_gain
    losses = [
        f"{person.name} ({person.amount - gains[person.name]} to {person.amount})"
        for person in view.people
        if gains[person.name] < 0 and person.name not in explained
    ]
    if losses:
        text = f"Signed proton fractions that were not yet promised are taken back from {listed(losses)}."
        takers = dict.fromkeys(name for own in changes if own.why.cause == "recalled" for name in own.why.others)
        if takers:
            text += f" The lent minutes go to {listed(list(takers))}."
        yield Concern(text=text, link=CHANGES, rows=_names(changes))
    moved = [change for change in changes if change.is_of_time]
    if moved:
        first = min(change.day for change in moved)
        verb = "has" if len(moved) == 1 else "have"
        text = f"{counted(len(moved), 'signed appointment')} {verb} another time, from {first} on."
        yield Concern(text=f"{text} Tell {listed(_names(moved))}.", link=CHANGES, rows=_names(moved))
    other_days = [
        change for change in changes if not change.is_of_time and change.why.cause not in KNOWN_TO_THE_PATIENT
    ]
    if other_days:
        text = f"Days or modalities differ from the signed timetable for {listed(_names(other_days))}."
        yield Concern(text=text, link=CHANGES, rows=_names(other_days))


def change_blocks(view: View) -> list[Block]:
    entry = view.signature
    if entry is None:
        return [Text(text="No timetable has been signed yet, so nothing is promised.")]
    signed = f"the timetable that {entry.by} signed on {entry.at:%Y-%m-%d} (event {entry.number})"
    changes = view.analysis.signed_changes
    if not changes:
        what = "No day or time" if view.timetable.keeps_times else "No proton day"
        return [Text(text=f"{what} to come differs from {signed}.")]
    patients = len(_names(changes))
    verb = "differs" if patients == 1 else "differ"
    return [Text(text=f"{capitalised(counted(patients, 'patient'))} {verb} from {signed}."), changes_table(changes)]


def changes_table(changes: Sequence[Change]) -> Table:
    """A row for the days on which a patient has the same change, for the same cause."""
    slots = (slot for change in changes for slot in (change.signed, change.now))
    names_room = len({slot.room for slot in slots if slot and slot.room}) > 1
    days: dict[tuple[str, str, str, str], list[date]] = defaultdict(list)
    for change in changes:
        signed = _spell_slot(change.signed, names_room, change.why)
        now = _spell_slot(change.now, names_room, change.why)
        days[change.name, signed, now, spell_why(change.why)].append(change.day)
    return Table(
        title="Changed appointments",
        columns=[Column(label=label) for label in ("Patient", "Days", "Signed", "Now", "Cause")],
        rows=[[name, _spell_span(own), *words] for (name, *words), own in days.items()],
    )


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
