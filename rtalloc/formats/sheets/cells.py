"""A sheet file's cells, before any meaning is given to them. Rows are read only as they are asked for."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import chain, filterfalse, islice
from pathlib import Path
from typing import Any

from rtalloc import limits
from rtalloc.errors import InputError
from rtalloc.formats.files import decode_text, read_bytes
from rtalloc.formats.sheets.workbook import EPOCH_1900, SPLIT_IT, Cell, worksheets
from rtalloc.notices import warn

Line = tuple[int, list[Cell]]  # the row's number as a spreadsheet shows it, and its cells

TITLE_ROWS = 50


@dataclass(frozen=True)
class Page:
    """A text file or a worksheet."""

    title: str
    path: Path
    top: list[Line]  # the first rows that hold something, less comments
    lines: Iterator[Line]  # all of them; can be read once
    separator: str = ""  # a worksheet has none
    hidden: frozenset[int] = frozenset()
    epoch: date = EPOCH_1900

    def is_comment(self, line: Line) -> bool:
        return bool(self.separator) and _is_comment(line)

    def name_hidden(self, lines: list[Line]) -> None:
        """A row is often hidden to take it out, which nobody can be sure of."""
        if hidden := [str(number) for number, _ in lines if number in self.hidden]:
            listed = ", ".join(hidden[:30]) + f" and {len(hidden) - 30} more" * (len(hidden) > 30)
            rows = f"row {listed} is hidden, and is" if len(hidden) == 1 else f"rows {listed} are hidden, and are"
            warn(f"{self.path.name}: {rows} read like any other. Delete a row that must not count.")


def read_pages(
    path: Path, encoding: str | None, separators: str, fit: Callable[[list[Line]], Any], max_rows: int
) -> list[Page]:
    """Return a workbook's visible worksheets, or a text file. The content decides which, not the file's name.

    Text is split by the first of the `separators` under which its top rows have the highest `fit`.
    """
    raw = read_bytes(path, limits.SHEET_FILE_BYTES)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        pages = []
        for title, rows, hidden, epoch in worksheets(path, raw, max_rows + TITLE_ROWS):
            top = list(islice(lines := _filled(rows), TITLE_ROWS))
            pages.append(Page(title, path, top, chain(top, lines), "", hidden, epoch))
        return pages
    marks = sum(raw.count(mark) for mark in (b",", b";", b"\t", b"|", b"\n"))
    limits.require_within(marks, limits.SHEET_CELLS, f"{path}, number of cells", SPLIT_IT)
    text = decode_text(raw, path, encoding)
    tops: dict[str, list[Line]] = {separator: [] for separator in separators}
    for separator, top in tops.items():
        with suppress(InputError):  # this may be the wrong separator; the right one's errors show when all is read
            top.extend(islice(filterfalse(_is_comment, _filled(_split(path, text, separator))), TITLE_ROWS))
    separator = max(tops, key=lambda each: fit(tops[each]))
    return [Page(path.stem, path, tops[separator], _filled(_split(path, text, separator)), separator)]


def _split(path: Path, text: str, separator: str) -> Iterator[Sequence[Cell]]:
    number, row = 0, [""]
    # The empty last row is missing if an open quote has swallowed it, along with every row in between.
    text_lines = chain((line[0] for line in re.finditer(".*\n|.+", text)), ["\n", "\n"])
    try:
        for number, row in enumerate(csv.reader(text_lines, delimiter=separator, skipinitialspace=True), 1):  # noqa: B007
            yield [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"{path}, row {number + 1}: {error}. Look for a quote that is never closed.") from error
    if row:
        raise InputError(f"{path}, row {number}: a quote is never closed. Close it, or remove it.")


def _filled(rows: Iterable[Sequence[Cell]]) -> Iterator[Line]:
    for number, cells in enumerate(map(list, rows), 1):
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield number, cells


def _is_comment(line: Line) -> bool:
    return str(line[1][0]).startswith("# ")
