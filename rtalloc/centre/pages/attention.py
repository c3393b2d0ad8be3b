"""What the signer must judge: broken promises, changes, the unconfirmed past, idle capacity and the exchange rate."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from rtalloc.centre.pages.reasons import CAUSES, spell_cause
from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.pages.view import CHANGES, IDLE, MEETING, PAST, PROMISES, WORTH, Person, View
from rtalloc.centre.records.reasons import CauseType
from rtalloc.centre.records.result import BrokenPromise, IdleDay, WorthRange
from rtalloc.centre.records.timetable import Timetable
from rtalloc.formats.spelling import spell_days
from rtalloc.report.blocks import Block, Concern, Text, table
from rtalloc.report.text import capitalised, counted, digits_apart, listed

LARGE_SHARE = 0.1  # of what can be booked
NEAR_FACTOR = 1.25  # an exchange rate this close to another allocation's is worth a second look


def spell_broken(promise: BrokenPromise, own_page: bool = False) -> str:
    causes = [spell_cause(each, promise.name if own_page else None) for each in promise.causes]
    return (
        f"{promise.lost_proton} of the {counted(promise.promised_proton, 'promised proton fraction')} cannot be given. "
        f"The cause{' is' if len(causes) == 1 else 's are'} {listed(list(dict.fromkeys(causes)))}."
    )


def _rule(rule: CauseType | None) -> str:
    if rule is None:
        return "the search, which stopped at its limit or tolerance"
    return "their own decisions" if rule == "decision" else CAUSES[rule]


def spell_idle(idle: Sequence[IdleDay], timetable: Timetable) -> Iterator[tuple[str, bool]]:
    """Yield a sentence for each rule that keeps somebody from empty capacity, and whether much is at stake."""
    bookings = {booking.name: booking for booking in timetable.bookings}
    for rule in dict.fromkeys(rule for day in idle for rule in day.kept_out.values()):
        waiting = [(day, [name for name, own in day.kept_out.items() if own == rule]) for day in idle]
        names = list(dict.fromkeys(name for _, each in waiting for name in each))
        resource = next(each for each in timetable.resources if each.name in bookings[names[0]].uses)
        usable = sum(
            min(day.left[resource.name], sum(bookings[name].uses.get(resource.name, 0) for name in each))
            for day, each in waiting
        )
        text = (
            f"{resource_label(resource.name)}: {usable:g} of the {sum(resource.bookable):g} that can be booked stay "
            f"empty on days when {listed(names)} would fit and gain. The cause is {_rule(rule)}."
        )
        yield text, usable > LARGE_SHARE * sum(resource.bookable)


def _losers(view: View) -> list[Person]:
    return [
        each for each in view.people if len(each.record.signed_dates or ()) > each.amount and not each.record.withdrawn
    ]


def concerns(view: View) -> Iterator[Concern]:
    analysis, broken = view.analysis, view.analysis.broken_promises
    for each in broken[:3]:
        text = f"The promise to {each.name} breaks: {spell_broken(each)}"
        yield Concern(text=text, severity="high", link=PROMISES, topic="promises")
    if others := [f"{each.name} ({each.lost_proton} lost)" for each in broken[3:]]:
        yield Concern(text=f"Promises also break to {listed(others)}.", severity="high", link=PROMISES)
    if unsure := [each for each in view.people if each.unconfirmed]:
        days = [day for each in unsure for day in each.unconfirmed]
        text = (
            f"Nobody has confirmed {counted(len(days), 'past fraction')} of {counted(len(unsure), 'patient')}, "
            f"from {min(days)} on. The timetable rests on what is assumed for them."
        )
        yield Concern(text=text, severity="high", link=PAST, topic="unconfirmed")
    if losers := [each for each in _losers(view) if each.name not in {one.name for one in broken}]:
        moves = [f"{each.name} ({len(each.record.signed_dates or ())} to {each.amount})" for each in losers]
        text = f"Signed proton fractions that were not yet promised are taken back from {listed(moves)}."
        yield Concern(text=text, link=CHANGES)
    begun = [each for each in view.people if each.booking.delivered_proton and each.promised is None]
    if stopped := [each.name for each in begun if each.booking.photon_dates and not each.amount]:
        text = f"Protons have begun but were never promised, and now stop, for {listed(stopped)}."
        yield Concern(text=f"{text} A decision can keep them.", severity="high", link=stopped[0])
    for text, is_large in spell_idle(analysis.idle, view.timetable):
        yield Concern(text=text, severity="high" if is_large else "low", link=IDLE, topic="idle")
    for worth in analysis.worth_ranges:
        ends = filter(None, (worth.lowest, worth.highest))
        is_near = any(1 / NEAR_FACTOR < end / worth.worth_per_gy < NEAR_FACTOR for end in ends)
        yield Concern(text=spell_worth(worth), severity="medium" if is_near else "low", link=WORTH)
    if analysis.untested:
        causes = listed([spell_cause(each) for each in analysis.untested])
        yield Concern(text=f"These possible reasons were not tested in time: {causes}.", severity="low", link=MEETING)


def spell_worth(worth: WorthRange) -> str:
    chosen, ends = 100 * worth.worth_per_gy, (worth.lowest, worth.highest)
    digits = max([3, *(digits_apart(100 * end, chosen, 3) for end in ends if end)])
    lowest, highest = (
        f"{100 * end:.{digits}f}" if end else f"{100 * tried:g} (the {word} tried)"
        for end, tried, word in zip(ends, worth.tried, ("least", "most"), strict=True)
    )
    return (
        f"For {worth.diagnosis.replace('_', ' ')}, the centre counts 1 Gy of tumour BED as {chosen:g} points of NTCP. "
        f"This allocation stays best from {lowest} to {highest} points a Gy."
    )


def promise_blocks(view: View) -> list[Block]:
    blocks: list[Block] = [
        Text(text=f"{each.name}: {spell_broken(each)}", style="warning") for each in view.analysis.broken_promises
    ]
    if blocks:
        text = (
            "No timetable loses fewer promised fractions. Without any one cause named, that patient would lose fewer."
        )
        blocks.append(Text(text=text, style="note"))
    to_promise = view.evidence.to_promise
    people = [each for each in view.people if each.is_active and (each.promised or to_promise.get(each.name))]
    cells: dict[str, list[Any]] = {
        "Patient": [each.name for each in people],
        "Promised so far": [each.promised for each in people],
        "Delivered": [each.booking.delivered_proton for each in people],
        "To come": [each.amount for each in people],
        "Signing promises": [to_promise.get(each.name) for each in people],
    }
    note = f"To those who have begun, or begin before {view.timetable.firm_until}. A later timetable may give more."
    return blocks + [table("Proton fractions in the whole course", cells, note)] * bool(people)


def change_blocks(view: View) -> list[Block]:
    if view.signature is None:
        return [Text(text="No timetable has been signed yet, so nothing is promised.")]
    changed, entry = [], view.signature
    for each in view.people:
        before, now = set(each.record.signed_dates or ()), set(each.booking.proton_dates)
        if before != now or (each.record.signed_dates is None and each.is_active):
            changed.append((each, before - now, now - before))
    signed = f"the timetable that {entry.by} signed on {entry.at:%Y-%m-%d} (event {entry.number})"
    if not changed:
        return [Text(text=f"No proton day to come differs from {signed}.")]
    cells: dict[str, list[Any]] = {
        "Patient": [each.name for each, *_ in changed],
        "Signed, to come": [None if (days := each.record.signed_dates) is None else len(days) for each, *_ in changed],
        "Now": [each.amount for each, *_ in changed],
        "Days dropped": [_days(dropped) for _, dropped, _ in changed],
        "Days added": [_days(added) for *_, added in changed],
        "Note": [_change_note(view, each) for each, *_ in changed],
    }
    text = f"{capitalised(counted(len(changed), 'patient'))} differ{'s' * (len(changed) == 1)} from {signed}."
    return [Text(text=text), table("Changed proton fractions", cells)]


def _days(days: set) -> str:
    return f"{len(days)} from {min(days)} to {max(days)}" if len(days) > 3 else spell_days(days)


def _change_note(view: View, person: Person) -> str | None:
    if person.record.withdrawn:
        return f"withdrawn from {person.record.withdrawn}"
    if person.record.signed_dates is None:
        return "new"
    return "promise broken" if person.name in {each.name for each in view.analysis.broken_promises} else None


def past_blocks(view: View) -> list[Block]:
    people = [each for each in view.people if each.unconfirmed]
    counts = [Counter(day.modality for day in each.record.past if not day.confirmed) for each in people]
    cells: dict[str, list[Any]] = {
        "Patient": [each.name for each in people],
        "Taken as protons": [each["proton"] for each in counts],
        "Taken as photons": [each["photon"] for each in counts],
        "Days": [_days(set(each.unconfirmed)) for each in people],
    }
    note = (
        "A past day with no record is taken from the timetable signed for it, and else as photons, or as protons "
        "where there is no photon plan. Record the deliveries to confirm or correct them."
    )
    return [table("Past fractions with no record", cells, note)] * bool(people)


def idle_blocks(view: View) -> list[Block]:
    idle = view.analysis.idle
    cells: dict[str, list[Any]] = {"Date": [f"{each.day} {each.day:%a}" for each in idle]}
    for resource in view.timetable.resources:
        cells[f"{resource_label(resource.name)} left"] = [f"{each.left[resource.name]:g}" for each in idle]
    cells["Too little for"] = [listed(each.too_little_for) or None for each in idle]
    for rule in dict.fromkeys(rule for day in idle for rule in day.kept_out.values()):
        kept_out = [[name for name, own in each.kept_out.items() if own == rule] for each in idle]
        cells[f"Kept out by {_rule(rule)}"] = [listed(names) or None for names in kept_out]
    note = "The patients named have photons that day, and would gain from protons."
    return [table("Days with capacity left", cells, note)] * bool(idle)
