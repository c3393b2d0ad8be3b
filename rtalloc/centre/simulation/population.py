"""What a simulation draws from: a case's patients as fresh arrivals, its gantry and its policy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from rtalloc.centre.maths.weekly import Rules
from rtalloc.centre.settings.calendar import OpenDays


@dataclass(frozen=True)
class Newcomer:
    """A typical patient with no past, minimum, pin or decision. Counts are of proton fractions."""

    name: str
    start: date  # on the roster
    costs: np.ndarray  # [0..fractions], weighted; infinite where the patient has no schedule
    complications: np.ndarray  # [0..fractions]: the endpoints' probabilities added up, with no weights
    most: int
    least_if_any: int
    uses: Sequence[float]  # by resource
    course: str
    window: int  # the treatment days by which it may begin later
    wait_cost: float  # of each
    qualifies: bool | None = None  # by the case's thresholds

    @property
    def fractions(self) -> int:
        return len(self.costs) - 1


@dataclass(frozen=True)
class Population:
    """Amounts are in the order of the case's resources."""

    newcomers: Sequence[Newcomer]
    calendar: OpenDays
    today: date
    resources: Sequence[str]
    varied: int  # the resource whose reserve is varied
    usual: Sequence[float]
    rooms: np.ndarray  # [resource] of bool: its unused amount is idle time
    capacity: Callable[[date], np.ndarray]  # before the reserve
    rules: Rules
    is_short_form: bool
    unit: str  # of a gain, once multiplied by `scale`
    scale: float

    @property
    def days_a_week(self) -> int:
        return len(set(self.calendar.treatment_days))

    @property
    def longest_course(self) -> int:
        return max(newcomer.fractions for newcomer in self.newcomers)

    @property
    def reserve(self) -> float:
        """The case's own, of the varied resource."""
        reserve = float(self.rules.reserve[self.varied])
        return int(reserve) if self.is_short_form else reserve
