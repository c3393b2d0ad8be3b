"""A meeting's questions as events, with the keys that `rtalloc whatif` takes. Each says what was meant."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from rtalloc.centre.meeting.state import CaseState
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.errors import InputError
from rtalloc.report.text import counted

Form = Mapping[str, str]
TypedEvent = tuple[str, dict[str, Any]]  # its name and its keys


class ProtonCounts(NamedTuple):
    """A patient's proton fractions in the whole course."""

    delivered: int
    least: int  # by the rules in force
    most_by_days: int


def put_in(state: CaseState, form: Form) -> TypedEvent:
    """With no count, as many as the days allow."""
    name = form.get("id", "")
    counts = _proton_counts(state, name)
    wanted = _number(form, "fractions", "Least proton fractions") if form.get("fractions") else counts.most_by_days
    if counts.most_by_days <= counts.delivered:
        raise InputError(f"No day that is left of the course of {name} is open to protons.")
    if wanted > counts.most_by_days:
        raise InputError(
            f"{name} cannot have {wanted:g} proton fractions: too few days of the course are open to protons. "
            f"{counts.most_by_days} is the most that they allow."
        )
    return "decision", _at_least(state, name, wanted)


def _at_least(state: CaseState, name: str, count: float) -> dict[str, str]:
    """A newer decision overrules an older one's maximum by itself. The roster's must be lifted in so many words."""
    maximum = state.centre.data.patients[name].listing.rules.max_proton
    keys = {"id": name, "min_proton": f"{count:g}"}
    return keys | {"max_proton": "none"} if maximum is not None and count > maximum else keys


def most_that_fits(state: CaseState, name: str, refused: int) -> int | None:
    """Return the highest count under a refused one that a patient can be put in with, if any adds a fraction."""

    def is_refused(count: int) -> bool:
        try:
            state.centre.after(state.centre.propose("decision", _at_least(state, name, count)).event)
        except InputError:
            return True
        return False

    counts = range(_proton_counts(state, name).delivered + 1, refused)
    fitting = counts[: bisect_left(counts, True, key=is_refused)]
    return fitting[-1] if fitting else None


def spell_most(name: str, most: int) -> str:
    return f"With what the others must have, {counted(most, 'proton fraction')} is the most for {name}."


def take_out(state: CaseState, form: Form) -> TypedEvent:
    counts = _proton_counts(state, form.get("id", ""))
    keys = {"id": form["id"], "max_proton": counts.delivered}
    if counts.least > counts.delivered:
        keys["min_proton"] = 0
    return "decision", keys


def add_capacity(state: CaseState, form: Form) -> TypedEvent:
    amount = _number(form, "amount", "Add")
    if amount <= 0:
        raise InputError("Add: give more than 0. To take some away, set the day's capacity.")
    return "capacity", _span(form) | {form.get("resource", ""): f"+{amount:.12g}"}


def lose_day(state: CaseState, form: Form) -> TypedEvent:
    return "capacity", _span(form) | {"down": "true"}


QUESTIONS: dict[str, Callable[[CaseState, Form], TypedEvent]] = {
    "in": put_in,
    "out": take_out,
    "add": add_capacity,
    "lose": lose_day,
}


def _proton_counts(state: CaseState, name: str) -> ProtonCounts:
    if name not in state.centre.data.patients:
        raise InputError(f"The book has no patient '{name[:80]}'. Choose one from the list.")
    saved = state.latest_run().saved
    evidence = CentreEvidence.model_validate(saved.findings.evidence)
    place = [patient.name for patient in evidence.patients].index(name)
    patient = evidence.patients[place]
    if patient.course == "proton-only":
        raise InputError(f"{name} has no photon plan, and so has protons on every day of the course.")
    delivered = evidence.timetable.bookings[place].delivered_proton
    return ProtonCounts(delivered, delivered + saved.case.problem.players[place].lower, patient.most_proton)


def _number(form: Form, key: str, label: str) -> float:
    text = form.get(key, "")
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise InputError(f"{label}: '{text[:40]}' is not a number. Give one.")


def _span(form: Form) -> dict[str, Any]:
    return {key: form[key] for key in ("date", "until") if form.get(key)}
