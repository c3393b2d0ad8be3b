"""Heat maps and timetables."""

import math
from functools import cache

import matplotlib
import numpy as np
from PIL import Image

from rtalloc.report.blocks import Grid, Images, Panel
from rtalloc.report.render import scene as s
from rtalloc.report.render.fonts import text_width
from rtalloc.report.render.scene import Area, Bitmap, Box, Clipped, Dot, Label, Line, Mark, Scene

PANEL_WIDTH, MAP_WIDTH, MAP_HEIGHT = 292.0, 232.0, 210.0
LEVELS = 255  # and one more for a missing value
GRID_ROWS, GRID_COLUMNS, ROW_HEIGHT = 60, 45, 16.0


def draw_images(images: Images) -> list[Scene]:
    """Return a scene for each panel and for each outline's key, so that they can wrap on a narrow screen."""
    shared = [s.floats(panel.values).ravel() for panel in images.panels if not panel.diverging]
    values = np.nan_to_num(np.concatenate([[0.0], *shared]))
    scenes = [_panel(images, panel, float(values.min()), float(values.max())) for panel in images.panels]
    for label, outline in {outline.label: outline for outline in images.outlines if outline.label}.items():
        scenes.append(Scene(min(PANEL_WIDTH, 38 + text_width(label, s.FONT_SIZE)), 0))
        s.add_legend(scenes[-1], [outline])
    return scenes


@cache
def _palette(diverging: bool) -> bytes:
    colours = matplotlib.colormaps["RdBu_r" if diverging else "viridis"](np.linspace(0, 1, LEVELS), bytes=True)
    return np.asarray(colours)[:, :3].tobytes() + b"\xff\xff\xff"


def _bitmap(box: Box, values: np.ndarray, low: float, high: float, diverging: bool, unit: str) -> Bitmap:
    levels = np.nan_to_num(np.rint((values - low) / (high - low) * (LEVELS - 1)), nan=LEVELS).astype(np.uint8)
    image = Image.fromarray(levels)
    image.putpalette(_palette(diverging))
    return Bitmap(box, image, low, high, unit)


def _panel(images: Images, panel: Panel, low: float, high: float) -> Scene:
    values = np.atleast_2d(s.floats(panel.values))
    if panel.diverging:
        high = float(np.nan_to_num(abs(values)).max(initial=0)) or 1.0
        low = -high
    high = high if high > low else low + 1
    left, right, bottom, top = images.extent
    span_x, span_y = (right - left) or 1.0, (bottom - top) or 1.0
    aspect = min(max(abs(span_y / span_x), 0.25), 4)
    width = min(MAP_WIDTH, MAP_HEIGHT / aspect)
    box = Box(50 + (MAP_WIDTH - width) / 2, 20, width, width * aspect)
    base, middle = box.y + box.height, box.x + box.width / 2

    marks: list[Mark] = [s.fitted(Label(middle, 13, panel.title, size=12), MAP_WIDTH + 16)]
    if values.size:
        marks.append(_bitmap(box, values, low, high, panel.diverging, images.unit))
    halos, lines = [], []
    for outline in images.outlines:
        across = box.x + (s.floats(outline.x) - left) / span_x * box.width
        down = box.y + (s.floats(outline.y) - top) / span_y * box.height
        for piece in s.unbroken(across, down):
            halos.append(Line(piece, s.WHITE, 2.5))
            lines.append(Line(piece, s.colour(outline.colour), 1.7, s.DASHES.get(outline.style, ())))
    marks += [Clipped(box, [*halos, *lines]), Line([*box.corners(), (box.x, box.y)], s.MUTED, 0.6)]
    for value, text in s.ticks(left, left + span_x, max(2, int(box.width / 42))):
        x = box.x + (value - left) / span_x * box.width
        marks += [Line([(x, base), (x, base + 3)], s.MUTED), Label(x, base + 14, text, size=10)]
    for value, text in s.ticks(top, top + span_y, max(2, int(box.height / 32))):
        y = box.y + (value - top) / span_y * box.height
        marks += [Line([(box.x - 3, y), (box.x, y)], s.MUTED), Label(box.x - 5, y + 3.5, text, "end", size=10)]
    marks += [
        s.fitted(Label(middle, base + 28, images.x_label), MAP_WIDTH),
        s.fitted(Label(box.x - 37, box.y + box.height / 2, images.y_label, upright=True), box.height + 40),
    ]

    bar = Box(50, base + 37, MAP_WIDTH - 16 - text_width(images.unit, s.FONT_SIZE), 8)
    marks.append(_bitmap(bar, np.linspace(low, high, 128)[None], low, high, panel.diverging, images.unit))
    marks.append(Label(50 + MAP_WIDTH, bar.y + 8, images.unit, "end"))
    for value, text in s.ticks(low, high, 5):
        x = bar.x + (value - low) / (high - low) * bar.width
        marks += [Line([(x, bar.y + 8), (x, bar.y + 11)], s.MUTED), Label(x, bar.y + 21, text, size=10)]
    return Scene(PANEL_WIDTH, bar.y + 26, marks)


