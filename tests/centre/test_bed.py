import shutil
from itertools import product

import numpy as np
import pytest

import rtalloc
from tests.bed.cohort import players, write_case, write_patient
from tests.centre.gantry import Gantry, amounts, broken, concerns, day, details, ntcp, patient

WORTH = 0.002


@pytest.fixture
def pool(tmp_path):
    """One place a day for five days, for two liver patients and a lung patient."""
    write_case(tmp_path / "liver")
    rows = [{"id": name, "diagnosis": "liver", "start_date": day(0), "fractions": 5} for name in "AB"]
    liver = {"uses": {"gantry_min": 30}, "bed": "liver/case.toml", "worth_per_gy": WORTH}
    return Gantry(tmp_path, [*rows, patient("L", doses_gy=(20, 14), fractions=5)], diagnoses={"liver": liver})


def test_the_pool_equals_exhaustive_search_and_holds_over_the_stated_range_of_worth(pool):
    own = players(pool.folder / "liver/case.toml", "fractions.min_total=5")[:2]
    beds_gy = [np.array([player.oracle(count).value for count in range(6)]) for player in own]

    def best(worth):
        terms = [*(worth * (each[0] - each) for each in beds_gy), [ntcp(20 - 1.2 * count) for count in range(6)]]
        ways = (way for way in product(range(6), repeat=3) if sum(way) <= 5)
        return min(
            (round(sum(each[count] for each, count in zip(terms, way, strict=True)), 12), list(way)) for way in ways
        )

    run = pool.run(analyse=True, out="out")
    assert (run.objective, list(amounts(run).values())) == (pytest.approx(best(WORTH)[0]), best(WORTH)[1])
    assert not pool.failures()
    [found] = run.data["analysis"]["worth_ranges"]
    for end, inwards in ((found["lowest"], 1.001), (found["highest"], 0.999)):
        assert best(end * inwards)[1] == best(WORTH)[1] != best(end / inwards)[1]
    assert any("counts 1 Gy of tumour BED as 0.2 points" in text for text in concerns(run))


def test_evaluations_are_spared_and_stored_whatever_a_gy_is_worth(pool):
    first = pool.run(overrides=["diagnoses.liver.worth_per_gy=1e-5"])
    assert first.data["computed"] == 4  # the two ends of each curve, of 12 points
    assert pool.run(overrides=["diagnoses.liver.worth_per_gy=2e-5"]).data["computed"] == 0
    assert pool.run(overrides=["method=exhaustive"]).data["evaluations"] == 3 * 6


def test_a_run_out_of_evaluations_is_stopped_and_cannot_be_signed(pool):
    best = rtalloc.run(pool.write())
    run = pool.run(out="out", max_evaluations=1)
    assert run.status == "stopped"
    assert run.bound <= best.objective <= run.objective
    assert not pool.failures()
    with pytest.raises(rtalloc.InputError, match="stopped before"):
        pool.record("sign", result=pool.folder / "out")


def test_signed_and_recorded_doses_carry_into_the_rest_of_the_course(pool):
    with pytest.raises(rtalloc.InputError, match="Give dose_gy"):
        pool.record("delivered", id="A", date=day(0), modality="proton")
    signed = details(pool.sign())
    later = pool.on(2).run(out="out")
    assert not broken(later)
    assert details(later)["A"]["bed_gy"] == pytest.approx(signed["A"]["bed_gy"], abs=0.1)
    assert not pool.failures()
    modality = "proton" if str(day(0)) in signed["B"]["proton_dates"] else "photon"
    pool.record("delivered", id="B", date=day(0), modality=modality, dose_gy=1.0)
    assert details(pool.run(out="out"))["B"]["bed_gy"] != pytest.approx(details(later)["B"]["bed_gy"])
    assert not pool.failures()


def test_an_unsigned_past_is_taken_as_a_course_on_photons(pool):
    past = pool.on(2).run(out="out").saved.findings.evidence["patients"][0]["past"]
    alone = players(pool.folder / "liver/case.toml", "fractions.min_total=5")[0].oracle(0).detail
    assert [(each["modality"], each["dose_gy"]) for each in past] == [("photon", alone["photon_dose_gy"])] * 2
    assert not pool.failures()


def test_a_promise_is_kept_where_fewer_protons_would_give_more_bed(pool):
    write_patient(pool.folder / "liver/patients/A", 30, 45)
    pool.record("decision", id="A", min_proton=2)
    pool.sign()
    pool.record("undo", event=1)
    detail = details(pool.run(analyse=True, out="out"))["A"]
    assert (len(detail["proton_dates"]), detail["proton_fractions"], detail["value"] > 0) == (2, 2, True)
    assert not pool.failures()


