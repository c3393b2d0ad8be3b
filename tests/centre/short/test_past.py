"""Nothing that is changed for the days to come rewrites the fractions already given."""

import csv
import shutil
from datetime import date, timedelta

import icalendar
import pytest

import rtalloc
from tests.centre.short.clinic import days, patient, record, risk, sign, write_case
from tests.running import cli, refusal, run
from tests.tampering import failures

SIX_DAYS = ["mon", "tue", "wed", "thu", "fri", "sat"]
WEDNESDAY = "--set", "calendar.week=2027-01-13"


def left(result):
    return [len(share["detail"]["proton_dates"] + share["detail"]["photon_dates"]) for share in result["allocation"]]


def warned(result, text):
    return any(text in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("columns", "calendar", "expected", "is_doubtful"),
    [
        ({}, {"treatment_days": SIX_DAYS}, 10, True),
        ({"delivered_photon": 10}, {"treatment_days": SIX_DAYS}, 10, False),
        ({"delivered_photon": 12}, {"treatment_days": SIX_DAYS}, 8, False),
        ({"start_date": "2027-01-02"}, {"treatment_days": SIX_DAYS}, 13, True),  # began on a Saturday
        ({}, {"treatment_days": SIX_DAYS, "past_treatment_days": SIX_DAYS}, 8, False),
        ({}, {"treatment_days": ["mon", "wed", "fri"]}, 14, True),
        ({"delivered_photon": 10}, {"treatment_days": ["mon", "wed", "fri"]}, 10, False),
    ],
)
def test_other_treatment_days_leave_the_past_alone_or_say_so(columns, calendar, expected, is_doubtful, tmp_path):
    case = write_case(tmp_path, [patient("A", **{"start_date": "2026-12-28", "fractions": 20} | columns)], calendar)
    result = run(case, tmp_path, "--no-analysis")
    assert (left(result), warned(result, "past_treatment_days")) == ([expected], is_doubtful)
    assert failures(tmp_path / "out") == ""


@pytest.mark.parametrize(
    "calendar", [{"treatment_days": SIX_DAYS}, {"treatment_days": SIX_DAYS[:4]}, {"holidays": [date(2027, 1, 1)]}]
)
def test_the_journal_settles_the_calendar_of_the_past(calendar, tmp_path):
    under_way = [patient("A", start_date="2026-12-28", fractions=20)]
    sign(write_case(tmp_path, under_way))
    result = run(write_case(tmp_path, under_way, calendar), tmp_path)
    assert (left(result), warned(result, "past_treatment_days")) == ([10], False)
    assert failures(tmp_path / "out") == ""


def test_the_weekdays_that_were_taken_for_the_past_stay_once_something_is_recorded(tmp_path):
    case = write_case(tmp_path, [patient("A", start_date="2026-12-28", fractions=20)], {"treatment_days": SIX_DAYS})
    sign(case)
    assert left(sign(case, "2027-01-18")) == [10 - 6]


@pytest.fixture
def signed(tmp_path):
    """A has every slot, and B none."""
    case = write_case(tmp_path, [patient("A", 30, 10, fractions=10), patient("B", 30, 29, fractions=10)])
    return case, sign(case)


def test_a_midweek_run_counts_the_signed_protons_as_unconfirmed(signed, tmp_path):
    case, monday = signed
    wednesday = run(case, tmp_path, *WEDNESDAY)
    assert [share["detail"]["delivered_proton"] for share in wednesday["allocation"]] == [2, 0]
    assert wednesday["objective"] == pytest.approx(monday["objective"])
    assert warned(wednesday, "A: What was delivered is unconfirmed for 2027-01-11, 2027-01-12")
    assert failures(tmp_path / "out") == ""


def test_what_was_recorded_wins_over_the_timetable(signed, tmp_path):
    case, _ = signed
    record(case, "delivered", "id=A", "date=2027-01-11", "modality=photon", week="2027-01-13")
    first, _ = run(case, tmp_path, *WEDNESDAY)["allocation"]
    assert first["value"] == pytest.approx(risk(30, 10, 9, 10))


def test_a_delivery_after_the_planned_monday_says_how_to_move_on(signed):
    message = refusal("record", signed[0], "delivered", "id=A", "date=2027-01-12", "modality=proton", "--by", "A")
    assert "move calendar.week on" in message


def test_today_moves_a_short_form_on_as_it_does_a_centre(signed):
    case, _ = signed
    by_week = rtalloc.run(case, calendar={"week": "2027-01-13"})
    assert rtalloc.run(case, calendar={"today": "2027-01-13"}).data["allocation"] == by_week.data["allocation"]


def test_a_short_form_with_no_week_plans_from_the_real_date(tmp_path):
    case = write_case(tmp_path, [patient("A", start_date=date.today() + timedelta(days=30))])
    case.write_text(case.read_text(encoding="utf-8").replace("week = 2027-01-11", ""), encoding="utf-8")
    assert run(case, tmp_path)["analysis"]["calendar"]["week"] == str(date.today())
    assert failures(tmp_path / "out") == ""


BEFORE = {"start_date": "2027-01-04", "fractions": 15, "delivered_proton": 4}
# One photon and four proton fractions of the first plan, then ten proton fractions of the second.
REPLANNED = risk(0, (40 + 4 * 10 + 10 * 28) / 15, 1, 1)


def test_a_replan_row_leaves_delivered_fractions_with_their_plan(tmp_path):
    rows = [patient("A", 40, 10, **BEFORE), patient("A", 30, 28, **BEFORE, from_date="2027-01-11")]
    case = write_case(tmp_path, rows)
    assert sign(case)["objective"] == pytest.approx(REPLANNED)
    assert sign(case, "2027-01-18")["objective"] == pytest.approx(REPLANNED)


