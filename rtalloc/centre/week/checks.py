"""The calendar, worked out again from the roster by walking through the dates one at a time."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
from scipy import sparse

from rtalloc.centre.checks.timetable import file_differences, overloads
from rtalloc.centre.records.timetable import Booking, Resource, Timetable
from rtalloc.centre.week.records import Carried, WeekAnalysis
from rtalloc.core.checks import optimum
from rtalloc.core.checks.check import Check, compared, skipped, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.formats.sheets import Row, read_sheet
from rtalloc.limits import COURSE_FRACTIONS

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


@dataclass(frozen=True)
class Course:
    name: str
    rows: list[Row]  # one a plan, the earliest first
    start: date
    fractions: int
    delivered_proton: int  # both with the carried ones
    delivered_photon: int
    carried: list[Carried]  # from an earlier timetable
    past: list[date]  # treatment days, the missed ones too
    days: list[date]  # still to come
    allowed: list[date]
    pinned: set[date]
    counts: list[int]  # the numbers of proton fractions to come that the course's own rules permit

    @property
    def row(self) -> Row:
        return self.rows[-1]


def _machine_slots(calendar: dict[str, Any], day: date) -> int:
    return 0 if str(day) in calendar["downtime"] else calendar["slots_on"].get(str(day), calendar["slots_per_day"])


def _slots(calendar: dict[str, Any], day: date) -> int:
    later = day.isocalendar()[:2] > date.fromisoformat(calendar["week"]).isocalendar()[:2]
    return max(0, _machine_slots(calendar, day) - calendar["reserve_per_day"] * later)


def read_courses(saved: Saved) -> list[Course]:
    settings, record = saved.case.settings, WeekAnalysis.model_validate(saved.result.analysis).calendar
    sheet = read_sheet(
        saved.path(settings["roster"]),
        ("id", "start_date"),
        date_order=settings["date_order"],
        encoding=settings["encoding"],
    )
    calendar = dict(settings["calendar"])
    if not calendar["past_treatment_days"]:  # then the run chose between two readings, and said which
        is_usual = record.past_treatment_days == list(WEEKDAYS[:5])
        calendar["past_treatment_days"] = WEEKDAYS[:5] if is_usual else calendar["treatment_days"]
    rows: dict[str, list[Row]] = {}
    for row in sheet.rows:
        rows.setdefault(row.text("id"), []).append(row)
    if list(rows) != [share.name for share in saved.result.allocation]:
        raise ValueError("the result's patients are not the roster's")
    return [
        _course(
            sorted(own, key=lambda row: row.dates("from_date")),
            calendar,
            [each for each in settings["decisions"] if each["id"] == name],
            [each for each in record.carried if each.name == name],
            record.carried_since.get(name, date.max),
        )
        for name, own in rows.items()
    ]


def _course(
    rows: list[Row],
    calendar: dict[str, Any],
    decisions: list[dict[str, Any]],
    carried: list[Carried],
    carried_since: date,
) -> Course:
    def filled(key: str) -> list[Row]:
        return [row for row in rows if not row.blank(key)][-1:]

    def count(key: str, default: int) -> int:
        stated = [decision[key] for decision in decisions if decision.get(key) is not None]
        return [*stated, *(row.integer(key, 0, COURSE_FRACTIONS) for row in filled(key)), default][0]

    def dates(key: str) -> set[date]:
        decided = [date.fromisoformat(text) for decision in decisions for text in decision.get(key, ())]
        return {*decided, *(day for row in filled(key) for day in row.dates(key))}

    week, (start,), course_days = date.fromisoformat(calendar["week"]), dates("start_date"), list[date]()
    name, day, fractions = rows[0].text("id"), start, count("fractions", 0)
    had = count("delivered_proton", 0) + sum(each.modality == "proton" for each in carried)
    length = fractions + count("missed", 0)
    while len(course_days) < length:
        weekdays = calendar["past_treatment_days" if day < week else "treatment_days"]
        is_open = WEEKDAYS[day.weekday()] in weekdays and str(day) not in calendar["holidays"]
        if any(each.day == day for each in carried) if carried_since <= day < week else is_open:
            course_days.append(day)
        day += timedelta(days=1)
    past, days = [day for day in course_days if day < week], [day for day in course_days if day >= week]
    ready, blocked = max([week, *dates("proton_ready_date")]), dates("blocked_dates")
    allowed = [day for day in days if day >= ready and day not in blocked]
    pinned = {day for day in dates("pinned_dates") if day >= week}

    least, most = count("min_proton", 0), count("max_proton", fractions)
    if_any = count("min_if_any", calendar["min_if_any"])
    if had and if_any > min(most, had + sum(_slots(calendar, day) > 0 for day in allowed)):
        if_any = 0  # begun, and out of reach
    totals = range(max(least, had + len(pinned)), min(most, had + len(allowed)) + 1)
    counts = [total - had for total in totals if total == 0 or total >= if_any]
    photons = fractions - len(days) - had
    return Course(name, rows, start, fractions, had, photons, carried, past, days, allowed, pinned, counts)


def least_objective(saved: Saved, costs: list[Any]) -> float:
    """The calendar is rows over the amounts and one variable for each patient-day that is not pinned."""
    courses = read_courses(saved)
    pins = Counter(day for course in courses for day in course.pinned)
    days = sorted({day for course in courses for day in course.allowed})
    row_of = {day: len(courses) + index for index, day in enumerate(days)}
    entries = [(1, patient, patient) for patient in range(len(courses))]
    cells = [
        (patient, day) for patient, course in enumerate(courses) for day in course.allowed if day not in course.pinned
    ]
    for column, (patient, day) in enumerate(cells, len(courses)):
        entries += [(-1, patient, column), (1, row_of[day], column)]
    values, rows, columns = zip(*entries, strict=True)
    shape = len(courses) + len(days), len(courses) + len(cells)
    own = [len(course.pinned) for course in courses]
    upper = own + [_slots(saved.case.settings["calendar"], day) - pins[day] for day in days]
    matrix = sparse.csr_array((np.array(values, float), (rows, columns)), shape=shape)
    calendar = matrix, np.array(own + [0] * len(days), float), np.array(upper, float), np.ones(len(cells))
    return optimum.least_objective(saved.case.problem, costs, calendar)


def check_calendar(saved: Saved, barred: Collection[str] = ()) -> Iterator[Check]:
    """The `barred` patients may have no more than their rules demand."""
    courses = read_courses(saved)
    timetable = _timetable(saved, courses)
    yield compared(
        "Every fraction lies in its course, one a day, after the past", _check_days(saved, courses, timetable)
    )
    yield compared("No day has more proton fractions than slots", overloads(timetable))
    yield compared("Minima, maxima and pins are the roster's, and hold", _check_counts(saved, courses, barred))
    yield compared("The saved timetable is the shares' on the case's calendar", _check_record(saved, timetable))
    subject = "The exported sheets and calendar are the timetable"
    if saved.case.pseudonymised:
        yield skipped(subject, "They hold pseudonyms. Their hashes are checked.")
    else:
        yield compared(subject, file_differences(saved.folder, timetable))
    record = WeekAnalysis.model_validate(saved.result.analysis).calendar
    if record.carried or record.carried_since:
        yield trusted("The fractions taken from the earlier timetable", "The roster does not hold them yet.")
    yield trusted("The choice among equally good days", "Earliest days and fewest switches change no value.")


def _timetable(saved: Saved, courses: list[Course]) -> Timetable:
    """Only the proton dates are the result's."""
    calendar, days = saved.case.settings["calendar"], sorted({day for course in courses for day in course.days})
    bookings = [
        Booking(
            **{
                key: getattr(course, key)
                for key in ("name", "start", "fractions", "delivered_proton", "delivered_photon")
            },
            proton_dates=share.detail["proton_dates"],
            photon_dates=[day for day in course.days if str(day) not in share.detail["proton_dates"]],
            pinned_dates=sorted(course.pinned),
        )
        for course, share in zip(courses, saved.result.allocation, strict=True)
    ]
    capacity = [_machine_slots(calendar, day) for day in days]
    reserve = [_machine_slots(calendar, day) - _slots(calendar, day) for day in days]
    today, slots = date.fromisoformat(calendar["week"]), Resource(name="slots", capacity=capacity, reserve=reserve)
    return Timetable(
        today=today,
        firm_until=today + timedelta(days=7 - today.weekday()),
        days=days,
        resources=[slots],
        bookings=bookings,
    )


