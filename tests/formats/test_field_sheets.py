"""Sheets that could be misread without a word: code pages, ranges of days, sums, hidden rows and stale formulas."""

import random
import tracemalloc
import zipfile
from datetime import date, datetime

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import rtalloc
from rtalloc import InputError, limits
from rtalloc.formats.files import decode_text, require_encoding
from rtalloc.formats.sheets import read_grids, read_sheet
from rtalloc.formats.sheets.curves import read_curves
from rtalloc.notices import gathered
from tests.formats.test_sheets import saved, workbook


def noticed(read, *arguments):
    with gathered() as notices:
        return read(*arguments), " ".join(map(str, notices))


def rewrite(path, *replacements):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in replacements:
        assert any(old in xml for xml in parts.values()), old
        parts = {name: xml.replace(old, new) for name, xml in parts.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, xml)
    return path


@pytest.mark.parametrize("saved_as", ["cp1250", "utf-8", "utf-16"])
def test_a_named_code_page_applies_only_to_text_that_is_not_unicode(tmp_path, saved_as):
    path = saved(tmp_path, "name,0\nŁukasz,1\n".encode(saved_as))
    assert list(read_curves(path, require_encoding("Windows-1250"))) == ["Łukasz"]


@pytest.mark.parametrize("name", ["cp12500", "rot13", "", "a\0"])
def test_an_unknown_encoding_is_refused(name):
    with pytest.raises(ValueError, match="no known encoding"):
        require_encoding(name)


def test_short_lists_of_names_are_never_guessed_wrong(tmp_path):
    rng = random.Random(1)
    for _ in range(60):
        text = f"name,0\n{''.join(rng.choices('adelnrsBéüöäßÅøñÉ', k=rng.randint(1, 8)))},1\n"
        for encoding in ("utf-8", "cp1252"):
            assert decode_text(text.encode(encoding), tmp_path) == text
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
            assert decode_text(f"\ufeff{text}".encode(encoding), tmp_path) == text


@pytest.mark.parametrize("name", ["Шилов", "Єщенко", "Zoë", "Ó", "林"])
def test_one_name_in_utf_8_is_not_taken_for_a_code_page(tmp_path, name):
    assert decode_text(f"id\n{name}".encode(), tmp_path) == f"id\n{name}"


@pytest.mark.parametrize(
    ("raw", "page"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", None),
        ("name,0\nZoë,1\n".encode("utf-16-le"), None),  # with no byte-order mark
        ("name,0\nZoë,1\n".encode("utf-16")[:-1], None),
        ("name,0\nŤažký,1\n".encode("cp1250"), None),  # Windows-1252 has no character for Ť's byte
        ("name,0\nÒscar,1\n".encode("cp1252"), "cp1253"),
    ],
)
def test_bytes_that_fit_no_listed_encoding_are_refused_and_never_guessed(tmp_path, raw, page):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        decode_text(raw, tmp_path, page)


def test_a_code_page_has_one_name_however_it_is_spelt(tmp_path):
    names = [require_encoding(name) for name in ("Windows-1250", "ISO-8859-2", "latin-1", "UTF8", "macintosh")]
    assert names == ["cp1250", "iso8859_2", "latin_1", "utf_8", "mac_roman"]  # results and cache names hold them
    assert decode_text(b"Zo\xeb\x81", tmp_path, require_encoding("latin-1")) == "Zoë\x81"


def cell(folder, text, **options):
    return read_sheet(saved(folder, f'id,days\na,"{text}"\n'), ["id"], **options).rows[0]


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("9-11 March 2027", [9, 10, 11]),
        ("9 – 11 Mar 2027", [9, 10, 11]),
        ("9.-11. März 2027", [9, 10, 11]),
        ("9 t/m 11 maart 2027", [9, 10, 11]),
        ("9 and 10 March 2027", [9, 10]),
        ("2, 9-11 & 15 March 2027", [2, 9, 10, 11, 15]),
        ("2027-03-09 to 2027-03-11; 2027-03-20", [9, 10, 11, 20]),
        ("2027-03-09 2027-03-11,2027-03-12|2027-03-13", [9, 11, 12, 13]),
        ("09/03/2027 - 11/03/2027", [9, 10, 11]),
        ("March 9, 2027, March 11, 2027", [9, 11]),
        ("9-Mar-2027, 11-Mar-27", [9, 11]),
        ("46455,46457", [9, 11]),
        ("Tuesday the 9th of March 2027", [9]),
        ("maandag 8-3-2027", [8]),
        ("", []),
    ],
)
def test_a_cell_gives_every_day_that_it_names(tmp_path, text, days):
    row = cell(tmp_path, text, date_order="dmy")
    assert row.dates("days") == [date(2027, 3, day) for day in days]
    if len(days) > 1:
        with pytest.raises(InputError, match="not a date"):
            row.date("days")


