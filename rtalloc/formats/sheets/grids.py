"""Sheets that are one block of numbers with no header, such as a fluence map."""

import re
from itertools import filterfalse, islice
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.sheets.cells import Line, Page, read_pages
from rtalloc.formats.sheets.values import NumberStyle
from rtalloc.formats.sheets.workbook import SPLIT_IT, Cell

_MAX_ROWS = 100_000
_NUMBER_LIKE = re.compile(r"'?[+\-−]?([.,]?\d[\d.,'\s]*(e[+-]?\d+)?|nan|inf)|#.+[!?A]", re.IGNORECASE)


def read_grids(path: Path, encoding: str | None = None) -> list[tuple[str, np.ndarray]]:
    """Return a text file's grid, or each worksheet's, with its name. Titles and empty margins are dropped."""
    pages = read_pages(path, encoding, "\t;|, ", _rows_of_numbers, _MAX_ROWS)
    grids = [(page.title, _grid(page)) for page in pages]
    if not (found := [(name, grid) for name, grid in grids if grid.size]):
        raise InputError(f"{path} holds no block of numbers. Give one row of numbers a line, with no header.")
    return found


def _is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or (isinstance(cell, str) and bool(_NUMBER_LIKE.fullmatch(cell[:60])))


def _is_title(cells: list[Cell]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return not any(map(_is_number, filled)) or (len(filled) <= 2 and not _is_number(filled[0]))


def _rows_of_numbers(top: list[Line]) -> int:
    return sum(sum(map(_is_number, cells)) > 1 for _, cells in top)


def _grid(page: Page) -> np.ndarray:
    place = str(page.path) if page.separator else f"{page.path}, worksheet {page.title}"
    lines = list(islice(filterfalse(page.is_comment, page.lines), _MAX_ROWS + 1))
    if len(lines) > _MAX_ROWS:
        raise InputError(f"{place}: the number of rows is over the limit of {_MAX_ROWS:,}. {SPLIT_IT}")
    lines = lines[next((index for index, (_, cells) in enumerate(lines) if not _is_title(cells)), len(lines)) :]
    if not lines:
        return np.empty((0, 0))
    first = min(next(index for index, cell in enumerate(cells) if cell != "") for _, cells in lines)
    width = max(len(cells) for _, cells in lines)
    style = NumberStyle((cell for _, cells in lines for cell in cells), page.separator)
    page.name_hidden(lines)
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
