"""Scenes as PDF vectors.

A report has a few hundred marks for each player, so they are written as PDF operators: ReportLab's path and text
objects take several times as long.
"""

from functools import cache
from itertools import chain
from typing import Any

from reportlab.lib.colors import HexColor
from reportlab.lib.utils import ImageReader
from reportlab.pdfgen.canvas import Canvas
from reportlab.pdfgen.pathobject import PDFPathObject
from reportlab.platypus import Flowable

from rtalloc.report.render.colours import INK
from rtalloc.report.render.fonts import REGULAR, font_runs, text_width
from rtalloc.report.render.scene import Area, Bitmap, Clipped, Dot, Label, Line, Mark, Points, Scene

_ANCHOR_SHARES = {"start": 0, "middle": 0.5, "end": 1}  # of a label's width


class LabelCanvas(Canvas):
    """Draws a label in as many fonts as it needs. Most labels recur, so it keeps their operators."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.label_operators: dict[tuple[str, float], str] = {}

    def draw_label(self, x: float, y: float, text: str, size: float) -> None:
        if (text, size) not in self.label_operators:
            text_object = self.beginText()
            for font, piece in font_runs(text, REGULAR):
                text_object.setFont(font, size)
                text_object.textOut(piece)
            self.label_operators[text, size] = text_object.getCode()
        self.addLiteral(f"q 1 0 0 1 {x:.2f} {y:.2f} cm {self.label_operators[text, size]} Q")


class SceneRow(Flowable):
    """Scenes side by side."""

    def __init__(self, scenes: list[Scene], points_per_pixel: float) -> None:
        super().__init__()
        self.scenes = scenes
        self.points_per_pixel = points_per_pixel
        self.width = points_per_pixel * sum(scene.width for scene in scenes)
        self.height = points_per_pixel * max(scene.height for scene in scenes)

    def draw(self) -> None:
        self.canv.transform(self.points_per_pixel, 0, 0, -self.points_per_pixel, 0, self.height)  # y points down
        self.canv.setLineJoin(1)
        for scene in self.scenes:
            _draw_marks(self.canv, scene.marks)
            self.canv.translate(scene.width, 0)


def _draw_marks(canvas: LabelCanvas, marks: list[Mark]) -> None:
    for mark in marks:
        canvas.addLiteral("q")
        match mark:
            case Line():
                _draw_line(canvas, mark)
            case Dot():
                _draw_dot(canvas, mark)
            case Label():
                _draw_label(canvas, mark)
            case Area():
                _draw_area(canvas, mark)
            case Bitmap():
                _draw_bitmap(canvas, mark)
            case Clipped():
                canvas.addLiteral(f"{_path(mark.box.corners())} h W n")
                _draw_marks(canvas, mark.marks)
        canvas.addLiteral("Q")


def _draw_line(canvas: Canvas, line: Line) -> None:
    dash = " ".join(map(str, line.dash))
    canvas.addLiteral(f"{_rgb(line.colour)} RG {line.width} w [{dash}] 0 d {_path(line.points)} S")


def _draw_dot(canvas: Canvas, dot: Dot) -> None:
    if dot.ring:
        canvas.addLiteral(f"{_rgb(dot.colour)} RG 2 w 1 0 0 1 {dot.x:.3f} {dot.y:.3f} cm {_circle(dot.radius)} S")
    else:  # a line of no length, with round ends
        centre = f"{dot.x:.1f} {dot.y:.1f}"
        canvas.addLiteral(f"{_rgb(dot.colour)} RG {2 * dot.radius} w 1 J {centre} m {centre} l S")


def _draw_label(canvas: LabelCanvas, label: Label) -> None:
    shift = _ANCHOR_SHARES[label.anchor] * text_width(label.text, label.size)
    if label.upright:
        matrix = f"0 -1 -1 0 {label.x:.1f} {label.y + shift:.1f}"
    else:
        matrix = f"1 0 0 -1 {label.x - shift:.1f} {label.y:.1f}"
    canvas.addLiteral(f"{_rgb(INK)} rg {matrix} cm")
    canvas.draw_label(0, 0, label.text, label.size)


def _draw_area(canvas: Canvas, area: Area) -> None:
    canvas.setFillAlpha(area.opacity)
    canvas.addLiteral(f"{_rgb(area.colour)} rg {_path(area.points)} f")
    canvas.setFillAlpha(1)  # the canvas keeps its own note of this, which "Q" does not restore


def _draw_bitmap(canvas: Canvas, bitmap: Bitmap) -> None:
    box = bitmap.box
    canvas.transform(1, 0, 0, -1, box.x, box.bottom)
    canvas.drawImage(ImageReader(bitmap.image.convert("RGB")), 0, 0, box.width, box.height)


@cache
def _rgb(colour: str) -> str:
    return " ".join(f"{part:.3f}" for part in HexColor(colour).rgb())


def _path(points: Points) -> str:
    """Move to the first point, and draw lines to the others."""
    operators = " ".join(["%.1f %.1f l"] * len(points)).replace("l", "m", 1)
    return operators % tuple(chain.from_iterable(points))


@cache
def _circle(radius: float) -> str:
    path = PDFPathObject()
    path.circle(0, 0, radius)
    return str(path.getCode())