def test_a_course_that_ended_over_a_limit_is_named_and_stops_no_run(pool):
    for each in range(5):
        pool.on(7).record("delivered", id="A", date=day(each), modality="proton", dose_gy=8.0)
    run = pool.run(out="out")
    assert any(text.startswith("A: The course is over, and its doses lie outside") for text in concerns(run))
    assert not pool.failures()


@pytest.fixture
def alone(pool):
    """One liver patient, signed for protons from Monday to Wednesday."""
    del pool.rows[1:]
    assert details(pool.sign())["A"]["proton_fractions"] == 3
    return pool


def test_a_proton_day_that_becomes_a_photon_one_shows_both_prescriptions_and_the_fall_in_gy(alone):
    signed = details(alone.run())["A"]
    assert not any("signed" in text for text in concerns(alone.on(1).run()))
    alone.record("capacity", date=day(2), until=day(4), down="true")
    run = alone.run(out="out")
    now = details(run)["A"]
    assert f"from {signed['bed_gy']:.1f} to {now['bed_gy']:.1f} Gy BED" in concerns(run)[0]
    assert "Sign it before the next fraction" in concerns(run)[1]
    [section] = [section for section in run.report.sections if section.title == "Prescriptions that have changed"]
    [[_, old, new, *_]] = section.blocks[0].rows
    assert (old[:12], new[:12], "photons 3 × " in new) == ("protons 2 × ", "protons 1 × ", True)
    assert not alone.failures()
    alone.sign()
    assert not any("under what was signed" in text for text in concerns(alone.run()))


def test_a_patient_whose_limits_a_breakdown_puts_out_of_reach_is_held_and_the_others_are_booked(pool):
    least_gy = players(pool.folder / "liver/case.toml", "fractions.min_total=5")[0].oracle(5).value - 0.1
    with (pool.folder / "liver/case.toml").open("a", encoding="utf-8") as file:
        file.write(f"\n[patients.A.target]\nmin_bed_gy = {least_gy}\n")
    del pool.rows[1]
    pool.sign()
    pool.record("capacity", date=day(2), until=day(4), down="true")
    run = pool.sign()
    assert not pool.failures()
    assert (amounts(run), details(run)["A"]["photon_dates"]) == ({"A": 0, "L": 2}, [])
    assert "A" in concerns(run)[0] and "no limit is passed" in concerns(run)[0]
    assert details(pool.on(2).run())["A"]["delivered_photon"] == 0


def test_a_bed_patient_with_new_plans_keeps_the_days_and_is_told_that_the_doses_do_not_hold(alone):
    alone.on(2).record("amend", id="A", from_date=day(3))
    run = alone.run(out="out")
    assert details(run)["A"]["proton_dates"] == [str(day(2))]
    assert any("cannot sum BED over two sets of plans" in text for text in concerns(run))
    assert b"planned_dose_gy" not in run.files["timetable.csv"]
    assert not alone.failures()


def test_a_tumour_dose_under_what_the_plans_were_made_for_is_an_alert_in_gy(pool):
    del pool.rows[1:]
    run = pool.run()
    detail = details(run)["A"]
    course_gy = 3 * detail["proton_dose_gy"] + 2 * detail["photon_dose_gy"]
    assert course_gy < 0.9 * detail["proton_plan_gy"]
    assert f"A ({course_gy:.1f} Gy for {detail['proton_plan_gy']:.1f})" in concerns(run)[0]


def test_the_advice_for_a_new_id_keeps_the_plans(pool):
    with pytest.raises(rtalloc.InputError, match="copy the folder of A as Z"):
        pool.record("amend", id="A", new_id="Z")
    [old] = (pool.folder / "liver").rglob("A")
    shutil.copytree(old, old.with_name("Z"))
    pool.record("amend", id="A", new_id="Z")
    shutil.rmtree(old)
    assert set(amounts(pool.run())) == {"Z", "B", "L"}


def test_two_fractions_in_a_day_come_with_a_word_on_repair(pool):
    pool.case["resources"]["gantry_min"]["per_day"] = 600
    pool.record("extra", id="A", date=day(1))
    run = pool.run(out="out")
    assert details(run)["A"]["proton_dates"].count(str(day(1))) == 2
    assert any(text.startswith("A: There are two fractions") and "repair" in text for text in concerns(run))
    assert not pool.failures()
