"""A figure as a few marks, which become both SVG and PDF vectors. Units are pixels, with y pointing down.

A report has thousands of figures, and a plotting library needs about a tenth of a second for each.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from PIL.Image import Image

from rtalloc.report.blocks import Series
from rtalloc.report.render.fonts import text_width

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c8c8c")
INK, MUTED, RULE, WHITE = "#1c2733", "#566370", "#dfe4e9", "#ffffff"
FONT_SIZE = 11.0
FULL_WIDTH = 900.0  # of the page's text
DASHES = {"dashed": (6.0, 4.0), "dotted": (1.5, 3.0)}
Points = Sequence[Sequence[float]]


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float

    def corners(self) -> Points:
        right, bottom = self.x + self.width, self.y + self.height
        return [(self.x, self.y), (right, self.y), (right, bottom), (self.x, bottom)]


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


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def floats(values: object) -> np.ndarray:
    """Return saved numbers as an array, with NaN for None."""
    return np.atleast_1d(np.array([] if values is None else values, dtype=float))


def pairs(x: np.ndarray, y: np.ndarray) -> Points:
    return np.column_stack([x, y]).tolist()


def unbroken(x: np.ndarray, y: np.ndarray) -> list[Points]:
    """Split a curve where a value is missing."""
    missing = np.flatnonzero(~np.isfinite(x + y)).tolist()
    points = pairs(x, y)
    pieces = (points[start + 1 : end] for start, end in zip([-1, *missing], [*missing, len(x)], strict=True))
    return [piece for piece in pieces if len(piece) > 1]


@lru_cache(maxsize=1024)
def ticks(low: float, high: float, count: int, whole: bool = False) -> list[tuple[float, str]]:
    """Return round values between the two, each with a text long enough to tell it from its neighbours."""
    low, high = min(low, high), max(low, high)
    values = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high))
    step = values[1] - values[0]
    values[abs(values) < 1e-6 * step] = 0
    digits = max(6, int(np.log10(abs(values).max() / step)) + 2)
    decimals = -int(np.floor(np.log10(step) + 1e-6))
    spec = f".{decimals}f" if 0 < decimals <= 4 else f".{digits}g"  # 0.800 beside 0.802
    return [(value, f"{value:{spec}}") for value in values.tolist() if low - 1e-6 * step <= value <= high + 1e-6 * step]


def fitted(label: Label, room: float) -> Label:
    """Shrink a label's letters to fit. Nothing is cut off."""
    return label._replace(size=min(label.size, label.size * room / max(1.0, text_width(label.text, label.size))))


def add_legend(scene: Scene, series: Iterable[Series]) -> None:
    """Add a key under the scene, on as many lines as it needs."""
    x = scene.width
    for text, style, index in dict.fromkeys((one.label, one.style, one.colour) for one in series if one.label):
        width = 24 + text_width(text, FONT_SIZE)
        if x + width > scene.width:
            x, scene.height = 12, scene.height + 17
        y, shade = scene.height - 8, colour(index)
        if style in ("points", "highlight"):
            scene.marks.append(Dot(x + 9, y, 5 if style == "highlight" else 3, shade, ring=style == "highlight"))
        elif style in ("band", "bars"):
            scene.marks.append(Area(Box(x + 2, y - 5, 16, 10).corners(), shade, 0.2 if style == "band" else 0.85))
        else:
            scene.marks.append(Line([(x, y), (x + 19, y)], shade, 1.8, DASHES.get(style, ())))
        scene.marks.append(fitted(Label(x + 24, y + 4, text, "start"), scene.width - x - 24))
        x += width + 10
