import json
import shutil

import numpy as np
import pytest

from tests.running import cli, refusal, run
from tests.tampering import edit_case, edit_json, edit_points, edit_result, failures, rehash_inputs

TABLE = "name,0,1,2,3,4\nash,50,41,35,32,31\nbirch,60,58,57,30,29\ncedar,,44,36,30,\ndamson,30,22,19,,\n"
CASE = 'kind = "table"\ntable = "table.csv"\nbudget = 7\n'
BEST = {"ash": 1, "birch": 3, "cedar": 2, "damson": 1}


def write_case(folder, table=TABLE, case=CASE):
    (folder / "table.csv").write_text(table, encoding="utf-8")
    (folder / "case.toml").write_text(case, encoding="utf-8")
    return folder / "case.toml"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    result = run(write_case(folder), folder)
    assert {share["name"]: share["amount"] for share in result["allocation"]} == BEST
    return folder


@pytest.fixture
def out(original, tmp_path):
    """A copy of the result, which finds the copy of its case beside it."""
    return shutil.copytree(original, tmp_path / "copy") / "out"


def replace_in(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def test_an_untouched_result_passes_and_says_what_it_trusts(out):
    done = cli("verify", out)
    assert done.exit_code == 0
    assert "prove the allocation best" in done.stdout
    assert "on trust" in done.stdout
    assert "not checked" not in done.stdout


@pytest.mark.parametrize("goal", ["min", "max"])
@pytest.mark.parametrize(
    "settings",
    [
        'shape = "convex"\nvalue_range = [-200, 200]',
        'shape = "any"\nspend = "at-most"',
        'objective = "max"\nweights = { p0 = 2.5 }',
        'max_weight = 0.6\nshape = { p1 = "convex" }\ntolerance = 3',
        "[[constraints]]\ncoefficients = { p0 = 1, p1 = 2 }\nlower = 3\nupper = 5",
        'method = "myopic"',
        'method = "sw-r"\nshape = "convex"\nrecover_shape = false',
    ],
)
def test_honest_runs_pass(tmp_path, goal, settings):
    drops = np.random.default_rng(len(settings)).exponential(8, (5, 6))
    drops[:3] = -np.sort(-drops[:3])
    values = (100 - drops.cumsum(axis=1)) * (1 if goal == "min" else -1)
    table = "name,0,1,2,3,4,5\n" + "".join(f"p{i},{','.join(map(str, row))}\n" for i, row in enumerate(values))
    run(write_case(tmp_path, table, f'{CASE}goal = "{goal}"\n{settings}'), tmp_path, "--no-analysis")
    assert failures(tmp_path / "out") == ""


@pytest.mark.parametrize("evaluations", [1, 5])
def test_a_stopped_run_passes_but_cannot_be_called_optimal(tmp_path, evaluations):
    case = write_case(tmp_path, case=CASE + "value_range = [0, 100]")
    assert run(case, tmp_path, "--max-evaluations", evaluations)["status"] == "stopped"
    assert failures(tmp_path / "out") == ""
    edit_result(tmp_path / "out", lambda result: result.update(status="optimal", bound=result["objective"]))
    assert "saved as optimal, but the evaluations allow" in failures(tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("result.json", '"amount": 3', '"amount": 4', "result.json was edited"),
        ("result.json", '"amount": 3', '"amount": "many"', "result.json is damaged"),
        ("result.json", "}", "", "result.json is damaged"),
        ("allocation.csv", "birch,3", "birch,2", "birch: amount is 2 in allocation.csv, but 3"),
        ("allocation.csv", "amount", "items", "allocation.csv has changed"),
        ("points.csv", "birch,3,30.0\n", "", "points.csv has changed"),
        ("points.csv", "birch,3", "birch;3", "points.csv, line"),
        ("findings.json", '"set_aside":', '"set_aside":1', "findings.json has changed"),
        ("case.json", '"budget": 7', '"budget": 8', "case.json has changed"),
        ("../table.csv", "57", "56", "table.csv (table) has changed"),
        ("../case.toml", "budget = 7", "budget = 6", "budget is 7 in case.json, but 6 by the case file"),
    ],
)
def test_an_edited_file_is_named(out, name, old, new, said):
    replace_in(out / name, old, new)
    assert said in failures(out)


