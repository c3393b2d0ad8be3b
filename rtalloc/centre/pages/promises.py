"""The promises: those that break and why, and those that signing would make."""

from collections.abc import Iterator, Mapping

from rtalloc.centre.pages.reasons import spell_cause
from rtalloc.centre.pages.view import PROMISES, Person, View
from rtalloc.centre.records.result import BrokenPromise
from rtalloc.report.blocks import Block, Cells, Concern, Text, table
from rtalloc.report.text import counted, listed

SPELT_OUT = 3  # on the first screen


def spell_broken(promise: BrokenPromise, own_page: bool = False) -> str:
    causes = [spell_cause(cause, promise.name if own_page else None) for cause in promise.causes]
    return (
        f"{promise.lost_proton} of the {counted(promise.promised_proton, 'promised proton fraction')} cannot be given. "
        f"The {'cause is' if len(causes) == 1 else 'causes are'} {listed(list(dict.fromkeys(causes)))}."
    )


def promise_concerns(view: View) -> Iterator[Concern]:
    broken = view.analysis.broken_promises
    for promise in broken[:SPELT_OUT]:
        text = f"The promise to {promise.name} breaks: {spell_broken(promise)}"
        yield Concern(text=text, severity="high", link=PROMISES, topic="promises")
    others = [f"{promise.name} ({promise.lost_proton} lost)" for promise in broken[SPELT_OUT:]]
    if others:
        text = f"Promises also break to {listed(others)}."
        yield Concern(text=text, severity="high", link=PROMISES, topic="promises")


def stopped_protons_concerns(view: View) -> Iterator[Concern]:
    begun = (person for person in view.people if person.booking.delivered_proton and person.promised is None)
    stopped = [person.name for person in begun if person.booking.photon_dates and not person.amount]
    if stopped:
        text = f"Protons have begun but were never promised, and now stop, for {listed(stopped)}."
        yield Concern(text=f"{text} A decision can keep them.", severity="high", link=stopped[0], rows=stopped)


def _has_a_stake(person: Person, to_promise: Mapping[str, int]) -> bool:
    return bool(person.promised or to_promise.get(person.name) or (person.lent and person.name in to_promise))


def promise_blocks(view: View) -> Iterator[Block]:
    for promise in view.analysis.broken_promises:
        yield Text(text=f"{promise.name}: {spell_broken(promise)}", style="warning")
    if view.analysis.broken_promises:
        text = (
            "No timetable loses fewer promised fractions. Without any one cause named, that patient would lose fewer."
        )
        yield Text(text=text, style="note")
    to_promise = view.evidence.to_promise or {}
    people = [person for person in view.people if person.is_active and _has_a_stake(person, to_promise)]
    if not people:
        return
    cells: Cells = {
        "Patient": [person.name for person in people],
        "Promised so far": [person.promised for person in people],
        "Delivered": [person.booking.delivered_proton for person in people],
        "To come": [person.amount for person in people],
        "Of those, lent": [person.lent for person in people],
        "Signing promises": [to_promise.get(person.name) for person in people],
    }
    note = f"To those who have begun, or begin before {view.timetable.firm_until}. A later timetable may give more."
    yield table("Proton fractions in the whole course", cells, note)
