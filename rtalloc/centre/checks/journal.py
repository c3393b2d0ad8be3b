"""Whether the events that a result holds are the journal's, and whether it leaves out a course that is not over."""

from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import Any

from rtalloc.centre.book.events import Amend, Entry, Refer
from rtalloc.centre.book.excerpt import closed_keys, excerpt
from rtalloc.centre.book.journal import default_journal, read_journal
from rtalloc.centre.checks.days import days_from
from rtalloc.centre.checks.rebuilt import RebuiltCentre
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.core.checks.check import Check, compared, trusted


def check_journal(centre: RebuiltCentre, evidence: CentreEvidence) -> Check:
    """The journal may have grown since."""
    saved = centre.saved
    path = saved.journal or default_journal(saved.case_file)
    length = evidence.journal_length
    subject = f"The events that were used ({length}) are the journal's first"
    if saved.journal is None and length and not (evidence.is_default_journal and path.is_file()):
        return trusted(subject, "The result holds them. To compare them with a journal, name it with --journal.")
    outline = read_journal(path, since=length + 1)[:length] if length else ()
    if len(outline) < length:
        return compared(subject, [f"The journal has only {len(outline)} events."])
    since = outline[-1].seen.open_since if outline and outline[-1].seen.today <= centre.today else 1
    journal = read_journal(path, since)[:length] if length else ()
    return compared(subject, _differences(centre, evidence, journal))


def _differences(centre: RebuiltCentre, evidence: CentreEvidence, journal: Sequence[Entry]) -> Iterator[str]:
    closed = closed_keys(journal, centre.today)
    used = {entry.number: _content(entry, evidence) for entry in evidence.entries}
    kept = {entry.number: _content(entry, evidence) for entry in excerpt(journal, closed, evidence.first_day)}
    for number in sorted(used.keys() | kept.keys()):
        if used.get(number) != kept.get(number):
            yield f"Event {number} differs."
    if any(course.listing.start < evidence.first_day for course in centre.courses):
        yield f"The result holds no capacity from before {evidence.first_day}, when a course had begun."
    closed_ids = set(_ids(journal, closed))
    for listing in centre.passed_over:
        if listing.name not in closed_ids or listing.start >= centre.today:
            yield f"Row {listing.rows[0].line} of the roster was passed over, but is of no closed course."


def _content(entry: Entry, evidence: CentreEvidence) -> dict[str, Any]:
    """Leave out what the result does not keep of a signature."""
    left_out = {"calendar"} if evidence.timetable.keeps_times else {"calendar", "slots"}
    return entry.model_dump(exclude={"event": left_out})


def _ids(journal: Sequence[Entry], keys: set[str]) -> Iterator[str]:
    """Yield every ID that these courses have had."""
    yield from keys
    for entry in journal:
        event = entry.event
        referred = event.courses if isinstance(event, Refer) else {}
        yield from (rows.id for key, rows in (entry.seen.listed | referred).items() if rows and key in keys)
        if isinstance(event, Amend) and event.new_id:
            yield event.new_id


def left_out(centre: RebuiltCentre) -> Iterator[str]:
    """A course can be over only if it was withdrawn, or enough of its days have passed."""
    for listing, folded in centre.unlisted:
        recorded = {fraction.date for fraction, _ in folded.fractions}
        passed = takewhile(centre.today.__gt__, days_from(listing.start))
        open_days = (day for day in passed if day not in recorded and centre.days.was_open(day))
        given = sum(fraction.modality != "missed" for fraction, _ in folded.fractions)
        most = given + len(list(islice(open_days, listing.fractions))) + len(folded.extra_days)
        if most < listing.fractions and folded.withdrawn > max(centre.today, listing.start):
            yield f"{listing.name} is not in the result, but has had at most {most} of {listing.fractions} fractions."
