"""Planning each week, beside whole-course selection and hindsight. Every policy sees the same arrivals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from rtalloc.centre.maths.policies import Outcome, Year, hindsight_gain, replan_weekly, select_whole_courses
from rtalloc.centre.records.simulation import Estimate, Policy, Reserve
from rtalloc.centre.simulation.draws import Draw
from rtalloc.centre.simulation.population import Population

THRESHOLDS_TRIED = 40
THRESHOLD_ENDS_TRIED = 8
WEEKLY_GAP = 1e-3  # of the objective: how closely each Monday is solved where that takes an integer programme
Outcomes = Sequence[Outcome]  # of one policy, by run


@dataclass(frozen=True)
class Experiment:
    """Runs are paired, so the differences between policies are far surer than the gains themselves."""

    population: Population
    draws: Sequence[Draw]
    reserves: Sequence[float]  # of the first resource, to try
    progress: Callable[[str], None]

    @property
    def years(self) -> list[Year]:
        return [draw.year for draw in self.draws]

    # Planning every Monday.

    def _planned(self, reserve: float, keeps_promises: bool) -> Outcomes:
        held = np.array([reserve, *self.population.reserve[1:]])
        outcomes = []
        for run, year in enumerate(self.years, 1):
            self.progress(f"Simulating a reserve of {reserve:g}, run {run} of {len(self.draws)}")
            outcomes.append(replan_weekly(year, held, self.population.firm_days, keeps_promises, WEEKLY_GAP))
        return outcomes

    @cached_property
    def _weekly(self) -> Mapping[float, Outcomes]:
        """By reserve."""
        return {reserve: self._planned(reserve, self.population.keeps_promises) for reserve in self.reserves}

    @cached_property
    def best_reserve(self) -> float:
        """Of those that gain the same, the first."""
        return max(self.reserves, key=lambda reserve: self._gains(self._weekly[reserve]).mean().round(12))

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
        outcomes = {
            "weekly": self._weekly[self.best_reserve],
            "best_threshold": self._selected(self.best_threshold, self.best_threshold),
            "occupancy_threshold": self._selected(*self.best_occupancy_thresholds),
            "first_come": self._selected(0, 0),
        }
        if not self.population.keeps_promises:
            outcomes["case_thresholds"] = self._selected_if_qualified()
            outcomes["with_promises"] = self._planned(self.best_reserve, keeps_promises=True)
        return {"hindsight": self._hindsight()} | {name: self._policy(name, own) for name, own in outcomes.items()}

    def by_reserve(self) -> list[Reserve]:
        return [
            Reserve(
                reserve_per_day=reserve,
                behind_best=self._behind_weekly(self._gains(outcomes)),
                withdrawn=sum(outcome.withdrawn / len(outcome.counts) for outcome in outcomes) / len(outcomes),
                **self._performance(outcomes),
            )
            for reserve, outcomes in self._weekly.items()
        ]

    def proton_only_days_waited(self) -> float | None:
        """Return the mean for a patient with no photon plan, or None if none arrived."""
        patients = sum(len(year.arrivals.start) - len(year.choosers) for year in self.years)
        return sum(year.days_waited for year in self.years) / patients if patients else None

    def _hindsight(self) -> Policy:
        bounds = np.array([hindsight_gain(year) / len(year.arrivals.start) for year in self.years])
        return Policy(
            policy="hindsight",
            gain=_estimate(bounds),
            behind_weekly=self._behind_weekly(bounds),
            promises_broken=Estimate(mean=0, low=0, high=0),
            patients_let_down=0,
        )

    def _policy(self, name: str, outcomes: Outcomes) -> Policy:
        behind = self._behind_weekly(self._gains(outcomes))
        return Policy(policy=name, behind_weekly=behind, **self._performance(outcomes))

    def _performance(self, outcomes: Outcomes) -> dict[str, Any]:
        return {
            "gain": _estimate(self._gains(outcomes)),
            "promises_broken": _estimate([outcome.broken.mean() for outcome in outcomes]),
            "patients_let_down": np.mean([np.mean(outcome.broken > 0) for outcome in outcomes]),
        }

    def _gains(self, outcomes: Outcomes) -> np.ndarray:
        """Return [run]: a patient's mean gain, in the objective."""
        runs = zip(self.years, outcomes, strict=True)
        return np.array([year.arrivals.gain(outcome.counts).mean() for year, outcome in runs])

    def _behind_weekly(self, gains: np.ndarray) -> Estimate:
        return _estimate(self._gains(self._weekly[self.best_reserve]) - gains)


def _estimate(by_run: ArrayLike) -> Estimate:
    """The interval is Student's."""
    samples = np.asarray(by_run)
    mean = samples.mean()
    half_width = stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / np.sqrt(len(samples))
    return Estimate(mean=mean, low=mean - half_width, high=mean + half_width)
