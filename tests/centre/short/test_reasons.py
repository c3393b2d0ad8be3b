"""Every reason that a weekly report gives is true, and no slot idles unexplained."""

from datetime import date
from functools import cache

import numpy as np
import pytest

import rtalloc
from rtalloc.core.kinds import kind_named
from rtalloc.core.load import Options
from rtalloc.core.run import run_case
from tests.bed import cohort
from tests.centre.short.clinic import patient, risk, sign, write_case
from tests.running import cli


def quick(case, *overrides):
    """Without the what-ifs."""
    return run_case(case, None, Options(overrides, analyse=False, keeps=False))


def amounts(run):
    return {row["name"]: row["amount"] for row in run.records()}


def page(run, name):
    (blocks,) = (each.blocks for each in run.report.pages if each.title == name)
    return " ".join(getattr(block, "text", "") for block in blocks)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    kind_named("proton-ntcp").sample(folder := tmp_path_factory.mktemp("demo"))
    return folder / "case.toml", rtalloc.run(folder / "case.toml")


def test_the_demos_h12_is_held_by_the_decision_for_h17(demo):
    case, run = demo
    first, *_ = (each for each in run.data["analysis"]["held_back"] if each["name"] == "H12")
    assert (first["cause"]["type"], first["cause"]["patient"]) == ("decision", "H17")
    assert first["amount_without"] == amounts(quick(case, "decisions=[]"))["H12"] == 5
    assert "? A decision for another patient" in page(run, "H12")
    assert "H17" not in page(run, "H12")


def test_the_demos_h04_is_held_by_the_downtime_only_together_with_the_others(demo):
    case, run = demo
    [reason] = [reason for reason in run.data["analysis"]["held_back"] if reason["name"] == "H04"]
    assert (reason["cause"]["type"], reason["cause"]["with_others"]) == ("downtime", True)
    assert "? Has every day that the gantry runs. On " in page(run, "H04")  # as the first screen has it
    working, roomy = "calendar.downtime=[]", "calendar.slots_per_day=30"
    assert [amounts(quick(case, *each))["H04"] for each in ([working], [roomy], [working, roomy])] == [15, 15, 16]


def test_one_more_slot_every_day_leaves_out_the_downtime(demo):
    case, run = demo
    every_day = run.data["analysis"]["one_more_slot"][-1]
    larger = quick(case, "calendar.slots_per_day=6", 'calendar.slots_on={"2027-03-10"=4}')
    assert every_day["gain"] == pytest.approx(run.objective - larger.objective) == pytest.approx(0.17546, abs=5e-6)
    assert every_day["slots"] == len(run.data["analysis"]["calendar"]["slots"]) - 1


def test_the_first_screen_names_the_decision_and_counts_the_slots_that_can_be_booked(demo):
    report = demo[1].report
    assert "in 164 fractions. Slots until 2027-03-12: 23 booked of 23." in report.headline
    assert "H17 has at least 15 proton fractions" in report.headline
    assert any("decision for H17" in each.text and "H12 (-5)" in each.text for each in report.concerns)


@pytest.mark.parametrize("seed", range(3))
def test_a_case_edited_to_lack_a_stated_cause_gives_that_patient_what_was_claimed(seed, tmp_path):
    rng = np.random.default_rng(seed)
    starts = rng.choice([11, 12, 14], 5)
    rows = [
        patient(name, 40, rng.uniform(10, 39), start_date=f"2027-01-{day}")
        for name, day in zip("ABCDE", starts, strict=True)
    ]
    stated = {
        "max_proton": ("A", {"max_proton": 2}),
        "blocked": ("B", {"blocked_dates": "2027-01-14; 2027-01-15"}),
        "not_ready": ("C", {"proton_ready_date": "2027-01-15"}),
        "minimum": ("D", {"min_proton": 2}),
    }
    calendar = {
        "min_if_any": {"min_if_any": 2},
        "reserve": {"reserve_per_day": 1},
        "downtime": {"downtime": [date(2027, 1, 13)]},
    }

    @cache
    def solved(*lacking):
        own = {name: columns for cause, (name, columns) in stated.items() if cause not in lacking}
        keys = {key: value for cause in calendar.keys() - lacking for key, value in calendar[cause].items()}
        decisions = [{"id": "E", "min_proton": 2, "reason": "x"}] * ("decision" not in lacking)
        keys["slots_per_day"] = 9 if "others" in lacking else 2
        return (quick if lacking else rtalloc.run)(
            write_case(tmp_path, [row | own.get(row["id"], {}) for row in rows], keys, decisions=decisions)
        )

    run = solved()
    held = run.data["analysis"]["held_back"]
    assert len({each["cause"]["type"] for each in held}) >= 2
    for each in held:
        cause, with_others = each["cause"]["type"], each["cause"]["with_others"]
        lacking = [*stated, "decision", *(calendar if with_others else ["min_if_any"])] if cause == "rules" else [cause]
        without = amounts(solved(*lacking, *["others"] * with_others))
        assert without[each["name"]] == each["amount_without"] > amounts(run)[each["name"]]
    explained = {reason["name"] for reason in held}
    assert {name for name, amount in amounts(run).items() if amount < 5} <= explained


