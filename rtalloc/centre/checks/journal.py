"""The case and the events that a result holds, folded again: open days, capacities, signatures and noted courses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import count
from typing import Any

from rtalloc.centre.book.events import Capacity, Entry, Seen, SeenCourse, Signed, Withdraw, in_force, recorded_fractions
from rtalloc.centre.book.journal import default_journal, read_journal
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.centre.settings.calendar import MONDAY_TO_FRIDAY, WEEKDAYS
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.core.checks.check import Check, compared, trusted
from rtalloc.core.records.saved import Saved


def days_from(first: date) -> Iterator[date]:
    return (first + timedelta(days=later) for later in count())


def check_journal(saved: Saved, evidence: CentreEvidence) -> Check:
    """The journal may have grown since."""
    path = saved.journal or default_journal(saved.case_file)
    used = evidence.entries
    subject = f"The events that were used ({len(used)}) are the journal's first"
    if saved.journal is None and used and not (evidence.is_default_journal and path.is_file()):
        return trusted(subject, "The result holds them. To compare them with a journal, name it with --journal.")
    kept = {entry.number: _content(entry) for entry in read_journal(path)[: len(used)]} if used else {}
    return compared(
        subject, (f"Event {entry.number} differs." for entry in used if _content(entry) != kept.get(entry.number))
    )


def _content(entry: Entry) -> dict[str, Any]:
    return entry.model_dump(exclude={"event": {"calendar_ics"}})


class Events:
    """`taken_weekdays` are those that the result says it took the past to have, where the case leaves that open."""

    def __init__(
        self, settings: CentreSettings, entries: Sequence[Entry], today: date, taken_weekdays: Sequence[str] | None
    ) -> None:
        self.settings = settings
        self.today = today
        self.standing = in_force(entries)
        self.recorded = recorded_fractions(entries)
        self.signs = [(entry.number, entry.event) for entry in self.standing if isinstance(entry.event, Signed)]
        self.withdrawn = {
            entry.event.id: entry.event.date for entry in self.standing if isinstance(entry.event, Withdraw)
        }
        self.seen = [(entry.number, entry.seen) for entry in entries if entry.seen]
        self.began = min([today, *(seen.today for _, seen in self.seen[:1])])
        self.notes: dict[str, list[tuple[int, date, SeenCourse]]] = defaultdict(list)
        for number, seen in self.seen:
            for name, course in seen.courses.items():
                self.notes[name].append((number, seen.today, course))
        self.stated: dict[date, dict[str, float]] = defaultdict(dict)
        self.first_stated: dict[date, int] = {}
        for entry in self.standing:
            if isinstance(entry.event, Capacity):
                for day in list(filter(self.is_regular, entry.event.days)) or entry.event.days:
                    self.stated[day] |= entry.event.amounts
                    self.first_stated.setdefault(day, entry.number)
        self._weekdays_before = self._weekdays_before_journal(taken_weekdays)

    def _weekdays_before_journal(self, taken: Sequence[str] | None) -> Sequence[str]:
        if self.seen:
            _, first = self.seen[0]
            return first.past_treatment_days or first.treatment_days
        calendar = self.settings.calendar
        return calendar.past_treatment_days or (taken if taken == MONDAY_TO_FRIDAY else None) or calendar.treatment_days

    def is_regular(self, day: date) -> bool:
        calendar = self.settings.calendar
        return WEEKDAYS[day.weekday()] in calendar.treatment_days and day not in calendar.holidays

    def is_opened(self, day: date) -> bool:
        return any(self.stated[day].values())

    def is_open(self, day: date) -> bool:
        return self.is_regular(day) or self.is_opened(day)

    def first_seen_after(self, day: date) -> tuple[int, Seen] | None:
        return next(((number, seen) for number, seen in self.seen if seen.today > day), None)

    def _calendar_then(self, day: date) -> Any:
        _, calendar = self.first_seen_after(day) or (0, self.settings.calendar)
        return calendar

    def was_open(self, day: date) -> bool:
        """By the calendar that the first entry after that day saw."""
        calendar = self._calendar_then(day)
        weekdays = self._weekdays_before if day < self.began else calendar.treatment_days
        return (WEEKDAYS[day.weekday()] in weekdays and day not in calendar.holidays) or self.is_opened(day)

    def machine(self, day: date, resource: str) -> float:
        """Return a treatment day's amount of a resource, before the reserve."""
        calendar = self._calendar_then(day) if day < self.today else self.settings.calendar
        if day in calendar.downtime and not self.is_opened(day):
            return 0.0
        amounts = self.settings.resources[resource]
        return self.stated[day].get(resource, amounts.on.get(str(day), amounts.per_day))

    def is_cut(self, day: date, uses: dict[str, float]) -> bool:
        resources = self.settings.resources
        return any(use and self.machine(day, name) < resources[name].per_day for name, use in uses.items())

    def course_then(self, name: str, day: date) -> SeenCourse | None:
        """Return the course as the first entry after that day saw it. None: the roster of today stands."""
        later = self.first_seen_after(day)
        notes = self.notes[name]
        if later is None or not notes:
            return None
        newest = max(later[0], notes[0][0])
        return [course for number, _, course in notes if number <= newest][-1]

    def doses_then_gy(self, name: str, day: date, plan: str) -> dict[str, float]:
        """Return a plan's doses as last seen by that day's fraction, or else as first seen. Empty: never seen."""
        _, recorded_in = self.recorded.get((name, day), (None, float("inf")))
        found: dict[str, float] = {}
        for number, seen_on, course in self.notes[name]:
            if not found or (seen_on <= day and number <= recorded_in):
                found = course.doses_gy.get(plan, found)
        return found
