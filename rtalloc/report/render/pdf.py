"""The report as a PDF. Each player starts a new sheet, and every sheet names the result that it belongs to.

Sizes are in points.
"""

import io
from collections.abc import Iterable, Iterator, Mapping

from reportlab import rl_config
from reportlab.lib.colors import HexColor
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.platypus import BaseDocTemplate, CondPageBreak, Flowable, Frame, PageBreak, PageTemplate, Paragraph
from reportlab.platypus import Table as PdfTable

from rtalloc.report.blocks import Block, Facts, Grid, Images, Table, Text
from rtalloc.report.frame import CONCERNS_TITLE, NO_CONCERNS, NOTICE, SIGNERS, SYNTHETIC, Report, Verdict, linked_pieces
from rtalloc.report.render.colours import LINK, MUTED, RED, WHITE
from rtalloc.report.render.fonts import BOLD, REGULAR, register_fonts, text_width
from rtalloc.report.render.layout import Drawings, FigureRow, arranged
from rtalloc.report.render.pdf_scenes import LabelCanvas, SceneRow
from rtalloc.report.render.pdf_tables import pdf_tables
from rtalloc.report.render.pdf_text import markup, paragraph, text_style
from rtalloc.report.render.scene import FULL_WIDTH, Scene
from rtalloc.report.text import SEVERITY_WORDS, fact_text, printable

SHEET_WIDTH, SHEET_HEIGHT = A4
SIDE_MARGIN = 42.0
END_MARGIN = 36.0  # above and below the text
MARGIN_FONT_SIZE = 6.5
TEXT_WIDTH = SHEET_WIDTH - 2 * SIDE_MARGIN
POINTS_PER_PIXEL = TEXT_WIDTH / FULL_WIDTH
TILES_PER_ROW = 6
TILE_COLOUR = HexColor("#f3f6f9")

_BOXED = {"borderPadding": 5, "leftIndent": 5, "rightIndent": 5, "spaceBefore": 11, "spaceAfter": 11}
TITLE = text_style(16, BOLD, spaceAfter=2)
HEADLINE = text_style(11, BOLD, spaceBefore=4)
HEADING = text_style(13, BOLD, spaceBefore=14, spaceAfter=3)
SUBHEADING = text_style(8.5, BOLD, spaceBefore=8, spaceAfter=2)
PROVED = text_style(8, backColor="#e8f3fa", **_BOXED)
TEXT = {
    "plain": text_style(8, spaceBefore=3, spaceAfter=3),
    "lead": text_style(9.5, spaceBefore=4, spaceAfter=4),
    "note": text_style(6.8, colour=MUTED, spaceBefore=2),
    "warning": text_style(8, backColor="#fff6e3", **_BOXED),
    "harm": text_style(8, BOLD, backColor="#fdecec", **_BOXED),
}


def render_pdf(report: Report, draw: Drawings | None = None) -> bytes:
    register_fonts()
    rl_config.useA85 = 0  # binary streams are smaller, and much quicker to write
    story = list(_story(report, draw or Drawings()))
    file = io.BytesIO()
    _Document(file, report).build(story, canvasmaker=LabelCanvas)
    return file.getvalue()


class _Bookmark(Flowable):
    """Marks where a part begins, for links, the outline and the running head."""

    def __init__(self, title: str, key: str) -> None:
        super().__init__()
        self.title = printable(title)
        self.key = key

    def draw(self) -> None:
        self.canv.bookmarkHorizontal(self.key, 0, 10)
        self.canv.addOutlineEntry(self.title, self.key)


class _Document(BaseDocTemplate):
    def __init__(self, file: io.BytesIO, report: Report) -> None:
        frame = Frame(SIDE_MARGIN, END_MARGIN, TEXT_WIDTH, SHEET_HEIGHT - 2 * END_MARGIN, 0, 0, 0, 0)
        super().__init__(
            file,
            pagesize=A4,
            pageTemplates=[PageTemplate(frames=[frame], onPageEnd=self.draw_margins)],
            title=printable(report.title),
            subject=f"result {report.result_hash}",  # where `verify` finds it
            author="",
            creator="rtalloc",
            initialFontName=REGULAR,
        )
        self.report = report
        self.player = ""  # whose sheet this is

    def afterFlowable(self, flowable: Flowable) -> None:
        if isinstance(flowable, _Bookmark):
            self.player = flowable.title if flowable.key.startswith("page") else ""

    def draw_margins(self, canvas: LabelCanvas, _: BaseDocTemplate) -> None:
        canvas.setFillColor(HexColor(MUTED))
        if self.page > 1:
            running_head = " · ".join(filter(None, [printable(self.report.title), self.player]))
            canvas.draw_label(SIDE_MARGIN, SHEET_HEIGHT - 26, running_head, MARGIN_FONT_SIZE)
        canvas.draw_label(SIDE_MARGIN, 24, self.report.footer, MARGIN_FONT_SIZE)
        number = str(self.page)
        number_x = SIDE_MARGIN + TEXT_WIDTH - text_width(number, MARGIN_FONT_SIZE)
        canvas.draw_label(number_x, 24, number, MARGIN_FONT_SIZE)


