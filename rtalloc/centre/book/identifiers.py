"""Every text in the book that identifies a patient, for a pseudonymised result to hide."""

from collections.abc import Iterator, Mapping

from rtalloc.centre.book.book import Book
from rtalloc.centre.book.events import Amend, Refer, Rows, Signed


def identifiers(book: Book) -> Iterator[str]:
    """A result holds the events, so also what was corrected, undone or removed since."""
    yield from book.courses
    yield from _in_rows(book.pending.listed)
    for entry in book.entries:
        yield from _in_rows(entry.seen.listed)
        event = entry.event
        match event:
            case Refer():
                yield from _in_rows(event.courses)
            case Amend():
                yield from filter(None, [event.id, event.new_id, str(event.changes.get("folder", ""))])
            case Signed():
                yield from event.proton_dates


def _in_rows(courses: Mapping[str, Rows | None]) -> Iterator[str]:
    for key, course in courses.items():
        yield key
        if course:
            yield course.id
            yield from (str(cells["folder"]) for cells in course.rows if "folder" in cells)
