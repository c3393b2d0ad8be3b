"""`rtalloc simulate`, from a case file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.centre.records.simulation import Simulation
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.centre.simulation.arrivals import population_of
from rtalloc.centre.simulation.compare import Experiment
from rtalloc.centre.simulation.draws import arrival_rate, draw_years
from rtalloc.centre.simulation.population import Population
from rtalloc.core.inputs import Inputs
from rtalloc.core.load import Options, load, load_settings
from rtalloc.errors import InputError
from rtalloc.notices import gathered, warn, warn_again

CENTRE_POLICIES = ("hindsight", "weekly", "best_threshold", "occupancy_threshold", "first_come")
SHORT_FORM_POLICIES = ("hindsight", "weekly", "best_threshold", "case_thresholds", "first_come")
SHORT_FORM_FURTHER_POLICIES = ("with_promises", "occupancy_threshold")


def simulate_case(
    case_file: Path,
    options: Options,
    *,
    runs: int | None = None,
    weeks: int | None = None,
    arrivals_per_week: float | None = None,
    notice_weeks: int = 1,
    reserves: Sequence[int] = (),
) -> Simulation:
    """Compare ways to hand out the gantry, on arrivals drawn from the roster."""
    if not isinstance(load_settings(case_file, options.overrides), ClinicSettings):
        raise InputError(f"{case_file} has no calendar to simulate. Name a centre, or a case with a [calendar].")
    inputs = load(case_file, replace(options, analyse=False, keeps=False)).inputs
    inputs.data.require_sound()
    with gathered() as notices:
        warn_again(inputs.notices)
        population = population_of(inputs.data, options.progress)
        runs = runs or (4 if population.keeps_promises else 8)  # keeping promises costs far more
        weeks = weeks or (26 if population.keeps_promises else 52)
        arrivals_per_week = arrivals_per_week or arrival_rate(population)
        to_try = _reserves_to_try(population, reserves)
        population = _with_photon_schedules(population, case_file)
        _require_within_limits(population, runs, weeks, arrivals_per_week)
        _require_plain_sum(inputs)
        _warn_of_overload(population, arrivals_per_week)
        draws = draw_years(population, runs, weeks, arrivals_per_week, notice_weeks, inputs.settings.seed)
        experiment = Experiment(population, draws, to_try, options.progress)
        simulation = _findings(experiment, weeks, arrivals_per_week, notice_weeks, inputs.settings.seed)
    return simulation.model_copy(update={"warnings": list(map(str, notices))})


def _reserves_to_try(population: Population, asked: Sequence[int]) -> list[float]:
    usual = population.usual[0]
    if any(not 0 <= reserve <= usual for reserve in asked):
        raise InputError(f"--reserve must be between 0 and the case's {usual:g} {population.resources[0]} a day.")
    if asked:
        return sorted(set(asked))
    # Keeping promises takes an integer programme every week, so fewer are tried.
    shares = np.array([0, 1 / 3, 2 / 3]) if population.keeps_promises else np.linspace(0, 1, 7)
    spread: list[float] = (shares * usual).round().astype(int).tolist()
    return sorted({*spread, population.reserve[0]})


def _with_photon_schedules(population: Population, case_file: Path) -> Population:
    """A gain is measured from photons alone, so leave out those who cannot do without protons."""
    kept = [newcomer for newcomer in population.newcomers if np.isfinite(newcomer.costs[0])]
    if not kept:
        raise InputError(f"{case_file}: nobody has a schedule without protons to compare with.")
    left_out = len(population.newcomers) - len(kept)
    if left_out:
        warn(f"No arrival is drawn from those who have no schedule without protons: {left_out} of the roster.")
    return replace(population, newcomers=kept)


def _require_within_limits(population: Population, runs: int, weeks: int, arrivals_per_week: float) -> None:
    if not np.isfinite(arrivals_per_week):
        raise InputError("--arrivals-per-week must be a number.")
    patients = arrivals_per_week * weeks
    days = weeks * population.days_a_week
    limits.require_within(patients * runs, limits.SIMULATED_COURSES, "Simulated courses", "Ask for fewer runs.")
    limits.require_within(patients * days, 10 * limits.TABLE_POINTS, "Patients times days", "Lower --weeks.")


def _require_plain_sum(inputs: Inputs) -> None:
    settings = inputs.settings
    if settings.objective == "max" or settings.max_weight or settings.constraints:
        case_file = inputs.context.case_file
        raise InputError(f"{case_file}: simulate takes the sum objective and no constraints. Override them with --set.")


def _warn_of_overload(population: Population, arrivals_per_week: float) -> None:
    certain_uses = np.zeros((len(population.newcomers), len(population.resources)))  # by a whole course
    for place, newcomer in enumerate(population.newcomers):
        if newcomer.course == "proton-only":
            certain_uses[place] = newcomer.fractions * np.array(newcomer.uses)
    daily_needs = certain_uses.mean(axis=0) * arrivals_per_week / population.days_a_week
    for name, needed, usual in zip(population.resources, daily_needs, population.usual, strict=True):
        if needed > usual:
            warn(
                f"At {arrivals_per_week:.1f} arrivals a week, the patients with no photon plan alone need {needed:.1f} "
                f"of {name} a day, and there is {usual:g}. Their queue grows without end. Check --arrivals-per-week."
            )


def _findings(experiment: Experiment, weeks: int, arrivals_per_week: float, notice_weeks: int, seed: int) -> Simulation:
    population = experiment.population
    policies = experiment.policies()
    by_reserve = experiment.by_reserve()
    listed = CENTRE_POLICIES if population.keeps_promises else SHORT_FORM_POLICIES
    further = () if population.keeps_promises else SHORT_FORM_FURTHER_POLICIES
    return Simulation(
        runs=len(experiment.draws),
        weeks=weeks,
        seed=seed,
        unit=population.unit,
        scale=population.scale,
        resource=population.resources[0],
        slots_per_day=population.usual[0],
        arrivals_per_week=arrivals_per_week,
        notice_weeks=notice_weeks,
        firm_days=population.firm_days,
        keeps_promises=population.keeps_promises,
        reserve_per_day=experiment.best_reserve,
        reserves_as_good=[row.reserve_per_day for row in by_reserve if row.behind_best.low <= 1e-12],
        best_threshold=experiment.best_threshold,
        occupancy_thresholds=experiment.best_occupancy_thresholds,
        policies=[policies[name] for name in listed],
        further_policies=[policies[name] for name in further],
        reserves=by_reserve,
        proton_only_days_waited=experiment.proton_only_days_waited(),
    )
