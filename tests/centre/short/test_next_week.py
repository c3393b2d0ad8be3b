"""`--previous` and `roll`."""

import tomllib
from datetime import date

import pytest

from tests.centre.short.clinic import days, patient, read_roster, record, risk, write_case
from tests.running import cli, refusal, run
from tests.tampering import failures


def changed(result):
    return {change["name"]: change for change in result["analysis"]["changes"]}


@pytest.mark.parametrize("settings", [[], ["--set", "objective=max"], ["--set", "calendar.change_threshold=0"]])
def test_an_unchanged_roster_changes_nothing(settings, tmp_path):
    patients = [patient(name, 30, 20 + i // 2, start_date=f"2027-01-{11 + i // 2}") for i, name in enumerate("ABCDEF")]
    case = write_case(tmp_path, patients, {"slots_per_day": 2})
    first = run(case, tmp_path / "1", *settings)
    again = run(case, tmp_path / "2", *settings, "--previous", tmp_path / "1" / "out")
    assert days(again) == days(first) == days(run(case, tmp_path / "3", *settings))
    assert again["analysis"]["changes"] == []


@pytest.mark.parametrize(("factor", "kept"), [(1.01, True), (0.99, False)])
def test_a_change_must_gain_the_threshold_for_each_patient_changed(factor, kept, tmp_path):
    run(write_case(tmp_path, [patient("A", 50, 45), patient("B", 50, 46)]), tmp_path / "1")
    gain = risk(50, 45, 5, 5) - risk(50, 44, 5, 5)
    case = write_case(tmp_path, [patient("A", 50, 45), patient("B", 50, 44)], {"change_threshold": factor * gain / 2})
    result = run(case, tmp_path / "2", "--previous", tmp_path / "1" / "out")
    assert [share["amount"] for share in result["allocation"]] == ([5, 0] if kept else [0, 5])
    assert result["objective"] - result["bound"] == pytest.approx(gain * kept, abs=1e-12)
    assert set(changed(result)) == (set() if kept else {"A", "B"})
    assert failures(tmp_path / "2" / "out") == ""


def test_changes_come_with_reasons(tmp_path):
    before = [patient("Stays", 30, 25), patient("Leaves", 30, 10), patient("Capped", 30, 15)]
    run(write_case(tmp_path, before, {"slots_per_day": 3}), tmp_path / "1")
    after = [before[0], before[2], patient("New", 30, 5)]
    decision = {"id": "Capped", "max_proton": 1, "reason": "Cannot travel"}
    case = write_case(tmp_path, after, {"slots_per_day": 3, "downtime": [date(2027, 1, 13)]}, decisions=[decision])
    changes = changed(run(case, tmp_path / "2", "--previous", tmp_path / "1" / "out"))
    assert {name: (each["before"], each["after"]) for name, each in changes.items()} == {
        "Stays": (5, 4),
        "Leaves": (5, 0),
        "Capped": (5, 1),
        "New": (0, 4),
    }
    assert changes["Stays"]["lost"] == ["2027-01-13"]
    for name, reason in [("Stays", "Fewer slots"), ("Leaves", "No longer"), ("Capped", "travel"), ("New", "New on")]:
        assert reason in changes[name]["reasons"]


def test_pseudonyms_hide_those_who_left_too(tmp_path):
    hidden = "--pseudonymise", tmp_path / "key.json"
    run(write_case(tmp_path, [patient("Stays", 30, 25), patient("Leaves", 30, 10)]), tmp_path / "1", *hidden)
    case = write_case(tmp_path, [patient("Stays", 30, 25)])
    assert len(changed(run(case, tmp_path / "2", "--previous", tmp_path / "1" / "out", *hidden))) == 2
    for path in (tmp_path / "2" / "out").iterdir():
        assert b"Stays" not in path.read_bytes()
        assert b"Leaves" not in path.read_bytes()
    assert failures(tmp_path / "2" / "out", "--key", hidden[1]) == ""


@pytest.fixture
def first_week(tmp_path):
    patients = [patient("007", 40, 20, fractions=12), patient("Ends", 30, 10, fractions=2), patient("C", fractions=9)]
    decisions = [{"id": name, "min_proton": 2, "reason": "x"} for name in ("Ends", "007")]
    case = write_case(tmp_path / "a", patients, decisions=decisions, weights={"Ends": 2})
    return case, run(case, tmp_path), tmp_path / "out"


def test_rolling_from_the_timetable_keeps_the_past_and_the_plan(first_week, tmp_path):
    case, first, result = first_week
    done = cli("roll", case, result, "--out", tmp_path / "b")
    assert "unconfirmed" in done.stderr
    roster, rolled = read_roster(tmp_path / "b"), tmp_path / "b" / "case.toml"
    assert {name: int(row["delivered_proton"]) for name, row in roster.items()} == {
        name: sum(day < 18 for day in days(first)[name]) for name in ("007", "C")
    }
    with rolled.open("a", encoding="utf-8") as file:
        file.write('[[decisions]]\nid = "C"\nmax_proton = 9\nreason = "Added by hand"\n')
    assert tomllib.loads(rolled.read_text("utf-8"))["calendar"]["week"] == date(2027, 1, 18)

    second = run(rolled, tmp_path / "b", "--previous", result)
    assert second["analysis"]["changes"] == []
    assert [share["value"] for share in second["allocation"]] == [first["allocation"][i]["value"] for i in (0, 2)]
    assert any("unconfirmed" in warning for warning in second["warnings"])
    assert "exists" in refusal("roll", case, result, "--out", tmp_path / "b")
    assert "plans the week of 2027-01-11" in refusal("roll", rolled, result, "--out", tmp_path / "c")
    assert "after 2027-01-11" in refusal("run", case, "--out", tmp_path / "c", "--previous", tmp_path / "b" / "out")


def test_rolling_takes_the_weeks_fractions_off_a_constraint(tmp_path):
    patients = [patient("A", fractions=10), patient("B", 30, 10, fractions=10), patient("Ends", 30, 30)]
    limits = [{"coefficients": {"B": 2, "Ends": 1}, "upper": 12}, {"coefficients": {"Ends": 1}, "upper": 1}]
    case = write_case(tmp_path / "a", patients, constraints=limits)
    assert days(run(case, tmp_path))["B"] == [11, 12, 13, 14, 15, 18]
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b")
    assert days(run(tmp_path / "b" / "case.toml", tmp_path / "b"))["B"] == [18]


COMMENTED = """# Our clinic
kind = "proton-ntcp"
roster = "roster.csv"
models = ["model.toml"]  # ours
endpoints.risk_2 = 1

[[decisions]]
id = "Ends"
max_proton = 1
reason = "x"

[[decisions]]
id = "A"
max_proton = 9  # agreed
reason = "PATH"

[calendar]
week = 2027-01-11  # Monday
slots_per_day = 1
"""


@pytest.mark.parametrize(("reason", "comments"), [("Travel", 4)])
def test_rolling_keeps_the_comments_of_strict_toml(reason, comments, tmp_path):
    case = write_case(tmp_path, [patient("A", fractions=10), patient("Ends")])
    case.write_text(COMMENTED.replace("PATH", reason), encoding="utf-8")
    run(case, tmp_path)
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b")
    text = (tmp_path / "b" / "case.toml").read_text("utf-8")
    assert text.count("#") == comments
    assert tomllib.loads(text)["decisions"] == [{"id": "A", "max_proton": 9, "reason": reason}]


def test_rolling_keeps_the_value_of_a_decimal_comma(tmp_path):
    formula = {"logistic": [{"intercept": -3, "dose": {"organ": 0.1}, "numbers": {"index": 1}}]}
    case = write_case(tmp_path, [patient("A")], formula=formula)
    roster = "id;start_date;fractions;photon_organ_gy;proton_organ_gy;index\n1,5;2027-01-11;9;30,5;20;1,250"
    (tmp_path / "roster.csv").write_text(roster, encoding="utf-8")
    first = run(case, tmp_path)
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b")
    assert run(tmp_path / "b" / "case.toml", tmp_path / "b")["objective"] == first["objective"]
    assert list(read_roster(tmp_path / "b")) == ["1,5"]


def test_rolling_from_the_record_counts_what_was_really_given(first_week, tmp_path):
    case, _, result = first_week
    sheet = record(tmp_path, **{"007": "P--xP", "Ends": "-PP", "C": "xxxxx"})
    done = cli("roll", case, result, "--out", tmp_path / "b", "--delivered", sheet)
    assert "unconfirmed" not in done.output
    counts = {name: (row["delivered_proton"], row["missed"]) for name, row in read_roster(tmp_path / "b").items()}
    assert counts == {"007": ("2", "2"), "C": ("0", "0")}
    detail = run(tmp_path / "b" / "case.toml", tmp_path / "b")["allocation"][0]["detail"]
    assert len(detail["proton_dates"] + detail["photon_dates"]) == 9


@pytest.mark.parametrize(
    ("weeks", "message"),
    [
        ({"007": "PPP", "Ends": "PP", "C": "xxxxx"}, "no row for 007 on 2027-01-14, 2027-01-15"),
        ({"007": "PPPPP", "Ends": "PPP", "C": "xxxxx"}, "3 fractions for Ends"),
        ({"7": "P"}, "no patient '7'"),
    ],
)
def test_a_doubtful_record_is_refused(weeks, message, first_week, tmp_path):
    case, _, result = first_week
    assert message in refusal("roll", case, result, "--out", tmp_path / "b", "--delivered", record(tmp_path, **weeks))


def test_rolling_keeps_the_names_of_another_code_page(tmp_path):
    decisions = [{"id": "Łukasz", "max_proton": 7, "reason": "Żona"}]
    case = write_case(tmp_path, [patient("Łukasz", fractions=10)], decisions=decisions, encoding="cp1250")
    for path in (case, tmp_path / "roster.csv"):
        path.write_bytes(path.read_text("utf-8-sig").encode("cp1250"))
    run(case, tmp_path)
    cli("roll", case, tmp_path / "out", "--out", tmp_path / "b")
    result = run(tmp_path / "b" / "case.toml", tmp_path / "b")
    assert (days(result), result["analysis"]["decisions"][0]["reason"]) == ({"Łukasz": [18, 19]}, "Żona")
