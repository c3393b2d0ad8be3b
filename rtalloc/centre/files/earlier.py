"""The calendar files that a new timetable.ics may be imported over."""

from contextlib import suppress

from rtalloc.centre.book.events import Signed
from rtalloc.core.contract import Solved
from rtalloc.core.records.saved import read_saved
from rtalloc.errors import InputError
from rtalloc.formats.files import read_bytes
from rtalloc.limits import SAVED_FILE_BYTES


def earlier_calendars(solved: Solved) -> list[bytes]:
    """Return that of the result which this one replaces, and that of the last signature.

    A UID is made from a name, so those of real names stay out of a pseudonymised result.
    """
    folder = solved.inputs.context.out
    is_pseudonymised = solved.curves.evaluator.pseudonyms is not None
    calendars = []
    with suppress(InputError):  # no result, or none with a calendar
        if folder and read_saved(folder).case.pseudonymised == is_pseudonymised:
            calendars.append(read_bytes(folder / "timetable.ics", SAVED_FILE_BYTES))
    signs = [entry.event for entry in solved.inputs.data.entries if isinstance(entry.event, Signed)]
    if signs and signs[-1].calendar_ics and not is_pseudonymised:
        calendars.append(signs[-1].calendar_ics.encode())
    return calendars
