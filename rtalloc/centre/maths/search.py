"""The best timetable of any calendar, by the centre's objectives in their order.

1. Pins, limits, capacities, hours and constraints are hard.
2. Lose the fewest promised fractions. Beyond those, leave the fewest gaps in promised whole courses.
3. Have the least (1 - w) * sum + w * max of the patients' costs, and then the least sum. Usually w is 0.
   The sum includes the worth of the minutes taken, where the calendar gives them one.
4. Keep the most signed dates. Then, within each class, take the earliest days and the fewest switches.
"""

import math
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rtalloc.centre.maths.calendar import ROUNDING, Calendar
from rtalloc.centre.maths.days import assign_days
from rtalloc.centre.maths.flow_search import attempt_by_flow
from rtalloc.centre.maths.idle import bar_idle_counts, drop_idle_fractions
from rtalloc.centre.maths.programme import Programme, Split, broken_score
from rtalloc.centre.maths.solver import Report, Solver
from rtalloc.engine.mixed import Found, least_mix
from rtalloc.engine.problem import CONSTRAINT_RETRIES, TOO_FINE, combine
from rtalloc.errors import InputError

LARGEST_COST = 1e5  # HiGHS's tolerances are absolute
KEPT_DATE = 1e-4  # on that scale: above the tolerances, and a billionth of the largest gain
TOLERANCE_USED = 0.99  # the rest is left for rounding


@dataclass(frozen=True)
class Effort:
    """When to stop. The search always goes on until it has a timetable that loses the fewest promised fractions."""

    seconds: float = math.inf
    tolerance: float = 0.0  # a gap that counts as proved
    must_stop: Callable[[], bool] = lambda: False
    report: Report | None = None  # hears the objective and its bound as they improve


@dataclass(frozen=True, eq=False)
class Timetable:
    protons: np.ndarray  # [patient, day]
    lost: np.ndarray  # promised fractions, by patient
    objective: float
    bound: float  # no timetable that keeps as many promised fractions has a lower objective
    proved: bool
    solver: str  # "flow", or "highs" if the integer programme was needed

    @property
    def counts(self) -> np.ndarray:
        return self.protons.sum(axis=1)


def best_timetable(
    calendar: Calendar,
    costs: np.ndarray,
    signed: np.ndarray | None = None,
    effort: Effort = Effort(),
    *,
    start: np.ndarray | None = None,
    splits: Mapping[int, Split] = {},
    tidy: bool = True,
    max_share: float = 0.0,
) -> Timetable | None:
    """Return the best timetable for [patient, count] costs, or None if the hard rules leave none.

    An infinite cost bars its count. The search begins from the counts in `start`, or else from those of the `signed`
    [patient, day] timetable. The `splits` replace some patients' finite costs. Without `tidy`, ties between days are
    left as they fall. `max_share` is the w of the objective.
    """
    if signed is None:
        signed = np.zeros_like(calendar.allowed)
    if start is None:
        start = signed.sum(axis=1)
    if not len(costs):
        is_feasible = calendar.meets_constraints(start)
        return Timetable(calendar.pinned, calendar.promised, 0.0, 0.0, True, "flow") if is_feasible else None
    costs = bar_idle_counts(calendar, calendar.mask(costs), signed, splits)
    pins_fit = (calendar.load(calendar.pinned) <= calendar.capacity + ROUNDING).all()
    if not pins_fit or not np.isfinite(costs).any(axis=1).all():
        return None

    search = _Search(calendar, costs, splits, signed, start, effort)
    found = search.least_mix(max_share) if max_share else search.least_sum(math.inf, effort.report)
    if found is None:
        return None
    protons = found.choice
    if tidy:
        protons, _ = tidied(calendar, protons, signed, splits)
    objective = combine(found.costs, max_share)
    is_proved = objective - found.bound <= effort.tolerance
    return Timetable(protons, calendar.lost(protons.sum(axis=1)), objective, found.bound, is_proved, search.solver)


def tidied(
    calendar: Calendar, protons: np.ndarray, signed: np.ndarray, fixed: Collection[int] = (), in_blocks: bool = True
) -> tuple[np.ndarray, bool]:
    """Within each class, and in the room that the others leave, keep signed dates, then go early, then in blocks.

    Return the [patient, day] timetable, with the same counts, and whether its switches are proved the fewest.
    """
    protons = protons.copy()
    movable = ~calendar.together.any(axis=1) & (protons & ~calendar.pinned).any(axis=1)
    movable[list(fixed)] = False
    switches_are_fewest = True
    classes = calendar.hours.refined(calendar.classes) if calendar.hours else calendar.classes
    for number in np.unique(classes[movable]):
        members = movable & (classes == number)
        room = calendar.capacity - calendar.load(protons & ~members[:, None])
        if calendar.hours:
            room = np.minimum(room, np.outer(calendar.hours.slots(members, protons), calendar.uses[members][0]))
        alone = replace(calendar.only(members), capacity=room, hours=None)
        protons[members], is_proved = assign_days(alone, protons[members].sum(axis=1), signed[members], in_blocks)
        switches_are_fewest &= is_proved
    return protons, switches_are_fewest


