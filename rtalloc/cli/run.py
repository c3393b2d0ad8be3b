"""The commands that make and compare results."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtalloc.cli import common, journal
from rtalloc.cli.common import CaseArgument, JournalOption, JsonOption, SetOption, StoreOption
from rtalloc.core.kinds import DEMOS
from rtalloc.core.upgrades import WEEK_TO_WEEK
from rtalloc.errors import InputError, OracleError

OutOption = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="The result folder.")]


def run(
    case: CaseArgument,
    out: OutOption = None,
    store: StoreOption = None,
    method: Annotated[str | None, typer.Option(metavar="M", help="In place of the case's method.")] = None,
    workers: Annotated[int, typer.Option(metavar="N", min=1, help="Evaluate N points at once.")] = 1,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Evaluate on this Dask cluster.")] = None,
    max_evaluations: Annotated[int | None, typer.Option(metavar="N", min=0, help="Stop after N evaluations.")] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="S", min=0, help="Stop after S seconds.")] = None,
    previous: Annotated[Path | None, typer.Option(hidden=True)] = None,
    pseudonymise: Annotated[
        Path | None, typer.Option(metavar="KEYFILE", help="Replace IDs in every output, and keep the key here.")
    ] = None,
    no_analysis: Annotated[bool, typer.Option("--no-analysis", help="Evaluate nothing for what-ifs.")] = False,
    journal: JournalOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the best allocation and write the result folder. After a stop, the same command resumes."""
    if previous:
        raise InputError(WEEK_TO_WEEK)
    name = case.resolve().parent.name if case.stem == "case" else case.stem
    _run_and_print(
        case,
        out or Path(f"{'pseudonymised' if pseudonymise else name}-result"),
        as_json,
        [*(overrides or []), *([f"method={method}"] if method else [])],
        store=store,
        workers=workers,
        scheduler=scheduler,
        max_evaluations=max_evaluations,
        time_limit_s=time_limit,
        journal=journal,
        key_file=pseudonymise,
        analyse=not no_analysis,
    )


def _run_and_print(
    case: Path, out: Path, as_json: bool = False, overrides: list[str] | None = None, **options: Any
) -> None:
    from rtalloc.core.run import run_case
    from rtalloc.report.render.terminal import print_report

    failure = None
    try:
        with common.activity() as activity:
            done = run_case(
                case, out, common.options(overrides, progress=activity.step, count=activity.count, **options)
            )
    except OracleError as error:
        done, failure = error.result, error
    if as_json or not common.console().is_terminal:  # on a screen, "Before you sign" sums them up
        for warning in done.warnings:
            common.warn(warning)
    if as_json:
        common.print_json(done.data)
    else:
        print_report(common.console(), done.report)
        common.say(f"Report: {out / 'report.html'}")
    if done.stop_reason == "waiting":
        common.note("More values are needed. `rtalloc ask` names them.")
    elif done.status == "stopped" or failure:
        common.note("Every finished evaluation is stored. Run the same command again to go on.")
    if failure:
        raise failure


def demo(
    name: Annotated[str, typer.Argument(metavar=f"[{'|'.join(DEMOS)}]", show_default=False)] = "proton",
    out: OutOption = None,
    serve: Annotated[bool, typer.Option("--serve", help="Open the centre's meeting, in place of a run.")] = False,
    port: journal.PortOption = 0,
) -> None:
    """Generate a synthetic case and run it. Needs no input and no network."""
    from rtalloc.core.cases import write_demo

    if serve and name != "centre":
        raise InputError("Only a centre has a meeting. Run: rtalloc demo centre --serve")
    out = out or Path(f"rtalloc-demo-{name}")
    with common.activity() as activity:
        case = write_demo(name, out, activity.step, keep=serve)  # a meeting goes on where it stopped
    common.note(f"Synthetic inputs are in {case.parent}. The first run also compiles, which takes a while.")
    if serve:
        journal.serve(case, port)
    else:
        _run_and_print(case, out)


def diff(
    before: Annotated[Path, typer.Argument(metavar="DIR", help="The earlier result folder.")],
    after: Annotated[Path, typer.Argument(metavar="DIR", help="The later one.")],
    as_json: JsonOption = False,
) -> None:
    """Compare two results: who changed, and which settings and inputs differ."""
    from rtalloc.core import results
    from rtalloc.core.pages.diff import diff_blocks

    difference = results.diff(results.read_result(before), later := results.read_result(after))
    if as_json:
        common.print_json(difference)
    else:
        common.show(diff_blocks(difference, later.saved.case.terms))
