"""DVHs in a sheet: one row a point, one row a structure, one column a structure, or TomoTherapy's three."""

import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.dvh import labels
from rtalloc.formats.dvh.table import Export, Table, curve
from rtalloc.formats.sheets import Row, Sheet, normalise, read_sheet
from rtalloc.formats.sheets.cells import Line, Page
from rtalloc.formats.sheets.values import NumberStyle
from rtalloc.limits import DVH_CURVES

PLAIN_SHEET = (
    "Copy its cumulative curves into a sheet (CSV or xlsx) with the columns structure, dose_gy, and volume_cc or "
    "volume_percent: one row a point, from 0 Gy up to a volume of 0."
)
_LEVEL = re.compile(r"(?i)v?[ _]?(\d+(?:[.,]\d+)?)")
_FEWEST_LEVELS = 3

Reader = Callable[[Page, Line, str | None], Export]  # of a page, its header, and the encoding


class OtherLayout(InputError):
    """The file is a DVH, in a layout that is not known."""


def reader_for(header: Line) -> Reader | None:
    """For a header that leaves no doubt. One column a structure does, and has `is_by_columns`."""
    cells = _texts(header)
    if _name_label(cells) and len(_levels_gy(cells)) >= _FEWEST_LEVELS:
        return _by_rows
    if _curve_columns(header):
        return _tomotherapy
    if _name_label(cells) and any(map(labels.is_dose, cells)) and any(map(labels.is_volume, cells)):
        return _by_points
    return None


def is_by_columns(header: Line) -> bool:
    cells = list(filter(None, _texts(header)))
    doses = [cell for cell in cells if labels.is_dose(cell)]
    names = [_column_name(cell) for cell in cells if cell not in doses]
    are_names = bool(names) and all(re.search(r"[^\W\d_]", name) for name in names)
    return len(doses) == 1 and bool(labels.dose_unit_gy(doses[0])) and are_names


def _texts(line: Line) -> list[str]:
    return [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in line[1]]


def _label(cells: list[str], pattern: re.Pattern[str]) -> str:
    return next((cell for cell in cells if pattern.fullmatch(labels.words(cell))), "")


def _name_label(cells: list[str]) -> str:
    return _label(cells, labels.STRUCTURE) or _label(cells, re.compile("name"))


def _column_name(label: str) -> str:
    return "" if labels.is_volume(label) else re.sub(r"(?i)[ _]+vol(ume)?$", "", labels.without_units(label))


def _levels_gy(cells: list[str]) -> dict[str, float]:
    """The dose that heads each column, such as 50cGy or V20Gy. Bare numbers take their unit from another cell."""
    numbers = {cell: _LEVEL.fullmatch(labels.without_units(cell)) for cell in cells}
    shared_gy = next(filter(None, (labels.dose_unit_gy(cell) for cell in cells if labels.is_dose(cell))), None)
    levels_gy = {}
    for cell, number in numbers.items():
        unit_gy = labels.dose_unit_gy(cell) or shared_gy
        if number and unit_gy:
            levels_gy[cell] = float(number[1].replace(",", ".")) * unit_gy
    return levels_gy


def _optional_text(row: Row, cells: list[str], pattern: re.Pattern[str]) -> str:
    column = normalise(_label(cells, pattern))
    return "" if row.blank(column) else row.text(column)


def _patient_id(sheet: Sheet, cells: list[str]) -> str:
    if not _label(cells, labels.PATIENT_ID):
        return ""
    found = {_optional_text(row, cells, labels.PATIENT_ID) for row in sheet.rows} - {""}
    if len(found) > 1:
        raise InputError(f"{sheet.path} holds the DVHs of {len(found)} patients. Export each to a file of its own.")
    return min(found, default="")


def _by_rows(page: Page, header: Line, encoding: str | None) -> Export:
    cells = _texts(header)
    name_column = normalise(_name_label(cells))
    sheet = read_sheet(page.path, [name_column], encoding=encoding, max_rows=DVH_CURVES)
    levels_gy = _levels_gy(cells)
    size_label = _label(cells, labels.SIZE)
    unit = labels.volume_unit(next(iter(levels_gy)))
    tables = []
    for row in sheet.rows:
        filled = {normalise(cell): dose_gy for cell, dose_gy in levels_gy.items() if not row.blank(normalise(cell))}
        volume = np.array([row.number(column, minimum=0) for column in filled])
        size = np.nan if row.blank(normalise(size_label)) else row.number(normalise(size_label), minimum=0)
        dose_gy = np.array(list(filled.values()))
        tables.append(curve(row.text(name_column), dose_gy, volume, unit, size, labels.volume_unit(size_label)))
        tables[-1].plan = _optional_text(row, cells, labels.PLAN)
    return Export("sheet with a row for each structure", tables, _patient_id(sheet, cells))


