"""A meeting's questions as events, with the keys that `rtalloc whatif` takes."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

from rtalloc.centre.meeting.state import CaseState
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.errors import InputError

Form = Mapping[str, str]
TypedEvent = tuple[str, dict[str, Any]]  # its name and its keys


class ProtonCounts(NamedTuple):
    """A patient's proton fractions in the whole course."""

    delivered: int
    least: int  # by the rules in force
    most: int  # by the rules in force
    most_by_days: int


def put_in(state: CaseState, form: Form) -> TypedEvent:
    """With no count, as many as the days allow. A maximum that stands in the way is lifted, as the event then says."""
    counts = _proton_counts(state, form.get("id", ""))
    wanted = _number(form, "fractions") if form.get("fractions") else counts.most_by_days
    keys = {"id": form["id"], "min_proton": f"{wanted:g}"}
    if wanted > counts.most:
        keys["max_proton"] = keys["min_proton"]
    return "decision", keys


def take_out(state: CaseState, form: Form) -> TypedEvent:
    counts = _proton_counts(state, form.get("id", ""))
    keys = {"id": form["id"], "max_proton": counts.delivered}
    if counts.least > counts.delivered:
        keys["min_proton"] = 0
    return "decision", keys


def add_capacity(state: CaseState, form: Form) -> TypedEvent:
    resource = form.get("resource", "")
    amount = _present_capacity(state, _span(form), resource) + _number(form, "amount")
    return "capacity", _span(form) | {resource: f"{amount:.12g}"}


def lose_day(state: CaseState, form: Form) -> TypedEvent:
    return "capacity", _span(form) | dict.fromkeys(state.centre.data.settings.resources, 0)


QUESTIONS: dict[str, Callable[[CaseState, Form], TypedEvent]] = {
    "in": put_in,
    "out": take_out,
    "add": add_capacity,
    "lose": lose_day,
}


def _proton_counts(state: CaseState, name: str) -> ProtonCounts:
    saved = state.latest_run().saved
    evidence = CentreEvidence.model_validate(saved.findings.evidence)
    names = [patient.name for patient in evidence.patients]
    if name not in names:
        raise InputError(f"The roster has no patient '{name[:80]}'. Choose one from the list.")
    place = names.index(name)
    patient = evidence.patients[place]
    if patient.course == "proton-only":
        raise InputError(f"{name} has no photon plan, and so has protons on every day of the course.")
    delivered = evidence.timetable.bookings[place].delivered_proton
    to_come = saved.case.problem.players[place]
    return ProtonCounts(delivered, delivered + to_come.lower, delivered + to_come.upper, patient.most_proton)


def _present_capacity(state: CaseState, span: dict[str, Any], resource: str) -> float:
    """An event states one amount for all its days, so they must have the same one now."""
    centre = state.centre.data
    gantry = centre.book.gantry
    event: Any = state.centre.propose("capacity", span | {resource: 0}).event
    first_day_with: dict[float, date] = {}
    for day in gantry.days_of(event):
        capacity = dict(zip(centre.settings.resources, gantry.capacity(day), strict=True))
        first_day_with.setdefault(capacity.get(resource, 0), day)
    if len(first_day_with) > 1:
        amounts = " and ".join(f"{day} has {amount:g}" for amount, day in first_day_with.items())
        raise InputError(f"These days differ in capacity: {amounts}. Add to days that have the same, a span at a time.")
    [amount] = first_day_with
    return amount


def _number(form: Form, key: str) -> float:
    text = form.get(key, "")
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise InputError(f"{key}: '{text[:40]}' is not a number. Give one.")


def _span(form: Form) -> dict[str, Any]:
    return {key: form[key] for key in ("date", "until") if form.get(key)}
