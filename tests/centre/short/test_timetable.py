"""A short form from the command line: the calendar's rules, its refusals, and what the meeting asks."""

import itertools
import json
from datetime import date

import icalendar
import numpy as np
import pytest

import rtalloc
from tests.centre.short.clinic import days, patient, risk, write_case
from tests.running import cli, refusal, run
from tests.tampering import failures


def test_the_reference_week(reference_data, tmp_path):
    expected = json.loads((reference_data.parent / "expected" / "week.json").read_text(encoding="utf-8"))
    result = run(reference_data.parent / "cases" / "week.toml", tmp_path, "--no-analysis")
    baselines = {each["label"]: each["objective"] for each in result["analysis"]["baselines"]}
    assert result["status"] == "optimal"
    assert result["objective"] == pytest.approx(expected["objective"], abs=1e-6)
    assert baselines["No further protons"] == pytest.approx(expected["no_further_protons"], abs=1e-6)
    assert failures(tmp_path / "out") == ""


@pytest.mark.parametrize("seed", range(8))
def test_small_rosters_equal_brute_force(seed, tmp_path):
    rng = np.random.default_rng(seed)
    open_days = [6, 7, 8, 11, 12, 13, 15, 18, 19, 20, 21]  # the 14th is a holiday
    slots = {11: 2, 12: 0, 13: 1, 15: 2, 18: 1, 19: 1, 20: 1, 21: 1}
    patients, options = [], []
    for name in "ABC":
        first, doses, blocked = rng.integers(7), rng.uniform(10, 60, 2).round(1), rng.choice(open_days)
        course = open_days[first : first + 5]
        had = rng.integers(sum(day < 11 for day in course) + 1)
        most, least = rng.integers(max(had, 2), 7), 0 if had else rng.integers(4)
        columns = {"max_proton": most, "min_if_any": least, "blocked_dates": f"2027-01-{blocked:02}"}
        patients.append(patient(name, *doses, start_date=f"2027-01-{course[0]:02}", delivered_proton=had, **columns))
        own = [day for day in course if day >= 11 and day != blocked]
        counts = [k for k in range(most - had + 1) if not 0 < k < least]
        options.append([(c, risk(*doses, had + k, 5)) for k in counts for c in itertools.combinations(own, k)])
    fitting = [
        [value for _, value in choice]
        for choice in itertools.product(*options)
        if all(sum(day in chosen for chosen, _ in choice) <= room for day, room in slots.items())
    ]
    calendar = {"slots_per_day": 2, "reserve_per_day": 1, "holidays": [date(2027, 1, 14)]}
    calendar |= {"downtime": [date(2027, 1, 12)], "slots_on": {"2027-01-13": 1}}
    objective = ("sum", "max")[seed % 2]
    case = write_case(tmp_path, patients, calendar, objective=objective, solver=("auto", "highs")[seed % 4 // 2])
    result = run(case, tmp_path, "--no-analysis")

    values = [share["value"] for share in result["allocation"]]
    best = min((max(each) * (objective == "max"), sum(each)) for each in np.round(fitting, 12))
    assert (max(values) * (objective == "max"), sum(values)) == pytest.approx(best)
    for own, chosen in zip(options, days(result).values(), strict=True):
        assert tuple(chosen) in dict(own)
    assert all(sum(day in chosen for chosen in days(result).values()) <= room for day, room in slots.items())
    assert failures(tmp_path / "out") == ""


@pytest.mark.parametrize(
    ("columns", "calendar", "expected"),
    [
        ({"start_date": "2027-01-09"}, {}, [11, 12, 13, 14, 15]),
        ({"start_date": "2027-01-06"}, {}, [11, 12]),
        ({"start_date": "2027-01-06", "missed": 2}, {}, [11, 12, 13, 14]),
        ({"start_date": "2026-12-01"}, {}, []),
        ({"proton_ready_date": "2027-01-14"}, {}, [14, 15]),
        ({"max_proton": 2, "pinned_dates": "2027-01-15"}, {}, [14, 15]),
        ({"blocked_dates": "2027-01-11; 2027-01-13"}, {}, [12, 14, 15]),
        ({"proton_ready_date": "2027-01-14"}, {"min_if_any": 3}, []),
        ({"start_date": "2027-01-14"}, {"reserve_per_day": 1}, [14, 15]),
        ({"start_date": "2027-01-14"}, {"reserve_per_day": 1, "slots_on": {"2027-01-19": 2}}, [14, 15, 19]),
        ({}, {"treatment_days": ["Monday", "sat"]}, [11, 16, 18, 23, 25]),
        ({}, {"slots_per_day": 0}, []),
        ({"proton_organ_gy": 30}, {}, []),
        ({"start_date": "2027-01-06", "delivered_proton": 3, "max_proton": 2}, {}, []),
        ({"diagnosis": "larynx", "slots": 2}, {}, [11, 12, 13, 14, 15]),
        ({"proton_organ_gy": 40, "min_proton": 1}, {"min_if_any": 2}, [11, 12]),
        ({"proton_organ_gy": 40, "start_date": "2027-01-08", "delivered_proton": 1}, {"min_if_any": 3}, [11, 12]),
        ({"proton_organ_gy": 40, "start_date": "2027-01-05", "delivered_proton": 1}, {"min_if_any": 3}, []),
    ],
)
def test_one_rule_at_a_time(columns, calendar, expected, tmp_path):
    assert days(run(write_case(tmp_path, [patient("A", **columns)], calendar), tmp_path, "--no-analysis")) == {
        "A": expected
    }
    assert failures(tmp_path / "out") == ""


def test_the_what_if_steps_over_counts_that_a_rule_excludes(tmp_path):
    done = rtalloc.run(write_case(tmp_path, [patient("A", 40, 38), patient("B", 40, 10)], {"min_if_any": 3}))
    (rows,) = (block.rows for block in done.report.pages[0].blocks if "more or fewer" in getattr(block, "title", ""))
    assert [row[:2] for row in rows] == [["As allocated", 0], ["3 more, the nearest allowed", 3]]
    assert rows[1][2] == pytest.approx(100 * risk(40, 38, 3, 5))


def test_a_conflict_names_its_days_and_patients_and_nobody_else(tmp_path):
    patients = [
        patient("Anna", fractions=2, min_proton=2),
        patient("Bert", fractions=3, min_proton=2),
        patient("Cleo", start_date="2027-01-18", min_proton=2),
        patient("Dirk"),
    ]
    message = refusal("check", write_case(tmp_path, patients))
    assert "Too few slots on 2027-01-11, 2027-01-12: 2, for 3 proton fractions" in message
    assert "Anna needs 2 there (min_proton = 2); Bert needs 1 there" in message
    assert "Cleo" not in message
    assert "Dirk" not in message


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"min_proton": 6}, {}, "A needs 6 more proton fractions (min_proton = 6) but has 5 days"),
        ({"min_proton": 3, "max_proton": 2}, {}, "over max_proton = 2"),
        ({"pinned_dates": "2027-01-18"}, {}, "A is pinned to 2027-01-18 but has no fraction then"),
        ({"pinned_dates": "2027-01-12", "blocked_dates": "2027-01-12"}, {}, "which is blocked"),
        ({"pinned_dates": "2027-01-12"}, {"calendar": {"downtime": [date(2027, 1, 12)]}}, "slots on 2027-01-12: 0"),
        ({"pinned_dates": "soon"}, {}, "column 'pinned_dates'"),
        ({"delivered_proton": 1}, {}, "row 2, column 'delivered_proton'"),
        ({"start_date": "2027-01-06", "delivered_photon": 2}, {}, "the calendar has 3"),
        ({"missed": 1}, {}, "column 'missed'"),
        ({"fractions": 10**9}, {}, "column 'fractions'"),
        ({"start_date": "2072-01-11"}, {}, "column 'start_date'"),
        ({"start_date": "11/01/2027"}, {}, "date_order"),
        ({"min_protons": 2}, {}, "Did you mean 'min_proton'?"),
        ({}, {"decisions": [{"id": "B", "min_proton": 1, "reason": "x"}]}, "no patient 'B'"),
        ({}, {"decisions": [{"id": "A", "min_proton": 1, "reason": " "}]}, "reason"),
        ({}, {"decisions": [{"id": "A", "reason": "x"}]}, "give at least one of"),
        ({}, {"decisions": [{"id": "A", "min_proton": 1, "reason": "x"}] * 2}, "two decisions"),
        (
            {},
            {"constraints": [{"coefficients": {"A": 1}, "lower": 6}]},
            "No timetable on this calendar meets constraint 1",
        ),
        ({}, {"method": "sw-x"}, "Unknown method"),
        ({}, {"calendar": {"reserve_per_day": 2}}, "reserve_per_day"),
        ({}, {"calendar": {"slots_on": {"13/01/2027": 1}}}, "Write it as 2027-01-31"),
    ],
)
def test_refusals(columns, keys, message, tmp_path):
    assert message in refusal("check", write_case(tmp_path, [patient("A", **columns)], **keys))


