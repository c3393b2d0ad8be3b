"""What each patient was given since the roster's counts, by the treatment record or else by the timetable."""

from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

from rtalloc.centre.book.course import Course, Delivery, count_protons
from rtalloc.centre.settings.calendar import WeekSettings
from rtalloc.centre.week.week import Week
from rtalloc.errors import InputError
from rtalloc.formats.sheets import read_sheet
from rtalloc.formats.spelling import spell_days, spell_some
from rtalloc.notices import warn

MODALITIES = ("proton", "protons", "photon", "photons", "missed")
Deliveries = dict[str, list[Delivery]]  # by patient
Record = dict[date, Delivery | None]  # None: missed


def as_timetabled(week: Week, result: Path) -> Deliveries:
    """The Week's earlier timetable is its own result."""
    deliveries, end = {}, week.settings.next_week
    for course in week.courses:
        planned = week.earlier.patients.get(course.name) if week.earlier else None
        done = [each for each in (planned.fractions if planned else ()) if course.today <= each.day < end]
        if [each.day for each in done] != [day for day in course.days if day < end]:
            raise InputError(
                f"{result} does not hold this week's days for {course.name}: the roster or the calendar has "
                "changed since. Run the case again, or name the treatment record with --delivered."
            )
        deliveries[course.name] = [*course.carried, *done]
    return deliveries


def as_recorded(week: Week, settings: WeekSettings, path: Path) -> tuple[Deliveries, list[date]]:
    """Also return the days that the record leaves unconfirmed: those of carried fractions for which it has no row."""
    records, today = _read_record(week, settings, path), week.settings.week
    deliveries, unconfirmed, passed_over = {}, list[date](), []
    for course in week.courses:
        carried: Record = {each.day: each for each in course.carried}
        first = min([today, *carried])
        record = {day: each for day, each in records[course.name].items() if day >= first}
        listed = [each for day, each in records[course.name].items() if day < first and each]
        if (protons := count_protons(listed)) > (had := course.delivered_proton - count_protons(course.carried)):
            raise InputError(
                f"{path} has {protons} proton fractions for {course.name} before {first}, but the roster's "
                f"delivered_proton is {had}. Correct the roster, and run the case again."
            )
        passed_over += [course.name] * bool(listed)
        unconfirmed += carried.keys() - record.keys()
        deliveries[course.name] = [
            _with_dose(week, course, each) for each in _complete(week, course, carried | record, path)
        ]
    if passed_over:
        warn(f"Check that the roster's counts hold the fractions before {today} of {spell_some(passed_over)}.")
    return deliveries, unconfirmed


def _read_record(week: Week, settings: WeekSettings, path: Path) -> dict[str, Record]:
    """Read the rows from the planned week's Monday, or from the first carried fraction, to its Sunday."""
    end, records = week.settings.next_week, {course.name: Record() for course in week.courses}
    first = min([end - timedelta(days=7), *(each.day for course in week.courses for each in course.carried)])
    for row in read_sheet(
        path, ("id", "date", "modality"), date_order=settings.date_order, encoding=settings.encoding
    ).rows:
        day, name = row.date("date"), row.text("id")
        if not first <= day < end or (day < week.settings.week and name not in records):
            continue
        week.roster.require([name], f"{path}, row {row.line}, column 'id'")
        if day in records[name]:
            raise row.error("date", f"{name} has two rows for {day}. Keep one of them.")
        modality, dose_gy = row.choice("modality", MODALITIES), None if row.blank("dose_gy") else row.dose_gy("dose_gy")
        records[name][day] = (
            None if modality == "missed" else Delivery(day, "proton" if "proton" in modality else "photon", dose_gy)
        )
    return records


def _complete(week: Week, course: Course, record: Record, path: Path) -> list[Delivery]:
    """A fraction with no row is an error, since it could be photons or missed."""
    done, left = [each for _, each in sorted(record.items()) if each], course.remaining + len(course.carried)
    due = week.settings.days_between(max(course.start, course.today), week.settings.next_week)
    if (unrecorded := set(due) - record.keys()) and len(done) < left:
        raise InputError(
            f"{path} has no row for {course.name} on {spell_days(unrecorded)}. "
            "Add one for each day, with modality proton, photon or missed."
        )
    if len(done) > left:
        raise InputError(
            f"{path} has {len(done)} fractions for {course.name}, who had {left} left. Correct it, or the roster."
        )
    return done


def _with_dose(week: Week, course: Course, given: Delivery) -> Delivery:
    """An empty dose is the one that was planned at the time, where the kind plans doses."""
    planned = week.earlier.patients.get(course.name) if week.earlier else None
    doses = [each.dose_gy for each in course.carried if (each.day, each.modality) == (given.day, given.modality)]
    doses.append(planned.detail.get(f"{given.modality}_dose_gy") if planned else None)
    return replace(given, dose_gy=given.dose_gy or doses[0])
