"""Capacity that stays empty while somebody would gain from it, and what stands in the way."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtalloc.centre.analysis.forecast import outbid
from rtalloc.centre.booking.problem import known_values
from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.maths.calendar import ROUNDING
from rtalloc.centre.records.reasons import CauseType
from rtalloc.centre.records.result import IdleDay


def would_gain(solved: Booked, i: int) -> bool:
    """Tell whether more proton fractions would be better for the patient. A BED that is not known may be."""
    problem = solved.problem
    share = solved.shares[i]
    treatment = problem.caseload.treatments[i]
    remaining = treatment.course.remaining
    if share.value is None or share.amount == remaining:
        return share.amount < remaining
    if i in problem.beds:
        upper = solved.curves.problem.upper[i]
        most = solved.curves.known(i).get(upper)
        if most is None or solved.curves.gain(share.value, most.value) > 0:
            return True
        return most.detail["proton_fractions"] == upper < remaining  # it takes all that it may, and could use more
    if i in problem.splits:
        return bool(problem.splits[i].costs.min() < share.value)
    return min(known_values(treatment)[share.amount :]) < share.value


def idle_days(solved: Booked, wanting: Sequence[int]) -> Iterator[IdleDay]:
    """`wanting` are the patients who would gain from more."""
    calendar = solved.problem.calendar
    protons = solved.timetable.protons
    names = solved.curves.names
    on_photons = calendar.treated & ~protons & np.isin(np.arange(len(names)), wanting)[:, None]
    is_exact = solved.solution.bound == solved.solution.objective
    for day, room in enumerate(np.maximum(calendar.capacity - calendar.load(protons), 0)):
        fits = (calendar.uses <= room + ROUNDING).all(axis=1)
        has_some_of_each = ((room > ROUNDING) | (calendar.uses == 0)).all(axis=1)
        too_little_for = np.flatnonzero(on_photons[:, day] & ~fits & has_some_of_each)
        in_the_way = {names[i]: _in_the_way(solved, i, day) for i in np.flatnonzero(on_photons[:, day] & fits).tolist()}
        # Where no rule forbids a fraction that fits, an exact optimum shows that it would gain nothing.
        kept_out = {name: rule for name, rule in in_the_way.items() if rule or not is_exact}
        if len(too_little_for) or kept_out:
            yield IdleDay(
                day=calendar.days[day],
                left=dict(zip(solved.inputs.data.settings.resources, room.round(9).tolist(), strict=True)),
                too_little_for=[names[i] for i in too_little_for],
                kept_out=kept_out,
            )


def _in_the_way(solved: Booked, i: int, day: int) -> CauseType | None:
    """Return the rule that forbids this one further fraction."""
    caseload = solved.problem.caseload
    calendar = solved.problem.calendar
    course = caseload.treatments[i].course
    count = solved.shares[i].amount
    when = calendar.days[day]
    if when < (course.ready or when):
        return "not_ready"
    if when not in course.allowed:
        return "decision" if any(when in decision.blocked_dates for decision in course.decisions) else "blocked"
    if max(count + 1, course.least_if_any) > course.most and course.rule("max_proton") is not None:
        return "decision" if any(decision.max_proton is not None for decision in course.decisions) else "max_proton"
    if caseload.is_barred(caseload.treatments[i]):
        return "thresholds"
    if not count and caseload.stays_on_photons(caseload.treatments[i]):
        return "began_on_photons"
    if outbid(solved, i):
        return "forecast"
    if not count and calendar.rigid[i].any():
        return "whole_course"
    if count + 1 < course.least_if_any:
        return "min_if_any"
    with_this_one = solved.timetable.protons[:, day] | (np.arange(len(solved.shares)) == i)
    if calendar.hours and not calendar.hours.fit(day, with_this_one):
        return "hours"
    if calendar.constraints:
        one_more = solved.timetable.counts + (np.arange(len(solved.shares)) == i)
        return None if calendar.meets_constraints(one_more) else "constraints"
    return None
