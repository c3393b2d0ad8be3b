"""A table block as ReportLab's tables. Sizes are in points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from reportlab.lib.colors import HexColor
from reportlab.lib.enums import TA_LEFT, TA_RIGHT
from reportlab.platypus import LongTable, Paragraph

from rtalloc.report.blocks import Table
from rtalloc.report.render.colours import INK, LINK, MUTED, RED, RULE
from rtalloc.report.render.fonts import BOLD, REGULAR, can_spell, text_width
from rtalloc.report.render.pdf_text import LEADING, markup, text_style
from rtalloc.report.text import fit_widths, heading, numeric_columns, row_texts

FAILING_TINT = "#fdeaea"
FONT_SIZE = 7.0
SIDE_PADDING = 4.0
ROW_PADDING = 1.5
LONGEST_WORD = 110.0  # a longer one, such as a path, may be broken
MOST_OVERFLOW = 1.1  # a table up to this much too wide gets smaller letters
MOST_STRETCH = 1.4  # of a narrow table's columns
MOST_ROWS = 1000  # ReportLab's time grows with the square of a table's rows
LEAST_ROW_PIECE = 20.0  # two lines, of a row that is broken at the end of a sheet


@dataclass(frozen=True)
class _Column:
    heading: str
    texts: list[str]
    is_numeric: bool
    word_width: float  # so that no number or short word is broken
    line_width: float  # so that no cell wraps
    heading_width: float  # so that the heading does not wrap
    anchors: Sequence[str] = ()  # by row, for links to land on
    failing: Sequence[bool] = ()  # by row


def pdf_tables(table: Table, links: Mapping[str, str], width: float) -> list[LongTable]:
    """`links` says where a name in the first column leads."""
    rows = row_texts(table)
    columns = [
        _measured_column(heading(column), [row[index] for row in rows], is_numeric)
        for index, (column, is_numeric) in enumerate(zip(table.columns, numeric_columns(table), strict=True))
    ]
    failing = [row in table.failing for row in range(len(rows))]
    columns = [replace(column, failing=failing) for column in columns]
    columns[0] = replace(columns[0], anchors=[table.anchors.get(row, "") for row in range(len(rows))])
    return [_long_table(piece, links, width) for part in _split_columns(columns, width) for piece in _split_rows(part)]


def _measured_column(title: str, texts: list[str], is_numeric: bool) -> _Column:
    lines = "\n".join(texts).split("\n")
    words = " ".join(lines).split(" ")
    word_width = min(LONGEST_WORD, max(_widest(words, REGULAR), _widest(title.split(), BOLD)))
    return _Column(title, texts, is_numeric, word_width, _widest(lines, REGULAR), _widest([title], BOLD))


def _widest(texts: list[str], font: str) -> float:
    return max((text_width(text, FONT_SIZE, font) for text in set(texts)), default=0) + 0.5


def _split_columns(columns: list[_Column], width: float) -> list[list[_Column]]:
    """A table that is much too wide continues underneath, with its first column repeated."""
    parts = [columns[:2]]
    for column in columns[2:]:
        least_width = sum(member.word_width + 2 * SIDE_PADDING for member in [*parts[-1], column])
        if least_width > MOST_OVERFLOW * width:
            parts.append([replace(columns[0], anchors=())])
        parts[-1].append(column)
    return parts


def _split_rows(columns: list[_Column]) -> list[list[_Column]]:
    """A very long table continues underneath, with its head repeated."""
    starts = range(0, len(columns[0].texts), MOST_ROWS) or [0]
    return [[_some_rows(column, slice(start, start + MOST_ROWS)) for column in columns] for start in starts]


def _some_rows(column: _Column, rows: slice) -> _Column:
    return replace(column, texts=column.texts[rows], anchors=column.anchors[rows], failing=column.failing[rows])


def _widths_and_font_size(columns: list[_Column], width: float) -> tuple[list[float], float]:
    """Return each column's room for text, and a font size at which no number or short word is broken."""
    room = width - 2 * SIDE_PADDING * len(columns)
    widths = [column.word_width for column in columns]
    widths = fit_widths(widths, [column.line_width for column in columns], room)
    widths = fit_widths(widths, [column.heading_width for column in columns], room)
    stretch = min(room / sum(widths), MOST_STRETCH)
    font_size = round(FONT_SIZE * min(1.0, stretch) - 0.005, 2)  # rounded down
    return [stretch * text_room for text_room in widths], font_size


