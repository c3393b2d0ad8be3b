"""Each kind's report in a real browser. Run with `pytest -m browser`."""

import io
import json
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright
from pypdf import PdfReader

import rtalloc
from rtalloc.core.kinds import KINDS
from tests.report.made_up import HOSTILE, made_up, write_reports
from tests.running import cli, run

pytestmark = pytest.mark.browser

# What sticks out of the window or of its figure. A wide table or timetable may scroll inside its own box.
OVERFLOWING = """() => [...document.querySelectorAll("main *")].filter((element) => {
    const box = element.getBoundingClientRect(), figure = element.tagName === "text" && element.closest("svg");
    if (figure) {
        const edge = figure.getBoundingClientRect();
        return box.left < edge.left - 2 || box.right > edge.right + 2 || box.bottom > edge.bottom + 2;
    }
    return !element.parentElement.closest(".scroll, .grid .scenes, svg") && box.right > innerWidth;
}).map((element) => element.outerHTML.slice(0, 100))"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        installed = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
        yield playwright.chromium.launch(executable_path=installed)


@pytest.fixture
def open_report(browser):
    """Open a folder's report. Any console message, error, dialog or request for another file fails the test."""
    page = browser.new_page()
    trouble = []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))

    def opened(folder, width=1280):
        address = (folder / "report.html").as_uri()
        page.on("request", lambda request: request.url.startswith((address, "data:")) or trouble.append(request.url))
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(address)
        return page

    yield opened
    page.close()
    assert trouble == []


