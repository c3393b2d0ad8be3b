"""`rtalloc simulate`: the weeks after this one."""

from typing import Annotated

import typer

from rtalloc.cli import common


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
    from rtalloc.centre.pages.simulation import simulation_blocks
    from rtalloc.centre.simulation.run import simulate_case

    with common.activity() as activity:
        found = simulate_case(
            case,
            common.options(overrides, journal=journal, progress=activity.step),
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
        common.show(simulation_blocks(found))
