"""A sheet with a header row, whose cells are read by column name, with errors that name row and column."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, time
from functools import cached_property
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.errors import InputError
from rtalloc.formats.sheets import totals, units
from rtalloc.formats.sheets.cells import Line, Page, read_pages
from rtalloc.formats.sheets.dates import DateOrder, date_readings, listed_dates
from rtalloc.formats.sheets.times import time_after_date, time_of_day
from rtalloc.formats.sheets.values import NumberStyle
from rtalloc.formats.sheets.workbook import SPLIT_IT, Cell, ShownInPercent
from rtalloc.formats.sheets.writing import unguard
from rtalloc.notices import warn

HIGHEST_DOSE_GY = 250  # no course comes near it, while most doses in cGy pass it
_FRACTION = re.compile(r"(\d+)[.,](\d+)")
_ROUNDED_ID = re.compile(r"\d[.,]\d+[eE]\+\d\d")


def normalise(text: str) -> str:
    """Make headers and keywords comparable: 'Photon (Gy)' becomes 'photon_gy'."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", text).casefold()).strip("_")


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", unguard(cell)).replace("\u00a0", " ").strip("\u200b\ufeff")
    return f"{cell:.15g}" if isinstance(cell, float) else f"{cell:%Y-%m-%d}"


class CellError(InputError):
    """A form shows the problem under its own label for the column."""

    def __init__(self, place: str, column: str, problem: str) -> None:
        super().__init__(f"{place}, column '{column}': {problem}")
        self.column = column
        self.problem = problem
        self._place = place

    def __reduce__(self) -> tuple:
        return CellError, (self._place, self.column, self.problem)