def _check_days(saved: Saved, courses: list[Course], timetable: Timetable) -> Iterator[str]:
    for share, course, booking in zip(saved.result.allocation, courses, timetable.bookings, strict=True):
        days = booking.proton_dates
        if not len(days) == len(set(days)) == share.amount:
            yield f"{course.name}: an amount of {share.amount}, with {len(days)} dates, {len(set(days))} distinct."
        for day in sorted(set(days) - set(course.allowed)):
            yield f"{course.name}: {day} is not a remaining day of the course that is open to protons."
        for day in sorted(course.pinned - set(days)):
            yield f"{course.name}: {day} is pinned, but not on protons."
        if share.detail["photon_dates"] != list(map(str, booking.photon_dates)):
            yield f"{course.name}: the photon dates are not the rest of the course."
        if (stated := share.detail.get("delivered_proton", booking.delivered_proton)) != booking.delivered_proton:
            yield f"{course.name}: delivered_proton is saved as {stated}, but is {booking.delivered_proton}."
        fitting = {each.day for each in course.carried} & set(course.past)
        if course.delivered_photon < 0 or len(fitting) < len(course.carried):
            yield f"{course.name}: the fractions taken from the earlier timetable do not fit the past."


def _check_record(saved: Saved, timetable: Timetable) -> Iterator[str]:
    found = WeekAnalysis.model_validate(saved.result.analysis)
    slots = dict(zip(map(str, timetable.days), timetable.resources[0].bookable, strict=True))
    if (found.calendar.week, found.calendar.slots) != (timetable.today, slots):
        yield "The saved week or its slots are not the case's."
    if found.timetable:
        if found.timetable.model_dump(exclude={"bookings"}) != timetable.model_dump(exclude={"bookings"}):
            yield "The saved timetable's days or slots are not the case's."
        for stated, own in zip(found.timetable.bookings, timetable.bookings, strict=True):
            if keys := [key for key, value in own if key != "prescriptions" and getattr(stated, key) != value]:
                yield f"{own.name}: the saved timetable differs in {', '.join(keys)}."


