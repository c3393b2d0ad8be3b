"""A sheet file's cells, before any meaning is given to them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date
from pathlib import Path
from typing import Any

from rtalloc import limits
from rtalloc.errors import InputError
from rtalloc.formats.files import decode_text, read_bytes

Cell = str | float | date  # text is stripped, and an empty cell is ""
Line = tuple[int, list[Cell]]  # the row's number as a spreadsheet shows it, and its cells

_SPLIT_IT = "Check that it is the right file, or merge its rows into fewer."
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v\s*/>|<v></v>)?</c>')


def load(path: Path) -> str | dict[str, list[Line]]:
    """Return a text file's text, or a workbook's visible worksheets. The content decides, not the file's name."""
    raw = read_bytes(path, limits.SHEET_FILE_BYTES)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(path, raw)
    separators = sum(raw.count(mark) for mark in (b",", b";", b"\t", b"|", b"\n"))
    limits.require_within(separators, limits.SHEET_CELLS, f"{path}, number of cells", _SPLIT_IT)
    return decode_text(raw, path)


def split(path: Path, text: str, delimiter: str) -> Iterator[Line]:
    """Yield the rows of a text that hold something."""
    number, row = 0, [""]
    try:
        # The empty last row is missing if an open quote has swallowed it, along with every row in between.
        rows = csv.reader(io.StringIO(text + "\n\n"), delimiter=delimiter, skipinitialspace=True)
        for number, row in enumerate(rows, 1):
            cells: list[Any] = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {number + 1}: {error}. Look for a quote that is never closed.") from error
    if row:
        raise InputError(f"{path}, row {number}: a quote is never closed. Close it, or remove it.")


def is_comment(line: Line) -> bool:
    return str(line[1][0]).startswith("# ")


def _workbook(path: Path, raw: bytes) -> dict[str, list[Line]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.require_within(size, limits.SHEET_EXPANDED_BYTES, f"{path}, unpacked size in bytes", _SPLIT_IT)
            for name in archive.namelist():
                if name.startswith("xl/worksheets/") and (found := _UNCALCULATED.search(archive.read(name))):
                    raise InputError(
                        f"{path}, cell {found[1].decode()}: the formula has no saved result. "
                        "Open the file in a spreadsheet and save it again."
                    )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            return {sheet.title: _worksheet(path, sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its zip or XML parser does
        raise InputError(f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from error


def _worksheet(path: Path, sheet: Any) -> list[Line]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the sheet short
    lines, count = [], 0
    rows: Iterable[Any] = sheet.iter_rows()
    for number, row in enumerate(rows, 1):
        count += len(row) + 1
        limits.require_within(count, limits.SHEET_CELLS, f"{path}, number of cells", _SPLIT_IT)
        cells = [_cell(cell) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            lines.append((number, cells))
    return lines


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None or isinstance(value, date):
        return value or ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    if re.fullmatch("00+", cell.number_format or "") and value == int(value):
        return str(int(value)).zfill(len(cell.number_format))  # an ID shown with leading zeros
    return float(value)
