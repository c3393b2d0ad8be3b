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
        key, model = f"{key} without minima", replace(model, min_proton=0, min_if_any=0)
    detail = asdict(best_schedule(model, amount, _searched(key)))
    return Point(detail.pop("bed_gy"), detail)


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
        found = {NOMINAL: nominal}
        for each in rules.scenarios:
            found[each.name] = nominal._replace(**each.model_dump(exclude={"name"}, exclude_none=True))
        found |= {f"{PROTON_SCENARIO} {n}": nominal._replace(dose=n) for n in range(1, len(self.plans.measures))}
        return {self.only: found.get(self.only, nominal)} if self.only else found

    def target_in(self, scenario: Scenario, metric: str) -> Measure:
        return self._measures[scenario.dose].target[metric].at(scenario.target_alpha_beta_gy)

    def limits_in(self, scenario: Scenario) -> Iterator[Limit]:
        for place, measure in zip(self.plans.held, self._measures[scenario.dose].limits, strict=True):
            stated = self.rules.limits[place]
            alpha_beta_gy, tolerance_gy = scenario.organ_alpha_beta_gy or stated.alpha_beta_gy, stated.bed_gy
            if tolerance_gy is None:
                assert stated.dose_gy and stated.in_fractions
                mean = measure if parse_metric(stated.metric).kind == "mean" else None
                tolerance_gy = tolerance_bed_gy(stated.dose_gy, stated.in_fractions, alpha_beta_gy, mean)
            yield Limit(stated.label, tolerance_gy, measure.at(alpha_beta_gy, scenario.organ_rbe_ratio))

    @property
    def _measures(self) -> list[Measures]:
        return self.plans.hopeful if self._hopes else self.plans.measures

    @property
    def _hopes(self) -> bool:
        return self.hopeful and bool(self.plans.hopeful)

    @cached_property
    def model(self) -> BedModel:
        rules, scenarios = self.rules, self.scenarios.values()
        targets = {(each.dose, each.target_alpha_beta_gy): self.target_in(each, rules.metric) for each in scenarios}
        return BedModel(
            tuple(targets.values()),
            tuple(limit for each in scenarios for limit in self.limits_in(each)),
            *((rules.min_total, rules.max_total) if self.remaining is None else (self.remaining, self.remaining)),
            **rules.model_dump(
                include={"photon_dose_gy", "proton_dose_gy", "dose_step_gy", "min_bed_gy", "max_bed_gy"}
            ),
            clips=self._hopes,  # a course whose upper bound is over the cap may in truth be just under it
            min_proton=self.min_proton,
            min_if_any=self.min_if_any,
            delivered=self.delivered,
        )

    @cached_property
    def key(self) -> str:
        """The store's key. Every word here is part of stored keys, and a later setting enters only where it is used."""
        model, rules, (first, *others) = self.model, self.rules, self.scenarios.values()
        course = {
            "min_total": model.min_total,
            "max_total": model.max_total,
            "dose_gy": model.photon_dose_gy,
            "min_bed_gy": model.min_bed_gy,
            "max_bed_gy": model.max_bed_gy,
            "min_proton": model.min_proton,
            "min_if_any": model.min_if_any,
            "delivered": model.delivered,
        }
        later = {
            "proton_dose_gy": model.proton_dose_gy != model.photon_dose_gy and model.proton_dose_gy,
            "dose_step_gy": model.dose_step_gy,
            "metric": rules.metric != "Dmean" and rules.metric,
            "proton_dose": first.dose,
            "scenarios": others,
            "hopeful": self._hopes,
        }
        course |= {word: value for word, value in later.items() if value}
        tolerances = [
            {
                "metric": limit.metric,
                "alpha_beta_gy": first.organ_alpha_beta_gy or limit.alpha_beta_gy,
                "bed_gy": limit.bed_gy,
                "dose_gy": limit.dose_gy,
                "in_fractions": limit.in_fractions,
            }
            for limit in (rules.limits[place] for place in self.plans.held)
        ]
        biology = first.target_alpha_beta_gy, first.organ_rbe_ratio
        return content_key("proton-bed", ORACLE_VERSION, self.doses, self.plans.content, course, tolerances, biology)

    def oracle(self, amount: int) -> Point:
        """The best schedule with at most this many proton fractions."""
        return evaluate(self.key, self.model, amount)

    @cached_property
    def lower(self) -> int:
        """The fewest proton fractions that the limits and `min_bed_gy` leave."""
        model = self.model
        try:
            # The calendar explains a minimum that is over the days left, and lets a baseline go under one that is not.
            if 0 < model.min_proton <= model.max_total and (demanded := fewest_protons(model)) > model.min_proton:
                return demanded
            return fewest_protons(replace(model, min_proton=0))
        except InputError as error:
            raise InputError(f"Patient {self.name}: {error}") from error

    def player(self, **changes: Any) -> Player:
        model, most = self.model, self.model.max_total
        photons, protons = (
            course_sums(most, model.photon_dose_gy[1], 0, 0),
            course_sums(0, 0, most, model.proton_dose_gy[1]),
        )
        # A mean is linear in the counts, but a coverage can be highest for a mix.
        courses = (photons, protons) if self.rules.metric == "Dmean" else (photons + protons,)
        highest_gy = max(model.target[0].bed_gy(model.delivered + sums) for sums in courses)
        value_range = 0.0, min(model.max_bed_gy, highest_gy * (1 + ROUNDING))
        player = Player(self.name, self.lower, most, partial(evaluate, self.key, model), self.key, value_range)
        return replace(player, **changes)

    def limit_warnings(self) -> Iterator[str]:
        for place in self.plans.skipped:
            yield f"The optional limit {self.rules.limits[place].label} is skipped: there is no such structure."
        for limit in self.limits_in(self.scenarios[NOMINAL]):
            if limit.measure.allowance_cc >= limit.measure.volume_cc.sum():
                yield f"The limit {limit.label} holds nothing back: it lets the whole structure exceed."
        if not self.plans.held:
            yield "No organ limit applies, so nothing but the dose per fraction holds the dose down."
