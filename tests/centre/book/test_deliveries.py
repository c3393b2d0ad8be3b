from datetime import date

import pytest

from rtalloc import InputError
from rtalloc.centre.book.deliveries import DeliveriesSettings, read_deliveries
from rtalloc.centre.book.events import Delivered, Entry
from rtalloc.notices import gathered

COLUMNS = {"id": "Patient Id", "date": "Treatment Date", "modality": "Machine"}
EXPORT = DeliveriesSettings(columns=COLUMNS, proton=["ProBeam_G1"])
STRICT = DeliveriesSettings(columns=COLUMNS, proton=["ProBeam_G1"], photon=["TrueBeam 2"])
# Its own ID, Date and Modality columns are not the ones that the case names.
EXPORTED = """Treatment history
ID;Date;Modality;Patient Id;Treatment Date;Machine
1;01.04.2027;RT;0004;15.03.2027 08:10;probeam_g1
2;01.04.2027;RT;0005;15.03.2027 09:40;TrueBeam 2
"""
EXPECTED = [("0004", "2027-03-15", "proton"), ("0005", "2027-03-15", "photon")]


@pytest.fixture
def read(tmp_path):
    def fractions(text, settings):
        (tmp_path / "sheet.csv").write_text(text, encoding="utf-8")
        with gathered() as notices:
            found = read_deliveries(tmp_path / "sheet.csv", settings).fractions
        return [(fraction.id, str(fraction.date), fraction.modality) for fraction in found], list(map(str, notices))

    return fractions


def test_an_export_is_read_by_the_cases_headings_and_says_what_it_took_for_photons(read):
    assert read(EXPORTED, STRICT) == (EXPECTED, [])
    found, [notice] = read(EXPORTED, EXPORT)
    assert found == EXPECTED
    assert "TrueBeam 2 count as photons" in notice


@pytest.mark.parametrize("settings", [None, EXPORT])
def test_a_plain_sheet_is_read_with_or_without_the_table(read, settings):
    assert read("id,date,modality\n0004,2027-03-15,Protons\n0005,2027-03-15,photon\n", settings) == (EXPECTED, [])


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (EXPORTED.replace("probeam_g1", "ProBeam_G2"), STRICT, "row 3, column 'machine': 'ProBeam_G2' is not known"),
        (EXPORTED.replace("0005", "0004"), EXPORT, "row 4.*in row 3 too"),
        (EXPORTED, None, "'RT' is not known"),
        ("id,date,modality\nA,2027-03-15,protn\n", EXPORT, "'protn' is not known"),
        ("id,date,modality\nA,02/03/2027,proton\n", None, "date_order"),
        ("id,date,modality,dose_gy\nA,2027-03-15,proton,200\n", None, "row 2, column 'dose_gy'.*cGy"),
        ("id,date,modality,dose_gy\nA,2027-03-15,proton,0\n", None, "not delivered"),
    ],
)
def test_a_sheet_that_could_be_misread_is_refused(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        read(text, settings)


def exported(tmp_path, *rows):
    (tmp_path / "sheet.csv").write_text("\n".join([",".join(COLUMNS.values()), *rows]), encoding="utf-8")
    return read_deliveries(tmp_path / "sheet.csv", STRICT)


def test_only_what_the_journal_lacks_is_new_and_one_senseless_row_refuses_all(tmp_path):
    sheet = exported(tmp_path, "A,2027-03-15,ProBeam_G1", "B,2027-03-16,ProBeam_G1")
    today = date(2027, 3, 16)
    journal = [Entry(number=1, by="x", at=0, event=Delivered(fractions=sheet.fractions[:1]))]
    assert sheet.new(journal, {"B"}, today) == [sheet.fractions[1]]  # A has since left the roster
    with pytest.raises(InputError, match="row 3: the roster has no patient 'B'"):
        sheet.new(journal, {"A"}, today)
    with pytest.raises(InputError, match="row 3: 2027-03-16 is after today"):
        sheet.new(journal, {"A", "B"}, date(2027, 3, 15))
    with pytest.raises(InputError, match="row 2: event 1 has A on 2027-03-15 as proton"):
        exported(tmp_path, "A,2027-03-15,TrueBeam 2").new(journal, {"A"}, today)


def test_a_rows_dose_is_held_against_the_signed_one_where_the_fraction_was_only_ticked(tmp_path):
    (tmp_path / "sheet.csv").write_text("id,date,modality,dose_gy\nA,2027-03-15,proton,2.47", encoding="utf-8")
    sheet = read_deliveries(tmp_path / "sheet.csv", None)
    day = date(2027, 3, 15)
    ticked = Delivered(fractions=[sheet.fractions[0].model_copy(update={"dose_gy": None})])
    journal = [Entry(number=1, by="x", at=0, event=ticked)]
    assert sheet.new(journal, {"A"}, day) == sheet.new(journal, {"A"}, day, {("A", day): 2.467}) == []
    with pytest.raises(InputError, match=r"as proton, with 2\.4 Gy"):
        sheet.new(journal, {"A"}, day, {("A", day): 2.4})


@pytest.mark.parametrize(
    ("more", "protons_only", "missed"),
    [("TrueBeam 2", (), [16]), ("ProBeam_G1", ("A",), [16]), ("ProBeam_G1", (), [])],
)
def test_a_day_is_missed_only_where_the_export_would_have_listed_it(tmp_path, more, protons_only, missed):
    sheet = exported(tmp_path, "A,2027-03-15,ProBeam_G1", "A,2027-03-17,ProBeam_G1", f"B,2027-03-18,{more}")
    expected = [(name, date(2027, 3, day), "proton") for name in "AC" for day in range(15, 20)]
    with gathered() as notices:
        gaps = sheet.gaps(expected, protons_only)
    assert [(fraction.id, fraction.date.day) for fraction in gaps] == [("A", day) for day in missed]
    assert "A on 2027-03-18, which stays unconfirmed" in notices[-1].text
