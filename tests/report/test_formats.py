import csv
import gc
import io
import json
import zipfile

import pydicom
import pytest
from openpyxl import load_workbook
from pypdf import PdfReader
from rich.console import Console

from rtalloc.bed.sample.liver import write_dicom
from rtalloc.core.pages.report import build_report
from rtalloc.formats.sheets import unguard
from rtalloc.notices import Notice
from rtalloc.report.blocks import Column, Facts, Section, Table
from rtalloc.report.render.html import render_html
from rtalloc.report.render.terminal import print_blocks
from rtalloc.report.text import digits_apart
from tests.report.made_up import HOSTILE, made_up, made_up_findings, write_reports
from tests.report.reading import Html, pdf_sheets, read_html
from tests.running import cli
from tests.tampering import failures

LIVER_CASE = """
kind = "proton-bed"
cohort = "cohort"
slots = 1
fractions = { min_total = 5, max_total = 5, dose_gy = [1.5, 8.0] }
target = { structure = "GTV", alpha_beta_gy = 10 }
limits = [{ structure = "SpinalCord", metric = "Dmax", bed_gy = 80, alpha_beta_gy = 2 }]
"""


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    write_reports(made_up(folder, HOSTILE))
    return folder


@pytest.fixture(scope="module")
def hostile_sheets(hostile):
    return pdf_sheets(hostile)


def test_names_and_numbers_agree_in_every_format(tmp_path):
    names = [name for name in HOSTILE if name != "#N/A"]
    with (tmp_path / "table.csv").open("w", encoding="utf-8", newline="") as file:
        rows = [[name, *((i + 11) / 0.7 / (k + 1) for k in range(4))] for i, name in enumerate(names)]
        csv.writer(file).writerows([["name", 0, 1, 2, 3], *rows])
    (tmp_path / "case.toml").write_text('kind = "table"\ntable = "table.csv"\nbudget = 13\nunit = "Gy"', "utf-8")
    out = tmp_path / "out"
    terminal = " ".join(cli("run", tmp_path / "case.toml", "--out", out).stdout.split())

    result = json.loads((out / "result.json").read_bytes())
    digits = json.loads((out / "case.json").read_bytes())["terms"]["digits"]
    shares = [(share["name"], share["amount"], share["value"]) for share in result["allocation"]]
    assert [name for name, _, _ in shares] == names
    sheet = list(csv.reader(io.StringIO((out / "allocation.csv").read_text(encoding="utf-8-sig"))))[1:]
    assert [(unguard(name), int(amount), float(value)) for name, amount, value in sheet] == shares
    assert not any(row[0].startswith("=") for row in sheet)
    header, *cells = load_workbook(out / "report.xlsx")["Allocation"].values
    assert header == ("Player", "Items", "Cost (Gy)")
    assert cells == [(name, amount, pytest.approx(value, rel=1e-15)) for name, amount, value in shares]

    shown = [[name, str(amount), f"{value:.{digits}f}"] for name, amount, value in shares]
    html = read_html(out)
    pdf = pdf_sheets(out)
    assert html.tables[0][1:] == shown
    for text in (terminal, pdf[0]):
        assert " ".join(" ".join(row) for row in shown) in text
    for text in (terminal, pdf[0], "".join(html.texts)):
        assert f"Total cost: {result['objective']:.{digits}f} Gy" in text
    assert result["result_hash"] in pdf[-1]
    assert result["result_hash"] in html.texts
    assert failures(out) == ""