@pytest.mark.parametrize(
    "text",
    [
        *("until 11 March 2027", "from 9 March 2027", "not 9 March 2027", "< 2027-03-11", "9 March 2027 -"),
        *("9-11 March", "March 9-11", "March 9-11, 2027", "9/11 March 2027", "9-11/03/2027", "9.-11.03.", "9, 10, 11"),
        *("28-2 March 2027", "27 February - 2 March 2027", "9 March/April 2027", "Mon 9 March 2027", "2027-03-09?"),
        *("2027-03-09 to 2127-03-09", "9 March-11"),
    ],
)
def test_a_cell_that_is_not_wholly_understood_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="row 2, column 'days'"):
        cell(tmp_path, text, date_order="dmy").dates("days")


@pytest.mark.parametrize("template", ["name\t0\t1\na\t2.200\t1.950\nb\t800\t700", "name;0;1\na;2,200;1,950\nb;800;700"])
def test_thousands_that_nothing_settles_are_refused_and_either_advice_works(tmp_path, template):
    mark = template[12]
    with pytest.raises(InputError, match=f"row 2, column '0': '2{mark}200' could be .* Write 2{mark}2000 or 2200"):
        read_curves(saved(tmp_path, template))
    fractions = template.replace("200", "2000")
    assert read_curves(saved(tmp_path, fractions)) == {"a": {0: 2.2, 1: 1.95}, "b": {0: 800, 1: 700}}
    assert read_curves(saved(tmp_path, template.replace(mark, "")))["a"] == {0: 2200, 1: 1950}


@pytest.mark.parametrize(
    "text", ["name\t0\na\t12.200\nb\t8000", "name,0\na,12.200\nb,800", "name\t0\na\t12.200\nb\t9.950"]
)
def test_other_numbers_that_look_like_thousands_are_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"'12\.200' could be"):
        read_curves(saved(tmp_path, text))


def test_a_map_with_thousands_is_refused_by_its_cell(tmp_path):
    with pytest.raises(InputError, match=r"row 2, column 1: '2\.200' could be"):
        read_grids(saved(tmp_path, "0\t800\n2.200\t0"))


def test_computed_fractions_between_tabs_are_read(tmp_path):
    assert read_curves(saved(tmp_path, "name\t0\t1\na\t12.200\t9.371")) == {"a": {0: 12.2, 1: 9.371}}


def test_an_id_in_the_hundreds_casts_no_doubt_on_three_decimals(tmp_path):
    assert noticed(read_curves, saved(tmp_path, "name,0\n101,2.125")) == ({"101": {0: 2.125}}, "")


REGIONS = "name;0;1\nNoord;50;41,2\nOost;60;58,2\n"


@pytest.mark.parametrize("label", ["Totaal", "Summe:", "Grand Total", "Итого", "合計", ""])
def test_a_sum_row_is_left_out(tmp_path, label):
    curves, notice = noticed(read_curves, saved(tmp_path, f"{REGIONS}{label};110;99"))
    assert list(curves) == ["Noord", "Oost"]
    assert "row 4 adds up" in notice


@pytest.mark.parametrize(
    "row",
    [
        "Jumlah;110;99,4",
        "Totaal;100;90",
        "Total 2027;110;99,4",
        "Subtotal;110;99,4\nZuid;5;4",
        "Total;110;99,4\nMean;55;49,7",
        "Mittelwert;55;49,7",
    ],
)
def test_a_sum_under_an_unknown_word_a_stale_one_and_one_among_the_rows_are_refused(tmp_path, row):
    with pytest.raises(InputError, match=r"row 4.*a sum of the other rows"):
        read_curves(saved(tmp_path, REGIONS + row))


@pytest.mark.parametrize("row", ["P03;110;99,4", "c;110;99,4", "Zuid;110;90"])
def test_a_player_that_adds_up_by_chance_stays(tmp_path, row):
    assert len(read_curves(saved(tmp_path, REGIONS + row))) == 3


