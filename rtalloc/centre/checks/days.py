"""Which days are open and what each holds, worked out again from the case and the events that a result holds."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import cache
from itertools import accumulate, count
from typing import Any

from rtalloc.centre.book.events import Capacity, Delivered, Entry
from rtalloc.centre.checks.fold import undos_of
from rtalloc.centre.settings.calendar import MONDAY_TO_FRIDAY, WEEKDAYS
from rtalloc.centre.settings.case import CentreSettings


def days_from(first: date) -> Iterator[date]:
    return (first + timedelta(days=later) for later in count())


class Days:
    """`taken_weekdays` are those that the result says it took the past to have, where the case leaves that open."""

    def __init__(
        self, settings: CentreSettings, entries: Sequence[Entry], today: date, taken_weekdays: Sequence[str] | None
    ) -> None:
        self.settings = settings
        self.today = today
        self.entries = entries
        self.began = min([today, *(entry.seen.today for entry in entries[:1])])
        self._latest_todays = list(accumulate((entry.seen.today for entry in entries), max))
        self._weekdays_before = self._weekdays_before_journal(taken_weekdays)
        self.changes: dict[date, list[tuple[int, Capacity]]] = defaultdict(list)
        undos = undos_of(entries)
        for entry in entries:
            if isinstance(entry.event, Capacity) and entry.number not in undos:
                for day in list(filter(self.is_open, entry.event.days)) or entry.event.days:
                    self.changes[day].append((entry.number, entry.event))
        self.machine = cache(self._machine)
        self.was_open = cache(self._was_open)

    def _weekdays_before_journal(self, taken: Sequence[str] | None) -> Sequence[str]:
        if self.entries:
            first = self.entries[0].seen
            return first.past_treatment_days or first.treatment_days
        calendar = self.settings.calendar
        return calendar.past_treatment_days or (taken if taken == MONDAY_TO_FRIDAY else None) or calendar.treatment_days

    def is_regular(self, day: date) -> bool:
        calendar = self.settings.calendar
        return WEEKDAYS[day.weekday()] in calendar.treatment_days and day not in calendar.holidays

    def is_opened(self, day: date) -> bool:
        """Tell whether the events leave it some of a room that they name or, if they name none, of anything."""
        named = {resource for _, event in self.changes[day] for resource in event.resources}
        rooms = named & self.settings.rooms.keys()
        return any(self._replayed(day, resource, is_shut=True) for resource in rooms or named)

    def is_open(self, day: date) -> bool:
        return self.is_regular(day) or self.is_opened(day)

    def first_entry_after(self, day: date) -> Entry | None:
        place = bisect_right(self._latest_todays, day)
        return self.entries[place] if place < len(self.entries) else None

    def _calendar_then(self, day: date) -> Any:
        entry = self.first_entry_after(day) if day < self.today else None
        return entry.seen if entry else self.settings.calendar

    def _was_regular(self, day: date) -> bool:
        calendar = self._calendar_then(day)
        weekdays = self._weekdays_before if day < self.began else calendar.treatment_days
        return WEEKDAYS[day.weekday()] in weekdays and day not in calendar.holidays

    def _was_open(self, day: date) -> bool:
        """By the calendar that the first entry after that day saw."""
        return self._was_regular(day) or self.is_opened(day)

    def _machine(self, day: date, resource: str) -> float:
        """Return a day's amount of a resource, before the reserve."""
        is_shut = day in self._calendar_then(day).downtime or not self._was_regular(day)
        return self._replayed(day, resource, is_shut) if self._was_open(day) else 0.0

    def _replayed(self, day: date, resource: str, is_shut: bool) -> float:
        rooms = self.settings.rooms
        usual = self.settings.resources[resource]
        amount = usual.on.get(str(day), usual.per_day)
        for _, event in self.changes[day]:
            gives = not event.down and sum([*event.amounts.values(), *event.more.values()]) > 0
            is_other_room = resource in rooms and not event.resources.isdisjoint(rooms)
            if is_shut and gives and (resource in event.more or is_other_room):
                amount = 0
            if not event.down:
                amount = event.amounts.get(resource, amount) + event.more.get(resource, 0)
            is_shut = event.down or (is_shut and not gives)
        return 0.0 if is_shut else amount

    def is_exported(self, day: date) -> bool:
        events = (entry.event for entry in self.entries)
        spans = (event.covers for event in events if isinstance(event, Delivered))
        return any(span and span.first <= day <= span.last for span in spans)

    def is_cut(self, day: date, uses: Mapping[str, float]) -> bool:
        resources = self.settings.resources
        return any(uses.get(name) and self.machine(day, name) < own.per_day for name, own in resources.items())

    def is_cut_below(self, day: date, uses: Mapping[str, float]) -> bool:
        lacks = any(uses.get(name, 0) > self.machine(day, name) for name in self.settings.resources)
        return lacks and self.is_cut(day, uses)
