"""Signed days and times stay, hours are kept, and whatever differs is listed with its cause."""

import csv
import io
import random
import re
from dataclasses import replace
from datetime import time

import pytest

from rtalloc.centre.checks.result import checks_for
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.errors import InputError
from tests.centre.gantry import Gantry, amounts, concerns, day, patient


def times(run):
    """Each proton fraction's start, by patient and days after Monday."""
    rows = csv.DictReader(io.StringIO(run.files["timetable.csv"].decode()))
    offsets = {str(day(offset)): offset for offset in range(60)}
    return {(row["id"], offsets[row["date"]]): row["starts_at"][:5] for row in rows if row["modality"] == "proton"}


def own_times(run, name):
    return {start for (patient, _), start in times(run).items() if patient == name}


def changes(run):
    listed = CentreEvidence.model_validate(run.saved.findings.evidence).analysis.signed_changes
    return {(own.name, (own.day - day(0)).days): (own.why.cause, own.why.event, *own.why.others) for own in listed}


def verified(gantry):
    run = gantry.run(out="checked")
    assert gantry.failures("checked") == []
    return run


def without(times, *keys):
    return {key: start for key, start in times.items() if key not in keys}


@pytest.fixture
def full(tmp_path):
    """A child at 08:00, and A to D from 08:20 to 09:40."""
    rows = [patient(name, fractions=5) for name in "DCBA"] + [patient("K", "child", fractions=5)]
    gantry = Gantry(tmp_path, rows, minutes=100)
    gantry.signed = times(gantry.sign())
    assert [gantry.signed[name, 0] for name in "KABCD"] == ["08:00", "08:20", "08:40", "09:00", "09:20"]
    return gantry


@pytest.mark.parametrize("is_signed", [False, True])
def test_confirming_patients_out_of_order_moves_nobody(tmp_path, is_signed):
    rows = [patient("A", fractions=3), patient("W", "whole", fractions=3), patient("K", "child", fractions=3)]
    gantry = Gantry(tmp_path, rows, minutes=70)
    before = times(gantry.sign() if is_signed else gantry.run())
    for name in "WA":
        gantry.record("delivered", id=name, date=day(0), modality="proton")
        del before[name, 0]
        run = verified(gantry)
        assert times(run) == before
        assert changes(run) == {}


def test_a_no_show_leaves_a_hole_that_nobody_gets_even_after_signing_again(full):
    full.record("delivered", id="A", date=day(0), modality="missed")
    full.rows.append(patient("U", "child", fractions=1))
    full.record("delivered", id="D", date=day(0), modality="proton")
    full.record("withdraw", id="C", date=day(1))
    for _ in range(2):
        run = verified(full)
        gone = [("A", 0), ("D", 0), *(("C", offset) for offset in range(1, 5))]
        assert times(run) == without(full.signed, *gone) | {("U", 1): "09:00", ("A", 7): "08:20"}
        full.sign()


def test_a_no_show_moves_only_the_end_of_that_course(full):
    full.rows.append(patient("N", doses_gy=(40, 1), fractions=1))
    full.record("delivered", id="B", date=day(0), modality="missed")
    run = verified(full)
    assert times(run) == without(full.signed, ("B", 0)) | {("B", 7): "08:40"}
    assert changes(run) == {("B", 7): ("lost_day", None), ("N", 0): ("new", None)}


def test_sorting_the_roster_changes_nothing_even_among_equal_patients(tmp_path):
    rows = [patient(name, fractions=4, start=number % 2) for number, name in enumerate("ABCDEF")]
    rows += [patient(name, "child", fractions=4) for name in "KL"]
    gantry = Gantry(tmp_path, rows, minutes=100)
    gantry.case["resources"]["anaesthesia"]["on"] = {str(day(1)): 1}
    first = times(gantry.sign())
    for seed in range(3):
        random.Random(seed).shuffle(rows)
        run = gantry.run()
        assert times(run) == first
        assert changes(run) == {}


def test_an_urgent_child_takes_the_holes_and_moves_only_who_is_in_the_way(full):
    for name in "AC":
        full.record("withdraw", id=name, date=day(1))
    full.rows.append(patient("U", "child", start=1, fractions=4, gantry_min=40))
    run = verified(full)
    moved = {key: start for key, start in times(run).items() if full.signed.get(key, start) != start}
    assert len(moved) == 4
    assert len({(name, start) for (name, _), start in moved.items()}) == 1
    assert {changes(run)[key] for key in moved} == {("gave_way", None, "U")}
    assert len(own_times(run, "U")) == 1
    assert any(text.startswith("4 signed appointments have another time") for text in concerns(run))


def test_a_shorter_day_moves_only_those_who_lie_beyond_it(full):
    full.record("withdraw", id="A", date=day(2))
    cut = full.record("capacity", date=day(3), gantry_min=80)
    run = verified(full)
    assert {key: start for key, start in times(run).items() if full.signed[key] != start} == {("D", 3): "08:20"}
    assert changes(run) == {("D", 3): ("capacity", cut)} | {("A", offset): ("withdrawn", None) for offset in (2, 3, 4)}


def test_a_breakdown_and_a_holiday_are_named_for_every_day_that_they_change(tmp_path):
    rows = [patient("A", fractions=4), patient("K", "child", fractions=4), patient("X", fractions=4, max_proton=0)]
    gantry = Gantry(tmp_path, rows)
    gantry.sign()
    down = gantry.record("capacity", date=day(1), gantry_min=0)
    assert changes(verified(gantry)) == {
        ("A", 1): ("capacity", down),
        ("K", 1): ("capacity", down),
        ("K", 4): ("lost_day", down),
    }
    gantry.record("undo", event=down)
    gantry.calendar["holidays"] = [day(2)]
    expected = {(name, 2): ("closed", None) for name in "AKX"} | {(name, 4): ("lost_day", None) for name in "AKX"}
    assert changes(verified(gantry)) == expected


