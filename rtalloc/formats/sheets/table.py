"""A sheet with a header row, whose cells are read by column name, with errors that name row and column."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from functools import cached_property
from itertools import filterfalse, islice
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.sheets.cells import Cell, Line, is_comment, load, split
from rtalloc.formats.sheets.values import DateOrder, NumberStyle, date_readings
from rtalloc.formats.sheets.writing import unguard

HIGHEST_DOSE_GY = 250  # no course comes near it, while most doses in cGy pass it
_TITLE_ROWS = 50


def normalise(text: str) -> str:
    """Make headers and keywords comparable: 'Photon (Gy)' becomes 'photon_gy'."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", text).casefold()).strip("_")


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", unguard(cell)).replace("\u00a0", " ").strip("\u200b\ufeff")
    return f"{cell:.15g}" if isinstance(cell, float) else f"{cell:%Y-%m-%d}"


class Sheet:
    def __init__(
        self, path: Path, lines: list[Line], delimiter: str, aliases: Mapping[str, str], date_order: DateOrder | None
    ) -> None:
        self.path, self._delimiter, self._date_order = path, delimiter, date_order
        (self.header_line, header), self._lines = lines[0], lines[1:]
        self._date_orders: dict[str, set[DateOrder]] = {}
        self._index: dict[str, int] = {}
        for index, column in enumerate(_columns(header, aliases)):
            if column in self._index:
                raise InputError(f"{path}, row {self.header_line}: two columns are called '{column}'. Remove one.")
            if column:
                self._index[column] = index
        self.columns = list(self._index)
        self.headers = [_text(header[index]) for index in self._index.values()]
        for number, cells in self._lines:
            if len(cells) > len(header):
                raise InputError(
                    f"{path}, row {number}: '{_text(cells[-1])[:40]}' lies beyond the last column. "
                    "Give its column a header, or put quotes round cells that hold the separator."
                )
        for index in sorted(set(range(len(header))) - set(self._index.values())):
            filled = [
                (number, cells[index]) for number, cells in self._lines if cells[index : index + 1] not in ([], [""])
            ]
            if filled and index > 0:  # a first column with no header is a row count, as pandas writes it
                raise InputError(
                    f"{path}, row {filled[0][0]}: column {index + 1} has values and no header. Give it one."
                )
        if not self._lines:
            raise InputError(f"{path} has a header and no rows. Add them below row {self.header_line}.")

    @cached_property
    def rows(self) -> list["Row"]:
        return [Row(self, line) for line in self._lines]

    @cached_property
    def number_style(self) -> NumberStyle:
        return NumberStyle((cell for _, cells in self._lines for cell in cells), self._delimiter)

    def require(self, columns: Iterable[str]) -> None:
        if missing := [column for column in columns if column not in self._index]:
            raise _missing_columns(self.path, missing, self.headers)

    def require_unique(self, column: str) -> None:
        first_line: dict[str, int] = {}
        for row in self.rows:
            name = row.text(column)
            if first_line.setdefault(name, row.line) != row.line:
                raise row.error(column, f"'{name}' is in row {first_line[name]} too. Keep one of them.")

    def cell(self, cells: list[Cell], column: str) -> Cell:
        index = self._index.get(column, len(cells))
        return cells[index] if index < len(cells) else ""

    def texts(self, column: str) -> list[str]:
        seen: dict[Cell, str] = {}
        for line in self._lines:
            if (cell := self.cell(line[1], column)) not in seen:
                seen[cell] = Row(self, line).text(column)
        return [seen[self.cell(cells, column)] for _, cells in self._lines]

    def numbers(self, column: str, minimum: float | None = None) -> np.ndarray:
        numbers = (Row(self, line).number(column, minimum) for line in self._lines)
        return np.fromiter(numbers, float, len(self._lines))

    def date_order(self, column: str) -> DateOrder | None:
        """Return the stated order of day and month, or the only one that fits the whole column."""
        if self._date_order:
            return self._date_order
        if column not in self._date_orders:
            readings = (date_readings(self.cell(cells, column)) for _, cells in self._lines)
            self._date_orders[column] = {next(iter(reading)) for reading in readings if len(reading) == 1}
        orders = self._date_orders[column]
        return next(iter(orders)) if len(orders) == 1 else None


