"""The journal's events, and what one of them would change, in words and tables."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from rtalloc.centre.book.events import Capacity, Decided, Delivered, Entry, Event, Signed, Undo, Withdraw
from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.records.comparison import Change, Comparison
from rtalloc.core.pages.verdict import objective_name
from rtalloc.core.records.saved import Saved, Terms
from rtalloc.formats.spelling import spell_days
from rtalloc.report.blocks import Block, Column, Table, Text, table
from rtalloc.report.text import cell_text, counted, digits_apart, listed, with_unit


def spell_event(event: Event, entries: Sequence[Entry] = ()) -> str:
    """With the journal's entries, an undo says what it undoes."""
    match event:
        case Delivered(fractions=[one]):
            dose = f", {one.dose_gy:g} Gy" if one.dose_gy else ""
            return f"{one.id} on {one.date}: {one.modality}{dose}"
        case Delivered():
            counts = ", ".join(f"{n} {word}" for word, n in Counter(each.modality for each in event.fractions).items())
            first, last = (end(each.date for each in event.fractions) for end in (min, max))
            days = f"on {first}" if first == last else f"from {first} to {last}"
            return f"Fractions {days}: {counts}" + (f" ({event.sheet})" if event.sheet else "")
        case Capacity():
            days = f"from {event.date} to {event.until}" if event.until else f"on {event.date:%A} {event.date}"
            amounts = (f"{resource_label(name).lower()} {amount:g}" for name, amount in event.amounts.items())
            return f"Capacity {days}: {', '.join(amounts)}"
        case Withdraw():
            return f"{event.id} withdraws from {event.date}"
        case Decided():
            return f"Decision for {event.id}: {', '.join(_demands(event))}"
        case Signed():
            return f"Signed the timetable of {event.today}, result {event.result_hash[:12]}"
        case Undo():
            undone = [f" ({spell_event(entry.event)})" for entry in entries if entry.number == event.event]
            return f"Undo event {event.event}{''.join(undone)}"


def _demands(event: Decided) -> list[str]:
    said = [f"at least {counted(event.min_proton, 'proton fraction')} in the course"] if event.min_proton else []
    said += ["no least number of proton fractions"] * (event.min_proton == 0 and event.max_proton is None)
    if event.max_proton == 0:
        said.append("no protons")
    elif event.max_proton is not None:
        most = event.max_proton if event.min_proton else f"{counted(event.max_proton, 'proton fraction')} in the course"
        said.append(f"at most {most}")
    if event.min_if_any is not None:
        said.append(f"no protons or at least {event.min_if_any}")
    dates = {"protons": event.pinned_dates, "no protons": event.blocked_dates}
    return said + [f"{what} on {spell_days(days)}" for what, days in dates.items() if days]


def undone_by(entries: Sequence[Entry]) -> dict[int, int]:
    return {entry.event.event: entry.number for entry in entries if isinstance(entry.event, Undo)}


def log_table(entries: Sequence[Entry]) -> Table:
    undone = undone_by(entries)
    rows: list[list[Any]] = [
        [
            entry.number,
            f"{entry.at:%Y-%m-%d %H:%M}",
            entry.by,
            spell_event(entry.event) + (f" (undone by event {undone[entry.number]})" if entry.number in undone else ""),
            entry.reason,
        ]
        for entry in entries
    ]
    columns = [Column(label=label) for label in ("Event", "When (UTC)", "Who", "What", "Why")]
    return Table(title="The log", columns=columns, rows=rows)


def comparison_blocks(found: Comparison, after: Saved) -> list[Block]:
    """Broken promises come first, then who loses and who wins."""
    terms = after.case.terms
    changes = sorted([*found.changes, *found.recounted], key=lambda each: -abs(each.course_after - each.course_before))
    losers = [each for each in changes if each.course_after < each.course_before]
    winners = [each for each in changes if each.course_after > each.course_before]
    if found.objective_before is None:
        opening = "Without this there is no timetable to compare with."
    elif winners or losers:
        opening = f"More protons for {_names(winners)}. Fewer for {_names(losers)}."
    else:
        opening = "Every course keeps its number of proton fractions."
    if broken := [each.name for each in found.broken_promises if each.lost_after > each.lost_before]:
        text = f"It breaks the promise to {listed(broken)}."
        blocks: list[Block] = [Text(text=opening, style="lead"), Text(text=text, style="warning")]
    else:
        blocks = [Text(text=f"{opening} It breaks no promise.", style="lead")]
    blocks.append(Text(text=_totals(found, objective_name(after), terms)))
    if not found.proved:
        text = "Not proved best: a change below may come from where a search stopped, and not from this event."
        blocks.append(Text(text=text, style="warning"))
    if found.broken_promises:
        cells: dict[str, list[Any]] = {
            "Patient": [each.name for each in found.broken_promises],
            "Protons promised": [each.promised_proton for each in found.broken_promises],
            "Short without this": [each.lost_before for each in found.broken_promises],
            "Short with this": [each.lost_after for each in found.broken_promises],
        }
        blocks.append(table("Promises", cells))
    for title, some in {"Who loses": losers, "Who wins": winners}.items():
        blocks += [_changes_table(title, some, found, terms)] if some else []
    if losers or winners:
        direction = "falls" if found.goal == "min" else "rises"
        text = (
            f"The fractions are the whole course's, delivered ones too. Gain is how far the {terms.value} {direction}."
        )
        blocks.append(Text(text=text, style="note"))
    if found.moved:
        blocks.append(Text(text=f"The same number of protons on other days: {listed(found.moved, 20)}."))
    return blocks


def _names(changes: list[Change]) -> str:
    return listed([each.name for each in changes]) or "nobody"


def _totals(found: Comparison, name: str, terms: Terms) -> str:
    before, after = found.objective_before, found.objective_after
    if after is None:
        return f"The {name} is not known yet."
    digits = terms.digits if before is None else digits_apart(terms.shown(before), terms.shown(after), terms.digits)

    def spelt(value: float) -> str:
        return with_unit(cell_text(terms.shown(value), digits), terms.unit)

    if before is None or math.isclose(before, after, rel_tol=1e-9):
        text = f"The {name} {'is' if before is None else 'stays'} {spelt(after)}."
    else:
        text = f"The {name} goes from {spelt(before)} to {spelt(after)}"
        if found.resized:
            text += f", but is not like for like: the course of {listed(found.resized)} changes in length."
        else:
            verb = "lose" if found.gain(before, after) < 0 else "gain"
            text += f", so all patients together {verb} {spelt(abs(after - before))}."
    if not found.proved and found.bound_after is not None and found.gain(after, found.bound_after) > 0:
        side = "below" if found.goal == "min" else "above"
        text += (
            f" No timetable goes {side} {spelt(found.bound_after)}, a gap of {spelt(abs(after - found.bound_after))}."
        )
    return text


def _changes_table(title: str, changes: list[Change], found: Comparison, terms: Terms) -> Table:
    def gain(each: Change) -> float | None:
        if each.value_before is None or each.value_after is None or each.name in found.resized:
            return None
        return terms.shown(found.gain(each.value_before, each.value_after))

    cells: dict[str, list[Any]] = {
        "Patient": [each.name for each in changes],
        "Diagnosis": [each.diagnosis.replace("_", " ") or None for each in changes],
        "Protons before": [each.course_before for each in changes],
        "Protons after": [each.course_after for each in changes],
        f"Gain ({terms.unit})": list(map(gain, changes)),
    }
    return table(title, cells, digits=terms.digits)
