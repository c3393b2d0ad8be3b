import csv
import json
import shutil

import pytest

from rtalloc.dose import Dvh
from tests.formats.dicom.exports import Export, box, photon_gy, proton_gy
from tests.formats.dvh.exports import write_dvh
from tests.running import cli

FIELD_CASES = """rod-in-gradient crossing-loops thin-planes tilted-contours turned-grid plan-sum no-dose-type
comment-like-let beam-of-0-mu"""


def inspect(*arguments):
    result = cli("inspect", *map(str, arguments), "--json")
    assert result.exit_code == 0, result.stderr
    return {row["name"]: row for row in json.loads(result.stdout)["structures"]}


def test_doses_are_shown_as_stored_and_no_structure_spoils_the_rest(tmp_path):
    export = Export(
        {"[bold]": box(0, 10, 0, 10), "Empty": [], "Far": box(90, 99, 0, 10), "Half": box(36.5, 56.5, 0, 9)}
    )
    export["proton"].DoseType = "PHYSICAL"
    rows = inspect(export.write(tmp_path), "--metric", "D50%", "--metric", "DC700cc")
    assert rows["[bold]"]["volume_cc"] == pytest.approx(2.2)
    assert rows["[bold]"]["photon"]["max_gy"] == pytest.approx(photon_gy(10, 10, 11), rel=0.01)
    assert rows["[bold]"]["proton"]["mean_gy"] == pytest.approx(proton_gy(5, 5, 0), rel=1e-4)
    assert rows["[bold]"]["proton"]["metrics"] == {"D50%": pytest.approx(proton_gy(5, 5, 0), rel=0.01), "DC700cc": None}
    assert (rows["Empty"]["volume_cc"], rows["Empty"]["photon"], rows["Far"]["photon"]) == (0, None, None)
    assert (rows["Far"]["covered"], rows["Half"]["covered"]) == (0, 0.5)
    shown = cli("inspect", str(tmp_path))
    assert all(text in shown.stdout for text in ("[bold]", "2.20", "28.75", "no closed contours"))
    assert "50.00%" in shown.stderr
    assert "Phantom" not in shown.stdout + shown.stderr  # the patient's name


def test_options_choose_files_and_expressions(tmp_path, monkeypatch):
    export = Export()
    del export.files["photon_plan"], export.files["proton_plan"]
    export.write(tmp_path / "P1")
    monkeypatch.chdir(tmp_path)
    refused = cli("inspect", "P1")
    assert refused.exit_code == 2
    assert "--proton" in refused.stderr
    (row,) = inspect("P1", "--proton", "P1/proton", "--only", "Liver - GTV").values()
    assert (row["volume_cc"], row["photon"]) == (pytest.approx(76.8 - 4.4), None)
    assert cli("inspect", "P1", "--proton", "proton", "--metric", "D95").exit_code == 2


@pytest.mark.parametrize("without", ["nothing", "*.3000.*"], ids=["plan dose", "beam doses"])
def test_a_real_proton_export_gives_the_reference_values(without, reference_data, tmp_path):
    folder = tmp_path / "export"
    shutil.copytree(reference_data / "dicom" / "raystation_proton", folder, ignore=shutil.ignore_patterns(without))
    rows = inspect(folder)
    with (reference_data.parent / "expected" / "structures.csv").open(encoding="utf-8") as file:
        for expected in csv.DictReader(file):
            row = rows[expected["name"]]
            assert row["volume_cc"] == pytest.approx(float(expected["volume_cc"]), rel=1e-4)
            assert row["proton"]["mean_gy"] == pytest.approx(float(expected["proton_mean_gy"]), rel=2e-3)
            assert (row["covered"], row["photon"]) == (1, None)


@pytest.mark.parametrize("case", FIELD_CASES.split())
def test_each_fault_from_the_field_gives_its_closed_form(case, reference_data):
    expected = json.loads((reference_data / "field" / "expected.json").read_bytes())["inspect"][case]
    folder = reference_data / "field" / case
    named = []
    file = expected.pop("photon", None)
    if file:
        assert "--photon FILE" in " ".join(cli("inspect", str(folder)).stderr.split())
        named = ["--photon", file]
    (row,) = inspect(folder, *named, "--metric", "D95%", "--metric", "V16Gy%").values()
    found = row | row["photon"] | row["photon"]["metrics"]
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert case != "rod-in-gradient" or found["V16Gy%"] == pytest.approx(50, abs=0.05)


def test_a_dvh_export_gives_the_same_json(tmp_path):
    write_dvh(Export().write(tmp_path) / "export.txt", {"GTV": Dvh([10.005, 20.005], 2.2)}, "raystation")
    dicom, dvh = (inspect(tmp_path, *named, "--metric", "V15Gy%")["GTV"] for named in ([], ["--photon", "export.txt"]))
    assert (dvh.keys(), dvh["photon"].keys()) == (dicom.keys(), dicom["photon"].keys())
    assert (dvh["volume_cc"], dvh["proton"], dvh["photon"]["metrics"]) == (None, None, {"V15Gy%": pytest.approx(50)})


def test_other_real_folders_are_read_or_described(reference_data):
    cube = inspect(reference_data / "dicom" / "raystation_physical")["Cube101010"]
    assert cube["volume_cc"] == pytest.approx(1050)
    assert cube["proton"]["max_gy"] <= 1.8577  # the largest value stored, so no RBE
    head = inspect(reference_data / "dicom" / "eclipse_head_phantom")
    assert (len(head), head["CTV"]["proton"]) == (11, None)
    for folder, words in {"dicom/plans": "2 RT Plan", "mat": "(.mat)", "dicom": "PatientIDs"}.items():
        result = cli("inspect", str(reference_data / folder))
        assert result.exit_code == 2
        assert words in " ".join(result.stderr.split())
