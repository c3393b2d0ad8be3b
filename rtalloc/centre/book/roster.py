"""The roster's course columns, as typed: who is treated from when, what they have had, and what is demanded."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, time
from difflib import get_close_matches
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Literal

from rtalloc import limits
from rtalloc.centre.book.events import CountsBefore
from rtalloc.centre.settings.calendar import WEEKDAYS, Rules
from rtalloc.errors import InputError
from rtalloc.formats.samples import MODALITIES
from rtalloc.formats.sheets import Row, Sheet, read_sheet
from rtalloc.notices import warn

START_WINDOW_DAYS = 120
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_RANGE_SIGN = r"\.?\s*(?:[-\u2010-\u2015\u2212~…]+|\.{2,}|\b(?:to|thru|through)\b)\s*"
REQUIRED = ("id", "start_date", "fractions")
COUNTS = ("delivered_proton", "delivered_photon", "missed")
HOURS = ("earliest_time", "latest_time")
COLUMNS = (
    *REQUIRED,
    *COUNTS,
    *HOURS,
    "treatment_days",
    "latest_start_date",
    "proton_ready_date",
    "from_date",
    *Rules.model_fields,
)


@dataclass(frozen=True)
class Listing:
    """One course, under its patient's ID. A course column is that of the latest row that fills it in."""

    name: str
    rows: tuple[Row, ...]  # one a plan: the first, then each replan in order of its from_date
    start: date
    fractions: int
    delivered_proton: int | None
    delivered_photon: int | None
    missed: int
    ready: date | None
    rules: Rules
    latest_start: date | None = None  # None: it begins on `start`
    weekdays: tuple[str, ...] | None = None  # None: the calendar's
    earliest_time: time | None = None  # a proton fraction begins no sooner
    latest_time: time | None = None  # and is over by then

    @property
    def row(self) -> Row:
        return self.rows[-1]

    @property
    def delivered_doses_row(self) -> Row:
        """The latest that gives a BED patient's doses so far."""
        filled = (row for row in reversed(self.rows) for own in MODALITIES if not row.blank(f"delivered_{own}_dose_gy"))
        return next(filled, self.row)

    @property
    def has_demands(self) -> bool:
        return bool(self.rules.min_proton or self.rules.pinned_dates)

    @property
    def has_hours(self) -> bool:
        return bool(self.earliest_time or self.latest_time)

    @cached_property
    def replan_dates(self) -> list[date]:
        return [row.date("from_date") for row in self.rows[1:]]

    @property
    def plan_names(self) -> list[str]:
        """What the journal calls each row's plan."""
        return ["", *map(str, self.replan_dates)]

    def plan_on(self, day: date) -> int:
        """Return the place among `rows` of the plan in force."""
        return bisect_right(self.replan_dates, day)

    def counts_before_replans(self, blank_is_zero: bool) -> tuple[CountsBefore, ...]:
        """A replaced plan's row counts the fractions that were given before the replan."""
        return tuple(
            CountsBefore(
                replan=following.date("from_date"),
                proton=read_count(row, "delivered_proton") or 0,
                photon=read_count(row, "delivered_photon"),
                missed=read_count(row, "missed") or 0,
            )
            for row, following in pairwise(self.rows)
            if blank_is_zero or not row.blank("delivered_proton")
        )


@dataclass(frozen=True)
class Roster:
    sheet: Sheet
    courses: list[Listing]  # each patient's together, the earliest first


def read_roster(
    path: Path,
    columns: Collection[str] | None,
    date_order: Literal["dmy", "mdy"] | None,
    encoding: str | None = None,
) -> Roster:
    """`columns` are all that the case reads, against which the sheet's are checked."""
    sheet = read_sheet(path, REQUIRED, date_order=date_order, encoding=encoding, max_rows=limits.PLAYERS)
    unknown = _unknown_columns(sheet, list(columns)) if columns else []
    if unknown:
        warn(f"These roster columns are not used: {', '.join(unknown[:20])}.")
    by_patient: dict[str, list[Row]] = defaultdict(list)
    for row in sheet.rows:
        by_patient[row.text("id")].append(row)
    return Roster(sheet, [listing_of(name, own) for name, rows in by_patient.items() for own in _by_course(rows)])


def _by_course(rows: list[Row]) -> list[list[Row]]:
    """Each of a patient's rows with no from_date begins a course. A replan is of the course then under way."""
    if len(rows) == 1:
        return [rows]
    replans = sorted((row for row in rows if not row.blank("from_date")), key=lambda row: row.date("from_date"))
    firsts = sorted((row for row in rows if row.blank("from_date")), key=lambda row: row.date("start_date"))
    _require_distinct(firsts, "start_date")
    _require_distinct(replans, "from_date")
    if len(firsts) < 2:
        return [firsts + replans]
    courses = [[row] for row in firsts]
    starts = [row.date("start_date") for row in firsts]
    for row in replans:
        courses[max(0, bisect_right(starts, row.date("from_date")) - 1)].append(row)
    return courses


