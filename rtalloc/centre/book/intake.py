"""The roster as a way into the book: which course each row is, and whether an edit fits what is on record."""

from collections.abc import Collection, Iterator, Sequence
from datetime import date

from rtalloc.centre.book.book import Book
from rtalloc.centre.book.events import Rows
from rtalloc.centre.book.fold import CourseRecord
from rtalloc.centre.book.past import Past, past_as_entered
from rtalloc.centre.book.roster import Listing, Roster
from rtalloc.centre.book.rows import by_plan, differences, rows_of, start_of
from rtalloc.errors import InputError
from rtalloc.formats.sheets import normalise
from rtalloc.notices import warn


def take_in(book: Book, roster: Roster, columns: Collection[str]) -> tuple[Book, dict[str, Listing]]:
    """Return the book with the roster's changes pending, and the roster's courses that are not closed, by key."""
    kept_columns = [column for column in roster.sheet.columns if column in columns]
    listings = _by_key(book, roster.courses)
    still_open = {}
    changed: dict[str, Rows | None] = {}
    for key, listing in listings.items():
        record = book.courses.get(key)
        if record and record.closure:
            _warn_of_late_edit(record, listing)
            continue
        still_open[key] = listing
        rows = rows_of(listing, kept_columns)
        if record is None or rows != record.listed:
            changed[key] = rows
            if record:
                _require_no_contradiction(book, record, listing, rows)
    removed = [own for own in book.courses.values() if own.listed and not own.closure and own.key not in listings]
    newcomers = [listing for key, listing in listings.items() if key not in book.courses]
    dropped = []
    for record in removed:
        if _is_on_record(book, record):
            _require_ended(book, record, roster, newcomers)
            changed[record.key] = None
        else:
            dropped.append(record.key)
    return book.with_pending(listed=changed, dropped=tuple(dropped)), still_open


def _warn_of_late_edit(record: CourseRecord, listing: Listing) -> None:
    """Only the start and the fractions are compared, so that a closed course's row costs next to nothing."""
    known = [rows for rows in (record.rows, record.listed and record.listed.rows) if rows]
    if known and listing.start not in _starts(record):
        change = f"start_date={listing.start}"
    elif known and all(cells.get("fractions") != listing.fractions for rows in known for cells in rows):
        change = f"fractions={listing.fractions}"
    else:
        return
    text = f"The course of {record.id} is closed, so the edit of row {listing.row.line} does not count."
    warn(f"{text} Put it back or, if it is right, record it: amend id={record.id} {change}", severity="high")


def _by_key(book: Book, listings: Sequence[Listing]) -> dict[str, Listing]:
    """A row is the course with its ID and start, else an edit of the patient's last course, else a new one."""
    unclaimed: dict[str, list[CourseRecord]] = {}  # by each ID under which the roster may list them
    records = (record for record in book.courses.values() if not record.is_void)
    listed = {(listing.name, listing.start) for listing in listings}
    for record in sorted(records, key=lambda record: record.start or date.min):
        former_id = record.listed.id if record.listed else record.id
        has_followed = former_id != record.id and any((record.id, start) in listed for start in _starts(record))
        for patient_id in {record.id} if has_followed else {record.id, former_id}:
            unclaimed.setdefault(patient_id, []).append(record)
    found: dict[str, Listing] = {}
    others = []
    for listing in listings:
        own = unclaimed.get(listing.name, [])
        same = next((record for record in own if listing.start in _starts(record) and record.key not in found), None)
        if same:
            found[same.key] = listing
        else:
            others.append(listing)
    for listing in others:
        free = [record for record in unclaimed.get(listing.name, ()) if record.key not in found]
        is_edit = free and not _follows(book, free[-1], listing.start)
        found[free[-1].key if is_edit else book.new_key(listing.name, found)] = listing
    return dict(sorted(found.items(), key=lambda pair: pair[1].rows[0].line))


def _starts(record: CourseRecord) -> set[date | None]:
    return {record.start, start_of(record.listed.rows) if record.listed else None}


def _follows(book: Book, record: CourseRecord, start: date) -> bool:
    """Tell a later course from this one postponed."""
    if record.is_cancelled:
        return True
    if record.closure:
        return start > record.closure.last_day
    past = past_as_entered(book, record)
    if past is None or start <= past.last_day:
        return False
    is_referred = record.rows and not record.listed
    return bool(past.is_over or record.withdrawn or past.vouched_for or is_referred)


