"""Why a patient does not get more. Each reason is a claim that was tested by solving again without its cause."""

from typing import Literal

from rtalloc.core.records.record import Record

CauseType = Literal[
    "decision",  # one decision, for `patient`
    "decisions",  # all of them together
    "minimum",  # the other patients' minima and pins
    "min_if_any",
    "max_proton",
    "blocked",
    "not_ready",
    "hours",  # the patients' earliest and latest times
    "thresholds",
    "reserve",
    "forecast",
    "began_on_photons",
    "downtime",
    "constraints",
    "earlier",  # in older results: the price of changing the timetable before
    "promises",
    "whole_course",
    "capacity",  # one `event` that cut it
    "protons_only",  # one `patient`, who has no photon plan
    "deliveries",  # signed proton fractions that were not given
    "case",  # what the case or the roster says now, against what was signed
    "rules",  # several of the above together
    "others",  # the other patients, who gain more
]


class Cause(Record):
    type: CauseType
    patient: str | None = None  # whose decision it is
    decision: int | None = None  # its place among the decisions, from 0
    event: int | None = None  # its number in the journal
    with_others: bool = False  # it only counts once the other patients are taken away too


class Held(Record):
    """Solved without the cause and nothing else changed, this patient gets more proton fractions."""

    name: str
    cause: Cause
    amount_without: int