@pytest.mark.parametrize("label", ["n=3", "All 3", "P04"])
def test_a_sum_of_several_rows_under_what_could_be_an_id_is_named(tmp_path, label):
    curves, notice = noticed(read_curves, saved(tmp_path, f"{REGIONS}Zuid;5;4\n{label};115;103,4"))
    assert len(curves) == 4
    assert "row 5 adds up the rows above it, and is read" in notice
    assert noticed(read_curves, saved(tmp_path, f"{REGIONS}Zuid;5;4\n{label};115;90"))[1] == ""


def test_a_sum_in_the_first_row_is_refused_and_a_player_of_that_name_is_not(tmp_path):
    with pytest.raises(InputError, match=r"row 2.*a sum of the other rows"):
        read_curves(saved(tmp_path, "name,0\nTotal,7\na,3\nb,4"))
    assert list(read_curves(saved(tmp_path, "name,0\nsum,5\na,3\nb,4"))) == ["sum", "a", "b"]


def test_a_roster_with_a_sum_of_one_column(tmp_path):
    path = saved(tmp_path, "id,start,fractions\n01,2027-01-11,35\n02,2027-01-12,30\nGesamt,,65")
    assert noticed(read_sheet, path, ["id"])[0].texts("id") == ["01", "02"]


def test_hidden_rows_are_read_and_named(tmp_path):
    path = workbook(tmp_path, [["name", 0, 1], ["a", 5, 4], ["b", 3, 1], ["c", 9, 2]])
    rewrite(path, ('<row r="3"', '<row hidden="1" r="3"'), ('<row r="4"', '<row r="4" ht="0"'))
    curves, notice = noticed(read_curves, path)
    assert list(curves) == ["a", "b", "c"]
    assert "rows 3, 4 are hidden" in notice
    rewrite(workbook(tmp_path, [[5, 4], [3, 1]]), ('<row r="2"', '<row r="2" hidden="true"'))
    with pytest.warns(UserWarning, match="row 2 is hidden"):  # nobody collects, and it is still heard
        read_grids(path)


@pytest.mark.parametrize(
    ("stored", "awaits", "value"),
    [("0", True, None), ("", True, None), ("", False, None), ("0", False, 0), ("2", True, 2)],
)
def test_formulas_count_only_once_calculated(tmp_path, stored, awaits, value):
    path = workbook(tmp_path, [["name", 0], ["a", 123]])
    rewrite(path, ("<v>123</v>", f"<f>1+1</f><v>{stored}</v>"), ('fullCalcOnLoad="1"', f'fullCalcOnLoad="{awaits:d}"'))
    if value is None:
        with pytest.raises(InputError, match="B2: the formula has no saved result"):
            read_curves(path)
    else:
        assert read_curves(path) == {"a": {0: value}}


