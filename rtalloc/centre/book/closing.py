"""When a course is closed. From then on no run reads its fractions, unless an event opens it again."""

from collections.abc import Mapping
from datetime import date, timedelta
from itertools import count

from rtalloc.centre.book.book import Book
from rtalloc.centre.book.events import Capacity, Closure, Event, Undo, keys_in
from rtalloc.centre.book.fold import CourseRecord
from rtalloc.centre.book.past import Past, past_as_entered

DAYS_TO_CONFIRM = 14  # so long a finished course stays in the results, for its last fractions to be recorded


def closing_day(book: Book, pasts: Mapping[str, Past]) -> date:
    """A course that was over before this day is closed. The last of all stays, so that there is a result."""
    day = book.today - timedelta(days=DAYS_TO_CONFIRM)
    if pasts and all(past.is_over for past in pasts.values()):
        return min(day, max(past.last_day for past in pasts.values()))
    return day


def open_names(book: Book, pasts: Mapping[str, Past]) -> dict[str, str]:
    """Return the name in the results of each course that they list, by key.

    It is the patient's ID. Where a later course is known while an earlier is under way, it has its number too.
    """
    closed_before = closing_day(book, pasts)
    names = {}
    for patient_id, records in book.by_patient.items():
        own = [(number, pasts[record.key]) for number, record in enumerate(records, 1) if record.key in pasts]
        is_first = True
        for number, past in own:
            gives_way_from = closed_before if past is own[-1][1] else book.today
            if not (past.is_over and past.last_day < gives_way_from):
                names[past.record.key] = patient_id if is_first else _numbered(book, patient_id, number)
                is_first = False
    return {key: names[key] for key in pasts if key in names}


def _numbered(book: Book, patient_id: str, first: int) -> str:
    """Somebody may have typed such a name as an ID."""
    names = (f"{patient_id} (course {number})" for number in count(first))
    return next(name for name in names if name not in book.by_patient)


def closures(book: Book, pasts: Mapping[str, Past]) -> dict[str, Closure]:
    closed_before = closing_day(book, pasts)
    found = {}
    for key, record in book.courses.items():
        closure = None if record.closure else _closure(book, record, pasts.get(key))
        if closure and (closure.last_day < closed_before or record.is_void):
            found[key] = closure
    return found


def _closure(book: Book, record: CourseRecord, past: Past | None) -> Closure | None:
    past = past or past_as_entered(book, record)
    if past is None or record.is_void:
        days = (day for signature in record.signatures for day in signature.days)
        return Closure(last_day=max(days, default=book.began), is_confirmed=True)
    if not past.is_over:
        return None
    return Closure(last_day=past.last_day, is_confirmed=not (past.prior or past.unconfirmed))


def first_open_entry(book: Book, closing: Mapping[str, Closure]) -> int:
    """The signature before a course came says whether it had to wait."""
    still_open = (record for key, record in book.courses.items() if not record.closure and key not in closing)
    first = min((record.entered_in for record in still_open), default=book.length)
    signature = book.signature_before(first)
    return signature[0] if signature else first


def closed_courses_touched(book: Book, event: Event) -> set[str]:
    """Return the closed courses that the event could change. For an undo, the book must hold every event."""
    closed = {key: record for key, record in book.courses.items() if record.closure}
    match event:
        case Capacity():
            return {key for key, record in closed.items() if record.closure and record.closure.last_day >= event.date}
        case Undo() if not event.fractions and event.event <= book.length:
            closed_since = {key for key, record in closed.items() if record.closed_in >= event.event}
            return closed_since | closed_courses_touched(book, book.entries[event.event - 1].event)
    return keys_in(event) & closed.keys()
