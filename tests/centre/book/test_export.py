from datetime import datetime, time

import openpyxl
import pydicom
import pytest

from rtalloc import InputError
from rtalloc.centre.book.export import DeliveriesSettings, read_export
from rtalloc.notices import gathered

COLUMNS = {"id": "Patient", "date": "Tx Date", "modality": "Machine"}
HEADER = "Patient,Tx Date,Machine"
# Its own ID, Date and Modality columns are not the ones that the case names.
EXPORTED = """Treatment history
ID;Date;Modality;Patient;Tx Date;Machine
1;01.04.2027;RT;0004;15.03.2027 08:10;g1
2;01.04.2027;RT;0005;15.03.2027;Linac
"""


def settings(columns=(), **keys):
    return DeliveriesSettings(columns=COLUMNS | dict(columns), **{"proton": ["G1"], "photon": ["Linac"]} | keys)


@pytest.fixture
def read(tmp_path):
    def export_and_notices(text, settings):
        (tmp_path / "sheet.csv").write_text(text, encoding="utf-8")
        with gathered() as notices:
            export = read_export(tmp_path / "sheet.csv", settings)
        return export, " ".join(map(str, notices))

    return export_and_notices


def listed(export):
    return [(row.id, row.date.day, row.modality) for row in export.rows]


def test_an_export_is_read_by_the_cases_headings(read):
    export, notices = read(EXPORTED, settings())
    assert listed(export) == [("0004", 15, "proton"), ("0005", 15, "photon")]
    assert [row.time for row in export.rows] == [time(8, 10), None]
    assert export.rows[1].place.endswith("sheet.csv, row 4")
    assert export.is_department
    assert not notices


@pytest.mark.parametrize("case", [DeliveriesSettings(), settings({"status": "State"}, given=["Done"])])
def test_a_plain_sheet_is_read_whatever_the_case_says_of_exports(read, case):
    export, _ = read("id,date,modality\nA,2027-03-15,Protons\nB,2027-03-15,missed\n", case)
    assert listed(export) == [("A", 15, "proton"), ("B", 15, "missed")]
    assert not export.is_department


def test_the_cases_machines_under_plain_headings_are_an_export(read):
    assert read("id,date,modality\nA,2027-03-15,G1\n", DeliveriesSettings(proton=["G1"]))[0].is_department


def test_only_treated_rows_count_and_the_others_are_named(read):
    text = f"{HEADER},Stage\nA,2027-03-15,G1,completed\nA,2027-03-16,G9,Cancelled\nA,NULL,NULL,NULL\n"
    export, notices = read(text, settings({"status": "Stage"}, given=["Completed"]))
    assert listed(export) == [("A", 15, "proton")]
    assert "'Cancelled' (row 3), nothing (row 4)" in notices


def test_a_status_that_is_the_same_in_every_row_needs_no_key(read):
    assert len(read(f"{HEADER},Status\nA,2027-03-15,G1,Done\nA,2027-03-16,G1,DONE\n", settings())[0].rows) == 2


@pytest.mark.parametrize(
    ("text", "case", "message"),
    [
        (EXPORTED.replace("g1", "G2"), settings(), "row 3, column 'machine': 'G2' is not known here. List each"),
        (EXPORTED.replace("g1", "G2"), settings(photon=None), "'G2' is not known here, nor 'Linac'"),
        (EXPORTED, settings(photon=["g1"]), "under both proton and photon"),
        (EXPORTED, DeliveriesSettings(), "'RT' is not known"),
        (EXPORTED, settings(given=["Done"]), "no column 'status'"),
        (EXPORTED, settings({"dose_gy": "Dose"}), "no column 'dose'"),
        (f"{HEADER},ApptStatus\nA,2027-03-15,G1,C\nA,2027-03-16,G1,X", settings(), r"'X' \(row 3\).*\"ApptStatus\""),
        (f"{HEADER},Remark\nA,2027-03-15,G1,\nA,2027-03-16,G1,No show", settings(), r"'No show' \(row 3\)"),
        (f"{HEADER},Status\nA,2027-03-15,G1,Scheduled", settings(), "may not have been treated"),
        (f"{HEADER},Status\nA,2027-03-15,G1,Treated", settings(given=["Done"]), "no row counts as treated"),
        (f"{HEADER},TxTime\nA,2027-03-15,G1,8:00\nA,2027-03-15,G1,15:00", settings(), 'add time = "TxTime"'),
        (f"{HEADER},Time\nA,2027-03-15,G1,25:00", settings(), "'25:00' is not a time of day"),
        (f"{HEADER}\n---,---,---\n\n(0 rows affected)", settings(), "no treated fraction|no rows"),
        ("id,date,modality\nA,2027-03-15,protn\n", settings(), "'protn' is not known here. Write proton"),
        ("id,date,modality\nA,02/03/2027,proton\n", settings(), "date_order"),
        ("id,date,modality,dose_gy\nA,2027-03-15,proton,0\n", settings(), "not delivered"),
    ],
)
def test_a_sheet_that_could_be_misread_is_refused(read, text, case, message):
    with pytest.raises(InputError, match=message):
        read(text, case)


