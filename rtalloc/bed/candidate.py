"""One BED patient as a player, for any kind that shares out proton fractions. Nothing here reads a file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from rtalloc import limits
from rtalloc.bed.load.plans import Measures, Plans
from rtalloc.bed.maths.model import BedModel, Limit, Measure, course_sums, tolerance_bed_gy
from rtalloc.bed.maths.schedule import ORACLE_VERSION, ROUNDING, Schedule, best_schedule, fewest_protons
from rtalloc.bed.records import NOMINAL, PROTON_SCENARIO
from rtalloc.bed.settings import Protocol
from rtalloc.core.statement import Player
from rtalloc.dose import parse_metric
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.oracles.point import Point


@lru_cache(maxsize=limits.PLAYERS)
def _searched(key: str) -> list[Schedule | None]:
    """What this process knows of a model. A worker gets a new copy of the model with every point."""
    return []


def evaluate(key: str, model: BedModel, amount: int) -> Point:
    if amount < max(model.min_proton, model.min_if_any):  # the photons-only baseline goes under them
        key = f"{key} without minima"
        model = replace(model, min_proton=0, min_if_any=0)
    detail = asdict(best_schedule(model, amount, _searched(key)))
    bed_gy = detail.pop("bed_gy")
    return Point(bed_gy, detail)


class Scenario(NamedTuple):
    dose: int  # its place in `Plans.measures`
    target_alpha_beta_gy: float
    organ_alpha_beta_gy: float | None  # None: each limit's own
    organ_rbe_ratio: float


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    rules: Protocol
    plans: Plans
    doses: Sequence[tuple[str, str]] = ()  # the role and hash of each dose and structure file
    planned_fractions: Mapping[str, int] = field(default_factory=dict)
    scenario_files: Sequence[str] = ()
    notes: Sequence[str] = ()
    # Of a course on a calendar.
    remaining: int | None = None
    delivered: np.ndarray = field(default_factory=lambda: np.zeros(4))
    min_proton: int = 0
    min_if_any: int = 0
    # For what-ifs.
    only: str | None = None  # plan for this scenario alone
    hopeful: bool = False  # take the voxels of two DVHs to coincide in the most favourable way

    def under_way(self, remaining: int, delivered: np.ndarray, min_proton: int = 0, min_if_any: int = 0) -> "Candidate":
        """With exactly `remaining` fractions to come, after those whose sums are `delivered`."""
        return replace(self, remaining=remaining, delivered=delivered, min_proton=min_proton, min_if_any=min_if_any)

    @cached_property
    def scenarios(self) -> dict[str, Scenario]:
        rules = self.rules
        nominal = Scenario(0, rules.alpha_beta_gy, rules.organ_alpha_beta_gy, rules.organ_rbe_ratio)
        scenarios = {NOMINAL: nominal}
        for stated in rules.scenarios:
            scenarios[stated.name] = nominal._replace(**stated.model_dump(exclude={"name"}, exclude_none=True))
        for dose in range(1, len(self.plans.measures)):
            scenarios[f"{PROTON_SCENARIO} {dose}"] = nominal._replace(dose=dose)
        if self.only:
            return {self.only: scenarios.get(self.only, nominal)}
        return scenarios

    def target_in(self, scenario: Scenario, metric: str) -> Measure:
        return self._measures[scenario.dose].target[metric].at(scenario.target_alpha_beta_gy)

    def limits_in(self, scenario: Scenario) -> Iterator[Limit]:
        for place, measure in zip(self.plans.held, self._measures[scenario.dose].limits, strict=True):
            stated = self.rules.limits[place]
            alpha_beta_gy = scenario.organ_alpha_beta_gy or stated.alpha_beta_gy
            tolerance_gy = stated.bed_gy
            if tolerance_gy is None:
                assert stated.dose_gy and stated.in_fractions
                mean = measure if parse_metric(stated.metric).kind == "mean" else None
                tolerance_gy = tolerance_bed_gy(stated.dose_gy, stated.in_fractions, alpha_beta_gy, mean)
            yield Limit(stated.label, tolerance_gy, measure.at(alpha_beta_gy, scenario.organ_rbe_ratio))

    @property
    def _measures(self) -> list[Measures]:
        return self.plans.hopeful if self._pairs_favourably else self.plans.measures

    @property
    def _pairs_favourably(self) -> bool:
        return self.hopeful and bool(self.plans.hopeful)

    @cached_property
    def model(self) -> BedModel:
        rules = self.rules
        targets = {  # scenarios that differ only in the organs share a target
            (scenario.dose, scenario.target_alpha_beta_gy): self.target_in(scenario, rules.metric)
            for scenario in self.scenarios.values()
        }
        return BedModel(
            target=tuple(targets.values()),
            limits=tuple(limit for scenario in self.scenarios.values() for limit in self.limits_in(scenario)),
            min_total=rules.min_total if self.remaining is None else self.remaining,
            max_total=rules.max_total if self.remaining is None else self.remaining,
            photon_dose_gy=rules.photon_dose_gy,
            proton_dose_gy=rules.proton_dose_gy,
            dose_step_gy=rules.dose_step_gy,
            min_bed_gy=rules.min_bed_gy,
            max_bed_gy=rules.max_bed_gy,
            clips=self._pairs_favourably,  # a course whose upper bound is over the cap may in truth be just under it
            min_proton=self.min_proton,
            min_if_any=self.min_if_any,
            delivered=self.delivered,
        )

    @cached_property
    def key(self) -> str:
        """The store's key. Every word here and in `_course_key` is part of stored keys."""
        first, *_ = self.scenarios.values()
        held_limits = [self.rules.limits[place] for place in self.plans.held]
        tolerances = [
            {
                "metric": limit.metric,
                "alpha_beta_gy": first.organ_alpha_beta_gy or limit.alpha_beta_gy,
                "bed_gy": limit.bed_gy,
                "dose_gy": limit.dose_gy,
                "in_fractions": limit.in_fractions,
            }
            for limit in held_limits
        ]
        biology = first.target_alpha_beta_gy, first.organ_rbe_ratio
        course = self._course_key()
        return content_key("proton-bed", ORACLE_VERSION, self.doses, self.plans.content, course, tolerances, biology)

    def _course_key(self) -> dict[str, Any]:
        model = self.model
        first, *other_scenarios = self.scenarios.values()
        course: dict[str, Any] = {
            "min_total": model.min_total,
            "max_total": model.max_total,
            "dose_gy": model.photon_dose_gy,
            "min_bed_gy": model.min_bed_gy,
            "max_bed_gy": model.max_bed_gy,
            "min_proton": model.min_proton,
            "min_if_any": model.min_if_any,
            "delivered": model.delivered,
        }
        # A later setting enters only where it is used, so that older keys stay as they are.
        if model.proton_dose_gy != model.photon_dose_gy:
            course["proton_dose_gy"] = model.proton_dose_gy
        if model.dose_step_gy:
            course["dose_step_gy"] = model.dose_step_gy
        if self.rules.metric != "Dmean":
            course["metric"] = self.rules.metric
        if first.dose:
            course["proton_dose"] = first.dose
        if other_scenarios:
            course["scenarios"] = other_scenarios
        if self._pairs_favourably:
            course["hopeful"] = True
        return course

    def oracle(self, amount: int) -> Point:
        """The best schedule with at most this many proton fractions."""
        return evaluate(self.key, self.model, amount)

    @cached_property
    def lower(self) -> int:
        """The fewest proton fractions that the limits and `min_bed_gy` leave."""
        model = self.model
        try:
            # The calendar explains a minimum that is over the days left, and lets a baseline go under one that is not.
            if 0 < model.min_proton <= model.max_total:
                fewest = fewest_protons(model)
                if fewest > model.min_proton:
                    return fewest
            return fewest_protons(replace(model, min_proton=0))
        except InputError as error:
            raise InputError(f"Patient {self.name}: {error}") from error

    def player(self, **changes: Any) -> Player:
        oracle = partial(evaluate, self.key, self.model)
        value_range = 0.0, self._highest_value_gy()
        player = Player(self.name, self.lower, self.model.max_total, oracle, self.key, value_range)
        return replace(player, **changes)

    def _highest_value_gy(self) -> float:
        """A bound on the value: every fraction at the highest dose, whatever the organs get."""
        model = self.model
        photons = course_sums(model.max_total, model.photon_dose_gy[1], 0, 0)
        protons = course_sums(0, 0, model.max_total, model.proton_dose_gy[1])
        # A mean is linear in the counts, but a coverage can be highest for a mix.
        courses = [photons, protons] if self.rules.metric == "Dmean" else [photons + protons]
        highest_gy = max(model.target[0].bed_gy(model.delivered + sums) for sums in courses)
        return min(model.max_bed_gy, highest_gy * (1 + ROUNDING))

    def require_bounded(self, place: str) -> None:
        """Refuse to let the dose rise with nothing but the range per fraction to stop it. `place` heads the message.

        The cohort's cap was chosen with its limits in force, so it does not serve a patient who escapes them all.
        """
        rules = self.rules
        if not all(map(_holds_nothing_back, self.limits_in(self.scenarios[NOMINAL]))):
            return
        if not rules.limits and np.isinf(rules.max_bed_gy):
            raise InputError(
                f"{place}: there are no limits, so every fraction would get the highest dose. "
                "Add `limits` for the organs, or bound the tumour's BED with target.max_bed_gy."
            )
        if rules.limits and not rules.has_own_cap:
            raise InputError(
                f"{place}: no limit applies. {' '.join(self.limit_warnings())} Give this patient `aliases`, "
                "`limits` or a target.max_bed_gy of their own."
            )

    def limit_warnings(self) -> Iterator[str]:
        for place in self.plans.skipped:
            yield f"The optional limit {self.rules.limits[place].label} is skipped: there is no such structure."
        for limit in filter(_holds_nothing_back, self.limits_in(self.scenarios[NOMINAL])):
            yield f"The limit {limit.label} holds nothing back: it lets the whole structure exceed."


def _holds_nothing_back(limit: Limit) -> bool:
    return limit.measure.allowance_cc >= limit.measure.volume_cc.sum()
