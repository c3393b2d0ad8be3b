"""The tested reasons why a patient does not get more protons, in words."""

from collections.abc import Iterable, Mapping, Sequence

from rtalloc.centre.records.reasons import Cause, CauseType, Held
from rtalloc.report.blocks import Column, Table

CAUSES: dict[CauseType, str] = {
    "decision": "a decision for another patient",
    "decisions": "the decisions together",
    "minimum": "the roster's minima and pinned days",
    "min_if_any": "the least number of fractions for which a proton plan is made",
    "max_proton": "the maximum that the roster sets",
    "blocked": "the days that the roster blocks",
    "not_ready": "the wait for the proton plan",
    "hours": "the patients' hours, or the part of the day that is past",
    "thresholds": "the rule that a patient must qualify for protons",
    "reserve": "the reserve for patients not yet known",
    "forecast": "the minutes kept for patients still to come",
    "began_on_photons": "the rule that a whole course which began on photons stays on them",
    "downtime": "the downtime",
    "constraints": "the case's constraints",
    "earlier": "the wish to keep the earlier timetable",
    "promises": "the promises already made",
    "whole_course": "the rule of a whole course or none",
    "capacity": "a recorded cut in capacity",
    "protons_only": "a course that can only have protons",
    "deliveries": "signed proton fractions that were not given",
    "case": "a change to the case, the roster or the recorded past since signing",
    "rules": "several rules of the case",
    "others": "the other patients' need for the same days",
}


def spell_cause(cause: Cause, reader: str | None = None) -> str:
    """With a `reader`, for that patient's own page, which names nobody else."""
    text = CAUSES[cause.type]
    if cause.patient is not None and reader in (None, cause.patient):
        what = "the decision for" if cause.type == "decision" else "the protons-only course of"
        text = f"{what} {'this patient' if reader else cause.patient}"
    if cause.event:
        text += f" (event {cause.event})"
    if cause.with_others:
        text += f" and {CAUSES['others']}, together"
    return text


def main_reason(reasons: Sequence[Held]) -> Held | None:
    """Of one patient's reasons, return the one that costs most fractions. Every list and page names this one."""
    return max(reasons, key=lambda reason: reason.amount_without, default=None)


def reasons_table(reasons: Iterable[Held], amounts: Mapping[str, int]) -> Table:
    """`amounts` are by patient, in the order of the rows."""
    place = {name: index for index, name in enumerate(amounts)}
    labels = ("Patient", "Protons to come", "Held by", "Protons without it")
    return Table(
        title="Who would get more, and what holds them back",
        columns=[Column(label=label) for label in labels],
        rows=[
            [reason.name, amounts[reason.name], spell_cause(reason.cause), reason.amount_without]
            for reason in sorted(reasons, key=lambda reason: place[reason.name])
        ],
        note="Each row was tested by solving the case again without that cause.",
    )
