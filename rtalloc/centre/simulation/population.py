"""What a simulation draws from: a case's patients as fresh arrivals, and its gantry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from rtalloc.centre.settings.calendar import OpenDays


@dataclass(frozen=True)
class Newcomer:
    """A patient of the roster with no past, minimum, pin or decision. Counts are of proton fractions."""

    start: date  # on the roster
    costs: np.ndarray  # [0..fractions], weighted; infinite where the patient has no schedule
    most: int
    least_if_any: int
    uses: Sequence[float]  # by resource
    course: str
    qualifies: bool | None = None  # by the case's thresholds

    @property
    def fractions(self) -> int:
        return len(self.costs) - 1


@dataclass(frozen=True)
class Population:
    """Amounts are by resource. The first resource is the one whose reserve is varied."""

    newcomers: Sequence[Newcomer]
    calendar: OpenDays
    today: date
    resources: Sequence[str]
    usual: Sequence[float]
    reserve: Sequence[float]
    capacity: Callable[[date], Sequence[float]]  # before the reserve
    keeps_promises: bool
    firm_days: int
    unit: str  # of a gain, once multiplied by `scale`
    scale: float

    @property
    def days_a_week(self) -> int:
        return len(set(self.calendar.treatment_days))
