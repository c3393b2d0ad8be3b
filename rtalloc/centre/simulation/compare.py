"""Years of random arrivals drawn from the roster: planning each week, beside whole-course selection and hindsight."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.special import stdtrit

from rtalloc import limits
from rtalloc.centre.maths.policies import (
    Arrivals,
    Gantry,
    Outcome,
    Year,
    hindsight_gain,
    replan_weekly,
    select_whole_courses,
)
from rtalloc.centre.records.simulation import Estimate, Policy, Reserve, Simulation
from rtalloc.centre.settings.calendar import next_monday
from rtalloc.centre.simulation.population import Population
from rtalloc.core.inputs import Inputs
from rtalloc.errors import InputError

THRESHOLDS_TRIED, THRESHOLD_ENDS_TRIED = 40, 8
WEEKLY_GAP = 1e-3  # of the objective: how closely each Monday is solved where that takes an integer programme
NO_DEMANDS = "Simulated patients have no minimum, pin or decision: those of the case are left out."


def arrival_rate(population: Population) -> float:
    """Estimate the arrivals a week from the spread of the start dates or, if they are bunched, the course lengths."""
    calendar, starts = population.calendar, [each.start for each in population.newcomers]
    spread, week = len(calendar.days_between(min(starts), max(starts))), len(set(calendar.treatment_days))
    if spread >= 2 * week:
        return week * (len(starts) - 1) / spread
    return week * len(starts) / float(np.mean([len(each.costs) - 1 for each in population.newcomers]))


def _gantry(population: Population, weeks: int) -> Gantry:
    """Return the case's calendar from today on, long enough for a course that starts in the last week."""
    calendar, longest = population.calendar, max(len(each.costs) - 1 for each in population.newcomers)
    days = calendar.days_from(population.today, weeks * len(set(calendar.treatment_days)) + longest)
    week = np.array([1 + (day - next_monday(population.today)).days // 7 for day in days])
    return Gantry(np.array(population.usual), np.array([population.capacity(day) for day in days]), week)


def _draw(population: Population, expected: float, days: int, rng: np.random.Generator) -> tuple[Arrivals, np.ndarray]:
    """Also return whether each arrival qualifies by the case's thresholds. Where it has none, everybody does."""
    drawn = [
        population.newcomers[who] for who in rng.integers(len(population.newcomers), size=max(1, rng.poisson(expected)))
    ]
    width = max(len(each.costs) for each in population.newcomers)
    arrivals = Arrivals(
        start=np.sort(rng.integers(days, size=len(drawn))),
        fractions=np.array([len(each.costs) - 1 for each in drawn]),
        costs=np.array([np.pad(each.costs, (0, width - len(each.costs)), mode="edge") for each in drawn]),
        **{key: np.array([getattr(each, key) for each in drawn]) for key in ("most", "least_if_any", "uses", "course")},
    )
    is_judged = any(each.qualifies is not None for each in population.newcomers)
    return arrivals, np.array([bool(each.qualifies) or not is_judged for each in drawn])


def _estimate(samples: Any) -> Estimate:
    mean, half = np.mean(samples), stdtrit(len(samples) - 1, 0.975) * np.std(samples, ddof=1) / np.sqrt(len(samples))
    return Estimate(mean=mean, low=mean - half, high=mean + half)


def _reserves(population: Population, asked: Sequence[int]) -> list[float]:
    usual = population.usual[0]
    if any(not 0 <= reserve <= usual for reserve in asked):
        raise InputError(f"--reserve must be between 0 and the case's {usual:g} {population.resources[0]} a day.")
    # Keeping promises takes an integer programme every week, so fewer are tried.
    shares = np.array([0, 1 / 3, 2 / 3]) if population.keeps_promises else np.linspace(0, 1, 7)
    spread: list[float] = (shares * usual).round().astype(int).tolist()
    return sorted({*asked} if asked else {*spread, population.reserve[0]})


def _overload(population: Population, rate: float) -> Iterator[str]:
    demands = [(len(e.costs) - 1) * np.array(e.uses) * (e.course == "proton-only") for e in population.newcomers]
    daily = np.mean(demands, axis=0) * rate / len(set(population.calendar.treatment_days))
    for name, needed, usual in zip(population.resources, daily, population.usual, strict=True):
        if needed > usual:
            yield (
                f"At {rate:.1f} arrivals a week, the patients with no photon plan alone need {needed:.1f} of {name} a "
                f"day, and there is {usual:g}. Their queue grows without end. Check --arrivals-per-week."
            )


def simulate(
    inputs: Inputs,
    population: Population,
    runs: int,
    weeks: int,
    rate: float | None,
    notice_weeks: int,
    asked: Sequence[int],
) -> Simulation:
    """Every policy sees the same arrivals. `asked` are the reserves to try."""
    warnings = [*map(str, inputs.notices), *[NO_DEMANDS] * population.has_demands]
    settings, rate, reserves = inputs.settings, rate or arrival_rate(population), _reserves(population, asked)
    if needy := sum(np.isinf(each.costs[0]) for each in population.newcomers):
        warnings.append(f"No arrival is drawn from those who have no schedule without protons: {needy} of the roster.")
        population = replace(population, newcomers=[each for each in population.newcomers if each.costs[0] < np.inf])
        if not population.newcomers:
            raise InputError(f"{inputs.context.case_file}: nobody has a schedule without protons to compare with.")
    if not np.isfinite(rate):
        raise InputError("--arrivals-per-week must be a number.")
    days = weeks * len(set(population.calendar.treatment_days))
    limits.require_within(rate * weeks * runs, limits.SIMULATED_COURSES, "Simulated courses", "Ask for fewer runs.")
    limits.require_within(rate * weeks * days, 10 * limits.TABLE_POINTS, "Patients times days", "Lower --weeks.")
    if settings.objective == "max" or settings.max_weight or settings.constraints:
        case_file = inputs.context.case_file
        raise InputError(f"{case_file}: simulate takes the sum objective and no constraints. Override them with --set.")
    rng, gantry = np.random.default_rng(settings.seed), _gantry(population, weeks)
    drawn = [_draw(population, rate * weeks, max(1, (gantry.week < weeks).sum()), rng) for _ in range(runs)]
    years = [Year(arrivals, gantry, notice_weeks) for arrivals, _ in drawn]
    whole_gains = [year.arrivals.gain(year.arrivals.most) for year in years]

    def planned(reserve: float, keeps_promises: bool) -> list[Outcome]:
        held, outcomes = np.array([reserve, *population.reserve[1:]]), []
        for run, year in enumerate(years, 1):
            inputs.context.progress("Simulating", f"a reserve of {reserve:g}, run {run} of {runs}")
            outcomes.append(replan_weekly(year, held, population.firm_days, keeps_promises, WEEKLY_GAP))
        return outcomes

    def selected(when_empty: float, when_full: float, gains: Sequence[np.ndarray] = whole_gains) -> list[Outcome]:
        return [select_whole_courses(*each, when_empty, when_full) for each in zip(years, gains, strict=True)]

    def gains(outcomes: Sequence[Outcome]) -> np.ndarray:
        return np.array([year.arrivals.gain(each.counts).mean() for year, each in zip(years, outcomes, strict=True)])

    def performance(outcomes: Sequence[Outcome]) -> dict[str, Any]:
        return {
            "gain": _estimate(gains(outcomes)),
            "promises_broken": _estimate([each.broken.mean() for each in outcomes]),
            "patients_let_down": np.mean([np.mean(each.broken > 0) for each in outcomes]),
        }

    # Runs are paired, so the differences between policies are far surer than the gains themselves.
    by_reserve = {reserve: planned(reserve, population.keeps_promises) for reserve in reserves}
    chosen = max(reserves, key=lambda reserve: gains(by_reserve[reserve]).mean().round(12))
    ours = gains(by_reserve[chosen])

    def policy(name: str, outcomes: Sequence[Outcome]) -> Policy:
        return Policy(policy=name, behind_weekly=_estimate(ours - gains(outcomes)), **performance(outcomes))

    seen = np.unique(np.concatenate([[0], *whole_gains]).clip(0))
    fixed, ends = (
        np.unique(np.quantile(seen, np.linspace(0, 1, count), method="nearest"))
        for count in (THRESHOLDS_TRIED, THRESHOLD_ENDS_TRIED)
    )
    threshold = max(fixed, key=lambda each: gains(selected(each, each)).mean())
    bound, none = np.array([hindsight_gain(year) / len(year.arrivals.start) for year in years]), _estimate([0, 0])
    policies = [
        Policy(
            policy="hindsight",
            gain=_estimate(bound),
            behind_weekly=_estimate(ours - bound),
            promises_broken=none,
            patients_let_down=0,
        ),
        policy("weekly", by_reserve[chosen]),
        policy("best_threshold", selected(threshold, threshold)),
    ]
    pairs = combinations_with_replacement(np.union1d(ends, threshold), 2)
    rising = max(pairs, key=lambda pair: gains(selected(*pair)).mean())
    by_occupancy, further = policy("occupancy_threshold", selected(*rising)), []
    if population.keeps_promises:
        policies.append(by_occupancy)
    else:
        qualifying = [gain * met for gain, (_, met) in zip(whole_gains, drawn, strict=True)]
        policies.append(policy("case_thresholds", selected(0, 0, qualifying)))
        further = [policy("with_promises", planned(chosen, keeps_promises=True)), by_occupancy]
    rows = [
        Reserve(
            reserve_per_day=reserve,
            behind_best=_estimate(ours - gains(outcomes)),
            withdrawn=sum(each.withdrawn / len(each.counts) for each in outcomes) / runs,
            **performance(outcomes),
        )
        for reserve, outcomes in by_reserve.items()
    ]
    proton_only = sum(len(year.arrivals.start) - len(year.choosers) for year in years)
    return Simulation(
        runs=runs,
        weeks=weeks,
        seed=settings.seed,
        unit=population.unit,
        scale=population.scale,
        resource=population.resources[0],
        slots_per_day=population.usual[0],
        arrivals_per_week=rate,
        notice_weeks=notice_weeks,
        firm_days=population.firm_days,
        keeps_promises=population.keeps_promises,
        reserve_per_day=chosen,
        reserves_as_good=[each.reserve_per_day for each in rows if each.behind_best.low <= 1e-12],
        best_threshold=threshold,
        occupancy_thresholds=rising,
        policies=[*policies, policy("first_come", selected(0, 0))],
        further_policies=further,
        reserves=rows,
        proton_only_days_waited=sum(year.days_waited for year in years) / proton_only if proton_only else None,
        warnings=[*warnings, *_overload(population, rate)],
    )
