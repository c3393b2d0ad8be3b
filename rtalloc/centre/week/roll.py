"""Next week's case and roster, from this week's and what was delivered."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, get_args, get_type_hints
from zipfile import is_zipfile

from rtalloc.centre.book.course import Course, count_protons
from rtalloc.centre.settings.calendar import WEEKDAYS
from rtalloc.centre.week.deliveries import Deliveries
from rtalloc.centre.week.week import Week
from rtalloc.core.inputs import Inputs
from rtalloc.core.settings import CasePath
from rtalloc.errors import InputError
from rtalloc.formats.files import path_from
from rtalloc.formats.sheets import Row, csv_bytes
from rtalloc.formats.workbook import xlsx_bytes


def _left(course: Course, deliveries: Deliveries) -> int:
    return course.remaining + len(course.carried) - len(deliveries[course.name])


def finished(week: Week, deliveries: Deliveries) -> list[str]:
    return [course.name for course in week.courses if not _left(course, deliveries)]


def _missed(week: Week, course: Course, deliveries: Deliveries, weekdays: Sequence[str]) -> int:
    days = week.settings.days_between(course.start, week.settings.next_week, weekdays)
    return len(days) - (course.fractions - _left(course, deliveries))


def _past_weekdays(week: Week, deliveries: Deliveries) -> list[str]:
    """Return weekdays that leave room for every fraction given. Where they have changed, `missed` takes up the rest."""
    now, staying = week.settings.treatment_days, [course for course in week.courses if _left(course, deliveries)]
    both = [day for day in WEEKDAYS if day in (*now, *(week.settings.past_treatment_days or ()))]
    for weekdays in (now, both):
        if not (crowded := [each.name for each in staying if _missed(week, each, deliveries, weekdays) < 0]):
            return list(weekdays)
    raise InputError(
        f"{crowded[0]} has had more fractions than the dates allow. Correct the sheet of deliveries, the roster's "
        "start_date or calendar.treatment_days."
    )


def next_roster(inputs: Inputs, deliveries: Deliveries) -> tuple[str, bytes]:
    """Return the file's name and content. It is a workbook if this week's is one."""
    week: Week = inputs.data.week
    sheet, weekdays, rows = week.roster.sheet, _past_weekdays(week, deliveries), []
    headers = dict(zip(sheet.columns, sheet.headers, strict=True))
    for player, course in enumerate(week.courses):
        if not (left := _left(course, deliveries)):
            continue
        listing, done = week.roster.patients[course.name], deliveries[course.name]
        own = [{column: _cell(row, column) for column in sheet.columns} for row in listing.rows]
        protons = (listing.delivered_proton or 0) + count_protons(done)
        own[-1] |= {"delivered_proton": protons, "missed": _missed(week, course, deliveries, weekdays)}
        # Without it, a week whose booked protons all became photons would look like one that was never entered.
        booked = week.earlier.booked(course.name, date.min) if week.earlier else []
        lost_all = booked and booked[0] < week.settings.next_week and not count_protons(done)
        if lost_all or listing.delivered_photon is not None:
            own[-1]["delivered_photon"] = course.fractions - left - protons
        rows += inputs.data.next_rows(player, own, done)
    headers |= {
        key: key
        for row in rows
        for key, value in row.items()
        if key not in headers and (value or key == "delivered_photon")
    }
    if is_zipfile(sheet.path):
        typed = [[_typed(row.get(column, ""), column) for column in headers] for row in rows]
        return "roster.xlsx", xlsx_bytes({"Roster": [list(headers.values()), *typed]})
    return "roster.csv", csv_bytes(
        list(headers.values()), ([row.get(column, "") for column in headers] for row in rows)
    )


def _cell(row: Row, column: str) -> Any:
    """Dates and numbers are spelt the one way that needs no context, since the rows that gave it may be gone."""
    if row.blank(column):
        return ""
    try:
        if column.endswith(("_date", "_dates")):
            return days[0] if len(days := row.dates(column)) == 1 else " ".join(map(str, days))
        is_number = column.endswith("_gy") or (column != "id" and "," in row.text(column))
        return f"{row.number(column):.15g}" if is_number else row.text(column)
    except InputError:  # a word such as `removed`, or a column that is not ours
        return row.text(column)


def _typed(cell: Any, column: str) -> Any:
    """Make a number of text that is spelt as one, and would be spelt the same again."""
    is_number = isinstance(cell, str) and re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", cell)
    return float(cell) if is_number and column != "id" and f"{float(cell):.15g}" == cell else cell


def _holds_paths(hint: Any) -> bool:
    return hint == CasePath or any(map(_holds_paths, get_args(hint)))


def next_case(inputs: Inputs, case: Mapping[str, Any], deliveries: Deliveries, out: Path) -> dict[str, Any]:
    """Return `case`, the case file as it was read, one week on and for the folder `out`."""

    def relocate(value: Any) -> Any:
        if isinstance(value, list):
            return [relocate(item) for item in value]
        return path_from(out.resolve(), inputs.context.path(value).resolve())

    week: Week = inputs.data.week
    settings, case, gone = inputs.settings, dict(case), finished(week, deliveries)
    for key, hint in get_type_hints(type(settings), include_extras=True).items():
        if key in case and _holds_paths(hint):
            case[key] = relocate(getattr(settings, key))
    moved_on = {"week": week.settings.next_week, "past_treatment_days": _past_weekdays(week, deliveries)}
    case["calendar"] = case["calendar"] | moved_on
    for key in ("weights", "shape", "patients"):
        if isinstance(case.get(key), dict):
            case[key] = {name: value for name, value in case[key].items() if name not in gone}
    case["decisions"] = [each for each in case.get("decisions", []) if str(each["id"]) not in gone]

    # A constraint counts the fractions to come, so those of this week come off its limits.
    protons = {
        name: count_protons(each for each in done if each.day >= week.settings.week)
        for name, done in deliveries.items()
    }
    case["constraints"] = []
    for constraint in settings.constraints:
        used = sum(factor * protons[name] for name, factor in constraint.coefficients.items())
        ends = constraint.model_dump(exclude={"coefficients"}, exclude_none=True)
        if staying := {name: factor for name, factor in constraint.coefficients.items() if name not in gone}:
            case["constraints"].append({"coefficients": staying} | {key: end - used for key, end in ends.items()})
    return {key: value for key, value in case.items() if value or key not in ("decisions", "constraints")}