def _long_table(columns: list[_Column], links: Mapping[str, str], width: float) -> LongTable:
    text_rooms, font_size = _widths_and_font_size(columns, width)
    by_column = [
        _cells(column, text_room, font_size, links if column is columns[0] else {})
        for column, text_room in zip(columns, text_rooms, strict=True)
    ]
    rows = list(zip(*by_column, strict=True))
    line_height = LEADING * font_size + 2 * ROW_PADDING
    return LongTable(
        rows,
        colWidths=[text_room + 2 * SIDE_PADDING for text_room in text_rooms],
        rowHeights=[None if Paragraph in map(type, row) else line_height for row in rows],  # measuring is slow
        style=_commands(columns, font_size, links),
        repeatRows=1,
        splitInRow=LEAST_ROW_PIECE,
        hAlign="LEFT",
        spaceAfter=2,
    )


def _cells(column: _Column, room: float, font_size: float, links: Mapping[str, str]) -> list[str | Paragraph]:
    """Return a column's cells, with the heading first. A string is drawn several times quicker than a paragraph."""
    alignment = TA_RIGHT if column.is_numeric else TA_LEFT
    cells: list[str | Paragraph] = []
    anchors = dict(enumerate(column.anchors, 1))
    for row, text in enumerate([column.heading, *column.texts]):
        font = REGULAR if row else BOLD
        anchor = f'<a name="{anchors[row]}"/>' if anchors.get(row) else ""
        if not anchor and "\n" not in text and can_spell(text, font) and text_width(text, font_size, font) <= room:
            cells.append(text)
        else:
            colour = LINK if row and text in links else INK
            if row and column.failing[row - 1]:
                colour = RED
            style = text_style(font_size, font, colour, alignment=alignment)
            cells.append(Paragraph(anchor + markup(text, font), style))
    return cells


def _commands(columns: list[_Column], font_size: float, links: Mapping[str, str]) -> list[tuple[Any, ...]]:
    """Return ReportLab's style commands. Each names a first and a last cell, as (column, row)."""
    whole = (0, 0), (-1, -1)
    head = (0, 0), (-1, 0)
    body = (0, 1), (-1, -1)
    commands: list[tuple[Any, ...]] = [
        ("FONT", *head, BOLD, font_size, LEADING * font_size),
        ("FONT", *body, REGULAR, font_size, LEADING * font_size),
        ("TEXTCOLOR", *whole, HexColor(INK)),
        ("VALIGN", *body, "TOP"),
        ("LEFTPADDING", *whole, SIDE_PADDING),
        ("RIGHTPADDING", *whole, SIDE_PADDING),
        ("TOPPADDING", *whole, ROW_PADDING),
        ("BOTTOMPADDING", *whole, ROW_PADDING),
        ("LINEBELOW", *body, 0.4, HexColor(RULE)),
        ("LINEBELOW", *head, 0.7, HexColor(MUTED)),
    ]
    for index, column in enumerate(columns):
        if column.is_numeric:
            commands.append(("ALIGN", (index, 0), (index, -1), "RIGHT"))
    for row, name in enumerate(columns[0].texts, 1):
        if columns[0].failing[row - 1]:
            commands.append(("TEXTCOLOR", (0, row), (-1, row), HexColor(RED)))
            commands.append(("BACKGROUND", (0, row), (-1, row), HexColor(FAILING_TINT)))
        if name in links:
            commands.append(("DESTINATION", (0, row), (0, row), links[name]))
            commands.append(("TEXTCOLOR", (0, row), (0, row), HexColor(LINK)))
    return commands
