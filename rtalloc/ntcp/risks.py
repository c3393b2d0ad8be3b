"""One patient's complication probabilities, by the proton fractions still to come. Nothing here opens a file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rtalloc.formats.samples import MODALITIES
from rtalloc.ntcp.maths import Measure, OrganDose, course_dose_gy
from rtalloc.ntcp.models import Formula, Model

PHOTONS_ONLY, PROTONS_ONLY, FIRST_MIXED = range(3)  # places among the courses of `Risks.courses`


class Stage(NamedTuple):
    """The fractions that fall under one plan."""

    photon: int = 0  # delivered
    proton: int = 0
    to_come: int = 0


class Origin(NamedTuple):
    """Where a dose was read. With neither, it was carried over from an earlier result."""

    column: str = ""  # of the photon dose
    structure: str = ""


@dataclass(frozen=True, eq=False)
class PlanPair:
    """A photon and a proton plan, each for a whole course of `fractions`."""

    fractions: int
    doses: Mapping[Measure, OrganDose]
    origins: Mapping[Measure, Origin]
    folder: str = ""  # in the cohort
    pictures: Any = None  # what the kind kept of that folder for the patient's page

    def whole_course_gy(self, measure: Measure) -> np.ndarray:
        """Return the measure in Gy as [modality]: on photons alone, and on protons alone."""
        counts = self.fractions * np.eye(2)[:, None]
        return course_dose_gy(measure, [self.doses[measure]], [self.fractions], counts)

    @property
    def stated_gy(self) -> dict[str, float]:
        """The whole-course doses as plain values."""
        stated_gy: dict[str, float] = {}
        for measure in self.doses:
            stated_gy.update(zip(dose_keys(measure), self.whole_course_gy(measure).tolist(), strict=True))
        return stated_gy


def dose_keys(measure: Measure) -> list[str]:
    """Name a measure's two doses, for a result to hand them to a later run."""
    return [" ".join(map(str, (modality, *measure))) for modality in MODALITIES]


@dataclass(frozen=True)
class Endpoint:
    model: Model
    formula: Formula
    constants: tuple[float, ...]
    weight: float | None  # None: not among the case's endpoints


@dataclass(frozen=True)
class Criterion:
    """A threshold on the gain of a whole proton course, summed over the endpoints."""

    name: str
    title: str
    endpoints: tuple[str, ...]
    threshold: float


