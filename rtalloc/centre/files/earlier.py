"""The calendar files that a new timetable.ics may be imported over."""

from collections.abc import Iterator
from contextlib import suppress

from rtalloc.core.contract import Solved
from rtalloc.core.records.saved import read_saved
from rtalloc.errors import InputError
from rtalloc.formats.files import read_bytes
from rtalloc.limits import SAVED_FILE_BYTES


def earlier_calendars(solved: Solved) -> Iterator[bytes]:
    """Yield that of `--previous`, and that of the result which this one replaces.

    A UID is made from a name, so those of real names stay out of a pseudonymised result.
    """
    context, pseudonymised = solved.inputs.context, solved.curves.evaluator.pseudonyms is not None
    for folder in filter(None, [context.previous.folder if context.previous else None, context.out]):
        with suppress(InputError):  # no result, or none with a calendar
            if read_saved(folder).case.pseudonymised == pseudonymised:
                yield read_bytes(folder / "timetable.ics", SAVED_FILE_BYTES)
