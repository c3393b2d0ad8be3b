"""The PDF's building blocks: paragraphs, tables and scenes as ReportLab flowables."""

from collections.abc import Iterator, Mapping
from functools import cache
from html import escape
from typing import Any

from reportlab.lib.colors import HexColor
from reportlab.lib.enums import TA_LEFT, TA_RIGHT
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.utils import ImageReader
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Flowable, Paragraph
from reportlab.platypus import Table as PdfTable

from rtalloc.formats.findings import Table
from rtalloc.reports import scene as s
from rtalloc.reports.fonts import BOLD, REGULAR, runs, text_width
from rtalloc.reports.text import fit_widths, heading, numeric_columns, printable, row_texts

MARGIN = 42.0
TEXT_WIDTH = A4[0] - 2 * MARGIN
SCALE = TEXT_WIDTH / s.FULL_WIDTH  # points a pixel
CELL_SIZE, CELL_PADDING = 7.0, 4.0
LONGEST_WORD = 110.0  # a longer one, such as a path, may be broken
ROWS_A_TABLE = 240  # ReportLab copies the rest of a table at each page break, so long ones are given to it in parts


@cache
def style(size: float, font: str = REGULAR, colour: str = s.INK, **more: Any) -> ParagraphStyle:
    return ParagraphStyle("", fontName=font, fontSize=size, leading=1.3 * size, textColor=HexColor(colour), **more)


def markup(text: str, font: str = REGULAR) -> str:
    """Return ReportLab's markup for plain text."""
    pieces = (
        escape(piece) if name == font else f'<font name="{name}">{escape(piece)}</font>'
        for name, piece in runs(printable(text), font)
    )
    return "".join(pieces).replace("\n", "<br/>")


def paragraph(text: str, look: ParagraphStyle) -> Paragraph:
    return Paragraph(markup(text, look.fontName), look)


def draw_text(canvas: Canvas, x: float, y: float, text: str, size: float) -> None:
    pen = canvas.beginText(x, y)
    for font, piece in runs(text):
        pen.setFont(font, size)
        pen.textOut(piece)
    canvas.drawText(pen)


def tables(table: Table, links: Mapping[str, str], width: float) -> Iterator[PdfTable]:
    """A table that is much too wide continues underneath, with its first column repeated."""
    headings, rows, numeric = [heading(column) for column in table.columns], row_texts(table), numeric_columns(table)
    needs = [_needs(title, [row[column] for row in rows]) for column, title in enumerate(headings)]
    parts = [[0]]
    for column in range(1, len(headings)):
        if len(parts[-1]) > 1 and sum(needs[each][0] + 2 * CELL_PADDING for each in [*parts[-1], column]) > 1.1 * width:
            parts.append([0])
        parts[-1].append(column)
    for part in parts:
        texts = [[row[column] for column in part] for row in [headings, *rows]]
        widths, size = _column_widths([needs[column] for column in part], width)
        yield from _table_part(texts, [numeric[column] for column in part], widths, size, links)


def _table_part(
    texts: list[list[str]], numeric: list[bool], widths: list[float], size: float, links: Mapping[str, str]
) -> Iterator[PdfTable]:
    headings, *rows = texts
    sides = [TA_RIGHT if right else TA_LEFT for right in numeric]

    def cell(text: str, column: int, link: str | None) -> str | Paragraph:
        look = style(size, alignment=sides[column])
        if link:
            return Paragraph(f'<a href="#{link}" color="{s.PALETTE[0]}">{markup(text)}</a>', look)
        fits = max(text_width(line, size) for line in text.split("\n")) <= widths[column] - 2 * CELL_PADDING + 0.01
        return text if fits and runs(text) == [(REGULAR, text)] else paragraph(text, look)  # strings are much quicker

    commands = [
        ("FONT", (0, 0), (-1, -1), REGULAR, size, 1.3 * size),
        ("TEXTCOLOR", (0, 0), (-1, -1), HexColor(s.INK)),
        ("VALIGN", (0, 0), (-1, 0), "BOTTOM"),
        ("VALIGN", (0, 1), (-1, -1), "TOP"),
        ("LINEBELOW", (0, 1), (-1, -1), 0.4, HexColor(s.RULE)),
        ("LINEBELOW", (0, 0), (-1, 0), 0.7, HexColor(s.MUTED)),
        *((f"{side}PADDING", (0, 0), (-1, -1), CELL_PADDING) for side in ("LEFT", "RIGHT")),
        *((f"{side}PADDING", (0, 0), (-1, -1), 1.5) for side in ("TOP", "BOTTOM")),
        *(("ALIGN", (column, 0), (column, -1), "RIGHT") for column, right in enumerate(numeric) if right),
    ]
    for start in range(0, max(1, len(rows)), ROWS_A_TABLE):
        cells: list[list[Any]] = [
            [paragraph(text, style(size, BOLD, alignment=side)) for text, side in zip(headings, sides, strict=True)]
        ]
        for row in rows[start : start + ROWS_A_TABLE]:
            cells.append([cell(text, column, None if column else links.get(text)) for column, text in enumerate(row)])
        # Only a row that may be taller than a sheet is split.
        tall = any(
            len(text) * size > 30 * widths[column]
            for row in rows[start : start + ROWS_A_TABLE]
            for column, text in enumerate(row)
        )
        yield PdfTable(cells, widths, style=commands, repeatRows=1, hAlign="LEFT", splitInRow=int(tall), spaceAfter=2)


def _needs(title: str, cells: list[str]) -> tuple[float, float, float]:
    """Return the width that a column needs for its words, for its cells' lines, and for its heading on one line."""

    def widest(texts: list[str], font: str = REGULAR) -> float:
        return max((text_width(text, CELL_SIZE, font) for text in texts), default=0) + 0.5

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


def _draw_marks(canvas: Canvas, marks: list[s.Mark]) -> None:
    for mark in marks:
        canvas.addLiteral("q")
        match mark:
            case s.Line(points, colour, width, dash):
                canvas.addLiteral(f"{_rgb(colour)} RG {width} w [{' '.join(map(str, dash))}] 0 d {_path(points)} S")
            case s.Label(x, y, text, anchor, upright, size):
                shift = {"start": 0, "middle": 0.5, "end": 1}[anchor] * text_width(text, size)
                turn = f"0 -1 -1 0 {x:.1f} {y + shift:.1f}" if upright else f"1 0 0 -1 {x - shift:.1f} {y:.1f}"
                canvas.addLiteral(f"{_rgb(s.INK)} rg {turn} cm")
                draw_text(canvas, 0, 0, text, size)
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
