"""A case on a CT, whose start plan comes with the dose of a planning system that reads 10% below the model."""

import shutil

import numpy as np
import pytest

import rtalloc
from rtalloc.arc.maths import refinement
from rtalloc.core.load import Options, load
from rtalloc.errors import InputError
from rtalloc.formats.dicom.write import dose_dataset, item, save
from tests.arc.phantoms import FRAME, modulated_arc, write_ct, write_plan, write_structures
from tests.tampering import edit_json, failures, reseal

AXIS_MM = np.arange(-46.0, 47, 4)
CASE = """kind = "vmat"
dicom = "patient"
start_plan = "patient/RP.dcm"
fractions = 5
voxel_mm = 4
segments = 6
sample_voxels = 300
sub_bixels = 1
total_time_s = 6
objectives = [
    { type = "underdose", structure = "PTV", dose_gy = 8, weight = 10 },
    { type = "overdose", structure = "BODY", dose_gy = 8.5, weight = 100 },
]
goals = [{ structure = "PTV", metric = "D95%", at_least_gy = 7.6 }]
machine = { gantry_speed_deg_s = 40, dose_rate_mu_min = 4800, leaf_speed_mm_s = 150, transmission = 0.015 }
"""


def write_dose(folder, plan, dose_gy, name="RD.dcm", **values):
    dose = dose_dataset(plan, dose_gy, AXIS_MM, AXIS_MM, AXIS_MM)
    dose.update(item(**{"FrameOfReferenceUID": FRAME} | values))
    save(dose, folder / name)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration") / "patient"
    write_structures(folder, BODY=[(-60, -60, -50), (60, 60, 50)], PTV=[(-12, -12, -10), (12, 12, 10)])
    write_ct(folder, lambda x, y, z: np.where((y > -50) & (y < -20), -750, 0), np.arange(-45, 50, 10), 70)
    plan = write_plan(folder / "RP.dcm", [modulated_arc()], fractions=5)
    points_mm = np.stack(np.meshgrid(AXIS_MM, AXIS_MM, AXIS_MM, indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    dose_gy = 0.9 * rtalloc.plan_dose(folder / "RP.dcm", folder, points_mm).reshape(3 * [len(AXIS_MM)])
    write_dose(folder, plan, dose_gy)
    (folder.parent / "case.toml").write_text(CASE, encoding="utf-8")
    return folder, plan, dose_gy


@pytest.fixture
def folder(original, tmp_path):
    shutil.copytree(original[0].parent, tmp_path, dirs_exist_ok=True)
    return tmp_path / "patient"


def loaded(folder, *overrides):
    inputs = load(folder.parent / "case.toml", Options(list(overrides), check_only=True)).inputs
    return inputs.data.patient.model_evidence, " ".join(notice.text for notice in inputs.notices)


def test_the_output_is_fitted_and_every_reported_dose_is_the_models(folder, monkeypatch, no_reports):
    monkeypatch.setattr(refinement, "ROUNDS", 6)
    monkeypatch.setattr(refinement, "_STEPS", 60)
    out = folder.parent / "out"
    run = rtalloc.run(folder.parent / "case.toml", out, analysis=False)
    text = run.report.opening[0]
    table = run.report.decision[0]
    assert "own RT Dose in 100.0% of the voxels" in text.text and "fitted to that dose: 0.0090" in text.text
    assert [row[0] for row in table.rows] == ["PTV", "BODY"]
    assert all(own_gy == pytest.approx(model_gy, rel=0.015) for _, own_gy, model_gy, _ in table.rows)
    assert "water" not in " ".join(run.warnings) and not failures(out)

    centres_mm = np.stack(np.meshgrid(*[np.arange(-10, 11, 4)] * 2, np.arange(-8, 9, 4)), axis=-1).reshape(-1, 3)
    machine = {"transmission": 0.015, "gy_per_mu": 0.009}
    target_gy = rtalloc.plan_dose(out / "plan.dcm", folder, centres_mm, machine)
    [goal] = run.data["arc"]["goals"]
    assert goal["met"] and goal["value"] == pytest.approx(np.percentile(target_gy, 5), rel=0.01)

    edit_json(
        out / "findings.json", lambda findings: findings["evidence"]["dose"]["model"]["beam"].update(gy_per_mu=0.0092)
    )
    reseal(out)
    assert "Playing plan.dcm gives the dose of dose.dcm" in failures(out)


def test_a_stated_output_is_kept_and_its_distance_from_the_rt_dose_is_told(folder):
    model, warnings = loaded(folder, "machine.gy_per_mu=0.01")
    assert model.beam.gy_per_mu == 0.01 and not model.calibration.is_fitted
    assert "reads 11.1% above its own RT Dose" in warnings and model.calibration.gamma_pass_percent < 99


def test_with_no_ct_the_body_is_water_and_that_is_said_once(folder):
    for path in folder.glob("CT*"):
        path.unlink()
    model, warnings = loaded(folder)
    assert warnings.count("water") == 1 and model.ct_slices == 0 and model.beam.gy_per_mu > 0.0095


@pytest.mark.parametrize(
    ("overrides", "bixel_mm"),
    [
        (["machine.preset=truebeam"], 5),
        ([], 10),
        (["machine.preset=truebeam", "refine=false"], 10),
        (["machine.preset=truebeam", "objectives.0.structure=BODY"], 10),
    ],
)
def test_a_small_target_is_refined_on_finer_beamlets_where_the_leaves_allow(folder, overrides, bixel_mm):
    (folder / "RD.dcm").unlink()
    case = load(folder.parent / "case.toml", Options(overrides, check_only=True)).inputs.data
    assert case.ideal.bixel_mm == bixel_mm


def test_a_dose_of_another_shape_is_not_hidden_by_the_fit(original, folder):
    _, plan, dose_gy = original
    write_dose(folder, plan, np.roll(dose_gy, 2, axis=0))
    model, warnings = loaded(folder)
    assert model.calibration.gamma_pass_percent < 80 and "are a rough guide" in warnings


def test_the_dose_is_found_beside_the_plan_and_that_of_another_plan_is_passed_over(original, folder):
    _, plan, dose_gy = original
    for name in ("RP.dcm", "RD.dcm"):
        shutil.move(folder / name, folder.parent)
    write_dose(folder, plan, 2 * dose_gy, ReferencedRTPlanSequence=[item(ReferencedSOPInstanceUID="1.2.3")])
    assert loaded(folder, "start_plan=RP.dcm")[0].beam.gy_per_mu == pytest.approx(0.009, rel=0.002)
    (folder.parent / "RD.dcm").unlink()
    model, _ = loaded(folder, "start_plan=RP.dcm")
    assert (model.beam.gy_per_mu, model.calibration) == (0.01, None)


@pytest.mark.parametrize(
    ("scale", "values", "message"),
    [
        (0.2, {}, "Check that it is the dose of all 5 fractions"),
        (0, {}, "has no dose inside 'BODY'"),
        (1, {"DoseUnits": "RELATIVE"}, "no single RT Dose of its whole course"),
        (1.1, {"name": "second.dcm"}, "no single RT Dose of its whole course"),
        (1, {"FrameOfReferenceUID": "1.2.3"}, "RD.dcm is in another frame of reference"),
    ],
)
def test_a_dose_that_cannot_set_the_output_is_refused(original, folder, scale, values, message):
    _, plan, dose_gy = original
    write_dose(folder, plan, scale * dose_gy, **values)
    with pytest.raises(InputError, match=message):
        loaded(folder)
