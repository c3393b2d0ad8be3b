"""Whether the exported files are the timetable."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime
from itertools import pairwise
from pathlib import Path

from rtalloc.centre.files.ics import CANCELLED, read_events
from rtalloc.centre.records.timetable import CLOCK_RESOURCE, Booking, Timetable
from rtalloc.formats.files import read_bytes
from rtalloc.formats.sheets import read_sheet
from rtalloc.limits import SAVED_FILE_BYTES

Fraction = tuple[str, date, str]  # name, day, modality


def _plain(name: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", name)


def _differences(expected: Counter[Fraction], found: Counter[Fraction], file: str) -> Iterator[str]:
    for name, day, modality in (expected - found) + (found - expected):
        yield f"{name}: {file} and the result differ on {modality}s on {day}."


def file_differences(folder: Path, timetable: Timetable) -> Iterator[str]:
    """Yield each fraction on which an exported file is not the timetable."""
    bookings = {_plain(booking.name): booking for booking in timetable.bookings}
    protons = Counter((name, day, "proton") for name, each in bookings.items() for day in each.proton_dates)
    both = protons + Counter((name, day, "photon") for name, each in bookings.items() for day in each.photon_dates)
    for path in (folder / "timetable.csv", *folder.glob("timetable.xlsx")):  # older results have no workbook
        rows = read_sheet(path, ("id", "date", "modality")).rows if both else []
        listed = Counter((_plain(row.text("id")), row.date("date"), row.text("modality")) for row in rows)
        yield from _differences(both, listed, path.name)

    events = read_events(read_bytes(folder / "timetable.ics", SAVED_FILE_BYTES)).values()
    live = [(event.summary.removeprefix("Protons: "), event) for event in events if event.status != CANCELLED]
    yield from _differences(protons, Counter((name, event.day, "proton") for name, event in live), "timetable.ics")
    if timetable.opens_at:
        spans = [(event.starts, event.ends, bookings[name]) for name, event in live if name in bookings]
        yield from _clock_faults(timetable, [span for span in spans if span[2].uses.get(CLOCK_RESOURCE)])


def _clock_faults(timetable: Timetable, spans: list[tuple[date, date, Booking]]) -> Iterator[str]:
    for starts, ends, booking in spans:
        minutes = (ends - starts).total_seconds() / 60
        early = not isinstance(starts, datetime) or (timetable.opens_at and starts.time() < timetable.opens_at)
        if early or abs(minutes - booking.uses[CLOCK_RESOURCE]) > 1 / 60:
            yield f"{booking.name}: timetable.ics has {minutes:g} minutes from {starts}."
            return
    for (_, ends, first), (starts, _, second) in pairwise(sorted(spans, key=lambda span: span[0])):
        if starts < ends:
            yield f"{first.name} and {second.name} overlap in timetable.ics at {starts}."
