"""Courses that end later than their diagnosis allows, and the ways to win the time back."""

from datetime import date

from rtalloc.core.records.record import Record


class ExtraDay(Record):
    day: date
    is_second: bool  # the patient has a fraction that day already
    prolonged_days: int  # with this extra fraction and those before it


class WayBack(Record):
    """Extra fractions for one patient, tried with no other patient's."""

    extras: list[ExtraDay]
    costs: dict[str, int] | None  # the proton fractions that each other patient loses. None: not worked out


class Prolonged(Record):
    name: str
    days: int
    limit_days: int
    end: date
    ways: list[WayBack]  # the best first
