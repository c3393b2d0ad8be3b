"""The journal's events, and what one of them would change, in words and tables."""

from collections import Counter
from collections.abc import Iterator, Sequence

from rtalloc.centre.book.events import Capacity, Decided, Delivered, Entry, Event, Fraction, Signed, Undo, Withdraw
from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.settings.short import SLOTS
from rtalloc.formats.spelling import spell_days
from rtalloc.report.blocks import Cells, Table, table
from rtalloc.report.text import counted


def spell_event(event: Event, entries: Sequence[Entry] = ()) -> str:
    """With the journal's entries, an undo says what it undoes."""
    match event:
        case Delivered(fractions=[fraction]):
            dose = f", {fraction.dose_gy:g} Gy" if fraction.dose_gy else ""
            return f"{fraction.id} on {fraction.date}: {fraction.modality}{dose}"
        case Delivered():
            source = f" ({event.sheet})" if event.sheet else ""
            return _spell_fractions(event.fractions) + source
        case Capacity():
            days = f"from {event.date} to {event.until}" if event.until else f"on {event.date:%A} {event.date}"
            amounts = (_spell_amount(name, amount) for name, amount in event.amounts.items())
            return f"Capacity {days}: {', '.join(amounts)}"
        case Withdraw():
            return f"{event.id} withdraws from {event.date}"
        case Decided():
            return f"Decision for {event.id}: {', '.join(_demands(event))}"
        case Signed():
            return f"Signed the timetable of {event.today}, result {event.result_hash[:12]}"
        case Undo():
            for entry in entries:
                if entry.number == event.event:
                    return f"Undo event {event.event} ({spell_event(entry.event)})"
            return f"Undo event {event.event}"


def _spell_amount(resource: str, amount: float) -> str:
    if resource == SLOTS and amount.is_integer():
        return counted(int(amount), "slot")
    return f"{resource_label(resource).lower()} {amount:g}"


def _spell_fractions(fractions: Sequence[Fraction]) -> str:
    days = sorted({fraction.date for fraction in fractions})
    span = f"on {days[0]}" if len(days) == 1 else f"from {days[0]} to {days[-1]}"
    counts = Counter(fraction.modality for fraction in fractions)
    return f"Fractions {span}: " + ", ".join(f"{count} {modality}" for modality, count in counts.items())


def _demands(event: Decided) -> Iterator[str]:
    if event.min_proton:
        yield f"at least {counted(event.min_proton, 'proton fraction')} in the course"
    elif event.min_proton == 0 and event.max_proton is None:
        yield "no least number of proton fractions"
    if event.max_proton == 0:
        yield "no protons"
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


def undone_by(entries: Sequence[Entry]) -> dict[int, int]:
    return {entry.event.event: entry.number for entry in entries if isinstance(entry.event, Undo)}


def log_table(entries: Sequence[Entry]) -> Table:
    undone = undone_by(entries)
    cells: Cells = {
        "Event": [entry.number for entry in entries],
        "When (UTC)": [f"{entry.at:%Y-%m-%d %H:%M}" for entry in entries],
        "Who": [entry.by for entry in entries],
        "What": [_spell_logged(entry.event, undone.get(entry.number)) for entry in entries],
        "Why": [entry.reason for entry in entries],
    }
    return table("The log", cells)


def _spell_logged(event: Event, undo_number: int | None) -> str:
    text = spell_event(event)
    return f"{text} (undone by event {undo_number})" if undo_number else text
