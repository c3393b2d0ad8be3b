"""A timetable's calendar events, and those of the files that they may be imported over."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from rtalloc.centre.book.events import Entry, Signed, SignedCalendar, Undo
from rtalloc.centre.files.ics import CANCELLED, Event, calendar_bytes, cancelled, read_events, revised
from rtalloc.centre.records.timetable import Status, Timetable
from rtalloc.core.records.saved import read_saved
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key, read_bytes
from rtalloc.limits import SAVED_FILE_BYTES

Events = Mapping[str, Event]  # by UID
# Files made before an undo may be one revision past the signed file, and the next file must pass them.
REVISIONS_AN_UNDO = 2


class Earlier(NamedTuple):
    """What a calendar program may hold already."""

    replaced: bytes | None = None  # the file in the result folder
    entries: Sequence[Entry] = ()


def earlier_calendars(folder: Path | None, entries: Sequence[Entry], is_pseudonymised: bool) -> Earlier:
    """A UID is made from a name, so those of real names stay out of a pseudonymised result."""
    replaced = None
    with suppress(InputError):  # no result, or none with a calendar
        if folder and read_saved(folder).case.pseudonymised == is_pseudonymised:
            replaced = read_bytes(folder / "timetable.ics", SAVED_FILE_BYTES)
    return Earlier(replaced, () if is_pseudonymised else entries)


def calendar_file(timetable: Timetable, earlier: Earlier) -> bytes:
    # These appointments are over, and must not be cancelled.
    given = {_uid(own.key or own.name, timetable.today) for own in timetable.bookings if own.had_protons_today}
    given |= {_uid(own.key or own.name, timetable.today, True) for own in timetable.bookings if own.recorded_today > 1}
    return _revised_file(_booked_events(timetable), earlier, timetable.today, given)


def reissued_file(sign: Signed, entries: Sequence[Entry], today: date) -> bytes:
    """Return a signed calendar as a revision of a later one, whose signature was undone."""
    events = {uid: event for uid, event in _signed_events(sign).items() if event.day >= today}
    return _revised_file(events, Earlier(entries=entries), today, ())


def _revised_file(events: Events, earlier: Earlier, today: date, given: Iterable[str]) -> bytes:
    """The last signature counts even if it was undone: its file may have been imported."""
    signed: Events = {}
    undos = 0
    for entry in reversed(earlier.entries):
        undos += isinstance(entry.event, Undo)
        if isinstance(entry.event, Signed):
            signed = _signed_events(entry.event)
            break
    least = REVISIONS_AN_UNDO * undos
    calendars = [
        read_events(earlier.replaced) if earlier.replaced else {},
        {uid: replace(event, sequence=event.sequence + least) for uid, event in signed.items()},
    ]
    for calendar in calendars:
        for uid in given:
            calendar.pop(uid, None)
    return calendar_bytes(revised(events, calendars, today, least), today)


def _uid(course: str, day: date, is_second: bool = False) -> str:
    """A course's day keeps it from week to week."""
    key = content_key(course, day, 2) if is_second else content_key(course, day)
    return f"{key[:32]}@rtalloc"


def _event(
    name: str, span: tuple[date, date], diagnosis: str, dose_gy: float | None, room: str, status: Status
) -> Event:
    """It leaves out the fraction's number, or one lost day would revise every event of the course."""
    dose = f"{dose_gy:.12g} Gy" if dose_gy else ""
    lent = "lent, and may be recalled" if status == "lent" else ""
    return Event(
        *span,
        summary=f"Protons: {_printable(name)}",
        description=", ".join(filter(None, [_printable(diagnosis), dose, lent])),
        status="CONFIRMED" if status == "firm" else "TENTATIVE",
        location=room.removesuffix("_min").replace("_", " "),
    )


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _span(day: date, starts: datetime | None, length_s: int, zone: str | None) -> tuple[date, date]:
    """A computer whose time zone has no name gives its times in UTC."""
    if starts is None:
        return day, day + timedelta(days=1)
    zoned = starts.replace(tzinfo=ZoneInfo(zone)) if zone else starts.astimezone(UTC)
    return zoned, zoned + timedelta(seconds=length_s)


def _booked_events(timetable: Timetable) -> Events:
    events = {}
    for fraction in timetable.appointments():
        booking = fraction.booking
        if fraction.modality == "proton":
            span = _span(fraction.day, fraction.starts, booking.length_s, timetable.time_zone)
            event = _event(booking.name, span, booking.diagnosis, fraction.dose_gy, booking.room or "", fraction.status)
            events[_uid(booking.key or booking.name, fraction.day, fraction.is_second)] = event
    return events


def _signed_events(sign: Signed) -> Events:
    """Return the events of the file that was signed."""
    calendar = sign.calendar
    if calendar is None:
        return {}
    events = {uid: cancelled(day, day + timedelta(days=1)) for uid, day in calendar.cancelled.items()}
    for name, days in sign.proton_dates.items():
        slots = sign.slots.get(name)
        dose_gy = sign.doses_gy.get(name, {}).get("proton")
        for place, day in enumerate(days):
            starts = datetime.combine(day, slots.times[place]) if slots else None
            span = _span(day, starts, slots.length_s if slots else 0, calendar.time_zone)
            status: Status = "firm" if sign.promised.get(name) or day < calendar.firm_until else "provisional"
            if place >= len(days) - sign.lent.get(name, 0):
                status = "lent"
            event = _event(name, span, calendar.diagnoses.get(name, ""), dose_gy, slots.room if slots else "", status)
            is_second = day in days[:place] or (day == sign.today and name in calendar.second_today)
            events[_uid(sign.key_of(name), day, is_second)] = event
    return {uid: replace(event, sequence=calendar.sequences.get(uid, 0)) for uid, event in events.items()}


def signed_calendar(timetable: Timetable, file: bytes) -> SignedCalendar:
    """Return what `_signed_events` needs besides the signed days and times."""
    events = read_events(file)
    on_protons = [booking for booking in timetable.bookings if booking.proton_dates]
    return SignedCalendar(
        time_zone=timetable.time_zone,
        firm_until=timetable.firm_until,
        diagnoses={booking.name: booking.diagnosis for booking in on_protons if booking.diagnosis},
        second_today=tuple(
            own.name for own in on_protons if own.recorded_today and timetable.today in own.second_dates
        ),
        sequences={uid: event.sequence for uid, event in events.items() if event.sequence},
        cancelled={uid: event.day for uid, event in events.items() if event.status == CANCELLED},
    )
