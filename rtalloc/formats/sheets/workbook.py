"""An xlsx workbook's values, with what openpyxl's streaming reader passes over: hidden rows and stale formulas."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

from rtalloc import limits
from rtalloc.errors import InputError

Cell = str | float | date  # text is stripped, and an empty cell is ""
Worksheet = tuple[str, Iterator[list[Cell]], frozenset[int], date]  # title, rows, hidden rows, and the date of serial 0

EPOCH_1900 = date(1899, 12, 30)
SPLIT_IT = "Check that it is the right file, or merge its rows into fewer."
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_ROOT_BYTES = 4096  # a part names its namespaces within these
_STRICT_ONLY = re.compile(rb' (conformance|dateCompatibility|horizontal)="\w+"')  # the last may be "start" or "end"
_PREFIX = re.compile(rb"(</?)\w+:")
_HIDDEN_ROW = re.compile(rb'<row (?=[^>]*\b(?:hidden="(?:1|true)"|ht="0(?:\.0*)?"))[^>]*?\br="(\d+)"')
_FORMULA = re.compile(rb"<c\b([^>]*)>\s*<f\b[^<]*(?:</f>\s*)?(?:<v[^>]*>([^<]*))?")
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(1|true)"')


class ShownInPercent(float):
    """A cell that holds 0.8 and shows 80%."""


def worksheets(path: Path, raw: bytes, max_rows: int) -> Iterator[Worksheet]:
    """Yield the visible worksheets. A workbook in which none can have `max_rows` or fewer is refused unread."""
    from openpyxl.reader.excel import ExcelReader

    with _reading(path):
        parts = _unpacked(path, raw)
        _require_few_rows(path, parts, max_rows)
        is_strict = any(_STRICT.search(xml, endpos=_ROOT_BYTES) for xml in parts.values())
        source = _transitional(parts) if is_strict else io.BytesIO(raw)
        reader = ExcelReader(source, read_only=True, data_only=True)
        reader.read()
        settings = parts[reader.parser.workbook_part_name]
        part_names = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        visible = {
            sheet: parts[part_names[sheet.title]] for sheet in reader.wb.worksheets if sheet.sheet_state == "visible"
        }
    awaits_calculation = bool(_AWAITS_CALCULATION.search(settings))
    for sheet, xml in visible.items():
        if b"<sheetData" not in xml:
            xml = _PREFIX.sub(rb"\1", xml)
        _require_calculated(f"{path}, worksheet {sheet.title}", xml, awaits_calculation)
        hidden_rows = frozenset(map(int, _HIDDEN_ROW.findall(xml)))
        yield sheet.title, _rows(path, sheet), hidden_rows, reader.wb.epoch.date()


def _unpacked(path: Path, raw: bytes) -> dict[str, bytes]:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    size = sum(member.file_size for member in archive.infolist())
    limits.require_within(size, limits.SHEET_EXPANDED_BYTES, f"{path}, unpacked size in bytes", SPLIT_IT)
    return {name: archive.read(name) for name in archive.namelist()}


def _require_few_rows(path: Path, parts: dict[str, bytes], max_rows: int) -> None:
    """Count the rows that end in a value, which is far quicker than parsing them."""
    row_ends = [b"%d</v></c></row>" % digit for digit in range(10)]
    sheets = [xml for name, xml in parts.items() if re.fullmatch(r"xl/worksheets/[^/]+", name)]
    fewest = min((sum(map(xml.count, row_ends)) for xml in sheets), default=0)
    limits.require_within(fewest, max_rows, f"{path}, number of rows", SPLIT_IT)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no values
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its zip or XML parser does
        raise InputError(f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from error


def _transitional(parts: dict[str, bytes]) -> io.BytesIO:
    """Strict OOXML keeps its values in the same elements, under namespaces that openpyxl does not know."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, _STRICT_ONLY.sub(b"", _STRICT.sub(_TRANSITIONAL, xml)))
    return content


def _require_calculated(place: str, xml: bytes, awaits_calculation: bool) -> None:
    """A script writes a formula with no result, or with a stand-in and a request to calculate on opening."""
    if b"<f" not in xml:
        return
    for attributes, value in _FORMULA.findall(xml):
        if awaits_calculation:
            lacks_result = value in (b"", b"0")
        else:
            lacks_result = not value.strip() and b't="str"' not in attributes  # a text result may be empty
        if lacks_result:
            cell = re.search(r'\br="(\w+)"', attributes.decode())
            raise InputError(
                f"{place}{f', cell {cell[1]}' if cell else ''}: the formula has no saved result. Open the file in a "
                "spreadsheet, calculate all formulas (Excel: Ctrl+Alt+F9, LibreOffice: Ctrl+Shift+F9) and save it."
            )


def _rows(path: Path, sheet: Any) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the sheet short
    rows = sheet.iter_rows()
    count = 0
    while True:
        with _reading(path):
            row = next(rows, None)
            if row is None:
                return
            cells = [_cell(cell) for cell in row]
        count += len(cells) + 1
        limits.require_within(count, limits.SHEET_CELLS, f"{path}, number of cells", SPLIT_IT)
        yield cells


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None or isinstance(value, date):
        return value or ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    if value == int(value) and re.fullmatch("00+", cell.number_format or ""):
        return str(int(value)).zfill(len(cell.number_format))  # an ID shown with leading zeros
    return ShownInPercent(value) if "%" in (cell.number_format or "") else float(value)
