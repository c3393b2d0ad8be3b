"""Telling DVH exports apart by their content, and reading Monaco's."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from rtalloc import limits
from rtalloc.errors import InputError
from rtalloc.formats.dvh.blocks import read_blocks
from rtalloc.formats.dvh.eclipse import read_eclipse
from rtalloc.formats.dvh.sheets import PLAIN_SHEET, OtherLayout, by_columns, is_by_columns, reader_for
from rtalloc.formats.dvh.table import Export, Table
from rtalloc.formats.dvh.text import Lines, gy_per_unit, number_rows
from rtalloc.formats.files import decode_text
from rtalloc.formats.sheets import normalise
from rtalloc.formats.sheets.cells import Line, read_pages

_DVH_WORDS = re.compile(r"dvh|histogram|NumberOfPoints|^(?=[\s\S]*(dos|gy\b))(?=[\s\S]*(vol|%))", re.I)
_TYPOGRAPHY = str.maketrans("\u00a0\u202f：", "  :")
_MONACO_ROW = re.compile(r"(.*?[^\s|;])[\s|;]+([\d.,eE+-]+)[\s|;]+([\d.,eE+-]+)")
_WORKBOOK = b"PK\x03\x04"


def read_export(path: Path, raw: bytes, encoding: str | None) -> Export | None:
    """None for a file that is no DVH. No message quotes the head, which holds the patient's name."""
    text, pages = "", []
    with suppress(InputError):
        text = "" if raw.startswith(_WORKBOOK) else decode_text(raw, path, encoding).translate(_TYPOGRAPHY)
    if export := _monaco(text, path) or read_eclipse(text, path):
        return export
    if raw.startswith(_WORKBOOK) or re.search("(?i)dose|gy", text[:50_000]):
        with suppress(InputError):
            pages = read_pages(path, encoding, ",;\t|", _fit, limits.SHEET_CELLS)
    headers = [(page, line) for page in pages for line in page.top]
    for page, line in headers:
        if reader := reader_for(line):
            return reader(page, line, encoding)
    if export := read_blocks(text, path):
        return export
    for page, line in headers:
        if is_by_columns(line):
            return by_columns(page, line, encoding)
    text = text[:50_000] or "\n".join(" ".join(map(str, cells)) for page in pages for _, cells in page.top)
    rows = [line for line in text.split("\n") if re.search(r'\d[\s,;|"]+\d[\d\s.,;eE+"-]*$', line[-60:])]
    if len(rows) >= 5 and _DVH_WORDS.search(f"{path.suffix} {text}"):
        raise OtherLayout(
            f"{path} looks like a DVH, but does not name its structures and units in a way that is known. {PLAIN_SHEET}"
        )
    return None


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
    return any(reader_for(line) or is_by_columns(line) for line in top)
