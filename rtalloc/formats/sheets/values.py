"""Numbers as people spell them. A cell that could mean two things raises a ValueError that says so."""

import math
import re
from collections.abc import Iterable
from datetime import date

from rtalloc.formats.sheets.workbook import Cell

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

    def __init__(self, cells: Iterable[Cell], separator: str) -> None:
        self.decimal_marks: set[str] = set()
        self.groups_thousands = False
        has_hundreds = False
        last_digits = set()  # of the unclear numbers
        for cell in cells:
            if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in self.decimal_marks)):
                self._learn(cell)
                if _EITHER.fullmatch(cell):
                    last_digits.add(cell[-1])
            elif not (self.decimal_marks or has_hundreds):
                has_hundreds = bool(_HUNDREDS.fullmatch(str(cell).removesuffix(".0")))
        # Commas and semicolons between the cells show the locale. Tabs do not, but a computed fraction is seldom round.
        looks_like_thousands = has_hundreds or (separator not in (",", ";") and last_digits == {"0"})
        if not self.decimal_marks and not looks_like_thousands:
            self.decimal_marks = {"," if separator == ";" else "."}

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
                return fraction
            if len(self.decimal_marks) != 1 or not self.groups_thousands:
                raise ValueError(f"'{cell}' could be a fraction or thousands. Write {text}0 or {whole}.")
        elif _PLAIN.fullmatch(text):
            return text.replace(",", ".")
        for mark, pattern in _GROUPED.items():
            if pattern.fullmatch(text) and mark in self.decimal_marks:
                return text.replace("," if mark == "." else ".", "").replace(",", ".")
        raise ValueError(f"'{cell[:40]}' is not a number. Give the number alone, with no unit.")
