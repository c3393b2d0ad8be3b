"""Exports of treated fractions, against the book."""

import json
import os
import shutil
from pathlib import Path

import pytest

from rtalloc import InputError
from tests.centre.gantry import Gantry, day, details, patient
from tests.running import cli

DELIVERIES = {"columns": {"id": "Patient", "date": "Day", "modality": "Machine"}, "proton": ["G1"], "photon": ["L1"]}


def department(folder, rows, **keys):
    return Gantry(folder, rows, deliveries=DELIVERIES, **keys)


def export(gantry, *rows, header="Patient,Day,Machine"):
    """Each row is an ID, the days after the first Monday, and a machine."""
    lines = [",".join([name, str(day(offset)), *rest]) for name, offset, *rest in rows]
    (gantry.folder / "export.csv").write_text("\n".join([header, *lines]), encoding="utf-8")
    return gantry.notices("delivered", sheet=gantry.folder / "export.csv")


def missed(gantry):
    fractions = (fraction for event in gantry.log() for fraction in event.get("fractions", ()))
    return [(fraction["id"], fraction["date"]) for fraction in fractions if fraction["modality"] == "missed"]


def had(gantry, name="A"):
    """Return the protons and photons so far, and the fractions to come."""
    detail = details(gantry.run())[name]
    return detail["delivered_proton"], detail["delivered_photon"], len(detail["proton_dates"] + detail["photon_dates"])


def test_an_export_confirms_the_rosters_count_and_its_gap_is_missed(tmp_path):
    gantry = department(tmp_path, [patient("A", delivered_proton=1)]).on(4)
    export(gantry, ("A", 1, "G1"), ("A", 3, "L1"), ("X", 0, "L1"))
    assert missed(gantry) == [("A", str(day(0))), ("A", str(day(2)))]
    assert had(gantry) == (1, 1, 8)
    gantry.run(out="out")
    assert not gantry.failures()


def test_gaps_count_however_late_and_even_after_the_course_was_closed(tmp_path):
    gantry = department(tmp_path, [patient("A", fractions=20), patient("B", fractions=60)])
    gantry.sign()
    gantry.on(45).record("capacity", date=day(50), gantry_min=20)
    assert "A" not in details(gantry.run())
    thrice_a_week = [7 * week + weekday for week in range(6) for weekday in (0, 2, 4)]
    export(gantry, *(("A", offset, "G1") for offset in [*thrice_a_week, 42]), ("X", 0, "L1"))
    assert len(missed(gantry)) == 12
    assert had(gantry) == (19, 1, 0)  # the day after the export's last is assumed
    gantry.run(out="out")
    assert not gantry.failures()


def test_daily_exports_find_a_no_show_and_a_late_row_overrules_it(tmp_path):
    gantry = department(tmp_path, [patient("A"), patient("B")])
    gantry.sign()
    export(gantry.on(1), ("A", 0, "G1"), ("B", 0, "G1"), ("X", 0, "L1"))
    assert "no row for A on 2027-03-09" in export(gantry.on(2), ("B", 1, "G1"), ("X", 1, "L1"))
    assert "passes over A on 2027-03-09" in export(gantry.on(3), ("A", 2, "G1"), ("B", 2, "G1"), ("X", 2, "L1"))
    assert had(gantry) == (2, 0, 8)
    assert "Missed by A on 2027-03-09" in gantry.log()[-1]["text"]
    export(gantry, ("A", 1, "G1"))
    assert had(gantry) == (3, 0, 7)
    gantry.run(out="out")
    assert not gantry.failures()


def test_an_export_made_before_the_day_was_over_shows_no_gap_in_it(tmp_path):
    gantry = department(tmp_path, [patient("A"), patient("B")])
    export(gantry, ("A", 0, "G1"), ("B", 0, "G1"), ("X", 0, "L1"))
    export(gantry.on(1), ("B", 1, "G1"), ("X", 1, "L1"))
    export(gantry.on(2), ("A", 2, "G1"), ("B", 2, "G1"), ("X", 2, "L1"))
    assert missed(gantry) == []


@pytest.mark.parametrize(("diagnosis", "other", "gaps"), [("mixed", "L1", 1), ("child", "G1", 1), ("mixed", "G1", 0)])
def test_a_day_is_missed_only_where_the_export_would_have_listed_it(tmp_path, diagnosis, other, gaps):
    gantry = department(tmp_path, [patient("A", diagnosis)])
    gantry.sign()
    export(gantry.on(3), ("A", 0, "G1"), ("A", 2, "G1"), ("X", 0, other))
    assert len(missed(gantry)) == gaps


