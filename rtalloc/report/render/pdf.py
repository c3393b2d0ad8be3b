"""The report as a PDF. Each player starts a new sheet, and every sheet names the result that it belongs to."""

import io
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from reportlab import rl_config
from reportlab.lib.colors import HexColor
from reportlab.lib.pagesizes import A4
from reportlab.platypus import (
    BaseDocTemplate,
    CondPageBreak,
    Flowable,
    Frame,
    PageBreak,
    PageTemplate,
    Paragraph,
)
from reportlab.platypus import Table as PdfTable

from rtalloc.report.blocks import Block, Facts, Grid, Images, Table, Text
from rtalloc.report.frame import CONCERNS_TITLE, NO_CONCERNS, NOTICE, SIGNERS, SYNTHETIC, Report
from rtalloc.report.render import scene as s
from rtalloc.report.render.fonts import BOLD, REGULAR, register_fonts, text_width
from rtalloc.report.render.layout import Drawings, Figures, arranged
from rtalloc.report.render.pdf_parts import (
    MARGIN,
    SCALE,
    TEXT_WIDTH,
    Scenes,
    TextCanvas,
    markup,
    paragraph,
    style,
    tables,
)
from rtalloc.report.text import SEVERITY_WORDS, fact_text, printable

TILES_A_ROW = 6
_BOXED = {"borderPadding": 5, "leftIndent": 5, "rightIndent": 5, "spaceBefore": 11, "spaceAfter": 11}
_NO_PADDING = [(f"{side}PADDING", (0, 0), (-1, -1), 0) for side in ("LEFT", "TOP", "BOTTOM")]
TITLE = style(16, BOLD, spaceAfter=2)
HEADLINE = style(11, BOLD, spaceBefore=4)
HEADING = style(13, BOLD, spaceBefore=14, spaceAfter=3)
SUBHEADING = style(8.5, BOLD, spaceBefore=8, spaceAfter=2)
PROVED = style(8, backColor="#e8f3fa", **_BOXED)
TEXT = {
    "plain": style(8, spaceBefore=3, spaceAfter=3),
    "lead": style(9.5, spaceBefore=4, spaceAfter=4),
    "note": style(6.8, colour=s.MUTED, spaceBefore=2),
    "warning": style(8, backColor="#fff6e3", **_BOXED),
}


class _Part(Flowable):
    """Marks where a part begins, for links, the outline and the running head."""

    def __init__(self, title: str, key: str) -> None:
        super().__init__()
        self.title, self.key = printable(title), key

    def draw(self) -> None:
        self.canv.bookmarkHorizontal(self.key, 0, 10)
        self.canv.addOutlineEntry(self.title, self.key)


class _Document(BaseDocTemplate):
    def __init__(self, file: io.BytesIO, report: Report) -> None:
        frame = Frame(MARGIN, 36, TEXT_WIDTH, A4[1] - 72, 0, 0, 0, 0)
        template = PageTemplate(frames=[frame], onPageEnd=self._draw_margins)
        options = {"title": printable(report.title), "author": "", "creator": "rtalloc", "initialFontName": REGULAR}
        options["subject"] = f"result {report.result_hash}"  # where `verify` finds it
        super().__init__(file, pagesize=A4, pageTemplates=[template], **options)
        self.report, self.player = report, ""

    def afterFlowable(self, flowable: Flowable) -> None:
        if isinstance(flowable, _Part):
            self.player = flowable.title if flowable.key.startswith("page") else ""

    def _draw_margins(self, canvas: TextCanvas, _: Any) -> None:
        canvas.setFillColor(HexColor(s.MUTED))
        head = " · ".join(filter(None, [printable(self.report.title), self.player]))
        if self.page > 1:
            canvas.draw_text(MARGIN, A4[1] - 26, head, 6.5)
        canvas.draw_text(MARGIN, 24, self.report.footer, 6.5)
        canvas.draw_text(MARGIN + TEXT_WIDTH - text_width(str(self.page), 6.5), 24, str(self.page), 6.5)


def render_pdf(report: Report, draw: Drawings | None = None) -> bytes:
    register_fonts()
    rl_config.useA85 = 0  # binary streams are smaller, and much quicker to write
    file = io.BytesIO()
    _Document(file, report).build(list(_story(report, draw or Drawings())), canvasmaker=TextCanvas)
    return file.getvalue()