class _Search:
    """Finds the least sum under one cap on the patients' costs after another.

    The first search has no cap that binds, and settles how well the promises can be kept. Later ones must do as well.
    """

    def __init__(
        self,
        calendar: Calendar,
        costs: np.ndarray,
        splits: Mapping[int, Split],
        signed: np.ndarray,
        start: np.ndarray,
        effort: Effort,
    ) -> None:
        self.calendar = calendar
        self.costs = costs
        self.splits = splits
        self.signed = signed
        self.start = start
        self.effort = effort
        self.deadline = time.monotonic() + effort.seconds
        self.solver = "flow"
        self.is_stopped = False
        self.has_unbroken_fractions = False
        self.most_broken = math.inf  # the `broken_score` of the first timetable

    def must_stop(self) -> bool:
        self.is_stopped = self.is_stopped or time.monotonic() >= self.deadline or self.effort.must_stop()
        return self.is_stopped

    def least_mix(self, max_share: float) -> Found | None:
        return least_mix(
            self._possible_costs(),
            max_share,
            self.least_sum,
            tolerance=TOLERANCE_USED * self.effort.tolerance,
            must_stop=self.must_stop,
            report=self.effort.report,
        )

    def _possible_costs(self) -> np.ndarray:
        """Return each patient's costs, [patient, option], padded with infinity."""
        rows = list(self.costs)
        for patient, split in self.splits.items():
            rows[patient] = split.costs[np.isin(split.counts, np.flatnonzero(np.isfinite(self.costs[patient])))]
        table = np.full((len(rows), max(1, *map(len, rows))), np.inf)
        for patient, row in enumerate(rows):
            table[patient, : len(row)] = row
        return table

    def least_sum(self, cap: float, report: Report | None = None) -> Found | None:
        """Return the best timetable in which no patient's cost is above the cap."""
        costs = np.where(self.costs <= cap, self.costs, np.inf)
        costs[list(self.splits)] = self.costs[list(self.splits)]
        splits = {patient: split.capped(cap) for patient, split in self.splits.items()}
        if self.calendar.is_flow and not splits:
            attempt = attempt_by_flow(self.calendar, costs, self.signed, self.most_broken)
            if attempt.is_proved:
                return None if attempt.protons is None else self._found(attempt.protons, math.inf)

        self.solver = "highs"
        refused: list[np.ndarray] = []  # counts that HiGHS's tolerance let through a constraint
        for _ in range(CONSTRAINT_RETRIES):
            solved = self._solve_with_times(costs, splits, refused, report)
            if solved is None:
                return None
            protons, bound = solved
            if self.calendar.meets_constraints(protons.sum(axis=1)):
                return self._found(drop_idle_fractions(self.calendar, costs, self.signed, splits, protons), bound)
            refused.append(protons.sum(axis=1))
        raise InputError(TOO_FINE)

    def _solve_with_times(
        self, costs: np.ndarray, splits: Mapping[int, Split], refused: list[np.ndarray], report: Report | None
    ) -> tuple[np.ndarray, float] | None:
        """Most days can be given times once their minutes add up. If one cannot, every day is modelled in full."""
        solved = self._solve(Programme(self.calendar, costs, splits, refused, self.has_unbroken_fractions), report)
        if solved is None or self.has_unbroken_fractions or self.calendar.has_times(solved[0]):
            return solved
        self.has_unbroken_fractions = True
        return self._solve_with_times(costs, splits, refused, report)

    def _found(self, protons: np.ndarray, bound: float) -> Found:
        self.most_broken = min(self.most_broken, broken_score(self.calendar, protons))
        costs = self.costs[np.arange(len(protons)), protons.sum(axis=1)]
        for patient, split in self.splits.items():
            costs[patient] = split.cost(protons[patient])
        if self.calendar.worth:
            costs = np.append(costs, self.calendar.worth_taken(protons))
        return Found(protons, costs, min(bound, float(costs.sum())))

    def _solve(self, programme: Programme, report: Report | None) -> tuple[np.ndarray, float] | None:
        """Return a timetable and a bound on its sum, which is infinite if the timetable is the best."""
        solver = Solver(programme)
        first_guess = programme.steps_at(self.start) if self.start.any() else {}
        if not self._keep_promises(solver, programme, first_guess):
            return None

        scale = LARGEST_COST / (programme.cost.max() or 1)
        solver.set_objective(scale * programme.cost - KEPT_DATE * programme.kept(self.signed))
        # The relaxation decides nearly every patient, so a small search over the rest comes very close to the best.
        relaxed = solver.relax()
        if relaxed is not None:
            solver.try_fixing(programme.settled_steps(relaxed))
        solver.try_fixing(first_guess)

        def report_unscaled(best: float, bound: float) -> None:
            if report:
                report(programme.least + best / scale, programme.least + np.clip(bound, 0, max(best, 0)) / scale)

        solver.must_stop = self.must_stop
        gap = max(TOLERANCE_USED * self.effort.tolerance * scale, KEPT_DATE / 10)
        if not solver.finish(gap, report_unscaled):
            return None
        is_best = solver.is_done and not self.effort.tolerance
        bound = math.inf if is_best else programme.least + max(solver.bound, 0) / scale
        return programme.protons(solver.whole_values()), bound

    def _keep_promises(self, solver: Solver, programme: Programme, first_guess: Mapping[int, float]) -> bool:
        """Hold the solver to the timetables that keep the promises best. Return False if there proves to be none."""
        if self.most_broken < math.inf:  # there is a timetable to fall back on
            solver.must_stop = self.must_stop
            solver.may_give_up = True
            solver.limit(programme.broken, self.most_broken)
        elif programme.broken.any():
            solver.set_objective(programme.broken)
            solver.try_fixing(first_guess)
            if not solver.finish():
                return False
            solver.hold_objective()
        return True
