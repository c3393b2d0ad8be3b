"""After the search: keep the earlier counts where a change gains too little, then put the counts on days."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtalloc.centre.book.course import day_table
from rtalloc.centre.maths.days import assign_days
from rtalloc.centre.week.week import Week
from rtalloc.core.contract import Solved
from rtalloc.core.curves import Curves, Solution
from rtalloc.core.records.saved import Share
from rtalloc.engine.optimum import best_allocation

UNBOUNDED = -1e6  # stands for a cost with no lower bound: far below any BED


@dataclass(frozen=True, kw_only=True)
class Scheduled(Solved):
    week: Week  # with the protons that each patient needs
    protons: np.ndarray  # [patient, day]
    fewest_switches: bool


def steady_amounts(week: Week, curves: Curves, solution: Solution) -> list[int]:
    """Return the best amounts once each change from the earlier timetable is charged the threshold.

    The engine leaves a worst-patient objective's ties open. They are settled here, so that a rerun finds no better.
    """
    earlier, has_open_ties = (
        week.earlier,
        curves.problem.max_share == 1 and curves.stated.values != "known" and week.needs_days,
    )
    if not (earlier or has_open_ties) or solution.status == "stopped":
        return list(solution.amounts)
    if has_open_ties:  # nearly the same question, for which the engine picks better points than the loop below
        curves.changed(objective="sum", max_weight=0.999).search()
    charge = max(week.change_threshold, 1e-9)  # so that a tie keeps the earlier count
    while True:  # until the best amounts, with unknown values taken at their best, are all known
        costs = []
        for player, (course, weight) in enumerate(zip(week.courses, curves.problem.weights, strict=True)):
            counts = range(curves.problem.lower[player], curves.problem.upper[player] + 1)
            costs.append(np.array([_least_cost(curves, player, count) for count in counts]))
            if earlier and course.name in earlier.patients:
                costs[-1] += charge / weight * np.not_equal(counts, len(earlier.booked(course.name, course.today)))
        amounts = best_allocation(curves.problem, costs, curves.inputs.settings.solver)
        if all(amount in curves.known(player) for player, amount in enumerate(amounts)):
            return amounts
        curves.fetch(enumerate(amounts))


def _least_cost(curves: Curves, player: int, count: int) -> float:
    if point := curves.known(player).get(count):
        return curves.stated.sign * point.value
    if not curves.may_evaluate or not curves.problem.allows(player, count):
        return np.inf
    return max(curves.stated.signed(curves.span(player, count))[0], UNBOUNDED)


def scheduled(week: Week, curves: Curves, solution: Solution, shares: Sequence[Share]) -> Solved:
    """Put the shares on days, which join their detail as `proton_dates` and `photon_dates`."""
    solved = Solved(curves, solution, shares)
    if not week.needs_days:
        return solved
    days, earlier = week.calendar.days, week.earlier
    booked = day_table(days, [earlier.booked(each.name, each.today) if earlier else [] for each in week.courses])
    protons, fewest_switches = assign_days(week.calendar, np.array(solved.amounts), booked)
    dated = []
    for share, own, treated in zip(shares, protons, week.calendar.treated, strict=True):
        marks = {"proton_dates": own, "photon_dates": treated & ~own}
        dates = {key: [str(days[day]) for day in np.flatnonzero(marked)] for key, marked in marks.items()}
        dated.append(share.model_copy(update={"detail": share.detail | dates}))
    conceded = curves.gain(solved.objective, solution.objective) if earlier and solved.objective is not None else 0.0
    return Scheduled(
        curves,
        solution,
        dated,
        max(0.0, conceded),
        week=week,
        protons=protons,
        fewest_switches=fewest_switches,
    )