def _story(report: Report, draw: Drawings) -> Iterator[Flowable]:
    links = {printable(page.title): f"page-{number}" for number, page in enumerate(report.pages, 1)}
    verdict = report.verdict
    yield _Part("Decision", "decision")
    yield paragraph(report.title, TITLE)
    yield paragraph(f"{SYNTHETIC} · {report.stamp}" if report.synthetic else report.stamp, TEXT["plain"])
    yield paragraph(report.headline, HEADLINE)
    yield paragraph(CONCERNS_TITLE, SUBHEADING)
    anchors = report.anchors
    for concern in report.concerns:
        target = anchors.get(concern.link)
        link = f' <a href="#{target}" color="{s.PALETTE[0]}">See {markup(concern.link)}</a>' if target else ""
        yield _with_bold_start(f"{SEVERITY_WORDS[concern.severity]}:", f" {concern.text}", TEXT["plain"], link)
    if not report.concerns:
        yield paragraph(NO_CONCERNS, TEXT["plain"])
    proof = f" {verdict.explanation} {report.proof_scope}\n{verdict.totals}"
    yield _with_bold_start(f"{verdict.headline}.", proof, PROVED if verdict.proved else TEXT["warning"])
    yield from _blocks(draw, [*report.opening, report.allocation, *report.decision], links)

    for number, section in enumerate(report.sections, 1):
        yield from _heading(section.title, f"section-{number}")
        yield from _blocks(draw, section.blocks, links)
    for number, page in enumerate(report.pages, 1):
        yield from (PageBreak(), _Part(page.title, f"page-{number}"), paragraph(page.title, TITLE))
        yield from _blocks(draw, page.blocks, {})
    if report.pages:
        yield PageBreak()
    if report.assumptions:
        yield from _heading("Assumptions", "assumptions")
        yield from (paragraph(f"• {assumption}", TEXT["plain"]) for assumption in report.assumptions)
    for number, section in enumerate(report.audit, 1):
        yield from _heading(f"Audit trail: {section.title.lower()}", f"audit-{number}")
        yield from _blocks(draw, section.blocks, {})
    yield from _sign_off(report)


def _with_bold_start(start: str, rest: str, look: Any, link: str = "") -> Paragraph:
    return Paragraph(f'<font name="{BOLD}">{markup(start, BOLD)}</font>{markup(rest)}{link}', look)


def _heading(title: str, key: str, room: float = 210) -> list[Flowable]:
    return [CondPageBreak(room), _Part(title, key), paragraph(title, HEADING)]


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
                yield from tables(block, links, width)
                yield from _note(block.note)
            case Figures([Images() | Grid() as figure]):
                rows = list(_scene_rows(draw(figure)))
                kept = rows if isinstance(figure, Images) else rows[:1]
                yield from _subheading(figure.title, sum(row.height for row in kept))
                yield from rows
                yield from _note(figure.note)
            case Figures():
                yield _plot_row(draw, block, links)


def _tiles(facts: Facts) -> Iterator[Flowable]:
    for start in range(0, len(facts.facts), TILES_A_ROW):
        row = facts.facts[start : start + TILES_A_ROW]
        cells = [
            [paragraph(fact.label, style(6.8, colour=s.MUTED)) for fact in row],
            [paragraph(fact_text(fact), style(9, BOLD)) for fact in row],
        ]
        commands = [
            ("BACKGROUND", (0, 0), (-1, -1), HexColor("#f3f6f9")),
            ("LINEAFTER", (0, 0), (-2, -1), 4, HexColor(s.WHITE)),
            ("VALIGN", (0, 0), (-1, -1), "TOP"),
            ("BOTTOMPADDING", (0, 0), (-1, 0), 0),
            ("TOPPADDING", (0, 1), (-1, 1), 1),
        ]
        yield PdfTable(cells, TEXT_WIDTH / len(row), style=commands, splitByRow=0, spaceBefore=4, spaceAfter=4)


def _scene_rows(scenes: list[s.Scene]) -> Iterator[Scenes]:
    row: list[s.Scene] = []
    for scene in scenes:
        if row and SCALE * sum(one.width for one in [*row, scene]) > TEXT_WIDTH:
            yield Scenes(row)
            row = []
        row.append(scene)
    if row:
        yield Scenes(row)


def _plot_row(draw: Drawings, row: Figures, links: Mapping[str, str]) -> PdfTable:
    cells = [[paragraph(plot.title, SUBHEADING), Scenes(draw(plot)), *_note(plot.note)] for plot in row.blocks]
    if row.beside:
        parts = _blocks(draw, row.beside, links, TEXT_WIDTH / 2 - 6)
        cells.append([part for part in parts if not isinstance(part, CondPageBreak)])
    commands = [("VALIGN", (0, 0), (-1, -1), "TOP"), *_NO_PADDING]
    return PdfTable([cells], TEXT_WIDTH / len(cells), style=commands, hAlign="LEFT", spaceBefore=8)


def _sign_off(report: Report) -> Iterator[Flowable]:
    yield from _heading("Sign-off", "sign-off", room=230)
    yield paragraph(NOTICE, TEXT["plain"])
    yield paragraph(f"Result hash (SHA-256): {report.result_hash}", TEXT["plain"])
    commands = [("FONT", (0, 0), (-1, -1), REGULAR, 7), ("FONT", (0, 0), (0, -1), BOLD, 8)]
    widths = {label: TEXT_WIDTH * share for label, share in (("Name", 0.32), ("Date", 0.2), ("Signature", 0.32))}
    rows = [
        [signer, *(_Field(f"{signer}: {label}", width - 12) for label, width in widths.items())] for signer in SIGNERS
    ]
    yield PdfTable([["", *widths], *rows], [TEXT_WIDTH * 0.16, *widths.values()], style=commands, spaceBefore=12)


class _Field(Flowable):
    """A box to fill in, on screen or by hand."""

    def __init__(self, name: str, width: float) -> None:
        super().__init__()
        self.name, self.width, self.height = name, width, 26

    def draw(self) -> None:
        looks = {"borderWidth": 0, "fillColor": HexColor("#f3f6f9"), "fontSize": 9}
        self.canv.acroForm.textfield(
            name=self.name, tooltip=self.name, width=self.width, height=self.height, relative=True, **looks
        )
        self.canv.line(0, -1, self.width, -1)