def test_the_meetings_answers(tmp_path):
    patients = [patient("A", 30, 10), patient("B", 30, 25), patient("C", 30, 29)]
    decision = {"id": "C", "min_proton": 1, "reason": "Re-irradiation"}
    result = run(write_case(tmp_path, patients, decisions=[decision]), tmp_path)
    assert [share["amount"] for share in result["allocation"]] == [4, 0, 1]
    last_step = risk(30, 10, 4, 5) - risk(30, 10, 5, 5)

    (priced,) = result["analysis"]["decisions"]
    assert priced["own_gain"] == pytest.approx(risk(30, 29, 0, 5) - risk(30, 29, 1, 5))
    assert priced["cost_to_others"] == pytest.approx(last_step)
    assert priced["changes"] == {"C": 1, "A": -1}
    monday = result["analysis"]["one_more_slot"][0]
    assert (monday["gain"], monday["changes"]) == (pytest.approx(last_step), {"A": 1})
    baselines = {each["label"]: each["amounts"] for each in result["analysis"]["baselines"]}
    assert list(baselines.values()) == [[0, 0, 0], [2, 2, 1], [0, 0, 1]]


def test_no_baseline_breaks_a_constraint_and_so_beats_the_optimum(tmp_path):
    patients = [patient("A", fractions=10), patient("B", 30, 10, fractions=10)]
    result = run(write_case(tmp_path, patients, constraints=[{"coefficients": {"B": 1}, "upper": 3}]), tmp_path)
    baselines = result["analysis"]["baselines"]
    assert [each["amounts"] for each in baselines] == [[0, 0], [5, 3], [0, 3]]
    assert all(each["objective"] > result["objective"] for each in baselines)


