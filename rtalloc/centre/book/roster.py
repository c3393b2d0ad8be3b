"""The roster's course columns, as typed: who is treated from when, what they have had, and what is demanded."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date, time
from difflib import get_close_matches
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Literal

from rtalloc import limits
from rtalloc.centre.book.events import CountsBefore
from rtalloc.centre.settings.calendar import Rules
from rtalloc.errors import InputError
from rtalloc.formats.sheets import Row, Sheet, read_sheet
from rtalloc.notices import warn

REQUIRED = ("id", "start_date", "fractions")
COUNTS = ("delivered_proton", "delivered_photon", "missed")
HOURS = ("earliest_time", "latest_time")
COLUMNS = (*REQUIRED, *COUNTS, *HOURS, "proton_ready_date", "from_date", *Rules.model_fields)


@dataclass(frozen=True)
class Listing:
    """One patient. A course column is that of the latest row that fills it in."""

    name: str
    rows: tuple[Row, ...]  # one a plan: the first, then each replan in order of its from_date
    start: date
    fractions: int
    delivered_proton: int | None
    delivered_photon: int | None
    missed: int
    ready: date | None
    rules: Rules
    earliest_time: time | None = None  # a proton fraction begins no sooner
    latest_time: time | None = None  # and is over by then

    @property
    def row(self) -> Row:
        return self.rows[-1]

    @property
    def has_demands(self) -> bool:
        return bool(self.rules.min_proton or self.rules.pinned_dates)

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
    patients: dict[str, Listing]

    def require(self, names: Iterable[str], place: str) -> None:
        """Refuse an ID that is not listed. None is ever suggested: the nearest one is another patient's."""
        for name in names:
            if name not in self.patients:
                raise InputError(
                    f"{place}: the roster has no patient '{name}'. "
                    f"Check the ID, and any leading zeros, against {self.sheet.path}."
                )


def read_roster(
    path: Path,
    own_columns: Collection[str],
    date_order: Literal["dmy", "mdy"] | None,
    encoding: str | None = None,
) -> Roster:
    """`own_columns` are those that the kind reads itself."""
    sheet = read_sheet(path, REQUIRED, date_order=date_order, encoding=encoding, max_rows=limits.PLAYERS)
    unknown = _unknown_columns(sheet, [*COLUMNS, *own_columns])
    if unknown:
        warn(f"These roster columns are not used: {', '.join(unknown[:20])}.")
    return Roster(sheet, {name: _listing(name, rows) for name, rows in _rows_by_patient(sheet).items()})


def _rows_by_patient(sheet: Sheet) -> dict[str, list[Row]]:
    """Each patient's rows are in order of their from_date."""
    plans: dict[str, dict[date, Row]] = defaultdict(dict)
    for row in sheet.rows:
        name = row.text("id")
        since = date.min if row.blank("from_date") else row.date("from_date")
        if since in plans[name]:
            fix = "Keep one of them, or give the row of a replan its own from_date."
            raise row.error("id", f"'{name}' is in row {plans[name][since].line} too. {fix}")
        plans[name][since] = row
    return {name: [rows[since] for since in sorted(rows)] for name, rows in plans.items()}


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


def _listing(name: str, rows: list[Row]) -> Listing:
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


def _ready_date(rows: list[Row]) -> date | None:
    row = _latest(rows, "proton_ready_date")
    return None if row.blank("proton_ready_date") else row.date("proton_ready_date")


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
