"""Typed keys as events of this centre: each names its course, and says what was meant."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.events import (
    Amend,
    Capacity,
    Cells,
    Decided,
    Delivered,
    Event,
    Extra,
    Fraction,
    Refer,
    Rows,
    Undo,
    Withdraw,
    in_force,
    undone_by,
)
from rtalloc.centre.book.fold import CourseRecord
from rtalloc.centre.book.roster import COUNTS, Listing, listing_of, read_count, read_roster
from rtalloc.centre.book.rows import cells_of, is_of_plan, rows_of
from rtalloc.centre.recording.typed import (
    DayKeys,
    DecisionKeys,
    FractionKeys,
    UndoKeys,
    read_capacity_keys,
    read_keys,
    require_known_keys,
)
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.sheets import Row, typed_row
from rtalloc.notices import warn

TypedKeys = Mapping[str, Any]


def typed_event(centre: Centre, name: str, keys: TypedKeys) -> Event:
    if name not in _EVENTS:
        raise InputError(f"There is no event '{name[:40]}'. {suggestion(name, [*_EVENTS, 'sign'])}")
    return _EVENTS[name](centre, keys)


def only_path(event: str, keys: TypedKeys, key: str) -> Path:
    if set(keys) != {key} or not keys[key]:
        raise InputError(f"{event}: give {key}=PATH, and no other key.")
    return Path(keys[key]).expanduser()


def _course(centre: Centre, event: str, name: str, day: date | None = None) -> CourseRecord:
    """Return the patient's course of that day or, with no day, the one under that name in the results."""
    named = centre.pasts[name].record if name in centre.patients else None
    if named and (day is None or name != named.id):
        return named
    found = centre.course_on(name, day or date.max)
    if found is None or not found.rows:
        raise InputError(f"{event}: the book has no patient '{name[:80]}'. Check the ID and its leading zeros.")
    return found


def typed_fractions(centre: Centre, rows: Sequence[TypedKeys]) -> Delivered:
    fractions = []
    for typed in (read_keys(FractionKeys, "delivered", keys) for keys in rows):
        record = _course(centre, "delivered", typed.id, typed.date)
        fractions.append(Fraction(**dict(typed) | record.as_named()))
    return Delivered(fractions=tuple(fractions))


def _capacity(centre: Centre, keys: TypedKeys) -> Capacity:
    """With every one of several resources at 0, the day is lost as a whole."""
    typed = read_capacity_keys(keys)
    is_all_zero = len(typed.amounts) > 1 and typed.amounts == dict.fromkeys(centre.settings.resources, 0)
    return Capacity.model_validate(dict(typed) | {"down": typed.down or is_all_zero})


def _withdraw(centre: Centre, keys: TypedKeys) -> Withdraw:
    typed = read_keys(DayKeys, "withdraw", keys)
    return Withdraw(date=typed.date, **_course(centre, "withdraw", typed.id, typed.date).as_named())


def _extra(centre: Centre, keys: TypedKeys) -> Extra:
    typed = read_keys(DayKeys, "extra", keys)
    return Extra(date=typed.date, **_course(centre, "extra", typed.id, typed.date).as_named())


def _decision(centre: Centre, keys: TypedKeys) -> Decided:
    typed = read_keys(DecisionKeys, "decision", keys)
    return Decided(**dict(typed) | _course(centre, "decision", typed.id).as_named())


def _undo(centre: Centre, keys: TypedKeys) -> Undo:
    typed = read_keys(UndoKeys, "undo", keys)
    number = typed.event
    entries = centre.reopening((), reads_all=True).book.entries
    if number > len(entries):
        raise InputError(f"There is no event {number}: the journal holds {len(entries)}. See `rtalloc log`.")
    event = entries[number - 1].event
    if isinstance(event, Undo):
        raise InputError(f"Event {number} is itself an undo. To bring event {event.event} back, record it again.")
    if number in undone_by(entries):
        raise InputError(f"Event {number} is undone already. See `rtalloc log`.")
    if typed.id is None and typed.date is None:
        if isinstance(event, Decided):
            _warn_of_later_promise(centre.book.courses[event.key], number)
        return Undo(event=number)
    standing = next(entry.event for entry in in_force(entries) if entry.number == number)
    chosen = tuple(
        fraction
        for fraction in (standing.fractions if isinstance(standing, Delivered) else ())
        if typed.id in (None, fraction.id, centre.book.courses[fraction.key].id) and typed.date in (None, fraction.date)
    )
    if not chosen:
        raise InputError(f"undo: event {number} holds no such fraction that still stands. See `rtalloc log`.")
    return Undo(event=number, fractions=chosen)


