"""The case's own policy, beside simpler ones: no forecast, whole-course selection. All see the same arrivals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from rtalloc.centre.maths.policies import hindsight_gain, select_whole_courses
from rtalloc.centre.maths.stream import Outcome, Year
from rtalloc.centre.maths.weekly import Rules, replan_weekly
from rtalloc.centre.records.simulation import Estimate, Policy, Reserve
from rtalloc.centre.simulation.draws import Draw
from rtalloc.centre.simulation.population import Population
from rtalloc.centre.simulation.progress import Progress

THRESHOLDS_TRIED = 40
THRESHOLD_ENDS_TRIED = 8
Outcomes = Sequence[Outcome]  # of one policy, by run


@dataclass(frozen=True)
class Experiment:
    """Runs are paired, so the differences between policies are far surer than the gains themselves."""

    population: Population
    draws: Sequence[Draw]
    reserves: Sequence[float]  # of the varied resource, to try
    progress: Progress
    name: str

    @property
    def years(self) -> list[Year]:
        return [draw.year for draw in self.draws]

    # Planning every Monday.

    def _planned(self, label: str, rules: Rules) -> Outcomes:
        return [
            replan_weekly(year, rules, self.progress.next_run(f"{self.name}, {label}, run {run} of {len(self.draws)}"))
            for run, year in enumerate(self.years, 1)
        ]

    def _rules(self, reserve: float) -> Rules:
        rules = self.population.rules
        is_varied = np.arange(len(rules.reserve)) == self.population.varied
        return replace(rules, reserve=np.where(is_varied, reserve, rules.reserve))

    @cached_property
    def _by_reserve(self) -> Mapping[float, Outcomes]:
        return {reserve: self._planned(f"reserve {reserve:g}", self._rules(reserve)) for reserve in self.reserves}

    @cached_property
    def best_reserve(self) -> float:
        """Of those that gain the same, the first."""
        return max(self.reserves, key=lambda reserve: self._gains(self._by_reserve[reserve]).mean().round(12))

    @property
    def weekly_reserve(self) -> float:
        """The case's own, unless only others are tried."""
        return self.population.reserve if self.population.reserve in self.reserves else self.best_reserve

    @property
    def weekly(self) -> Outcomes:
        return self._by_reserve[self.weekly_reserve]

    # Selecting whole courses on arrival.

    @cached_property
    def _course_gains(self) -> list[np.ndarray]:
        """By run, [patient]: the gain from all the protons allowed."""
        return [year.arrivals.gain(year.arrivals.most) for year in self.years]

    def _selected(self, when_empty: float, when_full: float) -> Outcomes:
        runs = zip(self.years, self._course_gains, strict=True)
        return [select_whole_courses(year, gains, when_empty, when_full) for year, gains in runs]

    def _selected_if_qualified(self) -> Outcomes:
        runs = zip(self.draws, self._course_gains, strict=True)
        return [select_whole_courses(draw.year, gains * draw.qualifies, 0, 0) for draw, gains in runs]

    def _thresholds(self, count: int) -> np.ndarray:
        """Return at most so many, spread over the gains that arrive."""
        gains = np.unique(np.concatenate([[0], *self._course_gains]).clip(0))
        return np.unique(np.quantile(gains, np.linspace(0, 1, count), method="nearest"))

    @cached_property
    def best_threshold(self) -> float:
        thresholds = self._thresholds(THRESHOLDS_TRIED)
        return max(thresholds, key=lambda threshold: self._gains(self._selected(threshold, threshold)).mean())

    @cached_property
    def best_occupancy_thresholds(self) -> tuple[float, float]:
        """With the gantry empty, and full."""
        ends = np.union1d(self._thresholds(THRESHOLD_ENDS_TRIED), self.best_threshold)
        pairs = combinations_with_replacement(ends, 2)
        return max(pairs, key=lambda pair: self._gains(self._selected(*pair)).mean())

    # What they achieve.

    def policies(self) -> dict[str, Policy]:
        blind = replace(self._rules(self.weekly_reserve), expecting=None)
        outcomes = {
            "weekly": self.weekly,
            "no_forecast": self._planned("no forecast", blind) if self.population.rules.expecting else self.weekly,
            "best_threshold": self._selected(self.best_threshold, self.best_threshold),
            "occupancy_threshold": self._selected(*self.best_occupancy_thresholds),
            "first_come": self._selected(0, 0),
        }
        if self.population.is_short_form:
            outcomes["case_thresholds"] = self._selected_if_qualified()
            outcomes["with_promises"] = self.weekly
            outcomes["afresh"] = self._planned("afresh", replace(blind, signs=False))
        return {"hindsight": self._hindsight()} | {name: self._policy(name, own) for name, own in outcomes.items()}

    def by_reserve(self) -> list[Reserve]:
        return [
            Reserve(
                reserve_per_day=reserve,
                behind_best=estimate(self._gains(self._by_reserve[self.best_reserve]) - self._gains(outcomes)),
                withdrawn=sum(outcome.withdrawn / len(outcome.counts) for outcome in outcomes) / len(outcomes),
                **self._performance(outcomes),
            )
            for reserve, outcomes in self._by_reserve.items()
        ]

    def proton_only_days_waited(self) -> float | None:
        """Return the mean for a patient with no photon plan, or None if none arrived."""
        patients = sum(len(year.arrivals.start) - len(year.choosers) for year in self.years)
        return sum(int(year.days_waited.sum()) for year in self.years) / patients if patients else None

    def _hindsight(self) -> Policy:
        years = [replace(year, delay=own.delay) for year, own in zip(self.years, self.weekly, strict=True)]
        bounds = np.array([hindsight_gain(year) / len(year.arrivals.start) for year in years])
        return Policy(
            policy="hindsight",
            gain=estimate(bounds),
            behind_weekly=self._behind_weekly(bounds),
            promises_broken=Estimate(mean=0, low=0, high=0),
            patients_let_down=0,
        )

    def _policy(self, name: str, outcomes: Outcomes) -> Policy:
        behind = self._behind_weekly(self._gains(outcomes))
        return Policy(policy=name, behind_weekly=behind, **self._performance(outcomes))

    def _performance(self, outcomes: Outcomes) -> dict[str, Any]:
        return {
            "gain": estimate(self._gains(outcomes)),
            "promises_broken": estimate([outcome.broken.mean() for outcome in outcomes]),
            "patients_let_down": np.mean([np.mean(outcome.broken > 0) for outcome in outcomes]),
        }

    def _gains(self, outcomes: Outcomes) -> np.ndarray:
        """Return [run]: a patient's mean gain, in the objective."""
        runs = zip(self.years, outcomes, strict=True)
        return np.array([year.arrivals.gain(outcome.counts).mean() for year, outcome in runs])

    def _behind_weekly(self, gains: np.ndarray) -> Estimate:
        return estimate(self._gains(self.weekly) - gains)


def weekly_policies(population: Population, reserves: Sequence[float]) -> int:
    """Return how many policies an experiment plans week by week."""
    return len(reserves) + bool(population.rules.expecting) + population.is_short_form


def estimate(by_run: ArrayLike) -> Estimate:
    """The interval is Student's."""
    samples = np.asarray(by_run)
    mean = samples.mean()
    half_width = stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / np.sqrt(len(samples))
    return Estimate(mean=mean, low=mean - half_width, high=mean + half_width)
