"""Capacity that stays empty while somebody would gain from it."""

from collections.abc import Iterator, Sequence

from rtalloc.centre.pages.reasons import CAUSES
from rtalloc.centre.pages.timetable import day_cell, resource_label
from rtalloc.centre.pages.view import IDLE, View
from rtalloc.centre.records.reasons import CauseType
from rtalloc.centre.records.result import CentreEvidence, IdleDay
from rtalloc.formats.spelling import spell_days
from rtalloc.report.blocks import Block, Cells, Concern, table
from rtalloc.report.text import listed

LARGE_SHARE = 0.1  # of what can be booked


def _spell_rule(rule: CauseType | None) -> str:
    if rule is None:
        return "the search, which stopped at its limit or tolerance"
    return "their own decisions" if rule == "decision" else CAUSES[rule]


def _kept_out_by_rule(idle: Sequence[IdleDay]) -> dict[CauseType | None, list[list[str]]]:
    """Return, for each rule, whom it keeps out on each of the days."""
    rules = dict.fromkeys(rule for day in idle for rule in day.kept_out.values())
    return {rule: [[name for name, own in day.kept_out.items() if own == rule] for day in idle] for rule in rules}


def spell_idle(evidence: CentreEvidence) -> Iterator[tuple[str, bool]]:
    """Yield a sentence for each rule that keeps somebody from empty capacity, and whether much is at stake."""
    idle = evidence.analysis.idle
    uses = {booking.name: booking.uses for booking in evidence.timetable.bookings}
    for rule, by_day in _kept_out_by_rule(idle).items():
        if rule == "forecast":  # those minutes are meant to stay empty, and have a concern of their own
            continue
        names = list(dict.fromkeys(name for waiting in by_day for name in waiting))
        resource = next(resource for resource in evidence.timetable.resources if resource.name in uses[names[0]])
        usable = sum(
            min(day.left[resource.name], sum(uses[name].get(resource.name, 0) for name in waiting))
            for day, waiting in zip(idle, by_day, strict=True)
        )
        text = (
            f"{resource_label(resource.name)}: {usable:g} of the {sum(resource.bookable):g} that can be booked stay "
            f"empty on days when {listed(names)} would fit and gain. The cause is {_spell_rule(rule)}."
        )
        if rule == "whole_course":
            text += " Their pages say what keeps them from the other days."
        if rule == "min_if_any":
            text += _spell_closures(evidence, names)
        yield text, usable > LARGE_SHARE * sum(resource.bookable)


def _spell_closures(evidence: CentreEvidence, names: Sequence[str]) -> str:
    barred = [patient for patient in evidence.patients if patient.barring_closures and patient.name in names]
    if not barred:
        return ""
    days = spell_days({day for patient in barred for day in patient.barring_closures})
    return f" With no room on {days}, that number is out of reach for {listed([patient.name for patient in barred])}."


def idle_concerns(view: View) -> Iterator[Concern]:
    for text, is_large in spell_idle(view.evidence):
        yield Concern(text=text, severity="high" if is_large else "low", link=IDLE, topic="idle")


def idle_blocks(view: View) -> list[Block]:
    idle = view.analysis.idle
    if not idle:
        return []
    cells: Cells = {"Date": [day_cell(day.day) for day in idle]}
    for resource in view.timetable.resources:
        cells[f"{resource_label(resource.name)} left"] = [f"{day.left[resource.name]:g}" for day in idle]
    cells["Too little for"] = [listed(day.too_little_for) or None for day in idle]
    for rule, by_day in _kept_out_by_rule(idle).items():
        cells[f"Kept out by {_spell_rule(rule)}"] = [listed(names) or None for names in by_day]
    note = "The patients named have photons that day, and would gain from protons."
    return [table("Days with capacity left", cells, note)]
