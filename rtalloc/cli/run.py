"""`rtalloc run` and `rtalloc demo`: the commands that make a result."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtalloc.cli import common, journal
from rtalloc.cli.common import CaseArgument, JournalOption, JsonOption, SetOption, StoreOption
from rtalloc.core.kinds import DEMOS
from rtalloc.core.upgrades import WEEK_TO_WEEK
from rtalloc.errors import InputError, OracleError

if TYPE_CHECKING:
    from rtalloc.core.load import Options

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
    if method:
        overrides = [*(overrides or []), f"method={method}"]
    options = common.options(
        overrides,
        store=store,
        workers=workers,
        scheduler=scheduler,
        max_evaluations=max_evaluations,
        time_limit_s=time_limit,
        journal=journal,
        key_file=pseudonymise,
        analyse=not no_analysis,
    )
    _run_and_print(case, out or _default_out(case, pseudonymised=bool(pseudonymise)), options, as_json)


def _default_out(case: Path, pseudonymised: bool) -> Path:
    if pseudonymised:  # the case may be named after a patient
        return Path("pseudonymised-result")
    name = case.resolve().parent.name if case.stem == "case" else case.stem
    return Path(f"{name}-result")


def _run_and_print(case: Path, out: Path, options: "Options", as_json: bool = False) -> None:
    from rtalloc.core.run import run_case
    from rtalloc.report.render.terminal import print_report

    failure = None
    try:
        with common.activity() as activity:
            done = run_case(case, out, replace(options, progress=activity.step, count=activity.count))
    except OracleError as error:
        done = error.result
        failure = error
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
    from rtalloc.core.samples import write_demo

    if serve and name != "centre":
        raise InputError("Only a centre has a meeting. Run: rtalloc demo centre --serve")
    out = out or Path(f"rtalloc-demo-{name}")
    with common.activity() as activity:
        case = write_demo(name, out, activity.step, keep=serve)  # a meeting goes on where it stopped
    common.note(f"Synthetic inputs are in {case.parent}. The first run also compiles, which takes a while.")
    if serve:
        journal.serve(case, port)
    else:
        _run_and_print(case, out, common.options())
