"""Timetables: a symbol in each cell of a grid. Lengths are in pixels."""

import math
from collections.abc import Iterator

from rtalloc.report.blocks import Grid
from rtalloc.report.render.colours import RULE, series_colour
from rtalloc.report.render.fonts import text_width
from rtalloc.report.render.scene import FONT_SIZE, FULL_WIDTH, Area, Box, Dot, Label, Line, Mark, Scene, fitted

MOST_ROWS = 60  # of a piece
MOST_COLUMNS = 45
ROW_HEIGHT = 16.0
BAR, DOT, DIAMOND = SHAPES = range(3)


def draw_grid(grid: Grid) -> list[Scene]:
    """Return the timetable in pieces that each fit a sheet."""
    rows = range(len(grid.row_labels))
    columns = range(len(grid.column_labels))
    if not columns:
        return []
    pieces_across = math.ceil(len(columns) / MOST_COLUMNS)
    piece_columns = math.ceil(len(columns) / pieces_across)
    return [
        _piece(grid, rows[row : row + MOST_ROWS], columns[column : column + piece_columns])
        for column in columns[::piece_columns]
        for row in rows[::MOST_ROWS]
    ]


def _piece(grid: Grid, rows: range, columns: range) -> Scene:
    left = 10 + min(200, max(text_width(grid.row_labels[row], FONT_SIZE) for row in rows))
    label_width = min(120, max(text_width(grid.column_labels[column], FONT_SIZE) for column in columns))
    column_width = min(max(30.0, label_width + 10), (FULL_WIDTH - left) / len(columns))
    has_upright_labels = column_width < label_width + 4
    top = 8 + (label_width if has_upright_labels else 12)
    right = left + column_width * len(columns)
    bottom = top + ROW_HEIGHT * len(rows)

    marks: list[Mark] = []
    for place, column in enumerate(columns):
        x = left + (place + 0.5) * column_width
        if has_upright_labels:
            label = Label(x + 4, top - 5, grid.column_labels[column], "start", upright=True)
        else:
            label = Label(x, top - 6, grid.column_labels[column])
        if column in grid.shaded_columns:
            marks.append(Area(Box(x - column_width / 2, 0, column_width, bottom).corners(), RULE, 0.7))
        marks.append(fitted(label, label_width))
    for place, row in enumerate(rows):
        y = top + place * ROW_HEIGHT
        marks.append(Line([(0, y), (right, y)], RULE, 0.6))
        marks.append(fitted(Label(left - 8, y + 12, grid.row_labels[row], "end"), left - 10))
        marks += _row_symbols(grid, row, columns, Box(left, y, column_width, ROW_HEIGHT))
    marks.append(Line([(0, bottom), (right, bottom)], RULE, 0.6))

    legend_width = sum(34 + text_width(text, FONT_SIZE) for text in grid.legend if text)
    scene = Scene(max(right, min(legend_width, FULL_WIDTH)), bottom + 6, marks)
    _add_legend(scene, grid.legend)
    return scene


def _row_symbols(grid: Grid, row: int, columns: range, first_cell: Box) -> Iterator[Mark]:
    left, top, width, height = first_cell
    for place, column in enumerate(columns):
        entry = grid.cells[row][column]
        if entry is not None:
            hover = f"{grid.row_labels[row]}, {grid.column_labels[column]}: {grid.legend[entry]}"
            yield _symbol(Box(left + place * width, top, width, height), entry, hover)


def _add_legend(scene: Scene, legend: list[str]) -> None:
    x = scene.width  # so that the first entry starts a line
    for entry, text in enumerate(legend):
        if not text:
            continue
        width = 22 + text_width(text, FONT_SIZE)
        if x + width > scene.width:
            x = 0
            scene.height += 18
        y = scene.height - ROW_HEIGHT
        scene.marks.append(_symbol(Box(x, y, 18, ROW_HEIGHT), entry, hover=""))
        scene.marks.append(Label(x + 22, y + 12, text, "start"))
        x += width + 12


def _symbol(cell: Box, entry: int, hover: str) -> Mark:
    """Entries differ in shape as well as colour, for printing in grey. From the fourth on they repeat, but faintly."""
    shape = entry % len(SHAPES)
    is_faint = entry >= len(SHAPES)
    colour = series_colour(shape)
    x, y = cell.centre
    if shape == DOT:
        return Dot(x, y, 3.5, colour, ring=is_faint, hover=hover)
    if shape == BAR:
        corners = Box(cell.x + 1, cell.y + 2, cell.width - 2, cell.height - 4).corners()
    else:
        corners = [(x - 6, y), (x, y - 6), (x + 6, y), (x, y + 6)]
    return Area(corners, colour, 0.35 if is_faint else 1, hover)