@dataclass(frozen=True, eq=False)
class Risks:
    """Curves run over the proton fractions still to come, which take the earliest plans' days first."""

    endpoints: Mapping[str, Endpoint]  # those that have their inputs
    plans: tuple[PlanPair, ...]
    stages: tuple[Stage, ...]  # one a plan
    criteria: tuple[Criterion, ...] = ()
    unassessed: Mapping[str, str] = field(default_factory=dict)  # by endpoint of a criterion: the input that it lacks
    switched_off: tuple[str, ...] = ()
    traits: Mapping[str, str] = field(default_factory=dict)  # the roster's cells that the formulas read

    def with_stages(self, stages: Sequence[Stage]) -> "Risks":
        return replace(self, stages=tuple(Stage(*stage) for stage in stages))

    @property
    def fresh(self) -> "Risks":
        """A whole course on the latest plan."""
        return replace(self, plans=self.plans[-1:], stages=(Stage(to_come=self.plans[-1].fractions),))

    def scaled(self, photon: float = 1.0, proton: float = 1.0) -> "Risks":
        """With every organ dose of each modality multiplied."""
        return self._with_doses(lambda _, dose: replace(dose, dose_gy=(dose.dose_gy.T * (photon, proton)).T))

    @property
    def best_pairing(self) -> "Risks":
        """With DVHs paired the most favourable way, where these risks take the least favourable."""
        return self._with_doses(lambda measure, dose: dose.with_pairing(measure, worst=False))

    def _with_doses(self, change: Callable[[Measure, OrganDose], OrganDose]) -> "Risks":
        plans = []
        for plan in self.plans:
            doses = {measure: change(measure, dose) for measure, dose in plan.doses.items()}
            plans.append(replace(plan, doses=doses))
        return replace(self, plans=tuple(plans))

    @property
    def delivered_proton(self) -> int:
        return sum(stage.proton for stage in self.stages)

    @property
    def stated_gy(self) -> list[dict[str, float]]:
        return [plan.stated_gy for plan in self.plans]

    def split(self, amount: Any) -> np.ndarray:
        """Return `amount` proton fractions to come as [..., plan]."""
        to_come = np.array([stage.to_come for stage in self.stages])
        under_earlier_plans = to_come.cumsum() - to_come
        return np.clip(np.asarray(amount)[..., None] - under_earlier_plans, 0, to_come)

    def courses(self, to_come: np.ndarray) -> np.ndarray:
        """Count fractions as [course, plan, modality].

        The courses are photons alone, protons alone, and then one for each row of protons `to_come[row, plan]`.
        """
        whole = np.sum(self.stages, axis=1)
        delivered = [stage.proton for stage in self.stages]
        protons = np.vstack([np.zeros_like(whole), whole, to_come + delivered])
        return np.stack([whole - protons, protons], axis=-1)

    def doses_gy(self, courses: np.ndarray) -> dict[Measure, np.ndarray]:
        """Return each measure as [course], from fractions as [course, plan, modality]."""
        fractions = [plan.fractions for plan in self.plans]
        return {
            measure: course_dose_gy(measure, [plan.doses[measure] for plan in self.plans], fractions, courses)
            for measure in self.plans[-1].doses
        }

    def probabilities(self, doses_gy: Mapping[Measure, np.ndarray]) -> dict[str, np.ndarray]:
        """Return each endpoint's NTCP as [course], from 0 to 1."""
        return {
            name: endpoint.formula.probability(doses_gy, *endpoint.constants)
            for name, endpoint in self.endpoints.items()
        }

    def weighted(self, probabilities: Mapping[str, np.ndarray], courses: int) -> np.ndarray:
        """Return the weighted sum over the endpoints as [course]."""
        total = np.zeros(courses)
        for name, endpoint in self.endpoints.items():
            if endpoint.weight:
                total += endpoint.weight * probabilities[name]
        return total

    @cached_property
    def _amounts(self) -> np.ndarray:
        return np.arange(sum(stage.to_come for stage in self.stages) + 1)

    @cached_property
    def _curves(self) -> dict[str, np.ndarray]:
        return self.probabilities(self.doses_gy(self.courses(self.split(self._amounts))))

    @cached_property
    def _totals(self) -> np.ndarray:
        totals = self.weighted(self._curves, FIRST_MIXED + len(self._amounts))
        totals.flags.writeable = False
        return totals

    @property
    def ntcp(self) -> dict[str, np.ndarray]:
        """Each endpoint's probability as [proton fractions to come]."""
        return {name: curve[FIRST_MIXED:] for name, curve in self._curves.items()}

    @property
    def total(self) -> np.ndarray:
        """The weighted sum of the whole course's probabilities, as [proton fractions to come]."""
        return self._totals[FIRST_MIXED:]

    @property
    def photons_only(self) -> float:
        return self._totals.item(PHOTONS_ONLY)

    def whole_course_gain(self, endpoint: str) -> float:
        curve = self._curves[endpoint]
        return float(curve[PHOTONS_ONLY] - curve[PROTONS_ONLY])

    def gain(self, criterion: Criterion) -> float | None:
        """None: not assessed."""
        if any(name in self.unassessed for name in criterion.endpoints):
            return None
        return sum(map(self.whole_course_gain, criterion.endpoints))

    def meets(self, criterion: Criterion) -> bool:
        gain = self.gain(criterion)
        return gain is not None and gain >= criterion.threshold

    @property
    def thresholds_met(self) -> list[str]:
        return [criterion.name for criterion in self.criteria if self.meets(criterion)]

    @property
    def qualifies(self) -> bool | None:
        """Whether a whole proton course meets a threshold. None if none applies, or a missing input could decide."""
        if self.thresholds_met:
            return True
        return None if self.unassessed or not self.criteria else False
