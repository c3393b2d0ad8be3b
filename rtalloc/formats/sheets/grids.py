"""Sheets that are one block of numbers with no header, such as a fluence map."""

import re
from itertools import filterfalse
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.sheets.cells import Cell, Line, is_comment, load, split
from rtalloc.formats.sheets.values import NumberStyle

_NUMBER_LIKE = re.compile(r"'?[+\-−]?([.,]?\d[\d.,'\s]*(e[+-]?\d+)?|nan|inf)|#.+[!?A]", re.IGNORECASE)


def read_grids(path: Path) -> list[tuple[str, np.ndarray]]:
    """Return a text file's grid, or each worksheet's, with its name. Titles and empty margins are dropped."""
    source = load(path)
    if isinstance(source, str):
        text = re.sub(r"\Asep=.\n", "\n", source)
        body = "\n".join(re.findall(r"^[^a-df-zA-DF-Z\n]+$", text, re.MULTILINE))  # titles may hold any separator
        delimiter = next((mark for mark in "\t;|," if mark in body), " ")
        grids = [(path.stem, _grid(str(path), list(filterfalse(is_comment, split(path, text, delimiter))), delimiter))]
    else:
        grids = [(title, _grid(f"{path}, worksheet {title}", lines, ",")) for title, lines in source.items()]
    if not (found := [(name, grid) for name, grid in grids if grid.size]):
        raise InputError(f"{path} holds no block of numbers. Give one row of numbers a line, with no header.")
    return found


def _is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or (isinstance(cell, str) and bool(_NUMBER_LIKE.fullmatch(cell[:60])))


def _is_title(cells: list[Cell]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return not any(map(_is_number, filled)) or (len(filled) <= 2 and not _is_number(filled[0]))


def _grid(place: str, lines: list[Line], delimiter: str) -> np.ndarray:
    lines = lines[next((index for index, (_, cells) in enumerate(lines) if not _is_title(cells)), len(lines)) :]
    if not lines:
        return np.empty((0, 0))
    first = min(next(index for index, cell in enumerate(cells) if cell != "") for _, cells in lines)
    width = max(len(cells) for _, cells in lines)
    style = NumberStyle((cell for _, cells in lines for cell in cells), delimiter)
    rows = []
    for number, cells in lines:
        row = []
        for column in range(first, width):
            try:
                if column >= len(cells) or cells[column] == "":
                    raise ValueError("the cell is empty. Fill it in, with 0 where there is nothing.")
                row.append(style.parse(cells[column]))
            except ValueError as error:
                raise InputError(f"{place}, row {number}, column {column + 1}: {error}") from None
        rows.append(row)
    if len(rows[0]) > 3 and np.array_equal(np.diff(rows[0]), np.ones(len(rows[0]) - 1)) and rows[0][0] in (0, 1):
        raise InputError(f"{place}, row {lines[0][0]} counts the columns, so it looks like a header. Remove it.")
    return np.array(rows)
