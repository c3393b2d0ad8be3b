"""Plain tables as an xlsx workbook: dates as dates, numbers as numbers, and text never a formula."""

import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # openpyxl is slow to import, and a draft needs no workbook
    from openpyxl.worksheet.worksheet import Worksheet

NARROWEST_CHARACTERS = 12


def xlsx_bytes(sheets: Mapping[str, Sequence[Sequence[Any]]]) -> bytes:
    """Each worksheet is given by its title and its rows, the header first."""
    from openpyxl import Workbook

    book = Workbook()
    del book[book.sheetnames[0]]
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        _fill(sheet, rows)
        _format_header(sheet)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _fill(sheet: "Worksheet", rows: Sequence[Sequence[Any]]) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            if value in ("", None):
                continue
            if isinstance(value, str):
                cell = sheet.cell(number, column, ILLEGAL_CHARACTERS_RE.sub(" ", value))
                cell.data_type = "s"  # openpyxl takes "=1+1" for a formula
            else:
                sheet.cell(number, column, value)


def _format_header(sheet: "Worksheet") -> None:
    from openpyxl.styles import Font

    for cell in sheet[1]:
        cell.font = Font(name="Calibri", size=11, bold=True)
        sheet.column_dimensions[cell.column_letter].width = max(NARROWEST_CHARACTERS, len(str(cell.value)) + 2)
    sheet.freeze_panes = "B2"
    sheet.print_title_rows = "1:1"