def test_serial_dates_follow_the_workbooks_epoch(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    serial = (date(2027, 3, 9) - date(1904, 1, 1)).days
    for row in (["id", "day"], ["a", serial], ["b", str(serial)], ["c", datetime(2027, 3, 9)]):
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    assert {row.date("day") for row in read_sheet(tmp_path / "mac.xlsx", ["id"]).rows} == {date(2027, 3, 9)}


def test_a_strict_workbook(tmp_path):
    path = workbook(tmp_path, [["id", "dose_gy", "day"], ["a", 1.5, 123]])
    usual, strict = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
    rewrite(
        path,
        *((f"{usual}/{part}/2006/", f"{strict}/{part}/") for part in ("spreadsheetml", "officeDocument", "drawingml")),
        ("<workbook ", '<workbook conformance="strict" '),
        ('xfId="0" /></cellXfs>', 'xfId="0"><alignment horizontal="start"/></xf></cellXfs>'),
        ("<workbookPr", '<workbookPr dateCompatibility="0"'),
        ('t="n"><v>123<', 't="d"><v>2027-03-09<'),
    )
    (row,) = read_sheet(path, ["id"]).rows
    assert (row.text("id"), row.number("dose_gy"), row.date("day")) == ("a", 1.5, date(2027, 3, 9))


def test_too_many_rows_are_refused_before_they_are_all_read(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PLAYERS", 100)
    path = saved(tmp_path, "name,0,1\n" + "a,2,1\n" * 500_000)
    tracemalloc.start()
    with pytest.raises(InputError, match="number of rows is over the limit of 100"):
        read_curves(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 8 * path.stat().st_size
    for rows in (101, 200):
        with pytest.raises(InputError, match="number of rows"):
            read_curves(workbook(tmp_path, [["name", 0], *([f"p{number}", 1] for number in range(rows))]))


@pytest.mark.parametrize(("text", "value"), [("5%", 0.05), ("2,5 %", 0.025), ("0.05", 0.05), ("5", None)])
def test_a_probability(tmp_path, text, value):
    if value is None:
        with pytest.raises(InputError, match="Write 5% or"):
            cell(tmp_path, text).probability("days")
    else:
        assert cell(tmp_path, text).probability("days") == value


def test_the_field_inputs(reference_data):
    def run(name):
        found = rtalloc.run(reference_data / "field" / name / "case.toml")
        return found.data["allocation"], " ".join(found.warnings)

    shares, warnings = run("hidden-row")
    assert (len(shares), "row 3 is hidden" in warnings) == (3, True)
    with pytest.raises(InputError, match=r"'2\.200' could be"):
        run("thousands")
    shares, warnings = run("total-row")
    assert ([share["name"] for share in shares], "row 5 adds up" in warnings) == (["Noord", "Oost", "Zuid"], True)
    for share in run("date-range")[0]:
        assert share["detail"]["photon_dates"] == ["2027-02-09", "2027-02-10", "2027-02-11"]
    with pytest.raises(InputError, match="R2: the formula"):
        run("uncalculated-formulas")


@pytest.mark.parametrize(
    ("saved_ids", "ids"),
    [
        (["142471.0", "7.0"], ["142471", "7"]),
        (["142471,00", "A7"], ["142471", "A7"]),
        (["1.0", "1.5"], ["1.0", "1.5"]),
        (["007", "1.000"], ["007", "1.000"]),
    ],
)
def test_an_id_saved_as_a_float_is_the_id(tmp_path, saved_ids, ids):
    path = saved(tmp_path, "id;n\n" + "".join(f"{name};1\n" for name in saved_ids))
    assert read_sheet(path, ["id"]).texts("id") == ids


def test_an_id_that_has_lost_its_digits_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 2, column 'id': '1\.23457E\+11' is an ID"):
        read_sheet(saved(tmp_path, "id,n\n1.23457E+11,1"), ["id"]).texts("id")


@pytest.mark.parametrize(
    "under", [",,Gy", "-,yyyy-mm-dd,[Gy (RBE)]", "unit,date,(Gy)", "--,-----,---", "(text),,gy\n--,--,--"]
)
def test_units_and_dashes_under_the_header_are_no_row(tmp_path, under):
    path = saved(tmp_path, f"id,start,heart_gy\n{under}\nA,2027-03-08,4.5\n\n(1 rows affected)")
    [row] = read_sheet(path, ["id"]).rows
    assert (row.text("id"), row.date("start"), row.dose_gy("heart_gy")) == ("A", date(2027, 3, 8), 4.5)


@pytest.mark.parametrize("first", ["A,,", "S,left,", ",2027-03-08,4.5"])
def test_an_unfinished_first_row_is_not_taken_for_units(tmp_path, first):
    assert len(read_sheet(saved(tmp_path, f"id,start,heart_gy\n{first}\nB,2027-03-08,4.5"), ["id"]).rows) == 2


def test_a_unit_under_the_header_is_heeded(tmp_path):
    assert read_sheet(saved(tmp_path, "id,risk\n,%\nA,0.4"), ["id"]).rows[0].probability("risk") == 0.004
    with pytest.raises(InputError, match="row 2, column 'heart_gy': the unit 'cGy'"):
        read_sheet(saved(tmp_path, "id,heart_gy\n,cGy\nA,80"), ["id"])


def test_a_high_probability_needs_its_percent_sign_or_format(tmp_path):
    with pytest.raises(InputError, match=r"could be 80% or 0\.8%"):
        cell(tmp_path, "0.8").probability("days")
    book = openpyxl.Workbook()
    book.active.append(["id", "risk"])
    book.active.append(["A", 0.8])
    book.active["B2"].number_format = "0%"
    book.save(tmp_path / "shown.xlsx")
    assert read_sheet(tmp_path / "shown.xlsx", ["id"]).rows[0].probability("risk") == 0.8


def test_a_workbook_whose_main_part_has_another_name_is_read(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["name", 0])
    book.active.append(["a", 2.5])
    book.save(tmp_path / "usual.xlsx")
    with zipfile.ZipFile(tmp_path / "usual.xlsx") as usual, zipfile.ZipFile(tmp_path / "other.xlsx", "w") as other:
        for name in usual.namelist():
            other.writestr(name.replace("workbook.", "book2."), usual.read(name).replace(b"workbook.x", b"book2.x"))
    assert read_curves(tmp_path / "other.xlsx") == {"a": {0: 2.5}}
