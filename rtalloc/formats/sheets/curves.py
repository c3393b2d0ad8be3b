"""Sheets of values by player and amount."""

import re
from pathlib import Path

from rtalloc import limits
from rtalloc.errors import InputError
from rtalloc.formats.sheets.table import Sheet, read_sheet

NAME_ALIASES = dict.fromkeys(("player", "player_name", "patient", "patient_id", "id", "segment"), "name")


def _holds_numbers(sheet: Sheet, column: str) -> bool:
    cells = [row.text(column) for row in sheet.rows if not row.blank(column)]
    return bool(cells) and all(re.fullmatch(r"[\d.,eE+ -]+", cell) for cell in cells)


def amount_columns(sheet: Sheet) -> dict[int, str]:
    """Return the column of each amount, in rising order."""
    path = sheet.path
    columns: dict[int, str] = {}
    for column, header in zip(sheet.columns, sheet.headers, strict=True):
        if whole := re.fullmatch(r"(\d{1,9})([.,]0{1,2})?", header):
            if columns.setdefault(int(whole[1]), column) != column:
                raise InputError(f"{path}, row {sheet.header_line}: two columns are for {whole[1]}. Remove one.")
        elif column != "name" and (re.search(r"\d", header) or _holds_numbers(sheet, column)):  # notes are passed over
            raise InputError(
                f"{path}, row {sheet.header_line}: '{header}' is no amount. Give a whole number, or remove the column."
            )
    if not columns:
        raise InputError(f"{path}, row {sheet.header_line}: no amounts. Head the columns: name, 0, 1, 2 and so on.")
    limits.require_within(len(columns) * len(sheet.rows), limits.TABLE_POINTS, f"{path}, values", "Use larger items.")
    return dict(sorted(columns.items()))


def read_curves(path: Path, encoding: str | None = None) -> dict[str, dict[int, float]]:
    """Read one row a player and one column an amount. Empty cells at either end of a row set its limits."""
    sheet = read_sheet(path, ["name"], aliases=NAME_ALIASES | {"": "name"}, encoding=encoding, max_rows=limits.PLAYERS)
    sheet.require_unique("name")
    columns = amount_columns(sheet)
    curves = {}
    for row in sheet.rows:
        name = row.text("name")
        values = {amount: row.number(column) for amount, column in columns.items() if not row.blank(column)}
        if not values:
            raise row.error("name", f"'{name}' has no values. Fill them in, or remove the row.")
        if len(values) <= max(values) - min(values):
            gap = next(amount + 1 for amount in values if amount + 1 not in values)
            raise row.error(str(gap), f"'{name}' has no value for {gap}. Only the ends of a row may be empty.")
        curves[name] = values
    return curves
