import json
import threading

import numpy as np
import pytest

import rtalloc
from rtalloc.centre.booking.solve import Search
from rtalloc.centre.sample.cases import write_demo
from rtalloc.core.load import Options
from rtalloc.core.run import run_case
from rtalloc.dose import Dvh
from tests.centre.gantry import Gantry, amounts, concerns, day, details, ntcp, patient
from tests.formats.dvh.exports import write_dvh
from tests.running import cli
from tests.tampering import edit_json, edit_result, reseal


def test_the_reference_centre_reaches_its_optimum(reference_data, tmp_path):
    options = Options(analyse=False, keeps=False, journal=tmp_path / "none.sqlite")
    run = run_case(reference_data.parent / "cases/centre.toml", None, options)
    expected = json.loads((reference_data.parent / "expected/centre.json").read_text(encoding="utf-8"))
    assert (run.status, run.objective) == ("optimal", pytest.approx(expected["objective"], abs=1e-7))


def test_the_sample_of_the_demo_is_checked_run_drawn_and_verified(with_reports, tmp_path):
    write_demo(tmp_path, patients=6)
    assert cli("check", tmp_path / "case.toml").exit_code == 0
    run = rtalloc.run(tmp_path / "case.toml", out=tmp_path / "out")
    assert run.report.headline in " ".join((tmp_path / "out/report.html").read_text(encoding="utf-8").split())
    assert cli("verify", tmp_path / "out").exit_code == 0
    assert run.objective < min(each["objective"] for each in run.data["analysis"]["baselines"]) + 1e-12


@pytest.fixture
def rivals(tmp_path):
    rows = [patient("A", doses_gy=(20, 5)), patient("B", doses_gy=(20, 12)), patient("C", doses_gy=(20, 19))]
    return Gantry(tmp_path, [*rows, patient("W", "whole", doses_gy=(12, 11), start=7)])


def test_each_stated_reason_holds_when_the_case_is_edited_by_hand(rivals):
    rivals.rows[0]["blocked_dates"] = day(1)
    rivals.case["decisions"] = [{"id": "C", "min_proton": 4, "reason": "Instead of B"}]
    rivals.case["resources"]["gantry_min"]["reserve"] = 10
    rivals.record("capacity", date=day(3), gantry_min=20)
    run = rivals.run(analyse=True)
    held = {(each["name"], each["cause"]["type"]): each["amount_without"] for each in run.data["analysis"]["held"]}
    assert {("B", "decision"), ("A", "blocked"), ("B", "reserve"), ("W", "others")} <= held.keys()

    def holds(cause, other):
        stated = {name: amount for (name, own), amount in held.items() if own == cause}
        return stated and all(amounts(other)[name] == amount > amounts(run)[name] for name, amount in stated.items())

    assert holds("decision", rivals.run(overrides=["decisions=[]"]))
    assert holds("reserve", rivals.run(overrides=["resources.gantry_min.reserve=0"]))
    assert holds("capacity", rivals.what_if("undo", event=1))
    [price] = run.data["analysis"]["decisions"]
    free = rivals.run(overrides=["decisions=[]"])
    assert price["cost_to_others"] - price["own_gain"] == pytest.approx(run.objective - free.objective)
    pages = {
        page.title: " ".join(block.text for block in page.blocks if block.type == "text") for page in run.report.pages
    }
    of_b = {cause: amount for (name, cause), amount in held.items() if name == "B"}
    assert f"this patient gets {max(of_b.values())} to come" in pages["B"]
    assert " C" not in pages["B"]
    assert "Instead of [withheld]" in pages["C"]


def test_idle_capacity_is_explained(tmp_path):
    gantry = Gantry(
        tmp_path, [patient("A", min_if_any=10), patient("B", max_proton=2)], calendar={"downtime": [day(2)]}
    )
    run = gantry.run()
    assert amounts(run) == {"A": 0, "B": 2}
    assert "180 of the 360 that can be booked stay empty on days when A would fit" in concerns(run)[0]
    assert "least number of fractions" in concerns(run)[0]
    assert any("B would fit and gain. The cause is the maximum" in text for text in run.warnings)


def test_resources_the_reserve_and_a_rosters_own_minutes_limit_each_day(tmp_path):
    rows = [
        patient("K", "child", fractions=6),
        patient("A", gantry_min=15),
        patient("B", doses_gy=(20, 19), anaesthesia=2),
    ]
    gantry = Gantry(tmp_path, rows, 60, calendar={"downtime": [day(1)], "holidays": [day(2)]})
    gantry.case["resources"]["gantry_min"]["reserve"] = 30
    found = details(gantry.run(out="out"))
    assert found["K"]["proton_dates"] == [str(day(each)) for each in (0, 3, 4, 7, 8, 9)]
    assert found["A"]["proton_dates"] == [str(day(each)) for each in (0, 3, 4, 10, 11, 14)]
    assert not found["B"]["proton_dates"]
    assert not gantry.failures()


