from datetime import datetime, time, timedelta

import openpyxl
import pytest

from rtalloc.errors import InputError
from rtalloc.formats.sheets import read_sheet, single_row


@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        (time(8), ["8:00", "08:00:00", "8:00 AM", "8:00\u202fa.m.", "8am", "0800", "8.00", "8h", "8 Uhr", "'8:00"]),
        (time(14, 30), ["14:30", "2:30 PM", "2:30:00 pm", "14h30", "14.30 uur", "1899-12-30 14:30:00"]),
        (time(0, 15), ["12:15 AM"]),
        (time(12, 15), ["12:15 PM"]),
    ],
)
def test_a_time_as_people_type_it(expected, spellings):
    assert {single_row("here", {"at": text}).time("at") for text in spellings} == {expected}


@pytest.mark.parametrize("text", ["8", "8.5", "25:00", "8:60", "14:00 AM", "8:00-9:00", "morning", "2027-03-08"])
def test_what_is_not_one_time_is_refused(text):
    with pytest.raises(InputError, match=r"column 'at'.*not a time of day"):
        single_row("here", {"at": text}).time("at")


def test_a_workbook_has_four_ways_to_hold_a_time(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "at"])
    for name, cell in zip(
        "abcd", [time(8, 20), timedelta(minutes=500), datetime(2027, 3, 8, 8, 20), 500 / 1440], strict=True
    ):
        book.active.append([name, cell])
    book.save(tmp_path / "times.xlsx")
    assert [row.time("at") for row in read_sheet(tmp_path / "times.xlsx", ["id"]).rows] == [time(8, 20)] * 4
