"""`rtalloc simulate`, from a case file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.centre.records.simulation import Simulation
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.centre.simulation.arrivals import population_of
from rtalloc.centre.simulation.compare import Experiment, weekly_policies
from rtalloc.centre.simulation.draws import Referrals, arrival_rate, draw_of, draw_referrals
from rtalloc.centre.simulation.population import Population
from rtalloc.centre.simulation.progress import Progress
from rtalloc.centre.simulation.setups import AS_IT_IS, Asked, compare_setups, read_setups, settling_weeks
from rtalloc.core.inputs import Inputs
from rtalloc.core.load import Options, load, load_settings
from rtalloc.errors import InputError
from rtalloc.notices import gathered, warn, warn_again

WEEK_DAYS = 5
CENTRE_POLICIES = ("hindsight", "weekly", "no_forecast", "best_threshold", "occupancy_threshold", "first_come")
SHORT_FORM_POLICIES = ("hindsight", "weekly", "no_forecast", "best_threshold", "case_thresholds", "first_come")
SHORT_FORM_FURTHER_POLICIES = ("with_promises", "occupancy_threshold", "afresh")


def simulate_case(
    case_file: Path,
    options: Options,
    *,
    runs: int,
    weeks: int,
    arrivals_per_week: float | None = None,
    notice_weeks: int = 1,
    reserves: Sequence[int] = (),
    setups: Sequence[str] = (),
) -> Simulation:
    """Compare ways to hand out the gantry, and other set-ups of it, on arrivals drawn from the typical patients."""
    with gathered() as notices:
        case = _population(Asked(AS_IT_IS, case_file, options, {}))
        weekdays = case.calendar.past_treatment_days or case.calendar.treatment_days
        others = {own.name: _other_population(own, case) for own in read_setups(setups, case_file, options, weekdays)}
        arrivals_per_week = arrivals_per_week or arrival_rate(case)
        _require_within_limits(case, runs * (1 + len(others)), weeks, arrivals_per_week)
        for name, population in {"": case, **others}.items():
            _warn_of_overload(population, arrivals_per_week, name)
        seed = load_settings(case_file, options.overrides).seed
        referrals = draw_referrals(case, runs, weeks, arrivals_per_week, notice_weeks, seed)
        to_try = _reserves_to_try(case, reserves, spreads=not others)
        progress = Progress(options.progress, runs * (weekly_policies(case, to_try) + len(others)))
        experiments = {AS_IT_IS: _experiment(AS_IT_IS, case, referrals, to_try, progress)}
        for name, population in others.items():
            experiments[name] = _experiment(name, population, referrals, [population.reserve], progress)
        simulation = _findings(experiments, weeks, arrivals_per_week, notice_weeks, seed)
    return simulation.model_copy(update={"warnings": list(dict.fromkeys(map(str, notices)))})


def _population(asked: Asked) -> Population:
    _, case_file, options, mix = asked
    if not isinstance(load_settings(case_file, options.overrides), ClinicSettings):
        raise InputError(f"{case_file} has no calendar to simulate. Name a centre, or a case with a [calendar].")
    inputs = load(case_file, replace(options, analyse=False, keeps=False)).inputs
    inputs.data.require_sound()
    _require_plain_sum(inputs)
    warn_again(inputs.notices)
    return _with_photon_schedules(population_of(inputs.data, options.progress, mix), case_file)


def _other_population(asked: Asked, case: Population) -> Population:
    try:
        population = _population(asked)
    except InputError as error:
        raise InputError(f"--setup {asked.name}: {error}") from None
    if (population.unit, population.is_short_form) != (case.unit, case.is_short_form):
        raise InputError(f"--setup {asked.name}: {asked.case_file} is of another kind. Compare cases of one kind.")
    return population


def _experiment(
    name: str, population: Population, referrals: Sequence[Referrals], reserves: Sequence[float], progress: Progress
) -> Experiment:
    return Experiment(population, [draw_of(population, own) for own in referrals], reserves, progress, name)


def _reserves_to_try(population: Population, asked: Sequence[int], spreads: bool) -> list[float]:
    usual = population.usual[population.varied]
    if any(not 0 <= reserve <= usual for reserve in asked):
        resource = population.resources[population.varied]
        raise InputError(f"--reserve must be between 0 and the case's {usual:g} {resource} a day.")
    if not spreads:
        return sorted({*asked, population.reserve})
    if asked:
        return sorted(set(asked))
    return sorted({population.reserve, *(round(share * usual) for share in (0, 1 / 3, 2 / 3))})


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
    patient_days = patients * days * runs
    limits.require_within(patient_days, 20 * limits.TABLE_POINTS, "Patients times days", "Lower --weeks or --runs.")


def _require_plain_sum(inputs: Inputs) -> None:
    settings = inputs.settings
    if settings.objective == "max" or settings.max_weight or settings.constraints:
        case_file = inputs.context.case_file
        raise InputError(f"{case_file}: simulate takes the sum objective and no constraints. Override them with --set.")


def _warn_of_overload(population: Population, arrivals_per_week: float, setup: str) -> None:
    certain_uses = np.zeros((len(population.newcomers), len(population.resources)))  # by a whole course
    for place, newcomer in enumerate(population.newcomers):
        if newcomer.course == "proton-only":
            certain_uses[place] = newcomer.fractions * np.array(newcomer.uses)
    daily_needs = certain_uses.mean(axis=0) * arrivals_per_week / population.days_a_week
    for name, needed, usual in zip(population.resources, daily_needs, population.usual, strict=True):
        if needed > usual:
            warn(
                f"At {arrivals_per_week:.1f} arrivals a week, the patients with no photon plan alone need {needed:.1f} "
                f"of {name} a day, and there is {usual:g}. Their queue grows without end. Check --arrivals-per-week.",
                setup,
            )


def _findings(
    experiments: Mapping[str, Experiment], weeks: int, arrivals_per_week: float, notice_weeks: int, seed: int
) -> Simulation:
    experiment = experiments[AS_IT_IS]
    population = experiment.population
    expecting = population.rules.expecting
    firm_days = population.rules.firm_days
    policies = experiment.policies()
    by_reserve = experiment.by_reserve()
    listed = SHORT_FORM_POLICIES if population.is_short_form else CENTRE_POLICIES
    further = SHORT_FORM_FURTHER_POLICIES if population.is_short_form else ()
    return Simulation(
        runs=len(experiment.draws),
        weeks=weeks,
        seed=seed,
        unit=population.unit,
        scale=population.scale,
        resource=population.resources[population.varied],
        slots_per_day=population.usual[population.varied],
        arrivals_per_week=arrivals_per_week,
        notice_weeks=notice_weeks,
        firm_days=WEEK_DAYS if firm_days is None else firm_days,
        is_short_form=population.is_short_form,
        has_forecast=expecting is not None,
        forecast_per_week=expecting.per_week if expecting else None,
        weekly_reserve=experiment.weekly_reserve,
        reserve_per_day=experiment.best_reserve,
        reserves_as_good=[row.reserve_per_day for row in by_reserve if row.behind_best.low <= 1e-12],
        best_threshold=experiment.best_threshold,
        occupancy_thresholds=experiment.best_occupancy_thresholds,
        policies=[policies[name] for name in listed],
        further_policies=[policies[name] for name in further],
        reserves=by_reserve,
        proton_only_days_waited=experiment.proton_only_days_waited(),
        settling_weeks=settling_weeks(population, weeks),
        setups=compare_setups(experiments, weeks),
    )