def by_columns(page: Page, header: Line, encoding: str | None) -> Export:
    others = list(filter(None, _texts(header)))
    dose_label = next(filter(labels.is_dose, others))
    others.remove(dose_label)
    dose_column = normalise(dose_label)
    sheet = read_sheet(page.path, [dose_column], encoding=encoding)
    tables = []
    for label in others:
        rows = [row for row in sheet.rows if not row.blank(normalise(label))]
        if not labels.volume_unit(label) and not any(row.text(normalise(label))[0].isdigit() for row in rows):
            continue  # remarks
        dose_gy = np.array([row.number(dose_column) for row in rows]) * (labels.dose_unit_gy(dose_label) or 1)
        volume = np.array([row.number(normalise(label), minimum=0) for row in rows])
        unit = labels.volume_unit(label) or labels.volume_unit(sheet.units.get(normalise(label), ""))
        tables.append(curve(_column_name(label), dose_gy, volume, unit))
    return Export("sheet with a column for each structure", tables)


def _by_points(page: Page, header: Line, encoding: str | None) -> Export:
    cells = _texts(header)
    dose_label = max(filter(labels.is_dose, cells), key=lambda label: labels.dose_unit_gy(label) or 0)
    volume_label = min(filter(labels.is_volume, cells), key=lambda label: labels.volume_unit(label) != "cc")
    name_column, dose_column, volume_column = map(normalise, (_name_label(cells), dose_label, volume_label))
    sheet = read_sheet(page.path, (name_column, dose_column, volume_column), encoding=encoding)
    unit_gy = labels.dose_unit_gy(f"{dose_label} {sheet.units.get(dose_column, '')}")
    if not unit_gy:
        raise OtherLayout(f"{page.path}: the column '{dose_label}' does not say Gy or cGy. {PLAIN_SHEET}")
    dose_gy = sheet.numbers(dose_column, minimum=0) * unit_gy
    if unit_gy == 1:
        sheet.rows[int(dose_gy.argmax())].dose_gy(dose_column)  # refuses what looks like cGy
    volume = sheet.numbers(volume_column, minimum=0)
    unit = labels.volume_unit(f"{volume_label} {sheet.units.get(volume_column, '')}")
    plan_column = normalise(_label(cells, labels.PLAN))
    plans = sheet.texts(plan_column) if plan_column else [""] * len(volume)
    places = defaultdict(list)
    for place, name_and_plan in enumerate(zip(sheet.texts(name_column), plans, strict=True)):
        places[name_and_plan].append(place)
    tables = []
    for (name, plan), own in places.items():
        tables.append(curve(name, dose_gy[own], volume[own], unit))
        tables[-1].plan = plan
    return Export("plain sheet", tables, _patient_id(sheet, cells))


def _curve_columns(line: Line) -> list[tuple[int, int, int]]:
    """If this is the header of a TomoTherapy sheet, the columns of each structure's name, dose and volume."""
    cells = [normalise(str(cell)) for cell in line[1]]
    volumes = [place for place, cell in enumerate(cells) if re.match("(relative|absolute)_volume", cell)]
    step = -1 if volumes[:1] == [0] else 1  # a sheet from right to left
    triples = [(place - 2 * step, place - step, place) for place in volumes if 0 <= place - 2 * step < len(cells)]
    return [columns for columns in triples if re.fullmatch("dose_c?gy", cells[columns[1]])][::step]


def _tomotherapy(page: Page, header: Line, encoding: str | None) -> Export:
    lines = [line for line in page.lines if line[0] > header[0] and not page.is_comment(line)]
    style = NumberStyle((cell for _, cells in lines for cell in cells), page.separator)
    tables = []
    for columns in _curve_columns(header):
        name, dose_label, volume_label = (str(header[1][place]) for place in columns)
        name, points = re.sub(r"(?i)\s*[(（]standard[)）]$", "", name), []
        for number, cells in lines:
            beside, *pair = (cells[place] if place < len(cells) else "" for place in columns)
            if beside != "":
                raise OtherLayout(
                    f"{page.path}, row {number}: the column '{name}' is not empty, as TomoTherapy's is. {PLAIN_SHEET}"
                )
            try:
                points += [[style.parse(cell) for cell in pair]] if pair != ["", ""] else []
            except ValueError as error:
                raise InputError(f"{page.path}, row {number}, under '{name}': {error}") from None
        dose, volume = np.array(points).reshape(-1, 2).T
        unit = 0.01 if "cgy" in dose_label.lower() else 1
        tables.append(Table(name, dose * unit, volume, in_cc="abs" in volume_label.lower()))
    return Export("TomoTherapy", tables)
