"""Other set-ups of a centre: as they are typed, and what each does in a year."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.stream import Outcome
from rtalloc.centre.records.simulation import Setup, Yearly
from rtalloc.centre.simulation.compare import Experiment, estimate
from rtalloc.centre.simulation.draws import Draw
from rtalloc.centre.simulation.population import Population
from rtalloc.core.load import Options
from rtalloc.core.overrides import parse_override, spell_overrides
from rtalloc.errors import InputError

AS_IT_IS = "As it is"
MOST_SETUPS = 7
MOST_TIMES = 20
WEEKS_A_YEAR = 365.25 / 7
_EXAMPLE = '--setup "Longer hours: resources.gantry_min.per_day=720"'


class Asked(NamedTuple):
    name: str
    case_file: Path
    options: Options
    mix: Mapping[str, int]  # by diagnosis: how many times each of its typical patients counts


def read_setups(typed: Sequence[str], case_file: Path, options: Options, weekdays: Sequence[str]) -> list[Asked]:
    """Each is a case file, or `NAME: KEY=VALUE; KEY=VALUE`. `weekdays` are those of the case's past."""
    if len(typed) > MOST_SETUPS:
        raise InputError(f"--setup is given {len(typed)} times. Compare at most {MOST_SETUPS} at once.")
    same_past = spell_overrides("calendar.past_treatment_days", list(weekdays))
    options = replace(options, overrides=[*options.overrides, *same_past])
    asked = [_changed(text, case_file, options) if "=" in text else _other_case(text, options) for text in typed]
    names = [AS_IT_IS, *(setup.name for setup in asked)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"--setup: two set-ups are called '{name}'. Give each its own name.")
    return asked


def _other_case(text: str, options: Options) -> Asked:
    case_file = Path(text)
    if case_file.suffix.lower() != ".toml":
        raise InputError(f"--setup {text[:200]}: name a case file, or say what changes, as in {_EXAMPLE}.")
    return Asked(case_file.stem, case_file, replace(options, overrides=(), journal=None), {})


def _changed(text: str, case_file: Path, options: Options) -> Asked:
    is_named = ":" in text.partition("=")[0]
    name, _, changes = text.partition(":") if is_named else (text, "", text)
    overrides = list(options.overrides)
    mix = {}
    for change in filter(None, map(str.strip, changes.split(";"))):
        if "=" not in change:
            raise InputError(f"--setup {name}: '{change[:200]}' is not KEY=VALUE. Write it as in {_EXAMPLE}.")
        key, times = parse_override(change)
        if not key.startswith("mix."):
            overrides.append(change)
        elif type(times) is int and 0 <= times <= MOST_TIMES:
            mix[key.removeprefix("mix.").strip(' "')] = times
        else:
            raise InputError(f"--setup {name}: {key} must be a whole number from 0 to {MOST_TIMES}.")
    return Asked(name.strip() or changes.strip(), case_file, replace(options, overrides=overrides), mix)


def settling_weeks(population: Population, weeks: int) -> int:
    """A run begins with an empty gantry, which takes one course to fill. At least half of the run is counted."""
    return min(math.ceil(population.longest_course / population.days_a_week), weeks // 2)


def compare_setups(experiments: Mapping[str, Experiment], weeks: int) -> list[Setup]:
    """The first is the case as it is."""
    first = experiments[AS_IT_IS]
    counted = range(settling_weeks(first.population, weeks), weeks)
    by_run = {name: _by_run(experiment, counted) for name, experiment in experiments.items()}
    return [
        Setup(
            name=name,
            has_other_patients=_names(experiment.population) != _names(first.population),
            yearly=_estimates(by_run[name]),
            change=_estimates(by_run[name] - by_run[AS_IT_IS]),
        )
        for name, experiment in experiments.items()
    ]


def _names(population: Population) -> list[str]:
    return [newcomer.name for newcomer in population.newcomers]


def _estimates(by_run: np.ndarray) -> Yearly:
    return Yearly(**dict(zip(Yearly.model_fields, map(estimate, by_run.T), strict=True)))


def _by_run(experiment: Experiment, counted: range) -> np.ndarray:
    """Return [run, field of Yearly]."""
    runs = zip(experiment.draws, experiment.weekly, strict=True)
    figures = [_figures(draw, outcome, experiment.population.rooms, counted) for draw, outcome in runs]
    return np.array([[own[field] for field in Yearly.model_fields] for own in figures])


def _figures(draw: Draw, outcome: Outcome, rooms: np.ndarray, counted: range) -> dict[str, float]:
    """A patient counts by the share of the proton fractions in the counted weeks, and a promise by the course's."""
    year = replace(draw.year, delay=outcome.delay)
    arrivals = year.arrivals
    is_counted = np.isin(year.gantry.week, counted)
    years = len(counted) / WEEKS_A_YEAR
    protons = outcome.protons | year.pinned
    a_year = protons[:, is_counted].sum(axis=1) / protons.sum(axis=1).clip(1) / years
    courses_a_year = year.treated[:, is_counted].sum(axis=1) / arrivals.fractions / years
    counts = outcome.counts
    avoided = draw.complications[:, 0] - draw.complications[np.arange(len(counts)), counts]
    unused = year.gantry.capacity - protons.T @ arrivals.uses
    return {
        "complications_avoided": a_year @ avoided,
        "gain": a_year @ arrivals.gain(counts),
        "patients_treated": a_year.sum(),
        "days_waited": year.days_waited[is_counted[arrivals.start]].sum() / years,
        "idle_per_day": unused[is_counted][:, rooms].sum() / max(1, is_counted.sum()),
        "promises_broken": courses_a_year @ outcome.broken,
    }
