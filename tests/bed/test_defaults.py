"""What a BED case refuses, where an answer would harm: no limits, a limit that misses its organ, the wrong files."""

import json

import numpy as np
import pytest

import rtalloc
from tests.bed.cohort import dose_for
from tests.formats.dicom.exports import Export, box
from tests.running import cli, refusal
from tests.tampering import failures

CASE = """
kind = "proton-bed"
cohort = "patients"
slots = 0
fractions = { min_total = 15, max_total = 15, dose_gy = [1, 5] }
target = { structure = "GTV", alpha_beta_gy = 10 }
"""
LIVER = {"structure": "Liver", "metric": "Dmean", "dose_gy": 30, "in_fractions": 15, "alpha_beta_gy": 3}


def optional(structure, metric="Dmax"):
    return LIVER | {"structure": structure, "metric": metric, "dose_gy": 45, "optional": True}


def write_case(folder, *structures):
    """The target has 60 Gy, the liver 20, and any other structure 50."""
    (folder / "patients/A").mkdir(parents=True)
    rows = ["structure,volume_cc,photon_gy,proton_gy", "GTV,10,60,60", "Liver,900,20,5"]
    rows += [f"{name},20,50,50" for name in structures]
    (folder / "patients/A/voxels.csv").write_text("\n".join(rows), encoding="utf-8")
    (folder / "case.toml").write_text(CASE, encoding="utf-8")
    return folder / "case.toml"


def write_dicom_case(folder, export):
    export.write(folder / "patients/A")
    (folder / "case.toml").write_text(CASE, encoding="utf-8")
    return folder / "case.toml"


def course_gy(case, **keys):
    [row] = rtalloc.run(case, analysis=False, **keys).records()
    return 15 * row["photon_dose_gy"]


def test_a_case_without_limits_needs_a_cap(tmp_path):
    case = write_case(tmp_path)
    assert "there are no limits" in refusal("check", case)
    assert course_gy(case, target={"max_bed_gy": 72}) == pytest.approx(15 * dose_for(72, 15, 10))
    rules = {"target": {"structure": "GTV", "alpha_beta_gy": 10}}
    rules["fractions"] = {"min_total": 15, "max_total": 15, "dose_gy": (1, 5)}
    with pytest.raises(rtalloc.InputError, match="there are no limits"):
        rtalloc.best_schedule({"GTV": (1.0, [60], [60])}, 0, **rules)


@pytest.mark.parametrize("limit", [optional("Heart"), optional("Liver", "D1000cc")])
def test_a_patient_to_whom_no_limit_applies_needs_a_cap_of_their_own(limit, tmp_path):
    case = write_case(tmp_path)
    with pytest.raises(rtalloc.InputError, match=f"patient A: no limit applies. .*{limit['structure']}"):
        course_gy(case, limits=[limit], target={"max_bed_gy": 200})
    own_cap = {"A": {"target": {"max_bed_gy": 72}}}
    assert course_gy(case, limits=[limit], patients=own_cap) == pytest.approx(15 * dose_for(72, 15, 10))


@pytest.mark.parametrize(
    ("wanted", "found"),
    [
        ("Duodenum", "Duodenum_PRV"),
        ("Duodenum", "prvduodenum5"),
        ("SpinalCord", "Cord"),
        ("Bowel_Small", "SmallBowel"),
        ("Eye", "Eye_L"),
    ],
)
def test_an_optional_limit_is_not_skipped_beside_a_like_name(wanted, found, tmp_path):
    case = write_case(tmp_path, found)
    limits = [LIVER, optional(wanted)]
    with pytest.raises(rtalloc.InputError, match=f'aliases = {{ "{wanted}" = "{found}" }}'):
        course_gy(case, limits=limits)
    assert course_gy(case, limits=limits, patients={"A": {"aliases": {wanted: found}}}) == pytest.approx(45 * 60 / 50)
    assert course_gy(case, limits=limits, patients={"A": {"absent": [wanted]}}) == pytest.approx(75)


@pytest.mark.parametrize(("wanted", "found"), [("Kidney_L", "Kidney_R"), ("Ear", "Heart"), ("Liver_PRV", "Skin")])
def test_an_optional_limit_is_skipped_beside_other_organs(wanted, found, tmp_path):
    done = rtalloc.run(write_case(tmp_path, found), limits=[LIVER, optional(wanted)], analysis=False)
    assert any(f"{wanted} Dmax is skipped" in text for text in done.warnings)


@pytest.mark.parametrize(
    ("expression", "trace"),
    [
        ("Duodenum", "Duodenum_PRV"),
        ("Duodenum - GTV", "Duodenum_PRV"),
        ("Lung_L + Lung_R", "Lung_L"),
        ("Liver - GTV_2", "Liver"),
        ("Stomach - GTV", None),
        ("Stomach & Liver", None),
    ],
)
def test_an_optional_expression_is_skipped_only_if_nothing_of_it_is_there(expression, trace, tmp_path):
    drawn = dict.fromkeys(["GTV", "Liver", "Duodenum_PRV", "Lung_L"], box(0, 4, 0, 4, [0, 2]))
    case = write_dicom_case(tmp_path, Export(drawn | {"Duodenum": [], "Stomach_PRV": []}))
    if trace:
        with pytest.raises(rtalloc.InputError, match=f"has '{trace}'"):
            course_gy(case, limits=[LIVER, optional(expression)])
    else:
        assert course_gy(case, limits=[LIVER, optional(expression)]) == pytest.approx(30, rel=0.01)


def test_a_run_refuses_the_wrong_files_that_inspect_warns_of(tmp_path, no_reports):
    export = Export()
    export["proton"].PatientID = "P2"
    export["photon_plan"].ApprovalStatus = "REJECTED"
    case = write_dicom_case(tmp_path, export)
    warnings = " ".join(json.loads(cli("inspect", tmp_path / "patients/A", "--json").stdout)["warnings"])
    assert "DIFFERS" in warnings and "REJECTED" in warnings
    for own, fault in (({"same_patient": True}, "REJECTED"), ({"photon_dose": "photon"}, "'P1' in rs and 'P2'")):
        with pytest.raises(rtalloc.InputError, match=fault):
            course_gy(case, limits=[LIVER], patients={"A": own})
    own = {"same_patient": True, "photon_dose": "photon"}
    rtalloc.run(case, tmp_path / "out", limits=[LIVER], patients={"A": own}, analysis=False)
    assert failures(tmp_path / "out") == ""


def test_a_volume_limit_beside_the_mean_has_no_steps(tmp_path):
    """The dose falls by 1 Gy a mm along x. The organ spans 20 to 32 mm, so x% of it has over 40 - 0.12 x Gy."""

    def gradient(x, y, z):
        return 60 - x

    structures = {"GTV": box(-5, 5, 0, 9), "Organ": box(20, 32, -20, 20)}
    axes = np.arange(-9, 40, 3.0), np.arange(-24, 25, 3.0), np.arange(-15, 16, 3.0)
    case = write_dicom_case(tmp_path, Export(structures, gradient, gradient, axes))
    for percent in (9, 24, 51):
        limit = LIVER | {"structure": "Organ", "metric": f"D{percent}%"}
        assert course_gy(case, limits=[limit]) == pytest.approx(60 * 30 / (40 - 0.12 * percent), rel=1e-3)
