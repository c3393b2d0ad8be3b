"""A simulated stream of arrivals, and the gantry that they come to. Days are treatment days, counted from 0."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.calendar import ROUNDING
from rtalloc.centre.maths.forecast import week_of
from rtalloc.centre.maths.rules import cut_days


@dataclass(frozen=True)
class Gantry:
    """The capacity, for at least as long as the last course."""

    usual: np.ndarray  # [resource] on an ordinary day
    capacity: np.ndarray  # [day, resource], with downtime and short days
    dates: np.ndarray  # [day], as ordinals
    days_a_week: int = 5

    @cached_property
    def week(self) -> np.ndarray:
        """[day]: the number of its week, from 0."""
        return week_of(self.dates) - week_of(self.dates[:1])


@dataclass(frozen=True)
class Arrivals:
    """Patients in order of their start."""

    start: np.ndarray  # the first day on which it may begin
    fractions: np.ndarray
    most: np.ndarray  # proton fractions
    least_if_any: np.ndarray
    costs: np.ndarray  # [patient, proton fractions]; finite throughout
    uses: np.ndarray  # [patient, resource]
    course: np.ndarray  # "mixed", "whole" or "proton-only"
    window: np.ndarray  # the days by which it may begin later
    wait_cost: np.ndarray  # of each such day

    def only(self, patients: np.ndarray) -> "Arrivals":
        return Arrivals(**{field.name: getattr(self, field.name)[patients] for field in fields(self)})

    @property
    def end(self) -> np.ndarray:
        return self.start + self.fractions

    def gain(self, counts: np.ndarray) -> np.ndarray:
        """Return what each patient gains from so many proton fractions."""
        return self.costs[:, 0] - self.costs[np.arange(len(counts)), counts]


class Outcome(NamedTuple):
    """Proton fractions, by patient. Those with no photon plan are the same under every policy, and count as 0."""

    protons: np.ndarray  # [patient, day], as given
    promised: np.ndarray  # the highest total that the patient was told, once begun or about to begin
    first_promised: np.ndarray  # the total that stood when the course began
    delay: np.ndarray  # the days by which each course was chosen to begin later in its window
    withdrawn: int = 0  # planned for anybody on one Monday, and taken away on a later one

    @property
    def counts(self) -> np.ndarray:
        return self.protons.sum(axis=1)

    @property
    def broken(self) -> np.ndarray:
        return np.maximum(self.promised - self.counts, 0)


@dataclass(frozen=True)
class Year:
    """On a Monday, the patients are known who start up to `notice_weeks` after that week."""

    arrivals: Arrivals
    gantry: Gantry
    notice_weeks: int
    start_days: int  # arrivals come on so many days, and none is expected later
    delay: np.ndarray | int = 0  # as an `Outcome` has it

    @cached_property
    def begins(self) -> np.ndarray:
        """[patient]: the day chosen. A protons-only course that finds no room then begins later still."""
        return self.arrivals.start + self.delay

    @cached_property
    def choosers(self) -> np.ndarray:
        """The patients about whom there is a choice."""
        return np.flatnonzero(self.arrivals.course != "proton-only")

    @cached_property
    def is_cut(self) -> np.ndarray:
        """[patient, day]: the gantry has less than usual of what the patient needs."""
        return cut_days(self.arrivals.uses, self.gantry.capacity, self.gantry.usual)

    @cached_property
    def pinned(self) -> np.ndarray:
        """[patient, day]: the fractions of the protons-only courses, booked first come, first served."""
        pinned = np.zeros(self.is_cut.shape, bool)
        left = self.gantry.capacity.astype(float)
        for patient in np.flatnonzero(self.arrivals.course == "proton-only").tolist():
            days = self._unbroken_days(patient, left)
            left[days] -= self.arrivals.uses[patient]
            pinned[patient, days] = True
        return pinned

    def _unbroken_days(self, patient: int, left: np.ndarray) -> np.ndarray:
        """A course begins when it can go on without a break. A cut in capacity is no reason, and lengthens it."""
        uses = self.arrivals.uses[patient]
        fractions = self.arrivals.fractions[patient]
        full = np.flatnonzero(~fits(uses, left) & ~self.is_cut[patient])
        first = self.begins[patient]
        while True:
            days = days_with_room(uses, left, first)[:fractions]
            end = days[-1] if len(days) == fractions else len(left)
            breaks = full[(full >= first) & (full < end)]
            if not len(breaks):
                return days
            first = breaks[-1] + 1

    @cached_property
    def treated(self) -> np.ndarray:
        """[patient, day]: there is a fraction, of either modality."""
        arrivals = self.arrivals
        days = np.arange(len(self.gantry.dates))
        as_planned = (days >= self.begins[:, None]) & (days < (self.begins + arrivals.fractions)[:, None])
        return np.where((arrivals.course == "proton-only")[:, None], self.pinned, as_planned)

    @cached_property
    def days_waited(self) -> np.ndarray:
        """[patient]: the days waited in a window, and those that a protons-only course left to others like it."""
        waited = self.begins - self.arrivals.start
        for patient in np.flatnonzero(self.arrivals.course == "proton-only"):
            days = np.flatnonzero(self.pinned[patient])
            is_complete = len(days) == self.arrivals.fractions[patient]
            room = self.gantry.capacity[: days[-1] + 1] if is_complete else self.gantry.capacity
            days_if_alone = days_with_room(self.arrivals.uses[patient], room, self.arrivals.start[patient])
            waited[patient] = len(days_if_alone) - len(days)
        return waited

    def is_known(self, day: int) -> np.ndarray:
        """Mark the patients who have been referred by that day."""
        week = self.gantry.week
        return week[self.arrivals.start] <= week[day] + self.notice_weeks

    def taken(self, day: int = -1) -> np.ndarray:
        """Return the [day, resource] use by the protons-only courses that are known on a day: by default, all."""
        patients = self.is_known(day) & (self.arrivals.course == "proton-only")
        return self.pinned[patients].T @ self.arrivals.uses[patients]


def fits(uses: np.ndarray, room: np.ndarray) -> np.ndarray:
    return (uses <= room + ROUNDING).all(axis=-1)


def days_with_room(uses: np.ndarray, room: np.ndarray, start: int) -> np.ndarray:
    """Return the days from `start` on whose [day, resource] room holds a fraction."""
    return start + np.flatnonzero(fits(uses, room[start:]))
