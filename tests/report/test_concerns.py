"""The first screen's concerns: their grouping, their order, and where their links land."""

import pytest
from bs4 import BeautifulSoup
from pypdf import PdfReader

from rtalloc.core.pages.report import build_report
from rtalloc.notices import Notice, gathered, warn
from rtalloc.report.blocks import Concern, Section, table
from rtalloc.report.render.html import render_html
from tests.report.made_up import made_up, made_up_findings, write_reports

NAMES = [f"P{number}" for number in range(1, 18)]


def with_notices(folder, notices, concerns=()):
    saved = made_up(folder, NAMES)
    saved.findings.notices[:] = notices
    findings = made_up_findings(NAMES)
    findings.concerns = list(concerns)
    findings.pages = [Section(title=name, blocks=[]) for name in NAMES]
    tables = [table(title, {"Patient": NAMES, "From": [title] * len(NAMES)}) for title in ("Doses", "Late days")]
    findings.sections = [Section(title="Courses", blocks=tables)]
    return saved, findings


def report_of(folder, notices, concerns=()):
    saved, findings = with_notices(folder, notices, concerns)
    return build_report(saved, lambda saved: findings)


def landings(report):
    """Return, by the text of each concern's links, the cells of the row that it leads to."""
    page = BeautifulSoup(render_html(report), "html.parser")
    return [
        {link.text: [cell.text for cell in page.select(f"tr{link['href']} > td")] for link in item.select("a")}
        for item in page.select(".concerns li")
    ]


def late(name, days):
    dates = ", ".join(f"2027-03-{day:02}" for day in range(1, days + 1))
    return Notice(text=f"no treatment on {dates}, so it ends {days}.0 days late.", player=name)


def test_seventeen_warnings_that_differ_in_their_figures_make_one_line_and_none_is_lost(tmp_path):
    notices = [late(name, days) for days, name in enumerate(NAMES, 1)]
    report = report_of(tmp_path, [*notices, Notice(text="The roster has no weights.")])
    assert [concern.text for concern in report.concerns] == [
        "P1: no treatment on 2027-03-01, so it ends 1.0 days late. "
        "That is one of 17 such warnings, for P1, P2, P3, P4, P5 and 12 more.",
        "The roster has no weights.",
    ]
    [in_full] = report.sections[-1].blocks
    assert in_full.rows == [[notice.player, "Check", f"N{notice.text[1:]}"] for notice in notices]
    assert [page.blocks[0].text for page in report.pages] == [row[2] for row in in_full.rows]


def test_warnings_of_other_kinds_and_pairs_stay_apart(tmp_path):
    others = [Notice(text=f"the {what} is missing.", player="P3") for what in ("dose", "plan", "target")]
    assert len(report_of(tmp_path, [late("P1", 1), late("P2", 9), *others]).concerns) == 5


def test_harm_comes_first_and_is_never_folded(tmp_path):
    harms = [Notice(text=f"{organ * 3} gets too much.", player="P2", severity="harm") for organ in "abcdefgh"]
    report = report_of(tmp_path, [late("P2", 1), *harms], [Concern(text="It is not stable.", severity="high")])
    assert [concern.severity for concern in report.concerns] == [*["harm"] * 8, "high", "medium"]
    page = BeautifulSoup(render_html(report), "html.parser")
    assert len(page.select(".concerns > ul > li")) == len(page.select(".concerns li.harm")) == 8
    assert report.pages[1].blocks[0].text == "Safety: Aaa gets too much."


def test_a_summary_names_the_gravest_first_and_links_into_its_section(tmp_path):
    with gathered() as notices:
        for name, severity in (("P1", "medium"), ("P2", "medium"), ("P11", "harm")):
            warn(f"{name.lower()} is late.", name, severity, summary="Courses end late", link="Courses")
    report = report_of(tmp_path, notices)
    [concern] = report.concerns
    assert (concern.text, concern.severity) == ("Courses end late: P11, P1 and P2.", "harm")
    assert landings(report) == [
        {name: [name, "Doses"] for name in ("P11", "P1", "P2")} | {"See Courses": ["P11", "Doses"]}
    ]


def test_each_link_lands_on_its_own_row(tmp_path):
    unread = [Notice(text=f"row {row} is not read.") for row in (4, 5, 6)]
    own = Concern(text="P12 waits 1.5 days.", link="Courses", table="Late", rows=["P1", "P12"])
    first, second, third = landings(report_of(tmp_path, [*unread, *(late(name, 2) for name in ("P7", "P9"))], [own]))
    assert first == {"P12": ["P12", "Late days"], "See Courses": ["P12", "Late days"]}
    assert second["See Warnings in full"][2] == "row 4 is not read."
    assert [cells[0] for cells in third.values()] == ["P7", "P9", "P7"]


def test_the_pdfs_links_land_on_their_rows(tmp_path):
    own = Concern(text="P3 and P15 wait.", link="Courses", table="Late", rows=["P3", "P15"])
    write_reports(*with_notices(tmp_path, [], [own]))
    reader = PdfReader(tmp_path / "report.pdf")
    for name, link in zip(own.rows, reader.pages[0]["/Annots"], strict=False):
        sheet, _, _, top, _ = link.get_object()["/Dest"]
        heights = []

        def note_height(text, outer, inner, *_, name=name, heights=heights):
            if text.split()[:1] == [name]:
                heights.append(outer[5] + inner[5])

        reader.get_page(reader.get_page_number(sheet.get_object())).extract_text(visitor_text=note_height)
        assert min(heights) == pytest.approx(top - 7, abs=4)  # the last table with that name, within a row
