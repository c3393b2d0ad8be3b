"""The part of a journal that bears on the courses that are not closed. A result holds it, and no more."""

from collections.abc import Collection, Sequence
from datetime import date

from rtalloc.centre.book.events import Capacity, Delivered, Entry, Omitted, Refer, Undo, keys_in


def closed_keys(entries: Sequence[Entry], today: date) -> set[str]:
    closed: set[str] = set()
    for entry in entries:
        closed.difference_update(entry.seen.reopened)
        if entry.seen.today <= today:
            closed.update(entry.seen.closed)
    return closed


def excerpt(entries: Sequence[Entry], closed: Collection[str], first_day: date) -> list[Entry]:
    """Keep every entry since the first that names such a course or follows `first_day`.

    Of the earlier ones, keep the first, which says when the journal began, and the capacity of days since then.
    """
    kept: list[Entry] = []
    numbers: set[int] = set()
    has_begun = False
    for entry in entries:
        event = entry.event
        named = {*keys_in(event), *entry.seen.listed, *entry.seen.courses}
        has_begun = has_begun or entry.seen.today > first_day or any(key not in closed for key in named)
        is_capacity = isinstance(event, Capacity) and event.last_day >= first_day
        is_undo = isinstance(event, Undo) and event.event in numbers
        if has_begun or is_capacity or is_undo or entry.number == 1:
            kept.append(_without(entry, closed))
            numbers.add(entry.number)
    return kept


def _without(entry: Entry, closed: Collection[str]) -> Entry:
    event = entry.event
    named = keys_in(event)
    if named and all(key in closed for key in named):
        event = Omitted()
    elif isinstance(event, Delivered):
        event = event.model_copy(update={"fractions": tuple(own for own in event.fractions if own.key not in closed)})
    elif isinstance(event, Refer):
        event = event.model_copy(update={"courses": _open(event.courses, closed)})
    seen = entry.seen
    fields = {name: _open(getattr(seen, name), closed) for name in ("listed", "courses", "counted_until", "closed")}
    return entry.model_copy(update={"event": event, "seen": seen.model_copy(update=fields)})


def _open(by_key: dict, closed: Collection[str]) -> dict:
    return {key: value for key, value in by_key.items() if key not in closed}
