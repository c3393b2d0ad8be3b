"""A meeting's questions as events, with the keys that `rtalloc whatif` takes."""

import math
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

from rtalloc.centre.meeting.agenda import evidence_of
from rtalloc.centre.meeting.state import Sitting
from rtalloc.centre.records.result import CentrePatient
from rtalloc.errors import InputError

Asked = tuple[str, dict[str, Any]]


def _patient(sitting: Sitting, form: Mapping[str, str]) -> tuple[CentrePatient, int, range]:
    """Return a patient's record, delivered protons, and the course totals that the rules in force allow."""
    run, name = sitting.answer(), form.get("id", "")
    records = zip(evidence_of(run).patients, run.saved.result.allocation, run.saved.case.problem.players, strict=True)
    for patient, share, player in records:
        if patient.name == name:
            if patient.course == "proton-only":
                raise InputError(f"{name} has no photon plan, and so has protons on every day of the course.")
            delivered = share.detail["delivered_proton"]
            return patient, delivered, range(delivered + player.lower, delivered + player.upper + 1)
    raise InputError(f"The roster has no patient '{name[:80]}'. Choose one from the list.")


def _number(form: Mapping[str, str], key: str) -> float:
    try:
        if math.isfinite(number := float(form.get(key, ""))):
            return number
    except ValueError:
        pass
    raise InputError(f"{key}: '{form.get(key, '')[:40]}' is not a number. Give one.")


def _span(form: Mapping[str, str]) -> dict[str, Any]:
    return {key: form[key] for key in ("date", "until") if form.get(key)}


def put_in(sitting: Sitting, form: Mapping[str, str]) -> Asked:
    """With no count, as many as the days allow. A maximum that stands in the way is lifted, as the event then says."""
    patient, _, allowed = _patient(sitting, form)
    count = _number(form, "fractions") if form.get("fractions") else patient.most_proton
    keys = ("min_proton", "max_proton") if count >= allowed.stop else ("min_proton",)
    return "decision", {"id": patient.name} | dict.fromkeys(keys, f"{count:g}")


def take_out(sitting: Sitting, form: Mapping[str, str]) -> Asked:
    patient, delivered, allowed = _patient(sitting, form)
    lifted = {"min_proton": 0} if allowed.start > delivered else {}
    return "decision", {"id": patient.name, "max_proton": delivered} | lifted


def add_time(sitting: Sitting, form: Mapping[str, str]) -> Asked:
    """An event states one amount for all its days, so they must have the same one now."""
    centre, resource = sitting.centre.data, form.get("resource", "")
    span: Any = sitting.centre.propose("capacity", _span(form) | {resource: 0}).event
    gantry, first_with = centre.history.gantry, dict[float, date]()
    for day in gantry.days_of(span):
        capacity = dict(zip(centre.settings.resources, gantry.capacity(day), strict=True))
        first_with.setdefault(capacity.get(resource, 0), day)
    if len(first_with) > 1:
        amounts = " and ".join(f"{day} has {amount:g}" for amount, day in first_with.items())
        raise InputError(f"These days differ in capacity: {amounts}. Add to days that have the same, a span at a time.")
    return "capacity", _span(form) | {resource: f"{next(iter(first_with)) + _number(form, 'amount'):.12g}"}


def lose_day(sitting: Sitting, form: Mapping[str, str]) -> Asked:
    return "capacity", _span(form) | dict.fromkeys(sitting.centre.data.settings.resources, 0)


QUESTIONS: dict[str, Callable[[Sitting, Mapping[str, str]], Asked]] = {
    "in": put_in,
    "out": take_out,
    "add": add_time,
    "lose": lose_day,
}
