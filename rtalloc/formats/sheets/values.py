"""Numbers as people spell them. A cell that could mean two things raises a ValueError that says so."""

import math
import re
from collections.abc import Iterable
from datetime import date

from rtalloc.formats.sheets.workbook import Cell
from rtalloc.notices import warn

_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+([.,]\d*)?")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_GROUPED = {  # by decimal mark
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_HUNDREDS = re.compile(r"[+-]?[1-9]\d{2,3}")  # Spanish and Polish group thousands only from 10.000


class NumberStyle:
    """What a sheet's clear numbers say about its unclear ones, such as 1,234."""

    def __init__(self, cells: Iterable[Cell], separator: str, file_name: str = "") -> None:
        self.decimal_marks: set[str] = set()
        self.groups_thousands = False
        self._file_name, self._hundreds = file_name, ""
        for cell in cells:
            if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in self.decimal_marks)):
                self._learn(cell)
            elif not (self.decimal_marks or self._hundreds) and _HUNDREDS.fullmatch(str(cell).removesuffix(".0")):
                self._hundreds = str(cell).removesuffix(".0")
        self._in_doubt = bool(self._hundreds) and not self.decimal_marks
        # Semicolons are the sign of a decimal-comma locale.
        self.decimal_marks = self.decimal_marks or {"," if separator == ";" else "."}

    def _learn(self, text: str) -> None:
        if _EITHER.fullmatch(text):
            return
        if _PLAIN.fullmatch(text):
            self.decimal_marks.add("," if "," in text else ".")
        for mark, pattern in _GROUPED.items():
            if pattern.fullmatch(text):
                self.decimal_marks.add(mark)
                self.groups_thousands = True

    def parse(self, cell: Cell) -> float:
        if isinstance(cell, date):
            raise ValueError(f"the spreadsheet holds a date, {cell:%Y-%m-%d}. Type the number again, formatted as one.")
        number = cell if isinstance(cell, float) else float(self._spell(cell))
        if not math.isfinite(number):
            raise ValueError(f"'{cell}' is not a finite number. Correct it.")
        return number

    def _spell(self, cell: str) -> str:
        text = cell.removeprefix("'").replace("−", "-")
        if _SPACED_THOUSANDS.fullmatch(text):
            return re.sub(r"[^\d.,+-]", "", text).replace(",", ".")
        if _EITHER.fullmatch(text):
            fraction, whole = text.replace(",", "."), text.replace(text[-4], "")
            if self.decimal_marks == {text[-4]}:
                if self._in_doubt:
                    self._in_doubt = False  # one notice a sheet
                    warn(
                        f"{self._file_name}: '{cell}' is read as {float(fraction):g}, and others like it as fractions "
                        f"too, although the sheet also holds {self._hundreds}. If {whole} is meant, save the sheet "
                        f"without thousands separators. If not, write {text}0."
                    )
                return fraction
            if len(self.decimal_marks) != 1 or not self.groups_thousands:
                raise ValueError(f"'{cell}' could be a fraction or thousands. Write {fraction}0 or {whole}.")
        elif _PLAIN.fullmatch(text):
            return text.replace(",", ".")
        for mark, pattern in _GROUPED.items():
            if pattern.fullmatch(text) and mark in self.decimal_marks:
                return text.replace("," if mark == "." else ".", "").replace(",", ".")
        raise ValueError(f"'{cell[:40]}' is not a number. Give the number alone, with no unit.")
