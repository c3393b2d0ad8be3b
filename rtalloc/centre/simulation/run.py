"""`rtalloc simulate`, from a case file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rtalloc.centre.records.simulation import Simulation
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.centre.simulation.arrivals import population_of
from rtalloc.centre.simulation.compare import simulate
from rtalloc.core.load import Options, load, load_settings
from rtalloc.errors import InputError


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
    population = population_of(inputs.data, options.progress)
    usual_runs, usual_weeks = (4, 26) if population.keeps_promises else (8, 52)  # a centre's week costs far more
    return simulate(
        inputs, population, runs or usual_runs, weeks or usual_weeks, arrivals_per_week, notice_weeks, reserves
    )
