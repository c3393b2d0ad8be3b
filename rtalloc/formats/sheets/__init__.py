"""The one reader of CSV, TSV and xlsx sheets, and the CSV writer."""

from rtalloc.formats.sheets.grids import read_grids
from rtalloc.formats.sheets.table import CellError, Row, Sheet, normalise, read_sheet, single_row, typed_row
from rtalloc.formats.sheets.writing import csv_bytes, unguard

__all__ = [
    "CellError",
    "Row",
    "Sheet",
    "csv_bytes",
    "normalise",
    "read_grids",
    "read_sheet",
    "single_row",
    "typed_row",
    "unguard",
]
