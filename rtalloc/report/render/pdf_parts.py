"""The PDF's building blocks: paragraphs, tables and scenes as ReportLab flowables."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from functools import cache
from html import escape
from itertools import accumulate, zip_longest
from typing import Any, NamedTuple

from reportlab.lib.colors import HexColor
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.utils import ImageReader
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Flowable, Paragraph

from rtalloc.report.blocks import Table
from rtalloc.report.render import scene as s
from rtalloc.report.render.fonts import BOLD, REGULAR, runs, text_width, wrapped
from rtalloc.report.text import fit_widths, heading, numeric_columns, printable, row_texts

MARGIN = 42.0
TEXT_WIDTH = A4[0] - 2 * MARGIN
SCALE = TEXT_WIDTH / s.FULL_WIDTH  # points a pixel
CELL_SIZE, CELL_PADDING, ROW_PADDING, LEADING = 7.0, 4.0, 1.5, 1.3
LONGEST_WORD = 110.0  # a longer one, such as a path, may be broken
TALL_ROW_LINES = 20  # a taller row may be broken at the end of a sheet


@cache
def style(size: float, font: str = REGULAR, colour: str = s.INK, **more: Any) -> ParagraphStyle:
    return ParagraphStyle("", fontName=font, fontSize=size, leading=LEADING * size, textColor=HexColor(colour), **more)


def markup(text: str, font: str = REGULAR) -> str:
    """Return ReportLab's markup for plain text."""
    pieces = (
        escape(piece) if name == font else f'<font name="{name}">{escape(piece)}</font>'
        for name, piece in runs(printable(text), font)
    )
    return "".join(pieces).replace("\n", "<br/>")


def paragraph(text: str, look: ParagraphStyle) -> Paragraph:
    return Paragraph(markup(text, look.fontName), look)


class TextCanvas(Canvas):
    """Remembers how each text is spelt in PDF operators: that is slow, and most cells and labels recur."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._spelt: dict[tuple[str, float, str], str] = {}

    def draw_text(self, x: float, y: float, text: str, size: float, font: str = REGULAR) -> None:
        if (text, size, font) not in self._spelt:
            pen = self.beginText()
            for name, piece in runs(text, font):
                pen.setFont(name, size)
                pen.textOut(piece)
            self._spelt[text, size, font] = pen.getCode()
        self.addLiteral(f"q 1 0 0 1 {x:.2f} {y:.2f} cm {self._spelt[text, size, font]} Q")


def tables(table: Table, links: Mapping[str, str], width: float) -> Iterator["Rows"]:
    """A table that is much too wide continues underneath, with its first column repeated."""
    headings, rows, numeric = [heading(column) for column in table.columns], row_texts(table), numeric_columns(table)
    needs = [_needs(title, [row[column] for row in rows]) for column, title in enumerate(headings)]
    parts = [[0]]
    for column in range(1, len(headings)):
        if len(parts[-1]) > 1 and sum(needs[each][0] + 2 * CELL_PADDING for each in [*parts[-1], column]) > 1.1 * width:
            parts.append([0])
        parts[-1].append(column)
    for part in parts:
        widths, size = _column_widths([needs[column] for column in part], width)
        layout = _Layout(widths, [numeric[column] for column in part], size)
        body = [layout.row([row[column] for column in part], REGULAR, links.get(row[0])) for row in rows]
        yield Rows(layout, layout.row([headings[column] for column in part], BOLD, None), body)


class _Row(NamedTuple):
    lines: list[tuple[str, ...]]  # each with a text for every column
    link: str | None  # of the first cell


class _Layout(NamedTuple):
    widths: list[float]
    right_aligned: list[bool]
    size: float

    def row(self, texts: list[str], font: str, link: str | None) -> _Row:
        cells = [
            wrapped(text, width - 2 * CELL_PADDING, self.size, font)
            for text, width in zip(texts, self.widths, strict=True)
        ]
        if font == BOLD:  # headings stand on the rule
            cells = [[""] * (max(map(len, cells)) - len(cell)) + cell for cell in cells]
        return _Row(list(zip_longest(*cells, fillvalue="")), link)

    def height(self, row: _Row) -> float:
        return LEADING * self.size * len(row.lines) + 2 * ROW_PADDING


class Rows(Flowable):
    """A table of plain text, with its head on every sheet. ReportLab's own takes several times as long."""

    def __init__(self, layout: _Layout, head: _Row, body: list[_Row]) -> None:
        super().__init__()
        self.layout, self.head, self.body = layout, head, body
        self.bottoms = list(accumulate(map(layout.height, [head, *body])))
        self.width, self.height, self.spaceAfter = sum(layout.widths), self.bottoms[-1], 2

    def split(self, _width: float, room: float) -> list["Rows"]:
        """Break between rows, or within one that is too tall to keep whole."""
        count = bisect_right(self.bottoms, room) - 1
        if not 0 <= count < len(self.body):
            return []
        first, rest = self.body[:count], self.body[count:]
        fitting = int((room - self.bottoms[count] - 2 * ROW_PADDING) / (LEADING * self.layout.size))
        if len(rest[0].lines) > TALL_ROW_LINES and fitting > 0:
            lines, link = rest[0]
            first, rest = [*first, _Row(lines[:fitting], link)], [_Row(lines[fitting:], None), *rest[1:]]
        return [Rows(self.layout, self.head, rows) for rows in (first, rest)] if first else []

    def draw(self) -> None:
        canvas, (widths, right_aligned, size) = self.canv, self.layout
        for row, bottom in zip([self.head, *self.body], self.bottoms, strict=True):
            font, rule, thickness = (BOLD, s.MUTED, 0.7) if row is self.head else (REGULAR, s.RULE, 0.4)
            base = self.height - bottom
            top = base + self.layout.height(row)
            canvas.addLiteral(f"{_rgb(rule)} RG {thickness} w {_path([(0, base), (self.width, base)])} S")
            if row.link:
                canvas.linkRect("", row.link, (0, base, widths[0], top), relative=1)
            for column, (right, cell) in enumerate(zip(accumulate(widths), zip(*row.lines, strict=True), strict=True)):
                canvas.addLiteral(f"{_rgb(s.PALETTE[0] if row.link and not column else s.INK)} rg")
                for number, text in enumerate(cell):
                    if text:
                        back = CELL_PADDING + text_width(text, size, font)
                        x = right - (back if right_aligned[column] else widths[column] - CELL_PADDING)
                        canvas.draw_text(x, top - ROW_PADDING - size * (1 + LEADING * number), text, size, font)


