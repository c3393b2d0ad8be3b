"""The shipped models and the format of a model file, against formulas written out from their sources."""

import json
import math
from statistics import NormalDist

import numpy as np
import pytest

from rtalloc.dose import Dvh
from rtalloc.formats.sheets import csv_bytes
from tests.centre.short.clinic import patient, write_case
from tests.formats.dvh.exports import write_dvh
from tests.ntcp.cases import (
    COURSE,
    concerns,
    details,
    expit,
    head_and_neck,
    section_table,
    verified,
    write_centre,
)
from tests.running import cli, refusal


def test_the_dutch_check_values(tmp_path):
    expected = {"xerostomia_2": 0.402720, "xerostomia_3": 0.109298, "dysphagia_2": 0.223879, "dysphagia_3": 0.061937}
    assert details(verified(head_and_neck(tmp_path)))["A"]["ntcp"] == pytest.approx(expected, abs=1e-6)


def test_postoperative_models_and_spellings_of_the_levels(tmp_path):
    columns = {"site": "Larynx", "baseline_xerostomia": "Severe", "baseline_dysphagia": "3.0"}
    roots = 30**0.5 + 20**0.5
    scores = {
        "xerostomia_2": -1.6824 + 0.0388 * roots + 0.0071 * 50 + 0.4695,
        "xerostomia_3": -4.3613 + 0.1054 * roots + 0.0193 * 50 + 1.2763,
        "dysphagia_2": -2.4138 + 0.0192 * 40 + 0.0151 * 55 + 0.0060 * 50 + 0.0085 * 35 + 0.8227 - 0.4918,
        "dysphagia_3": -3.2594 + 0.0063 * 40 + 0.0050 * 55 + 0.0074 * 50 + 0.0084 * 35 + 0.3603 - 0.1298,
    }
    found = details(verified(head_and_neck(tmp_path, setting="Postoperative", **columns)))["A"]["ntcp"]
    assert found == pytest.approx({name: expit(score) for name, score in scores.items()})


FRACTIONS, PROTONS = 20, 7
SHARES = np.array([0.2, 0.3, 0.4, 0.1])
PHOTON, PROTON = np.array([0.1, 0.4, 0.7, 1.0]), np.array([0.5, 0.0, 0.2, 0.9])  # of an organ's highest dose
LUNG = {"smoker": "Current", "lung_comorbidity": "yes", "lobe": "Middle", "age_over_63": "no"}
OTHER_DIAGNOSES = {  # the structure, its highest dose, and the roster's cells
    "coronary_events": ("Heart", 12, {"baseline_coronary_risk": "12%"}),
    "pneumonitis_2": ("Lungs-GTV", 35, LUNG | {"sequential_chemotherapy": "Y"}),
    "oesophagitis_2": ("Esophagus", 50, {"concurrent_chemotherapy": 1, "sex": "F", "t_stage": "T2"}),
    "rectal_bleeding_2": ("Rectum", 70, {}),
    "liver_disease": ("Liver - GTV", 60, {"liver_tumour": "metastases"}),
}


def published(name, photon, proton, shares, protons=PROTONS):
    """Add up fraction by fraction, and voxel by voxel."""
    each_gy = np.array([proton] * protons + [photon] * (FRACTIONS - protons)) * OTHER_DIAGNOSES[name][1] / FRACTIONS

    def at(fraction_gy, alpha_beta_gy):
        return (each_gy * (each_gy + alpha_beta_gy) / (fraction_gy + alpha_beta_gy)).sum(axis=0)

    if name == "coronary_events":
        return 0.12 * (1 + 0.074 * each_gy.sum(axis=0) @ shares)
    if name == "pneumonitis_2":
        in_35_gy = [max(np.roots([1 / 105, 1, -bed_gy])) for bed_gy in (each_gy * (1 + each_gy / 3)).sum(axis=0)]
        odds = math.exp(4 * 1.19 * (in_35_gy @ shares / 34.4 - 1)) * 0.62 * 2.27 * 1.87 * 1.60
        return odds / (1 + odds)
    if name == "oesophagitis_2":
        return expit(-6.418 + 0.117 * at(2, 10) @ shares + 2.645 + 1.204)
    td50_gy, m, n, dose_gy = (76.9, 0.13, 0.09, at(2, 3)) if "rectal" in name else (45.8, 0.12, 0.97, at(1.5, 2.5))
    return NormalDist(td50_gy, m * td50_gy).cdf((dose_gy ** (1 / n) @ shares) ** n)


