import shutil

import pytest

from tests.bed.cohort import bed, write_case, write_patient
from tests.running import run
from tests.tampering import edit_json, edit_result, failures, rehash_inputs, reseal


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    run(write_case(folder), folder, "--no-analysis")
    assert failures(folder / "out") == ""
    return folder


@pytest.fixture
def out(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "copy") / "out"


def scale_dose(out, factor, with_value):
    def change(result):
        share = result["allocation"][1]
        detail = share["detail"]
        detail["photon_dose_gy"] *= factor
        if with_value:
            share["value"] = sum(
                bed(detail[f"{m}_fractions"], detail[f"{m}_dose_gy"], 10) for m in ("photon", "proton")
            )

    edit_result(out, change)


@pytest.mark.parametrize(
    ("factor", "with_value", "words"),
    [(1.01, False, "recomputed"), (1.01, True, "B: Liver Dmean has a BED of"), (0.99, True, "would meet every limit")],
)
def test_a_changed_dose_is_caught(out, factor, with_value, words):
    scale_dose(out, factor, with_value)
    assert words in failures(out)


def test_a_changed_count_is_caught(out):
    edit_result(out, lambda result: result["allocation"][2]["detail"].update(photon_fractions=4, proton_fractions=1))
    assert "C: the amount is 0, but the schedule has 1" in failures(out)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"held_by": ["Cord Dmax"]}, "B: held_by is ['Cord Dmax'], but the doses are held by ['Liver Dmean',"),
        ({"held_by": []}, "B: held_by is [], but"),
        ({"target_bed_gy": {"Dmean": 1, "D95%": 1, "D98%": 1}}, "B: the BED for D95% is saved as 1"),
    ],
)
def test_a_resealed_change_of_the_detail_is_caught(out, changes, words):
    edit_result(out, lambda result: result["allocation"][1]["detail"].update(changes))
    assert words in failures(out)


@pytest.mark.parametrize(
    ("part", "key", "words"),
    [
        ("prescriptions", "dose_gy", "are prescribed"),
        ("limits", "bed_gy", "page shows"),
        ("plans", "plan_gy", "scaled"),
    ],
)
def test_a_resealed_change_of_a_page_is_caught(out, part, key, words):
    def change(findings):
        findings["evidence"]["patients"][1][part][0][key] += 0.01

    edit_json(out / "findings.json", change)
    reseal(out)
    assert words in failures(out)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("Liver,900,36,", "Liver,900,36.36,", "B: Liver Dmean"), ("GTV,10,60,", "GTV,10,60.6,", "photon plan gives 60.6")],
)
def test_an_input_dose_raised_one_percent_is_caught_without_its_hash(out, old, new, words):
    table = out.parent / "patients/B/voxels.csv"
    table.write_text(table.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    rehash_inputs(out)
    assert words in failures(out)


def test_a_volume_limit_is_counted(tmp_path):
    limit = '{ structure = "Cord", metric = "D1cc", dose_gy = 1.2, in_fractions = 5, alpha_beta_gy = 2 }'
    run(write_case(tmp_path, f"[patients.B]\nlimits = [{limit}]", "slots = 0"), tmp_path, "--set", "limits.0.bed_gy=99")
    assert failures(tmp_path / "out") == ""
    scale_dose(tmp_path / "out", 1.01, with_value=True)
    assert "B: Cord D1cc has a BED of" in failures(tmp_path / "out")


def test_a_patient_left_out_is_caught(out):
    write_patient(out.parent / "patients/D", 30, 10)
    assert "D is in the cohort" in failures(out)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("A,Liver,910,30.3,", ""),
        ("A,Liver,1000,30,6", "Liver has volume_cc 1000 in the planning system, and 900.00 here"),
        ("A,Liver,900,30,6.6", "proton_mean_gy 6.6"),
        ("a1,Liver,900,30,6", "a1: no such patient"),
    ],
)
def test_the_planning_systems_figures_are_compared(tmp_path, row, words):
    (tmp_path / "planning.csv").write_text(f"id,structure,volume_cc,photon_mean_gy,proton_mean_gy\n{row}", "utf-8")
    run(write_case(tmp_path, head='slots = 2\nplanning_sheet = "planning.csv"'), tmp_path, "--no-analysis")
    found = failures(tmp_path / "out")
    assert words in found and bool(found) == bool(words)
