"""`rtalloc simulate`, for both short forms and the centre."""

import json
from datetime import date

import pytest

from tests.bed import cohort
from tests.centre.short.clinic import patient, risk, write_case
from tests.running import cli, refusal


def simulated(case, *arguments):
    """Also return every policy by its name."""
    found = json.loads(cli("simulate", case, "--json", "--runs", 2, *arguments).stdout)
    return found, {policy["policy"]: policy for policy in found["policies"] + found["further_policies"]}


def gains(policies):
    return {name: policy["gain"]["mean"] for name, policy in policies.items()}


def test_planning_afresh_gains_most_by_breaking_promises(tmp_path):
    case = write_case(tmp_path, [patient(f"P{i}", 30, 2 * i, fractions=15) for i in range(16)], {"slots_per_day": 3})
    found, policies = simulated(case, "--weeks", 10, "--runs", 3)
    gain = gains(policies)
    assert gain["hindsight"] >= gain["afresh"] > gain["weekly"] == gain["with_promises"] > gain["first_come"] > 0
    assert gain["weekly"] > gain["occupancy_threshold"] >= gain["best_threshold"] > gain["first_come"]
    assert [name for name, policy in policies.items() if policy["promises_broken"]["mean"]] == ["afresh"]
    assert [row["reserve_per_day"] for row in found["reserves"]] == [0, 1, 2]
    assert all(row["gain"]["low"] < row["gain"]["mean"] < row["gain"]["high"] for row in found["reserves"])
    best = max(found["reserves"], key=lambda row: row["gain"]["mean"])
    assert found["reserve_per_day"] == best["reserve_per_day"] in found["reserves_as_good"]

    first, again = (cli("simulate", case, "--weeks", 4, "--runs", 2, "--reserve", 0).stdout for _ in range(2))
    assert first == again
    assert "reserve_per_day = 0" in first
    assert "Planning afresh takes fractions back" in first


@pytest.mark.parametrize(
    ("closed", "weeks", "protons"),
    [
        ({}, 5, 5),
        ({"holidays": [date(2027, 1, day) for day in (11, 12, 13, 14)], "downtime": [date(2027, 1, 18)]}, 1, 4),
    ],
)
def test_with_slots_for_all_every_policy_gives_every_open_day(closed, weeks, protons, tmp_path):
    case = write_case(tmp_path, [patient("A", 30, 10)], closed | {"slots_per_day": 50})
    _, policies = simulated(case, "--weeks", weeks, "--reserve", 0)
    assert list(gains(policies).values()) == pytest.approx([0.5 - risk(30, 10, protons, 5)] * 9)


def test_bed_patients_arrive_with_no_past_and_gain_in_gy(tmp_path):
    fresh = cohort.players(cohort.write_week(tmp_path, ["A,2027-01-11,5,0,,"]))[0]
    case = cohort.write_week(tmp_path, ["A,2027-01-07,5,1,4,2"], "slots_per_day = 50")
    found, policies = simulated(case, "--weeks", 3, "--reserve", 0)
    assert (found["unit"], found["scale"]) == ("Gy", 1)
    assert list(gains(policies).values()) == pytest.approx([fresh.oracle(5).value - fresh.oracle(0).value] * 9)


def test_a_bed_patient_who_cannot_do_without_protons_is_left_out_aloud(tmp_path):
    case = cohort.write_week(tmp_path, ["A,2027-01-11,5,0,,", "C,2027-01-11,5,0,,"])
    floor = "target.min_bed_gy=40"
    found, _ = simulated(case, "--weeks", 2, "--set", floor)
    assert any("no schedule without protons: 1 of the roster" in warning for warning in found["warnings"])
    cohort.write_week(tmp_path, ["A,2027-01-11,5,0,,"])
    assert "nobody has a schedule" in refusal("simulate", case, "--set", floor)
    assert "no calendar" in refusal("simulate", cohort.write_case(tmp_path))


CENTRE = """
kind = "centre"
roster = "roster.csv"
models = ["model.toml"]
calendar.today = 2027-01-11
resources = { anaesthesia.per_day = 1, gantry_min.per_day = 90 }
diagnoses.any = { uses.gantry_min = 20, endpoints.risk_2 = 1 }
diagnoses.all = { uses.gantry_min = 30, endpoints.risk_2 = 1, course = "whole" }
diagnoses.child = { uses = { gantry_min = 40, anaesthesia = 1 }, course = "proton-only" }
"""


def write_centre(folder, *diagnoses):
    case = write_case(folder, [patient(f"P{i}", 30, 4 * i, diagnosis=name) for i, name in enumerate(diagnoses)])
    case.write_text(CENTRE, encoding="utf-8")
    return case


def test_a_centre_keeps_its_promises_and_beats_the_simpler_policies(tmp_path):
    case = write_centre(tmp_path, *["any", "all"] * 3, "child")
    found, policies = simulated(case, "--weeks", 5, "--arrivals-per-week", 6)
    gain = gains(policies)
    assert list(gain) == ["hindsight", "weekly", "no_forecast", "best_threshold", "occupancy_threshold", "first_come"]
    assert gain["hindsight"] >= gain["weekly"] > gain["occupancy_threshold"] >= gain["best_threshold"]
    assert gain["best_threshold"] >= gain["first_come"] > 0
    assert policies["weekly"]["promises_broken"]["mean"] == 0
    assert (found["resource"], [row["reserve_per_day"] for row in found["reserves"]]) == ("gantry_min", [0, 30, 60])
    assert found["warnings"] == []


def test_a_queue_of_children_that_cannot_end_is_named(tmp_path):
    found, policies = simulated(write_centre(tmp_path, "child"), "--weeks", 3, "--arrivals-per-week", 2)
    assert set(gains(policies).values()) == {0}
    assert found["proton_only_days_waited"] > 0
    assert ["need 2.0 of anaesthesia a day, and there is 1" in warning for warning in found["warnings"]] == [True]
