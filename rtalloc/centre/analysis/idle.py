"""Capacity that stays empty while somebody would gain from it, and what stands in the way."""

from collections.abc import Collection, Iterator

import numpy as np

from rtalloc.centre.booking.pool import curve
from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.maths.calendar import ROUNDING
from rtalloc.centre.records.reasons import CauseType
from rtalloc.centre.records.result import IdleDay


def would_gain(solved: Booked, i: int) -> bool:
    """Tell whether more proton fractions would be better for the patient. A BED that is not known may be."""
    pool, share = solved.search.pool, solved.shares[i]
    remaining = pool.plan.places[i].course.remaining
    if share.value is None or share.amount == remaining:
        return share.amount < remaining
    if i in pool.beds:
        upper = solved.curves.problem.upper[i]
        most = solved.curves.known(i).get(upper)  # a schedule that takes all it may could have a use for more
        return most is None or most.value < share.value or most.detail["proton_fractions"] == upper < remaining
    if split := pool.splits.get(i):
        return bool(split.costs.min() < share.value)
    return min(curve(pool.plan.places[i])[share.amount :]) < share.value


def idle_days(solved: Booked, wanting: Collection[int]) -> Iterator[IdleDay]:
    calendar, protons, names = solved.search.calendar, solved.timetable.protons, solved.curves.names
    left = np.maximum(calendar.capacity - calendar.load(protons), 0)
    is_exact = solved.solution.bound == solved.solution.objective
    for day, room in enumerate(left):
        waiting = [i for i in wanting if calendar.treated[i, day] and not protons[i, day]]
        fit = [i for i in waiting if (calendar.uses[i] <= room + ROUNDING).all()]
        short = [i for i in waiting if i not in fit and (room[calendar.uses[i] > 0] > ROUNDING).all()]
        # Where no rule forbids a fraction that fits, an exact optimum shows that it would gain nothing.
        kept_out = {names[i]: rule for i in fit if (rule := _in_the_way(solved, i, day)) or not is_exact}
        if short or kept_out:
            yield IdleDay(
                day=calendar.days[day],
                left=dict(zip(solved.inputs.settings.resources, room.round(9).tolist(), strict=True)),
                too_little_for=[names[i] for i in short],
                kept_out=kept_out,
            )


def _in_the_way(solved: Booked, i: int, day: int) -> CauseType | None:
    """Return the rule that forbids this one further fraction."""
    plan, calendar, count = solved.search.pool.plan, solved.search.calendar, solved.amounts[i]
    place, when = plan.places[i], calendar.days[day]
    course = place.course
    if when < (course.ready or when):
        return "not_ready"
    if when not in course.allowed:
        return "decision" if any(when in each.blocked_dates for each in course.decisions) else "blocked"
    if max(count + 1, course.least_if_any) > course.most and course.rule("max_proton") is not None:
        return "decision" if any(each.max_proton is not None for each in course.decisions) else "max_proton"
    if plan.is_barred(place):
        return "thresholds"
    if not count and calendar.rigid[i].any():
        return "whole_course"
    return "min_if_any" if count + 1 < course.least_if_any else None