def other_diagnoses(folder, layout):
    """A centre with a patient for each model, named after it, who has a mixed course."""
    rows = []
    for name, (structure, highest_gy, cells) in OTHER_DIAGNOSES.items():
        (own := folder / "cohort" / name).mkdir(parents=True)
        if layout == "voxels":
            voxels = zip([structure] * 4, 80 * SHARES, highest_gy * PHOTON, highest_gy * PROTON, strict=True)
            (own / "voxels.csv").write_bytes(csv_bytes(["structure", "volume_cc", "photon_gy", "proton_gy"], voxels))
        else:
            for plan, dose in (("photon", PHOTON), ("proton", PROTON)):
                curves = {structure: Dvh(highest_gy * dose + 0.025, 80 * SHARES)}  # in the middle of a bin
                write_dvh(own / f"{plan}.txt", curves, layout, bin_gy=0.05)
        counts = {"fractions": FRACTIONS, "min_proton": PROTONS, "max_proton": PROTONS}
        rows.append(COURSE | {"id": name, "diagnosis": name} | counts | cells)
    return write_centre(folder, rows, {name: {name: 1} for name in OTHER_DIAGNOSES}, cohort="cohort", models=[])


def test_every_other_model_from_voxels_in_one_centre(tmp_path):
    found = details(verified(other_diagnoses(tmp_path, "voxels"), analysis=False))
    for name in OTHER_DIAGNOSES:
        photons, course, protons = (published(name, PHOTON, PROTON, SHARES, k) for k in (0, PROTONS, FRACTIONS))
        assert found[name]["ntcp"] == pytest.approx({name: course}, rel=1e-5)
        assert found[name]["whole_course_gain"] == pytest.approx({name: photons - protons}, rel=1e-5)
    assert {name: each["qualifies"] for name, each in found.items() if each["qualifies"] is not None} == {
        "coronary_events": True  # 2.7 points
    }


def test_dvhs_give_exact_whole_courses_and_bounds_on_every_pairing(tmp_path):
    run = verified(other_diagnoses(tmp_path, "raystation"), analysis=False)
    bounds = {row[0]: row[2:4] for row in section_table(run, "Probabilities that are bounds").rows}
    assert set(bounds) == {"pneumonitis_2", "rectal_bleeding_2", "liver_disease"}  # a mean adds up
    widest = bounds["rectal_bleeding_2"][0] - bounds["rectal_bleeding_2"][1]
    assert f"by {widest:.2f} points for rectal_bleeding_2. A DICOM export" in concerns(run)
    assert "secondary sources" in concerns(run)
    rng = np.random.default_rng(0)
    shares = np.full(200, 1 / 200)
    counts = (200 * SHARES).round().astype(int)
    for name, found in details(run).items():
        bin_gy = 0.05 / OTHER_DIAGNOSES[name][1]
        through_bins = np.concatenate([(np.arange(count) + 0.5) / count for count in counts]) * bin_gy
        photon, proton = (np.sort(np.repeat(dose, counts) + through_bins) for dose in (PHOTON, PROTON))
        ends = [published(name, photon, proton, shares, k) for k in (0, FRACTIONS)]
        assert found["whole_course_gain"][name] == pytest.approx(ends[0] - ends[1], rel=1e-4)
        orders = [proton, proton[::-1], *(rng.permutation(proton) for _ in range(10))]
        percent = [100 * published(name, photon, order, shares) for order in orders]
        shown = bounds.get(name, [100 * found["ntcp"][name]] * 2)
        assert shown == pytest.approx([max(percent), min(percent)], rel=1e-4)
        assert 100 * found["ntcp"][name] == pytest.approx(shown[0])


