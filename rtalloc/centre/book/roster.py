"""The roster's course columns, as typed: who is treated from when, what they have had, and what is demanded."""

from bisect import bisect_right
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date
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
COLUMNS = (*REQUIRED, *COUNTS, "proton_ready_date", "from_date", *Rules.model_fields)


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
    if unknown := _unknown_columns(sheet, [*COLUMNS, *own_columns]):
        warn(f"These roster columns are not used: {', '.join(unknown[:20])}.")
    plans: dict[str, dict[date, Row]] = {}
    for row in sheet.rows:
        name, since = row.text("id"), date.min if row.blank("from_date") else row.date("from_date")
        if (other := plans.setdefault(name, {}).setdefault(since, row)) is not row:
            fix = "Keep one of them, or give the row of a replan its own from_date."
            raise row.error("id", f"'{name}' is in row {other.line} too. {fix}")
    return Roster(sheet, {name: _listing(name, [rows[day] for day in sorted(rows)]) for name, rows in plans.items()})


def _unknown_columns(sheet: Sheet, known: list[str]) -> list[str]:
    """Most columns are optional, so a misspelt one would otherwise drop a demand without a word."""
    unknown = [column for column in sheet.columns if column not in known]
    absent = [column for column in known if column not in sheet.columns]
    for column in unknown:
        # Dose columns differ by a letter (parotid_l, parotid_r), and one that is needed is missed on reading.
        if not column.endswith("_gy") and (near := get_close_matches(column, absent, n=1, cutoff=0.85)):
            raise InputError(
                f"{sheet.path}, row {sheet.header_line}: no column is called '{column}'. Did you mean '{near[0]}'? "
                "If not, give it a name less like it."
            )
    return unknown


def read_count(row: Row, column: str) -> int | None:
    return None if row.blank(column) else row.integer(column, 0, limits.COURSE_FRACTIONS)


def _listing(name: str, rows: list[Row]) -> Listing:
    def latest(column: str) -> tuple[Row, str]:
        return next((row for row in reversed(rows) if not row.blank(column)), rows[0]), column

    start, ready = Row.date(*latest("start_date")), latest("proton_ready_date")
    if not rows[0].blank("from_date") and rows[0].date("from_date") > start:
        raise rows[0].error("from_date", f"{name} has no plan before it. Keep the first plan's row, with no from_date.")
    if any(row.date("start_date") != start for row in rows if not row.blank("start_date")):
        raise rows[-1].error("start_date", "a replan keeps the course's start. Give its own first day as from_date.")
    rules = Rules(
        min_proton=read_count(*latest("min_proton")),
        max_proton=read_count(*latest("max_proton")),
        min_if_any=read_count(*latest("min_if_any")),
        pinned_dates=Row.dates(*latest("pinned_dates")),
        blocked_dates=Row.dates(*latest("blocked_dates")),
    )
    protons, missed = read_count(*latest("delivered_proton")), read_count(*latest("missed"))
    photons = read_count(rows[-1], "delivered_photon")  # an earlier row's is out of date: the dates move it on
    fractions = Row.integer(*latest("fractions"), 1, limits.COURSE_FRACTIONS)
    ready_on = None if Row.blank(*ready) else Row.date(*ready)
    return Listing(name, tuple(rows), start, fractions, protons, photons, missed or 0, ready_on, rules)
