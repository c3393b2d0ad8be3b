"""The centre as a plain integer programme: a binary for each count and each patient-day."""

import math
import time
from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rtalloc.centre.checks.books import SLACK, Books, Course
from rtalloc.core.checks.optimum import TooLarge
from rtalloc.errors import InputError

SECONDS = 120
SCALE = 1e4  # HiGHS's tolerances are absolute
Options = Mapping[tuple[int, ...], float]  # a cost, by the proton fractions to come under each row of the roster


def plan_on(course: Course, day: date) -> int:
    return course.listing.rows.index(course.listing.row_on(day))


def gaps(course: Course) -> int:
    """The ordinary days without protons in a promised whole course, beyond the fractions that it loses."""
    lost = max(0, course.owed - course.share.amount)
    return max(0, len(course.together - set(course.booked)) - lost) if course.owed else 0


class _Model:
    def __init__(self, books: Books, options: Sequence[Options]) -> None:
        self.columns: list[tuple[float, ...]] = []  # lower, upper, cost, fractions lost, gaps
        self.rows: list[tuple[float, float, dict[int, float]]] = []
        self.deadline, on_day = time.monotonic() + SECONDS, dict[date, list[tuple[int, Course]]]()
        for course, own in zip(books.courses, options, strict=True):
            for day, column in self._add(course, own).items():
                on_day.setdefault(day, []).append((column, course))
        for day, users in on_day.items():
            for resource in books.resources:
                uses = {column: course.uses[resource] for column, course in users}
                self.rows.append((0, books.bookable(day, resource) + SLACK, uses))
        self.lower, self.upper, self.cost, self.lost, self.gaps = np.array(self.columns).T

    def _column(self, lower: float = 0, upper: float = 1, cost: float = 0, lost: int = 0, gaps: int = 0) -> int:
        self.columns.append((lower, upper, cost, lost, gaps))
        return len(self.columns) - 1

    def _add(self, course: Course, options: Options) -> dict[date, int]:
        lost = {parts: max(0, course.owed - sum(parts)) for parts in options}
        picks = {parts: self._column(cost=cost, lost=lost[parts]) for parts, cost in options.items()}
        days = {day: self._column(lower=day in course.pinned) for day in sorted(course.allowed)}
        self.rows.append((1, 1, dict.fromkeys(picks.values(), 1)))
        for plan in range(len(course.listing.rows)):
            taken = {column: -1.0 for day, column in days.items() if plan_on(course, day) == plan}
            self.rows.append((0, 0, taken | {column: parts[plan] for parts, column in picks.items()}))
        if course.owed and course.together:
            covered = {days[day]: 1 for day in course.together} | {picks[parts]: lost[parts] for parts in picks}
            self.rows.append((len(course.together), math.inf, {**covered, self._column(upper=len(days), gaps=1): 1}))
        else:
            some = {column: -1.0 for parts, column in picks.items() if any(parts)}
            self.rows += [(0, 0, some | {days[day]: 1}) for day in course.together]
        return days

    def limit(self, objective: np.ndarray, most: float) -> None:
        self.rows.append((-math.inf, most, {int(column): objective[column] for column in np.flatnonzero(objective)}))

    def least(self, objective: np.ndarray) -> float:
        """Infinite if nothing is feasible."""
        entries = [(value, row, column) for row, (*_, terms) in enumerate(self.rows) for column, value in terms.items()]
        values, *places = zip(*entries, strict=True)
        matrix = sparse.csr_array((np.array(values, float), tuple(places)), shape=(len(self.rows), len(objective)))
        found = milp(
            SCALE * objective,
            constraints=LinearConstraint(matrix, [row[0] for row in self.rows], [row[1] for row in self.rows]),
            integrality=1,
            bounds=Bounds(self.lower, self.upper),
            options={"mip_rel_gap": 0, "time_limit": max(1, self.deadline - time.monotonic())},
        )
        if found.status == 2 and "infeasible" in found.message.lower():
            return math.inf
        if found.status != 0:
            raise TooLarge
        return float(objective @ found.x.round())


def least_cost(books: Books, options: Sequence[Options], claimed: float) -> float:
    """Return the least cost of the timetables that keep the promises best, or `claimed` if none costs less."""
    model = _Model(books, options)
    lost = sum(max(0, course.owed - course.share.amount) for course in books.courses)
    for what, objective, saved in (
        ("promised fractions lost", model.lost, lost),
        ("gaps in promised whole courses", model.gaps, sum(map(gaps, books.courses))),
    ):
        if saved and (fewest := model.least(objective)) < saved:
            raise InputError(f"The result has {saved} {what}, but a timetable with {fewest:g} exists.")
        model.limit(objective, saved)
    model.limit(SCALE * model.cost, SCALE * claimed - 1e-3)
    return min(claimed, model.least(model.cost))