@pytest.mark.parametrize(
    ("first_plan", "photon_gy"),
    [({}, 4 * 40 + 2 * 30), ({"missed": 1}, 3 * 40 + 3 * 30), ({"delivered_photon": 3}, 3 * 40 + 3 * 30)],
)
def test_a_replaced_row_counts_what_was_given_before_the_replan(first_plan, photon_gy, tmp_path):
    """Of nine fractions in two weeks three were on protons, and one of those under the first plan."""
    course = {"start_date": "2026-12-28", "fractions": 15}
    rows = [
        patient("A", 40, 10, **course, delivered_proton=1, **first_plan),
        patient("A", 30, 28, **course, delivered_proton=3, missed=1, from_date="2027-01-04"),
    ]
    case = write_case(tmp_path, rows)
    expected = risk(0, (photon_gy + 10 + (2 + 6) * 28) / 15, 1, 1)
    assert sign(case)["objective"] == pytest.approx(expected)
    rows[0]["delivered_proton"] = 3  # too late: the journal has seen the course
    assert sign(write_case(tmp_path, rows))["objective"] == pytest.approx(expected)


@pytest.mark.parametrize(("before", "in_all"), [(3, 2), (0, 4)])
def test_counts_that_do_not_fit_a_replan_are_refused(before, in_all, tmp_path):
    course = {"start_date": "2027-01-04", "fractions": 15}
    rows = [
        patient("A", **course, delivered_proton=before),
        patient("A", **course, delivered_proton=in_all, from_date="2027-01-07"),
    ]
    assert "row 2, column 'delivered_proton'" in refusal("check", write_case(tmp_path, rows))


def test_protons_go_to_the_days_of_the_plan_that_gains_most(tmp_path):
    rows = [patient("A", 30, 29, max_proton=2), patient("A", 30, 10, from_date="2027-01-14")]
    result = sign(write_case(tmp_path, rows))
    assert (days(result), result["objective"]) == ({"A": [14, 15]}, pytest.approx(risk(30, 10, 2, 5)))


def test_doses_typed_over_the_old_ones_do_not_rescore_the_past(tmp_path):
    sign(write_case(tmp_path, [patient("A", 40, 10, **BEFORE)]))
    case = write_case(tmp_path, [patient("A", 30, 28, **BEFORE)])
    assert sign(case)["objective"] == pytest.approx(REPLANNED)
    assert sign(case, "2027-01-13")["objective"] == pytest.approx(REPLANNED)


def test_a_lost_day_is_cancelled_in_the_calendar_file(signed, tmp_path):
    case, _ = signed
    record(case, "capacity", "date=2027-01-12", "slots=0")
    result = run(case, tmp_path / "again")
    events = icalendar.Calendar.from_ical((tmp_path / "again/out/timetable.ics").read_bytes()).walk("VEVENT")
    assert [(event.start.day, event["STATUS"]) for event in events if event["SEQUENCE"]] == [(12, "CANCELLED")]
    assert len(events) == len(days(result)["A"]) + 1
    assert failures(tmp_path / "again/out") == ""


def test_a_constraint_says_what_it_no_longer_counts(tmp_path):
    limit = [{"coefficients": {"A": 1}, "upper": 6}]
    case = write_case(tmp_path, [patient("A", fractions=10)], constraints=limit)
    sign(case)
    assert warned(run(case, tmp_path, *WEDNESDAY), "Those given since the journal began come to 2 more")


def test_four_weeks_of_the_reference_clinic_run_on_record_alone(reference_data, tmp_path):
    for name in ("week.toml", "roster.csv"):
        shutil.copyfile(reference_data.parent / "cases" / name, tmp_path / name)
    case = tmp_path / "week.toml"
    as_written = case.read_bytes(), (tmp_path / "roster.csv").read_bytes()
    mondays = [date(2027, 1, 11) + timedelta(weeks=week) for week in range(5)]
    result = sign(case)
    for monday in mondays[1:]:
        with (tmp_path / "out/timetable.csv").open(encoding="utf-8-sig") as file:
            given = [row for row in csv.DictReader(file) if row["date"] < str(monday)]
        rows = (f"{row['id']},{row['date']},{row['modality']}" for row in given)
        (tmp_path / "given.csv").write_text("\n".join(["id,date,modality", *rows]), encoding="utf-8")
        record(case, "delivered", f"sheet={tmp_path / 'given.csv'}", week=monday)
        before = result
        result = sign(case, monday)
        assert result["status"] == "optimal"
        assert result["objective"] <= before["objective"] + 1e-12  # each week, the reserve of one is released
        assert result["analysis"]["broken_promises"] == []
        for old, new in zip(before["allocation"], result["allocation"], strict=True):
            protons = sum((row["id"], row["modality"]) == (old["name"], "proton") for row in given)
            assert new["detail"]["delivered_proton"] == old["detail"]["delivered_proton"] + protons
            assert new["detail"]["unconfirmed_dates"] == []
    assert (case.read_bytes(), (tmp_path / "roster.csv").read_bytes()) == as_written
    assert cli("log", case).stdout.count("Signed the") == 5


@pytest.mark.parametrize(
    "words", [["roll", "case.toml", "out", "--out", "next", "--delivered", "x.csv"], ["run", "x", "--previous", "out"]]
)
def test_the_old_words_answer_with_the_way_on(words):
    assert "rtalloc record CASE sign result=DIR" in refusal(*words)


def test_previous_in_python_answers_with_the_way_on():
    with pytest.raises(rtalloc.InputError, match="the journal is the way from week to week"):
        rtalloc.run("case.toml", previous="out")
