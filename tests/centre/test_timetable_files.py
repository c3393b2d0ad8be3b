"""The timetable's clock times, files and blocks."""

import io
from datetime import date, datetime, time

import icalendar
import openpyxl
import pytest

from rtalloc.bed.records import Prescription
from rtalloc.centre.checks.timetable import file_differences
from rtalloc.centre.files.calendar import Earlier
from rtalloc.centre.files.timetable import timetable_files
from rtalloc.centre.pages import timetable as pages
from rtalloc.centre.records.timetable import Booking, Resource, Timetable

DAYS = [date(2027, 3, day) for day in (11, 12, 15, 16)]  # from a Thursday
AWKWARD = "=Müller 李, a;b\\c " + "é" * 60


def booking(name, marks, minutes=25, at=time(8), **fields):
    protons, photons = ([day for day, mark in zip(DAYS, marks, strict=True) if mark == kind] for kind in "Px")
    counts = {"fractions": 6, "delivered_proton": 2, "delivered_photon": 0, "uses": {"gantry_min": minutes}}
    counts |= {"room": "gantry_min", "proton_times": [at] * len(protons)} if at else {}
    return Booking(name=name, proton_dates=protons, photon_dates=photons, **counts | fields)


def timetable(*bookings, today=DAYS[0]):
    gantry = Resource(name="gantry_min", capacity=[100] * 4, reserve=[0, 0, 30, 30])
    return Timetable(
        today=today, firm_until=DAYS[2], time_zone="Europe/Paris", days=DAYS, resources=[gantry], bookings=bookings
    )


def events(files):
    found = icalendar.Calendar.from_ical(files["timetable.ics"]).walk("VEVENT")
    return {str(event["UID"]): (event.start.day, int(event["SEQUENCE"]), str(event["STATUS"])) for event in found}


def test_a_day_is_listed_in_order_of_time():
    child = booking("Child", "PP--", uses={"gantry_min": 50, "anaesthesia": 1})
    table = timetable(booking("A", "PxPP", at=time(8, 50)), booking("B", "PPxx", 12.5, time(9, 15)), child)
    assert [row[:2] for row in pages.clock_times(table, DAYS[0]).rows] == [
        ["Child", "08:00 to 08:50"],
        ["A", "08:50 to 09:15"],
        ["B", "09:15 to 09:27"],
    ]
    assert pages.by_day(table).rows[1:3] == [
        ["2027-03-12 Fri", 62.5, 100, 0, "Child at 08:00, B at 09:15"],
        ["2027-03-15 Mon", 25, 70, 30, "provisionally A at 08:50"],
    ]


def test_events_keep_their_uid_are_revised_on_change_and_cancelled_when_gone():
    first = timetable_files(timetable(booking("A", "PPxx"), booking("Bert", "PPPx")))
    again = timetable_files(timetable(booking("A", "PPxx"), booking("Bert", "PPPx")), Earlier(first["timetable.ics"]))
    assert again["timetable.ics"] == first["timetable.ics"]
    a11, b11, a12, b12, b15 = events(first)

    second = timetable_files(
        timetable(booking("A", "Pxxx"), booking("Bert", "PPPx", 30)), Earlier(first["timetable.ics"])
    )
    assert events(second) == {
        a11: (11, 0, "CONFIRMED"),
        b11: (11, 1, "CONFIRMED"),
        a12: (12, 1, "CANCELLED"),
        b12: (12, 1, "CONFIRMED"),
        b15: (15, 1, "TENTATIVE"),
    }
    earlier = Earlier(second["timetable.ics"])
    third = timetable_files(timetable(booking("A", "-Pxx"), today=DAYS[1]), earlier)
    assert events(third) == {a12: (12, 2, "CONFIRMED"), b12: (12, 2, "CANCELLED"), b15: (15, 2, "CANCELLED")}
    assert b"Bert" not in third["timetable.ics"]


def test_a_calendar_with_no_event_holds_the_one_component_that_the_standard_demands():
    calendar = icalendar.Calendar.from_ical(timetable_files(timetable(booking("A", "xxxx")))["timetable.ics"])
    assert [component.name for component in calendar.walk()] == ["VCALENDAR", "VTIMEZONE", "STANDARD"]
    assert calendar["VERSION"] == "2.0"


@pytest.mark.parametrize("opens_at", [None, time(7, 30)])
def test_the_files_hold_names_as_text_and_are_checked_against_the_timetable(opens_at, tmp_path):
    doses = [Prescription(modality="proton", fractions=2, dose_gy=2.7)]
    later = opens_at and time(9)
    table = timetable(booking(AWKWARD, "PxPx", at=opens_at, prescriptions=doses), booking("007", "PPxx", at=later))
    files = timetable_files(table)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert max(map(len, files["timetable.ics"].split(b"\r\n"))) <= 75
    first = openpyxl.load_workbook(io.BytesIO(files["timetable.xlsx"]))["Fractions"][2]
    times = [time(7, 30), time(7, 55)] if opens_at else []
    assert [cell.value for cell in first] == [AWKWARD, datetime(2027, 3, 11), "proton", *times, 2.7, "firm"]
    assert first[0].data_type == "s"
    assert list(file_differences(tmp_path, table)) == []

    other = timetable(table.bookings[0], booking("007", "Pxxx", at=later))
    assert {text.split()[1] for text in file_differences(tmp_path, other)} == set(files)
    longer = timetable(table.bookings[0], booking("007", "PPxx", 30, later))
    assert len(list(file_differences(tmp_path, longer))) == (2 if opens_at else 0)


@pytest.mark.parametrize("promised", [False, True])
def test_a_patients_page_shows_what_is_provisional_in_order_of_date(promised):
    doses = [Prescription(modality="proton", fractions=3, dose_gy=2.7)]
    own = booking("A", "PPPx", at=time(8, 25), promised=promised, prescriptions=doses)
    grid, times = pages.patient_days(timetable(booking("Other", "PPPP"), own), own)
    later = "" if promised else ", provisional"
    assert grid.column_labels == ["Mon", "Tue", "Thu", "Fri"]
    assert [[grid.legend[cell] for cell in row if cell is not None] for row in grid.cells] == [
        ["Protons", "Protons"],
        [f"Protons{later}", f"Photons{later}"],
    ]
    assert ("provisionally 2027-03-15" in grid.note) != promised
    assert "protons 3 × 2.7 Gy = 8.1 Gy" in pages.by_patient(timetable(own)).rows[0]
    assert times.rows[-1] == ["2027-03-15 Mon", "08:25", "firm" if promised else "provisional"]
    assert "Other" not in f"{grid}{times}"
