"""The best timetable. A BED is evaluated only where its bounds leave the choice open."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from rtalloc.bed.describe import schedule_detail
from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.first_plan import prolonged_days
from rtalloc.centre.booking.problem import BookingProblem, problem_of
from rtalloc.centre.booking.switches import settled_days
from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.lending import Lending, forecast_tolerance, promise_and_lend
from rtalloc.centre.maths.programme import Split
from rtalloc.centre.maths.search import Effort, Timetable, best_timetable
from rtalloc.centre.records.result import CentreDetail
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.core.contract import Solved
from rtalloc.core.curves import Curves, Solution
from rtalloc.core.records.saved import Share
from rtalloc.core.statement import Statement
from rtalloc.engine.bounds import weakest_shape
from rtalloc.errors import InputError
from rtalloc.ntcp.describe import Amount, risk_detail
from rtalloc.oracles.point import Point


class Search:
    """A cost is a weighted value, with the sign that makes less better. Costs come as a [patient, count] table."""

    def __init__(self, curves: Curves[ClinicSettings, Centre]) -> None:
        self.curves = curves
        self.centre = curves.inputs.data
        self.problem = problem_of(self.centre)
        self.calendar = self.problem.calendar
        self.weights = np.array(curves.problem.weights)
        self.began = time.monotonic()
        self._beds = {i: self._bed_curve(i) for i in self.problem.beds}
        for i, player in enumerate(curves.stated.players):
            if self._beds and i not in self._beds and player.oracle:
                curves.known(i).update({count: player.oracle(count) for count in curves.allowed(i)})
        self.evaluate(())

    def _bed_curve(self, i: int) -> Curves:
        inputs = self.curves.inputs
        valued = self.curves.stated.players[i]
        statement = Statement([self.problem.beds[i].bed_player(valued.lower, valued.upper)], valued.upper, goal="max")
        settings = inputs.settings.model_copy(update={"weights": {}, "shape": "monotone", "constraints": []})
        return Curves(replace(inputs, settings=settings), statement, self.curves.evaluator)

    def bed(self, i: int, count: int) -> Point:
        return self._beds[i].known(0)[count]

    def evaluate(self, points: Iterable[tuple[int, int]]) -> None:
        """Learn the BEDs among these (patient, count), if the run may."""
        curves = self.curves
        wanted = list(points)
        shapes = list(curves.problem.shape)
        for i, beds in self._beds.items():
            beds.fetch((0, count) for patient, count in wanted if patient == i)
            counts = beds.known(0).keys() & curves.allowed(i)
            values = {count: self.problem.beds[i].value_of(self.bed(i, count)) for count in counts}
            curves.known(i).update(values)
            shapes[i] = weakest_shape(shapes[i], {k: curves.stated.sign * point.value for k, point in values.items()})
        if shapes != list(curves.problem.shape):
            curves.problem = replace(curves.problem, shape=tuple(shapes))

    def unusable(self, i: int) -> list[int]:
        """A timetable cannot book days for which the best schedule has no proton fraction."""
        known = self.curves.known(i).items() if i in self._beds else ()
        return sorted({k for count, point in known for k in range(point.detail["proton_fractions"] + 1, count + 1)})

    def costs(self, hopeful: bool) -> np.ndarray:
        """Take what is not known at its best or at its worst."""
        sign = self.curves.stated.sign
        costs = np.full((len(self.weights), len(self.calendar.days) + 1), np.inf)
        for i, player in enumerate(self.curves.stated.players):
            if i in self._beds:
                ends = sign * np.array(self.curves.bounds(i))
                costs[i, player.lower : player.upper + 1] = ends.min(axis=0) if hopeful else ends.max(axis=0)
                costs[i, self.unusable(i)] = np.inf
            else:
                known = self.curves.known(i)
                costs[i, list(known)] = [sign * point.value for point in known.values()]
        return costs * self.weights[:, None]

    def _effort(self, least_tolerance: float) -> Effort:
        inputs = self.curves.inputs
        terms = self.curves.stated.terms

        def report(objective: float, bound: float) -> None:
            if not self.centre.trial_s:
                inputs.context.progress("Proving:", f"gap {terms.shown(objective - bound):.3g} {terms.unit}")

        left_s = self.began + (self.centre.trial_s or inputs.settings.search_limit_s) - time.monotonic()
        tolerance = max(inputs.settings.tolerance, least_tolerance)
        return Effort(left_s, tolerance, self.curves.evaluator.loop.must_stop, report)

    def _best(self, calendar: Calendar, costs: np.ndarray, start: np.ndarray | None) -> Timetable:
        found = best_timetable(
            calendar,
            costs,
            self.problem.caseload.signed,
            self._effort(forecast_tolerance(calendar, costs)),
            start=start,
            splits={i: Split(split.plan, split.costs * self.weights[i]) for i, split in self.problem.splits.items()},
            max_share=self.curves.problem.max_share,
            tidy=False,
        )
        if found is None:
            names = ", ".join(self.curves.names[i] for i in self._beds if self.unusable(i))
            raise InputError(
                f"{self.centre.case_file}: no BED schedule of {names} uses the proton fractions that the rules and "
                "the days leave to it. Demand a number with min_proton in a decision, or add capacity."
            )
        return found

    def run(self) -> Lending:
        self._evaluate_first_points()
        can_borrow = np.array([own.patient.rule == "mixed" for own in self.problem.caseload.treatments])
        return promise_and_lend(self.calendar, self.problem.worth, can_borrow, self._best_evaluated)

    def _best_evaluated(self, calendar: Calendar) -> Timetable:
        start = None
        if self.centre.start:
            start = np.array([self.centre.start.get(name, 0) for name in self.centre.patients])
        while True:
            found = self._best(calendar, self.costs(hopeful=True), start)
            start = found.counts
            unknown = [(i, int(start[i])) for i in self._beds if start[i] not in self.curves.known(i)]
            if not unknown:
                return found
            if not self.curves.may_evaluate:
                return replace(self._best(calendar, self.costs(hopeful=False), start), bound=found.bound, proved=False)
            self.evaluate((i, self._halfway(i, count)) for i, count in unknown)

    def _evaluate_first_points(self) -> None:
        curves = self.curves
        if self.centre.settings.method == "exhaustive":
            self.evaluate(curves.unknown())
        points = []
        for i, bed in self.problem.beds.items():
            counts = [curves.problem.lower[i], curves.problem.upper[i]]
            # From the promised count on, a schedule must use that many, which can be worse than one fewer.
            promised = bed.candidate.min_proton
            if promised > bed.lower:
                counts += [count for count in (promised - 1, promised) if self.calendar.permits(i, count)]
            points += [(i, count) for count in counts]
        self.evaluate(points)

    def _halfway(self, i: int, count: int) -> int:
        """Hope always picks the first count of a gap, so evaluating its pick would creep up one count a round."""
        end = min((k for k in self.curves.known(i) if k > count), default=count + 1)
        gap = [k for k in self.curves.allowed(i) if count <= k < end]
        return gap[(len(gap) - 1) // 2]


@dataclass(frozen=True, kw_only=True)
class Booked(Solved[ClinicSettings, Centre]):
    search: Search
    timetable: Timetable
    firm: Timetable  # without the lent fractions
    has_fewest_switches: bool  # as proved
    seconds: float

    @property
    def problem(self) -> BookingProblem:
        return self.search.problem


def solve(curves: Curves[ClinicSettings, Centre]) -> Booked:
    search = Search(curves)
    firm, found = search.run()
    found = replace(found, proved=found.proved and firm.proved)
    seconds = time.monotonic() - search.began
    problem = search.problem
    is_trial = search.centre.trial_s is not None
    has_fewest_switches = False
    if not is_trial:
        protons, has_fewest_switches = settled_days(problem, found.protons)
        found = replace(found, protons=protons)
    shares = []
    for i, (name, count) in enumerate(zip(curves.names, found.counts.tolist(), strict=True)):
        if i in problem.splits:
            curves.known(i)[count] = Point(problem.splits[i].cost(found.protons[i]))
        point = curves.known(i).get(count)
        detail = {} if is_trial else _detail(search, found, i, lent=count - int(firm.counts[i]))
        shares.append(Share(name=name, amount=count, value=point.value if point else None, detail=detail))
    return Booked(
        curves,
        _solution(curves, found),
        shares,
        search=search,
        timetable=found,
        firm=firm,
        has_fewest_switches=has_fewest_switches,
        seconds=seconds,
    )


def _solution(curves: Curves, found: Timetable) -> Solution:
    """A value that is not known counts at its worst."""
    amounts = found.counts.tolist()
    worst = max if curves.stated.goal == "min" else min
    objective = curves.score([worst(curves.span(i, amount)) for i, amount in enumerate(amounts)])
    bound = curves.stated.sign * found.bound
    if math.isclose(bound, objective, rel_tol=1e-12, abs_tol=1e-14):
        bound = objective
    if found.proved:
        return Solution(amounts, objective, bound, "optimal", solver=found.solver)
    return Solution(amounts, objective, bound, "stopped", curves.evaluator.loop.stop_reason or "limit", found.solver)


def protons_by_plan(problem: BookingProblem, found: Timetable, i: int) -> Amount:
    """Return a patient's proton fractions to come: under each plan, where more than one has days left."""
    if i not in problem.splits:
        return int(found.protons[i].sum())
    split = problem.splits[i]
    return np.bincount(split.plan[found.protons[i]], minlength=split.costs.ndim).tolist()


