"""A centre's days, capacities and rules, worked out again from the roster, the settings and the saved events."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import count, islice
from typing import Any

from rtalloc.centre.book.events import Capacity, Decided, SeenCourse, Signed, Withdraw, in_force
from rtalloc.centre.book.roster import Listing, read_roster
from rtalloc.centre.records.result import CentreEvidence, CentrePatient
from rtalloc.centre.settings.calendar import WEEKDAYS, Rules
from rtalloc.core.records.saved import Saved, Share
from rtalloc.errors import InputError
from rtalloc.formats.sheets import read_sheet

SLACK = 1e-9


def days_from(first: date) -> Iterator[date]:
    return (first + timedelta(days=later) for later in count())


@dataclass
class Course:
    """The past is the result's, and is checked apart. Counts are of proton fractions to come."""

    listing: Listing
    share: Share
    record: CentrePatient
    diagnosis: dict[str, Any]
    uses: dict[str, float]
    given: list[tuple[date, str]]
    due_end: date  # had no day been lost
    days: list[date] = field(default_factory=list)
    allowed: set[date] = field(default_factory=set)
    pinned: set[date] = field(default_factory=set)
    together: set[date] = field(default_factory=set)  # the ordinary days of a whole course
    counts: list[int] = field(default_factory=list)
    promised: int | None = None  # in the whole course

    @property
    def name(self) -> str:
        return self.listing.name

    @property
    def delivered(self) -> int:
        return sum(modality == "proton" for _, modality in self.given)

    @property
    def owed(self) -> int:
        return max(0, (self.promised or 0) - self.delivered)

    @property
    def booked(self) -> list[date]:
        return list(map(date.fromisoformat, self.share.detail["proton_dates"]))

    @property
    def has_schedule(self) -> bool:
        """A BED course that ended outside its limits claims none."""
        return bool(self.diagnosis["bed"] and (self.days or self.record.bed))

    @property
    def is_protons_only(self) -> bool:
        return self.diagnosis["course"] == "proton-only"


