"""Heat maps, with their outlines and colour bars. Lengths are in pixels."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image

from rtalloc.report.blocks import Images, Panel
from rtalloc.report.render.colours import MUTED, WHITE, series_colour
from rtalloc.report.render.fonts import text_width
from rtalloc.report.render.scene import (
    DASHES,
    FONT_SIZE,
    Bitmap,
    Box,
    Clipped,
    Label,
    Line,
    Mark,
    Scene,
    add_legend,
    fitted,
    floats,
    unbroken,
)
from rtalloc.report.render.ticks import ticks

PANEL_WIDTH = 292.0
MAP_LEFT = 50
MAP_WIDTH, MAP_HEIGHT = 232.0, 210.0
LEVELS = 255  # and one more for a missing value


class _ColourScale(NamedTuple):
    low: float
    high: float
    diverging: bool
    unit: str


def draw_images(images: Images) -> list[Scene]:
    """Return a scene for each panel and for each outline's legend, so that they can wrap on a narrow screen."""
    shared_scale = _shared_scale(images)
    scenes = []
    for panel in images.panels:
        scale = _diverging_scale(panel, images.unit) if panel.diverging else shared_scale
        scenes.append(_panel(images, panel, scale))
    labelled_outlines = {outline.label: outline for outline in images.outlines if outline.label}
    for label, outline in labelled_outlines.items():
        legend = Scene(min(PANEL_WIDTH, 38 + text_width(label, FONT_SIZE)), 0)
        add_legend(legend, [outline])
        scenes.append(legend)
    return scenes


def _shared_scale(images: Images) -> _ColourScale:
    by_panel = [floats(panel.values).ravel() for panel in images.panels if not panel.diverging]
    values = np.nan_to_num(np.concatenate([[0.0], *by_panel]))
    low, high = float(values.min()), float(values.max())
    return _ColourScale(low, high if high > low else low + 1, diverging=False, unit=images.unit)


def _diverging_scale(panel: Panel, unit: str) -> _ColourScale:
    reach = float(np.nan_to_num(abs(floats(panel.values))).max(initial=0)) or 1.0
    return _ColourScale(-reach, reach, diverging=True, unit=unit)


@cache
def _palette(diverging: bool) -> bytes:
    colours = matplotlib.colormaps["RdBu_r" if diverging else "viridis"](np.linspace(0, 1, LEVELS), bytes=True)
    return np.asarray(colours)[:, :3].tobytes() + b"\xff\xff\xff"


def _bitmap(box: Box, values: np.ndarray, scale: _ColourScale) -> Bitmap:
    """`values` is [row, column], in the scale's unit."""
    share = (values - scale.low) / (scale.high - scale.low)
    levels = np.nan_to_num(np.rint(share * (LEVELS - 1)), nan=LEVELS).astype(np.uint8)
    image = Image.fromarray(levels)
    image.putpalette(_palette(scale.diverging))
    return Bitmap(box, image, scale.low, scale.high, scale.unit)


def _extent(images: Images) -> Box:
    """Return what the map covers, in its own units. The height is negative where y points up."""
    left, right, bottom, top = images.extent
    return Box(left, top, (right - left) or 1.0, (bottom - top) or 1.0)


def _panel(images: Images, panel: Panel, scale: _ColourScale) -> Scene:
    extent = _extent(images)
    aspect = min(max(abs(extent.height / extent.width), 0.25), 4)
    width = min(MAP_WIDTH, MAP_HEIGHT / aspect)
    box = Box(MAP_LEFT + (MAP_WIDTH - width) / 2, 20, width, width * aspect)
    centre_x, centre_y = box.centre
    colour_bar = Box(MAP_LEFT, box.bottom + 37, MAP_WIDTH - 16 - text_width(images.unit, FONT_SIZE), 8)

    marks: list[Mark] = [fitted(Label(centre_x, 13, panel.title, size=12), MAP_WIDTH + 16)]
    values = np.atleast_2d(floats(panel.values))
    if values.size:
        marks.append(_bitmap(box, values, scale))
    marks += [
        _outlines(images, extent, box),
        Line([*box.corners(), (box.x, box.y)], MUTED, 0.6),
        *_tick_marks(extent, box),
        fitted(Label(centre_x, box.bottom + 28, images.x_label), MAP_WIDTH),
        fitted(Label(box.x - 37, centre_y, images.y_label, upright=True), box.height + 40),
        *_colour_bar(colour_bar, scale),
    ]
    return Scene(PANEL_WIDTH, colour_bar.y + 26, marks)


def _outlines(images: Images, extent: Box, box: Box) -> Clipped:
    """Each lies on a wider white line, so that it shows on any colour."""
    white_lines = []
    lines = []
    for outline in images.outlines:
        x = box.x + (floats(outline.x) - extent.x) / extent.width * box.width
        y = box.y + (floats(outline.y) - extent.y) / extent.height * box.height
        for piece in unbroken(x, y):
            white_lines.append(Line(piece, WHITE, 2.5))
            lines.append(Line(piece, series_colour(outline.colour), 1.7, DASHES.get(outline.style, ())))
    return Clipped(box, [*white_lines, *lines])


def _tick_marks(extent: Box, box: Box) -> Iterator[Mark]:
    for value, text in ticks(extent.x, extent.right, max(2, int(box.width / 42))):
        x = box.x + (value - extent.x) / extent.width * box.width
        yield Line([(x, box.bottom), (x, box.bottom + 3)], MUTED)
        yield Label(x, box.bottom + 14, text, size=10)
    for value, text in ticks(extent.y, extent.bottom, max(2, int(box.height / 32))):
        y = box.y + (value - extent.y) / extent.height * box.height
        yield Line([(box.x - 3, y), (box.x, y)], MUTED)
        yield Label(box.x - 5, y + 3.5, text, "end", size=10)


def _colour_bar(box: Box, scale: _ColourScale) -> Iterator[Mark]:
    yield _bitmap(box, np.linspace(scale.low, scale.high, 128)[None], scale)
    yield Label(MAP_LEFT + MAP_WIDTH, box.bottom, scale.unit, "end")
    for value, text in ticks(scale.low, scale.high, 5):
        x = box.x + (value - scale.low) / (scale.high - scale.low) * box.width
        yield Line([(x, box.bottom), (x, box.y + 11)], MUTED)
        yield Label(x, box.y + 21, text, size=10)
