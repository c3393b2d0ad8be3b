"""A centre's days, capacities and rules, worked out again from the roster, the settings and the saved events."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import islice, takewhile

from rtalloc.centre.book.events import Signed
from rtalloc.centre.book.roster import Listing, read_roster
from rtalloc.centre.book.rows import listing_from, rows_of
from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.days import Days, days_from
from rtalloc.centre.checks.fold import fold_again, undos_of
from rtalloc.centre.checks.hours import Hours, fractions_due
from rtalloc.centre.checks.past import is_among, prior_fractions, uses_then
from rtalloc.centre.checks.rules import Demands, demands_of, permitted_counts
from rtalloc.centre.records.result import CentreEvidence, CentrePatient
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.core.records.saved import Saved, Share
from rtalloc.errors import InputError

SLACK = 1e-9


class RebuiltCentre:
    def __init__(self, saved: Saved, case_keys: type[ClinicSettings]) -> None:
        self.saved = saved
        self.case = case_keys.model_validate(saved.case.settings)
        self.settings = self.case.as_centre()
        self.evidence = CentreEvidence.model_validate(saved.findings.evidence) if saved.findings.evidence else None
        self.days = self._days()
        self.today = self.days.today
        self._folded = fold_again(self.days.entries, self.today)
        self.passed_over = self._enter_roster()
        undos = undos_of(self.days.entries)
        signs = (entry for entry in self.days.entries if isinstance(entry.event, Signed))
        self._last_signed_in = max((entry.number for entry in signs if entry.number not in undos), default=0)
        shares = saved.result.allocation
        records: Sequence[CentrePatient | None] = self.evidence.patients if self.evidence else [None] * len(shares)
        keys = [record.key if record else share.name for share, record in zip(shares, records, strict=True)]
        self.courses = [self._course(*parts) for parts in zip(keys, shares, records, strict=True)]
        others = (self._folded[key] for key in self._folded.keys() - set(keys))
        self.unlisted = [(listing_from(folded.id, folded.rows), folded) for folded in others if folded.plans]
        self._given_today = [
            uses_then(course, self.today)
            for course in self.courses
            for given in course.given
            if given == (self.today, "proton")
        ]
        self.hours = self._hours()
        # Those who must have protons, and then those who were promised some, by day.
        self._committed: dict[date, list[Course]] = defaultdict(list)
        self.late_starts: list[str] = []  # what is wrong with them
        self._released: dict[tuple[date, str], float] = {}  # of the reserve
        in_turn = sorted(self.courses, key=_turn)
        for course in in_turn:
            self._lay_out(course)
        self._release_reserve()

    def _days(self) -> Days:
        today = self.settings.calendar.today
        taken_weekdays = self.saved.result.analysis.get("calendar", {}).get("past_treatment_days")
        if self.evidence:
            return Days(self.settings, self.evidence.entries, today or self.evidence.timetable.today, taken_weekdays)
        if today is None:
            raise InputError("The result does not say which day it was made for.")
        return Days(self.settings, (), today, taken_weekdays)

    def _hours(self) -> Hours:
        """An older result kept to no hours, and to no signed time."""
        keeps_times = self.evidence is not None and self.evidence.timetable.keeps_times
        sign = next((entry.event for entry in self.days.entries if entry.number == self._last_signed_in), None)
        assert sign is None or isinstance(sign, Signed)
        return Hours(self.settings.rooms if keeps_times else {}, self.days, sign, self.courses)

    def _enter_roster(self) -> list[Listing]:
        """Bring the roster's rows into the courses that the result names for them, and return the other rows."""
        settings = self.settings
        if settings.roster is None:
            return []
        path = self.saved.path(settings.roster)
        roster = read_roster(path, None, settings.date_order, settings.encoding)
        stated = self.evidence.roster_keys if self.evidence else None
        keys = dict(stated) if stated is not None else {own.rows[0].line: own.name for own in roster.courses}
        for listing in roster.courses:
            if listing.rows[0].line in keys:
                folded = self._folded[keys[listing.rows[0].line]]
                if folded.id and listing.name not in (folded.id, folded.listed_id):
                    raise InputError(f"The row of {listing.name} was taken for the course of {folded.id}.")
                folded.take_from_roster(rows_of(listing, roster.sheet.columns))
        for key, folded in self._folded.items():
            has_events = folded.fractions or folded.signs or folded.decisions or folded.withdrawn < date.max
            is_counted = any(seen.delivered_proton for _, _, seen in folded.notes)
            if folded.listed and key not in keys.values() and not (has_events or is_counted):
                folded.plans = {}  # its row was removed while nothing was on record
        return [listing for listing in roster.courses if listing.rows[0].line not in keys]

    def _course(self, key: str, share: Share, record: CentrePatient | None) -> Course:
        settings = self.settings
        folded = self._folded[key]
        if not (folded.plans and re.fullmatch(rf"{re.escape(folded.id)}( \(course \d+\))?", share.name)):
            raise InputError(f"The result lists {share.name}, who is neither on the roster nor in the journal.")
        listing = listing_from(folded.id, folded.rows)
        if settings.is_short_form:
            [diagnosis] = settings.diagnoses.values()
            uses = diagnosis.uses
        else:
            diagnosis = settings.diagnoses[listing.rows[0].choice("diagnosis", settings.diagnoses)]
            uses = dict.fromkeys(settings.resources, 0.0) | diagnosis.uses
            uses |= {name: row.number(name) for row in listing.rows for name in uses if not row.blank(name)}
        course = Course(listing, folded, share, record, diagnosis, uses)
        course.prior = prior_fractions(self.days, course)
        return course

    def _capacity(self, day: date, resource: str) -> float:
        used = sum(uses.get(resource, 0) for uses in self._given_today) if day == self.today else 0
        if not self.days.is_open(day):
            extras = sum(course.uses[resource] * course.folded.extra_days.count(day) for course in self.courses)
            return max(0.0, extras - used)
        return max(0.0, self.days.machine(day, resource) - used)

    def reserve(self, day: date, resource: str) -> float:
        is_later_week = day.isocalendar()[:2] > self.today.isocalendar()[:2]
        if not (is_later_week and self.days.is_open(day)):
            return 0.0
        kept = min(self.settings.resources[resource].reserve, self._capacity(day, resource))
        return kept - self._released.get((day, resource), 0)

    def bookable(self, day: date, resource: str) -> float:
        return self._capacity(day, resource) - self.reserve(day, resource)

    def _release_reserve(self) -> None:
        """Protons-only courses take what they need of it beside the promised days."""
        for day, courses in self._committed.items():
            protons_only = [course for course in courses if course.is_protons_only]
            promised = [own for own in courses if not own.is_protons_only and day in own.signed_ahead[: own.owed]]
            for resource in self.settings.resources:
                needed = sum(course.use_on(day, resource) for course in protons_only)
                lacking = (
                    needed + sum(course.use_on(day, resource) for course in promised) - self.bookable(day, resource)
                )
                self._released[day, resource] = max(0, min(lacking, needed, self.reserve(day, resource)))

    def fit(self, day: date, courses: Sequence[Course]) -> bool:
        return self._has_room(day, courses) and self.hours.fit(day, courses)

    def _has_room(self, day: date, courses: Sequence[Course]) -> bool:
        loads = {name: sum(course.use_on(day, name) for course in courses) for name in self.settings.resources}
        return all(load <= self.bookable(day, resource) + SLACK for resource, load in loads.items())

    def _is_crowded_out(self, course: Course, day: date) -> bool:
        """By a cut in capacity, or by the protons-only courses that come first. Those may use the reserve."""
        first = [other for other in self._committed[day] if other.is_protons_only and other is not course]
        return not self._holds(day, [*first, course])

    def _holds(self, day: date, courses: Sequence[Course]) -> bool:
        room = self._capacity if courses[-1].is_protons_only else self.bookable
        loads = {name: sum(course.use_on(day, name) for course in courses) for name in self.settings.resources}
        return all(load <= room(day, name) + SLACK for name, load in loads.items()) and self.hours.fit(day, courses)

    def _is_treated(self, course: Course, day: date, is_allowed: bool) -> bool:
        if course.is_protons_only:
            return is_allowed and not self._is_crowded_out(course, day)
        if not course.owed or self.days.is_regular(day) or day in course.folded.extra_days:
            return True
        # An opened day must not cost a promised fraction.
        signed_in, sign, name = course.folded.signs[-1]
        opened_in, _ = self.days.changes[day][0]
        if opened_in > signed_in:
            return self._has_room(day, [*self._committed[day], course])
        return day in sign.proton_dates[name] + sign.photon_dates[name]

    def _lay_out(self, course: Course) -> None:
        signed_days: Sequence[date] = ()
        for number, sign, name in course.folded.signs:
            if number == self._last_signed_in:
                course.promised = sign.promised.get(name)
                signed_days = sign.proton_dates[name]
        done = {past.day for past in course.past}
        ahead = [day for day in signed_days if day >= self.today]
        course.signed_ahead = ahead[min(ahead.count(self.today), course.spent(self._last_signed_in, self.today)) :]
        end = course.folded.withdrawn
        self._add_days(course, end)
        demands = self._demands(course)
        course.pinned = {day for day in demands.pinned - done if self.today <= day < end} | course.pairs
        if course.is_protons_only:
            course.pinned |= set(course.days)
        if course.diagnosis.course == "whole":
            course.together = {day for day in course.allowed if not self.days.is_cut(day, course.uses)}
        if course.promised is not None:
            course.promised = min(course.promised, _most_promised(course, signed_days, is_withdrawn=end < date.max))
        rules = {key: count for key, count in demands.counts.items() if key == "max_proton" or end == date.max}
        is_unqualified = bool(course.diagnosis.endpoints) and not course.share.detail["thresholds_met"]
        is_barred = (self.settings.thresholds.required and is_unqualified) or self._stays_on_photons(course)
        course.counts = permitted_counts(course, rules, lambda day: self.fit(day, [course]), is_barred)

    def _stays_on_photons(self, course: Course) -> bool:
        began_on_them = course.diagnosis.course == "whole" and bool(course.given) and not course.delivered
        return began_on_them and course.record is not None and course.record.stays_on_photons

    def _add_days(self, course: Course, end: date) -> None:
        if course.is_held:
            return
        blocked = demands_of(self.settings, course).blocked
        first = max(self.today, course.listing.start)
        days = self._days_from(course, first, end, blocked)
        booked = min([*course.booked, *map(date.fromisoformat, course.share.detail["photon_dates"])], default=first)
        if days and booked > days[0] and not course.given:
            self.late_starts += self._late_start_faults(course, booked, end, blocked)
            days = self._days_from(course, booked, end, blocked)
        is_unbooked = not (course.given or course.booked or course.share.detail["photon_dates"])
        if is_unbooked and self._would_begin_too_late(course, days, end):
            days = []
        course.days = days
        course.allowed = {day for day in days if _is_allowed(course, day, blocked)}
        for day in set(days) if course.is_protons_only or course.owed else ():
            self._committed[day].append(course)

    def _would_begin_too_late(self, course: Course, days: Sequence[date], end: date) -> bool:
        """A course that waits, as it was signed to or for room, can be withdrawn before its first day."""
        if end == date.max or not (course.listing.latest_start or course.is_protons_only):
            return False
        signed = (sign.proton_dates[name] + sign.photon_dates[name] for _, sign, name in course.folded.signs)
        own_days = takewhile(end.__gt__, self._own_days(course, max(self.today, course.listing.start)))
        return any(min(own) >= end for own in signed if own) or not set(own_days) <= set(days)

    def _days_from(self, course: Course, first: date, end: date, blocked: set[date]) -> list[date]:
        own = takewhile(end.__gt__, self._own_days(course, first))
        treated = (day for day in own if self._is_treated(course, day, _is_allowed(course, day, blocked)))
        fractions = (day for day in treated for _ in range(1 + (day in course.twice)))
        return list(islice(fractions, max(0, course.listing.fractions - len(course.given))))

    def _own_days(self, course: Course, first: date) -> Iterator[date]:
        done = {past.day for past in course.past}
        for day in days_from(first):
            is_usual = self.days.is_open(day) and is_among(day, course.listing.weekdays)
            is_left = day not in done or fractions_due(self.days, course, day) > course.recorded_on(day)
            if is_left and (is_usual or day in course.folded.extra_days):
                yield day

    def _late_start_faults(self, course: Course, booked: date, end: date, blocked: set[date]) -> Iterator[str]:
        """It must lie in its window or have been signed. Or else every earlier one must meet a day that is full."""
        listing = course.listing
        can_wait = listing.latest_start or course.is_protons_only
        signed = [
            day for _, sign, name in course.folded.signs for day in (*sign.proton_dates[name], *sign.photon_dates[name])
        ]
        last_choice = max(
            [listing.latest_start or listing.start, *(day for day in signed if can_wait and day <= booked)]
        )
        first_choice = self._days_from(course, max(self.today, last_choice), end, blocked)
        if first_choice and booked <= first_choice[0]:
            return
        for first in takewhile(booked.__gt__, self._own_days(course, max(self.today, listing.start))):
            days = self._days_from(course, first, end, blocked)
            passed = set(takewhile(max(days, default=first).__ge__, self._own_days(course, first))) - set(days)
            if not (course.is_protons_only and (passed or first < last_choice)):
                yield f"{course.name} begins on {booked}, and could have begun on {first}."
                return

    def _demands(self, course: Course) -> Demands:
        """A course that is over can be asked for nothing more."""
        if not course.days:
            return Demands({}, set(), set())
        usable = {day for day in course.allowed if not self._is_crowded_out(course, day)}
        demands = demands_of(self.settings, course, usable)
        unmet = course.record.unmet if course.record else None
        if unmet is None:
            return demands
        counts = demands.counts | {"min_proton": course.delivered + (unmet.protons or 0)}
        return Demands(counts | ({"min_if_any": 0} if course.delivered else {}), set(), demands.blocked)


def _turn(course: Course) -> tuple[bool, bool, date]:
    is_newcomer = not (course.given or course.folded.signs)
    start = course.listing.start
    if is_newcomer and course.booked and course.booked[0] <= (course.listing.latest_start or date.min):
        start = course.booked[0]
    return not course.is_protons_only, is_newcomer, start


def _is_allowed(course: Course, day: date, blocked: set[date]) -> bool:
    return day not in blocked and day >= (course.listing.ready or day)


def _most_promised(course: Course, signed_days: Sequence[date], is_withdrawn: bool) -> int:
    if is_withdrawn:
        return course.delivered + (Counter(course.days) & Counter(signed_days)).total()
    return len(course.given) + len(course.days)