class Books:
    def __init__(self, saved: Saved) -> None:
        self.settings, self.evidence = saved.case.settings, CentreEvidence.model_validate(saved.findings.evidence)
        self.calendar, self.resources = self.settings["calendar"], self.settings["resources"]
        self.today = date.fromisoformat(self.calendar["today"] or str(self.evidence.timetable.today))
        self.entries = in_force(self.evidence.entries)
        self.signs = [(each.number, each.event) for each in self.entries if isinstance(each.event, Signed)]
        self.withdrawn = {each.event.id: each.event.date for each in self.entries if isinstance(each.event, Withdraw)}
        self.notes: dict[str, list[tuple[int, date, SeenCourse]]] = defaultdict(list)
        for number, seen in ((each.number, each.seen) for each in self.evidence.entries if each.seen):
            for name, noted in seen.courses.items():
                self.notes[name].append((number, seen.today, noted))
        self.stated: dict[date, dict[str, float]] = defaultdict(dict)
        self.first_stated: dict[date, int] = {}
        for entry in self.entries:
            if isinstance(event := entry.event, Capacity):
                for day in [day for day in event.days if _is_regular(self.calendar, day)] or event.days:
                    self.stated[day] |= event.amounts
                    self.first_stated.setdefault(day, entry.number)
        order, encoding = self.settings["date_order"], self.settings["encoding"]
        path = saved.path(self.settings["roster"])
        listings = read_roster(
            path, read_sheet(path, ["id"], encoding=encoding).columns, order, lambda _: None, encoding
        ).patients
        if list(listings) != [share.name for share in saved.result.allocation]:
            raise InputError("The result does not list the roster's patients.")
        self.courses = list(map(self._course, listings.values(), saved.result.allocation, self.evidence.patients))
        taken: dict[date, list[Course]] = defaultdict(list)
        for course in sorted(self.courses, key=lambda each: (not each.is_protons_only, each.listing.start)):
            self._plan(course, taken)

    def is_open(self, day: date, calendar: dict[str, Any] | None = None) -> bool:
        return _is_regular(calendar or self.calendar, day) or any(self.stated[day].values())

    def _machine(self, day: date, resource: str) -> float:
        if str(day) in self.calendar["downtime"] and not any(self.stated[day].values()):
            return 0.0
        return self.stated[day].get(resource, self.resources[resource]["per_day"])

    def _used_today(self) -> list[Course]:
        return [course for course in self.courses if (self.today, "proton") in course.given]

    def bookable(self, day: date, resource: str) -> float:
        used = sum(each.uses[resource] for each in self._used_today()) if day == self.today else 0
        is_later_week = day.isocalendar()[:2] > self.today.isocalendar()[:2]
        return max(0.0, self._machine(day, resource) - used - self.resources[resource]["reserve"] * is_later_week)

    def fit(self, day: date, courses: list[Course]) -> bool:
        loads = {resource: sum(course.uses[resource] for course in courses) for resource in self.resources}
        return all(load <= self.bookable(day, resource) + SLACK for resource, load in loads.items())

    def _is_cut(self, day: date, course: Course) -> bool:
        return any(
            use and self._machine(day, each) < self.resources[each]["per_day"] for each, use in course.uses.items()
        )

    def _course(self, listing: Listing, share: Share, record: CentrePatient) -> Course:
        diagnosis = self.settings["diagnoses"][listing.rows[0].choice("diagnosis", self.settings["diagnoses"])]
        uses = {each: diagnosis["uses"].get(each, 0.0) for each in self.resources}
        uses |= {each: row.number(each) for row in listing.rows for each in uses if not row.blank(each)}
        since = [(each.day, each.modality) for each in record.past if each.modality != "missed"]
        protons = share.detail["delivered_proton"] - sum(modality == "proton" for _, modality in since)
        brought = [(day, "proton" if at < protons else "photon") for at, day in enumerate(record.brought)]
        regular = (day for day in days_from(listing.start) if _is_regular(self.calendar, day))
        due_end = next(islice(regular, listing.fractions - 1, None))
        return Course(listing, share, record, diagnosis, uses, brought + since, due_end)

    def _demands(self, course: Course, usable: set[date] | None = None) -> tuple[dict[str, int], set[date], set[date]]:
        """Return the counts, pinned days and blocked days in force. A decision overrules what it contradicts.

        One from the journal holds as far as the usable days allow.
        """
        own = [
            Rules(**{key: each[key] for key in Rules.model_fields})
            for each in self.settings["decisions"]
            if each["id"] == course.name
        ]
        decided = [
            each.event for each in self.entries if isinstance(each.event, Decided) and each.event.id == course.name
        ]
        standing: list[dict[str, Any]] = []
        for new in (*own, *(each.decision("any") for each in decided)):
            floor, cap = max(new.min_proton or 0, len(new.pinned_dates)), new.max_proton
            for old in standing:
                old["pinned_dates"] = set(old["pinned_dates"]) - set(new.blocked_dates)
                old["blocked_dates"] = set(old["blocked_dates"]) - set(new.pinned_dates)
                if cap is not None and (old["min_proton"] or 0) > cap:
                    old["min_proton"] = None
                if cap is not None and len(old["pinned_dates"]) > cap:
                    old["pinned_dates"] = ()
                if old["max_proton"] is not None and old["max_proton"] < floor:
                    old["max_proton"] = None
            standing.append(last := dict(new))
            if usable is not None and len(standing) > len(own):
                last["pinned_dates"] = usable.intersection(new.pinned_dates)
                last["min_proton"] = new.min_proton and min(new.min_proton, course.delivered + len(usable))
        layers = [{"min_if_any": course.diagnosis["min_if_any"]}, dict(course.listing.rules), *standing]
        counts = {key: value for layer in layers for key, value in layer.items() if isinstance(value, int)}
        pinned, blocked = (
            {day for each in layers for day in each.get(key, ())} for key in ("pinned_dates", "blocked_dates")
        )
        return counts, pinned, blocked

    def _is_crowded_out(self, course: Course, day: date, booked: list[Course]) -> bool:
        """By a cut in capacity, or by protons-only courses when one of those concerned runs late."""
        first = [each for each in booked if each.is_protons_only]
        is_short = self._is_cut(day, course) or (day == self.today and bool(self._used_today()))
        is_late = bool(first) and any(day > each.due_end for each in (*first, course))
        return (is_short or is_late) and not self.fit(day, [*first, course])

    def _plan(self, course: Course, taken: dict[date, list[Course]]) -> None:
        name, listing, end = course.name, course.listing, self.withdrawn.get(course.name, date.max)
        blocked, usable, done = self._demands(course)[2], set[date](), {each.day for each in course.record.past}
        number, sign = self.signs[-1] if self.signs else (0, None)
        course.promised = sign.promised.get(name) if sign else None
        for day in days_from(max(self.today, listing.start)):
            if day >= end or len(course.given) + len(course.days) >= listing.fractions:
                break
            if day in done or not self.is_open(day):
                continue
            is_allowed = day not in blocked and day >= (listing.ready or day)
            is_usable = is_allowed and not self._is_crowded_out(course, day, taken[day])
            if course.is_protons_only:
                if not is_usable:
                    continue
            elif sign and course.owed and not _is_regular(self.calendar, day):
                is_signed = day in sign.proton_dates[name] + sign.photon_dates[name]
                if not (self.fit(day, [*taken[day], course]) if self.first_stated[day] > number else is_signed):
                    continue
            course.days.append(day)
            course.allowed |= {day} if is_allowed else set()
            usable |= {day} if is_usable else set()
            taken[day] += [course] * bool(course.is_protons_only or course.owed)
        counts, pinned, _ = self._demands(course, usable) if course.days else ({}, set(), ())
        course.pinned = {day for day in pinned - done if self.today <= day < end}
        course.pinned |= set(course.days) if course.is_protons_only else set()
        if course.diagnosis["course"] == "whole":
            course.together = {day for day in course.allowed if not self._is_cut(day, course)}
        if sign and course.promised is not None:
            standing = set(course.days) & set(sign.proton_dates[name])
            most = course.delivered + len(standing) if end < date.max else len(course.given) + len(course.days)
            course.promised = min(course.promised, most)
        self._count(course, {key: value for key, value in counts.items() if key == "max_proton" or end == date.max})

    def _count(self, course: Course, rules: dict[str, int]) -> None:
        had, least = course.delivered, rules.get("min_if_any", 0)
        most = min(len(course.allowed), max(0, rules.get("max_proton", had + len(course.days)) - had))
        if had and least - had > min(most, sum(self.fit(day, [course]) for day in course.allowed)):
            least = 0  # out of reach
        lowest = max(rules.get("min_proton", 0) - had, len(course.pinned))
        counts = [k for k in range(lowest, most + 1) if not 0 < had + k < least]
        risks = course.record.risks
        if self.settings["thresholds"]["required"] and risks and not risks.qualifies:  # only what is due
            due = max(course.owed, *counts[:1])
            if not (due and course.diagnosis["course"] == "whole"):
                counts = [k for k in counts if k <= min((k for k in counts if k >= due), default=most)]
        course.counts = counts


def _is_regular(calendar: dict[str, Any], day: date) -> bool:
    return WEEKDAYS[day.weekday()] in calendar["treatment_days"] and str(day) not in calendar["holidays"]
