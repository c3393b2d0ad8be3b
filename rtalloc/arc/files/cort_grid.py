"""The grid file of a CORT folder. Its lines are `label = numbers`, in any order and in cm."""

import re
from pathlib import Path

from rtalloc import limits
from rtalloc.arc.files.anatomy import Grid
from rtalloc.errors import InputError
from rtalloc.formats.files import read_text

GRID_FILE = "CTVOXEL_INFO.txt"
_SMALLEST_VOXEL_MM = 0.05
_LARGEST_VOXEL_MM = 50.0
# What each line is called in a message, and how its label is recognised.
_COUNTS = {f"number of voxels [{axis}]": rf"number of voxels.*\b{axis}\]" for axis in "xyz"}
_FIRST_VOXEL = {f"{axis} position of dose voxel 1": rf"{axis} position" for axis in "xyz"}
_SIZES = {f"{axis} voxel size": rf"{axis} .*voxel size" for axis in "xyz"}
_ISOCENTRE = "isocenter [x,y,z]"
_LINES = _COUNTS | _FIRST_VOXEL | _SIZES | {_ISOCENTRE: r"isocent(er|re)"}


def read_grid(path: Path) -> Grid:
    values = _read_lines(path)
    grid = Grid(
        counts=tuple(int(values[name][0]) for name in _COUNTS),
        first_mm=tuple(10 * values[name][0] for name in _FIRST_VOXEL),
        step_mm=tuple(10 * values[name][0] for name in _SIZES),
        isocentre_mm=tuple(10 * cm for cm in values[_ISOCENTRE]),
    )
    limits.require_within(grid.size, limits.GRID_VOXELS, f"{path}, voxels", "Use a coarser grid.")
    for index, axis in enumerate("xyz"):
        voxels_in = (grid.isocentre_mm[index] - grid.first_mm[index]) / grid.step_mm[index]
        if not -1 <= voxels_in <= grid.counts[index]:
            raise InputError(f"{path}: the isocentre lies outside the grid in {axis}. Check it, and the step's sign.")
    return grid


def _read_lines(path: Path) -> dict[str, list[float]]:
    values: dict[str, list[float]] = {}
    for number, line in enumerate(read_text(path, limits.GRID_FILE_BYTES).split("\n"), 1):
        label, _, text = " ".join(line.lower().split()).rpartition("=")
        name = next((name for name, pattern in _LINES.items() if re.match(pattern, label)), None)
        if name in values:
            raise InputError(f"{path}, line {number}: '{name}' is given twice. Keep one line.")
        if name:
            values[name] = _numbers(name, text, f"{path}, line {number}")
    for name in _LINES:
        if name not in values:
            raise InputError(f"{path}: there is no line '{name} = ...'. Use the grid file that came with the case.")
    return values


def _numbers(name: str, text: str, place: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = []
    if name in _COUNTS:
        wanted = "a whole number of at least 1"
        valid = len(numbers) == 1 and numbers[0].is_integer() and 1 <= numbers[0] <= limits.GRID_VOXELS
    elif name in _SIZES:
        wanted = f"a size in cm, of {_SMALLEST_VOXEL_MM / 10:g} to {_LARGEST_VOXEL_MM / 10:g}, with a decimal point"
        valid = len(numbers) == 1 and _SMALLEST_VOXEL_MM <= 10 * abs(numbers[0]) <= _LARGEST_VOXEL_MM
    elif name in _FIRST_VOXEL:
        wanted = "a position in cm, with a decimal point"
        valid = len(numbers) == 1 and abs(numbers[0]) < 1e4
    else:
        wanted = "three positions in cm, with a decimal point"
        valid = len(numbers) == 3 and all(abs(number) < 1e4 for number in numbers)
    if not valid:
        raise InputError(f"{place}: '{name}' is '{text.strip()[:40]}'. Give {wanted}.")
    return numbers
