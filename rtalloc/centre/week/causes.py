"""What holds a patient back, and why a slot stays empty."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from functools import partial, reduce

import numpy as np

from rtalloc.centre.analysis.reasons import ROSTER_RULES, Trial, held_back
from rtalloc.centre.book.course import Course
from rtalloc.centre.records.reasons import Cause, CauseType, Held
from rtalloc.centre.settings.calendar import Decision, Rules
from rtalloc.centre.week.meeting import proved, without
from rtalloc.centre.week.records import Idle
from rtalloc.centre.week.week import Week, with_week
from rtalloc.core.contract import Solved, WhatIf
from rtalloc.core.inputs import Inputs

RULES: list[CauseType] = [*ROSTER_RULES, "not_ready", "thresholds", "constraints", "earlier"]
CAPACITY: list[CauseType] = ["reserve", "downtime"]


def may_gain(solved: Solved, player: int, most: int) -> bool:
    """Tell whether a larger count, up to `most`, is better for the patient. A costly value goes by its bounds."""
    curves, share, oracle = solved.curves, solved.shares[player], solved.curves.stated.players[player].oracle
    if share.value is None or most <= share.amount:
        return most > share.amount
    if oracle and curves.stated.free:
        return any(curves.gain(share.value, oracle(count).value) > 0 for count in range(share.amount + 1, most + 1))
    # A costly value is the best of all that use at most so many.
    return any(curves.gain(share.value, end) > 1e-9 * abs(share.value) for end in curves.span(player, most))


def _lifted(inputs: Inputs, cause: CauseType) -> Inputs | None:
    """Return the inputs without a rule of the case, for all patients at once. None if the case has no such rule."""
    week: Week = inputs.data.week
    courses = week.courses
    if lifted := ROSTER_RULES.get(cause):
        layers = [
            [each if isinstance(each, Decision) else each.model_copy(update=lifted) for each in course.rules]
            for course in courses
        ]
        freed = [replace(course, rules=own) for course, own in zip(courses, layers, strict=True)]
        return with_week(inputs, courses=freed) if layers != [course.rules for course in courses] else None
    match cause:
        case "not_ready" if any(course.ready and course.ready > course.today for course in courses):
            return with_week(inputs, courses=[replace(course, ready=None) for course in courses])
        case "decisions" if inputs.settings.decisions:
            return reduce(without, inputs.settings.decisions, inputs)
        case "thresholds" if week.barred:
            return with_week(inputs, barred=())
        case "constraints" if inputs.settings.constraints:
            return with_week(replace(inputs, settings=inputs.settings.model_copy(update={"constraints": []})))
        case "earlier" if week.earlier:
            return with_week(inputs, earlier=None)
        case "reserve" if week.settings.reserve_per_day:
            return with_week(inputs, settings=week.settings.model_copy(update={"reserve_per_day": 0}))
        case "downtime" if set(week.settings.downtime) & set(week.calendar.days):
            return with_week(inputs, settings=week.settings.model_copy(update={"downtime": []}))
    return None


def reasons(week: Week, solved: Solved, wanting: Sequence[int], what_if: WhatIf) -> list[Held]:
    inputs, curves, names, days = solved.inputs, solved.curves, solved.curves.names, week.calendar.days

    def amounts(changed: Inputs) -> list[int] | None:
        """More fractions that gain nothing are a tie, and no reason."""
        if (other := proved(what_if, changed)) is None:
            return None
        pairs = zip(solved.shares, other.shares, strict=True)
        return [(new if curves.gain(old.value or 0, new.value or 0) > 0 else old).amount for old, new in pairs]

    causes = [
        (Cause(type="decision", patient=curves.evaluator.shown(each.id), decision=number), without(inputs, each))
        for number, each in enumerate(inputs.settings.decisions)
    ]
    causes += [(Cause(type=each), changed) for each in RULES + CAPACITY if (changed := _lifted(inputs, each))]

    def lacking(types: list[CauseType]) -> Inputs:
        return reduce(lambda changed, each: _lifted(changed, each) or changed, ["decisions", *types], inputs)

    def alone(changed: Inputs) -> Inputs:
        settings = changed.data.week.settings
        return with_week(changed, extra_slots=len(names) * np.array([settings.slots(day) > 0 for day in days]))

    last_resorts = [(Cause(type="rules"), free)] if (free := lacking(RULES)) is not inputs else []
    last_resorts.append((Cause(type="others"), alone(inputs)))
    last_resorts += [
        (cause.model_copy(update={"with_others": True}), alone(changed))
        for cause, changed in [*causes, (Cause(type="rules"), lacking(RULES + CAPACITY))]
    ]
    trials = [Trial(cause, wanting, partial(amounts, changed)) for cause, changed in causes]
    trials += [Trial(cause, wanting, partial(amounts, changed), last_resort=True) for cause, changed in last_resorts]
    # A lifted rule can be part of a costly curve, to be evaluated afresh. Only `analysis = true` pays for that.
    allowed, curves.evaluator.allowed = curves.evaluator.allowed, curves.stated.free or bool(inputs.settings.analysis)
    try:
        return held_back(names, solved.amounts, trials)
    finally:
        curves.evaluator.allowed = allowed


def idle(week: Week, solved: Solved, protons: np.ndarray) -> Iterator[Idle]:
    """Yield each patient who has photons beside an empty slot, and could use it."""
    calendar, settings = week.calendar, solved.inputs.settings
    empty = calendar.treated & ~protons & (protons.sum(axis=0) < calendar.slots)
    for player, (course, share) in enumerate(zip(week.courses, solved.shares, strict=True)):
        days = [calendar.days[day] for day in np.flatnonzero(empty[player])]
        if not may_gain(solved, player, share.amount + len(days)):
            continue
        causes = [
            Cause(type="decision", patient=share.name, decision=settings.decisions.index(layer))
            if isinstance(layer, Decision)
            else Cause(type=cause)
            for cause, layer in _forbidding(course, share.amount, days)
        ]
        causes += [Cause(type="thresholds")] * (player in week.barred)
        if not causes:
            causes = [Cause(type=each) for each in ("constraints", "earlier") if _lifted(solved.inputs, each)]
        if causes:
            yield Idle(name=share.name, days=days, causes=list(dict.fromkeys(causes)))


def _forbidding(course: Course, amount: int, days: Sequence[date]) -> Iterator[tuple[CauseType, Rules | None]]:
    """Yield the course's own rules that forbid protons on these days, each with the layer that states it."""

    def stating(key: str) -> Rules:
        return next(each for each in course.rules if getattr(each, key) is not None)

    usable = len(set(days) & set(course.allowed))
    yield from (("blocked", each) for each in course.rules if set(each.blocked_dates) & set(days))
    if course.ready and course.ready > days[0]:
        yield "not_ready", None
    if (most := course.rule("max_proton")) is not None and course.delivered_proton + max(
        amount + 1, course.least_if_any
    ) > most:
        yield "max_proton", stating("max_proton")
    if usable and amount + usable < course.least_if_any:
        yield "min_if_any", stating("min_if_any")
