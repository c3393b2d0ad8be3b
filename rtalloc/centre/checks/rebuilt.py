"""A centre's days, capacities and rules, worked out again from the roster, the settings and the saved events."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from itertools import islice

from rtalloc.centre.book.events import Signed
from rtalloc.centre.book.roster import Listing, read_roster
from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.journal import Events, days_from
from rtalloc.centre.checks.past import prior_fractions
from rtalloc.centre.checks.rules import Demands, demands_of, permitted_counts
from rtalloc.centre.records.result import CentreEvidence, CentrePatient
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.core.records.saved import Saved, Share
from rtalloc.errors import InputError
from rtalloc.formats.sheets import read_sheet

SLACK = 1e-9


class RebuiltCentre:
    def __init__(self, saved: Saved, keys: type[ClinicSettings]) -> None:
        self.saved = saved
        self.case = keys.model_validate(saved.case.settings)
        self.settings = self.case.as_centre()
        self.evidence = CentreEvidence.model_validate(saved.findings.evidence) if saved.findings.evidence else None
        self.events = self._events()
        self.today = self.events.today
        shares = saved.result.allocation
        records: Sequence[CentrePatient | None] = self.evidence.patients if self.evidence else [None] * len(shares)
        self.courses = [self._course(*parts) for parts in zip(self._listings(), shares, records, strict=True)]
        self._had_protons_today = [course for course in self.courses if (self.today, "proton") in course.given]
        # Those who must have protons, and then those who were promised some, by day.
        self._committed: dict[date, list[Course]] = defaultdict(list)
        for course in sorted(self.courses, key=lambda course: (not course.is_protons_only, course.listing.start)):
            self._lay_out(course)

    def _events(self) -> Events:
        today = self.settings.calendar.today
        taken_weekdays = self.saved.result.analysis.get("calendar", {}).get("past_treatment_days")
        if self.evidence:
            return Events(self.settings, self.evidence.entries, today or self.evidence.timetable.today, taken_weekdays)
        if today is None:
            raise InputError("The result does not say which day it was made for.")
        return Events(self.settings, (), today, taken_weekdays)

    def _listings(self) -> list[Listing]:
        settings = self.settings
        path = self.saved.path(settings.roster)
        columns = read_sheet(path, ["id"], encoding=settings.encoding).columns
        listings = read_roster(path, columns, settings.date_order, settings.encoding).patients
        if list(listings) != [share.name for share in self.saved.result.allocation]:
            raise InputError("The result does not list the roster's patients.")
        return list(listings.values())

    def _course(self, listing: Listing, share: Share, record: CentrePatient | None) -> Course:
        settings = self.settings
        if settings.is_short_form:
            [diagnosis] = settings.diagnoses.values()
            uses = diagnosis.uses
        else:
            diagnosis = settings.diagnoses[listing.rows[0].choice("diagnosis", settings.diagnoses)]
            uses = dict.fromkeys(settings.resources, 0.0) | diagnosis.uses
            uses |= {name: row.number(name) for row in listing.rows for name in uses if not row.blank(name)}
        regular_days = filter(self.events.is_regular, days_from(listing.start))
        due_end = next(islice(regular_days, listing.fractions - 1, None))
        course = Course(listing, share, record, diagnosis, uses, due_end)
        course.prior = prior_fractions(self.events, course)
        return course

    def bookable(self, day: date, resource: str) -> float:
        used = sum(course.uses[resource] for course in self._had_protons_today) if day == self.today else 0
        is_later_week = day.isocalendar()[:2] > self.today.isocalendar()[:2]
        reserve = self.settings.resources[resource].reserve if is_later_week else 0
        return max(0.0, self.events.machine(day, resource) - used - reserve)

    def fit(self, day: date, courses: Sequence[Course]) -> bool:
        loads = {resource: sum(course.uses[resource] for course in courses) for resource in self.settings.resources}
        return all(load <= self.bookable(day, resource) + SLACK for resource, load in loads.items())

    def _is_crowded_out(self, course: Course, day: date) -> bool:
        """By a cut in capacity, or by protons-only courses when one of those concerned runs late."""
        first = [other for other in self._committed[day] if other.is_protons_only and other is not course]
        is_short = self.events.is_cut(day, course.uses) or (day == self.today and bool(self._had_protons_today))
        is_late = bool(first) and any(day > other.due_end for other in (*first, course))
        return (is_short or is_late) and not self.fit(day, [*first, course])

    def _is_treated(self, course: Course, day: date, is_allowed: bool) -> bool:
        if course.is_protons_only:
            return is_allowed and not self._is_crowded_out(course, day)
        if not course.owed or self.events.is_regular(day):
            return True
        # An extra day must not cost a promised fraction.
        signed_in, sign = self.events.signs[-1]
        if self.events.first_stated[day] > signed_in:
            return self.fit(day, [*self._committed[day], course])
        return day in sign.proton_dates[course.name] + sign.photon_dates[course.name]

    def _lay_out(self, course: Course) -> None:
        sign = self.events.signs[-1][1] if self.events.signs else None
        course.promised = sign.promised.get(course.name) if sign else None
        end = self.events.withdrawn.get(course.name, date.max)
        self._add_days(course, end)
        demands = self._demands(course)
        done = {past.day for past in course.past}
        course.pinned = {day for day in demands.pinned - done if self.today <= day < end}
        if course.is_protons_only:
            course.pinned |= set(course.days)
        if course.diagnosis.course == "whole":
            course.together = {day for day in course.allowed if not self.events.is_cut(day, course.uses)}
        if sign and course.promised is not None:
            course.promised = min(course.promised, _most_promised(course, sign, is_withdrawn=end < date.max))
        rules = {key: count for key, count in demands.counts.items() if key == "max_proton" or end == date.max}
        is_unqualified = bool(course.diagnosis.endpoints) and not course.share.detail["thresholds_met"]
        is_barred = self.settings.thresholds.required and is_unqualified
        course.counts = permitted_counts(course, rules, lambda day: self.fit(day, [course]), is_barred)

    def _add_days(self, course: Course, end: date) -> None:
        listing = course.listing
        blocked = demands_of(self.events, course).blocked
        done = {past.day for past in course.past}
        for day in days_from(max(self.today, listing.start)):
            if day >= end or len(course.given) + len(course.days) >= listing.fractions:
                return
            is_allowed = day not in blocked and day >= (listing.ready or day)
            if day in done or not self.events.is_open(day) or not self._is_treated(course, day, is_allowed):
                continue
            course.days.append(day)
            if is_allowed:
                course.allowed.add(day)
            if course.is_protons_only or course.owed:
                self._committed[day].append(course)

    def _demands(self, course: Course) -> Demands:
        """A course that is over can be asked for nothing more."""
        if not course.days:
            return Demands({}, set(), set())
        usable = {day for day in course.allowed if not self._is_crowded_out(course, day)}
        return demands_of(self.events, course, usable)


def _most_promised(course: Course, sign: Signed, is_withdrawn: bool) -> int:
    if is_withdrawn:
        return course.delivered + len(set(course.days) & set(sign.proton_dates[course.name]))
    return len(course.given) + len(course.days)
