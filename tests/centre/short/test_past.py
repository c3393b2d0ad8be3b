"""Nothing that is changed for the days to come rewrites the fractions already given."""

import tomllib
from datetime import date, datetime

import icalendar
import openpyxl
import pytest

import rtalloc
from rtalloc.formats.workbook import xlsx_bytes
from tests.bed import cohort
from tests.centre.short.clinic import days, patient, read_roster, record, risk, write_case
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


@pytest.mark.parametrize("weekdays", [SIX_DAYS, SIX_DAYS[:4]])
def test_the_earlier_timetable_settles_the_past_and_roll_carries_it(weekdays, tmp_path):
    under_way = [patient("A", start_date="2026-12-28", fractions=20)]
    run(write_case(tmp_path, under_way), tmp_path / "1")
    case = write_case(tmp_path, under_way, {"treatment_days": weekdays})
    result = run(case, tmp_path, "--previous", tmp_path / "1" / "out")
    assert (left(result), result["warnings"]) == ([10], [])
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b")
    assert left(rtalloc.run(tmp_path / "b" / "case.toml").data) == [10 - len(weekdays)]


def test_a_holiday_removed_from_the_past_is_noticed(tmp_path):
    under_way = [patient("A", start_date="2026-12-28", fractions=20)]
    run(write_case(tmp_path, under_way, {"holidays": [date(2027, 1, 1)]}), tmp_path)
    result = rtalloc.run(write_case(tmp_path, under_way), previous=tmp_path / "out").data
    assert warned(result, "A: 10 fractions are left, where the earlier timetable had 11")


@pytest.fixture
def monday(tmp_path):
    """A has every slot, and B none."""
    case = write_case(tmp_path, [patient("A", 30, 10, fractions=10), patient("B", 30, 29, fractions=10)])
    return case, run(case, tmp_path / "mon"), ("--previous", tmp_path / "mon" / "out")


def test_a_midweek_rerun_keeps_the_weeks_protons_and_so_does_the_next(monday, tmp_path):
    case, first, previous = monday
    wednesday = run(case, tmp_path / "wed", *WEDNESDAY, *previous)
    friday = run(case, tmp_path / "fri", "--set", "calendar.week=2027-01-15", "--previous", tmp_path / "wed" / "out")
    for result, had in ((wednesday, 2), (friday, 4)):
        assert [share["detail"]["delivered_proton"] for share in result["allocation"]] == [had, 0]
        assert result["objective"] == pytest.approx(first["objective"])
        assert result["analysis"]["changes"] == []
        assert warned(result, "A: the earlier timetable's protons on 2027-01-11, 2027-01-12")
    assert failures(tmp_path / "fri" / "out") == ""


@pytest.mark.parametrize(("columns", "had"), [({"delivered_proton": 1}, 1), ({"delivered_photon": 2}, 0)])
def test_a_roster_that_was_brought_up_to_date_wins_over_the_timetable(columns, had, monday, tmp_path):
    case = write_case(tmp_path, [patient("A", 30, 10, fractions=10, **columns)])
    (share,) = run(case, tmp_path / "wed", *WEDNESDAY, *monday[2])["allocation"]
    assert share["value"] == pytest.approx(risk(30, 10, had + 8, 10))