def _needs(title: str, cells: list[str]) -> tuple[float, float, float]:
    """Return the width that a column needs for its words, for its cells' lines, and for its heading on one line."""

    def widest(texts: list[str], font: str = REGULAR) -> float:
        return max((text_width(text, CELL_SIZE, font) for text in set(texts)), default=0) + 0.5

    lines = "\n".join(cells).split("\n")
    words = max(widest(" ".join(lines).split(" ")), widest(title.split(), BOLD))
    return min(LONGEST_WORD, words), widest(lines), widest([title], BOLD)


def _column_widths(needs: list[tuple[float, float, float]], width: float) -> tuple[list[float], float]:
    """Return the widths, and a font size at which no number or short word is broken."""
    narrowest, natural, headed = zip(*needs, strict=True)
    room = width - 2 * CELL_PADDING * len(needs)
    widths = fit_widths(fit_widths(narrowest, natural, room), headed, room)
    stretch = min(room / sum(widths), 1.4)
    return [each * stretch + 2 * CELL_PADDING for each in widths], round(CELL_SIZE * min(1.0, stretch) - 0.005, 2)


class Scenes(Flowable):
    """Scenes side by side, as vectors."""

    def __init__(self, scenes: list[s.Scene]) -> None:
        super().__init__()
        self.scenes = scenes
        self.width = SCALE * sum(scene.width for scene in scenes)
        self.height = SCALE * max(scene.height for scene in scenes)

    def draw(self) -> None:
        self.canv.transform(SCALE, 0, 0, -SCALE, 0, self.height)
        self.canv.setLineJoin(1)
        for scene in self.scenes:
            _draw_marks(self.canv, scene.marks)
            self.canv.translate(scene.width, 0)


@cache
def _rgb(colour: str) -> str:
    return " ".join(f"{part:.3f}" for part in HexColor(colour).rgb())


def _path(points: s.Points) -> str:
    """Spell a path in PDF operators, several times quicker than ReportLab's path object does."""
    return " ".join([f"{x:.1f} {y:.1f} l" for x, y in points]).replace("l", "m", 1)


def _draw_marks(canvas: TextCanvas, marks: list[s.Mark]) -> None:
    for mark in marks:
        canvas.addLiteral("q")
        match mark:
            case s.Line(points, colour, width, dash):
                canvas.addLiteral(f"{_rgb(colour)} RG {width} w [{' '.join(map(str, dash))}] 0 d {_path(points)} S")
            case s.Label(x, y, text, anchor, upright, size):
                shift = {"start": 0, "middle": 0.5, "end": 1}[anchor] * text_width(text, size)
                turn = f"0 -1 -1 0 {x:.1f} {y + shift:.1f}" if upright else f"1 0 0 -1 {x - shift:.1f} {y:.1f}"
                canvas.addLiteral(f"{_rgb(s.INK)} rg {turn} cm")
                canvas.draw_text(0, 0, text, size)
            case s.Area(points, colour, opacity, _):
                canvas.saveState()
                canvas.setFillAlpha(opacity)
                canvas.addLiteral(f"{_rgb(colour)} rg {_path(points)} f")
                canvas.restoreState()
            case s.Dot(x, y, radius, colour, True, _):
                canvas.addLiteral(f"{_rgb(colour)} RG 2 w")
                canvas.circle(x, y, radius)
            case s.Dot(x, y, radius, colour, False, _):  # a line of no length, with round ends
                canvas.addLiteral(f"{_rgb(colour)} RG {2 * radius} w 1 J {_path([(x, y), (x, y)])} S")
            case s.Bitmap(box, image, _, _, _):
                canvas.transform(1, 0, 0, -1, box.x, box.y + box.height)
                canvas.drawImage(ImageReader(image.convert("RGB")), 0, 0, box.width, box.height)
            case s.Clipped(box, inside):
                canvas.addLiteral(f"{_path(box.corners())} h W n")
                _draw_marks(canvas, inside)
        canvas.addLiteral("Q")
