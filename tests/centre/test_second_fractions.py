"""Two fractions on one day."""

import csv

import pytest

from rtalloc.centre.booking import clock
from rtalloc.centre.files.ics import CANCELLED, read_events
from rtalloc.errors import InputError
from tests.centre.gantry import Gantry, amounts, concerns, day, details, patient

pytestmark = pytest.mark.usefixtures("no_reports")


def checked(gantry, **options):
    run = gantry.run(out="out", **options)
    assert gantry.failures() == []
    return run


def times(gantry, name, offset):
    with (gantry.folder / "out" / "timetable.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if (row["id"], row["date"]) == (name, str(day(offset)))]
    return [row["starts_at"][:5] for row in rows]


def events(gantry, offset):
    found = read_events((gantry.folder / "out" / "timetable.ics").read_bytes())
    return {uid: event for uid, event in found.items() if event.day == day(offset)}


def changes(run):
    listed = run.saved.result.analysis["signed_changes"]
    return [(own["name"], own["day"], own["is_second"], own["why"]["cause"]) for own in listed]


@pytest.mark.parametrize("diagnosis", ["child", "mixed", "whole"])
@pytest.mark.parametrize("is_signed", [False, True])
def test_a_second_fraction_is_booked_six_hours_after_the_first(tmp_path, diagnosis, is_signed):
    gantry = Gantry(tmp_path, [patient("K", diagnosis, fractions=6)], minutes=600)
    if is_signed:
        gantry.sign()
    gantry.record("extra", id="K", date=day(2))
    run = checked(gantry)
    assert details(run)["K"]["proton_dates"] == [str(day(offset)) for offset in (0, 1, 2, 2, 3, 4)]
    assert (amounts(run), details(run)["K"]["prolonged_days"]) == ({"K": 6}, -3)
    assert times(gantry, "K", 2) == ["08:00", "14:30" if diagnosis == "whole" else "14:20"]
    assert len(events(gantry, 2)) == 2
    if is_signed:
        assert changes(run) == [("K", str(day(2)), True, "extra"), ("K", str(day(7)), False, "gained_day")]
    if not is_signed and diagnosis != "child":
        return
    assert details(checked(gantry.on(3)))["K"]["delivered_proton"] == 4


def test_it_takes_its_minutes_from_the_day_and_may_lie_after_closing(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child", fractions=5), patient("A", fractions=4)])
    gantry.sign()
    gantry.record("extra", id="K", date=day(1))
    run = checked(gantry, analyse=True)
    assert details(run)["A"]["photon_dates"] == [str(day(1))]
    assert any("ends after closing time" in text for text in concerns(run))
    gantry.sign()
    signed = events(gantry, 1)
    assert changes(checked(gantry)) == []
    gantry.record("undo", event=2)
    assert ("K", str(day(1)), True, "extra_lost") in changes(checked(gantry))
    assert (
        sum(events(gantry, 1)[uid].status == CANCELLED for uid, own in signed.items() if own.status != CANCELLED) == 1
    )


def test_the_second_fraction_follows_the_time_at_which_the_first_was_given(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child", fractions=5), patient("A", fractions=4)], minutes=600)
    gantry.record("extra", id="K", date=day(0))
    gantry.sign()
    [second] = [uid for uid, event in events(gantry, 0).items() if event.starts.hour == 14]
    gantry.record("delivered", id="K", date=day(0), modality="proton", time="09:10")
    run = checked(gantry)
    assert (times(gantry, "K", 0), changes(run)) == (["15:30"], [("K", str(day(0)), False, "six_hours")])
    assert events(gantry, 0)[second].starts.hour == 15
    gantry.sign()
    assert changes(checked(gantry)) == []
    assert details(checked(gantry.on(1)))["K"]["delivered_proton"] == 2
    gantry.on(0).record("delivered", id="K", date=day(0), modality="proton", time="15:30")
    assert amounts(checked(gantry))["K"] == 3
    assert CANCELLED not in {event.status for event in events(gantry, 0).values()}


def test_a_signed_first_fraction_moves_only_if_the_patient_s_hours_force_it(tmp_path):
    rows = [patient("A", "child", latest_time="15:00"), patient("K", "child", latest_time="14:50")]
    gantry = Gantry(tmp_path, rows, minutes=600)
    gantry.case["resources"]["anaesthesia"]["per_day"] = 3
    gantry.sign()
    assert times(gantry, "K", 1) == ["08:20"]
    gantry.record("extra", id="K", date=day(1))
    assert ("K", str(day(1)), False, "six_hours") in changes(checked(gantry))
    assert times(gantry, "K", 1) == ["08:00", "14:20"]


@pytest.mark.parametrize(
    ("rows", "offset", "reason"),
    [
        ([patient("K", "child", latest_time="14:30")], 1, "six hours apart"),
        ([patient("K", "child"), patient("L", "child")], 1, "L would lose a fraction"),
        ([patient("L", "child"), patient("K", "child")], 1, "too little capacity"),
        ([patient("K", "child")], 11, "no later fraction"),
        ([patient("K", "child", blocked_dates=str(day(1)))], 1, "blocked"),
        ([patient("K"), patient("B", pinned_dates=str(day(1)))], 1, "cannot hold them"),
    ],
)
def test_one_that_cannot_be_given_is_refused_with_the_reason(tmp_path, rows, offset, reason):
    with pytest.raises(InputError, match=reason):
        Gantry(tmp_path, rows).record("extra", id="K", date=day(offset))


def test_one_that_a_later_cut_leaves_no_room_for_is_named(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child")])
    gantry.record("extra", id="K", date=day(1))
    gantry.record("capacity", date=day(1), gantry_min=20)
    run = checked(gantry)
    assert details(run)["K"]["prolonged_days"] == 0
    assert "The extra fraction on 2027-03-09 cannot be given" in concerns(run)[0]


def test_a_day_that_was_signed_on_photons_has_its_second_on_photons(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", doses_gy=(30, 5), fractions=4), patient("B", fractions=4)], minutes=20)
    gantry.sign()
    gantry.record("extra", id="B", date=day(1))
    run = checked(gantry, analyse=True)
    assert amounts(run) == {"A": 4, "B": 0}
    assert details(run)["B"]["photon_dates"] == [str(day(offset)) for offset in (0, 1, 1, 2)]


def test_an_extra_day_that_is_then_opened_for_all_holds_one_fraction(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child")])
    gantry.record("extra", id="K", date=day(5))
    gantry.record("capacity", date=day(5), gantry_min=40)
    assert details(checked(gantry))["K"]["proton_dates"].count(str(day(5))) == 1


def test_the_alert_says_whom_a_second_fraction_would_cost(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child", fractions=5), patient("A", fractions=5)])
    gantry.sign()
    gantry.record("capacity", date=day(1), gantry_min=0)
    run = checked(gantry.on(1), analyse=True)
    [alert] = run.saved.result.analysis["prolonged"]
    ways = [([extra["day"] for extra in way["extras"]], way["costs"]) for way in alert["ways"]]
    assert ways == [([str(day(4))], {"A": 1}), ([str(day(5))], {})]
    assert concerns(run)[0].endswith("Fri 2027-03-12, it ends on time. That costs A 1 proton fraction.")
    gantry.record("extra", id="K", date=day(4))
    assert amounts(checked(gantry))["A"] == amounts(run)["A"] - 1


def test_it_is_verified_beside_a_forecast_and_a_reserve(tmp_path):
    rows = [patient("K", "child"), patient("A"), patient("B", doses_gy=(12, 10))]
    gantry = Gantry(tmp_path, rows, minutes=80, forecast={"arrivals_per_week": 2})
    gantry.case["resources"]["gantry_min"]["reserve"] = 20
    gantry.record("extra", id="K", date=day(8))
    gantry.record("extra", id="A", date=day(9))
    gantry.sign()
    checked(gantry, analyse=True)


def test_verify_finds_two_fractions_too_close(tmp_path, monkeypatch):
    monkeypatch.setattr(clock, "GAP_S", 5 * 3600)
    gantry = Gantry(tmp_path, [patient("K", "child")])
    gantry.record("extra", id="K", date=day(1))
    gantry.run(out="out")
    assert "within six hours of the first" in gantry.failures()[0]
