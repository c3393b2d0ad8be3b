"""The journal's events, and what one of them would change, in words and tables."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import date

from rtalloc.centre.book.events import (
    NO_MAXIMUM,
    Amend,
    Capacity,
    Decided,
    Delivered,
    Entry,
    Event,
    Extra,
    Fraction,
    Omitted,
    Refer,
    Rows,
    Signed,
    Undo,
    Withdraw,
    undone_by,
)
from rtalloc.centre.book.rows import by_plan, differences
from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.settings.short import SLOTS
from rtalloc.formats.spelling import spell_days, spell_some
from rtalloc.report.blocks import Cells, Table, table
from rtalloc.report.text import counted

COURSES_SHOWN = 20


def spell_event(event: Event, entries: Sequence[Entry] = ()) -> str:
    """With the journal's entries, an undo says what it undoes."""
    match event:
        case Delivered(fractions=[fraction]):
            return _spell_fraction(fraction)
        case Delivered():
            source = f" ({event.sheet})" if event.sheet else ""
            return _spell_fractions(event.fractions) + source
        case Capacity():
            days = f"from {event.date} to {event.until}" if event.until else f"on {event.date:%A} {event.date}"
            return f"Capacity {days}: {_spell_capacity(event)}"
        case Refer():
            source = f" ({event.sheet})" if event.sheet else ""
            return f"Referred {spell_some(map(_spell_course, event.courses.values()), COURSES_SHOWN)}{source}"
        case Amend():
            return _spell_amendment(event)
        case Extra():
            return f"An extra fraction for {event.id} on {event.date:%A} {event.date}"
        case Omitted():
            return "An event of closed courses"
        case Withdraw():
            return f"{event.id} withdraws from {event.date}"
        case Decided():
            return f"Decision for {event.id}: {', '.join(_demands(event))}"
        case Signed():
            return f"Signed the timetable of {event.today}, result {event.result_hash[:12]}"
        case Undo() if event.fractions:
            return f"Undo of event {event.event}: {spell_some(map(_spell_fraction, event.fractions))}"
        case Undo():
            for entry in entries:
                if entry.number == event.event:
                    return f"Undo event {event.event} ({spell_event(entry.event)})"
            return f"Undo event {event.event}"


def _spell_fraction(fraction: Fraction) -> str:
    clock = f" at {fraction.time:%H:%M}" if fraction.time else ""
    dose = f", {fraction.dose_gy:g} Gy" if fraction.dose_gy else ""
    return f"{fraction.id} on {fraction.date}{clock}: {fraction.modality}{dose}"


def _spell_capacity(event: Capacity) -> str:
    if event.down:
        return "down"
    amounts = [_spell_amount(name, amount) for name, amount in event.amounts.items()]
    return ", ".join([*amounts, *(f"{_spell_amount(name, amount)} more" for name, amount in event.more.items())])


def _spell_course(course: Rows) -> str:
    cells = {column: cell for row in course.rows for column, cell in row.items()}
    diagnosis = f"{cells['diagnosis']}, ".replace("_", " ") if "diagnosis" in cells else ""
    return f"{course.id} ({diagnosis}{_spell_cell(cells['fractions'])} fractions from {cells['start_date']})"


def _spell_cell(cell: float | str) -> str:
    return f"{cell:.12g}" if isinstance(cell, float) else cell or "empty"


def _spell_cells(cells: Mapping[str, float | str]) -> list[str]:
    return [f"{column} = {_spell_cell(cell)}" for column, cell in cells.items()]


def _spell_amendment(event: Amend) -> str:
    changes = _spell_cells(event.changes)
    if event.new_id:
        changes.append(f"the ID is {event.new_id}")
    replan = f", with new plans from {event.from_date}" if event.from_date else ""
    return f"Amended {event.id}{replan}: {', '.join(changes)}".removesuffix(": ")


def spell_entered(entries: Sequence[Entry]) -> dict[int, list[str]]:
    """Return what the roster brought into the book with each event, by its number."""
    listed: dict[str, Rows] = {}
    found: dict[int, list[str]] = {}
    for entry in sorted(entries, key=lambda entry: entry.number):
        texts = found.setdefault(entry.number, [])
        for key, rows in (entry.seen.listed | dict.fromkeys(entry.seen.dropped)).items():
            before = listed.pop(key, None)
            if rows:
                listed[key] = rows
                texts.append(_spell_edit(before, rows) if before else f"new: {_spell_course(rows)}")
            elif before:
                texts.append(f"removed: {before.id}")
    return found


def _spell_edit(before: Rows, after: Rows) -> str:
    old = by_plan(before.rows)
    new = by_plan(after.rows)
    changes = [text for plan, cells in new.items() for text in _spell_cells(differences(old.get(plan, {}), cells))]
    changes += [f"no replan from {plan}" for plan in old.keys() - new.keys()]
    if before.id != after.id:
        changes.append(f"was {before.id}")
    return f"edited: {after.id} ({', '.join(changes)})"


def _spell_amount(resource: str, amount: float) -> str:
    if resource == SLOTS and amount.is_integer():
        return counted(int(amount), "slot")
    return f"{resource_label(resource).lower()} {amount:g}"


def _spell_fractions(fractions: Sequence[Fraction]) -> str:
    days = sorted({fraction.date for fraction in fractions})
    span = f"on {days[0]}" if len(days) == 1 else f"from {days[0]} to {days[-1]}"
    counts = Counter(fraction.modality for fraction in fractions)
    text = f"Fractions {span}: " + ", ".join(f"{count} {modality}" for modality, count in counts.items())
    missed: dict[str, list[date]] = {}
    for fraction in fractions:
        if fraction.modality == "missed":
            missed.setdefault(fraction.id, []).append(fraction.date)
    if missed:
        text += f". Missed by {'; '.join(f'{name} on {spell_days(own)}' for name, own in missed.items())}"
    return text


def _demands(event: Decided) -> Iterator[str]:
    if event.min_proton:
        yield f"at least {counted(event.min_proton, 'proton fraction')} in the course"
    elif event.min_proton == 0 and event.max_proton is None:
        yield "no least number of proton fractions"
    if event.max_proton == 0:
        yield "no protons"
    elif event.max_proton == NO_MAXIMUM:
        yield "no maximum"
    elif event.max_proton and event.min_proton:
        yield f"at most {event.max_proton}"
    elif event.max_proton:
        yield f"at most {counted(event.max_proton, 'proton fraction')} in the course"
    if event.min_if_any is not None:
        yield f"no protons or at least {event.min_if_any}"
    if event.pinned_dates:
        yield f"protons on {spell_days(event.pinned_dates)}"
    if event.blocked_dates:
        yield f"no protons on {spell_days(event.blocked_dates)}"


def log_table(entries: Sequence[Entry]) -> Table:
    undone = undone_by(entries)
    entered = spell_entered(entries)
    cells: Cells = {
        "Event": [entry.number for entry in entries],
        "When (UTC)": [f"{entry.at:%Y-%m-%d %H:%M}" for entry in entries],
        "Who": [entry.by for entry in entries],
        "What": [_spell_logged(entry.event, undone.get(entry.number)) for entry in entries],
        "Why": [entry.reason for entry in entries],
        "Entered from the roster": [spell_some(entered[entry.number], COURSES_SHOWN) or None for entry in entries],
    }
    return table("The log", cells)


def _spell_logged(event: Event, undo_number: int | None) -> str:
    text = spell_event(event)
    return f"{text} (undone by event {undo_number})" if undo_number else text