def test_the_other_patients_are_blamed_only_when_they_are_the_cause(tmp_path):
    run = rtalloc.run(write_case(tmp_path, [patient("A", 30, 10), patient("B", 30, 25), patient("C", 30, 31)]))
    assert "? Others need the same days" in page(run, "B")
    assert "would be no better" in page(run, "C")
    assert "Why not" not in page(run, "A")


@pytest.mark.parametrize("analyse", [True, False])
@pytest.mark.parametrize(
    ("columns", "keys", "slots", "cause"),
    [
        (
            {},
            {"calendar": {"min_if_any": 5, "downtime": [date(2027, 1, 13)]}},
            "4 of the 4",
            "on 2027-01-13, that number is out of reach for A",
        ),
        ({"max_proton": 3}, {}, "2 of the 5", "maximum"),
        ({"blocked_dates": "2027-01-12"}, {}, "1 of the 5", "blocks"),
        ({"proton_ready_date": "2027-01-13"}, {}, "2 of the 5", "the wait for the proton plan"),
        ({"proton_organ_gy": 29}, {"thresholds": {"required": True}}, "5 of the 5", "must qualify"),
        ({}, {"decisions": [{"id": "A", "max_proton": 0, "reason": "x"}]}, "5 of the 5", "their own decisions"),
        ({}, {"constraints": [{"coefficients": {"A": 1}, "upper": 1}]}, "4 of the 5", "constraints"),
    ],
)
def test_slots_that_idle_while_somebody_would_gain_are_explained(columns, keys, slots, cause, analyse, tmp_path):
    case = write_case(tmp_path, [patient("A", **columns), patient("Worse", 30, 31, max_proton=0)], **keys)
    (warning,) = run_case(case, None, Options(analyse=analyse, keeps=False)).warnings
    assert warning.startswith(f"Slots: {slots} that can be booked stay empty on days when A would fit and gain")
    assert cause in warning


def test_a_constraint_in_minutes_is_not_taken_for_a_daily_limit(tmp_path):
    minutes = [{"coefficients": {"A": 100, "B": 120}, "upper": 5 * 200}]
    run = rtalloc.run(write_case(tmp_path, [patient("A"), patient("B")], {"slots_per_day": 2}, constraints=minutes))
    assert any("no single day: 2027-01-11 carries 220" in warning for warning in run.warnings)


def test_a_decision_that_breaks_a_promise_leads_the_concerns_as_its_cause(tmp_path):
    case = write_case(tmp_path, [patient("A", 30, 10), patient("B", 30, 25)])
    sign(case)
    assert (
        cli("record", case, "decision", "id=B", "min_proton=2", "--by", "Chair", "--reason", "Swapped with a").stdout
        == "2\n"
    )
    run = rtalloc.run(case)
    assert run.report.concerns[0].text == (
        "The promise to A breaks: 2 of the 5 promised proton fractions cannot be given. "
        "The cause is the decision for B (event 2)."
    )
    assert "Swapped with [withheld]" in page(run, "B")


def test_one_more_slot_is_asked_of_the_timetable_that_keeps_the_promises(tmp_path):
    """Planned afresh, the newcomer would have every slot and A the further one. But A was promised them."""
    promised = patient("A", 30, 25)
    sign(write_case(tmp_path, [promised], {"min_if_any": 3}))
    run = rtalloc.run(write_case(tmp_path, [promised, patient("New", 30, 10)], {"min_if_any": 3}))
    assert amounts(run) == {"A": 5, "New": 0}
    *single_days, every_day, _ = run.data["analysis"]["one_more_slot"]
    assert [(slot["gain"], slot["changes"]) for slot in single_days] == [(0, {})] * 5
    assert every_day["changes"] == {"New": 5}
    assert every_day["gain"] == pytest.approx(risk(30, 10, 0, 5) - risk(30, 10, 5, 5))


@pytest.mark.parametrize(
    "keys",
    [{"decisions": [{"id": "H1", "min_proton": 1, "reason": "x"}]}, {"weights": {"H1": 2}}, {"patients": {"H1": {}}}],
)
def test_an_unknown_id_gets_no_suggestion(keys, tmp_path):
    with pytest.raises(rtalloc.InputError, match="'H1'") as refused:
        rtalloc.run(write_case(tmp_path, [patient("H01"), patient("H11")], **keys))
    assert "H01" not in str(refused.value)
    assert "H11" not in str(refused.value)


def test_a_bed_patient_who_needs_protons_keeps_them_in_every_comparison(tmp_path):
    case = cohort.write_week(
        tmp_path, ["A,2027-01-11,5,0,,", "B,2027-01-11,5,0,,"], tail="[patients.A.target]\nmin_bed_gy = 59"
    )
    run = rtalloc.run(case)
    needed = cohort.players(case)[0].lower
    assert needed > 0
    assert all(each["amounts"][0] >= needed for each in run.data["analysis"]["baselines"])
    assert "? Others need the same days" in page(run, "B")
