"""The demands in force for one patient, and the counts that they permit, worked out again."""

from collections.abc import Callable
from datetime import date
from typing import Any, NamedTuple

from rtalloc.centre.checks.course import Course
from rtalloc.centre.settings.calendar import Decision, Rules
from rtalloc.centre.settings.case import CentreSettings


class Demands(NamedTuple):
    counts: dict[str, int]  # for the whole course, by key
    pinned: set[date]
    blocked: set[date]


def demands_of(settings: CentreSettings, course: Course, usable: set[date] | None = None) -> Demands:
    """A decision overrules what it contradicts. One from the journal holds as far as the usable days allow."""
    in_case = [decision for decision in settings.decisions if decision.id == course.name]
    recorded = [event.decision(course.name, "any") for event in course.folded.decisions]
    standing: list[dict[str, Any]] = []
    for place, decision in enumerate([*in_case, *recorded]):
        for older in standing:
            _overrule(older, decision)
        held = decision.model_dump(include=set(Rules.model_fields))
        if usable is not None and place >= len(in_case):
            held["pinned_dates"] = usable.intersection(decision.pinned_dates)
            held["min_proton"] = decision.min_proton and min(decision.min_proton, course.delivered + len(usable))
        standing.append(held)
    layers = [{"min_if_any": course.diagnosis.min_if_any}, dict(course.listing.rules), *standing]
    return Demands(
        counts={key: value for layer in layers for key, value in layer.items() if isinstance(value, int)},
        pinned={day for layer in layers for day in layer.get("pinned_dates", ())},
        blocked={day for layer in layers for day in layer.get("blocked_dates", ())},
    )


def _overrule(older: dict[str, Any], newer: Decision) -> None:
    older["pinned_dates"] = set(older["pinned_dates"]) - set(newer.blocked_dates)
    older["blocked_dates"] = set(older["blocked_dates"]) - set(newer.pinned_dates)
    if newer.max_proton is not None and (older["min_proton"] or 0) > newer.max_proton:
        older["min_proton"] = None
    if newer.max_proton is not None and len(older["pinned_dates"]) > newer.max_proton:
        older["pinned_dates"] = ()
    if older["max_proton"] is not None and older["max_proton"] < max(newer.min_proton or 0, len(newer.pinned_dates)):
        older["max_proton"] = None


def permitted_counts(course: Course, rules: dict[str, int], fits_on: Callable[[date], bool], barred: bool) -> list[int]:
    """A `barred` patient does not meet a required threshold, and gets only what is due."""
    had = course.delivered
    least = rules.get("min_if_any", 0)
    most = min(len(course.allowed) + len(course.pairs), max(0, rules.get("max_proton", had + len(course.days)) - had))
    if 0 < had < least and least - had > min(most, sum(map(fits_on, course.allowed)) + len(course.pairs)):
        least = 0  # begun, and out of reach
    lowest = max(rules.get("min_proton", 0) - had, len(course.pinned) + len(course.pairs))
    counts = [count for count in range(lowest, most + 1) if not 0 < had + count < least]
    due = max([course.owed, *counts[:1]])
    if not barred or (due and course.diagnosis.course == "whole"):
        return counts
    enough = min((count for count in counts if count >= due), default=most)
    return [count for count in counts if count <= enough]
