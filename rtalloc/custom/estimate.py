"""A case's `estimate`: rough values in the layout of a table, or of `rtalloc store export`."""

from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.sheets.curves import NAME_ALIASES, amount_columns
from rtalloc.formats.sheets.table import Row, Sheet, normalise, read_sheet
from rtalloc.notices import warn

Estimates = dict[str, dict[int, float]]  # values by name and amount

_NO_VALUE = {"", "nan", "na", "n_a", "none", "null", "inf", "infinity"}
_NAMES_SHOWN = 5


def load_estimates(file: str | None, names: Collection[str], encoding: str | None, source: Source) -> Estimates:
    """Read the sheet that the case names, if any. Rows of other players are passed over, with a warning."""
    if file is None:
        return {}
    path = source.context.path(file)
    estimates = source.read(read_estimates, path, encoding)
    source.enter(path, "estimate")
    strangers = [name for name in estimates if name not in names]
    source.identifiers.update(strangers)  # those who have left the case need pseudonyms too
    if len(strangers) == len(estimates):
        raise InputError(
            f"{path} has values for {_listed(strangers)}, and for none of the case's {_listed(list(names))}. "
            "Spell the names as the case does, or remove `estimate`."
        )
    if strangers:
        warn(f"{path.name}: the case has no {_listed(strangers)}, so that estimate is not used.", severity="low")
    return estimates


def _listed(names: list[str]) -> str:
    shown = ", ".join(f"'{name}'" for name in names[:_NAMES_SHOWN])
    return shown if len(names) <= _NAMES_SHOWN else f"{shown} and {len(names) - _NAMES_SHOWN:,} more"


def read_estimates(path: Path, encoding: str | None) -> Estimates:
    sheet = read_sheet(path, ["name"], aliases=NAME_ALIASES | {"": "name"}, encoding=encoding)
    if "amount" in sheet.columns:
        return _from_points(sheet)
    sheet.require_unique("name")
    columns = amount_columns(sheet)
    return {
        row.text("name"): {amount: row.number(column) for amount, column in columns.items() if _has_value(row, column)}
        for row in sheet.rows
    }


def _has_value(row: Row, column: str) -> bool:
    return not row.blank(column) and normalise(row.text(column)) not in _NO_VALUE


def _from_points(sheet: Sheet) -> Estimates:
    """Read a row a point. Of a player's sets of inputs, which `key` tells apart, take the last that shows a gain."""
    sheet.require(["value"])
    curves: dict[str, dict[str, dict[int, float]]] = defaultdict(dict)  # by name and key
    for row in sheet.rows:
        by_key = curves[row.text("name")]
        is_replaced = not row.blank("replaced") and row.number("replaced")
        if _has_value(row, "value") and not is_replaced:
            key = "" if row.blank("key") else row.text("key")
            by_key.setdefault(key, {})[row.integer("amount", minimum=0)] = row.number("value")
    return {
        name: max(reversed(by_key.values()), key=lambda values: len(values) > 1, default={})
        for name, by_key in curves.items()
    }
