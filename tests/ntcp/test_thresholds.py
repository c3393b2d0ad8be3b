"""Who qualifies for a whole proton course, apart from what the allocation gives."""

import tomllib

import pytest
import tomli_w

import rtalloc
from rtalloc.ntcp.models import SHIPPED
from tests.centre.short.clinic import FORMULA, patient, write_case
from tests.ntcp.cases import (
    COURSE,
    DOSES_GY,
    concerns,
    details,
    head_and_neck,
    head_row,
    section_table,
    table,
    verified,
    write_centre,
)
from tests.running import refusal
from tests.tampering import edit_result, failures

REQUIRED = {"thresholds": {"required": True}, "endpoints": {"xerostomia_2": 1}}


def copy_of(name):
    return tomllib.loads((SHIPPED / f"{name}.toml").read_text(encoding="utf-8"))


def with_own_model(folder, rows, model):
    case = write_case(folder, rows, **REQUIRED | {"endpoints": {"ours": 1}})
    named = model | {"name": "ours", "title": "Ours", "source": "Made up"}
    (folder / "model.toml").write_text(tomli_w.dumps(named), encoding="utf-8")
    return case


@pytest.mark.parametrize(
    ("sparing", "met"), [(0.78, ["dysphagia_2", "sum_grade_2"]), (0.81, ["sum_grade_2"]), (0.86, [])]
)
def test_all_four_endpoints_are_judged_whatever_the_objective_holds(sparing, met, tmp_path):
    found = details(verified(head_and_neck(tmp_path, sparing, keys=REQUIRED)))["A"]
    assert (found["thresholds_met"], found["qualifies"], found["amount"]) == (met, bool(met), 5 * bool(met))


def test_ten_of_the_reference_roster_qualify_with_xerostomia_alone(reference_data, tmp_path):
    case = (reference_data.parent / "cases" / "week.toml").read_text(encoding="utf-8").replace("dysphagia_2 = 1.0", "")
    (tmp_path / "case.toml").write_text(case, encoding="utf-8")
    roster = reference_data.parent / "cases" / "roster.csv"
    run = rtalloc.run(tmp_path / "case.toml", roster=roster, thresholds={"required": True})
    assert sum(each["qualifies"] for each in details(run).values()) == 10


def test_a_copy_under_a_new_name_is_not_summed_twice(tmp_path):
    run = verified(with_own_model(tmp_path, [head_row(0.86)], copy_of("dysphagia_2")))
    gains = (found := details(run)["A"])["whole_course_gain"]
    assert gains["ours"] == gains["dysphagia_2"]
    assert gains["dysphagia_2"] + gains["xerostomia_2"] < 0.15 < 2 * gains["ours"] + gains["xerostomia_2"]
    assert (found["thresholds_met"], found["amount"]) == ([], 0)
    assert any("ours makes nobody qualify" in warning for warning in run.warnings)
    twice = rtalloc.run(tmp_path / "case.toml", endpoints={"dysphagia_2": 1})
    assert any("ours and dysphagia_2 have the same formula" in warning for warning in twice.warnings)


def test_a_missing_input_is_not_assessed_and_is_no_fault(tmp_path):
    glands = {organ: DOSES_GY[organ] for organ in ("parotid_l", "parotid_r", "submandibulars")}
    rows = [head_row(0.9, glands), head_row(0.4, glands, id="B")]
    run = verified(write_case(tmp_path, rows, {"slots_per_day": 2}, models=[], **REQUIRED))
    assert [(each["qualifies"], each["amount"]) for each in details(run).values()] == [(None, 0), (True, 5)]
    assert section_table(run, "Gain of a whole proton course").rows[0].count("not assessed") == 4
    assert any("without photon_oral_cavity_gy" in warning for warning in run.warnings)


def test_qualifying_is_apart_from_what_this_allocation_gives(tmp_path):
    rows = [head_row(0.65, fractions=30, max_proton=3), head_row(0.97, id="B", min_proton=2)]
    run = verified(write_case(tmp_path, rows, models=[], **REQUIRED))
    a, b = details(run).values()
    assert (a["amount"], a["qualifies"], b["amount"], b["qualifies"]) == (3, True, 2, False)
    assert a["gain"] < 0.015 < 0.1 < a["whole_course_gain"]["xerostomia_2"]
    assert run.report.allocation.rows[0][-3:-1] == [pytest.approx(100 * a["gain"]), "yes"]
    assert "not about what this allocation gives" in table(run.report.pages[0].blocks, "Qualifies").note
    assert "meets no threshold: B." in concerns(run)
    edit_result(tmp_path / "out", lambda result: result["allocation"][1]["detail"].update(qualifies=True))
    assert "The thresholds are met as saved: B" in failures(tmp_path / "out")


def test_each_diagnosis_of_a_centre_has_its_own_thresholds(tmp_path):
    breast = COURSE | {"diagnosis": "breast", "baseline_coronary_risk": 0.1, "proton_heart_gy": 1}
    rows = [
        head_row(0.78, diagnosis="head"),
        breast | {"id": "over", "photon_heart_gy": 3.8, "setting": "adjuvant"},  # a word of no head and neck model
        breast | {"id": "under", "photon_heart_gy": 3.7},
    ]
    diagnoses = {"head": {"xerostomia_2": 1}, "breast": {"coronary_events": 1}}
    run = verified(write_centre(tmp_path, rows, diagnoses, models=[], thresholds={"required": True}))
    assert {name: (each["thresholds_met"], each["amount"]) for name, each in details(run).items()} == {
        "A": (["dysphagia_2", "sum_grade_2"], 5),
        "over": (["coronary_events"], 5),
        "under": ([], 0),
    }
    assert table(run.report.pages[2].blocks, "Qualifies").rows[0][1:] == [pytest.approx(1.998), 2, "no"]
    assert table(run.report.pages[2].blocks, "Qualifies").columns[1].digits == 3


def test_an_own_threshold_a_borrowed_one_and_none(tmp_path):
    rows = [patient("A", 30, 25), patient("B", 30, 28)]  # 12.2 and 5.0 points
    for keys, expected in (({"threshold_points": 4}, [True, True]), ({"grade": 2}, [True, False])):
        run = verified(with_own_model(tmp_path, rows, FORMULA | keys))
        assert [each["qualifies"] for each in details(run).values()] == expected
    assert any("is borrowed" in warning for warning in run.warnings)
    assert "no threshold holds" in refusal("check", with_own_model(tmp_path, rows, FORMULA | {"grade": 5}))