def test_what_sqlcmd_adds_is_no_row(read):
    text = f"Course,{HEADER}\n------,-------,-------,-------\nC1,A   ,2027-03-15 00:00:00.000,G1\n\n(1 rows affected)\n"
    export, _ = read(text, settings())
    assert listed(export) == [("A", 15, "proton")]
    assert export.rows[0].time is None


@pytest.mark.parametrize(
    "cells",
    [
        ("2027-03-15 15:00,", "2027-03-15 08:10,", "2027-03-15T09:40:59,", "2027-03-15 11:39,"),
        ("2027-03-15,3:00 PM", "2027-03-15,8:10 AM", "2027-03-15,094000", "2027-03-15,11h39"),
        ("46461.625,", "46461.340278,", "46461,9.40", "46461.485417,"),
    ],
)
def test_rows_are_one_fraction_until_two_hours_pass(read, cells):
    export, _ = read("Patient,Machine,Tx Date,Time\n" + "\n".join(f"A,G1,{cell}" for cell in cells), settings())
    assert [(row.date.day, row.time) for row in export.rows] == [(15, time(8, 10)), (15, time(15))]


def test_a_workbook_gives_its_times(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([*COLUMNS.values(), "Time"])
    book.active.append(["A", datetime(2027, 3, 15, 8, 10), "G1"])
    book.active.append(["A", datetime(2027, 3, 15), "G1", time(10, 10)])
    book.save(tmp_path / "sheet.xlsx")
    assert [row.time for row in read_export(tmp_path / "sheet.xlsx", settings()).rows] == [time(8, 10), time(10, 10)]


@pytest.mark.parametrize(
    ("doses", "dose_of", "dose_gy", "notice"),
    [
        ((0, 1.1, 0.9), "beam", 2, ""),
        ((2, 2), "fraction", 2, ""),
        ((0, 2), None, 2, ""),
        (("NULL", ""), None, None, ""),
        ((1, 1), None, None, 'set dose_of = "beam"'),
        ((2, 1.8), "fraction", None, "differs from the others"),
        ((0.9, ""), "beam", None, "dose is missing"),
    ],
)
def test_a_fractions_dose_is_never_guessed_from_its_rows(read, doses, dose_of, dose_gy, notice):
    text = "\n".join([f"{HEADER},Dose", *(f"A,2027-03-15,G1,{dose}" for dose in doses)])
    export, notices = read(text, settings({"dose_gy": "Dose"}, dose_of=dose_of))
    assert [row.dose_gy for row in export.rows] == [dose_gy]
    assert notice in notices
    assert bool(notice) == bool(notices)


def test_a_visit_without_dose_is_no_fraction_and_cgy_are_converted(read):
    text = f"{HEADER},Dose (cGy)\nA,2027-03-15,G1,0\nA,2027-03-16,G1,180"
    export, notices = read(text, settings({"dose_gy": "Dose (cGy)"}))
    assert [(row.date.day, row.dose_gy) for row in export.rows] == [(16, 1.8)]
    assert "no dose was given: row 2" in notices


def test_a_treatment_record_is_named_as_one(tmp_path):
    record = pydicom.Dataset()
    record.SOPClassUID = pydicom.uid.RTIonBeamsTreatmentRecordStorage
    record.SOPInstanceUID = pydicom.uid.generate_uid()
    record.Modality = "RTRECORD"
    record.save_as(tmp_path / "record", implicit_vr=True, enforce_file_format=True)
    with pytest.raises(InputError, match=r"is a DICOM RT Treatment Record.*as CSV or xlsx"):
        read_export(tmp_path / "record", settings())
