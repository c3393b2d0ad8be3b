"""`rtalloc ask` and `rtalloc tell`: the loop's two halves, for a person to join."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from rtalloc.core.contract import settled
from rtalloc.core.load import Loaded, Options, load
from rtalloc.core.records.saved import Share
from rtalloc.core.run import open_curves
from rtalloc.core.statement import Statement
from rtalloc.errors import InputError
from rtalloc.formats.files import write_atomic
from rtalloc.formats.sheets import csv_bytes, read_sheet
from rtalloc.formats.sheets.curves import NAME_ALIASES
from rtalloc.formats.sheets.values import NumberStyle
from rtalloc.notices import warn
from rtalloc.oracles.point import Point

_COLUMNS = ["name", "amount", "value"]
Typed = tuple[str, int, str]  # name, amount and value, from the command line


@dataclass(frozen=True)
class Standing:
    """The most useful points to compute next, and the best allocation so far."""

    points: list[tuple[str, int]]  # name, amount
    status: str
    objective: float
    bound: float
    gap: float
    evaluations: int
    allocation: Sequence[Share]
    unit: str


@dataclass(frozen=True)
class Told:
    place: str  # where it was typed
    name: str
    amount: int
    value: float
    earlier_value: float | None = None  # the stored one that it replaced


def ask(case_file: Path, options: Options, count: int = 1, sheet: Path | None = None) -> Standing:
    """Name up to `count` points, and write them to `sheet` if that is given. Asking changes no store."""
    if sheet and sheet.exists():
        raise InputError(f"{sheet} exists already, and may hold values. Name a new file.")
    loaded = load(case_file, replace(options, analyse=False))
    standing = _standing(loaded, options, count)
    if sheet:
        write_atomic(sheet, csv_bytes(_COLUMNS, [(name, amount, "") for name, amount in standing.points]))
    return standing


def tell(case_file: Path, options: Options, typed: Path | Typed) -> tuple[list[Told], Standing]:
    """Store all the values or none. Return them, and what `ask` would."""
    loaded = load(case_file, replace(options, analyse=False))
    settings = loaded.inputs.settings
    stated = loaded.kind.state(loaded.inputs)
    if stated.values != "outside":
        raise InputError(
            f"{case_file}: rtalloc works out the values of a '{settings.kind}' case itself. Use `rtalloc run`."
        )
    values = _from_sheet(typed, settings.encoding) if isinstance(typed, Path) else [_from_typed(case_file, typed)]
    _require_fitting(values, stated)

    keys = {player.name: player.key for player in stated.players}
    entries = [(keys[told.name], told.amount, Point(told.value), told.name, settings.kind) for told in values]
    with open_curves(loaded, options) as curves:
        assert curves.evaluator.store
        earlier_values = curves.evaluator.store.correct(entries)
    stored = [replace(told, earlier_value=earlier) for told, earlier in zip(values, earlier_values, strict=True)]
    return stored, _standing(loaded, options, count=1)


def _standing(loaded: Loaded, options: Options, count: int) -> Standing:
    with open_curves(loaded, replace(options, keeps=False)) as curves, closing(curves.study()) as study:
        result = study.result()
        for text in result.warnings:
            warn(text)
        solved = settled(curves, curves.solution(result))
        return Standing(
            points=[(curves.names[player], amount) for player, amount in study.ask(count)],
            status=solved.solution.status,
            objective=solved.solution.objective,
            bound=solved.solution.bound,
            gap=result.gap,
            evaluations=result.evaluations,
            allocation=solved.shares,
            unit=curves.stated.terms.unit,
        )


def _from_sheet(sheet: Path, encoding: str | None) -> list[Told]:
    """A row whose value is still empty is passed over."""
    rows = read_sheet(sheet, _COLUMNS, aliases=NAME_ALIASES, encoding=encoding).rows
    return [
        Told(f"{sheet}, row {row.line}", row.text("name"), row.integer("amount"), row.number("value"))
        for row in rows
        if not row.blank("value")
    ]


def _from_typed(case_file: Path, typed: Typed) -> Told:
    name, amount, value = typed
    try:
        return Told(str(case_file), name, amount, NumberStyle([], ",").parse(value.strip()))
    except ValueError as error:
        raise InputError(f"VALUE: {error}") from None


def _require_fitting(values: Sequence[Told], stated: Statement) -> None:
    players = {player.name: player for player in stated.players}
    first_values: dict[tuple[str, int], float] = {}
    for told in values:
        player = players.get(told.name)
        if player is None:
            raise InputError(f"{told.place}: there is no {stated.terms.player} '{told.name}'. Check the spelling.")
        if not player.lower <= told.amount <= player.upper:
            raise InputError(
                f"{told.place}: {told.name} cannot have {told.amount}. "
                f"Give an amount from {player.lower} to {player.upper}."
            )
        first = first_values.setdefault((told.name, told.amount), told.value)
        if first != told.value:
            raise InputError(f"{told.place}: {told.name} at {told.amount} already has the value {first:g}. Keep one.")
