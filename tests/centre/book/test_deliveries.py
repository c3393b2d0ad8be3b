from datetime import date

import pytest

from rtalloc import InputError
from rtalloc.centre.book.deliveries import read_deliveries
from rtalloc.centre.book.events import Delivered, Entry
from rtalloc.centre.book.export import DeliveriesSettings
from rtalloc.notices import gathered

COLUMNS = {"id": "Patient Id", "date": "Treatment Date", "modality": "Machine"}
STRICT = DeliveriesSettings(columns=COLUMNS, proton=["ProBeam_G1"], photon=["TrueBeam 2"])


def test_a_dose_in_cgy_is_refused(tmp_path):
    (tmp_path / "sheet.csv").write_text("id,date,modality,dose_gy\nA,2027-03-15,proton,200", encoding="utf-8")
    with pytest.raises(InputError, match="row 2: 200 looks like cGy"):
        read_deliveries(tmp_path / "sheet.csv", STRICT)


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
    sheet = read_deliveries(tmp_path / "sheet.csv", STRICT)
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
