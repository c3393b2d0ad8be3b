"""Whether the exported files are the timetable."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import date, datetime, time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from rtalloc.centre.files.ics import CANCELLED, read_events
from rtalloc.centre.records.timetable import CLOCK_RESOURCE, Booking, Timetable
from rtalloc.formats.files import read_bytes
from rtalloc.formats.sheets import read_sheet
from rtalloc.limits import SAVED_FILE_BYTES

Fraction = tuple[str, date, str]  # name, day, modality


class Span(NamedTuple):
    """A proton fraction as timetable.ics has it."""

    starts: date  # a datetime, unless the event lasts all day
    ends: date
    booking: Booking


def file_differences(folder: Path, timetable: Timetable) -> Iterator[str]:
    """Yield each fraction on which an exported file is not the timetable."""
    bookings = {_printable(booking.name): booking for booking in timetable.bookings}
    protons = Counter((name, day, "proton") for name, booking in bookings.items() for day in booking.proton_dates)
    photons = Counter((name, day, "photon") for name, booking in bookings.items() for day in booking.photon_dates)
    for path in (folder / "timetable.csv", *folder.glob("timetable.xlsx")):  # older results have no workbook
        yield from _sheet_differences(path, protons + photons)
    yield from _calendar_differences(folder / "timetable.ics", protons, bookings, timetable.opens_at)


def _printable(name: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", name)


def _differences(expected: Counter[Fraction], found: Counter[Fraction], file: str) -> Iterator[str]:
    for name, day, modality in (expected - found) + (found - expected):
        yield f"{name}: {file} and the result differ on {modality}s on {day}."


def _sheet_differences(path: Path, expected: Counter[Fraction]) -> Iterator[str]:
    rows = read_sheet(path, ("id", "date", "modality")).rows if expected else []
    listed = Counter((_printable(row.text("id")), row.date("date"), row.text("modality")) for row in rows)
    yield from _differences(expected, listed, path.name)


def _calendar_differences(
    path: Path, expected: Counter[Fraction], bookings: Mapping[str, Booking], opens_at: time | None
) -> Iterator[str]:
    listed: Counter[Fraction] = Counter()
    spans = []
    for event in read_events(read_bytes(path, SAVED_FILE_BYTES)).values():
        if event.status == CANCELLED:
            continue
        name = event.summary.removeprefix("Protons: ")
        listed[name, event.day, "proton"] += 1
        if name in bookings and bookings[name].uses.get(CLOCK_RESOURCE):
            spans.append(Span(event.starts, event.ends, bookings[name]))
    yield from _differences(expected, listed, path.name)
    if opens_at:
        yield from _clock_faults(spans, opens_at)


def _clock_faults(spans: list[Span], opens_at: time) -> Iterator[str]:
    for starts, ends, booking in spans:
        minutes = (ends - starts).total_seconds() / 60
        is_early = not isinstance(starts, datetime) or starts.time() < opens_at
        if is_early or abs(minutes - booking.uses[CLOCK_RESOURCE]) > 1 / 60:
            yield f"{booking.name}: timetable.ics has {minutes:g} minutes from {starts}."
            return
    for first, second in pairwise(sorted(spans, key=lambda span: span.starts)):
        if second.starts < first.ends:
            yield f"{first.booking.name} and {second.booking.name} overlap in timetable.ics at {second.starts}."
