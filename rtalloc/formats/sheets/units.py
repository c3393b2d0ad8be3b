"""Rows under a header that hold no data: the columns' units, or a rule of dashes."""

import re

from rtalloc.formats.sheets.workbook import Cell

_DASHES = re.compile(r":?[-–—=_+]+:?")
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
_ABOUT_A_NAME = re.compile(r"units?:?|text|string|id|name|eenheid|einheit|unité")
_ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)")
# By the word that ends a column's name.
_SPELLINGS = {
    "gy": re.compile(r"(gy|gray|gye|cge)( ?[(\[_]?rbe[)\]]?)?"),
    "cgy": re.compile(r"c(gy|gye|cge)( ?[(\[_]?rbe[)\]]?)?"),
    "cc": re.compile(r"cc|ccm|cm\^?3|cm³|ml"),
    "mm3": re.compile(r"mm\^?3|mm³"),
    "litre": re.compile(r"l|litres?|liters?"),
    "percent": re.compile(r"%|percent|pct"),
    "min": re.compile(r"min|mins|minutes?"),
    "h": re.compile(r"h|hours?"),
    "s": re.compile(r"s|sec|seconds?"),
}


def known_unit(cell: Cell) -> str:
    """The unit as a column's name would end in it, such as "gy" for "[Gy (RBE)]". Empty if it is not known."""
    text = str(cell).strip().lower()
    if _BRACKETED.fullmatch(text):
        text = text[1:-1].strip()
    text = text.removeprefix("in ")
    return next((unit for unit, spelling in _SPELLINGS.items() if spelling.fullmatch(text)), "")


def holds_units(cells: list[Cell], name: Cell) -> bool:
    """Whether a row has no figure, and in the column of names nothing that could be one."""
    if not all(isinstance(cell, str) and not re.match(r"[+\-−.]?\d", cell) for cell in cells):
        return False
    word = str(name).lower()
    is_no_name = not word or any(pattern.fullmatch(word) for pattern in (_DASHES, _BRACKETED, _ABOUT_A_NAME))
    return is_no_name or (bool(known_unit(name)) and all(known_unit(cell) for cell in cells if cell))


def counts_the_rows(cells: list[Cell]) -> bool:
    """Whether it is the line with which a database ends its answer."""
    return len(cells) == 1 and bool(_ROW_COUNT.fullmatch(str(cells[0])))