def test_no_patient_name_or_birth_date_reaches_a_report_the_terminal_or_the_store(tmp_path):
    write_dicom(tmp_path / "cohort" / "A", 1)
    for path in (tmp_path / "cohort").rglob("*.dcm"):
        dataset = pydicom.dcmread(path)
        dataset.PatientName = "Quackenbush^Zebedee"
        dataset.PatientBirthDate = "19370814"
        dataset.save_as(path)
    (tmp_path / "case.toml").write_text(LIVER_CASE, encoding="utf-8")
    out = tmp_path / "out"
    runs = [cli("run", tmp_path / "case.toml", "--out", out), cli("verify", out)]
    assert [done.exit_code for done in runs] == [0, 0]

    cells = [str(row) for sheet in load_workbook(out / "report.xlsx") for row in sheet.values]
    files = [path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".dcm"]
    assert tmp_path / "case.sqlite" in files
    contents = [path.read_bytes().decode("latin-1") for path in files]
    everything = " ".join([*cells, *pdf_sheets(out), *contents, *(done.output for done in runs)])
    assert str(dataset.SOPInstanceUID) in " ".join(cells)
    for secret in ("Quackenbush", "Zebedee", "19370814", "1937-08-14"):
        assert secret not in everything


def test_names_stay_text_in_html_and_svg(hostile):
    html = read_html(hostile)
    tags = [tag for tag, _ in html.tags]
    assert (tags.count("script"), tags.count("img")) == (1, 0)
    for name in HOSTILE:
        assert html.texts.count(name) >= 6  # the table, timetable, heading, two legends and the audit trail
        assert any(attributes.get("data-hover", "").startswith(f"{name}\n") for _, attributes in html.tags)


def test_html_links_lead_to_their_pages_and_nowhere_else(hostile):
    tags = read_html(hostile).tags
    places = {f"#{attributes['id']}" for _, attributes in tags if "id" in attributes}
    targets = {attributes[key] for _, attributes in tags for key in ("href", "src") if key in attributes}
    assert {f"#page-{number + 1}" for number in range(len(HOSTILE))} <= targets
    assert all(target in places or target.startswith("data:") for target in targets - {"report.pdf"})


def test_each_pdf_sheet_holds_one_player_and_names_its_result(hostile_sheets):
    own = [sheet for sheet in hostile_sheets if "gets 2 proton fractions" in sheet]
    assert [[name for name in HOSTILE if name in sheet] for sheet in own] == [[name] for name in HOSTILE]
    assert all("Synthetic data" in sheet and "result 5e5e5e5e5e5e" in sheet for sheet in hostile_sheets)


def test_the_frame_is_complete_and_says_medical_device_once(hostile, hostile_sheets):
    book = load_workbook(hostile / "report.xlsx")
    cells = " ".join(str(value) for sheet in book for row in sheet.values for value in row)
    for text in ("".join(read_html(hostile).texts), " ".join(hostile_sheets), cells):
        assert text.count("medical device") == 1
        for part in ("ab" * 32, "UID: 1.2.3.4", "limits.0.dose_gy", "20.25", "Plans are rescaled", "Approved by"):
            assert part in text
        assert all(f"Look at this ({number})" in text for number in range(6))
        order = ["Everyone gets two", "Before you sign", "A plan is scaled far", "look at this", "No other allocation"]
        assert sorted(order, key=text.index) == order


def test_the_workbook_has_numbers_and_no_formula(hostile):
    book = load_workbook(hostile / "report.xlsx")
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
    assert list(book["Limits"].values)[:3] == [
        ("Patient", "Limit", "BED (Gy)", "Binds"),
        ("<script>", "Organ of <script>", 28.891, "yes"),
        ("<script>", "Cord", None, "no"),
    ]
    assert list(book["All evaluations"].values)[3:5] == [("=1+1", 0, 80), ("=1+1", 2, 91.123456)]
    assert all(cell.alignment.wrap_text for row in book["Inputs"] for cell in row if "\n" in str(cell.value))
    with zipfile.ZipFile(hostile / "report.xlsx") as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())


