"""iCalendar files (RFC 5545) that can be imported over their earlier versions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta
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
        return {
            str(each["UID"]): Event(
                each.start,
                each.end,
                str(each["SUMMARY"]),
                str(each.get("DESCRIPTION", "")),
                str(each["STATUS"]),
                int(each.get("SEQUENCE", 0)),
            )
            for each in components
        }
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"A timetable.ics is damaged ({error!s:.80}). Restore it, or remove it.") from None


def revised(events: Mapping[str, Event], earlier: Iterable[Mapping[str, Event]], today: date) -> dict[str, Event]:
    """Raise the sequence of each event that differs from an earlier version, and cancel those to come that are gone."""
    versions: dict[str, list[Event]] = {}
    for calendar in earlier:
        for uid, event in calendar.items():
            versions.setdefault(uid, []).append(event)
    gone = {  # without its words, which may name somebody who has left
        uid: Event(old.starts, old.ends, "Cancelled", "", CANCELLED)
        for uid, (old, *_) in versions.items()
        if uid not in events and old.day >= today
    }
    return {
        uid: replace(event, sequence=max((old.sequence + (old != event) for old in versions.get(uid, [])), default=0))
        for uid, event in {**events, **gone}.items()
    }


def calendar_bytes(events: Mapping[str, Event], made_on: date) -> bytes:
    calendar = icalendar.Calendar({"VERSION": "2.0", "PRODID": "-//rtalloc//Proton timetable//EN"})
    for uid, event in events.items():
        component = icalendar.Event()
        properties = {
            "UID": uid,
            "DTSTAMP": datetime.combine(made_on, time(), UTC),
            "SEQUENCE": event.sequence,
            "DTSTART": event.starts,
            "DTEND": event.ends,
            "SUMMARY": event.summary,
            "DESCRIPTION": event.description,
            "STATUS": event.status,
        }
        for key, value in properties.items():
            if value != "":
                component.add(key, value)
        calendar.add_component(component)
    if not events:  # a calendar must hold a component, and a time zone is one that shows nothing
        zone, standard = icalendar.Timezone({"TZID": "UTC"}), icalendar.TimezoneStandard()
        standard.add("DTSTART", datetime(1970, 1, 1))
        standard.add("TZOFFSETFROM", timedelta())
        standard.add("TZOFFSETTO", timedelta())
        zone.add_component(standard)
        calendar.add_component(zone)
    return calendar.to_ical()
