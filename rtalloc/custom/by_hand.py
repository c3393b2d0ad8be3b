"""`rtalloc ask` and `rtalloc tell`: the loop's two halves, for a person to join."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtalloc.core.contract import settled
from rtalloc.core.load import Loaded, Options, load
from rtalloc.core.solve import open_curves
from rtalloc.errors import InputError
from rtalloc.formats.files import write_atomic
from rtalloc.formats.sheets import csv_bytes, read_sheet
from rtalloc.formats.sheets.curves import NAME_ALIASES
from rtalloc.formats.sheets.values import NumberStyle
from rtalloc.notices import gathered
from rtalloc.oracles.point import Point

Told = tuple[str, str, int, float]  # where it was typed, name, amount, value


def ask(case_file: Path, options: Options, count: int = 1, sheet: Path | None = None) -> dict[str, Any]:
    """Return the most useful points, and the best allocation so far. Asking changes no store."""
    if sheet and sheet.exists():
        raise InputError(f"{sheet} exists already, and may hold values. Name a new file.")
    standing = _standing(load(case_file, replace(options, analyse=False)), options, count)
    if sheet:
        write_atomic(
            sheet, csv_bytes(["name", "amount", "value"], [(*each.values(), "") for each in standing["points"]])
        )
    return standing


def _standing(loaded: Loaded, options: Options, count: int) -> dict[str, Any]:
    with open_curves(loaded, replace(options, keeps=False)) as curves, closing(curves.study()) as study:
        solved = settled(curves, curves.solution(result := study.result()))
        return {
            "points": [{"name": curves.names[player], "amount": amount} for player, amount in study.ask(count)],
            "status": solved.solution.status,
            "objective": solved.solution.objective,
            "bound": solved.solution.bound,
            "gap": result.gap,
            "evaluations": result.evaluations,
            "allocation": [share.model_dump(exclude={"detail"}) for share in solved.shares],
            "unit": curves.stated.terms.unit,
            "warnings": result.warnings,
        }


def tell(case_file: Path, options: Options, typed: Path | tuple[str, int, str]) -> tuple[list[tuple], dict[str, Any]]:
    """Store all the values or none. Return each (name, amount, value, earlier value), and what `ask` would."""
    loaded = load(case_file, replace(options, analyse=False))
    settings, stated = loaded.inputs.settings, loaded.kind.state(loaded.inputs)
    if stated.values != "outside":
        raise InputError(
            f"{case_file}: rtalloc works out the values of a '{settings.kind}' case itself. Use `rtalloc run`."
        )
    with gathered() as doubts:
        told = list(_read_told(case_file, typed, settings.encoding))
    for text in doubts:
        options.notify(f"Warning: {text}")
    players = {player.name: player for player in stated.players}
    values: dict[tuple[str, int], float] = {}
    for place, name, amount, value in told:
        if name not in players:
            raise InputError(f"{place}: there is no {stated.terms.player} '{name}'. Check the spelling.")
        if not (player := players[name]).lower <= amount <= player.upper:
            raise InputError(
                f"{place}: {name} cannot have {amount}. Give an amount from {player.lower} to {player.upper}."
            )
        if values.setdefault((name, amount), value) != value:
            raise InputError(f"{place}: {name} at {amount} already has the value {values[name, amount]:g}. Keep one.")
    with open_curves(loaded, options) as curves:
        assert curves.evaluator.store
        entries = [(players[name].key, amount, Point(value), name, settings.kind) for _, name, amount, value in told]
        earlier = curves.evaluator.store.correct(entries)
    return [(*each[1:], old) for each, old in zip(told, earlier, strict=True)], _standing(loaded, options, 1)


def _read_told(case_file: Path, typed: Path | tuple[str, int, str], encoding: str | None) -> Iterator[Told]:
    """A sheet's row whose value is still empty is passed over."""
    if isinstance(typed, Path):
        for row in read_sheet(typed, ["name", "amount", "value"], aliases=NAME_ALIASES, encoding=encoding).rows:
            if not row.blank("value"):
                yield f"{typed}, row {row.line}", row.text("name"), row.integer("amount"), row.number("value")
        return
    try:
        yield str(case_file), *typed[:2], NumberStyle([], ",").parse(typed[2].strip())
    except ValueError as error:
        raise InputError(f"VALUE: {error}") from None