@pytest.mark.parametrize("name", ["result.json", "points.csv", "allocation.csv", "../table.csv"])
def test_a_missing_file_is_named(out, name):
    (out / name).unlink()
    assert name.removeprefix("../") in failures(out)


@pytest.mark.parametrize("name", ["report.html", "report.pdf", "report.xlsx"])
def test_an_edited_report_fails_until_it_is_drawn_again(out, name):
    (out / name).write_bytes((out / name).read_bytes() + b" ")
    assert f"{name} has changed" in failures(out)
    assert cli("report", out).exit_code == 0
    assert failures(out) == ""
    (out / name).unlink()
    assert failures(out) == ""


def test_the_reports_of_another_result_are_caught(out, tmp_path):
    run(write_case(tmp_path, case=CASE.replace("7", "6")), tmp_path, "--no-analysis")
    for path in (tmp_path / "out").glob("report*"):
        shutil.copy(path, out)
    assert "They show the result" in failures(out)
    (out / "reports.json").write_text("[")
    assert "reports.json" in failures(out)


def test_a_result_moves_with_its_case_and_says_where_it_looked_without_it(tmp_path):
    old = tmp_path.resolve() / "old"
    old.mkdir()
    run(write_case(old), old, "--no-analysis")
    new = old.rename(old.with_name("new"))
    assert failures(new / "out") == ""
    found = failures((new / "out").rename(tmp_path / "alone"))
    assert f"none at {old.parent / 'case.toml'} or at {old / 'case.toml'}" in found
    assert "table.csv" not in found


def test_an_input_named_absolutely_is_found_after_a_move(tmp_path):
    table = write_case(tmp_path).with_name("table.csv")
    old = tmp_path / "old"
    old.mkdir()
    run(write_case(old, case=CASE.replace("table.csv", table.as_posix())), old, "--no-analysis")
    (tmp_path / "archive").mkdir()
    out = old.rename(tmp_path / "archive" / "new") / "out"
    assert failures(out) == ""
    replace_in(table, "57", "56")
    assert "table.csv (table) has changed" in failures(out)


def test_a_linked_case_has_its_inputs_beside_the_link(tmp_path):
    (tmp_path / "templates").mkdir()
    case = write_case(tmp_path)
    case.symlink_to(case.rename(tmp_path / "templates" / "case.toml"))
    run(case, tmp_path, "--no-analysis")
    assert failures(tmp_path / "out") == ""


