"""What a simulation draws from: a case's patients as fresh arrivals, and its gantry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

import numpy as np

from rtalloc.centre.book.roster import Listing
from rtalloc.centre.settings.calendar import OpenDays


@dataclass(frozen=True)
class Newcomer:
    """A patient of the roster with no past, minimum, pin or decision. Counts are of proton fractions."""

    start: date  # on the roster
    costs: np.ndarray  # [0..fractions], weighted; infinite where the patient has no schedule
    most: int
    least_if_any: int
    uses: Sequence[float] = (1,)  # by resource
    course: str = "mixed"
    qualifies: bool | None = None  # by the case's thresholds

    @classmethod
    def listed(
        cls, listing: Listing, costs: np.ndarray, min_if_any: int, *, barred: bool = False, **fields: Any
    ) -> Self:
        """`min_if_any` holds where the roster gives none. A `barred` patient may have no protons."""
        rules = listing.rules
        most = 0 if barred else min(len(costs) - 1, len(costs) if rules.max_proton is None else rules.max_proton)
        return cls(listing.start, costs, most, min_if_any if rules.min_if_any is None else rules.min_if_any, **fields)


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
    firm_days: int = 5
    unit: str = "points"  # of a gain, once multiplied by `scale`
    scale: float = 100
    has_demands: bool = False  # minima, pins or decisions, which are not simulated