class Sheet:
    def __init__(
        self, page: Page, lines: list[Line], key: str, aliases: Mapping[str, str], date_order: DateOrder | None
    ) -> None:
        """`lines` begin with the header. The column `key` names a row."""
        path = page.path
        self.path, self.epoch, self._separator, self._date_order = path, page.epoch, page.separator, date_order
        self.key = key
        (self.header_line, header), self._lines = lines[0], lines[1:]
        self._date_orders: dict[str, set[DateOrder]] = {}
        self._holds_fractions: dict[str, bool] = {}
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
        self.units: dict[str, str] = {}  # by column, where a row under the header gives a known one
        self._leave_out_units()
        if self._lines and units.counts_the_rows(self._lines[-1][1]):
            del self._lines[-1]
        if not self._lines:
            raise InputError(f"{path} has a header and no rows. Add them below row {self.header_line}.")
        self._leave_out_total()
        page.name_hidden(self._lines)

    def _leave_out_units(self) -> None:
        """A row of units, one of dashes, or both. A unit must be the one that its column's name ends in."""
        for number, cells in self._lines[:2]:
            if not units.holds_units(cells, self.cell(cells, self.key)):
                return
            for column in self.columns:
                unit = units.known_unit(self.cell(cells, column))
                named = units.known_unit(column.rpartition("_")[2])
                if unit and named and unit != named:
                    raise InputError(
                        f"{self.path}, row {number}, column '{column}': the unit '{self.cell(cells, column)}' is not "
                        "the one in the column's name. Convert its values, and correct the unit."
                    )
                if unit:
                    self.units[column] = unit
            del self._lines[0]

    def _leave_out_total(self) -> None:
        """In the last row a sum is known by its figures or by its word, and in any other row by both."""
        lines, labels = self._lines, Counter(self.cell(cells, self.key) for _, cells in self._lines)
        for index, (number, cells) in enumerate(lines if len(lines) > 1 else ()):
            if labels[key := self.cell(cells, self.key)] > 1:
                continue
            is_last = index == len(lines) - 1
            if totals.is_plainly_a_name(label := _text(key)):
                if is_last and self._adds_up(cells, lines[:-1], least_terms=3):
                    warn(
                        f"{self.path.name}: row {number} adds up the rows above it, and is read like any other. "
                        "Remove it if it is their sum."
                    )
                continue
            says_so = totals.says_total(label)
            adds_up = (is_last or says_so) and self._adds_up(cells, lines[:index] or lines[1:])
            if is_last and adds_up and (says_so or not label):
                warn(f"{self.path.name}: row {number} adds up the rows above it, and is left out.")
                self._lines = lines[:-1]
            elif adds_up or (is_last and says_so):
                raise InputError(
                    f"{self.path}, row {number}: '{label[:40]}' looks like a sum of the other rows, or their mean. "
                    f"Remove it or, if it is neither, {'move it up a row' if is_last else 'give it another name'}."
                )

    def _adds_up(self, total: list[Cell], terms: list[Line], least_terms: int = 2) -> bool:
        columns = ((self.cell(total, each), [self.cell(cells, each) for _, cells in terms]) for each in self.columns)
        return totals.adds_up(columns, self.number_style, least_terms)

    @cached_property
    def rows(self) -> list["Row"]:
        return [Row(self, line) for line in self._lines]

    @cached_property
    def number_style(self) -> NumberStyle:
        key = self._index.get(self.key)
        values = (cell for _, cells in self._lines for index, cell in enumerate(cells) if index != key)
        return NumberStyle(values, self._separator)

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

    def as_typed(self, column: str, text: str) -> str:
        """Give back 142471 for the 142471.0 that a script saved, unless the column also holds the like of 1.5."""
        number = _FRACTION.fullmatch(text)
        if not number or number[2] not in ("0", "00"):
            return text
        if column not in self._holds_fractions:
            others = (_FRACTION.fullmatch(_text(self.cell(cells, column))) for _, cells in self._lines)
            self._holds_fractions[column] = any(other[2].strip("0") for other in others if other)
        return text if self._holds_fractions[column] else number[1]

    def numbers(self, column: str, minimum: float | None = None) -> np.ndarray:
        numbers = (Row(self, line).number(column, minimum) for line in self._lines)
        return np.fromiter(numbers, float, len(self._lines))

    def date_order(self, column: str) -> DateOrder | None:
        """Return the stated order of day and month, or the only one that fits the whole column."""
        if self._date_order:
            return self._date_order
        if column not in self._date_orders:
            readings = (date_readings(self.cell(cells, column), self.epoch) for _, cells in self._lines)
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
        place = f"{self._sheet.path}, row {self.line}" if self.line else str(self._sheet.path)
        return CellError(place, column, message)

    def empty_error(self, column: str) -> InputError:
        if not self.line:
            return self.error(column, "it is missing. Give it.")
        if not self.has_column(column):
            return _missing_columns(self._sheet.path, [column], self._sheet.headers)
        return self.error(column, "the cell is empty. Fill it in, or remove the row.")

    def has_column(self, column: str) -> bool:
        return column in self._sheet.columns

    def blank(self, column: str) -> bool:
        return self._sheet.cell(self._cells, column) == ""

    def _filled(self, column: str) -> Cell:
        cell = self._sheet.cell(self._cells, column)
        if cell == "":
            raise self.empty_error(column)
        return cell

    def text(self, column: str) -> str:
        text = _text(self._filled(column))
        if column == self._sheet.key and _ROUNDED_ID.fullmatch(text):
            raise self.error(column, f"'{text}' is an ID that a spreadsheet has rounded. Save the column as text.")
        return self._sheet.as_typed(column, text)

    def choice(self, column: str, options: Iterable[str]) -> str:
        by_word, text = {normalise(option): option for option in options}, self.text(column)
        if normalise(text) not in by_word:
            raise self.error(column, f"'{text[:40]}' is not known here. Choose from: {', '.join(by_word.values())}.")
        return by_word[normalise(text)]

    def _parse(self, column: str, cell: Cell) -> float:
        try:
            return self._sheet.number_style.parse(cell)
        except ValueError as error:
            raise self.error(column, str(error)) from None

    def number(self, column: str, minimum: float | None = None, maximum: float | None = None) -> float:
        number = self._parse(column, self._filled(column))
        if minimum is not None and number < minimum:
            raise self.error(column, f"{number:g} is too low. Give at least {minimum:g}.")
        if maximum is not None and number > maximum:
            raise self.error(column, f"{number:g} is too high. Give at most {maximum:g}.")
        return number

    def value(self, column: str) -> float | str:
        """Return a number as one, and a percentage with a decimal point. Anything else is text."""
        text = self.text(column)
        try:
            if text.endswith("%"):
                return f"{self._parse(column, text[:-1].strip()):.15g}%"
            return self.number(column)
        except CellError:
            return text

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

    def probability(self, column: str) -> float:
        """Read 0.05 or 5%. A bare 0.8 is refused, since 0.8% is as likely to be meant as 80%."""
        text = self.text(column)
        is_percent = text.endswith("%") or self._sheet.units.get(column) == "percent"
        is_shown_so = isinstance(self._filled(column), ShownInPercent)
        if is_percent and not is_shown_so:
            number = self._parse(column, text.removesuffix("%").strip()) / 100
        else:
            number = self.number(column)
        if not 0 <= number <= 1:
            raise self.error(column, f"'{text}' is no probability. Write 5% or 0.05.")
        if number > 0.5 and not (is_percent or is_shown_so):
            raise self.error(
                column, f"'{text}' could be {100 * number:g}% or {number:g}%. Write the one that is meant."
            )
        return number

    def time_if_any(self, column: str) -> time | None:
        """Read the time that a cell holds, alone or after a date."""
        cell = self._sheet.cell(self._cells, column)
        return time_after_date(cell) if date_readings(cell, self._sheet.epoch) else time_of_day(cell)

    def time(self, column: str) -> time:
        found = time_of_day(self._filled(column))
        if found is None:
            raise self.error(column, f"'{self.text(column)[:40]}' is not a time of day. Write it as 08:00 or 14:30.")
        return found

    def dates(self, column: str) -> list[date]:
        """Read every day that a cell names: one date, a list, or a range with both its ends. It may be empty."""
        if self.blank(column):
            return []
        if not isinstance(cell := self._filled(column), str) or date_readings(cell):
            return [self.date(column)]
        try:
            return listed_dates(cell, lambda part: self._date(column, part))
        except ValueError as error:
            raise error if isinstance(error, InputError) else self.error(column, str(error)) from None

    def _date(self, column: str, cell: Cell) -> date:
        readings, text = date_readings(cell, self._sheet.epoch), _text(cell)[:40]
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
        kind = f"a date in {order} order" if readings else "a date"
        raise self.error(column, f"'{self.text(column)[:60]}' is not {kind}. Write each date in full, as 2027-01-31.")

    def date(self, column: str) -> date:
        return self._date(column, self._filled(column))


