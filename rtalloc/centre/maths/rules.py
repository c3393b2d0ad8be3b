"""Booking rules on plain arrays, which a run and a simulation share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtalloc.centre.maths.calendar import Calendar, Rivals

SOONER = 1e-9  # a day, so that of equal starts the first is taken even where waiting is free


def reserve_left(kept: np.ndarray, capacity: np.ndarray, protons_only: np.ndarray, promised: np.ndarray) -> np.ndarray:
    """Protons-only courses use the `kept` reserve wherever they would otherwise take a promised day.

    All are [day, resource] amounts. `promised` is what the other courses' promised days use.
    """
    lacking = np.maximum(protons_only + promised - (capacity - kept), 0)
    return kept - np.minimum(kept, np.minimum(lacking, protons_only))


def cut_days(uses: np.ndarray, capacity: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Mark the [patient, day] on which the gantry has less than usual of a resource that the patient needs."""
    return (uses > 0) @ (capacity < usual).T


def with_rivals(calendar: Calendar, groups: Sequence[Sequence[int]]) -> Calendar:
    """What a course must have, it must have only from the day that is taken."""
    is_rival = np.isin(np.arange(len(calendar.lower)), [row for rows in groups for row in rows])
    pins = calendar.pinned & is_rival[:, None]
    return replace(
        calendar,
        pinned=calendar.pinned & ~pins,
        together=calendar.together | pins,
        lower=np.where(is_rival, 0, calendar.lower),
        least_if_any=np.where(is_rival, np.maximum(calendar.least_if_any, calendar.lower), calendar.least_if_any),
        rivals=tuple(Rivals(tuple(rows), is_required=bool(calendar.lower[rows[0]])) for rows in groups),
    )
