import zipfile
from datetime import date, datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtalloc import InputError, limits
from rtalloc.formats.sheets import csv_bytes, read_grids, read_sheet
from rtalloc.formats.sheets.curves import read_curves

CLEAN = "id,dose_gy,start\n007,1.5,2027-01-13\nMüller,1234.25,2027-02-01\n"
EXPECTED = [("007", 1.5, date(2027, 1, 13)), ("Müller", 1234.25, date(2027, 2, 1))]


def saved(folder, content):
    path = folder / "sheet.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def workbook(folder, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(folder / "sheet.xlsx")
    return folder / "sheet.xlsx"


def contents(path, **options):
    rows = read_sheet(path, ["id", "dose_gy"], **options).rows
    return [(row.text("id"), row.number("dose_gy"), row.date("start")) for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"\ufeff{CLEAN}".encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("ü", "u\u0308"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Week 2, draft;;\n\n;ID; Dose (Gy) ;;START\n;007;1,5;;13.01.2027\n;;;\n;Müller;1.234,25;;1.2.2027\n\n",
        'id,dose_gy,start\n"007","1,5",1/13/27\nMüller,"1 234,25",2/1/27\n',
        'id,dose_gy,start\n007,15e-1,46400\nMüller,"1,234.25",20270201\n',
        "id,dose_gy,start\n007,+1.5,13-Jan-2027\nMüller,1234.25,2027-02-01 00:00:00\n",
        'id,dose_gy,start\n# a remark\n007,1.5,"January 13, 2027"\nMüller,1234.25,Mon 1 Feb 2027',
    ],
)
def test_every_way_of_saving_reads_like_the_clean_file(tmp_path, content):
    assert contents(saved(tmp_path, content)) == EXPECTED


def test_workbook_with_notes_text_numbers_and_zero_padded_ids(tmp_path):
    rows = [["Roster"], [], [None, "ID", "dose_gy", "start"], [None, 7, "1.5", datetime(2027, 1, 13)]]
    path = workbook(tmp_path, [["Notes"]], [*rows, [None, "Müller", 1234.25, 46419]])
    book = openpyxl.load_workbook(path)
    book.worksheets[1]["B4"].number_format = "000"
    book.save(path)
    assert contents(path) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,dose_gy,start\n", "no rows"),
        ("id,dose,start\na,1,2027-01-01", "no column 'dose_gy'"),
        ("id,dose_gy,Dose Gy\na,1,2", "two columns"),
        ("id,dose_gy,start\na,1,5,2027-01-01", "row 2.*beyond the last column"),
        ("id,dose_gy,start\na,NaN,2027-01-01", "row 2, column 'dose_gy'"),
        ("id,dose_gy,start\na,1e999,2027-01-01", "not a finite"),
        ("id,dose_gy,start\na,,2027-01-01", "empty"),
        ("id;dose_gy;start\na;1.234;2027-01-01", "Write 1.2340 or 1234"),
        ('id,dose_gy,start\na,"1,234",2027-01-01', "fraction or thousands"),
        ('id,dose_gy,start,note\na,1,2027-01-01,"late\nb,2,2027-01-01,', "row 2: a quote is never closed"),
        ("id,dose_gy,start\na,1,2027-01-01\n# 5,1,2027-01-01", "row 3.*a comment or a name"),
        ("id,dose_gy,start\na,1,01/02/2027", "date_order"),
        ("id,dose_gy,start\na,1,13/01/2027\nb,1,01/13/2027\nc,1,01/02/2027", "row 4.*date_order"),
        ("id,dose_gy,start\na,1,2027-02-30", "not a date"),
        (b"\xd0\xcf\x11\xe0 old", "xlsx"),
        (b"id,dose_gy\na\0,1\n", "not a text file"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not a text file"),
    ],
)
def test_unclear_sheets_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"sheet\.csv.*{message}"):
        contents(saved(tmp_path, content))


def test_three_decimals_after_a_comma_between_semicolons(tmp_path):
    assert read_sheet(saved(tmp_path, "id;dose_gy\na;54,125"), ["id"]).numbers("dose_gy") == [54.125]


@pytest.mark.parametrize("title", ["Patient,costs in 2027", ",,Costs"])
def test_a_title_is_not_taken_for_the_header(tmp_path, title):
    assert read_curves(saved(tmp_path, f"{title}\nPatient ID,0,1\na,5,4")) == {"a": {0: 5, 1: 4}}


def test_very_long_rows(tmp_path):
    amounts = ",".join(map(str, range(30_000)))
    assert read_curves(saved(tmp_path, f"name,{amounts}\na,{amounts}"))["a"][29_999] == 29_999


