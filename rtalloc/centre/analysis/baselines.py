"""Simpler ways to hand out the gantry, to compare the best timetable with."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.maths.calendar import ROUNDING, Calendar
from rtalloc.centre.maths.flow import equal_shares, whole_courses
from rtalloc.centre.maths.search import Effort, Timetable, best_timetable

Baselines = Iterator[tuple[str, list[int]]]  # proton fractions to come, by label


def _only_what_is_due(calendar: Calendar) -> Timetable:
    """Return a timetable that keeps the demands and as many promised fractions, with few fractions beyond them."""
    counts = np.arange(len(calendar.days) + 1.0)
    costs = np.broadcast_to(counts, (len(calendar.lower), len(counts)))
    found = best_timetable(calendar, costs, effort=Effort(tolerance=0.5, seconds=0), tidy=False)
    assert found is not None
    return found


def centre_baselines(solved: Booked) -> Baselines:
    """Each starts from what is due, and then adds whole courses while they fit."""
    calendar = solved.problem.calendar
    due = _only_what_is_due(calendar)
    yield "Only what is demanded or promised", due.counts.tolist()
    everyone = np.arange(len(solved.shares))
    costs = solved.search.costs(hopeful=False)
    gains = costs[everyone, due.counts] - costs[everyone, calendar.upper]
    first_days = calendar.treated.argmax(axis=1) if calendar.days else everyone
    orders = {"Whole courses, first come, first served": first_days, "Whole courses, largest gain first": -gains}
    for label, order in orders.items():
        ranking = [i for i in np.argsort(order, kind="stable") if gains[i] > 0]
        yield label, _with_whole_courses(calendar, due.protons, ranking).sum(axis=1).tolist()


def _with_whole_courses(calendar: Calendar, protons: np.ndarray, ranking: list[int]) -> np.ndarray:
    for i in ranking:
        trial = protons.copy()
        further_days = np.flatnonzero(calendar.within_reach[i] & ~protons[i])
        trial[i, further_days[: calendar.upper[i] - protons[i].sum()]] = True
        fits = (calendar.load(trial) <= calendar.capacity + ROUNDING).all()
        if fits and calendar.meets_constraints(trial.sum(axis=1)):
            protons = trial
    return protons


def slot_baselines(solved: Booked) -> Baselines:
    """For equal slots. No further protons ignores demands, promises and constraints. The others keep them."""
    problem = solved.problem
    curves = solved.curves
    calendar = problem.calendar
    everyone = range(len(solved.shares))
    if not any(bed.candidate.lower for bed in problem.beds.values()):
        curves.fetch((i, 0) for i in everyone)
        yield "No further protons", [0] * len(everyone)
    if calendar.promised.any():
        calendar = replace(calendar, lower=_only_what_is_due(calendar).counts, promised=0 * calendar.promised)
    yield _within_constraints("Equal shares", equal_shares(calendar), calendar)

    risks = [treatment.risks for treatment in problem.caseload.treatments]
    is_judged = any(own and own.criteria for own in risks)
    qualified = [i for i, own in enumerate(risks) if not is_judged or (own and own.qualifies)]
    candidates = [i for i in qualified if calendar.upper[i] > calendar.lower[i]]
    gains = curves.whole_gains(candidates)
    if gains is not None:
        ranking = [candidates[place] for place in np.argsort(np.negative(gains), kind="stable") if gains[place] > 0]
        label = "Whole courses for the top patients" + (" who meet the thresholds" if is_judged else "")
        yield _within_constraints(label, whole_courses(calendar, ranking), calendar)


def _within_constraints(label: str, counts: np.ndarray, calendar: Calendar) -> tuple[str, list[int]]:
    """A baseline that breaks the case's constraints gives way to the nearest counts that do not."""
    if calendar.meets_constraints(counts):
        return label, counts.tolist()
    distances = (np.arange(len(calendar.days) + 1.0) - counts[:, None]) ** 2
    nearest = best_timetable(calendar, distances, tidy=False)
    assert nearest is not None
    return f"{label}, as far as the constraints allow", nearest.counts.tolist()
