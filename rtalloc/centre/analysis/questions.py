"""What the meeting asks: a decision's price, a slot's worth, and how far doses and the worth of a Gy can move."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from rtalloc.centre.analysis.trials import TIE, Trials, gains, moved_fractions, weighted_costs
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.records.reasons import Cause
from rtalloc.centre.records.result import DecisionRecord, ExtraSlot, WorthRange
from rtalloc.centre.settings.calendar import Rules, next_monday
from rtalloc.core.contract import Solved
from rtalloc.ntcp.describe import robustness
from rtalloc.ntcp.records import Robustness
from rtalloc.ntcp.risks import Risks

WORTH_FACTOR = 100


def priced_decisions(solved: Booked, trials: Trials | None) -> Iterator[DecisionRecord]:
    """Without trials, the decisions have no price."""
    caseload = solved.problem.caseload
    for cause, decision in caseload.conditions.decisions:
        i = list(caseload.centre.patients).index(decision.id)
        yield DecisionRecord(
            name=solved.shares[i].name,
            demands=Rules(**decision.demands),
            reason=decision.reason,
            event=cause.event,
            **(_price(trials, cause, i) if trials else {}),
        )


def _price(trials: Trials, decision: Cause, i: int) -> dict[str, Any]:
    solved = trials.solved
    is_active = solved.problem.caseload.treatments[i].course.days
    free = trials.best_without(decision) if is_active else solved
    if free is None:
        return {}
    if trials.is_tie(free):
        free = solved
    gained = gains(free, solved)
    return {
        "own_gain": gained[i],
        "cost_to_others": gained[i] - gained.sum(),
        "net_cost": solved.curves.gain(solved.solution.objective, free.solution.objective),
        "changes": moved_fractions(free, solved),
    }


def slot_size(caseload: Caseload) -> np.ndarray:
    """Return, by resource, room for one proton fraction of any patient who could also have photons."""
    choosers = [own for own in caseload.treatments if own.course.days and own.patient.rule != "proton-only"]
    return np.max([np.zeros(len(caseload.centre.settings.resources)), *(own.patient.uses for own in choosers)], axis=0)


def one_more_slot(trials: Trials) -> Iterator[ExtraSlot]:
    """A day on which the gantry is down cannot have one."""
    solved = trials.solved
    caseload = solved.problem.caseload
    slot = slot_size(caseload)
    if not slot.any():
        return
    working = [day for day in caseload.dates if not caseload.conditions.gantry.is_down(day, slot)]
    this_week = [day for day in working if day < next_monday(caseload.centre.today)]
    options: list[tuple[str, date | None, list[date]]] = [(f"{day:%A} {day}", day, [day]) for day in this_week]
    options += [("Every day this week", None, this_week), ("Every day from now on", None, working)]
    for when, day, days in options:
        if solved.curves.evaluator.loop.must_stop():
            return
        solved.inputs.context.progress("Trying", "one more slot")
        other = trials.best_with(extra_capacity=dict.fromkeys(days, slot)) if days else solved
        if other:
            other = solved if trials.is_tie(other) else other
            gain = solved.curves.gain(solved.solution.objective, other.solution.objective)
            yield ExtraSlot(when=when, day=day, slots=len(days), gain=gain, changes=moved_fractions(solved, other))


def worth_ranges(trials: Trials) -> Iterator[WorthRange]:
    """Only a sum is a line in the worth, and only beside other diagnoses is the worth a choice."""
    solved = trials.solved
    centre = solved.inputs.data
    if centre.settings.maximises_bed or solved.curves.problem.max_share:
        return
    for name, diagnosis in centre.settings.diagnoses.items():
        own = np.array([patient.diagnosis == name for patient in centre.patients.values()])
        worth = diagnosis.worth_per_gy
        if not (worth and own.any()):
            continue
        solved.inputs.context.progress("Varying", "the worth of a Gy")
        down = _breakpoint(trials, own, 1 / WORTH_FACTOR)
        up = _breakpoint(trials, own, WORTH_FACTOR)
        if down != 0 and up != 0:
            yield WorthRange(
                diagnosis=name,
                worth_per_gy=worth,
                lowest=down and down * worth,
                highest=up and up * worth,
                tried=(worth / WORTH_FACTOR, worth * WORTH_FACTOR),
            )


def _breakpoint(trials: Trials, own: np.ndarray, farthest: float) -> float | None:
    """Return the factor on these patients' scores at which another timetable takes over; 0 if no proof came.

    Each timetable's total is a line in the factor. So step to where the best rival's line crosses ours, until
    no rival is better there. None: there is no rival as far as `farthest`.
    """
    solved = trials.solved
    factor = farthest
    while True:
        scales = np.where(own, factor, 1)
        weights = (scales * solved.search.weights).tolist()
        rival = trials.best_with(dict(zip(solved.inputs.data.patients, weights, strict=True)))
        if rival is None:
            return 0
        extra = weighted_costs(rival) / scales - weighted_costs(solved)
        if extra @ scales > -TIE - solved.inputs.settings.tolerance:
            return None if factor == farthest else factor
        factor = float(-extra[~own].sum() / extra[own].sum())
        if factor == 1 or (factor > 1) != (farthest > 1):
            return 1.0


def dose_robustness(trials: Trials) -> Robustness | None:
    centre = trials.solved.inputs.data
    shown = trials.solved.curves.evaluator.shown

    def solve_again(risks: Mapping[str, Risks]) -> dict[str, int] | None:
        patients = {name: replace(patient, risks=risks.get(shown(name))) for name, patient in centre.patients.items()}
        answer = trials.best_with(patients=patients)
        return _amounts(answer) if answer else None

    risks = {shown(own.name): own.risks for own in trials.solved.problem.caseload.treatments if own.risks}
    return robustness(centre.settings, risks, _amounts(trials.solved), solve_again)


def _amounts(solved: Solved) -> dict[str, int]:
    return {share.name: share.amount for share in solved.shares}