@pytest.mark.parametrize("stop", ["limit", "interrupt"])
def test_a_stopped_search_gives_a_timetable_and_an_honest_gap(tmp_path, stop):
    write_demo(tmp_path, patients=24, seed=1)
    cancel = threading.Event()
    best = run_case(tmp_path / "case.toml", None, Options(analyse=False))
    if stop == "interrupt":
        cancel.set()
    early = run_case(tmp_path / "case.toml", None, Options(time_limit_s=0 if stop == "limit" else None, cancel=cancel))
    assert (early.status, early.stop_reason) == ("stopped", stop)
    assert early.bound <= best.objective <= early.objective
    assert concerns(early)[0].startswith("Stopped early")


def test_sensitivity_weights_and_dose_uncertainty_solve_again(rivals):
    rivals.case |= {
        "sensitivity": {"resources.gantry_min.per_day": [60], "weights.C": [50]},
        "dose_uncertainty_percent": 5,
    }
    found = rivals.run(analyse=True).data["analysis"]
    assert [each["amounts"][:3] for each in found["sensitivity"]["variants"]] == [[10, 10, 10], [10, 0, 10]]
    assert [each["tried"] for each in found["robustness"]["places"][:3]] == [10, 10, 0]


def test_thresholds_keep_out_those_who_do_not_qualify(rivals):
    model = rivals.folder / "lungs.toml"
    model.write_text("threshold_points = 10\n" + model.read_text(encoding="utf-8"), encoding="utf-8")
    rivals.case |= {"thresholds": {"required": True}, "decisions": [{"id": "C", "min_proton": 2, "reason": "x"}]}
    assert amounts(rivals.run(out="out")) == {"A": 10, "B": 0, "C": 2, "W": 0}
    assert not rivals.failures()


def test_doses_come_from_dvh_exports(tmp_path):
    for modality, doses_gy in (("photon", [10, 30]), ("proton", [2, 10])):
        write_dvh(tmp_path / "patients/A" / f"{modality}.dvh", {"Lungs": Dvh(np.array(doses_gy, float), np.ones(2))})
    gantry = Gantry(tmp_path, [patient("A", doses_gy=("", ""), max_proton=5), patient("B")], cohort="patients")
    assert details(gantry.run(out="out"))["A"]["value"] == pytest.approx(ntcp(13), rel=2e-3)
    assert not gantry.failures()


def test_pseudonyms_hide_every_id_and_the_key_verifies(tmp_path):
    gantry = Gantry(
        tmp_path,
        [patient(name) for name in ("Kowalski", "Jansen", "Meyer")],
        decisions=[{"id": "Meyer", "min_proton": 2, "reason": "before JANSEN"}],
    )
    gantry.sign()
    gantry.on(1).record("delivered", id="Kowalski", date=day(0), modality="photon")
    gantry.record("withdraw", id="Jansen", date=day(2))
    gantry.record("decision", id="Meyer", min_proton=9)
    del gantry.rows[1]
    gantry.case["decisions"][0]["reason"] = "before jansen"
    run = gantry.run(analyse=True, out="hidden", key_file=tmp_path / "key.json")
    texts = [content.lower() for content in run.files.values()] + [repr(run.report).lower().encode()]
    assert not [name for name in (b"kowalski", b"jansen", b"meyer") if any(name in text for text in texts)]
    assert cli("verify", tmp_path / "hidden", "--key", tmp_path / "key.json").exit_code == 0


def change_detail(index, **fields):
    return lambda folder: edit_result(folder, lambda result: result["allocation"][index]["detail"].update(fields))


def change_evidence(change):
    return lambda folder: (
        edit_json(folder / "findings.json", lambda findings: change(findings["evidence"])),
        reseal(folder),
    )


@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (change_detail(0, delivered_proton=1), "delivered_proton is saved as"),
        (change_detail(0, promised_proton=3), "10 were promised"),
        (change_detail(2, proton_dates=[str(day(3))]), "cannot hold A, B, C"),
        (change_evidence(lambda it: it["patients"][1]["past"][0].update(modality="photon")), "neither a signature"),
        (change_evidence(lambda it: it["patients"][2]["past"].pop()), "have no fraction"),
        (change_evidence(lambda it: it["entries"][1].update(by="Somebody else")), "Event 2 differs"),
        (change_evidence(lambda it: it["to_promise"].update(C=4)), "would promise"),
    ],
)
def test_verify_passes_after_the_journal_grows_and_catches_a_resealed_change(rivals, tamper, message):
    rivals.sign()
    rivals.on(2).record("delivered", id="A", date=day(0), modality="proton")
    rivals.run(out="out")
    rivals.record("capacity", date=day(3), gantry_min=0)
    assert not rivals.failures()
    tamper(rivals.folder / "out")
    assert message in "".join(rivals.failures())


@pytest.mark.parametrize(("is_signed", "message"), [(False, "saved as optimal"), (True, "promised fractions lost")])
def test_verify_catches_a_solver_that_is_wrong(rivals, monkeypatch, is_signed, message):
    if is_signed:
        rivals.sign()
    right = Search.costs
    barred = np.where((np.arange(4) == 0)[:, None] & (np.arange(16) > 8), np.inf, 0)
    monkeypatch.setattr(Search, "costs", lambda search, hopeful: right(search, hopeful) + barred)
    rivals.run(out="out")
    assert message in "".join(rivals.failures())
