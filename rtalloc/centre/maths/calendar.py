"""The proton timetable's one model, as plain arrays: who may be treated on which day, and what each day can hold.

Patients who use the same resources form a class. Given a class's slots on each day, its patients and the days are a
flow network, and a flow with whole supplies has a whole solution. So with one class only each patient's *count* of
proton fractions is an integer decision (`counts`), and the days follow afterwards (`days`). Several classes also share
out each day, which is a knapsack (`programme`). `search` joins these.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rtalloc.centre.maths.forecast import Worth
from rtalloc.centre.maths.hours import Hours
from rtalloc.engine.problem import Constraint

ROUNDING = 1e-9  # of a resource, so that three fractions of 0.1 fit in 0.3


class Rivals(NamedTuple):
    """Rows that are one course from different first days. At most one of them has protons."""

    rows: tuple[int, ...]
    is_required: bool  # exactly one has


@dataclass(frozen=True, eq=False)
class Calendar:
    """Every count is of proton fractions still to come. Tables are [patient, day], and lists are by patient."""

    days: list[Any]  # in order: dates, or numbers in a simulation
    capacity: np.ndarray  # [day, resource], after the reserve
    uses: np.ndarray  # [patient, resource], for one proton fraction
    treated: np.ndarray  # the patient has a fraction that day
    allowed: np.ndarray  # ... and it may be a proton fraction
    pinned: np.ndarray  # ... and it must be one
    lower: np.ndarray  # the smallest count allowed: at least the pinned days
    most: np.ndarray  # the largest count allowed, whether or not it fits
    least_if_any: np.ndarray  # counts between 0 and this are ruled out
    together: np.ndarray  # allowed days that come with any protons at all. A promised course may lose some
    promised: np.ndarray  # a count that is kept before any cost is weighed
    constraints: tuple[Constraint, ...] = ()  # hard limits on the counts
    hours: Hours | None = None  # None where any fractions that fit a day's capacity can be given a time
    worth: Worth | None = None  # of what stays unbooked. It counts against the patients' costs
    rivals: tuple[Rivals, ...] = ()

    def only(self, patients: np.ndarray) -> "Calendar":
        """Return the calendar of some of the patients. In the constraints, the others have no protons.

        It has no worth and no rivals.
        """
        shared = ("days", "capacity", "constraints", "hours", "worth", "rivals")
        by_patient = {
            field.name: getattr(self, field.name)[patients] for field in fields(self) if field.name not in shared
        }
        constraints = tuple(
            Constraint(np.array(constraint.coefficients)[patients], *constraint.interval, constraint.name)
            for constraint in self.constraints
        )
        hours = self.hours and self.hours.only(patients)
        return Calendar(self.days, self.capacity, **by_patient, constraints=constraints, hours=hours)

    @cached_property
    def classes(self) -> np.ndarray:
        """Each patient's class, numbered from 0."""
        return np.unique(self.uses, axis=0, return_inverse=True)[1]

    @cached_property
    def is_flow(self) -> bool:
        """Whether the patients and days form a flow network: one class, no whole course, and nothing else to weigh."""
        return not (self.classes.any() or self.together.any() or self.hours or self.worth or self.rivals)

    def meets_constraints(self, counts: np.ndarray) -> bool:
        return all(constraint.holds(counts) for constraint in self.constraints)

    def has_times(self, protons: np.ndarray) -> bool:
        """Tell whether every fraction of a [patient, day] timetable can be given within its patient's hours."""
        return not self.hours or all(self.hours.fit(day, protons[:, day]) for day in range(len(self.days)))

    def lost(self, counts: np.ndarray) -> np.ndarray:
        """Return the promised fractions that each patient loses with these counts."""
        return np.maximum(self.promised - counts, 0)

    def load(self, protons: np.ndarray) -> np.ndarray:
        """Return the [day, resource] use of a [patient, day] timetable."""
        return protons.T @ self.uses

    def worth_taken(self, protons: np.ndarray) -> float:
        """Return what the minutes of a [patient, day] timetable, beyond its pins, would be worth if left unbooked."""
        if self.worth is None:
            return 0.0
        return self.worth.of(self.capacity - self.load(self.pinned)) - self.worth.of(self.capacity - self.load(protons))

    def fitting(self, amounts: np.ndarray, uses: np.ndarray) -> np.ndarray:
        """Return how many fractions with these uses fit in each day's [day, resource] amounts."""
        if not uses.any():
            return np.full(len(amounts), len(self.uses))
        is_used = uses > 0
        return np.floor((amounts[:, is_used] + ROUNDING) / uses[is_used]).min(axis=1).astype(int)

    @cached_property
    def slots(self) -> np.ndarray:
        """Each day's slots, where there is one class."""
        return self.fitting(self.capacity, self.uses[0])

    @cached_property
    def spare(self) -> np.ndarray:
        """The slots that pins leave, where there is one class."""
        return self.slots - self.pinned.sum(axis=0)

    @cached_property
    def pinned_count(self) -> np.ndarray:
        return self.pinned.sum(axis=1)

    @cached_property
    def free(self) -> np.ndarray:
        """The patient-days that are open to choice."""
        return self.allowed & ~self.pinned

    @cached_property
    def within_reach(self) -> np.ndarray:
        """The free patient-days on which the pins leave room."""
        left = self.capacity - self.load(self.pinned) + ROUNDING
        fits = (self.uses[:, None] <= left).all(axis=2)
        return self.free & fits & (self.hours.is_long_enough if self.hours else True)

    @cached_property
    def rigid(self) -> np.ndarray:
        """The days that a patient has either all of, or no protons."""
        return self.together & (self.promised == 0)[:, None]

    @cached_property
    def upper(self) -> np.ndarray:
        """The most that each patient could have with nobody else competing."""
        possible = self.pinned | self.within_reach
        upper = np.minimum(self.most, possible.sum(axis=1))
        lacks_a_rigid_day = (self.rigid & ~possible).any(axis=1)
        return np.where((upper < self.least) | lacks_a_rigid_day, 0, upper)

    @cached_property
    def least(self) -> np.ndarray:
        """The smallest count above 0 that each patient's rules allow."""
        return np.maximum(self.least_if_any, (self.rigid | self.pinned).sum(axis=1))

    @property
    def excluded(self) -> frozenset[tuple[int, int]]:
        """The (patient, count) pairs inside the limits that none-or-at-least rules out."""
        ends = np.minimum(self.least, self.upper)
        starts = np.maximum(self.lower, 1)
        return frozenset((patient, count) for patient, end in enumerate(ends) for count in range(starts[patient], end))

    def permits(self, patient: int, count: int) -> bool:
        return self.lower[patient] <= count <= self.upper[patient] and not 0 < count < self.least[patient]

    def needs(self, days: np.ndarray, counts: np.ndarray, patients: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return how many fractions of the patients' counts must fall on the days marked in a [day] mask."""
        elsewhere = self.allowed[:, ~days].sum(axis=1)[patients]
        return np.maximum(self.pinned[:, days].sum(axis=1)[patients], counts - elsewhere)

    def mask(self, costs: np.ndarray) -> np.ndarray:
        """Return a [patient, count] table of costs with infinity at every count that the patient cannot have."""
        count = np.arange(costs.shape[1])
        inside = (count >= self.lower[:, None]) & (count <= self.upper[:, None])
        return np.where(inside & ((count == 0) | (count >= self.least[:, None])), costs, np.inf)


def incidence(rows: np.ndarray, height: int) -> sparse.csr_array:
    """Return the matrix whose column `j` has a single 1, in row `rows[j]`."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(height, len(rows)))