def _story(report: Report, draw: Drawings) -> Iterator[Flowable]:
    links = {printable(page.title): f"page-{number}" for number, page in enumerate(report.pages, 1)}
    yield _Bookmark("Decision", "decision")
    yield paragraph(report.title, TITLE)
    yield paragraph(f"{SYNTHETIC} · {report.stamp}" if report.synthetic else report.stamp, TEXT["plain"])
    yield paragraph(report.headline, HEADLINE.clone("failing", textColor=RED) if report.falls_short else HEADLINE)
    yield from _concerns(report)
    if report.verdict:
        yield _verdict(report.verdict, report.proof_scope)
    yield from _blocks(draw, [*report.opening, report.allocation, *report.decision], links)

    for number, section in enumerate(report.sections, 1):
        yield from _heading(section.title, f"section-{number}")
        yield from _blocks(draw, section.blocks, links)

    for number, page in enumerate(report.pages, 1):
        yield PageBreak()
        yield _Bookmark(page.title, f"page-{number}")
        yield paragraph(page.title, TITLE)
        yield from _blocks(draw, page.blocks, {})
    if report.pages:
        yield PageBreak()

    if report.assumptions:
        yield from _heading("Assumptions", "assumptions")
    for assumption in report.assumptions:
        yield paragraph(f"• {assumption}", TEXT["plain"])

    for number, section in enumerate(report.audit, 1):
        yield from _heading(f"Audit trail: {section.title.lower()}", f"audit-{number}")
        yield from _blocks(draw, section.blocks, {})
    yield from _sign_off(report)


def _concerns(report: Report) -> Iterator[Flowable]:
    yield paragraph(CONCERNS_TITLE, SUBHEADING)
    if not report.concerns:
        yield paragraph(NO_CONCERNS, TEXT["plain"])
    anchors = report.anchors
    for concern in report.concerns:
        text = "".join(_linked(piece, anchor) for piece, anchor in linked_pieces(concern, anchors))
        yield _with_bold_start(f"{SEVERITY_WORDS[concern.severity]}:", text, TEXT["plain"])


def _linked(text: str, anchor: str) -> str:
    return f'<a href="#{anchor}" color="{LINK}">{markup(text)}</a>' if anchor else markup(text)


def _verdict(verdict: Verdict, proof_scope: str) -> Paragraph:
    proof = markup(f"{verdict.explanation} {proof_scope}\n{verdict.totals}")
    return _with_bold_start(f"{verdict.headline}.", proof, PROVED if verdict.proved else TEXT["warning"])


def _with_bold_start(start: str, rest_markup: str, style: ParagraphStyle) -> Paragraph:
    return Paragraph(f'<font name="{BOLD}">{markup(start, BOLD)}</font> {rest_markup}', style)


def _heading(title: str, key: str, room: float = 210) -> list[Flowable]:
    """`room` is what must still fit on the sheet, with the heading."""
    return [CondPageBreak(room), _Bookmark(title, key), paragraph(title, HEADING)]


def _subheading(title: str, room: float) -> list[Flowable]:
    """`room` is what must still fit on the sheet under it."""
    return [CondPageBreak(room + 24), paragraph(title, SUBHEADING)] if title else []


def _note(text: str) -> list[Flowable]:
    return [paragraph(text, TEXT["note"])] if text else []


def _blocks(
    draw: Drawings, blocks: Iterable[Block], links: Mapping[str, str], width: float = TEXT_WIDTH
) -> Iterator[Flowable]:
    for block in arranged(blocks):
        match block:
            case Text():
                yield paragraph(block.text, TEXT[block.style])
            case Facts():
                yield from _subheading(block.title, 40)
                yield from _tiles(block)
            case Table():
                yield from _subheading(block.title, 24 + 12 * min(len(block.rows), 6))
                yield from pdf_tables(block, links, width)
                yield from _note(block.note)
            case FigureRow([Images() | Grid() as figure]):
                rows = _scene_rows(draw(figure))
                on_one_sheet = rows if isinstance(figure, Images) else rows[:1]
                yield from _subheading(figure.title, sum(row.height for row in on_one_sheet))
                yield from rows
                yield from _note(figure.note)
            case FigureRow():
                yield _plot_row(draw, block, links)