def _check_counts(saved: Saved, courses: list[Course], barred: Collection[str]) -> Iterator[str]:
    """A proof over fewer counts than the roster permits would prove nothing, so its limits are checked too."""
    calendar, problem = saved.case.settings["calendar"], saved.case.problem
    pins = Counter(day for course in courses for day in course.pinned)
    for share, course, record in zip(saved.result.allocation, courses, problem.players, strict=True):
        reach = sum(day in course.pinned or _slots(calendar, day) > pins[day] for day in course.allowed)
        counts = [count for count in course.counts[: 1 if course.name in barred else None] if count <= reach]
        if share.amount not in counts:
            yield f"{course.name}: {share.amount} proton fractions to come, where the rules permit {counts}."
        if saved.result.kind == "proton-bed":  # dose limits can raise the lower limit
            counts = [count for count in counts if count >= record.lower]
        if counts != [count for count in range(record.lower, record.upper + 1) if count not in record.excluded]:
            yield f"{course.name}: the proof is for {record.lower} to {record.upper}, where the rules permit {counts}."
    treated = Counter(day for course in courses for day in course.days)
    if problem.budget != (slots := sum(min(patients, _slots(calendar, day)) for day, patients in treated.items())):
        yield f"The budget is {problem.budget}, but the calendar has {slots} slots that a patient could take."