def test_awkward_content_is_written_whole(tmp_path):
    names = ["bell\a\x1b[2J", "x" * 400, "김민준 さくら", "नमस्ते 🙂", "two\nlines", "007"]
    saved = made_up(tmp_path, names)
    findings = made_up_findings(names)
    saved.findings.notices += [Notice(text=f"Warning {number}.") for number in range(150)]
    wide = Table(
        title="Wide", columns=[Column(label=f"Budget {n}") for n in range(90)], rows=[["first", *[1234.5] * 89]]
    )
    tall = Table(title="Tall", columns=[Column(label="Text")], rows=[["word " * 4000 + "last"]])
    empty = Table(title="a/b: [c]?", columns=[Column(label="Nothing")], rows=[])
    findings.sections.append(Section(title="History", blocks=[wide, tall, empty, Facts(facts=[])]))
    write_reports(saved, findings)
    text = " ".join(pdf_sheets(tmp_path))
    assert all(part in text for part in ["김민준 さくら", "[U+1F642]", "Warning 149.", "word last"])
    assert text.count("1234.5") == 89
    assert text.count("first 1234.5") > 3  # in parts, rather than in tiny letters
    shown = [row[0] for row in load_workbook(tmp_path / "report.xlsx")["Allocation"].values][1:]
    assert shown == ["bell\ufffd\ufffd[2J", *names[1:]]


def test_a_report_says_what_it_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr("rtalloc.core.pages.report.MOST_PAGES", 1)
    monkeypatch.setattr("rtalloc.core.pages.audit.LISTED_EVALUATIONS", 3)
    write_reports(made_up(tmp_path, ["A", "B"]))
    for text in ("".join(read_html(tmp_path).texts), " ".join(pdf_sheets(tmp_path))):
        assert text.count("gets 2 proton fractions") == 1
        assert "Only the first 1 patients have a page" in text
        assert "the first 3 of 4" in text


@pytest.mark.parametrize("columns", [3, 7, 16])
def test_the_terminal_cuts_nothing_at_80_columns(columns):
    row = ["[red]a-rather-long-name[/red]\x1b", *(1000.25 + number for number in range(columns - 1))]
    headings = [Column(label=f"Dose number{number}", unit="Gy", digits=2) for number in range(columns)]
    file = io.StringIO()
    print_blocks(Console(file=file, width=80), [Table(title="[b]Title", columns=headings, rows=[row])])
    words = file.getvalue().split()
    assert words[0] == "[b]Title"
    assert words[-columns:] == ["[red]a-rather-long-name[/red]\ufffd", *map(str, row[1:])]
    assert all(f"number{number}" in words for number in range(columns))
    assert columns > 3 or max(map(len, file.getvalue().splitlines())) <= 80


def test_a_warning_that_players_share_is_one_concern_with_a_link_and_no_backticks(tmp_path):
    names = list("ABCDEFGH")
    saved = made_up(tmp_path, names, status="stopped", stop_reason="limit")
    saved.findings.notices = [Notice(text="set `key`.", player=name, severity="low") for name in names]
    html = Html(render_html(build_report(saved, lambda saved: made_up_findings(names))))
    text = " ".join("".join(html.texts).split())
    assert "Important Stopped early: not proved best" in text.partition("A plan is scaled far")[0]
    assert "Note A, B, C, D, E and 3 more: set “key”. See Warnings in full" in text
    assert "`" not in text.partition("use strict")[0]


def test_garbage_is_collected_again_after_drawing_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("rtalloc.report.render.files.render_html", lambda report, draw: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_reports(made_up(tmp_path, ["A"]))
    assert gc.isenabled()


@pytest.mark.parametrize(
    ("one", "other", "digits"), [(4.664, 4.667, 2), (4.661, 4.664, 3), (1.0, 2.0, 1), (0.3, 0.1 + 0.2, 1)]
)
def test_a_near_tie_gets_the_digits_that_tell_it_apart(one, other, digits):
    assert digits_apart(one, other, 1) == digits


def test_a_sign_off_is_typed_only_where_it_lasts_and_a_long_name_has_room(hostile):
    tags = read_html(hostile).tags
    assert ("a", {"href": "report.pdf"}) in tags and "input" not in dict(tags)
    fields = PdfReader(hostile / "report.pdf").get_fields()
    multiline = 1 << 12
    assert len(fields) == 9 and all(field["/Ff"] & multiline for field in fields.values())


def test_each_sheet_of_the_workbook_prints_with_the_hash(hostile):
    assert all("5e5e5e5e5e5e" in sheet.oddFooter.center.text for sheet in load_workbook(hostile / "report.xlsx"))