def test_an_export_of_the_gantry_alone_withdraws_a_proton_fraction_that_it_does_not_list(tmp_path):
    gantry = department(tmp_path, [patient("A")])
    gantry.sign()
    export(gantry.on(3), ("A", 0, "G1"), ("A", 2, "G1"))
    assert had(gantry) == (2, 1, 7)
    assert details(gantry.run(out="out"))["A"]["unconfirmed_dates"] == [str(day(1))]
    assert not gantry.failures()


def test_a_patient_who_comes_three_days_a_week_misses_nothing(tmp_path):
    gantry = department(tmp_path, [patient("A", treatment_days="Mon Wed Fri")]).on(7)
    export(gantry, ("A", 0, "G1"), ("A", 2, "G1"), ("A", 4, "L1"))
    assert missed(gantry) == []
    detail = details(gantry.run(out="out"))["A"]
    assert detail["proton_dates"] == [str(day(offset)) for offset in (7, 9, 11, 14, 16, 18, 21)]
    assert not gantry.failures()


def test_other_patients_are_counted_and_the_suspicious_ones_named(tmp_path):
    gantry = department(tmp_path, [patient("A"), patient("007")]).on(3)
    said = export(gantry, ("A", 0, "G1"), ("X", 0, "L1"), ("Y", 1, "G1"), ("7", 1, "L1"), ("7", 2, "L1"))
    assert "4 fractions of 3 other patients" in said
    assert "not in the book: Y." in said
    assert "'7' for '007'" in said
    assert all(name == "A" for name, _ in missed(gantry))


def test_a_plain_sheet_of_chosen_days_has_gaps_only_between_a_patients_rows(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("B")]).on(4)
    export(gantry, ("A", 0, "photon"), ("B", 1, "proton"), ("B", 3, "photon"), header="id,date,modality")
    assert missed(gantry) == [("B", str(day(2)))]


def test_rows_hours_apart_are_two_fractions_also_when_imported_again(tmp_path):
    gantry = Gantry(tmp_path, [patient("A")]).on(1)
    rows = [("A", 0, "proton", "08:00"), ("A", 0, "proton", "15:00")]
    export(gantry, *rows, header="id,date,modality,time")
    assert "Nothing was recorded" in export(gantry, *rows, header="id,date,modality,time")
    assert had(gantry) == (2, 0, 8)
    gantry.run(out="out")
    assert not gantry.failures()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("Z", 0, "proton", ""), "row 3: the book has no patient 'Z'"),
        (("A", 2, "proton", ""), "row 3: 2027-03-10 is after today"),
        (("B", 0, "photon", ""), "row 3: event 1 has B on 2027-03-08 as proton, with 2 Gy"),
        (("B", 0, "proton", "2.4"), "row 3: event 1 has B"),
        (("B", 1, "proton", "200"), "row 3: 200 looks like cGy"),
    ],
)
def test_one_senseless_row_refuses_the_whole_sheet(tmp_path, row, message):
    gantry = Gantry(tmp_path, [patient("A"), patient("B")]).on(1)
    gantry.record("delivered", id="B", date=day(0), modality="proton", dose_gy=2)
    with pytest.raises(InputError, match=message):
        export(gantry, ("A", 0, "proton", ""), row, header="id,date,modality,dose_gy")
    assert len(gantry.log()) == 1


@pytest.mark.parametrize("name", ["late-gaps", "sqlcmd-dashes", "two-plans-a-day", "other-patients", "cancelled-rows"])
def test_the_shared_exports_give_their_values(tmp_path, no_reports, name):
    if "RTALLOC_TEST_DATA" not in os.environ:
        pytest.skip("needs RTALLOC_TEST_DATA")
    exports = Path(os.environ["RTALLOC_TEST_DATA"], "exports")
    right = json.loads((exports / "expected.json").read_text(encoding="utf-8"))[name]["right"]
    for file in (exports / name).iterdir():
        shutil.copyfile(file, tmp_path / file.name)
    case = tmp_path / "case.toml"
    status = ["--set", "deliveries.columns.status=Status", "--set", 'deliveries.given=["Completed"]']
    keys = status if name == "cancelled-rows" else []
    assert cli("record", case, "delivered", f"sheet={tmp_path / 'export.csv'}", "--by", "Physics", *keys).exit_code == 0
    result = json.loads(cli("run", case, "--out", tmp_path / "out", "--no-analysis", "--json").stdout)
    found = {share["name"]: share["detail"] for share in result["allocation"]}
    if name != "late-gaps":
        assert {name: detail["delivered_proton"] for name, detail in found.items()} == right["delivered_proton"]
        return
    detail = found[right["id"]]
    [event] = json.loads(cli("log", case, "--json").stdout)["events"]
    assert (detail["delivered_proton"], detail["delivered_photon"]) == (9, 0)
    assert len(detail["proton_dates"] + detail["photon_dates"]) == right["fractions_to_come"]
    assert sum(fraction["modality"] == "missed" for fraction in event["fractions"]) == right["missed"]
