"""The centre as a plain integer programme: a binary for each count, and a variable for each patient-day.

Prices on its shared rows bound it first. Only what they leave open is searched, which is often nothing.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.forecast import Curves, within, worth_curves
from rtalloc.centre.checks.hours import Span, minutes_within_hours, timed
from rtalloc.centre.checks.prices import Courses, Stage, hopeless_options
from rtalloc.centre.checks.rebuilt import SLACK, RebuiltCentre
from rtalloc.centre.checks.values import risk_evidence
from rtalloc.centre.records.result import Forecast
from rtalloc.core.checks.optimum import TooLarge, scaled_constraint
from rtalloc.errors import InputError
from rtalloc.ntcp.checks.risks import read_models, weighted_sums

SECONDS = 120
ROUNDING = 1e-6  # between the two ways to work out the worth
SCALE = 1e4  # HiGHS's tolerances are absolute
Options = Mapping[tuple[int, ...], float]  # a cost, by the proton fractions to come under each row of the roster


def least_objective(centre: RebuiltCentre, costs: list[Any]) -> float:
    """Return the least cost of the timetables that keep the promises best, or the saved bound if none costs less.

    `costs` are the lowest that the saved evaluations allow, one array a patient from its lower limit.
    """
    result = centre.saved.result
    claimed = (result.bound or 0.0) * (1 if result.goal == "min" else -1)
    options = _options(centre, costs)
    forecast = centre.evidence.forecast if centre.evidence else None
    if forecast:
        _require_best_promises(centre, options, forecast)
        options = list(map(_once_promised, centre.courses, options))
    model = _keeping_promises(centre, _Model(centre, options, {}))
    return model.least(model.cost, to_beat=claimed)


def _once_promised(course: Course, options: Options) -> Options:
    """Only a mixed course can be lent more than it is promised."""
    firm = course.share.amount - course.lent
    most = math.inf if course.diagnosis.course == "mixed" else firm
    return {parts: cost for parts, cost in options.items() if firm <= sum(parts) <= most}


def _require_best_promises(centre: RebuiltCentre, options: Sequence[Options], forecast: Forecast) -> None:
    """With the worth of unbooked minutes counted, nothing may beat the fractions that are not lent."""
    curves = worth_curves(centre, forecast)
    cost = 0.0
    loads: Counter[tuple[date, str]] = Counter()
    for course, own, days in zip(centre.courses, options, forecast.firm_dates, strict=True):
        plans = [course.listing.plan_on(day) for day in days]
        cost += own[tuple(plans.count(plan) for plan in range(len(course.listing.rows)))]
        loads.update({(day, resource): course.use_on(day, resource) for day in days for resource in course.uses})
    for (day, resource), steps in curves.items():
        room = centre.bookable(day, resource)
        cost += sum(width * rate for width, rate in within(steps, room))
        cost -= sum(width * rate for width, rate in within(steps, room - loads[day, resource]))
    model = _keeping_promises(centre, _Model(centre, options, curves))
    to_beat = cost - forecast.tolerance - ROUNDING * max(1, abs(cost))
    least = model.least(model.cost, to_beat)
    if least < to_beat:
        raise InputError(f"With the forecast, what is promised costs {cost:.9g}, but {least:.9g} is possible.")


def _keeping_promises(centre: RebuiltCentre, model: "_Model") -> "_Model":
    for what, objective, saved in (
        ("promised fractions lost", model.lost, sum(course.lost for course in centre.courses)),
        ("gaps in promised whole courses", model.gaps, sum(map(_gaps, centre.courses))),
    ):
        fewest = model.least(objective, to_beat=saved - 0.5) if saved else 0
        if fewest <= saved - 1:
            raise InputError(f"The result has {saved} {what}, but a timetable with {fewest:g} exists.")
        model.limit(objective, saved)
    return model


def _options(centre: RebuiltCentre, costs: list[Any]) -> list[Options]:
    saved = centre.saved
    models = read_models(saved) if any(course.diagnosis.endpoints for course in centre.courses) else {}
    options: list[Options] = []
    for course, player, row in zip(centre.courses, saved.case.problem.players, costs, strict=True):
        plans = [course.listing.plan_on(day) for day in course.days]
        sizes = [plans.count(plan) for plan in range(len(course.listing.rows))]
        ways = [parts for parts in product(*(range(size + 1) for size in sizes)) if sum(parts) in course.counts]
        if course.diagnosis.endpoints:  # for every count that the rules permit, whichever the run considered
            evidence = risk_evidence(centre, course, [])
            older_plans = [0] * (len(evidence.rows) - len(sizes))
            values = weighted_sums(saved, evidence, models, ([*older_plans, *parts] for parts in ways))
            options.append({parts: player.weight * value for parts, value in zip(ways, values, strict=True)})
        else:
            unusable = course.record.unusable if course.record else []
            known = {k: cost for k, cost in enumerate(row, player.lower) if k not in unusable and cost < math.inf}
            options.append({parts: known[sum(parts)] for parts in ways if sum(parts) in known})
    return options


def _gaps(course: Course) -> int:
    """The ordinary days without protons in a promised whole course, beyond the fractions that it loses."""
    return max(0, len(course.together - set(course.booked)) - course.lost) if course.owed else 0


class _Row(NamedTuple):
    lowest: float
    highest: float
    terms: dict[int, float]  # coefficients by column


class _Column(NamedTuple):
    lower: float = 0
    upper: float = 1
    is_whole: bool = True
    cost: float = 0
    lost: int = 0  # promised fractions
    gaps: int = 0


class _Model:
    def __init__(self, centre: RebuiltCentre, options: Sequence[Options], curves: Curves) -> None:
        courses = centre.courses
        self._deadline = time.monotonic() + SECONDS
        self._columns: list[_Column] = []
        self._rows: list[_Row] = []  # each is about one course
        self._shared: list[_Row] = []  # these tie courses together, and get a price
        self._stages: list[Stage] = []
        self._max_weight = centre.saved.case.problem.max_weight
        # With equal fractions and no whole course, whole counts that fit fractional days fit whole days too.
        self._is_flow = all(
            course.uses == courses[0].uses and not (course.together or course.pairs) for course in courses
        )
        self._is_flow &= not centre.hours.matter
        self._hours = centre.hours
        self._is_flow = self._is_flow and not curves
        self._on_day: dict[date, dict[int, Course]] = defaultdict(dict)
        picks = [self._add_course(course, own) for course, own in zip(courses, options, strict=True)]
        self._options = [list(own.values()) for own in picks]
        self._add_capacities(centre, curves)
        for day in self._on_day if centre.hours.matter else ():
            self._shared += [_Row(*row) for spans in self._spans(day) for row in minutes_within_hours(spans)]
        for coefficients, lowest, highest in map(scaled_constraint, centre.saved.case.problem.constraints):
            factors = zip(coefficients, picks, strict=True)
            terms = {column: factor * sum(parts) for factor, own in factors for parts, column in own.items()}
            self._shared.append(_Row(lowest, highest, terms))
        if self._max_weight:
            floor = SCALE * max(min(own.values(), default=0) for own in options)
            worst = self._add(_Column(floor, math.inf, is_whole=False, cost=self._max_weight / SCALE))
            for own, columns in zip(options, picks, strict=True):
                self._rows.append(
                    _Row(0, math.inf, {worst: 1} | {columns[parts]: -SCALE * own[parts] for parts in own})
                )
        self._lower, self._upper, self._is_whole, self.cost, self.lost, self.gaps = np.array(self._columns, float).T

    def _add(self, column: _Column) -> int:
        self._columns.append(column)
        return len(self._columns) - 1

    def _add_course(self, course: Course, options: Options) -> dict[tuple[int, ...], int]:
        """Return the column of each option."""
        lost = {parts: max(0, course.owed - sum(parts)) for parts in options}
        sum_weight = 1 - self._max_weight
        picks = {parts: self._add(_Column(cost=sum_weight * cost, lost=lost[parts])) for parts, cost in options.items()}
        days = {
            day: self._add(_Column(lower=day in course.pinned, is_whole=not self._is_flow))
            for day in sorted(course.allowed)
        }
        self._rows.append(_Row(1, 1, dict.fromkeys(picks.values(), 1)))
        for plan in range(len(course.listing.rows)):
            taken = {column: -1.0 for day, column in days.items() if course.listing.plan_on(day) == plan}
            seconds = (day for day in course.pairs if course.listing.plan_on(day) == plan)
            taken |= {self._add(_Column(lower=1)): -1.0 for _ in seconds}
            counts = {column: parts[plan] for parts, column in picks.items()}
            self._rows.append(_Row(0, 0, taken | counts))
            self._stages.append(Stage(list(taken), counts))
        if course.owed and course.together:
            gaps = self._add(_Column(upper=len(days), gaps=1))
            covered = {days[day]: 1 for day in course.together} | {picks[parts]: lost[parts] for parts in picks}
            self._rows.append(_Row(len(course.together), math.inf, {**covered, gaps: 1}))
        else:
            has_protons = {column: -1.0 for parts, column in picks.items() if any(parts)}
            self._rows += [_Row(0, 0, has_protons | {days[day]: 1}) for day in course.together]
        for day, column in days.items():
            self._on_day[day][column] = course
        return picks

    def _add_capacities(self, centre: RebuiltCentre, curves: Curves) -> None:
        for day, users in self._on_day.items():
            for resource in centre.settings.resources:
                uses = {column: course.use_on(day, resource) for column, course in users.items()}
                room = centre.bookable(day, resource) + SLACK
                one_fraction = max(uses.values())
                if self._is_flow and one_fraction:
                    room = one_fraction * (room // one_fraction)
                for width, rate in within(curves.get((day, resource), []), centre.bookable(day, resource)):
                    uses[self._add(_Column(is_whole=False, cost=width * rate))] = -width
                    room -= width
                self._shared.append(_Row(-math.inf, room, uses))

    def _spans(self, day: date) -> list[dict[int, Span]]:
        """Return each room's spans, by column."""
        columns = {course.name: column for column, course in self._on_day[day].items()}
        rooms = self._hours.spans(day, self._on_day[day].values())
        return [{columns[name]: span for name, span in spans.items()} for spans in rooms]

    def limit(self, objective: np.ndarray, most: float) -> None:
        """Hold a count, which no column lowers, at or under `most`."""
        self._upper[self._is_whole.astype(bool) & (objective > most)] = 0
        if most:
            self._shared.append(_at_most(objective, most))

    def least(self, objective: np.ndarray, to_beat: float) -> float:
        """Return the least objective, or `to_beat` if nothing is under that."""
        matrix, lowest, highest = self._stacked(self._shared)
        ends = np.r_[highest, -lowest]
        closed = np.flatnonzero(np.isfinite(ends))
        one_sided = sparse.csr_array(sparse.vstack([matrix, -matrix]))[closed]
        courses = Courses(self._options, self._stages, self._lower, self._upper)
        hopeless = hopeless_options(courses, SCALE * objective, one_sided, ends[closed], SCALE * to_beat)
        if hopeless is None:
            return to_beat
        upper = self._upper.copy()
        upper[hopeless] = 0
        rows = [*self._rows, *self._shared]
        if not self._is_flow:  # a flow's search is quicker without
            rows.append(_at_most(SCALE * objective, SCALE * to_beat - 1e-3))
        return min(to_beat, self._search(objective, rows, upper))

    def _search(self, objective: np.ndarray, rows: list[_Row], upper: np.ndarray) -> float:
        """Infinite if nothing is feasible. A day gets its times once a timetable is found that cannot have any."""
        binaries = count(len(upper))
        while (values := self._solve(objective, rows, upper)) is not None:
            comers = {day: [own[column] for column in own if values[column] > 0.5] for day, own in self._on_day.items()}
            untimed = [day for day, courses in comers.items() if not self._hours.fit(day, courses)]
            if not untimed:
                return float(objective @ values[: len(objective)])
            times = (_Row(*row) for day in untimed for own in self._spans(day) for row in timed(own, binaries))
            rows = [*rows, *times]
        return math.inf

    def _solve(self, objective: np.ndarray, rows: list[_Row], upper: np.ndarray) -> np.ndarray | None:
        """Columns past the model's own are binaries."""
        matrix, lowest, highest = self._stacked(rows)
        more = (0, matrix.shape[1] - len(upper))
        is_whole = np.pad(self._is_whole, more, constant_values=1)
        found = milp(
            np.pad(SCALE * objective, more),
            constraints=LinearConstraint(matrix, lowest, highest),
            integrality=is_whole,
            bounds=Bounds(np.pad(self._lower, more), np.pad(upper, more, constant_values=1)),
            options={"mip_rel_gap": 0, "time_limit": max(1, self._deadline - time.monotonic())},
        )
        if found.status == 2 and "infeasible" in found.message.lower():
            return None
        if found.status != 0:
            raise TooLarge
        return np.where(is_whole, found.x.round(), found.x)

    def _stacked(self, rows: list[_Row]) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Return the matrix, [row, column], and each row's lowest and highest."""
        columns = np.array([column for row in rows for column in row.terms], int)
        values = np.array([value for row in rows for value in row.terms.values()], float)
        starts = np.cumsum([0, *(len(row.terms) for row in rows)])
        width = max(len(self._columns), 1 + columns.max(initial=0))
        matrix = sparse.csr_array((values, columns, starts), shape=(len(rows), width))
        return matrix, np.array([row.lowest for row in rows]), np.array([row.highest for row in rows])


def _at_most(objective: np.ndarray, most: float) -> _Row:
    return _Row(-math.inf, most, {int(column): objective[column] for column in np.flatnonzero(objective)})
