"""Every patient's term of the objective, and the problem that they make together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from rtalloc import limits
from rtalloc.centre.booking.bed import BedCourse
from rtalloc.centre.booking.caseload import Place, Plan
from rtalloc.centre.booking.conflicts import require_timetable
from rtalloc.centre.load import Centre
from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.programme import Split
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.core.inputs import Inputs
from rtalloc.core.records.saved import Terms
from rtalloc.core.statement import Player, Statement
from rtalloc.engine.problem import Linkage
from rtalloc.oracles.point import Point

TERMS = Terms(
    title="Proton centre timetable",
    player="patient",
    item="proton fraction",
    value="score",
    unit="points",
    digits=2,
    scale=100,
)


@dataclass(frozen=True)
class Pool:
    """Patients are given by their place in the roster."""

    plan: Plan

    @cached_property
    def beds(self) -> dict[int, BedCourse]:
        """Those that have a schedule."""
        return {i: course for i, course in self.bed_courses.items() if not course.ended_outside_limits}

    @cached_property
    def bed_courses(self) -> dict[int, BedCourse]:
        calendar, diagnoses = self.plan.calendar, self.plan.centre.settings.diagnoses
        lower, owed = _raised(calendar, calendar.lower), np.minimum(calendar.promised, calendar.upper)
        return {
            i: BedCourse(place, worth, int(lower[i]), int(calendar.least[i]), int(owed[i]))
            for i, place in enumerate(self.plan.places)
            if (worth := diagnoses[place.patient.diagnosis].worth_per_gy)
        }

    @cached_property
    def calendar(self) -> Calendar:
        """Raises an InputError that names the demands which cannot be met."""
        calendar = self.plan.calendar
        lower = calendar.lower.copy()
        for i, bed in self.beds.items():
            lower[i] = bed.lower if lower[i] <= calendar.upper[i] else lower[i]
        require_timetable(self.plan, replace(calendar, lower=lower))
        return replace(calendar, lower=_raised(calendar, lower))

    @cached_property
    def splits(self) -> dict[int, Split]:
        """The courses with days to come under more than one plan."""
        found = {}
        for i, place in enumerate(self.plan.places):
            patient, risks = place.patient, place.risks
            if risks and sum(stage.to_come > 0 for stage in risks.stages) > 1:
                shape = [stage.to_come + 1 for stage in risks.stages]
                what = f"{patient.name}: the ways to share the protons among the plans still to come"
                limits.require_within(math.prod(shape), limits.REPLAN_SPLITS, what, "List the later replans later.")
                parts = np.array(list(np.ndindex(*shape)))
                costs = risks.weighted(risks.probabilities(risks.doses_gy(risks.courses(parts))), len(parts) + 2)[2:]
                plans = [len(patient.overwritten) + patient.row_on(day) for day in self.plan.days]
                found[i] = Split(np.array(plans), costs.reshape(shape))
        return found

    def player(self, i: int) -> Player:
        place, lower, upper = self.plan.places[i], int(self.calendar.lower[i]), int(self.calendar.upper[i])
        if i in self.beds:
            return self.beds[i].player(lower, upper)
        return Player(place.patient.name, lower, upper, partial(_at, curve(place)), shape="any")


def curve(place: Place) -> Sequence[float]:
    """Return the term by proton fractions to come, on the earliest days. Not for a BED patient."""
    return place.risks.total.tolist() if place.risks else [0.0] * (place.course.remaining + 1)


def _at(values: Sequence[float], amount: int) -> Point:
    return Point(values[amount])


def _raised(calendar: Calendar, lower: np.ndarray) -> np.ndarray:
    """Whoever must have protons must have the fewest that the course's rule allows."""
    return np.where(lower > 0, np.maximum(lower, calendar.least), 0)


@lru_cache(maxsize=4)
def pool_of(centre: Centre) -> Pool:
    return Pool(Plan(centre))


def state(inputs: Inputs[CentreSettings, Centre]) -> Statement:
    pool = pool_of(inputs.data)
    players = [pool.player(i) for i in range(len(pool.plan.places))]
    # The centre has its own solver, and a timetable is known to exist. So the engine is told only the barred counts.
    linkage = Linkage(
        sparse.csr_array((0, len(players))), [], [], [], pool.calendar.excluded, lambda costs: costs.argmin(axis=1)
    )
    budget = sum(player.upper for player in players)
    return Statement(players, budget, TERMS, values="computed" if pool.beds else "known", linkage=linkage)