def _detail(search: Search, found: Timetable, i: int, lent: int) -> dict[str, Any]:
    problem = search.problem
    treatment = problem.caseload.treatments[i]
    days = problem.caseload.days
    protons = found.protons[i]
    detail = CentreDetail(
        diagnosis=treatment.patient.diagnosis,
        proton_dates=list(compress(days, protons.tolist())),
        photon_dates=list(compress(days, (problem.calendar.treated[i] & ~protons).tolist())),
        delivered_proton=treatment.course.delivered_proton,
        delivered_photon=treatment.course.delivered_photon,
        promised_proton=treatment.promised,
        lost_proton=found.lost[i],
        unconfirmed_dates=[past.day for past in treatment.past.unconfirmed],
        start_date=min([*(day for day, _ in treatment.past.given), *treatment.course.days], default=None),
        prolonged_days=prolonged_days(treatment.past, treatment.course.days),
        lent_proton=lent,
    ).model_dump(mode="json")
    if treatment.risks:
        return detail | risk_detail(treatment.risks, protons_by_plan(problem, found, i))
    count = int(protons.sum())
    if i in problem.beds and count in search.curves.known(i):
        bed = search.bed(i, count)
        return detail | dict(schedule_detail(problem.beds[i].candidate, bed)) | {"bed_gy": bed.value}
    return detail
