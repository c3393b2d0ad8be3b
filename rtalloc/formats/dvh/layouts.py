"""Telling DVH exports apart by their content, and reading all but Eclipse's."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.errors import InputError
from rtalloc.formats.dvh.eclipse import read_eclipse
from rtalloc.formats.dvh.table import Export, Table
from rtalloc.formats.dvh.text import Lines, gy_per_unit, number_rows, split_blocks, value_of
from rtalloc.formats.files import decode_text
from rtalloc.formats.sheets import normalise, read_sheet
from rtalloc.formats.sheets.cells import Line, Page, read_pages
from rtalloc.formats.sheets.values import NumberStyle

PLAIN_SHEET = (
    "Copy its cumulative curves into a sheet (CSV or xlsx) with the columns structure, dose_gy, and volume_cc or "
    "volume_percent: one row a point, from 0 Gy up to a volume of 0."
)
_DVH_WORDS = re.compile(r"dvh|histogram|NumberOfPoints|^(?=[\s\S]*(dos|gy\b))(?=[\s\S]*(vol|%))", re.I)
_TYPOGRAPHY = str.maketrans("\u00a0\u202f：", "  :")
_MONACO_ROW = re.compile(r"(.*?[^\s|;])[\s|;]+([\d.,eE+-]+)[\s|;]+([\d.,eE+-]+)")
_VOLUME_ALIASES = {"volume_cm3": "volume_cc", "volume_ml": "volume_cc"}
_WORKBOOK = b"PK\x03\x04"


class OtherLayout(InputError):
    """The file is a DVH, in a layout that is not known."""


def read_export(path: Path, raw: bytes, encoding: str | None) -> Export | None:
    """None for a file that is no DVH. No message quotes the head, which holds the patient's name."""
    text, pages = "", []
    with suppress(InputError):
        text = "" if raw.startswith(_WORKBOOK) else decode_text(raw, path, encoding).translate(_TYPOGRAPHY)
    if export := _raystation(text, path) or _monaco(text, path) or read_eclipse(text, path):
        return export
    if "dose" in text[:50_000].lower() or raw.startswith(_WORKBOOK):
        with suppress(InputError):
            pages = read_pages(path, encoding, ",;\t|", _fit, limits.SHEET_CELLS)
    for page in pages:
        for line in page.top:
            if volume := _volume_column(line):
                return _sheet(path, volume, encoding)
            if _curve_columns(line):
                return _tomotherapy(page, line)
    text = text[:50_000] or "\n".join(" ".join(map(str, cells)) for page in pages for _, cells in page.top)
    rows = [line for line in text.split("\n") if re.search(r'\d[\s,;|"]+\d[\d\s.,;eE+"-]*$', line[-60:])]
    if len(rows) >= 5 and _DVH_WORDS.search(f"{path.suffix} {text}"):
        raise OtherLayout(
            f"{path} looks like a DVH, but not one of Eclipse, RayStation, TomoTherapy or Monaco. {PLAIN_SHEET}"
        )
    return None


def _raystation(text: str, path: Path) -> Export | None:
    if not re.search(r"^[ \t]*#RoiName\s*:", text, re.M | re.I):
        return None
    tables, head = [], dict[str, str]()
    for block in split_blocks(text, "#roiname", "[^#]", path):
        head |= block.before
        fields = [*block.fields, *head.items()]
        dose, percent = number_rows(block.lines, 2, path)
        unit = gy_per_unit(value_of(fields, r"^#(dose )?unit"))
        table = Table(fields[0][1], dose * (unit or 1), percent, False, value_of(fields, "^#dose ?name"))
        if not unit:
            table.fault = f"{path}, '{table.name}': its '#Dose unit:' is not Gy or cGy. Export absolute doses."
        if outside := re.search(r"\d+[.,]?\d*", value_of(fields, "outside")):
            table.covered = 1 - float(outside[0].replace(",", ".")) / 100
        if len(dose) > 1 and dose[-1] == dose[-2]:  # its maximum, long after a small volume has been rounded to 0
            table.stated_gy["max"] = table.dose_gy[-1], table.dose_gy[-1]
        tables.append(table)
    return Export("RayStation", tables, head.get("#patientid", ""))


def _monaco(text: str, path: Path) -> Export | None:
    if not (first := re.search(r"^.*\|[ \t]*Dose Units[ \t]*:.*", text[:5000], re.M | re.I)):
        return None
    head = {normalise(key): value.strip() for key, _, value in (part.partition(":") for part in first[0].split("|"))}
    volume_unit = head.get("volume_units", "").lower()
    if not (unit := gy_per_unit(head["dose_units"])) or not volume_unit.startswith(("%", "c")):
        raise InputError(f"{path}: its units are not Gy or cGy, and % or cm³. Export the DVH with absolute doses.")
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    rows: dict[str, Lines] = defaultdict(list)
    for number, line in lines:
        if row := _MONACO_ROW.fullmatch(line[:300]):
            rows[row[1]].append((number, f"{row[2]} {row[3]}"))
        elif rows and number != lines[-1][0]:  # the last line is a date
            raise InputError(f"{path}, line {number}: this is not a name, a dose and a volume. Export the DVH again.")
    curves = {name: number_rows(lines, 2, path) for name, lines in rows.items()}
    plan, in_cc = head.get("plan_name", ""), volume_unit != "%"
    tables = [Table(name, dose * unit, volume, in_cc, plan) for name, (dose, volume) in curves.items()]
    return Export("Monaco", tables, head.get("patient_id", "").rpartition("~")[2])


def _fit(top: list[Line]) -> bool:
    return any(_volume_column(line) or _curve_columns(line) for line in top)


def _volume_column(line: Line) -> str | None:
    """If this is the header of a plain sheet."""
    columns = {normalise(str(cell).replace("%", " percent")) for cell in line[1]}
    columns = {_VOLUME_ALIASES.get(column, column) for column in columns}
    return min(columns & {"volume_cc", "volume_percent"}, default=None) if {"structure", "dose_gy"} <= columns else None


def _sheet(path: Path, volume: str, encoding: str | None) -> Export:
    aliases = _VOLUME_ALIASES | {"volume": volume}
    sheet = read_sheet(path, ("structure", "dose_gy", volume), aliases=aliases, encoding=encoding)
    names, dose_gy, volumes = (
        np.array(sheet.texts("structure")),
        *(sheet.numbers(c, minimum=0) for c in ("dose_gy", volume)),
    )
    sheet.rows[int(dose_gy.argmax())].dose_gy("dose_gy")  # refuses what looks like cGy
    rows = {name: names == name for name in dict.fromkeys(names.tolist())}
    return Export(
        "plain sheet", [Table(n, dose_gy[own], volumes[own], volume == "volume_cc") for n, own in rows.items()]
    )


def _curve_columns(line: Line) -> list[tuple[int, int, int]]:
    """If this is the header of a TomoTherapy sheet, the columns of each structure's name, dose and volume."""
    cells = [normalise(str(cell)) for cell in line[1]]
    volumes = [place for place, cell in enumerate(cells) if re.match("(relative|absolute)_volume", cell)]
    step = -1 if volumes[:1] == [0] else 1  # a sheet from right to left
    triples = [(place - 2 * step, place - step, place) for place in volumes if 0 <= place - 2 * step < len(cells)]
    return [columns for columns in triples if re.fullmatch("dose_c?gy", cells[columns[1]])][::step]


def _tomotherapy(page: Page, header: Line) -> Export:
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
