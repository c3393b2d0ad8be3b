"""The search for the least time in which a plan meets every goal. It is a heuristic: a shorter plan may exist."""

import math
from collections.abc import Callable, Sequence

from rtalloc.arc.control_points import Arc
from rtalloc.arc.maths.refinement import Round

_LONGER = 1.5  # times the last total, while a goal is missed
_LONGER_TRIES = 3
_ALIKE = 0.05  # plans whose misses differ by less than this share are equally good
_CLOSE = 0.015  # stop within this share of the time, or within a second


def search(
    plan_in: Callable[[Sequence[Arc], float, bool], Round], start: Sequence[Arc], least_s: float, first_s: float
) -> list[Round]:
    """Return every plan that was made. `plan_in(start, total_s, warm)` gives the last round of a refinement.

    From `first_s` the time grows while that helps, until a plan meets the goals. Then `least_s` is tried, and the times
    between are halved, each from the shortest plan that has met them.
    """
    total_s = max(first_s, least_s)
    missed_s = None  # the longest total that has missed a goal
    plans = [plan_in(start, total_s, False)]
    while not plans[-1].met and len(plans) <= _LONGER_TRIES and best(plans) is plans[-1]:
        missed_s = total_s
        total_s = float(math.ceil(_LONGER * total_s))
        plans.append(plan_in(plans[-1].arcs, total_s, False))
    if not plans[-1].met:
        return plans

    met_arcs = plans[-1].arcs
    met_s = total_s
    while met_s > least_s and (missed_s is None or met_s - missed_s > max(_CLOSE * met_s, 1)):
        total_s = least_s if missed_s is None else float(round((missed_s + met_s) / 2))
        plans.append(plan_in(met_arcs, total_s, True))
        if plans[-1].met:
            met_arcs = plans[-1].arcs
            met_s = total_s
        else:
            missed_s = total_s
    return plans


def best(plans: Sequence[Round]) -> Round:
    """Return the shortest of the plans that miss the fewest goals, and by about the least."""
    most_met = max(plan.misses.count(0) for plan in plans)
    fewest = [plan for plan in plans if plan.misses.count(0) == most_met]
    allowed = (1 + _ALIKE) * min(sum(plan.misses) for plan in fewest)
    return min((plan for plan in fewest if sum(plan.misses) <= allowed), key=lambda plan: plan.time_s)