def move_an_item(result):
    """From cedar to ash, with true values and a true sum: only the proof can tell."""
    result["allocation"][0].update(amount=2, value=35.0)
    result["allocation"][2].update(amount=1, value=44.0)
    result.update(objective=131.0, bound=131.0)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda result: result["allocation"][0].update(amount=2), "add up to 8, but the budget is 7"),
        (lambda result: result["allocation"][3].update(amount=3), "damson gets 3, outside the limits"),
        (lambda result: result["allocation"][0].update(value=40.0), "ash at 1 is saved as 40.0, but the table has 41"),
        (lambda result: result["allocation"][0].update(value=None), "ash has no value"),
        (lambda result: result["allocation"].pop(), "do not list the same players"),
        (lambda result: result.update(objective=128.0, bound=128.0), "the shares give 129"),
        (lambda result: result.update(unused=1), "1 are saved as unused"),
        (lambda result: result.update(tolerance=5.0), "tolerance is saved as 5"),
        (lambda result: result.update(goal="max"), "goal is saved as max"),
        (lambda result: result.update(kind="manual"), "kind is saved as manual"),
        (lambda result: result.update(evaluations=99), "result.json counts 99"),
        (lambda result: result["hashes"].pop("points.csv"), "no hash of points.csv"),
        (move_an_item, "131.0 is saved as optimal, but the evaluations allow an allocation that reaches 129"),
    ],
)
def test_a_changed_result_is_caught_with_new_hashes(out, change, said):
    edit_result(out, change)
    assert said in failures(out)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda case: case["problem"]["players"][0].update(shape="convex"), "declares only 'monotone'"),
        (lambda case: case["problem"]["players"][0].update(weight=2), "weight of ash"),
        (lambda case: case["problem"]["players"][0].update(value_range=[31, 50]), "range of ash"),
        (lambda case: case["problem"]["players"][0].update(excluded=[2]), "barred for ash"),
        (lambda case: case["problem"]["players"][2].update(upper=2), "cedar: the limits are saved as (1, 2)"),
        (lambda case: case["problem"].update(budget=8), "budget is saved as 8"),
        (lambda case: case["settings"].update(shape="convex"), 'shape is "convex" in case.json'),
        (lambda case: case.update(settings={}), "not as rtalloc writes it"),
    ],
)
def test_a_changed_problem_is_caught_with_new_hashes(out, change, said):
    edit_case(out, change)
    assert said in failures(out)


def test_a_dropped_evaluation_breaks_the_proof(out):
    edit_points(out, lambda points: [point for point in points if point[:2] != ("birch", 4)])
    assert "the evaluations allow an allocation of any value" in failures(out)


def test_a_changed_table_is_caught_with_new_hashes(out):
    replace_in(out / "../table.csv", "57,30", "57,31")
    rehash_inputs(out)
    assert "birch at 3 is saved as 30.0, but the table has 31.0" in failures(out)


def test_a_broken_constraint_is_named(tmp_path):
    case = CASE + "[[constraints]]\ncoefficients = { ash = 1 }\nupper = 1"
    run(write_case(tmp_path, case=case), tmp_path, "--no-analysis")
    edit_result(tmp_path / "out", move_an_item)
    assert "constraints.0 comes to 2, over its limit of 1" in failures(tmp_path / "out")


def test_a_pseudonymised_result_needs_its_key_for_the_inputs(tmp_path):
    key = tmp_path / "key.json"
    out = tmp_path / "out"
    run(write_case(tmp_path, case=CASE + "weights = { ash = 2 }"), tmp_path, "--pseudonymise", key)
    assert failures(out, "--key", key) == ""
    replace_in(tmp_path / "table.csv", "57", "56")
    assert "table.csv (table) has changed" in failures(out, "--key", key)
    checks = {check["subject"]: check for check in json.loads(cli("verify", out, "--json").stdout)["checks"]}
    assert checks["The evaluations prove the allocation best"]["status"] == "passed"
    assert checks["Input files and case file"]["status"] == "skipped"
    assert "2 could not be made" in cli("verify", out).stdout


def test_what_is_no_result_of_this_version_is_bad_input(out):
    assert "holds no result.json" in refusal("verify", out.parent)
    edit_json(out / "result.json", lambda result: result.update(format=2))
    assert "newer rtalloc" in refusal("verify", out)


def test_report_draws_the_same_again_with_no_inputs(out):
    before = (out / "report.html").read_bytes()
    for name in ("report.html", "report.pdf", "report.xlsx", "../table.csv", "../case.toml"):
        (out / name).unlink()
    assert cli("report", out).exit_code == 0
    assert (out / "report.html").read_bytes() == before
    assert (out / "report.pdf").is_file()
    assert (out / "report.xlsx").is_file()


def test_report_refuses_an_edited_result(out):
    replace_in(out / "result.json", '"amount": 3', '"amount": 4')
    assert "result.json was edited" in refusal("report", out)
