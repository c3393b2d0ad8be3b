"""Times of day as people spell them."""

import re
from datetime import datetime, time

from rtalloc.formats.sheets.workbook import Cell

_DATE_BEFORE = re.compile(r"^\d{1,4}[-./]\d\d?[-./]\d{1,4}[t, ]+")
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)"
    r"(?: ?[:.hu] ?(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:\.\d+)?)?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|(?P<unit>h|u|uhr|uur))?"
)
_FOUR_DIGITS = re.compile(r"^(\d\d)(\d\d)$")
_SIX_DIGITS = re.compile(r"^(\d\d)(\d\d)(\d\d)(\.\d+)?$")  # as DICOM has it
_AFTER_DATE = re.compile(r"[t, ](\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)?)(z|[+-]\d\d:?\d\d)?$")
_SERIAL = re.compile(r"\d{5}[.,](\d+)")
_DAY_S = 86_400


def time_of_day(cell: Cell) -> time | None:
    """Read 8:00, 08.00, 0800, 8h or 8:00 AM, or a workbook's share of a day. A bare 8 could be either half's."""
    if isinstance(cell, datetime):
        return cell.time().replace(microsecond=0)
    if isinstance(cell, float):
        seconds = round(cell * _DAY_S)
        return time(seconds // 3600, seconds // 60 % 60, seconds % 60) if 0 <= seconds < _DAY_S else None
    text = " ".join(str(cell)[:80].lower().removeprefix("'").split())
    text = _SIX_DIGITS.sub(r"\1:\2:\3", text)
    found = _CLOCK.fullmatch(_FOUR_DIGITS.sub(r"\1:\2", _DATE_BEFORE.sub("", text)))
    if not found or not (found["minute"] or found["half"] or found["unit"]):
        return None
    hour = int(found["hour"])
    if hour > (12 if found["half"] else 23):
        return None
    if found["half"]:
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    return time(hour, int(found["minute"] or 0), int(found["second"] or 0))


def time_after_date(cell: Cell) -> time | None:
    """Read the time in a cell that holds a date, as in 8 March 2027 14:30 or a workbook's 46454.6."""
    if isinstance(cell, datetime):
        return time_of_day(cell)
    text = " ".join(str(cell)[:80].lower().split())
    serial = _SERIAL.fullmatch(text)
    if serial:
        return time_of_day(float(f"0.{serial[1]}"))
    found = _AFTER_DATE.search(text)
    return time_of_day(found[1]) if found else None
