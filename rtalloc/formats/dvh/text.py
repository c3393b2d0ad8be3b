"""What the text exports share: `key: value` lines, and after each structure's a table of numbers."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.limits import DVH_CURVES, require_within

Fields = list[tuple[str, str]]  # with keys in lower case
Range = tuple[float, float]  # what a rounded number can stand for
Lines = list[tuple[int, str]]  # with their numbers

_THOUSANDS = re.compile(r"(?<![^\t;])\d{1,3}([., ])\d{3}(?!\1)(?=[.,]\d)")  # the 5,600 of 5,600.000


@dataclass
class Block:
    before: Fields = field(default_factory=list)  # the file's head, or what follows the last table
    fields: Fields = field(default_factory=list)  # a structure's, starting with its name
    lines: Lines = field(default_factory=list)


def split_blocks(text: str, structure_key: str, table_start: str, path: Path) -> list[Block]:
    blocks = [Block()]
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        key, colon, value = line.partition(":")
        starts = key.strip().lower() == structure_key
        if colon and (blocks[-1].lines or (starts and blocks[-1].fields)):
            require_within(len(blocks), DVH_CURVES, f"{path}, curves", "Export only those that are needed.")
            blocks.append(Block())
        block = blocks[-1]
        if colon:
            (block.fields if starts or block.fields else block.before).append((key.strip().lower(), value.strip()))
        elif line and block.fields and (block.lines or re.match(table_start, line)):
            block.lines.append((number, line))
    return [block for block in blocks if block.fields]


def value_of(fields: Fields, key_pattern: str) -> str:
    return next((value for key, value in fields if re.search(key_pattern, key)), "")


def gy_per_unit(unit: str) -> float | None:
    """Proton doses are labelled Gy (RBE), GyE or CGE, the last of which is no centigray."""
    found = re.match(r"\s*([cс]?)(gy|cge|гр)", unit.lower())
    return None if not found else 0.01 if found[1] else 1.0


def _cells(line: str) -> list[str]:
    """A comma is a decimal mark where something else parts the numbers."""
    line = line.replace('","', ";").replace('"', "").strip(" \t,;")
    if re.search(r"[\t;]", line):
        line = _THOUSANDS.sub(lambda number: re.sub(r"\D", "", number[0]), line)
    commas_part = ", " in line or not re.search(r"[\s;|]", line)
    return re.sub(r"[;|]", " ", line.replace(",", " " if commas_part else ".")).split()


def number_rows(lines: Lines, columns: int, path: Path) -> np.ndarray:
    """Lines of numbers, with either decimal mark, as [column, row]."""
    rows = []
    for number, line in lines:
        try:
            rows.append([float(cell) for cell in _cells(line)])
        except ValueError:
            rows.append([])
        if len(rows[-1]) != columns or not -np.inf < sum(rows[-1]) < np.inf:  # not quoted: it might hold a name
            raise InputError(f"{path}, line {number}: this is not a row of {columns} numbers. Export the DVH again.")
    return np.array(rows).reshape(-1, columns).T


def number_range(text: str) -> Range:
    """NaN for the like of N/A."""
    if not (found := re.match(r"(\d+(?:[., '’]\d{3})*?)(?:[.,](\d*))?(?![\d.,]|[ '’]\d)", text)):
        return np.nan, np.nan
    decimals = found[2] or ""
    value, half = float(re.sub(r"\D", "", found[1]) + "." + decimals), 0.5 / 10 ** len(decimals)
    return value - half, value + half


def stated_number(text: str) -> float:
    return round(sum(number_range(text)) / 2, 9)


def accumulated(centres_gy: np.ndarray, volume: np.ndarray, per_gy: float | None) -> tuple[np.ndarray, np.ndarray]:
    """From volumes at bin centres, each for this much dose or else for its bin, to volumes above the bins' edges."""
    middles_gy = (centres_gy[1:] + centres_gy[:-1]) / 2 if len(centres_gy) > 1 else 2 * centres_gy
    edges_gy = np.r_[max(2 * centres_gy[0] - middles_gy[0], 0), middles_gy, 2 * centres_gy[-1] - middles_gy[-1]]
    edges_gy = edges_gy[: len(centres_gy) + 1]
    in_bins = volume * np.diff(edges_gy) / per_gy if per_gy else volume
    return edges_gy, np.append(in_bins[::-1].cumsum()[::-1], 0)
