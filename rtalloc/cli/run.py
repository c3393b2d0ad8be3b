"""The commands that make and compare results."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtalloc.adapters import DEMOS, job_class
from rtalloc.cli import common
from rtalloc.cli.common import CaseArgument, JsonOption, SetOption, StoreOption
from rtalloc.errors import InputError, OracleError, suggestion

if TYPE_CHECKING:
    from rtalloc.runs.run import RunOptions

OutOption = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="The result folder.")]
_DEMO_MARK = ".rtalloc-demo"


def run(
    case: CaseArgument,
    out: OutOption = None,
    store: StoreOption = None,
    method: Annotated[str | None, typer.Option(metavar="M", help="In place of the case's method.")] = None,
    workers: Annotated[int, typer.Option(metavar="N", min=1, help="Evaluate N points at once.")] = 1,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Evaluate on this Dask cluster.")] = None,
    max_evaluations: Annotated[int | None, typer.Option(metavar="N", min=0, help="Stop after N evaluations.")] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="S", min=0, help="Stop after S seconds.")] = None,
    previous: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep close to this timetable.")] = None,
    pseudonymise: Annotated[
        Path | None, typer.Option(metavar="KEYFILE", help="Replace IDs in every output, and keep the key here.")
    ] = None,
    no_analysis: Annotated[bool, typer.Option("--no-analysis", help="Evaluate nothing for what-ifs.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the best allocation and write the result folder. After a stop, the same command resumes."""
    from rtalloc.runs.run import RunOptions

    options = RunOptions(
        store=store,
        overrides=[*(overrides or []), *([f"method={method}"] if method else [])],
        workers=workers,
        scheduler=scheduler,
        max_evaluations=max_evaluations,
        time_limit_s=time_limit,
        previous=previous,
        key_file=pseudonymise,
        analyse=not no_analysis,
    )
    name = case.resolve().parent.name if case.stem == "case" else case.stem
    _run_and_print(case, out or Path(f"{'pseudonymised' if pseudonymise else name}-result"), options, as_json)


def _run_and_print(case: Path, out: Path, options: "RunOptions", as_json: bool) -> None:
    from rtalloc.reports.terminal import print_result
    from rtalloc.runs.run import run_case

    failure = None
    try:
        with common.activity() as progress:
            saved = run_case(case, out, dataclasses.replace(options, progress=progress, notify=common.note))
    except OracleError as error:
        saved, failure = error.result, error
    for warning in saved.result.warnings:
        common.warn(warning)
    if as_json:
        common.print_json(saved.result.model_dump())
    else:
        print_result(common.console(), saved)
        common.say(f"Report: {out / 'report.html'}")
    if saved.result.stop_reason == "waiting":
        common.note("More values are needed. `rtalloc ask` names them.")
    elif saved.result.status == "stopped" or failure:
        common.note("Every finished evaluation is stored. Run the same command again to go on.")
    if failure:
        raise failure


def demo(
    name: Annotated[str, typer.Argument(metavar="[proton|vmat|week]", show_default=False)] = "proton",
    out: OutOption = None,
) -> None:
    """Generate a synthetic case and run it. Needs no input and no network."""
    if name not in DEMOS:
        raise InputError(f"There is no demo '{name}'. {suggestion(name, DEMOS)}")
    from rtalloc.formats.files import write_atomic
    from rtalloc.runs.run import RunOptions

    out = out or Path(f"rtalloc-demo-{name}")
    inputs = out / f"{name}-input"
    if inputs.exists() and not (inputs / _DEMO_MARK).exists():
        raise InputError(f"{inputs} holds other files than a demo's. Choose another --out.")
    write_atomic(inputs / _DEMO_MARK, b"")
    common.note(f"Generating synthetic inputs in {inputs}. The first run also compiles, which takes a while.")
    with common.activity() as progress:
        job_class(DEMOS[name]).write_demo(inputs, progress)
    _run_and_print(inputs / "case.toml", out, RunOptions(), as_json=False)


def diff(
    before: Annotated[Path, typer.Argument(metavar="DIR", help="The earlier result folder.")],
    after: Annotated[Path, typer.Argument(metavar="DIR", help="The later one.")],
    as_json: JsonOption = False,
) -> None:
    """Compare two results: who changed, and which settings and inputs differ."""
    from rtalloc.formats.saved import read_saved
    from rtalloc.runs.diff import as_blocks, compare

    old, new = read_saved(before), read_saved(after)
    difference = compare(old, new)
    if as_json:
        common.print_json(difference)
    else:
        common.show(as_blocks(difference, new))