class Row:
    """Every reader refuses an empty cell: ask `blank` first where one is allowed."""

    __slots__ = ("_cells", "_sheet", "line")

    def __init__(self, sheet: Sheet, line: Line) -> None:
        self._sheet = sheet
        self.line, self._cells = line

    def error(self, column: str, message: str) -> InputError:
        return InputError(f"{self._sheet.path}, row {self.line}, column '{column}': {message}")

    def blank(self, column: str) -> bool:
        return self._sheet.cell(self._cells, column) == ""

    def _filled(self, column: str) -> Cell:
        cell = self._sheet.cell(self._cells, column)
        if cell == "":
            self._sheet.require([column])
            raise self.error(column, "the cell is empty. Fill it in, or remove the row.")
        return cell

    def text(self, column: str) -> str:
        return _text(self._filled(column))

    def choice(self, column: str, options: Iterable[str]) -> str:
        by_word, text = {normalise(option): option for option in options}, self.text(column)
        if normalise(text) not in by_word:
            raise self.error(column, f"'{text[:40]}' is not known here. Choose from: {', '.join(by_word.values())}.")
        return by_word[normalise(text)]

    def number(self, column: str, minimum: float | None = None, maximum: float | None = None) -> float:
        cell = self._filled(column)
        try:
            number = self._sheet.number_style.parse(cell)
        except ValueError as error:
            raise self.error(column, str(error)) from None
        if minimum is not None and number < minimum:
            raise self.error(column, f"{number:g} is too low. Give at least {minimum:g}.")
        if maximum is not None and number > maximum:
            raise self.error(column, f"{number:g} is too high. Give at most {maximum:g}.")
        return number

    def integer(self, column: str, minimum: int | None = None, maximum: int | None = None) -> int:
        number = self.number(column, minimum, maximum)
        if not number.is_integer():
            raise self.error(column, f"{number:g} is not a whole number. Correct it.")
        return int(number)

    def dose_gy(self, column: str) -> float:
        dose = self.number(column, minimum=0)
        if dose > HIGHEST_DOSE_GY:
            raise self.error(column, f"{dose:g} looks like cGy. Give doses in Gy: {dose / 100:g}.")
        return dose

    def date(self, column: str) -> date:
        readings, text = date_readings(self._filled(column)), self.text(column)[:40]
        order = self._sheet.date_order(column)
        if order in readings:
            return readings[order]
        if order is None and len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(readings) == 2:
            raise self.error(
                column,
                f"'{text}' could be {readings['dmy']:%d %B} or {readings['mdy']:%d %B}. "
                'Set date_order = "dmy" or "mdy" in the case file, or write dates as 2027-01-31.',
            )
        raise self.error(
            column, f"'{text}' is not a date{f' in {order} order' if order else ''}. Write it as 2027-01-31."
        )


def read_sheet(
    path: Path, required: Sequence[str], *, date_order: DateOrder | None = None, aliases: Mapping[str, str] = {}
) -> Sheet:
    """Read the table whose header has the required columns, under any separator, title rows or worksheet."""
    source = load(path)
    if isinstance(source, str):
        tops = {delimiter: _top(path, source, delimiter) for delimiter in ",;\t|"}
    else:
        tops = {title: lines[:_TITLE_ROWS] for title, lines in source.items()}

    def fit(line: Line) -> tuple[int, bool]:
        columns = set(_columns(line[1], aliases)) - {""}
        return len(columns.intersection(required)), len(columns) > 1

    def rank(line: Line) -> tuple[int, bool, int]:  # a title may hold a column's name too, but fills fewer cells
        return *fit(line), sum(cell != "" for cell in line[1])

    headers = {key: max(lines, key=rank) for key, lines in tops.items() if lines}
    if not headers:
        raise InputError(f"{path} is empty. It needs a header with: {', '.join(required)}.")
    key = max(headers, key=lambda key: rank(headers[key]))
    header = headers[key]
    if missing := [column for column in required if column not in _columns(header[1], aliases)]:
        raise _missing_columns(path, missing, [_text(cell) for cell in header[1]])
    if isinstance(source, str):
        lines, delimiter = list(split(path, source, key)), key
        for number, cells in filter(is_comment, lines):
            if number > header[0] and any(re.search(r"\d", str(cell)) for cell in cells[1:]):
                raise InputError(
                    f"{path}, row {number}: '{cells[0]!s:.40}' could be a comment or a name. "
                    "Remove the row, or put an apostrophe before the name."
                )
        lines = list(filterfalse(is_comment, lines))
    else:
        lines, delimiter = source[key], ","
        if len(rivals := [title for title in headers if fit(headers[title]) == fit(header)]) > 1:
            raise InputError(f"{path}: the worksheets {', '.join(rivals)} all fit. Hide or remove all but one.")
    return Sheet(path, [line for line in lines if line[0] >= header[0]], delimiter, aliases, date_order)


def _top(path: Path, text: str, delimiter: str) -> list[Line]:
    lines: list[Line] = []
    with suppress(InputError):  # this may be the wrong separator; the right one's errors show when all is read
        lines.extend(islice(filterfalse(is_comment, split(path, text, delimiter)), _TITLE_ROWS))
    return lines


def _columns(header: list[Cell], aliases: Mapping[str, str]) -> list[str]:
    """Name the columns. An alias counts only where the real name is absent, and only the first one."""
    columns = [normalise(_text(cell)) for cell in header]
    for index, column in enumerate(columns):
        if column and column in aliases and aliases[column] not in columns:
            columns[index] = aliases[column]
    if "" in aliases and columns[0] == "" and aliases[""] not in columns:
        columns[0] = aliases[""]
    return columns


def _missing_columns(path: Path, missing: list[str], headers: list[str]) -> InputError:
    shown = ", ".join(header[:40] for header in headers[:40])
    names = ", ".join(f"'{column}'" for column in missing)
    return InputError(f"{path}: no column {names}. Add or rename it. The header has: {shown}.")
