"""iCalendar files (RFC 5545) that can be imported over their earlier versions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from typing import Any

import icalendar

from rtalloc.errors import InputError

CANCELLED = "CANCELLED"


@dataclass(frozen=True)
class Event:
    """Two events are equal if a person would see no difference. Times are local; dates alone mean all day."""

    starts: date
    ends: date
    summary: str
    description: str
    status: str
    sequence: int = field(default=0, compare=False)

    @property
    def day(self) -> date:
        return date.fromordinal(self.starts.toordinal())


def read_events(raw: bytes) -> dict[str, Event]:
    """Return the events by UID."""
    try:
        components: list[Any] = icalendar.Calendar.from_ical(raw).walk("VEVENT")
        return {str(component["UID"]): _event_of(component) for component in components}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"A timetable.ics is damaged ({error!s:.80}). Restore it, or remove it.") from None


def _event_of(component: Any) -> Event:
    return Event(
        starts=component.start,
        ends=component.end,
        summary=str(component["SUMMARY"]),
        description=str(component.get("DESCRIPTION", "")),
        status=str(component["STATUS"]),
        sequence=int(component.get("SEQUENCE", 0)),
    )


def revised(events: Mapping[str, Event], earlier: Iterable[Mapping[str, Event]], today: date) -> dict[str, Event]:
    """Raise the sequence of each event that differs from an earlier version, and cancel those to come that are gone."""
    versions: dict[str, list[Event]] = {}
    for calendar in earlier:
        for uid, event in calendar.items():
            versions.setdefault(uid, []).append(event)
    gone = {uid: _cancelled(old) for uid, (old, *_) in versions.items() if uid not in events and old.day >= today}
    return {uid: _numbered(event, versions.get(uid, [])) for uid, event in {**events, **gone}.items()}


def _cancelled(event: Event) -> Event:
    """It loses its words, which may name somebody who has left."""
    return Event(event.starts, event.ends, summary="Cancelled", description="", status=CANCELLED)


def _numbered(event: Event, versions: list[Event]) -> Event:
    sequences = [old.sequence if old == event else old.sequence + 1 for old in versions]
    return replace(event, sequence=max(sequences, default=0))


def calendar_bytes(events: Mapping[str, Event], made_on: date) -> bytes:
    calendar = icalendar.Calendar({"VERSION": "2.0", "PRODID": "-//rtalloc//Proton timetable//EN"})
    # Events share most of their values, and icalendar is slow to wrap one, so each is wrapped once.
    moment = cache(icalendar.vDDDTypes)
    text = cache(icalendar.vText)
    number = cache(icalendar.vInt)
    for uid, event in events.items():
        properties = {
            "UID": text(uid),
            "DTSTAMP": moment(datetime.combine(made_on, time(), UTC)),
            "SEQUENCE": number(event.sequence),
            "DTSTART": moment(event.starts),
            "DTEND": moment(event.ends),
            "SUMMARY": text(event.summary),
            "STATUS": text(event.status),
        }
        if event.description:
            properties["DESCRIPTION"] = text(event.description)
        calendar.add_component(icalendar.Event(properties))
    if not events:  # a calendar must hold a component, and a time zone is one that shows nothing
        calendar.add_component(_utc_zone())
    return calendar.to_ical()


def _utc_zone() -> icalendar.Timezone:
    standard = icalendar.TimezoneStandard()
    standard.add("DTSTART", datetime(1970, 1, 1))
    standard.add("TZOFFSETFROM", timedelta())
    standard.add("TZOFFSETTO", timedelta())
    zone = icalendar.Timezone({"TZID": "UTC"})
    zone.add_component(standard)
    return zone
