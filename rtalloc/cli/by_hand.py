"""The commands for a person who computes the values."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtalloc.cli import common
from rtalloc.cli.common import CaseArgument, JsonOption, SetOption, StoreOption
from rtalloc.errors import InputError

if TYPE_CHECKING:
    from rtalloc.adapters.curves import Curves, Solution


def ask(
    case: CaseArgument,
    store: StoreOption = None,
    count: Annotated[int, typer.Option(metavar="N", min=1, help="Name up to N points.")] = 1,
    sheet: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write them to a new CSV to fill in.")] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Name the most useful points to compute next, with the best allocation so far."""
    from rtalloc.formats.files import write_atomic
    from rtalloc.formats.sheets import csv_bytes
    from rtalloc.runs.by_hand import next_points
    from rtalloc.runs.case import load_job
    from rtalloc.runs.run import open_store

    if sheet and sheet.exists():
        raise InputError(f"{sheet} exists already, and may hold values. Name a new file.")
    job = load_job(case, overrides or (), store=store)
    with open_store(job, store, create=False) as opened:
        points, solution, curves = next_points(job, opened, count)
    for warning in solution.warnings:
        common.warn(warning)
    if sheet:
        write_atomic(sheet, csv_bytes(["name", "amount", "value"], [(*point, "") for point in points]))
    if as_json:
        allocation = [
            {"name": name, "amount": amount, "value": getattr(curves.known(index).get(amount), "value", None)}
            for index, (name, amount) in enumerate(zip(curves.names, solution.amounts, strict=True))
        ]
        common.print_json(
            {
                "points": [{"name": name, "amount": amount} for name, amount in points],
                "status": solution.status,
                "objective": solution.objective,
                "bound": solution.bound,
                "gap": solution.result.gap,
                "evaluations": solution.result.evaluations,
                "allocation": allocation,
            }
        )
        return
    for name, amount in points:
        common.say(f"Compute {name} at {amount}")
    _say_standing(solution, curves)


def _say_standing(solution: "Solution", curves: "Curves") -> None:
    terms, gap = curves.job.terms, solution.result.gap
    shares = ", ".join(f"{name} {amount}" for name, amount in zip(curves.names, solution.amounts, strict=True))
    common.say(f"Values known: {solution.result.evaluations}. Best so far: {shares}")
    if solution.status != "stopped":
        verdict = "It is proved best" if solution.status == "optimal" else "The method has finished, with no proof"
        common.say(f"{verdict}. `rtalloc run` writes the report.")
    elif math.isfinite(gap):
        common.say(f"Gap: another allocation can be better by at most {gap:.6g} {terms.unit}".rstrip())
    else:
        common.say("Gap: not bounded yet")


def tell(
    case: CaseArgument,
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The player, or a sheet of values.")] = None,
    amount: Annotated[int | None, typer.Argument(metavar="AMOUNT")] = None,
    value: Annotated[str | None, typer.Argument(metavar="VALUE")] = None,
    sheet: Annotated[Path | None, typer.Option(metavar="FILE", help="A sheet with name, amount and value.")] = None,
    store: StoreOption = None,
    overrides: SetOption = None,
) -> None:
    """Record a value, or a sheet of them. Telling a point again corrects it, and keeps the old value in the history."""
    from rtalloc.formats.sheets.values import NumberStyle
    from rtalloc.runs.by_hand import next_points, read_told, record
    from rtalloc.runs.case import load_job
    from rtalloc.runs.run import open_store

    job = load_job(case, overrides or (), store=store)
    if job.values != "outside":
        raise InputError(
            f"{case}: rtalloc works out the values of a '{job.settings.kind}' case itself. Use `rtalloc run`."
        )
    if sheet is None and name and amount is None and Path(name).is_file():
        sheet, name = Path(name), None
    if sheet and name is None:
        told = list(read_told(sheet))
    elif sheet is None and name is not None and amount is not None and value is not None:
        try:
            told = [(str(case), name, amount, NumberStyle([], ",").parse(value.strip()))]
        except ValueError as error:
            raise InputError(f"VALUE: {error}") from None
    else:
        raise InputError("Give NAME AMOUNT VALUE, or else --sheet FILE.")
    with open_store(job, store) as opened:
        assert opened is not None
        for (_, who, what, new), old in zip(told, record(job, opened, told), strict=True):
            change = "" if old in (None, new) else f", in place of {old:.10g}"
            common.say(f"Recorded {who} at {what}: {new:.10g}{change}")
        _, solution, curves = next_points(job, opened, 1)
    for warning in solution.warnings:
        common.warn(warning)
    _say_standing(solution, curves)
