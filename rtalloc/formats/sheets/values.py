"""Numbers and dates as people spell them. A cell that could mean two things raises a ValueError that says so."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Literal

from rtalloc.formats.sheets.cells import Cell

DateOrder = Literal["dmy", "mdy"]

_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+([.,]\d*)?")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_GROUPED = {  # by decimal mark
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_LOCAL_MONTHS = {"mrt": 3, "mär": 3, "mrz": 3, "maa": 3, "mei": 5, "mai": 5, "okt": 10, "dez": 12}
_TIME_OF_DAY = re.compile(r"[T ]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)?(z|[+-]\d\d:?\d\d)?$", re.IGNORECASE)
_EXCEL_EPOCH = date(1899, 12, 30)
_YEARS = range(1990, 2200)


class NumberStyle:
    """What a sheet's clear numbers say about its unclear ones, such as 1,234."""

    def __init__(self, cells: Iterable[Cell], delimiter: str) -> None:
        self.decimal_marks: set[str] = set()
        self.groups_thousands = False
        for cell in cells:
            if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in self.decimal_marks)):
                self._learn(cell)
        # Semicolons are the sign of a decimal-comma locale.
        self.decimal_marks = self.decimal_marks or {"," if delimiter == ";" else "."}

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
            if self.decimal_marks == {text[-4]}:
                return text.replace(",", ".")
            if len(self.decimal_marks) != 1 or not self.groups_thousands:
                fraction, whole = text.replace(",", "."), text.replace(text[-4], "")
                raise ValueError(f"'{cell}' could be a fraction or thousands. Write {fraction}0 or {whole}.")
        elif _PLAIN.fullmatch(text):
            return text.replace(",", ".")
        for mark, pattern in _GROUPED.items():
            if pattern.fullmatch(text) and mark in self.decimal_marks:
                return text.replace("," if mark == "." else ".", "").replace(",", ".")
        raise ValueError(f"'{cell[:40]}' is not a number. Give the number alone, with no unit.")


def date_readings(cell: Cell) -> dict[DateOrder, date]:
    """Return the date under each order of day and month that gives one."""
    if isinstance(cell, date):
        day = cell.date() if isinstance(cell, datetime) else cell
        return {"dmy": day, "mdy": day} if day.year in _YEARS else {}
    text = _TIME_OF_DAY.sub("", f"{cell:.10g}" if isinstance(cell, float) else cell[:60]).lower()
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        return date_readings(_EXCEL_EPOCH + timedelta(days=int(text[:5])))
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    numbers = re.findall(r"\d+", text)
    months = [_MONTHS.index(word) + 1 if word in _MONTHS else _LOCAL_MONTHS.get(word) for word in _stems(text)]
    named = [month for month in months if month]
    if len(numbers) == 2 and named:
        day_text, year = sorted(numbers, key=len)
        both = (year, str(named[-1]), day_text)
        orders = (both, both)
    elif len(numbers) == 3 and len(numbers[0]) == 4:
        orders = ((numbers[0], numbers[1], numbers[2]),) * 2
    elif len(numbers) == 3:
        orders = ((numbers[2], numbers[1], numbers[0]), (numbers[2], numbers[0], numbers[1]))
    else:
        return {}
    readings: dict[DateOrder, date] = {}
    names: tuple[DateOrder, DateOrder] = ("dmy", "mdy")
    for name, (year, month, day_text) in zip(names, orders, strict=True):
        with suppress(ValueError, OverflowError):
            if (full_year := int(year) + (2000 if len(year) == 2 else 0)) in _YEARS:
                readings[name] = date(full_year, int(month), int(day_text))
    return readings


def _stems(text: str) -> list[str]:
    return [word[:3] for word in re.findall(r"[^\W\d_]{3,}", text)]