def test_a_day_in_the_wrong_year_is_not_dropped_silently(tmp_path):
    case = write_case(tmp_path, [patient("A", start_date="2027-01-07", pinned_dates="2026-01-12 2027-01-08")])
    (warning,) = run(case, tmp_path)["warnings"]
    assert "no effect: 2026-01-12." in warning


def test_lifting_a_maximum_is_priced_too(tmp_path):
    decision = {"id": "A", "max_proton": 0, "reason": "Declined"}
    result = run(write_case(tmp_path, [patient("A", 30, 10), patient("B", 30, 25)], decisions=[decision]), tmp_path)
    (priced,) = result["analysis"]["decisions"]
    assert priced["own_gain"] == pytest.approx(risk(30, 10, 5, 5) - 0.5)
    assert priced["cost_to_others"] == pytest.approx(risk(30, 25, 5, 5) - 0.5)


def test_a_calendar_program_reads_awkward_names_and_pages_keep_to_themselves(tmp_path):
    names = ["Müller 李, a;b\\c " + "é" * 60, "=1+1", "<script>"]
    patients = [patient(name, fractions=2, start_date=f"2027-01-{11 + 2 * i}") for i, name in enumerate(names)]
    result = run(write_case(tmp_path, patients), tmp_path)
    raw = (tmp_path / "out" / "timetable.ics").read_bytes()
    events = icalendar.Calendar.from_ical(raw).walk("VEVENT")
    assert [(str(event["SUMMARY"]), event["DTSTART"].dt.day) for event in events] == [
        (f"Protons: {name}", day) for name, own in days(result).items() for day in own
    ]
    assert len({event["UID"] for event in events}) == 6
    assert max(map(len, raw.split(b"\r\n"))) <= 75
    assert failures(tmp_path / "out") == ""
    pages = rtalloc.read_result(tmp_path / "out").report.pages
    assert ["<script>" in str(page) for page in pages] == [False, False, True]


def test_the_demo_runs_and_verifies(tmp_path, with_reports):
    assert cli("demo", "week", "--out", tmp_path).exit_code == 0
    (result,) = tmp_path.rglob("result.json")
    assert (result.parent / "report.xlsx").is_file()
    assert failures(result.parent) == ""
