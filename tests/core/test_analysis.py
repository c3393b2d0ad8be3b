import itertools
import json

import numpy as np
import pytest

import rtalloc
from tests.oracles.programs import calls, command_case
from tests.report.reading import read_html
from tests.running import cli, refusal, run

NAMES = ["a", "b", "c", "d"]
TABLE = np.sort(np.random.default_rng(5).uniform(10, 90, (4, 5)).round(2), axis=1)


def best(budget, score=sum, allowed=lambda amounts: True):
    fitting = [x for x in itertools.product(range(5), repeat=4) if sum(x) == budget and allowed(x)]
    return max((score(TABLE[range(4), x]), list(x)) for x in fitting)


@pytest.fixture
def case(tmp_path):
    rows = [",".join([name, *map(str, row)]) for name, row in zip(NAMES, TABLE, strict=True)]
    (tmp_path / "t.csv").write_text("\n".join(["name,0,1,2,3,4", *rows]), encoding="utf-8")
    (tmp_path / "case.toml").write_text('kind = "table"\ntable = "t.csv"\nbudget = 8\ngoal = "max"', encoding="utf-8")
    return tmp_path / "case.toml"


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("objective=max", best(8, min)),
        ("weights.b=3", best(8, lambda values: sum(values) + 2 * values[1])),
        ("max_weight=0.7", best(8, lambda values: 0.3 * sum(values) + 0.7 * min(values))),
        ("constraints=[{coefficients={a=2,d=1},upper=3}]", best(8, sum, lambda x: 2 * x[0] + x[3] <= 3)),
    ],
)
def test_case_keys_reach_the_brute_force_optimum(case, tmp_path, override, expected, no_reports):
    result = run(case, tmp_path, "--set", override)
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(expected[0]))
    assert result["objective"] <= result["bound"] == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("constraints", "solvers"),
    [("[]", {"dp"}), ("[{coefficients={a=2,d=1},upper=3}]", {"highs", "gurobi"})],
)
def test_the_result_and_its_report_name_the_solver_that_ran(case, tmp_path, constraints, solvers):
    result = run(case, tmp_path, "--set", "solver=auto", "--set", f"constraints={constraints}")
    binds = result["objective"] != pytest.approx(best(8)[0])
    assert binds == (constraints != "[]")
    assert json.loads((tmp_path / "out" / "result.json").read_bytes())["solver"] == result["solver"]
    assert result["solver"] in solvers
    rows = [row for table in read_html(tmp_path / "out").tables for row in table]
    assert ["Solver that ran", result["solver"]] in rows


def test_what_ifs_equal_brute_force(case, tmp_path):
    analysis = run(case, tmp_path, "--set", "sensitivity.budget={from=4,to=12,step=8}")["analysis"]
    assert analysis["baselines"][0]["objective"] == pytest.approx(TABLE[:, 2].sum())
    assert [margin["objective"] for margin in analysis["budget_margin"]] == pytest.approx([best(7)[0], best(9)[0]])
    assert [variant["amounts"] for variant in analysis["sensitivity"]["variants"]] == [best(4)[1], best(12)[1]]
    columns = zip(NAMES, *(best(budget)[1] for budget in (4, 8, 12)), strict=True)
    assert analysis["sensitivity"]["stable"] == [name for name, *amounts in columns if len(set(amounts)) == 1]


def test_sensitivity_announces_its_cost_and_reuses_the_store(tmp_path, no_reports):
    case = command_case(tmp_path, analysis=True, sensitivity={"budget": [2, 10], "players.0.lower": [4]})
    done = cli("run", case, "--out", tmp_path / "out", "--json")
    result = json.loads(done.stdout)
    assert f"at most {result['analysis']['sensitivity']['evaluations_at_most']} more evaluations" in done.stderr
    assert result["extra_computed"] > 0
    assert result["computed"] + result["extra_computed"] == len(calls(tmp_path)) == len(set(calls(tmp_path)))


def test_diff_names_who_changed_and_why(case, tmp_path, no_reports):
    run(case, tmp_path / "old")
    run(case, tmp_path / "new", "--set", "budget=5")
    folders = (tmp_path / "old" / "out", tmp_path / "new" / "out")
    difference = json.loads(cli("diff", *folders, "--json").stdout)
    changed = [name for name, old, new in zip(NAMES, best(8)[1], best(5)[1], strict=True) if old != new]
    assert [player["name"] for player in difference["players"]] == changed
    assert difference["settings"] == [{"key": "budget", "before": 8, "after": 5}]
    assert "Who changed" in cli("diff", *folders).stdout
    assert "the same" in cli("diff", folders[0], folders[0]).stdout


def test_a_spare_item_is_not_blamed_on_the_others(case, tmp_path):
    limits = ["spend=at-most", "budget=16", "constraints=[{coefficients={a=1},upper=1}]"]
    assert run(case, tmp_path, *(f"--set={limit}" for limit in limits))["unused"] == 3
    page = rtalloc.read_result(tmp_path / "out").report.pages[0]
    assert (
        f"gain {TABLE[0, 2] - TABLE[0, 1]:.3f}, but the proof shows that no move that the case" in page.blocks[0].text
    )


def test_a_table_that_refutes_a_kept_shape_proves_nothing(case, tmp_path):
    assert run(case, tmp_path, "--set", "shape=convex")["objective"] == pytest.approx(best(8)[0])
    result = run(case, tmp_path / "kept", "--set", "shape=convex", "--set", "recover_shape=false", "--set", "budget=0")
    assert result["status"] == "heuristic"


def test_a_small_table_is_searched_and_stored_and_a_large_one_just_solved(case, tmp_path, monkeypatch, no_reports):
    assert [run(case, tmp_path)["computed"] > 0 for _ in range(2)] == [True, False]
    monkeypatch.setattr("rtalloc.custom.table._SEARCHED_VALUES", 19)
    result = run(case, tmp_path / "large")
    assert (result["objective"], result["evaluations"], result["computed"]) == (pytest.approx(best(8)[0]), 20, 0)


def test_what_would_fail_at_the_very_end_is_refused_first(case, tmp_path):
    start = ("run", case, "--out", tmp_path / "out")
    assert "would replace it" in refusal(*start, "--store", tmp_path / "out" / "points.csv")
    assert "unknown encoding" in refusal(*start, "--set", "unit=\udcb5m")