def draw_grid(grid: Grid) -> list[Scene]:
    """Return the timetable in pieces that each fit a sheet."""
    rows, columns = range(len(grid.row_labels)), range(len(grid.column_labels))
    width = math.ceil(len(columns) / math.ceil(len(columns) / GRID_COLUMNS)) if columns else 1  # equal pieces
    return [
        _grid_piece(grid, rows[row : row + GRID_ROWS], columns[column : column + width])
        for column in columns[::width]
        for row in rows[::GRID_ROWS]
    ]


def _grid_piece(grid: Grid, rows: range, columns: range) -> Scene:
    left = 10 + min(200, max(text_width(grid.row_labels[row], s.FONT_SIZE) for row in rows))
    label_width = min(120, max(text_width(grid.column_labels[column], s.FONT_SIZE) for column in columns))
    pitch = min(max(30.0, label_width + 10), (s.FULL_WIDTH - left) / len(columns))
    upright = pitch < label_width + 4
    top = 8 + (label_width if upright else 12)
    right, bottom = left + pitch * len(columns), top + ROW_HEIGHT * len(rows)
    legend = {entry: text for entry, text in enumerate(grid.legend) if text}
    key_width = sum(34 + text_width(text, s.FONT_SIZE) for text in legend.values())
    scene = Scene(max(right, min(key_width, s.FULL_WIDTH)), bottom + 6)

    for place, column in enumerate(columns):
        x, text = left + (place + 0.5) * pitch, grid.column_labels[column]
        label = Label(x + 4, top - 5, text, "start", upright=True) if upright else Label(x, top - 6, text)
        scene.marks.append(s.fitted(label, label_width))
    for place, row in enumerate(rows):
        y = top + place * ROW_HEIGHT
        scene.marks.append(Line([(0, y), (right, y)], s.RULE, 0.6))
        scene.marks.append(s.fitted(Label(left - 8, y + 12, grid.row_labels[row], "end"), left - 10))
        for offset, column in enumerate(columns):
            if (entry := grid.cells[row][column]) is not None:
                hover = f"{grid.row_labels[row]}, {grid.column_labels[column]}: {grid.legend[entry]}"
                scene.marks.append(_symbol(Box(left + offset * pitch, y, pitch, ROW_HEIGHT), entry, hover))
    scene.marks.append(Line([(0, bottom), (right, bottom)], s.RULE, 0.6))

    x = scene.width
    for entry, text in legend.items():
        width = 22 + text_width(text, s.FONT_SIZE)
        if x + width > scene.width:
            x, scene.height = 0, scene.height + 18
        y = scene.height - ROW_HEIGHT
        scene.marks += [_symbol(Box(x, y, 18, ROW_HEIGHT), entry, ""), Label(x + 22, y + 12, text, "start")]
        x += width + 12
    return scene


def _symbol(cell: Box, entry: int, hover: str) -> Mark:
    """Entries differ in shape as well as colour, for printing in grey. From the fourth on they repeat, but faintly."""
    faint, shape = divmod(entry, 3)
    x, y, shade = cell.x + cell.width / 2, cell.y + cell.height / 2, s.colour(shape)
    if shape == 1:
        return Dot(x, y, 3.5, shade, ring=bool(faint), hover=hover)
    box = Box(cell.x + 1, cell.y + 2, cell.width - 2, cell.height - 4).corners()
    return Area([(x - 6, y), (x, y - 6), (x + 6, y), (x, y + 6)] if shape else box, shade, 0.35 if faint else 1, hover)