def read_sheet(
    path: Path,
    required: Sequence[str],
    *,
    date_order: DateOrder | None = None,
    aliases: Mapping[str, str] = {},
    encoding: str | None = None,
    max_rows: int = limits.SHEET_CELLS,
) -> Sheet:
    """Read the table whose header has the required columns, under any separator, title rows or worksheet.

    The first required column names a row. Reading stops with a refusal at the first row past `max_rows`.
    """

    def rank(line: Line) -> tuple[int, bool, int]:  # a title may hold a column's name too, but fills fewer cells
        columns = set(_columns(line[1], aliases)) - {""}
        return len(columns.intersection(required)), len(columns) > 1, sum(cell != "" for cell in line[1])

    def fit(top: list[Line]) -> tuple[int, bool, int]:
        return max(map(rank, top), default=(-1, False, 0))

    pages = [page for page in read_pages(path, encoding, ",;\t|", fit, max_rows) if page.top]
    if not pages:
        raise InputError(f"{path} is empty. It needs a header with: {', '.join(required)}.")
    page = max(pages, key=lambda each: fit(each.top))
    header = max(page.top, key=rank)
    if missing := [column for column in required if column not in _columns(header[1], aliases)]:
        raise _missing_columns(path, missing, [_text(cell) for cell in header[1]])
    if len(rivals := [each.title for each in pages if fit(each.top)[:2] == rank(header)[:2]]) > 1:
        raise InputError(f"{path}: the worksheets {', '.join(rivals)} all fit. Hide or remove all but one.")
    return Sheet(page, [header, *_body(page, header[0], max_rows)], required[0], aliases, date_order)


def single_row(place: str, cells: Mapping[str, str]) -> Row:
    """Read values that come from elsewhere, such as a model's worked example, as a sheet's would be."""
    lines: list[Line] = [(0, list(cells)), (1, list(cells.values()))]
    sheet = Sheet(Page("", Path(place), [], iter(())), lines, next(iter(cells)), {}, None)
    sheet.number_style = NumberStyle([], ",")  # no spreadsheet has grouped their thousands
    return sheet.rows[0]


def typed_row(place: str, cells: Mapping[str, Cell], date_order: DateOrder | None = None) -> Row:
    """Read values that were typed in or stored, and so have no row number, as a sheet's would be."""
    lines: list[Line] = [(0, list(cells)), (0, list(cells.values()))]
    return Sheet(Page("", Path(place), [], iter(())), lines, next(iter(cells)), {}, date_order).rows[0]


def _body(page: Page, header_line: int, max_rows: int) -> list[Line]:
    lines: list[Line] = []
    for line in page.lines:
        number, cells = line
        if number <= header_line:
            continue
        if len(lines) == max_rows:
            raise InputError(f"{page.path}: the number of rows is over the limit of {max_rows:,}. {SPLIT_IT}")
        if not page.is_comment(line):
            lines.append(line)
        elif any(re.search(r"\d", str(cell)) for cell in cells[1:]):
            raise InputError(
                f"{page.path}, row {number}: '{cells[0]!s:.40}' could be a comment or a name. "
                "Remove the row, or put an apostrophe before the name."
            )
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