def _require_distinct(rows: list[Row], column: str) -> None:
    for earlier, row in pairwise(rows):
        if row.date(column) == earlier.date(column):
            fix = "Keep one of them, or give the row of a replan its own from_date."
            raise row.error("id", f"'{row.text('id')}' is in row {earlier.line} too. {fix}")


def _unknown_columns(sheet: Sheet, known: list[str]) -> list[str]:
    """Most columns are optional, so a misspelt one would otherwise drop a demand without a word."""
    unknown = [column for column in sheet.columns if column not in known]
    absent = [column for column in known if column not in sheet.columns]
    for column in unknown:
        # Dose columns differ by a letter (parotid_l, parotid_r), and one that is needed is missed on reading.
        if column.endswith("_gy"):
            continue
        near = get_close_matches(column, absent, n=1, cutoff=0.85)
        if near:
            raise InputError(
                f"{sheet.path}, row {sheet.header_line}: no column is called '{column}'. Did you mean '{near[0]}'? "
                "If not, give it a name less like it."
            )
    return unknown


def read_count(row: Row, column: str) -> int | None:
    return None if row.blank(column) else row.integer(column, 0, limits.COURSE_FRACTIONS)


def listing_of(name: str, rows: list[Row]) -> Listing:
    return Listing(
        name=name,
        rows=tuple(rows),
        start=_start(name, rows),
        rules=_rules(rows),
        delivered_proton=_latest_count(rows, "delivered_proton"),
        missed=_latest_count(rows, "missed") or 0,
        delivered_photon=read_count(rows[-1], "delivered_photon"),  # the dates have moved on from an earlier row's
        fractions=_latest(rows, "fractions").integer("fractions", 1, limits.COURSE_FRACTIONS),
        ready=_ready_date(rows),
        latest_start=_latest_start(name, rows),
        weekdays=_weekdays(_latest(rows, "treatment_days")),
        earliest_time=_clock_time(rows, "earliest_time"),
        latest_time=_clock_time(rows, "latest_time"),
    )


def _latest(rows: list[Row], column: str) -> Row:
    """Return the last row that fills in the column, or else the first."""
    return next((row for row in reversed(rows) if not row.blank(column)), rows[0])


def _latest_count(rows: list[Row], column: str) -> int | None:
    return read_count(_latest(rows, column), column)


def _start(name: str, rows: list[Row]) -> date:
    start = _latest(rows, "start_date").date("start_date")
    if not rows[0].blank("from_date") and rows[0].date("from_date") > start:
        raise rows[0].error("from_date", f"{name} has no plan before it. Keep the first plan's row, with no from_date.")
    if any(row.date("start_date") != start for row in rows if not row.blank("start_date")):
        raise rows[-1].error("start_date", "a replan keeps the course's start. Give its own first day as from_date.")
    return start


def _latest_start(name: str, rows: list[Row]) -> date | None:
    row = _latest(rows, "latest_start_date")
    if row.blank("latest_start_date"):
        return None
    start = _start(name, rows)
    latest = row.date("latest_start_date")
    if not 0 <= (latest - start).days <= START_WINDOW_DAYS:
        raise row.error("latest_start_date", f"give a day from the start, {start}, to {START_WINDOW_DAYS} days later.")
    return latest if latest > start else None


def _ready_date(rows: list[Row]) -> date | None:
    row = _latest(rows, "proton_ready_date")
    return None if row.blank("proton_ready_date") else row.date("proton_ready_date")


def _weekdays(row: Row) -> tuple[str, ...] | None:
    """Read "mon wed fri", "Monday, Thursday" or "mon-thu"."""
    if row.blank("treatment_days"):
        return None
    text = re.sub(_RANGE_SIGN, "-", row.text("treatment_days").lower())
    chosen: set[int] = set()
    for part in re.findall(r"[^\s,;/&+.|]+", re.sub(r"\band\b", ",", text)):
        places = [_weekday(row, word) for word in part.split("-")]
        is_range = len(places) == 2
        if is_range and places[0] > places[1]:
            raise row.error("treatment_days", f"'{part[:40]}' runs backwards. List each day, as mon wed fri.")
        chosen.update(range(places[0], places[1] + 1) if is_range else places)
    return tuple(WEEKDAYS[place] for place in sorted(chosen))


def _weekday(row: Row, word: str) -> int:
    for place, name in enumerate(_DAY_NAMES):
        if len(word) >= 3 and name.startswith(word.removesuffix("s")):
            return place
    raise row.error("treatment_days", f"'{word[:40] or '-'}' is no day of the week. Write them as mon wed fri.")


def _clock_time(rows: list[Row], column: str) -> time | None:
    row = _latest(rows, column)
    return None if row.blank(column) else row.time(column)


def _rules(rows: list[Row]) -> Rules:
    return Rules(
        min_proton=_latest_count(rows, "min_proton"),
        max_proton=_latest_count(rows, "max_proton"),
        min_if_any=_latest_count(rows, "min_if_any"),
        pinned_dates=_latest(rows, "pinned_dates").dates("pinned_dates"),
        blocked_dates=_latest(rows, "blocked_dates").dates("blocked_dates"),
    )
