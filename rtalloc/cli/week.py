"""`rtalloc roll` and `rtalloc simulate`: the weeks after this one."""

from pathlib import Path
from typing import Annotated

import typer

from rtalloc.cli import common


def roll(
    case: common.CaseArgument,
    result: Annotated[Path, typer.Argument(metavar="RESULT_DIR", help="The case's result.", show_default=False)],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="Where next week's case goes.", show_default=False)],
    delivered: Annotated[
        Path | None,
        typer.Option("--delivered", metavar="SHEET", help="Confirmed deliveries: id, date, modality, maybe dose_gy."),
    ] = None,
    key: Annotated[
        Path | None, typer.Option("--key", metavar="KEYFILE", help="The key file of a pseudonymised result.")
    ] = None,
    store: common.StoreOption = None,
) -> None:
    """Write next week's case and roster, from confirmed deliveries or else from the timetable."""
    from rtalloc.centre.week.commands import roll_week

    with common.activity() as progress:
        rolled = roll_week(
            case, result, out, delivered, common.options(None, store=store, key_file=key, progress=progress)
        )
    for warning in rolled.warnings:
        common.warn(warning)
    if rolled.overrides:
        common.say(f"Carried over from the run's --set: {', '.join(rolled.overrides)}")
    if rolled.has_constraints:
        common.say("The constraints count fractions to come, so this week's were taken off their limits.")
    if rolled.finished:
        common.say(f"Finished, and left out: {', '.join(rolled.finished)}")
    common.say(f"The week of {rolled.week}: add new patients to {rolled.roster}, then")
    common.say(f"  rtalloc run {out / 'case.toml'} --previous {result}")


def simulate(
    case: common.CaseArgument,
    runs: Annotated[
        int | None,
        typer.Option(min=2, max=10_000, help="More runs give narrower intervals. By default 8, or 4 for a centre."),
    ] = None,
    weeks: Annotated[
        int | None, typer.Option(min=1, max=520, help="Weeks of arrivals in a run. By default 52, or 26 for a centre.")
    ] = None,
    arrivals_per_week: Annotated[
        float | None, typer.Option(min=0.01, help="By default, estimated from the roster's start dates.")
    ] = None,
    notice_weeks: Annotated[
        int, typer.Option(min=0, max=52, help="Weeks beyond the planned one whose starters are known.")
    ] = 1,
    reserve: Annotated[
        list[int] | None, typer.Option(help="A reserve to try. May be repeated. By default, a spread of them.")
    ] = None,
    overrides: common.SetOption = None,
    journal: common.JournalOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Simulate arrivals drawn from the roster, compare policies, and recommend a reserve."""
    from rtalloc.centre.week import commands as week

    with common.activity() as progress:
        found = week.simulate(
            case,
            common.options(overrides, journal=journal, progress=progress),
            runs=runs,
            weeks=weeks,
            arrivals_per_week=arrivals_per_week,
            notice_weeks=notice_weeks,
            reserves=reserve or (),
        )
    for warning in found.warnings:
        common.warn(warning)
    if as_json:
        common.print_json(found)
    else:
        common.show(week.simulation_blocks(found))