def test_new_hours_move_that_patient_and_one_other(full):
    full.rows[3]["earliest_time"] = "9:00 AM"
    run = verified(full)
    assert own_times(run, "A") in ({"09:00"}, {"09:20"})
    causes = list(changes(run).values())
    assert sorted(causes) == [("gave_way", None, "A")] * 5 + [("hours", None)] * 5


def test_hours_decide_who_has_protons(tmp_path):
    rows = [patient(name, doses_gy=(20, dose), fractions=2, latest_time="08:30") for name, dose in [("A", 5), ("B", 9)]]
    rows += [patient("C", doses_gy=(20, 19), fractions=2), patient("late", fractions=2, earliest_time="14:00")]
    gantry = Gantry(tmp_path, rows, minutes=80)
    assert amounts(verified(gantry)) == {"A": 2, "B": 0, "C": 2, "late": 0}
    held = gantry.run(analyse=True).saved.result.analysis["held"]
    assert {(own["name"], own["cause"]["type"]) for own in held} == {("B", "hours"), ("late", "hours")}


def test_minutes_that_add_up_are_not_enough(tmp_path):
    """A fraction from 08:10 to 08:30 leaves 10 and 30 minutes, which hold one more of 20."""
    rows = [patient(name, doses_gy=(20, dose), fractions=2) for name, dose in [("A", 12), ("B", 13)]]
    rows.append(patient("fixed", doses_gy=(40, 1), fractions=2, earliest_time="08:10", latest_time="08:30"))
    run = verified(Gantry(tmp_path, rows, minutes=60))
    assert times(run) == {("fixed", 0): "08:10", ("fixed", 1): "08:10", ("A", 0): "08:30", ("A", 1): "08:30"}


def test_a_child_waits_for_a_day_that_has_a_time_within_the_hours(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child", fractions=3, earliest_time="09:00")], minutes=100)
    gantry.record("capacity", date=day(1), gantry_min=60)
    run = verified(gantry)
    assert times(run) == {("K", offset): "09:00" for offset in (0, 2, 3)}
    assert any(f"No treatment on {day(1)}: no time is left" in text for text in concerns(run))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"earliest_time": "14:00"}, "cannot come for 20 minutes while gantry_min is open, from 08:00 to 08:40"),
        ({"earliest_time": "08:10", "latest_time": "08:15"}, "Give 08:30 or later"),
        ({"second_min": 20}, "would be in gantry_min and second_min at once"),
    ],
)
def test_hours_and_rooms_that_cannot_be_met_are_refused(tmp_path, columns, message):
    gantry = Gantry(tmp_path, [patient("K", "child", **columns)])
    gantry.case["resources"]["second_min"] = {"per_day": 40, "opens_at": "13:00"}
    with pytest.raises(InputError, match=message):
        gantry.run()


def test_each_room_has_its_own_clock(tmp_path):
    rows = [patient(name, fractions=1, gantry_min=0, eye_room_min=15) for name in "EF"] + [patient("A", fractions=1)]
    gantry = Gantry(tmp_path, rows)
    gantry.case["resources"]["eye_room_min"] = {"per_day": 30, "opens_at": "07:50"}
    run = gantry.sign()
    assert times(run) == {("E", 0): "07:50", ("F", 0): "08:05", ("A", 0): "08:00"}
    assert run.files["timetable.ics"].count(b"LOCATION:eye room") == 2
    gantry.record("delivered", id="F", date=day(0), modality="missed")
    gantry.rows.append(patient("B", fractions=1))
    assert times(verified(gantry)) == {("E", 0): "07:50", ("F", 1): "08:05", ("A", 0): "08:00", ("B", 0): "08:20"}


@pytest.mark.parametrize(
    ("name", "start", "fault"),
    [("A", time(8, 30), "overlap"), ("A", time(7), "outside"), ("D", time(9, 40), "nothing forces that")],
)
def test_verify_finds_a_wrong_time(full, name, start, fault):
    full.case["resources"]["gantry_min"]["per_day"] = 120
    saved = verified(full).saved
    evidence = CentreEvidence.model_validate(saved.findings.evidence).model_dump()
    [booking] = [own for own in evidence["timetable"]["bookings"] if own["name"] == name]
    booking["proton_times"][1] = start
    edited = replace(saved, findings=saved.findings.model_copy(update={"evidence": evidence}))
    failures = " ".join(check.detail for check in checks_for(CentreSettings).values(edited) if check.status == "failed")
    for words in (fault, "is not listed", "timetable.ics has", "timetable.csv and the result differ on the time"):
        assert words in failures


def test_a_renamed_patient_keeps_times_and_uids(full):
    uids = re.findall(rb"UID:\w+", full.run().files["timetable.ics"])
    full.record("amend", id="A", new_id="Z")
    run = verified(full)
    assert own_times(run, "Z") == {"08:20"}
    assert changes(run) == {}
    assert re.findall(rb"UID:\w+", run.files["timetable.ics"]) == uids


def test_an_extra_fraction_on_a_closed_day_has_a_time_within_the_hours(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child", fractions=6, earliest_time="08:20")])
    gantry.sign()
    gantry.record("extra", id="K", date=day(5))
    run = verified(gantry)
    assert times(run) == {("K", offset): "08:20" for offset in range(6)}
    assert changes(run) == {("K", 5): ("extra", None), ("K", 7): ("gained_day", None)}
