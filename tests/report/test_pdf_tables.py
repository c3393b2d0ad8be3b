"""Tables are read back from the PDF, with the place of each line of text."""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pytest
from PIL import ImageFont
from pypdf import PdfReader

from rtalloc.core.pages.report import build_report
from rtalloc.report.blocks import Plot, Section, table
from rtalloc.report.render.pdf import render_pdf
from tests.report.made_up import made_up, made_up_findings

FONT = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", 2048)
TEXT_RIGHT_PT = 595.3 - 42
TEXT_BOTTOM_PT = 36


class Line(NamedTuple):
    text: str
    sheet: int
    right_pt: float
    base_pt: float


def drawn(*blocks, pages=()):
    report = build_report(made_up(Path(), ["A"]), lambda saved: made_up_findings(["A"]))
    report = replace(report, sections=[Section(title="Tables", blocks=list(blocks))], pages=list(pages), audit=[])
    return PdfReader(io.BytesIO(render_pdf(report)))


def lines_matching(pattern, pdf):
    lines = []

    def note(text, page_matrix, text_matrix, font, size_pt):
        text = text.strip()
        if re.match(pattern, text):
            right_pt = page_matrix[4] + text_matrix[4] + FONT.getlength(text) * size_pt / FONT.size
            lines.append(Line(text, page.page_number, right_pt, page_matrix[5] + text_matrix[5]))

    for page in pdf.pages:
        page.extract_text(visitor_text=note)
    return lines


def test_a_long_table_keeps_every_row_and_has_its_head_on_every_sheet(monkeypatch):
    monkeypatch.setattr("rtalloc.report.render.pdf_tables.MOST_ROWS", 120)
    names = [f"row{number}" for number in range(200)]
    pdf = drawn(table("Long", {"Heading": names}))
    rows = lines_matching("row", pdf)
    assert [row.text for row in rows] == names
    sheets = {row.sheet for row in rows}
    assert len(sheets) > 2
    assert {head.sheet for head in lines_matching("Heading", pdf)} == sheets


def test_numbers_are_aligned_right():
    numbers = lines_matching(r"7+\.5$", drawn(table("Doses", {"Dose (Gy)": [7.5, 777.5, 77777.5]})))
    assert [number.right_pt for number in numbers] == pytest.approx([numbers[0].right_pt] * 3, abs=0.05)


def test_long_texts_wrap_within_the_margins_even_in_a_row_taller_than_a_sheet():
    words = [f"w{number}" for number in range(3000)]
    pdf = drawn(table("Tall", {"Count": [1, 2], "Text": [" ".join(words), "w0" * 300]}))
    lines = lines_matching(r"w\d", pdf)
    assert "".join(line.text for line in lines).replace(" ", "") == "".join(words) + "w0" * 300
    assert max(line.right_pt for line in lines) <= TEXT_RIGHT_PT
    assert min(line.base_pt for line in lines) >= TEXT_BOTTOM_PT


def test_markup_stays_text_in_a_cell_that_wraps():
    text = '<b>bold</b> &amp; <img src="x"/> </para>'
    pdf = drawn(table("Markup", {"Text": [f"{text}\nagain"]}))
    assert [line.text for line in lines_matching("<b>", pdf)] == [text]


def test_a_name_links_to_its_page_whether_it_wraps_or_not():
    names = ["Short", "Two\nlines", "Müller 李"]
    pages = [Section(title=name, blocks=[]) for name in names]
    pdf = drawn(table("Names", {"Patient": [*names, "No page"]}), pages=pages)
    links = [link.get_object() for page in pdf.pages for link in page.get("/Annots", [])]
    targets = [link["/Dest"][0] for link in links if link["/Subtype"] == "/Link"]
    texts = {page.indirect_reference: " ".join(page.extract_text().split()) for page in pdf.pages}
    for name, target in zip(names, targets, strict=True):
        assert texts[target].startswith(" ".join(name.split()))


def test_a_narrow_table_that_is_longer_than_a_sheet_can_follow_a_plot():
    plot = Plot(title="Plot", x_label="x", y_label="y", series=[])
    names = [f"row{number}" for number in range(80)]
    rows = lines_matching("row", drawn(plot, table("Narrow", {"Heading": names})))
    assert [row.text for row in rows] == names
