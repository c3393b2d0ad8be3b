"""The radiotherapy kinds from `rtalloc init` to `rtalloc verify`, tampered with and then given new hashes."""

import re
import shutil

import pytest

from rtalloc import read_result
from rtalloc.core.records.saved import read_saved
from tests.running import cli, run
from tests.tampering import edit_points, edit_result, failures, rehash_inputs

KINDS = ["proton-bed", "proton-ntcp", "vmat"]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    return tmp_path_factory.mktemp("kinds")


@pytest.fixture
def out(kind, originals, tmp_path, no_reports):
    folder = originals / kind
    if not folder.exists():
        assert cli("init", kind, folder / "case").exit_code == 0
        assert run(folder / "case" / "case.toml", folder, "--no-analysis")["status"] == "optimal"
        assert failures(folder / "out") == ""
    return shutil.copytree(folder, tmp_path / "copy") / "out"


def best_served(result):
    return max(result["allocation"], key=lambda share: share["amount"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_amount_is_caught(out):
    name = best_served(read_saved(out).result.model_dump())["name"]

    def take_one(result):
        best_served(result)["amount"] -= 1
        result["unused"] += 1

    edit_result(out, take_one)
    assert name in failures(out)


@pytest.mark.parametrize("kind", KINDS)
def test_a_dropped_evaluation_is_caught(out):
    share = best_served(read_saved(out).result.model_dump())
    edit_points(
        out, lambda points: [point for point in points if (point[0], point[2]) != (share["name"], share["value"])]
    )
    assert f"{share['name']} has the value" in failures(out)


@pytest.mark.parametrize("kind", ["proton-bed"])
def test_a_dose_raised_one_percent_is_caught(out):
    def raise_dose(result):
        best_served(result)["detail"]["proton_dose_gy"] *= 1.01

    edit_result(out, raise_dose)
    assert "BED" in failures(out)


@pytest.mark.parametrize("kind", ["vmat"])
def test_a_moved_leaf_is_caught(out):
    def move_leaf(result):
        best_served(result)["detail"]["left_mm"][3][3] -= 1

    edit_result(out, move_leaf)
    assert best_served(read_saved(out).result.model_dump())["name"] in failures(out)


@pytest.mark.parametrize("kind", ["proton-bed", "vmat"])
def test_swapped_inputs_are_named_and_are_caught_with_new_hashes_too(out):
    saved = read_saved(out)
    role = saved.case.inputs[-1].role
    first, second = [saved.path(entry.path) for entry in saved.case.inputs if entry.role == role][:2]
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert failures(out).count("was swapped") == 2
    rehash_inputs(out)
    assert saved.result.allocation[0].name in failures(out)


@pytest.mark.parametrize("kind", KINDS)
def test_a_page_names_no_other_player(out):
    pages = read_result(out).report.pages
    assert len(pages) > 2
    for page in pages:
        content = page.model_dump_json()
        assert [other.title for other in pages if re.search(rf"\b{re.escape(other.title)}\b", content)] == [page.title]


def test_a_reason_that_names_another_patient_stays_off_the_page(tmp_path, no_reports):
    assert cli("init", "proton-ntcp", tmp_path / "case").exit_code == 0
    case = tmp_path / "case" / "case.toml"
    own, other = [share["name"] for share in run(case, tmp_path, "--no-analysis")["allocation"][-2:]]
    decision = f'\n[[decisions]]\nid = "{own}"\nmax_proton = 0\nreason = "{own} makes way for {other}."\n'
    case.write_text(case.read_text(encoding="utf-8") + decision, encoding="utf-8")
    run(case, tmp_path / "next", "--no-analysis")
    page = read_result(tmp_path / "next" / "out").report.pages[-2].model_dump_json()
    assert f"{own} makes way for [withheld]." in page
    assert other not in page