def _require_no_contradiction(book: Book, record: CourseRecord, listing: Listing, rows: Rows) -> None:
    past = past_as_entered(book, record)
    if past is None:
        return
    for column, fault, keys in _contradictions(past, listing, rows):
        row = next((row for row in reversed(listing.rows) if not row.blank(column)), listing.row)
        raise row.error(column, f"{fault} Put it back. If it is right, then record it: {keys}")


def _contradictions(past: Past, listing: Listing, rows: Rows) -> Iterator[tuple[str, str, str]]:
    """Yield each edited column that the book contradicts, with what the book holds and the event to record."""
    record = past.record
    name = record.id
    edited = _edited_columns(past, listing, rows)
    amend = f"amend id={name}"
    if "fractions" in edited and listing.fractions < past.fractions:
        event = f"withdraw id={name} date=DATE, or {amend} fractions={listing.fractions}"
        yield "fractions", f"{name} has had {past.fractions} fractions, which is more than {listing.fractions}.", event
    vouched = past.vouched_for
    if "start_date" in edited and vouched and listing.start > vouched[0][0]:
        event = f"undo the fractions before that day, and {amend} start_date={listing.start}"
        yield "start_date", f"{name} had a fraction on {vouched[0][0]}, before {listing.start}.", event
    was = normalise(str(record.rows[0].get("diagnosis", ""))) if record.rows else ""
    now = normalise(str(rows.rows[0].get("diagnosis", "")))
    is_renamed = was not in map(normalise, past.book.settings.diagnoses)
    if "diagnosis" in edited and past.fractions and was != now and not is_renamed:
        yield "diagnosis", f"{name} is under treatment as {was}.", f"{amend} diagnosis={now}"
    if record.has_note_since_start() or record.signatures:
        yield from _count_contradictions(past, listing, edited)
    last_day = max((day for day, _ in vouched), default=date.min)
    for plan in by_plan(record.listed.rows if record.listed else ()).keys() - by_plan(rows.rows).keys():
        if date.fromisoformat(plan) <= last_day:
            event = f"{amend} from_date={plan}, with the right doses"
            yield "from_date", f"{name} has had fractions under the replan of {plan}, whose row is gone.", event


def _count_contradictions(past: Past, listing: Listing, edited: Collection[str]) -> Iterator[tuple[str, str, str]]:
    name = past.record.id
    missed = max(past.counts.missed, sum(own.modality == "missed" for own in past.days))
    in_book = {"delivered_proton": past.protons, "missed": missed}
    for column, held in in_book.items():
        stated = getattr(listing, column)
        if column in edited and stated is not None and stated not in (held, getattr(past.counts, column)):
            event = f"delivered id={name} for each day, or amend id={name} {column}=N for the days before the journal"
            yield column, f"the book has {held} for {name}, and not {stated}.", event


def _edited_columns(past: Past, listing: Listing, rows: Rows) -> set[str]:
    record = past.record
    if record.rows:
        before = by_plan(record.listed.rows if record.listed else record.rows)
        plans = by_plan(rows.rows).items()
        return {column for plan, cells in plans for column in differences(before.get(plan, {}), cells)}
    noted = past.present
    pairs = {
        "start_date": (noted.start, listing.start),
        "fractions": (noted.fractions, listing.fractions),
        "delivered_proton": (noted.delivered_proton or 0, listing.delivered_proton or 0),
    }
    return {column for column, (before, now) in pairs.items() if before != now}


def _is_on_record(book: Book, record: CourseRecord) -> bool:
    past = past_as_entered(book, record)
    has_events = record.recorded or record.signatures or record.decisions or record.withdrawn
    return bool(has_events or (past and past.vouched_for))


def _require_ended(book: Book, record: CourseRecord, roster: Roster, newcomers: Sequence[Listing]) -> None:
    past = past_as_entered(book, record)
    twin = next((new for new in newcomers if new.start == record.start and new.name != record.id), None)
    is_ending = past is None or past.is_over or record.withdrawn
    if is_ending:
        return
    if twin:
        raise twin.rows[0].error(
            "id",
            f"{twin.name} is new, and {record.id}, who is in the book with the same start, is gone. Put the row of "
            f"{record.id} back. If the ID was wrong, then record it: amend id={record.id} new_id={twin.name}. "
            f"If {record.id} has stopped: withdraw id={record.id} date=DATE",
        )
    raise InputError(
        f"{roster.sheet.path}: the row of {record.id} is gone, but the book has that course as signed or under way. "
        f"Put the row back. If the patient has stopped, record it: withdraw id={record.id} date=DATE. "
        f"If the ID was wrong: amend id={record.id} new_id=ID"
    )
