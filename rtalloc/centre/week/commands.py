"""The weeks after this one: rolling a weekly case on, and simulating arrivals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from rtalloc import limits
from rtalloc.centre.pages.simulation import simulation_blocks
from rtalloc.centre.records.simulation import Simulation
from rtalloc.centre.simulation import compare as simulation
from rtalloc.centre.week import deliveries, roll
from rtalloc.centre.week.earlier import read_earlier
from rtalloc.centre.week.rewriting import rewritten
from rtalloc.core.case_file import read_case
from rtalloc.core.kinds import kind_named
from rtalloc.core.load import Options, load, load_settings
from rtalloc.core.pseudonyms import read_revealed
from rtalloc.errors import InputError
from rtalloc.formats.files import read_text, write_together
from rtalloc.notices import gathered

__all__ = ["Rolled", "roll_week", "simulate", "simulation_blocks"]


@dataclass(frozen=True)
class Rolled:
    week: date
    roster: Path
    finished: list[str]  # and left out
    overrides: Sequence[str]  # of the run, now in the case
    has_constraints: bool
    warnings: list[str]


def roll_week(case_file: Path, result: Path, out: Path, delivered: Path | None, options: Options) -> Rolled:
    """Write the next week's case and roster into `out`, from the sheet of deliveries or else from the timetable."""
    saved = read_revealed(result, options.key_file, "--key")
    overrides, settings = saved.case.overrides, load_settings(case_file, saved.case.overrides)
    if (today := getattr(getattr(settings, "calendar", None), "week", None)) is None:
        raise InputError(f"{case_file} has no calendar.week, so it has no next week. Name the case of a weekly run.")
    if (planned := read_earlier(saved, settings.kind).week) != today:
        raise InputError(f"{result} plans the week of {planned}, not {today}. Name this case's result.")
    if existing := [out / name for name in ("case.toml", "roster.csv", "roster.xlsx") if (out / name).exists()]:
        raise InputError(f"{existing[0]} exists, and may hold new arrivals. Remove it, or choose another --out.")
    # With its own result as the earlier one, the case has the past that the run gave it.
    inputs = load(case_file, replace(options, overrides=overrides, previous=result, analyse=False)).inputs
    week = inputs.data.week
    with gathered() as notices:
        if delivered:
            given, unconfirmed = deliveries.as_recorded(week, inputs.settings, delivered)
        else:
            given = deliveries.as_timetabled(week, result)
            unconfirmed = [today, *(each.day for course in week.courses for each in course.carried)]
    warnings = list(map(str, notices))
    name, roster = roll.next_roster(inputs, given)
    case = roll.next_case(inputs, read_case(case_file, overrides), given, out)
    case["roster"] = name
    if unconfirmed:
        case["calendar"].setdefault("unconfirmed_since", min(unconfirmed))
        warnings.append(
            f"Deliveries since {min(unconfirmed)} are taken from the timetable and are unconfirmed. "
            "Check them against the treatment record, or give all of that with --delivered."
        )
    text = rewritten(read_text(case_file, limits.CASE_FILE_BYTES, settings.encoding), case)
    write_together({out / name: roster, out / "case.toml": text.encode()})
    finished = roll.finished(week, given)
    carried = [each for each in overrides if each.partition("=")[0].replace('"', "").strip() != "calendar.week"]
    return Rolled(week.settings.next_week, out / name, finished, carried, bool(settings.constraints), warnings)


def simulate(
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
    settings = load_settings(case_file, options.overrides)
    population_of = kind_named(settings.kind).population
    if population_of is None or getattr(settings, "calendar", None) is None:
        raise InputError(f"{case_file} has no calendar to simulate. Name a centre, or the case of a weekly run.")
    inputs = load(case_file, replace(options, analyse=False, keeps=False)).inputs
    population = population_of(inputs)
    usual_runs, usual_weeks = (4, 26) if population.keeps_promises else (8, 52)  # a centre's week costs far more
    size = runs or usual_runs, weeks or usual_weeks
    return simulation.simulate(inputs, population, *size, arrivals_per_week, notice_weeks, reserves)