def _warn_of_later_promise(record: CourseRecord, number: int) -> None:
    for signature in record.signatures[-1:]:
        promised = signature.sign.promised.get(signature.name)
        if signature.number > number and promised is not None and not record.closure:
            warn(
                f"The timetable was signed with this decision (event {signature.number}), and its promises stand: "
                f"{signature.name} was promised {promised} proton fractions, and the others theirs. "
                "To change that, record a new decision, or undo the signature too.",
                severity="high",
            )


def _typed_row(centre: Centre, event: str, keys: TypedKeys, also: Sequence[str] = ()) -> Row:
    require_known_keys(event, keys, [*dict.fromkeys(centre.reader.columns), *also])
    cells = {"id": ""} | {key: str(value).strip() for key, value in keys.items()}
    return typed_row(event, cells, centre.settings.date_order)


def _refer(centre: Centre, keys: TypedKeys) -> Refer:
    settings = centre.settings
    if "sheet" in keys:
        path = only_path("refer", keys, "sheet")
        listings = read_roster(path, centre.reader.columns, settings.date_order, settings.encoding).courses
        return Refer(courses=_referred(centre, listings), sheet=path.name)
    row = _typed_row(centre, "refer", keys)
    return Refer(courses=_referred(centre, [listing_of(row.text("id"), [row])]))


def _referred(centre: Centre, listings: Sequence[Listing]) -> dict[str, Rows]:
    courses: dict[str, Rows] = {}
    for listing in listings:
        courses[centre.book.new_key(listing.name, courses)] = rows_of(listing, centre.reader.columns)
    return courses


def _amend(centre: Centre, keys: TypedKeys) -> Amend:
    row = _typed_row(centre, "amend", keys, also=["new_id"])
    record = _course(centre, "amend", row.text("id"))
    columns = [key for key in keys if key not in ("id", "new_id", "from_date")]
    changes: Cells = dict.fromkeys(columns, "")
    changes |= cells_of(row, columns)
    changes |= {column: read_count(row, column) or 0 for column in COUNTS if not row.blank(column)}
    new_id = None if row.blank("new_id") else row.text("new_id")
    is_bed = centre.is_scored_by_bed(record.key)
    is_bed_replan = is_bed and not row.blank("from_date")  # its doses are in its plans, and in no column
    if not (changes or new_id or is_bed_replan):
        raise InputError("amend: say what changes, as in fractions=30 or new_id=0042.")
    from_date = None
    if is_bed_replan or any(map(is_of_plan, changes)):
        from_date = _first_untreated_day(centre, record) if row.blank("from_date") else row.date("from_date")
    elif not row.blank("from_date"):
        raise row.error("from_date", "only doses change from a date. Give the new plans' doses too, or leave it out.")
    return Amend(changes=changes, from_date=from_date, new_id=new_id, **record.as_named())


def _first_untreated_day(centre: Centre, record: CourseRecord) -> date | None:
    """None: nothing has been given, so that new doses are a correction of the whole course."""
    past = centre.courses.get(record.key)
    if past and not past.fractions and len(record.rows) == 1:
        return None
    has_had_today = past is not None and any(day == centre.today for day, _ in past.given)
    return centre.today + timedelta(days=has_had_today)


_EVENTS: dict[str, Callable[[Centre, TypedKeys], Event]] = {
    "refer": _refer,
    "amend": _amend,
    "delivered": lambda centre, keys: typed_fractions(centre, [keys]),
    "capacity": _capacity,
    "extra": _extra,
    "withdraw": _withdraw,
    "decision": _decision,
    "undo": _undo,
}
