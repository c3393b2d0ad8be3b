"""`rtalloc simulate`: the weeks after this one."""

from pathlib import Path
from typing import Annotated

import typer

from rtalloc.cli import common
from rtalloc.errors import InputError

PICTURE_TYPES = ("png", "svg", "pdf")


def simulate(
    case: common.CaseArgument,
    setup: Annotated[
        list[str] | None,
        typer.Option(help='A set-up to compare: a case file, or "NAME: KEY=VALUE; KEY=VALUE". May be repeated.'),
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the set-ups side by side, as .png, .svg or .pdf.")
    ] = None,
    runs: Annotated[int, typer.Option(min=2, max=10_000, help="More runs give narrower intervals.")] = 4,
    weeks: Annotated[int, typer.Option(min=1, max=520, help="Weeks of arrivals in a run.")] = 26,
    arrivals_per_week: Annotated[
        float | None, typer.Option(min=0.01, help="By default the forecast's, or from the roster's start dates.")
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
    """Simulate months of arrivals, to compare set-ups and policies, and to choose a reserve."""
    from rtalloc.centre.pages.simulation import simulation_blocks
    from rtalloc.centre.simulation.run import simulate_case

    if picture:
        _require_picture_file(picture)
    with common.activity() as activity:
        found = simulate_case(
            case,
            common.options(overrides, journal=journal, progress=activity.step),
            runs=runs,
            weeks=weeks,
            arrivals_per_week=arrivals_per_week,
            notice_weeks=notice_weeks,
            reserves=reserve or (),
            setups=setup or (),
        )
    for warning in found.warnings:
        common.warn(warning)
    if as_json:
        common.print_json(found)
    else:
        common.show(simulation_blocks(found))
    if picture:
        from rtalloc.centre.pages.simulation_picture import setups_picture
        from rtalloc.formats.files import write_atomic

        write_atomic(picture, setups_picture(found, picture.suffix[1:].lower()))
        common.note(f"The picture is in {picture}.")
    elif setup and not as_json:
        common.note("For a picture, add --picture setups.png.")


def _require_picture_file(picture: Path) -> None:
    """Before the long wait."""
    if picture.suffix[1:].lower() not in PICTURE_TYPES:
        raise InputError(f"--picture {picture}: end the name in .png, .svg or .pdf.")
    if picture.is_dir() or not picture.parent.is_dir():
        raise InputError(f"--picture {picture}: name a file in a folder that exists.")
