"""What differs from the signed timetable."""

from datetime import date, time
from typing import Literal

from rtalloc.centre.records.timetable import Modality
from rtalloc.core.records.record import Record

ChangeCause = Literal[
    "new",  # the signed timetable does not list the course
    "removed",  # nor does the roster any more
    "withdrawn",
    "start",  # the course's first day is another
    "prescription",  # and so is its number of fractions
    "closed",  # the day is no treatment day any more
    "opened",  # or has become one
    "extra",  # for this patient alone
    "extra_lost",  # it was undone, or no longer fits
    "six_hours",  # the day's second fraction follows its first
    "weekdays",  # the course has other treatment days
    "lost_day",  # the course makes up for a day without its fraction
    "gained_day",  # the course ends sooner, since it has a fraction on a day that was not signed
    "lost_protons",  # protons make up for a signed proton day that is lost
    "gained_protons",  # or are given up for another day's
    "capacity",  # the day has less than usual
    "more_capacity",
    "decision",
    "blocked",
    "not_ready",
    "hours",  # the patient's own
    "room_hours",
    "room",
    "length",  # of the patient's own fraction
    "whole_course",  # it has protons on all its days or on none, and another day decides
    "gave_way",  # to the `others`
    "recalled",  # it was lent, and goes to the `others`
    "freed",  # by the `others`
    "rebooked",  # nothing on this day or in this course explains it: the best timetable is another
    "unknown",  # an older result did not say
]


class Slot(Record):
    """A fraction as the patient is told it."""

    modality: Modality
    starts: time | None = None
    room: str | None = None


class Why(Record):
    cause: ChangeCause
    event: int | None = None  # in the journal
    others: list[str] = []


class Change(Record):
    """One patient's day, from today on. None: no fraction."""

    name: str
    day: date
    signed: Slot | None
    now: Slot | None
    why: Why
    is_second: bool = False  # of that day's fractions to come

    @property
    def is_of_time(self) -> bool:
        return bool(self.signed and self.now and self.signed.modality == self.now.modality)

    @property
    def proton_gain(self) -> int:
        return _is_proton(self.now) - _is_proton(self.signed)


def _is_proton(slot: Slot | None) -> bool:
    return slot is not None and slot.modality == "proton"
