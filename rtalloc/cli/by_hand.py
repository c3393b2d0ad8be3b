"""The commands for a person who computes the values."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from rtalloc.cli import common
from rtalloc.cli.common import CaseArgument, JsonOption, SetOption, StoreOption
from rtalloc.errors import InputError


def ask(
    case: CaseArgument,
    store: StoreOption = None,
    count: Annotated[int, typer.Option(metavar="N", min=1, help="Name up to N points.")] = 1,
    sheet: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write them to a new CSV to fill in.")] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Name the most useful points to compute next, with the best allocation so far."""
    from rtalloc.custom import by_hand

    standing = by_hand.ask(case, common.options(overrides, store=store), count, sheet)
    for point in () if as_json else standing["points"]:
        common.say(f"Compute {point['name']} at {point['amount']}")
    _say_standing(standing, as_json)


def _say_standing(standing: dict[str, Any], as_json: bool = False) -> None:
    for warning in standing["warnings"]:
        common.warn(warning)
    if as_json:
        common.print_json(standing)
        return
    shares = ", ".join(f"{share['name']} {share['amount']}" for share in standing["allocation"])
    common.say(f"Values known: {standing['evaluations']}. Best so far: {shares}")
    if standing["status"] != "stopped":
        verdict = "It is proved best" if standing["status"] == "optimal" else "The method has finished, with no proof"
        common.say(f"{verdict}. `rtalloc run` writes the report.")
    elif math.isfinite(gap := standing["gap"]):
        common.say(f"Gap: another allocation can be better by at most {gap:.6g} {standing['unit']}".rstrip())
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
    from rtalloc.custom import by_hand

    if sheet is None and name and amount is None and Path(name).is_file():
        sheet, name = Path(name), None
    typed = (name, amount, value) if name is not None and amount is not None and value is not None else None
    if (what := sheet or typed) is None or (sheet and name is not None):
        raise InputError("Give NAME AMOUNT VALUE, or else --sheet FILE.")
    recorded, standing = by_hand.tell(case, common.options(overrides, store=store), what)
    for who, count, new, old in recorded:
        common.say(
            f"Recorded {who} at {count}: {new:.10g}" + ("" if old in (None, new) else f", in place of {old:.10g}")
        )
    _say_standing(standing)