def _tiles(facts: Facts) -> Iterator[PdfTable]:
    commands = [
        ("BACKGROUND", (0, 0), (-1, -1), TILE_COLOUR),
        ("LINEAFTER", (0, 0), (-2, -1), 4, HexColor(WHITE)),
        ("VALIGN", (0, 0), (-1, -1), "TOP"),
        ("BOTTOMPADDING", (0, 0), (-1, 0), 0),
        ("TOPPADDING", (0, 1), (-1, 1), 1),
    ]
    for start in range(0, len(facts.facts), TILES_PER_ROW):
        row = facts.facts[start : start + TILES_PER_ROW]
        labels = [paragraph(fact.label, text_style(6.8, colour=MUTED)) for fact in row]
        values = [paragraph(fact_text(fact), text_style(9, BOLD)) for fact in row]
        tile_width = TEXT_WIDTH / len(row)
        yield PdfTable([labels, values], tile_width, style=commands, splitByRow=0, spaceBefore=4, spaceAfter=4)


def _scene_rows(scenes: list[Scene]) -> list[SceneRow]:
    """Fill each row of the page with as many scenes as fit."""
    rows: list[list[Scene]] = []
    for scene in scenes:
        if rows and sum(placed.width for placed in rows[-1]) + scene.width <= FULL_WIDTH:
            rows[-1].append(scene)
        else:
            rows.append([scene])
    return [SceneRow(row, POINTS_PER_PIXEL) for row in rows]


def _plot_row(draw: Drawings, row: FigureRow, links: Mapping[str, str]) -> PdfTable:
    cells = [
        [paragraph(plot.title, SUBHEADING), SceneRow(draw(plot), POINTS_PER_PIXEL), *_note(plot.note)]
        for plot in row.blocks
    ]
    if row.beside:
        beside = _blocks(draw, row.beside, links, TEXT_WIDTH / 2 - 6)
        cells.append([flowable for flowable in beside if not isinstance(flowable, CondPageBreak)])
    commands = [
        ("VALIGN", (0, 0), (-1, -1), "TOP"),
        ("LEFTPADDING", (0, 0), (-1, -1), 0),
        ("TOPPADDING", (0, 0), (-1, -1), 0),
        ("BOTTOMPADDING", (0, 0), (-1, -1), 0),
    ]
    return PdfTable([cells], TEXT_WIDTH / len(cells), style=commands, hAlign="LEFT", spaceBefore=8)


def _sign_off(report: Report) -> Iterator[Flowable]:
    yield from _heading("Sign-off", "sign-off", room=230)
    yield paragraph(NOTICE, TEXT["plain"])
    yield paragraph(f"Result hash (SHA-256): {report.result_hash}", TEXT["plain"])
    widths = {"Name": 0.32 * TEXT_WIDTH, "Date": 0.2 * TEXT_WIDTH, "Signature": 0.32 * TEXT_WIDTH}
    rows: list[list[str | _FormField]] = [["", *widths]]
    for signer in SIGNERS:
        fields = [_FormField(f"{signer}: {label}", width - 12) for label, width in widths.items()]
        rows.append([signer, *fields])
    commands = [("FONT", (0, 0), (-1, -1), REGULAR, 7), ("FONT", (0, 0), (0, -1), BOLD, 8)]
    yield PdfTable(rows, [0.16 * TEXT_WIDTH, *widths.values()], style=commands, spaceBefore=12)


class _FormField(Flowable):
    """A box to fill in, on screen or by hand."""

    def __init__(self, name: str, width: float) -> None:
        super().__init__()
        self.name = name
        self.width = width
        self.height = 36

    def draw(self) -> None:
        self.canv.acroForm.textfield(
            name=self.name,
            tooltip=self.name,
            width=self.width,
            height=self.height,
            relative=True,
            borderWidth=0,
            fillColor=TILE_COLOUR,
            fontSize=8,
            maxlen=200,
            fieldFlags="multiline doNotScroll",  # what is typed stays in sight, and so on paper
        )
        self.canv.line(0, -1, self.width, -1)
