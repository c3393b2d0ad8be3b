"""Heat maps, with their outlines and colour bars. Lengths are in pixels."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from PIL import Image

from rtalloc.report.blocks import Images, Isoline, Panel, View
from rtalloc.report.render.colours import INK, MUTED, RED, WHITE, series_colour
from rtalloc.report.render.fonts import text_width
from rtalloc.report.render.scene import (
    DASHES,
    FONT_SIZE,
    Area,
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
LABEL_SIZE = 8.5  # of an isoline
CROSS_ARM = (3, 9)  # from and to, so that the cross leaves its point in view
LEVELS = 255  # and one more for a missing value


class _ColourScale(NamedTuple):
    low: float
    high: float
    diverging: bool
    unit: str


def draw_images(images: Images) -> list[Scene]:
    """Return a scene for each panel and for each outline's legend, so that they can wrap on a narrow screen."""
    views = [panel.view or _common_view(images) for panel in images.panels]
    scales = {False: _shared_scale(images), True: _diverging_scale(images)}
    scenes = [_panel(panel, view, scales[panel.diverging]) for panel, view in zip(images.panels, views, strict=True)]
    labelled_outlines = {outline.label: outline for view in views for outline in view.outlines if outline.label}
    for label, outline in labelled_outlines.items():
        legend = Scene(min(PANEL_WIDTH, 38 + text_width(label, FONT_SIZE)), 0)
        add_legend(legend, [outline])
        scenes.append(legend)
    return scenes


def _common_view(images: Images) -> View:
    return View(extent=images.extent, x_label=images.x_label, y_label=images.y_label, outlines=images.outlines)


def _shared_scale(images: Images) -> _ColourScale:
    by_panel = [floats(panel.values).ravel() for panel in images.panels if not panel.diverging]
    values = np.nan_to_num(np.concatenate([[0.0], *by_panel]))
    low, high = float(values.min()), float(values.max())
    return _ColourScale(low, high if high > low else low + 1, diverging=False, unit=images.unit)


def _diverging_scale(images: Images) -> _ColourScale:
    sizes = [np.nan_to_num(abs(floats(panel.values))).max(initial=0) for panel in images.panels if panel.diverging]
    reach = float(max(sizes, default=0)) or 1.0
    return _ColourScale(-reach, reach, diverging=True, unit=images.unit)


@cache
def _palette(diverging: bool) -> bytes:
    import matplotlib  # slow, and many reports have no map

    colours = matplotlib.colormaps["RdBu_r" if diverging else "viridis"](np.linspace(0, 1, LEVELS), bytes=True)
    return np.asarray(colours)[:, :3].tobytes() + b"\xff\xff\xff"


def _bitmap(box: Box, values: np.ndarray, scale: _ColourScale) -> Bitmap:
    """`values` is [row, column], in the scale's unit."""
    share = (values - scale.low) / (scale.high - scale.low)
    levels = np.nan_to_num(np.rint(share * (LEVELS - 1)), nan=LEVELS).astype(np.uint8)
    image = Image.fromarray(levels)
    image.putpalette(_palette(scale.diverging))
    return Bitmap(box, image, scale.low, scale.high, scale.unit)


def _extent(view: View) -> Box:
    """Return what the map covers, in its own units. The height is negative where y points up."""
    left, right, bottom, top = view.extent
    return Box(left, top, (right - left) or 1.0, (bottom - top) or 1.0)


def _panel(panel: Panel, view: View, scale: _ColourScale) -> Scene:
    extent = _extent(view)
    aspect = min(max(abs(extent.height / extent.width), 0.25), 4)
    width = min(MAP_WIDTH, MAP_HEIGHT / aspect)
    box = Box(MAP_LEFT + (MAP_WIDTH - width) / 2, 20, width, width * aspect)
    centre_x, centre_y = box.centre
    colour_bar = Box(MAP_LEFT, box.bottom + 37, MAP_WIDTH - 16 - text_width(scale.unit, FONT_SIZE), 8)

    marks: list[Mark] = [fitted(Label(centre_x, 13, panel.title, size=12), MAP_WIDTH + 16)]
    values = np.atleast_2d(floats(panel.values))
    if values.size:
        marks.append(_bitmap(box, values, scale))
    marks += [
        Clipped(box, [*_outlines(view, box), *_isolines(view, box), *_cross(view, box)]),
        Line([*box.corners(), (box.x, box.y)], MUTED, 0.6),
        *_tick_marks(extent, box),
        fitted(Label(centre_x, box.bottom + 28, view.x_label), MAP_WIDTH),
        fitted(Label(box.x - 37, centre_y, view.y_label, upright=True), box.height + 40),
        *_colour_bar(colour_bar, scale),
    ]
    return Scene(PANEL_WIDTH, colour_bar.y + 26, marks)


def _placed(x: object, y: object, view: View, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Turn places in the map's own units into pixels."""
    extent = _extent(view)
    x_share = (floats(x) - extent.x) / extent.width
    y_share = (floats(y) - extent.y) / extent.height
    return box.x + x_share * box.width, box.y + y_share * box.height


def _outlines(view: View, box: Box) -> list[Mark]:
    """Each lies on a wider white line, so that it shows on any colour."""
    white_lines: list[Mark] = []
    lines: list[Mark] = []
    width = 1.2 if view.isolines else 1.7
    for outline in view.outlines:
        for piece in unbroken(*_placed(outline.x, outline.y, view, box)):
            white_lines.append(Line(piece, WHITE, width + 0.8))
            lines.append(Line(piece, series_colour(outline.colour), width, DASHES.get(outline.style, ())))
    return [*white_lines, *lines]


def _isolines(view: View, box: Box) -> list[Mark]:
    lines: list[Mark] = []
    labels: list[Mark] = []
    taken = [np.ravel(_placed(*view.cross, view, box))] if view.cross else []
    for isoline in view.isolines:
        x, y = _placed(isoline.x, isoline.y, view, box)
        lines += [Line(piece, INK, 0.7, (2.0, 1.5) if isoline.dashed else ()) for piece in unbroken(x, y)]
        place = _label_place(np.c_[x, y], taken, box) if isoline.label else None
        if place is not None:
            taken.append(place)
            labels += _isoline_label(isoline, *place.tolist())
    return [*lines, *labels]


def _label_place(points: np.ndarray, taken: list[np.ndarray], box: Box) -> np.ndarray | None:
    """Return the point [x, y] of a line that is furthest from the other labels, if that leaves room for one."""
    room = 1.5 * LABEL_SIZE
    points = points[(np.abs(points - box.centre) < np.array([box.width, box.height]) / 2 - room / 2).all(axis=1)]
    if not len(points):
        return None
    apart = np.linalg.norm(points[:, None] - np.array([(box.x, box.y), *taken]), axis=2).min(axis=1)
    return points[apart.argmax()] if apart.max() > room else None


def _isoline_label(isoline: Isoline, x: float, y: float) -> list[Mark]:
    width = text_width(isoline.label, LABEL_SIZE) + 2
    background = Area(Box(x - width / 2, y - LABEL_SIZE / 2, width, LABEL_SIZE).corners(), WHITE, 0.85)
    return [background, Label(x, y + 0.35 * LABEL_SIZE, isoline.label, size=LABEL_SIZE)]


def _cross(view: View, box: Box) -> list[Mark]:
    if view.cross is None:
        return []
    centre = np.ravel(_placed(*view.cross, view, box))
    arms = [(centre + np.outer(CROSS_ARM, way)).tolist() for way in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    return [*(Line(arm, WHITE, 3.0) for arm in arms), *(Line(arm, RED, 1.6) for arm in arms)]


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
