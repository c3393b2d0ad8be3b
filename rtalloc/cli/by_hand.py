"""The commands for a person who computes the values."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtalloc.cli import common
from rtalloc.cli.common import CaseArgument, JsonOption, SetOption, StoreOption
from rtalloc.errors import InputError

if TYPE_CHECKING:
    from rtalloc.custom.by_hand import Standing, Told, Typed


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

    with common.warnings_shown() as notices:
        standing = by_hand.ask(case, common.options(overrides, store=store), count, sheet)
    if as_json:
        common.print_json(_document(standing) | {"warnings": list(map(str, notices))})
        return
    for name, amount in standing.points:
        common.say(f"Compute {name} at {amount}")
    _say_standing(standing)


def _document(standing: "Standing") -> dict[str, Any]:
    return vars(standing) | {
        "points": [{"name": name, "amount": amount} for name, amount in standing.points],
        "allocation": [share.model_dump(exclude={"detail"}) for share in standing.allocation],
    }


def _say_standing(standing: "Standing") -> None:
    shares = ", ".join(f"{share.name} {share.amount}" for share in standing.allocation)
    common.say(f"Values known: {standing.evaluations}. Best so far: {shares}")
    if standing.status != "stopped":
        verdict = "It is proved best" if standing.status == "optimal" else "The method has finished, with no proof"
        common.say(f"{verdict}. `rtalloc run` writes the report.")
    elif math.isfinite(standing.gap):
        common.say(f"Gap: another allocation can be better by at most {standing.gap:.6g} {standing.unit}".rstrip())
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

    typed = _sheet_or_value(name, amount, value, sheet)
    with common.warnings_shown():
        stored, standing = by_hand.tell(case, common.options(overrides, store=store), typed)
    for told in stored:
        _say_recorded(told)
    _say_standing(standing)


def _sheet_or_value(name: str | None, amount: int | None, value: str | None, sheet: Path | None) -> "Path | Typed":
    if sheet and name is None:
        return sheet
    if not sheet and name is not None:
        if amount is None and Path(name).is_file():
            return Path(name)
        if amount is not None and value is not None:
            return name, amount, value
    raise InputError("Give NAME AMOUNT VALUE, or else --sheet FILE.")


def _say_recorded(told: "Told") -> None:
    line = f"Recorded {told.name} at {told.amount}: {told.value:.10g}"
    if told.earlier_value not in (None, told.value):
        line += f", in place of {told.earlier_value:.10g}"
    common.say(line)
