"""A figure as a few marks, which become both SVG and PDF vectors. Units are pixels, with y pointing down.

A report has thousands of figures, and a plotting library needs about a tenth of a second for each.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from PIL.Image import Image

from rtalloc.report.blocks import Series
from rtalloc.report.render.colours import series_colour
from rtalloc.report.render.fonts import text_width

FONT_SIZE = 11.0
FULL_WIDTH = 900.0  # of the page's text
DASHES = {"dashed": (6.0, 4.0), "dotted": (1.5, 3.0)}
BAND_OPACITY = 0.2
BAR_OPACITY = 0.85
Points = Sequence[Sequence[float]]  # [point, (x, y)]


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.x + self.width

    @property
    def bottom(self) -> float:
        return self.y + self.height

    @property
    def centre(self) -> tuple[float, float]:
        return self.x + self.width / 2, self.y + self.height / 2

    def corners(self) -> Points:
        return [(self.x, self.y), (self.right, self.y), (self.right, self.bottom), (self.x, self.bottom)]


class Line(NamedTuple):
    points: Points
    colour: str
    width: float = 1.0
    dash: tuple[float, ...] = ()


class Area(NamedTuple):
    points: Points
    colour: str
    opacity: float = 1.0
    hover: str = ""


class Dot(NamedTuple):
    x: float
    y: float
    radius: float
    colour: str
    ring: bool = False
    hover: str = ""


class Label(NamedTuple):
    x: float
    y: float  # of the baseline
    text: str
    anchor: Literal["start", "middle", "end"] = "middle"
    upright: bool = False  # reads from the bottom up
    size: float = FONT_SIZE


class Bitmap(NamedTuple):
    """A palette image. For hovering, its levels 0 to 254 run from `low` to `high`; 255 is no value."""

    box: Box
    image: Image
    low: float
    high: float
    unit: str


class Readout(NamedTuple):
    """Invisible: what hovering near a curve shows."""

    label: str
    points: Points
    values: Points


class Clipped(NamedTuple):
    box: Box
    marks: list["Mark"]


Mark = Line | Area | Dot | Label | Bitmap | Readout | Clipped


@dataclass
class Scene:
    width: float
    height: float
    marks: list[Mark] = field(default_factory=list)
    axis_labels: tuple[str, str] = ("", "")  # for hovering


def floats(values: object) -> np.ndarray:
    """Return saved numbers as an array of at least one dimension, with NaN for None."""
    return np.atleast_1d(np.array([] if values is None else values, dtype=float))


def pairs(x: np.ndarray, y: np.ndarray) -> Points:
    """Join two arrays, each [point]."""
    return list(zip(x.tolist(), y.tolist(), strict=True))


def unbroken(x: np.ndarray, y: np.ndarray) -> list[Points]:
    """Split a curve where a value is missing. `x` and `y` are [point]."""
    missing = np.flatnonzero(~np.isfinite(x + y)).tolist()
    points = pairs(x, y)
    pieces = [points[start + 1 : end] for start, end in zip([-1, *missing], [*missing, len(x)], strict=True)]
    return [piece for piece in pieces if len(piece) > 1]


def fitted(label: Label, room: float) -> Label:
    """Shrink a label's letters to fit. Nothing is cut off."""
    width = max(1.0, text_width(label.text, label.size))
    return label._replace(size=min(label.size, label.size * room / width))


def add_legend(scene: Scene, all_series: Iterable[Series]) -> None:
    """Add a legend under the scene, on as many lines as it needs."""
    entries = dict.fromkeys((series.label, series.style, series.colour) for series in all_series if series.label)
    x = scene.width  # so that the first entry starts a line
    for text, style, colour_index in entries:
        width = 24 + text_width(text, FONT_SIZE)
        if x + width > scene.width:
            x = 12
            scene.height += 17
        y = scene.height - 8
        scene.marks.append(_legend_symbol(x, y, style, series_colour(colour_index)))
        scene.marks.append(fitted(Label(x + 24, y + 4, text, "start"), scene.width - x - 24))
        x += width + 10


def _legend_symbol(x: float, y: float, style: str, colour: str) -> Mark:
    if style == "points":
        return Dot(x + 9, y, 3, colour)
    if style == "highlight":
        return Dot(x + 9, y, 5, colour, ring=True)
    if style in ("band", "bars"):
        opacity = BAND_OPACITY if style == "band" else BAR_OPACITY
        return Area(Box(x + 2, y - 5, 16, 10).corners(), colour, opacity)
    return Line([(x, y), (x + 19, y)], colour, 1.8, DASHES.get(style, ()))
