"""The events that a result holds, folded into courses again by code of its own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

from rtalloc.centre.book.events import (
    Amend,
    Cells,
    Decided,
    Delivered,
    Entry,
    Extra,
    Fraction,
    Refer,
    Rows,
    SeenCourse,
    Signed,
    Undo,
    Withdraw,
)
from rtalloc.centre.book.roster import COUNTS
from rtalloc.centre.book.rows import is_of_plan

Plans = dict[str, Cells]  # by from_date, or "" for the first


@dataclass
class Folded:
    id: str = ""
    plans: Plans = field(default_factory=dict)
    listed: Plans = field(default_factory=dict)  # as the roster last had them
    listed_id: str = ""
    notes: list[tuple[int, date, SeenCourse]] = field(default_factory=list)
    fractions: list[tuple[Fraction, int]] = field(default_factory=list)
    signs: list[tuple[int, Signed, str]] = field(default_factory=list)  # each with the name that it uses
    decisions: list[Decided] = field(default_factory=list)
    extra_days: list[date] = field(default_factory=list)
    first_extra_in: dict[date, int] = field(default_factory=dict)  # the event's number
    withdrawn: date = date.max
    counts: dict[str, int] = field(default_factory=dict)  # as amended
    counted_until: date | None = None

    @property
    def rows(self) -> list[Cells]:
        return [{key: cell for key, cell in self.plans[plan].items() if cell != ""} for plan in sorted(self.plans)]

    def take_from_roster(self, roster: Rows) -> None:
        """Only a cell that differs from the roster as last entered counts."""
        plans = _plans(roster)
        for plan in self.listed.keys() - plans.keys():
            self.plans.pop(plan, None)
        for plan, cells in plans.items():
            before = self.listed.get(plan, {}) if plan in self.plans else {}
            own = self.plans.setdefault(plan, {})
            for column in {*before, *cells}:
                if before.get(column) != cells.get(column):
                    own[column] = cells.get(column, "")
        self.id = self.id or roster.id
        self.listed = plans
        self.listed_id = roster.id

    def amend(self, event: Amend) -> None:
        last = max(self.plans)
        replan = str(event.from_date or "")
        if replan not in self.plans:
            replaced = self.plans[max(plan for plan in self.plans if plan < replan)]
            self.plans[replan] = {column: cell for column, cell in replaced.items() if is_of_plan(column)}
            self.plans[replan]["from_date"] = replan
        for column, cell in event.changes.items():
            if is_of_plan(column):
                self.plans[replan][column] = cell
            elif column in COUNTS:
                self.plans[last][column] = cell
                self.counts[column] = int(cell or 0)
            else:
                for plan, cells in self.plans.items():
                    cells[column] = "" if plan else cell


def _plans(course: Rows) -> Plans:
    first, *replans = course.rows
    return {"": dict(first)} | {str(cells["from_date"]): dict(cells) for cells in replans}


def undos_of(entries: Sequence[Entry]) -> dict[int, int]:
    """Return the number of the undo of each event that was undone whole."""
    return {
        entry.event.event: entry.number
        for entry in entries
        if isinstance(entry.event, Undo) and not entry.event.fractions
    }


def fold_again(entries: Sequence[Entry], today: date) -> dict[str, Folded]:
    courses: dict[str, Folded] = defaultdict(Folded)
    undos = undos_of(entries)
    unseen_until: dict[str, int] = {}  # while an amendment stood that was then undone
    for entry in entries:
        for key, rows in entry.seen.listed.items():
            if rows:
                courses[key].take_from_roster(rows)
            else:
                courses[key].listed = {}
        for key in entry.seen.dropped:
            courses.pop(key, None)
        for key, seen in entry.seen.courses.items():
            if entry.number > unseen_until.get(key, 0):
                courses[key].notes.append((entry.number, entry.seen.today, seen))
        for key, day in entry.seen.counted_until.items():
            courses[key].counted_until = day
        if entry.number not in undos:
            _apply(courses, entry, today)
        elif isinstance(entry.event, Amend):
            unseen_until[entry.event.key] = max(undos[entry.number], unseen_until.get(entry.event.key, 0))
    return courses


def _apply(courses: dict[str, Folded], entry: Entry, today: date) -> None:
    event = entry.event
    if isinstance(event, Refer):
        for key, rows in event.courses.items():
            courses[key].id = rows.id
            courses[key].plans = _plans(rows)
    elif isinstance(event, Amend) and courses[event.key].plans:
        courses[event.key].amend(event)
        old_id = courses[event.key].id
        for course in courses.values():
            if event.new_id and course.id == old_id:
                course.id = event.new_id
    elif isinstance(event, Delivered):
        for fraction in event.fractions:
            if fraction.date <= today:
                courses[fraction.key].fractions.append((fraction, entry.number))
    elif isinstance(event, Undo):
        for fraction in event.fractions:
            course = courses[fraction.key]
            course.fractions = [own for own in course.fractions if own != (fraction, event.event)]
    elif isinstance(event, Signed):
        for name in event.proton_dates:
            courses[event.courses.get(name, name)].signs.append((entry.number, event, name))
    elif isinstance(event, Withdraw):
        courses[event.key].withdrawn = event.date
    elif isinstance(event, Extra):
        courses[event.key].extra_days.append(event.date)
        courses[event.key].first_extra_in.setdefault(event.date, entry.number)
    elif isinstance(event, Decided):
        courses[event.key].decisions.append(event)
