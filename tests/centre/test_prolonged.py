"""Time under treatment: what prolongs a course, the alert, and the extra days that win the time back."""

import pytest

from rtalloc.centre.booking import solve
from tests.centre.gantry import DIAGNOSES, Gantry, concerns, day, details, patient

pytestmark = pytest.mark.usefixtures("no_reports")


def prolonged(gantry):
    run = gantry.run(out="out")
    assert gantry.failures() == []
    return {name: detail["prolonged_days"] for name, detail in details(run).items()}


def alerts(run):
    return {alert["name"]: alert for alert in run.saved.result.analysis["prolonged"]}


@pytest.mark.parametrize("is_signed", [False, True])
def test_a_breakdown_prolongs_the_course_that_has_no_photon_plan(tmp_path, is_signed):
    gantry = Gantry(tmp_path, [patient("K", "child"), patient("A")])
    if is_signed:
        gantry.sign()
    gantry.record("capacity", date=day(2), until=day(3), gantry_min=0)
    assert prolonged(gantry) == {"K": 4, "A": 0}  # Tuesday for Friday
    assert prolonged(gantry.on(9)) == {"K": 4, "A": 0}


@pytest.mark.parametrize("missed", [0, 1])
def test_a_no_show_prolongs_the_course(tmp_path, missed):
    gantry = Gantry(tmp_path, [patient("A")]).on(2)
    gantry.record("delivered", id="A", date=day(missed), modality="missed")
    assert prolonged(gantry) == {"A": 3}


def test_days_that_the_roster_counts_as_missed_prolong_the_course(tmp_path):
    assert prolonged(Gantry(tmp_path, [patient("A", delivered_proton=2, missed=2)]).on(4)) == {"A": 4}


def test_a_holiday_prolongs_only_the_courses_that_were_planned_without_it(tmp_path):
    gantry = Gantry(tmp_path, [patient("A")], calendar={"holidays": [day(2)]})
    gantry.record("capacity", date=day(30), gantry_min=60)
    assert prolonged(gantry) == {"A": 0}
    gantry.calendar["holidays"] = [day(2), day(8)]
    gantry.record("refer", **patient("B"))
    assert prolonged(gantry) == prolonged(gantry.on(10)) == {"A": 1, "B": 0}


def test_a_later_start_another_prescription_and_a_withdrawal_prolong_nothing(tmp_path):
    rows = [patient(name) for name in "ABC"] + [patient("W", latest_start_date=day(7), treatment_days="mon wed fri")]
    gantry = Gantry(tmp_path, rows + [patient(name, "child", fractions=4) for name in "KLM"])
    assert details(gantry.sign())["M"]["start_date"] == str(day(4))
    gantry.record("amend", id="A", start_date=day(8))
    gantry.record("amend", id="B", fractions=14)
    gantry.record("withdraw", id="C", date=day(3))
    assert set(prolonged(gantry).values()) == set(prolonged(gantry.on(9)).values()) == {0}


def test_the_alert_comes_first_and_its_days_win_the_time_back(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child", fractions=15), patient("A")])
    gantry.sign()
    gantry.record("capacity", date=day(2), until=day(3), gantry_min=0)
    run = gantry.run()
    assert concerns(run)[0] == (
        "K: The course is prolonged by 4 days, to 2027-03-30, and the limit is 2. With an extra fraction on "
        "Sat 2027-03-13 and Sat 2027-03-20, it ends on time. That costs nobody a proton fraction."
    )
    assert "prolonged by 4 days" in run.report.pages[0].blocks[0].text
    for extra in alerts(run)["K"]["ways"][0]["extras"]:
        gantry.record("extra", id="K", date=extra["day"])
        assert prolonged(gantry)["K"] == extra["prolonged_days"]
    assert not alerts(gantry.run())


@pytest.mark.parametrize(("limit", "is_alert"), [(2, True), (3, False)])
def test_the_limit_is_the_diagnosis_s(tmp_path, limit, is_alert):
    child = DIAGNOSES["child"] | {"max_prolonged_days": limit}
    gantry = Gantry(tmp_path, [patient("K", "child")], diagnoses={"child": child}, calendar={"downtime": [day(2)]})
    assert bool(alerts(gantry.run())) == is_alert


def test_verify_finds_a_prolongation_that_is_hidden(tmp_path, monkeypatch):
    monkeypatch.setattr(solve, "prolonged_days", lambda *_: 0)
    gantry = Gantry(tmp_path, [patient("K", "child")], calendar={"downtime": [day(2)]})
    gantry.run(out="out")
    assert "prolonged by 3 days, and the result says 0" in gantry.failures()[0]
