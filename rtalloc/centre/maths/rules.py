"""Booking rules on plain arrays, which a run and a simulation share."""

import numpy as np


def reserve_left(kept: np.ndarray, capacity: np.ndarray, protons_only: np.ndarray, promised: np.ndarray) -> np.ndarray:
    """Protons-only courses use the `kept` reserve wherever they would otherwise take a promised day.

    All are [day, resource] amounts. `promised` is what the other courses' promised days use.
    """
    lacking = np.maximum(protons_only + promised - (capacity - kept), 0)
    return kept - np.minimum(kept, np.minimum(lacking, protons_only))


def cut_days(uses: np.ndarray, capacity: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Mark the [patient, day] on which the gantry has less than usual of a resource that the patient needs."""
    return (uses > 0) @ (capacity < usual).T