@pytest.mark.parametrize(
    ("marks", "counts", "unconfirmed"),
    [(None, ("5", "0"), True), ("P-PPP", ("4", "1"), False), ("xPPPP", ("4", "0"), False), ("  PxP", ("4", "0"), True)],
)
def test_roll_after_a_midweek_rerun_counts_the_whole_week(marks, counts, unconfirmed, monday, tmp_path):
    case, _, previous = monday
    run(case, tmp_path, *WEDNESDAY, *previous)
    sheet = ["--delivered", record(tmp_path, A=marks, B="xPxxx")] if marks else []
    assert cli("roll", case, tmp_path / "out", "--out", tmp_path / "b", *sheet).exit_code == 0
    roster = read_roster(tmp_path / "b")
    assert (roster["A"]["delivered_proton"], roster["A"].get("missed", "0")) == counts
    assert roster["B"]["delivered_proton"] == str(len(sheet) // 2)
    calendar = tomllib.loads((tmp_path / "b" / "case.toml").read_text("utf-8"))["calendar"]
    assert calendar.get("unconfirmed_since") == (date(2027, 1, 11) if unconfirmed else None)


def test_roll_refuses_confirmed_protons_that_the_roster_has_lost(monday, tmp_path):
    run(monday[0], tmp_path, *WEDNESDAY)
    sheet = record(tmp_path, A="PPPPP", B="xxxxx")
    message = refusal("roll", monday[0], tmp_path / "out", "--out", tmp_path / "b", "--delivered", sheet)
    assert "2 proton fractions for A before 2027-01-13" in message


def test_protons_that_the_record_denies_do_not_come_back_from_the_timetable(monday, tmp_path):
    case, _, previous = monday
    cli("roll", case, previous[1], "--out", tmp_path / "b", "--delivered", record(tmp_path, A="xxxxx", B="xxxxx"))
    result = run(tmp_path / "b" / "case.toml", tmp_path / "b", *previous)
    assert result["allocation"][0]["detail"]["delivered_proton"] == 0


BEFORE = {"start_date": "2027-01-04", "fractions": 15, "delivered_proton": 4}
# One photon and four proton fractions of the first plan, then ten proton fractions of the second.
REPLANNED = risk(0, (40 + 4 * 10 + 10 * 28) / 15, 1, 1)


def test_a_replan_row_leaves_delivered_fractions_with_their_plan(tmp_path):
    rows = [patient("A", 40, 10, **BEFORE), patient("A", 30, 28, **BEFORE, from_date="2027-01-11")]
    case = write_case(tmp_path, rows)
    assert run(case, tmp_path)["objective"] == pytest.approx(REPLANNED)
    assert failures(tmp_path / "out") == ""
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b")
    assert run(tmp_path / "b" / "case.toml", tmp_path / "b")["objective"] == pytest.approx(REPLANNED)
    assert failures(tmp_path / "b" / "out") == ""


def test_roll_splits_the_week_at_a_replan(tmp_path):
    rows = [patient("A", 40, 10, **BEFORE), patient("A", 30, 28, **BEFORE, from_date="2027-01-13")]
    case, expected = write_case(tmp_path, rows), risk(0, (40 + 6 * 10 + 8 * 28) / 15, 1, 1)
    assert run(case, tmp_path)["objective"] == pytest.approx(expected)
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b")
    assert rtalloc.run(tmp_path / "b" / "case.toml").objective == pytest.approx(expected)


def test_doses_typed_over_the_old_ones_do_not_rescore_the_past(tmp_path):
    run(write_case(tmp_path, [patient("A", 40, 10, **BEFORE)]), tmp_path / "1")
    case = write_case(tmp_path, [patient("A", 30, 28, **BEFORE)])
    second = run(case, tmp_path / "2", "--previous", tmp_path / "1" / "out")
    third = run(case, tmp_path, *WEDNESDAY, "--previous", tmp_path / "2" / "out")
    assert [second["objective"], third["objective"]] == pytest.approx([REPLANNED] * 2)
    assert warned(second, "A: the doses are not those of the earlier result")
    assert failures(tmp_path / "out") == ""
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b")
    assert rtalloc.run(tmp_path / "b" / "case.toml").objective == pytest.approx(REPLANNED)


def test_roll_keeps_a_workbook_a_workbook(tmp_path):
    row = patient("007", 30.5, 10, start_date=date(2027, 1, 11), fractions=10, note="=1+1", room="012")
    case = write_case(tmp_path, [], roster="roster.xlsx")
    (tmp_path / "roster.xlsx").write_bytes(xlsx_bytes({"Patients": [list(row), list(row.values())]}))
    first = run(case, tmp_path)
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b", "--store", tmp_path / "store.sqlite")
    assert sorted(path.name for path in (tmp_path / "b").iterdir()) == ["case.toml", "roster.xlsx"]
    cells = openpyxl.load_workbook(tmp_path / "b" / "roster.xlsx").active[2]
    assert [cell.value for cell in cells] == ["007", datetime(2027, 1, 11), 10, 5, 30.5, 10, "=1+1", "012"]
    assert rtalloc.run(tmp_path / "b" / "case.toml").objective == pytest.approx(first["objective"])


@pytest.mark.parametrize("same_folder", [False, True])
def test_a_lost_day_is_cancelled_in_the_calendar_file(same_folder, monday, tmp_path):
    case, _, previous = monday
    folder = tmp_path / ("mon" if same_folder else "again")
    result = run(case, folder, "--set", "calendar.downtime=[2027-01-12]", *(() if same_folder else previous))
    events = icalendar.Calendar.from_ical((folder / "out" / "timetable.ics").read_bytes()).walk("VEVENT")
    assert [(each.start.day, each["STATUS"]) for each in events if each["SEQUENCE"]] == [(12, "CANCELLED")]
    assert len(events) == len(days(result)["A"]) + 1
    assert failures(folder / "out") == ""


def test_new_plans_for_a_bed_patient_under_way_are_not_passed_over(tmp_path):
    case = cohort.write_week(tmp_path, ["A,2027-01-07,5,1,4,2", "B,2027-01-11,5,0,,", "C,2027-01-08,5,0,,2"])
    rtalloc.run(case, tmp_path / "out")
    for name in "AB":
        cohort.write_patient(tmp_path / "patients" / name, 20, 5)
    warnings = rtalloc.run(case, previous=tmp_path / "out").warnings
    assert [each[0] for each in warnings if "not those of the earlier result" in each] == ["A"]


@pytest.mark.parametrize(
    ("columns", "calendar", "had", "to_come"),
    [
        ({}, {"downtime": [date(2027, 1, 12)]}, 1, 8),
        ({}, {"holidays": [date(2027, 1, 12)]}, 1, 9),
        ({"start_date": "2027-01-14"}, {}, 0, 10),
        ({}, {"treatment_days": SIX_DAYS[2:], "past_treatment_days": SIX_DAYS[2:]}, 2, 8),
    ],
)
def test_a_midweek_rerun_carries_only_what_could_be_given(columns, calendar, had, to_come, monday, tmp_path):
    case = write_case(tmp_path, [patient("A", 30, 10, fractions=10, **columns)], calendar)
    result = run(case, tmp_path, *WEDNESDAY, *monday[2], "--no-analysis")
    assert (result["allocation"][0]["detail"]["delivered_proton"], left(result)) == (had, [to_come])
    assert failures(tmp_path / "out") == ""


def test_a_past_day_that_was_cut_short_is_asked_about(tmp_path):
    case = write_case(tmp_path, [patient("A"), patient("B")], {"slots_per_day": 2})
    rtalloc.run(case, tmp_path / "out")
    result = rtalloc.run(
        case, previous=tmp_path / "out", calendar={"week": "2027-01-13", "slots_on": {"2027-01-12": 1}}
    )
    assert warned(result.data, "more protons on 2027-01-12 than there were slots")
