"""How numbers and names are spelt, the same in every format."""

import math
import re
from collections.abc import Collection, Sequence

from rtalloc.report.blocks import Cell, Column, Fact, Table

MISSING = "–"
SEVERITY_WORDS = {"harm": "Safety", "high": "Important", "medium": "Check", "low": "Note"}
# Control and direction characters, which could steer a terminal or break XML. Line ends and tabs are kept.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub("\ufffd", text)


def cell_text(value: float | str | None, digits: int) -> str:
    if value is None:
        return MISSING
    if isinstance(value, float):
        return f"{value:z.{digits}f}" if abs(value) < 1e15 else f"{value:.6g}"
    return printable(str(value))


def digits_apart(one: float, other: float, digits: int) -> int:
    """Return the fewest decimals, from `digits` on, that tell a near tie apart."""
    if math.isclose(one, other, rel_tol=1e-9):
        return digits
    for decimals in range(digits, digits + 7):
        if f"{one:.{decimals}f}" != f"{other:.{decimals}f}":
            return decimals
    return digits


def listed(names: Sequence[str], most: int = 5) -> str:
    """Spell "A, B and C", or "A, B, C, D, E and 7 more"."""
    shown = list(names)
    if len(names) > most + 1:
        shown = [*names[:most], f"{len(names) - most} more"]
    all_but_last = ", ".join(shown[:-1])
    return " and ".join(filter(None, [all_but_last, *shown[-1:]]))


def split_at_names(text: str, names: Collection[str]) -> list[str]:
    """Split a text so that each of the names, where it stands as a word, is a piece by itself."""
    present = sorted((name for name in names if name and name in text), key=len, reverse=True)
    if not present:
        return [text]
    choices = "|".join(map(re.escape, present))
    return re.split(rf"(?<![\w.-])({choices})(?![\w-]|\.\d)", text)


def prose(text: str) -> str:
    """Messages mark a key with backticks, which a page has no use for."""
    return re.sub(r"`([^`\n]*)`", r"“\1”", text)


def with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}" if unit and text != MISSING else text


def fact_text(fact: Fact) -> str:
    return with_unit(cell_text(fact.value, fact.digits), printable(fact.unit))


def heading(column: Column) -> str:
    return printable(f"{column.label} ({column.unit})" if column.unit else column.label)


def row_texts(table: Table) -> list[list[str]]:
    return [
        [cell_text(value, column.digits) for value, column in zip(row, table.columns, strict=True)]
        for row in table.rows
    ]


def numeric_columns(table: Table) -> list[bool]:
    """Tell which columns hold numbers only. They are aligned right."""
    return [_is_numeric([row[index] for row in table.rows]) for index in range(len(table.columns))]


def _is_numeric(cells: list[Cell]) -> bool:
    has_text = any(isinstance(cell, str) and cell for cell in cells)
    return not has_text and any(isinstance(cell, int | float) for cell in cells)


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, leave "BED" and "α/β" as they are."""
    return text[:1].upper() + text[1:] if text[:1].isascii() else text


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def fit_widths(narrowest: Sequence[float], natural: Sequence[float], available: float) -> list[float]:
    """Share a line among columns. Those that need least get their natural width first; none goes below its least."""
    widths = list(narrowest)
    spare = max(0.0, available - sum(widths))
    by_need = sorted(range(len(widths)), key=lambda index: natural[index] - narrowest[index])
    for served, index in enumerate(by_need):
        extra = min(max(0.0, natural[index] - widths[index]), spare / (len(widths) - served))
        widths[index] += extra
        spare -= extra
    return widths