def test_a_mean_dose_is_not_corrected_for_fraction_size(tmp_path):
    row = COURSE | OTHER_DIAGNOSES["oesophagitis_2"][2]
    keys = {"models": [], "endpoints": {"oesophagitis_2": 1}}
    plain = write_case(tmp_path, [row | {"photon_oesophagus_gy": 30, "proton_oesophagus_gy": 20}], **keys)
    assert "needs voxels or DVHs" in refusal("check", plain)
    corrected = {"photon_esophagus_corrected_gy": 30, "proton_esophagus_corrected_gy": 20}
    run = verified(write_case(tmp_path, [row | corrected], **keys))
    assert run.objective == pytest.approx(expit(-6.418 + 0.117 * 20 + 2.645 + 1.204))


TERMS = {"dose": {"organ": 0.01}, "sqrt_dose": {"organ": 0.1}, "ln_dose": {"organ": 0.2}, "numbers": {"Age": 0.003}}
TERMS |= {"sqrt_numbers": {"GTV cc": 0.04}, "ln_numbers": {"gtv_cc": -0.05}}
SUM = 0.01 * 24 + 0.1 * 24**0.5 + 0.2 * math.log(24) + 0.003 * 50 + 0.04 * 9 - 0.05 * math.log(81)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ({"logistic": [TERMS | {"intercept": -4}]}, expit(SUM - 4)),
        ({"excess": [TERMS | {"baseline": 0.1}], "grade": 5}, 0.1 * (1 + SUM)),
        ({"excess": [TERMS | {"baseline": "Own risk"}]}, 1),
    ],
)
def test_every_term_of_an_own_model(formula, expected, tmp_path):
    row = patient("A", age=50, gtv_cc=81, own_risk="45%", min_proton=3, max_proton=3)
    assert verified(write_case(tmp_path, [row], formula=formula)).objective == pytest.approx(expected)


LOGISTIC = {"intercept": -3, "dose": {"organ": 0.1}}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ({"logistic": [LOGISTIC | {"doses": {}}]}, "model.toml, logistic.0.doses: unknown key. Did you mean 'dose'?"),
        ({"logistic": [LOGISTIC], "grade": 6}, "model.toml, grade"),
        ({"logistic": [LOGISTIC], "fraction_gy": 2}, "give `alpha_beta_gy`"),
        ({"logistic": [{"intercept": 1}]}, "at least one organ"),
        ({}, "give a [[logistic]]"),
        ({"logistic": [LOGISTIC, LOGISTIC]}, "2 formulas of risk_2 fit"),
        ({"logistic": [LOGISTIC | {"ln_numbers": {"delivered_proton": 1}}]}, "the logarithm of 0"),
        ({"logistic": [LOGISTIC], "check": [{"dose_gy": {"organ": 30}, "ntcp": 0.52}]}, "gives 0.500000, not 0.52"),
    ],
)
def test_a_faulty_model_is_refused(formula, message, tmp_path):
    assert message in refusal("check", write_case(tmp_path, [patient("A")], formula=formula))


def test_the_library_is_listed_with_a_source_and_a_check_value_each():
    models = {model["name"]: model for model in json.loads(cli("models", "--json").stdout)["models"]}
    assert len(models) == 9
    assert all(model["check"] and "not " in model["source"] for model in models.values())
    assert {name: model["threshold_points"] for name, model in models.items() if model["threshold_points"]} == {
        "coronary_events": 2,
        **{"xerostomia_2": 10, "dysphagia_2": 10, "xerostomia_3": 5, "dysphagia_3": 5},
    }
    assert "Columns: concurrent_chemotherapy, sex, t_stage" in cli("models").stdout
    assert "Did you mean 'xerostomia_2'?" in refusal("models", "xerostomia2")


def test_a_printed_model_is_a_model_file_that_catches_a_typing_error(tmp_path):
    text, own = cli("models", "xerostomia_2", "--toml").stdout, tmp_path / "own.toml"
    own.write_text(text, encoding="utf-8")
    assert "Check value reproduced: 40.272%" in cli("models", own).stdout
    own.write_text(text.replace("0.0182", "0.0128"), encoding="utf-8")
    assert "Look for a typing error" in refusal("models", own)