def test_stated_date_order_decides(tmp_path):
    path = saved(tmp_path, "id,dose_gy,start\na,1,01/02/2027")
    assert [contents(path, date_order=order)[0][2].month for order in ("dmy", "mdy")] == [2, 1]


def test_doses_and_ids_are_checked(tmp_path):
    sheet = read_sheet(saved(tmp_path, "id,dose_gy\na,-1\nb,5400\na,2"), ["id"])
    for row, message in zip(sheet.rows, ("at least 0", "cGy"), strict=False):
        with pytest.raises(InputError, match=message):
            row.dose_gy("dose_gy")
    with pytest.raises(InputError, match=r"row 4.*row 2 too"):
        sheet.require_unique("id")


def test_unclear_workbooks_are_refused(tmp_path):
    table = [["id", "dose_gy"], ["a", 1]]
    with pytest.raises(InputError, match="all fit"):
        read_sheet(workbook(tmp_path, table, table), ["id"])
    with pytest.raises(InputError, match="B2: the formula has no saved result"):
        read_sheet(workbook(tmp_path, [table[0], ["a", "=1+1"]]), ["id"])


def test_size_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="number of cells"):
        read_sheet(saved(tmp_path, "id" + "," * (limits.SHEET_CELLS + 1)), ["id"])
    monkeypatch.setattr(limits, "SHEET_EXPANDED_BYTES", 10**6)
    path = workbook(tmp_path, [["id"], ["a"]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2 * 10**6))
    with pytest.raises(InputError, match="unpacked size"):
        read_sheet(path, ["id"])


@pytest.mark.parametrize("name", ["=1+1", "-x", "@a", "# 5", "'=1", "'quoted", "a,b", "Müller 李"])
def test_written_names_stay_text_and_read_back(tmp_path, name):
    content = csv_bytes(["id", "value"], [(name, -1.5)])
    assert content.decode("utf-8-sig").splitlines()[1][0] not in "=+-@"
    (row,) = read_sheet(saved(tmp_path, content), ["id"]).rows
    assert (row.text("id"), row.number("value")) == (name, -1.5)


@pytest.mark.parametrize(
    "content", ["0,1.5\n2,3\n", "Map 1, in MU\n\n;0;1,5\n;2;3\n", "0\t1.5\r\n2\t3", "  0  1.5\n  2  3\n"]
)
def test_grids(tmp_path, content):
    ((_, grid),) = read_grids(saved(tmp_path, content))
    np.testing.assert_array_equal(grid, [[0, 1.5], [2, 3]])


@pytest.mark.parametrize("content", ["1,2,4\n1,x,2", "1,2,4\n1,,2", "1,2,4\n1"])
def test_a_bad_grid_cell_is_named(tmp_path, content):
    with pytest.raises(InputError, match="row 2, column 2"):
        read_grids(saved(tmp_path, content))


def test_curves_take_their_limits_from_empty_ends(tmp_path):
    path = saved(tmp_path, "Player,0,1,2,notes\na,,5,4,new\nb,9,8\n")
    assert read_curves(path) == {"a": {1: 5, 2: 4}, "b": {0: 9, 1: 8}}
    assert read_curves(saved(tmp_path, ",0,1,2\na,,5,4\n")) == {"a": {1: 5, 2: 4}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,0,1,2\na,3,,1", "no value for 1"),
        ("name,0,-1\na,1,2", "no amount"),
        ("name,none,1\na,3,2", "no amount"),
        ("name,,1\na,3,2", "no header"),
        ("name,0\na,1\nTotal,1", "a sum"),
    ],
)
def test_bad_curves(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_curves(saved(tmp_path, content))


PIECES = [
    *',,;;\t\n\n\r". -/:e',
    "0",
    "1",
    "12",
    "2027",
    "1.234",
    "nan",
    "id",
    "name",
    "Jan",
    "²",
    "٣",
    "\0",
    "9" * 400,
]


@settings(max_examples=400)
@given(
    st.sampled_from(["", "id,0,1\n", "id;0;1\na;"]),
    st.lists(st.sampled_from(PIECES), max_size=25),
    st.binary(max_size=2),
)
def test_any_sheet_gives_values_or_an_input_error(tmp_path, header, pieces, tail):
    path = saved(tmp_path, (header + "".join(pieces)).encode() + tail)
    readers = [
        lambda: [grid.sum() for _, grid in read_grids(path)],
        lambda: [value for curve in read_curves(path).values() for value in curve.values()],
        lambda: [row.date("0").year for row in read_sheet(path, ["id"]).rows],
    ]
    for reader in readers:
        try:
            assert not np.isnan(reader()).any()
        except InputError as error:
            assert "sheet.csv" in str(error)
