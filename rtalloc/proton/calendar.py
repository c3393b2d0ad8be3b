"""The proton calendar as plain arrays: who may have a slot on which day, and how many slots each day has.

Patients and days form a flow network, and a flow with whole supplies has a whole solution. So only each patient's
*count* of proton fractions is an integer decision; the days follow afterwards (`calendar_days`).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Calendar:
    """Every count is of proton fractions still to come. Tables are [patient, day]."""

    days: list[Any]  # in order: dates, or numbers in a simulation
    slots: np.ndarray  # a day's proton slots, after the reserve
    treated: np.ndarray  # the patient has a fraction that day
    allowed: np.ndarray  # ... and it may be a proton fraction
    pinned: np.ndarray  # ... and it must be one
    lower: np.ndarray  # at least the pinned days
    most: np.ndarray
    least_if_any: np.ndarray  # counts between 0 and this are ruled out

    @cached_property
    def spare(self) -> np.ndarray:
        """The slots that pins leave."""
        return self.slots - self.pinned.sum(axis=0)

    @cached_property
    def pinned_count(self) -> np.ndarray:
        return self.pinned.sum(axis=1)

    @cached_property
    def free(self) -> np.ndarray:
        """The patient-days that are open to choice."""
        return self.allowed & ~self.pinned

    @cached_property
    def upper(self) -> np.ndarray:
        """The most that each patient could have with nobody else competing."""
        upper = np.minimum(self.most, (self.pinned | (self.free & (self.spare > 0))).sum(axis=1))
        return np.where(upper < self.least_if_any, 0, upper)

    @property
    def excluded(self) -> frozenset[tuple[int, int]]:
        """The (patient, count) pairs inside the limits that none-or-at-least rules out."""
        ends = np.minimum(self.least_if_any, self.upper)
        return frozenset((i, k) for i, end in enumerate(ends) for k in range(max(1, self.lower[i]), end))

    def permits(self, patient: int, count: int) -> bool:
        return self.lower[patient] <= count <= self.upper[patient] and not 0 < count < self.least_if_any[patient]

    def needs(self, days: np.ndarray, counts: np.ndarray, patients: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return how many fractions of the patients' counts must fall on the marked days."""
        elsewhere = self.allowed[:, ~days].sum(axis=1)[patients]
        return np.maximum(self.pinned[:, days].sum(axis=1)[patients], counts - elsewhere)

    def mask(self, costs: np.ndarray) -> np.ndarray:
        """Return a [patient, count] table of costs with infinity at every count that the patient cannot have."""
        count = np.arange(costs.shape[1])
        inside = (count >= self.lower[:, None]) & (count <= self.upper[:, None])
        return np.where(inside & ((count == 0) | (count >= self.least_if_any[:, None])), costs, np.inf)


def incidence(rows: np.ndarray, height: int) -> sparse.csr_array:
    """Return the matrix whose column `j` has a single 1, in row `rows[j]`."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(height, len(rows)))


def linkage_rows(calendar: Calendar) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
    """Return `matrix, lower, upper, auxiliary_upper`: counts fit the calendar when some continuous auxiliaries
    between 0 and their upper limits give `lower <= matrix @ [counts, auxiliaries] <= upper`.

    Days with the same candidates and the same slots are interchangeable, so each such group has one auxiliary a
    patient: dealing a group's fractions round its days in turn never gives anybody one day twice.
    """
    free = calendar.free & (calendar.spare > 0) & (calendar.upper > 0)[:, None]
    contested = free.sum(axis=0) > calendar.spare
    sure = calendar.pinned_count + free[:, ~contested].sum(axis=1)
    groups, sizes = np.unique(np.vstack([free, calendar.spare])[:, contested], axis=1, return_counts=True)
    patient, group = np.nonzero(groups[:-1])
    takes, fills = incidence(patient, len(sure)), incidence(group, len(sizes))
    matrix = sparse.block_array([[sparse.eye_array(len(sure)), -takes], [None, fills]], format="csr")
    upper = np.concatenate([sure, groups[-1] * sizes]).astype(float)
    return matrix, np.full(len(upper), -np.inf), upper, sizes[group].astype(float)
