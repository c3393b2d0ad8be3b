"""The best timetable of any calendar, by the centre's objectives in their order.

1. Pins, limits and capacities are hard.
2. Lose the fewest promised fractions. Beyond those, leave the fewest gaps in promised whole courses.
3. Have the least total cost.
4. Keep the most signed dates. Then, within each class, take the earliest days and the fewest switches.
"""

import math
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rtalloc.centre.maths.calendar import ROUNDING, Calendar
from rtalloc.centre.maths.counts import best_counts
from rtalloc.centre.maths.days import assign_days
from rtalloc.centre.maths.flow import fill_early
from rtalloc.centre.maths.programme import Programme, Split
from rtalloc.centre.maths.solver import Solver, is_whole

LARGEST_COST = 1e5  # HiGHS's tolerances are absolute
KEPT_DATE = 1e-4  # on that scale: above the tolerances, and a billionth of the largest gain


@dataclass(frozen=True)
class Effort:
    """When to stop. The search always goes on until it has a timetable that loses the fewest promised fractions."""

    seconds: float = math.inf
    tolerance: float = 0.0  # a gap that counts as proved
    must_stop: Callable[[], bool] = lambda: False
    report: Callable[[float, float], None] | None = None  # hears the objective and its bound as they improve


@dataclass(frozen=True, eq=False)
class Timetable:
    protons: np.ndarray  # [patient, day]
    lost: np.ndarray  # promised fractions, by patient
    objective: float
    bound: float  # no timetable that keeps as many promised fractions costs less
    proved: bool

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
) -> Timetable | None:
    """Return the best timetable for [patient, count] costs, or None if the hard rules leave none.

    An infinite cost bars its count. The search begins from the counts in `start`, or else from those of the `signed`
    [patient, day] timetable. The `splits` replace some patients' finite costs. Without `tidy`, ties between days are
    left as they fall.
    """
    signed = np.zeros_like(calendar.allowed) if signed is None else signed
    costs = calendar.mask(costs)
    costs = np.where(np.isin(np.arange(len(costs)), [*splits])[:, None], costs, _worthwhile(calendar, costs, signed))
    if (
        not np.isfinite(costs).any(axis=1).all()
        or (calendar.load(calendar.pinned) > calendar.capacity + ROUNDING).any()
    ):
        return None
    if not len(costs):
        return Timetable(calendar.pinned, calendar.promised, 0.0, 0.0, True)
    if calendar.is_flow and not signed.any() and not splits:
        counts = best_counts(calendar, costs)
        found = None if counts is None else (fill_early(calendar, counts), math.inf)
    else:
        found = _search(
            Programme(calendar, costs, splits), signed, effort, signed.sum(axis=1) if start is None else start
        )
    if found is None:
        return None
    protons, bound = found
    counts = protons.sum(axis=1)
    objective = float(
        np.sum([splits[i].cost(protons[i]) if i in splits else costs[i, k] for i, k in enumerate(counts)])
    )
    bound, lost = min(bound, objective), np.maximum(calendar.promised - counts, 0)
    protons = tidied(calendar, protons, signed, splits) if tidy else protons
    return Timetable(protons, lost, objective, bound, objective - bound <= effort.tolerance)


def _worthwhile(calendar: Calendar, costs: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Bar the counts that gain nothing over a smaller one which keeps as much. Fewer fractions always fit."""
    has_claim = (calendar.promised > 0) | signed.any(axis=1)
    floor = np.maximum(
        calendar.promised, (signed | calendar.pinned | calendar.together & has_claim[:, None]).sum(axis=1)
    )
    enough = np.where(np.arange(costs.shape[1]) >= floor[:, None], costs, np.inf)
    smaller = np.minimum.accumulate(np.pad(enough[:, :-1], ((0, 0), (1, 0)), constant_values=np.inf), axis=1)
    return np.where(costs < smaller, costs, np.inf)


def _search(
    programme: Programme, signed: np.ndarray, effort: Effort, start: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Return a timetable and a bound on the cost, which is infinite if the timetable is the best."""
    deadline, solver = time.monotonic() + effort.seconds, Solver(programme)
    warm = {variable: float(start[i] >= count) for i, count, variable in programme.steps} if start.any() else {}
    if programme.broken.any():
        solver.aim(programme.broken)
        solver.try_fixing(warm)
        if not solver.finish():
            return None
        solver.hold()

    scale, least = LARGEST_COST / (programme.cost.max() or 1), programme.least
    solver.aim(scale * programme.cost - KEPT_DATE * programme.kept(signed))
    # The relaxation decides nearly every patient, so a small search over the rest comes very close to the best.
    relaxed = solver.relax()
    if relaxed is not None:
        solver.try_fixing({each: round(relaxed[each]) for *_, each in programme.steps if is_whole(relaxed[each])})
    solver.try_fixing(warm)
    solver.must_stop = lambda: time.monotonic() >= deadline or effort.must_stop()

    def report(best: float, bound: float) -> None:
        if effort.report:
            effort.report(least + best / scale, least + np.clip(bound, 0, max(best, 0)) / scale)

    if not solver.finish(max(0.99 * effort.tolerance * scale, KEPT_DATE / 10), report):
        return None
    bound = math.inf if solver.is_done and not effort.tolerance else least + max(solver.bound, 0) / scale
    return programme.protons(solver.whole_values()), bound


def tidied(calendar: Calendar, protons: np.ndarray, signed: np.ndarray, fixed: Collection[int] = ()) -> np.ndarray:
    """Within each class, and in the room that the others leave, keep signed dates, then go early, then in blocks."""
    protons, movable = protons.copy(), ~calendar.together.any(axis=1) & (protons & ~calendar.pinned).any(axis=1)
    movable[[*fixed]] = False
    for number in np.unique(calendar.classes):
        if (moves := movable & (calendar.classes == number)).any():
            room = calendar.capacity - calendar.load(protons & ~moves[:, None])
            own = replace(calendar.only(moves), capacity=room)
            protons[moves] = assign_days(own, protons[moves].sum(axis=1), signed[moves])[0]
    return protons
