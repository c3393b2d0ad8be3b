"""iCalendar files (RFC 5545) that can be imported over their earlier versions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from typing import Any

import icalendar

from rtalloc.errors import InputError

CANCELLED = "CANCELLED"
_MARGIN = timedelta(days=370)  # of a time zone's rules, so that they hold the last change before the first event


@dataclass(frozen=True)
class Event:
    """Two events are equal if a person would see no difference. Dates alone mean all day."""

    starts: date
    ends: date
    summary: str
    description: str
    status: str
    location: str = ""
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
        location=str(component.get("LOCATION", "")),
        sequence=int(component.get("SEQUENCE", 0)),
    )


def revised(
    events: Mapping[str, Event], earlier: Iterable[Mapping[str, Event]], today: date, least: int = 0
) -> dict[str, Event]:
    """Raise the sequence of each event that differs from an earlier version, and cancel those to come that are gone.

    An event with no earlier version gets the `least` sequence.
    """
    versions: dict[str, list[Event]] = {}
    for calendar in earlier:
        for uid, event in calendar.items():
            versions.setdefault(uid, []).append(event)
    gone = {
        uid: cancelled(old.starts, old.ends)
        for uid, (old, *_) in versions.items()
        if uid not in events and old.day >= today
    }
    return {uid: _numbered(event, versions.get(uid, []), least) for uid, event in {**events, **gone}.items()}


def cancelled(starts: date, ends: date) -> Event:
    """It has no words, which could name somebody who has left."""
    return Event(starts, ends, summary="Cancelled", description="", status=CANCELLED)


def _numbered(event: Event, versions: list[Event], least: int) -> Event:
    def is_same(old: Event) -> bool:
        return old == event or old.status == event.status == CANCELLED

    sequences = [old.sequence if is_same(old) else old.sequence + 1 for old in versions]
    return replace(event, sequence=max([least, *sequences]))


def calendar_bytes(events: Mapping[str, Event], made_on: date) -> bytes:
    calendar = icalendar.Calendar({"VERSION": "2.0", "PRODID": "-//rtalloc//Proton timetable//EN", "METHOD": "PUBLISH"})
    # Events share most of their values, and icalendar is slow to wrap one, so each is wrapped once.
    moment = cache(icalendar.vDDDTypes)
    text = cache(icalendar.vText)
    number = cache(icalendar.vInt)
    stamp = icalendar.vDDDTypes(datetime.combine(made_on, time(), UTC))
    for uid, event in events.items():
        words = {"SUMMARY": event.summary, "DESCRIPTION": event.description, "LOCATION": event.location}
        properties = {
            "UID": text(uid),
            "DTSTAMP": stamp,
            "SEQUENCE": number(event.sequence),
            "DTSTART": moment(event.starts),
            "DTEND": moment(event.ends),
            "STATUS": text(event.status),
        }
        calendar.add_component(icalendar.Event(properties | {key: text(own) for key, own in words.items() if own}))
    zones = {moment(event.starts).params.get("TZID") for event in events.values()} - {None}
    last_day = max((event.day for event in events.values()), default=made_on)
    for zone in sorted(zones) if events else ["UTC"]:  # a calendar must hold a component, and a zone shows nothing
        rules = icalendar.Timezone.from_tzid(zone, first_date=made_on - _MARGIN, last_date=last_day + _MARGIN)
        calendar.subcomponents.insert(0, rules)
    return calendar.to_ical()