@pytest.fixture(scope="module", params=list(KINDS))
def out(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    assert cli("init", request.param, folder / "case").exit_code == 0
    run(folder / "case" / "case.toml", folder)
    return folder / "out"


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    write_reports(made_up(folder, [*HOSTILE, "<script>alert(1)</script>", "a-very-long-name-" * 6]))
    return folder


@pytest.fixture(scope="module", params=["proton", "centre"])
def demo(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    assert cli("demo", request.param, "--out", folder).exit_code == 0
    return folder


def printed(page, paper):
    sheets = PdfReader(io.BytesIO(page.pdf(format=paper))).pages
    return [" ".join(sheet.extract_text().split()) for sheet in sheets]


def column(page, number):
    return page.locator(f"#allocation td:nth-child({number})").all_inner_texts()


def assert_nothing_overflows(page):
    page.evaluate("document.querySelectorAll('details').forEach((details) => { details.open = true; })")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.evaluate(OVERFLOWING) == []


@pytest.mark.parametrize("width", [1280, 400])
def test_a_kinds_report_fits_sorts_and_links(open_report, out, width):
    page = open_report(out, width)
    shares = json.loads((out / "result.json").read_bytes())["allocation"]
    assert column(page, 1) == [share["name"] for share in shares]
    assert page.locator("#allocation tbody tr").first.bounding_box()["y"] < 800 or width == 400
    assert_nothing_overflows(page)
    if width == 1280:
        assert page.evaluate(
            "[...document.querySelectorAll('.scroll')].every((box) => box.scrollWidth <= box.clientWidth)"
        )

    amounts = 2 if column(page, 2)[0][0].isdigit() else 3  # a centre gives the diagnosis first
    values = [float(text) for text in column(page, amounts)]
    for expected in (sorted(values), sorted(values, reverse=True)):
        page.locator("#allocation th").nth(amounts - 1).click()
        assert [float(text) for text in column(page, amounts)] == expected

    name = shares[-1]["name"]
    page.locator("#allocation").get_by_role("link", name=name, exact=True).click()
    heading = page.locator(":target h2")
    assert heading.inner_text() == name
    assert 0 <= heading.bounding_box()["y"] < 800


@pytest.mark.parametrize("width", [1280, 400])
def test_odd_names_stay_text_and_fit(open_report, hostile, width):
    page = open_report(hostile, width)
    assert column(page, 1)[: len(HOSTILE)] == HOSTILE
    assert_nothing_overflows(page)


def test_numbers_sort_as_numbers(open_report, hostile):
    page = open_report(hostile)
    page.locator("#allocation th").nth(2).click()
    page.locator("#allocation th").nth(2).click()
    assert column(page, 3)[:3] == ["101.1", "100.1", "99.1"]


def test_hovering_shows_values(open_report, hostile):
    page = open_report(hostile)
    tooltip = page.locator("#tooltip")
    sheet = page.locator("#page-1")
    sheet.locator("figure", has_text="Benefit").locator("circle[data-hover]").last.hover()
    assert tooltip.inner_text() == "<script>\nSlots: 2\nBED (Gy): 90"

    curve = sheet.locator("figure", has_text="DVH").locator("polyline[stroke='#d55e00']").first
    curve.scroll_into_view_if_needed()
    on_screen = "(line) => { const at = line.points[20].matrixTransform(line.getScreenCTM()); return [at.x, at.y]; }"
    page.mouse.move(*curve.evaluate(on_screen))
    assert tooltip.inner_text() == "Organ 1\nDose (Gy): 20\nVolume (%): 50"

    sheet.locator("image").first.hover()
    assert tooltip.inner_text() == "about 59.9 Gy"


def test_a_page_prints_alone(open_report, hostile):
    page = open_report(hostile)
    page.evaluate("() => { window.print = () => {}; }")
    page.locator("#page-2").get_by_role("button", name="Print this page").click()
    [sheet] = [sheet.extract_text() for sheet in PdfReader(io.BytesIO(page.pdf(format="A4"))).pages]
    assert [name for name in HOSTILE if name in sheet] == ["=1+1"]
    assert "5e5e5e5e5e5e" in sheet

    page.evaluate("dispatchEvent(new Event('afterprint'))")
    sheets = [sheet.extract_text() for sheet in PdfReader(io.BytesIO(page.pdf(format="A4"))).pages]
    assert [sheet.count("proton fractions.") for sheet in sheets if "proton fractions." in sheet] == [1] * 12
    assert any("limits.0.dose_gy" in sheet for sheet in sheets)  # folded on screen


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_every_printed_sheet_names_its_run_and_its_patient(open_report, demo, paper):
    result = rtalloc.read_result(demo).data
    names = [share["name"] for share in result["allocation"]]
    page = open_report(demo)
    sheets = printed(page, paper)
    assert all(f"result {result['result_hash'][:12]}" in sheet for sheet in sheets)

    # Only a patient's own sheets lie between the first patient's heading and the assumptions.
    headings = [re.search(r"(\w+) Synthetic data", sheet) for sheet in sheets]
    starts = [number for number, found in enumerate(headings) if found and found[1] in names]
    end = next(number for number, sheet in enumerate(sheets) if number > starts[-1] and "Assumptions" in sheet)
    for name, start, stop in zip(names, starts, [*starts[1:], end], strict=True):
        for sheet in sheets[start:stop]:
            assert {word for word in sheet.split() if word in names} == {name}
        if result["kind"] == "proton-bed":
            parts = ["Not approved", "Prescription", "Why not more?", "SpinalCord Dmax BED 80 Gy"]
            assert [part for part in parts if part not in sheets[start]] == []

    page.evaluate("() => { window.print = () => {}; }")
    page.locator("#page-2").get_by_role("button", name="Print this page").click()
    alone = printed(page, paper)
    assert len(alone) == starts[2] - starts[1]
    assert all(names[1] in sheet and result["result_hash"][:12] in sheet for sheet in alone)


def test_a_concerns_link_brings_its_row_into_view_and_dvhs_fit_a_phone(open_report, demo):
    page = open_report(demo, width=360)
    link = page.locator(".concerns a[href^='#row']").filter(has_text=re.compile(r"^[LP]\d+$")).first
    link.click()
    row = page.locator("tr:target")
    assert row.locator("td").first.inner_text() == link.inner_text()
    assert 50 < row.bounding_box()["y"] < 750

    letter_px = "(svg) => 11 * svg.getScreenCTM().a"
    dvhs = page.locator("svg[aria-label^='DVH']:visible").all()[:2]
    assert len(dvhs) == 2 * (demo / "proton-input").exists()
    assert all(dvh.evaluate(letter_px) > 10 for dvh in dvhs)
