"""Whether the exported files are the timetable."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import date, datetime, time
from pathlib import Path
from zoneinfo import ZoneInfo

from rtalloc.centre.files.ics import CANCELLED, read_events
from rtalloc.centre.records.timetable import Booking, Timetable
from rtalloc.formats.files import read_bytes
from rtalloc.formats.sheets import read_sheet
from rtalloc.limits import SAVED_FILE_BYTES

Fraction = tuple[str, date, str]  # name, day, modality
Starts = Counter[tuple[Fraction, time | None]]


def file_differences(folder: Path, timetable: Timetable) -> Iterator[str]:
    """Yield each fraction on which an exported file is not the timetable."""
    bookings = {_printable(booking.name): booking for booking in timetable.bookings}
    protons = Counter((name, day, "proton") for name, booking in bookings.items() for day in booking.proton_dates)
    photons = Counter((name, day, "photon") for name, booking in bookings.items() for day in booking.photon_dates)
    starts = Counter(((name, day, "proton"), at) for name, own in bookings.items() for day, at in own.proton_slots)
    for path in (folder / "timetable.csv", *folder.glob("timetable.xlsx")):  # older results have no workbook
        yield from _sheet_differences(path, protons + photons, starts.copy())
    yield from _calendar_differences(folder / "timetable.ics", protons, starts, bookings, timetable.time_zone)


def _printable(name: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", name)


def _differences(expected: Counter[Fraction], found: Counter[Fraction], file: str) -> Iterator[str]:
    for name, day, modality in (expected - found) + (found - expected):
        yield f"{name}: {file} and the result differ on {modality}s on {day}."


def _sheet_differences(path: Path, expected: Counter[Fraction], starts: Starts) -> Iterator[str]:
    rows = read_sheet(path, ("id", "date", "modality")).rows if expected else []
    listed: Counter[Fraction] = Counter()
    for row in rows:
        fraction = (_printable(row.text("id")), row.date("date"), row.text("modality"))
        listed[fraction] += 1
        at = None if row.blank("starts_at") else row.time("starts_at")
        starts[fraction, at] -= 1
        if fraction in expected and starts[fraction, at] < 0 and (at or fraction[2] == "proton"):
            yield f"{fraction[0]}: {path.name} and the result differ on the time on {fraction[1]}."
    yield from _differences(expected, listed, path.name)


def _calendar_differences(
    path: Path, expected: Counter[Fraction], starts: Starts, bookings: Mapping[str, Booking], zone: str | None
) -> Iterator[str]:
    listed: Counter[Fraction] = Counter()
    for event in read_events(read_bytes(path, SAVED_FILE_BYTES)).values():
        if event.status == CANCELLED:
            continue
        name = event.summary.removeprefix("Protons: ")
        begins = _local(event.starts, zone)
        fraction = (name, begins.date() if begins else event.day, "proton")
        listed[fraction] += 1
        if fraction not in expected:
            continue
        length_s = (event.ends - event.starts).total_seconds() if begins else 0
        at = begins.time() if begins else None
        starts[fraction, at] -= 1
        if starts[fraction, at] < 0 or abs(length_s - bookings[name].length_s) > 1:
            yield f"{name}: {path.name} has {length_s / 60:g} minutes from {event.starts}, and the result does not."
    yield from _differences(expected, listed, path.name)


def _local(moment: date, zone: str | None) -> datetime | None:
    """None: the event lasts all day."""
    return moment.astimezone(ZoneInfo(zone) if zone else None) if isinstance(moment, datetime) else None
