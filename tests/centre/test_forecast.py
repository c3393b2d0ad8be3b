"""Booking for patients still to come, start windows, the reserve, and needs that cannot be met."""

import csv
import json
import random
from itertools import product

import pytest

from rtalloc import InputError
from tests.centre.gantry import Gantry, amounts, broken, concerns, day, details, ntcp, patient

pytestmark = pytest.mark.usefixtures("no_reports")
SLIGHT = (20, 19)  # gains 1 point in a course
GREAT = (40, 2)  # gains 36


def expecting(folder, rows, arrivals_per_week=2, **keys):
    gantry = Gantry(folder, rows, forecast={"arrivals_per_week": arrivals_per_week, "like": "like.csv"}, **keys)
    typical = patient("T", doses_gy=GREAT, fractions=20)
    with (folder / "like.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([typical.keys(), typical.values()])
    return gantry


def checked(gantry, **options):
    run = gantry.run(out="out", **options)
    assert not gantry.failures()
    return run


def test_minutes_that_a_newcomer_would_use_better_are_lent_and_then_recalled_with_no_promise_broken(tmp_path):
    gantry = expecting(tmp_path, [patient("A", doses_gy=SLIGHT, fractions=30)], minutes=20)
    signed = details(gantry.sign())["A"]
    assert not gantry.failures()
    assert (len(signed["proton_dates"]), signed["lent_proton"]) == (30, 20)  # ten days are known
    gantry.on(7).record("refer", **patient("B", doses_gy=GREAT, start=14, fractions=20))
    run = checked(gantry)
    assert (amounts(run), details(run)["A"]["promised_proton"], broken(run)) == ({"A": 5, "B": 20}, 10, {})
    assert any("taken back from A (25 to 5). The lent minutes go to B." in text for text in concerns(run))


def test_the_sheet_the_calendar_and_the_patients_page_show_lent_fractions_apart(tmp_path):
    gantry = expecting(tmp_path, [patient("A", doses_gy=SLIGHT, fractions=30)], minutes=20)
    run = gantry.sign()
    rows = list(csv.DictReader(run.files["timetable.csv"].decode("utf-8-sig").splitlines()))
    assert [row["lent"] for row in rows] == [""] * 10 + ["yes"] * 20
    assert run.files["timetable.ics"].count(b"STATUS:TENTATIVE") == 20
    words = " ".join(getattr(block, "text", "") for block in run.report.pages[0].blocks)
    assert (
        "Signing promises 10 for the whole course. Lent, and not promised: 20 proton fractions, from 2027-03-22"
        in words
    )
    assert b"SEQUENCE:1" not in gantry.run().files["timetable.ics"]


def test_a_whole_course_is_refused_where_its_minutes_are_worth_more_and_is_told_the_figure(tmp_path):
    gantry = expecting(tmp_path, [patient("W", "whole", SLIGHT, fractions=30)], minutes=30)
    run = checked(gantry, analyse=True)
    [record] = run.saved.findings.evidence["patients"]
    assert amounts(run) == {"W": 0}
    assert record["outbid"]["gain"] == pytest.approx(ntcp(20) - ntcp(19))
    assert record["outbid"]["expected"] > 10 * record["outbid"]["gain"]
    assert [held["cause"]["type"] for held in run.saved.result.analysis["held"]] == ["forecast"]
    words = " ".join(getattr(block, "text", "") for block in run.report.pages[0].blocks)
    assert f"the course would gain {100 * (ntcp(20) - ntcp(19)):.2f} points, and its minutes are expected" in words
    gantry.case["forecast"] = False
    assert amounts(checked(gantry)) == {"W": 30}


def test_with_room_for_all_nobody_is_refused_and_nothing_is_only_lent(tmp_path):
    rows = [patient("W", "whole", SLIGHT, fractions=30), patient("A", doses_gy=SLIGHT, fractions=30)]
    run = checked(expecting(tmp_path, rows, minutes=800))
    assert amounts(run) == {"W": 30, "A": 30}
    assert [detail["lent_proton"] for detail in details(run).values()] == [0, 0]


@pytest.mark.parametrize(("weeks", "rate"), [(7, None), (10, 1.0)])
def test_the_rate_is_learnt_once_the_book_holds_eight_weeks(tmp_path, weeks, rate):
    rows = [patient(f"P{week}", start=-7 * week, fractions=20) for week in range(weeks + 1)]
    forecast = checked(Gantry(tmp_path, rows)).saved.findings.evidence["forecast"]
    assert (forecast and forecast["arrivals_per_week"]) == rate


def test_verify_catches_a_promise_that_the_forecast_does_not_bear(tmp_path):
    gantry = expecting(tmp_path, [patient("A", doses_gy=SLIGHT, fractions=30)], minutes=20)
    gantry.run(out="out")
    path = tmp_path / "out/findings.json"
    findings = json.loads(path.read_text(encoding="utf-8"))
    findings["evidence"]["forecast"]["typical"][0]["gain"] = 1e-4
    path.write_text(json.dumps(findings), encoding="utf-8")
    assert any("With the forecast, what is promised costs" in failure for failure in gantry.failures())


def test_a_child_referred_on_wednesday_for_monday_uses_the_reserve_and_breaks_no_promise(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", fractions=20), patient("B", fractions=20)], minutes=60)
    gantry.case["resources"]["gantry_min"]["reserve"] = 20
    gantry.sign()
    gantry.on(2).record("refer", **patient("K", "child", start=7))
    for _ in range(2):
        run = gantry.sign()
        assert not gantry.failures()
        assert (amounts(run), broken(run)) == ({"A": 18, "B": 18, "K": 10}, {})


def test_one_child_too_many_begins_on_the_first_day_that_can_hold_the_course(tmp_path):
    rows = [patient("K", "child", fractions=5), patient("L", "child", start=2, fractions=5), patient("A")]
    gantry = Gantry(tmp_path, rows)
    gantry.case["resources"]["anaesthesia"]["per_day"] = 1
    run = gantry.sign()
    assert not gantry.failures()
    assert (details(run)["L"]["start_date"], amounts(run)["A"]) == (str(day(7)), 10)
    assert "begins on 2027-03-15" in concerns(run)[0]
    assert details(checked(gantry.on(3)))["L"]["delivered_proton"] == 0


def test_a_child_whom_no_day_can_hold_is_left_out_and_named_first(tmp_path):
    run = checked(Gantry(tmp_path, [patient("K", "child", gantry_min=90), patient("A")]))
    assert amounts(run) == {"K": 0, "A": 10}
    assert "K" in concerns(run)[0] and "Nothing is booked" in concerns(run)[0]


def test_a_minimum_that_a_breakdown_puts_out_of_reach_is_held_to_what_fits(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", doses_gy=SLIGHT, min_proton=10), patient("B")], minutes=20)
    gantry.record("capacity", date=day(2), down="true")
    run = checked(gantry)
    assert amounts(run) == {"A": 9, "B": 0}
    assert "9 more proton fractions can be held to" in concerns(run)[0]
    with pytest.raises(InputError, match="was not recorded"):
        gantry.record("decision", id="B", min_proton=1)


@pytest.mark.parametrize(("points_a_day", "start", "amount"), [(0.1, 7, 10), (3, 0, 0)])
def test_a_course_waits_for_its_minutes_if_that_is_worth_the_price(tmp_path, points_a_day, start, amount):
    """Ten points are gained by waiting five treatment days."""
    rows = [patient("K", "child", fractions=5), patient("W", "whole", latest_start_date=day(14))]
    gantry = Gantry(tmp_path, rows, minutes=30)
    gantry.case["diagnoses"]["whole"] = gantry.case["diagnoses"]["whole"] | {"wait_points_per_day": points_a_day}
    run = checked(gantry)
    assert (details(run)["W"]["start_date"], amounts(run)["W"]) == (str(day(start)), amount)


@pytest.mark.parametrize("seed", range(3))
def test_the_starts_are_the_best_of_all_that_the_windows_allow(tmp_path, seed):
    rng = random.Random(seed)
    kinds = {"A": "whole", "B": "mixed", "C": "whole"}
    rows = [patient(name, kind, (rng.randint(15, 30), 10), fractions=2) for name, kind in kinds.items()]

    def total_points(run, waits):
        return 100 * run.objective + 0.1 * sum(waits)

    fixed = []
    for waits in product(range(3), range(3), [0]):
        waiting = [row | {"start_date": day(wait)} for row, wait in zip(rows, waits, strict=True)]
        fixed.append(total_points(Gantry(tmp_path, waiting, minutes=30).run(), waits))
    windows = [row | {"latest_start_date": day(2)} for row in rows[:2]]
    run = checked(Gantry(tmp_path, [*windows, rows[2]], minutes=30))
    waits = [own["waited_days"] for own in run.saved.findings.evidence["patients"]]
    assert total_points(run, waits) == pytest.approx(min(fixed))


def test_a_signed_start_stays_and_no_fraction_is_assumed_before_it(tmp_path):
    rows = [patient("K", "child", fractions=5), patient("W", "whole", latest_start_date=day(14))]
    gantry = Gantry(tmp_path, rows, minutes=30)
    assert details(checked(gantry.on(1)))["W"]["delivered_photon"] == 0
    gantry.sign()
    gantry.on(2).record("withdraw", id="K", date=day(2))
    assert details(checked(gantry))["W"]["start_date"] == str(day(7))
    assert details(checked(gantry.on(9)))["W"]["delivered_proton"] == 2


def test_a_child_waits_within_its_window_before_a_promise_breaks(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", fractions=5)], minutes=20)
    gantry.sign()
    gantry.record("refer", **patient("K", "child", start=1, latest_start_date=day(9)))
    run = checked(gantry)
    assert (details(run)["K"]["start_date"], broken(run)) == (str(day(7)), {})


def test_a_whole_course_that_began_on_photons_stays_on_them(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child", fractions=9), patient("W", "whole")], minutes=30)
    gantry.sign()
    run = checked(gantry.on(11), analyse=True)
    assert amounts(run)["W"] == 0
    assert [held["cause"]["type"] for held in run.saved.result.analysis["held"]] == ["began_on_photons"]
    gantry.record("decision", id="W", min_proton=1)
    assert amounts(checked(gantry))["W"] == 1
