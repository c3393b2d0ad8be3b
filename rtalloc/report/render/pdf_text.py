"""Plain text as ReportLab's paragraphs. Sizes are in points."""

from functools import cache
from html import escape
from typing import Any

from reportlab.lib.colors import HexColor
from reportlab.lib.styles import ParagraphStyle
from reportlab.platypus import Paragraph

from rtalloc.report.render.colours import INK
from rtalloc.report.render.fonts import REGULAR, font_runs
from rtalloc.report.text import printable

LEADING = 1.3  # a line's height, in font sizes


@cache
def text_style(size: float, font: str = REGULAR, colour: str = INK, **more: Any) -> ParagraphStyle:
    return ParagraphStyle("", fontName=font, fontSize=size, leading=LEADING * size, textColor=HexColor(colour), **more)


def markup(text: str, font: str = REGULAR) -> str:
    """Return ReportLab's markup for plain text."""
    pieces = [
        escape(piece) if name == font else f'<font name="{name}">{escape(piece)}</font>'
        for name, piece in font_runs(printable(text), font)
    ]
    return "".join(pieces).replace("\n", "<br/>")


def paragraph(text: str, style: ParagraphStyle) -> Paragraph:
    return Paragraph(markup(text, style.fontName), style)
