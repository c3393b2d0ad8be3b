import json

import pytest

import rtalloc
from rtalloc.custom.estimate import read_estimates
from tests.engine.test_guided import curves
from tests.running import cli, refusal, run

pytestmark = pytest.mark.usefixtures("no_reports")
PAYOFFS = (200 - curves("steps", 8, 12, 0)).round(3)


def write_table(path, table):
    rows = [["name", *range(table.shape[1])], *([f"P{player}", *row] for player, row in enumerate(table))]
    path.write_text("\n".join(",".join(map(str, row)) for row in rows), encoding="utf-8")


@pytest.fixture
def case(tmp_path):
    write_table(tmp_path / "values.csv", PAYOFFS)
    write_table(tmp_path / "rough.csv", PAYOFFS + 0.5)
    (tmp_path / "case.toml").write_text('kind = "table"\ntable = "values.csv"\nbudget = 40\ngoal = "max"\n')
    return tmp_path / "case.toml"


def test_an_estimate_of_payoffs_saves_evaluations_and_the_result_verifies(case, tmp_path):
    blind = rtalloc.run(case)
    steered = run(case, tmp_path, "--set", "estimate=rough.csv")
    assert steered["objective"] == pytest.approx(blind.objective)
    assert steered["evaluations"] < 0.9 * blind.data["evaluations"]
    assert cli("verify", tmp_path / "out").exit_code == 0


def test_the_report_shows_the_estimate_beside_the_values(case):
    figure = rtalloc.run(case, estimate="rough.csv").figure("curve", "P3")
    [line] = [line for line in figure.axes[0].lines if line.get_label() == "Estimate"]
    assert line.get_ydata() == pytest.approx(PAYOFFS[3] + 0.5)

    write_table(case.with_name("rough.csv"), 1000 * PAYOFFS - 7)
    figure = rtalloc.run(case, estimate="rough.csv").figure("curve", "P3")
    [line] = [line for line in figure.axes[0].lines if line.get_label() == "Estimate, rescaled"]
    assert line.get_ydata() == pytest.approx(PAYOFFS[3])


def test_a_stores_export_tells_a_person_where_to_begin(case, tmp_path):
    best = run(case, tmp_path)["allocation"]
    cli("store", "export", tmp_path / "store.sqlite", "--out", tmp_path / "last_week.csv")
    players = "".join(f'[[players]]\nname = "P{player}"\nupper = 12\n' for player in range(8))
    case.write_text(f'kind = "manual"\nbudget = 40\ngoal = "max"\nestimate = "last_week.csv"\n{players}')
    asked = json.loads(cli("ask", case, "--count", 8, "--json").stdout)["points"]
    assert sum(PAYOFFS[player, point["amount"]] for player, point in enumerate(asked)) == pytest.approx(
        sum(share["value"] for share in best)
    )


def test_both_layouts_may_have_gaps_and_an_export_gives_the_latest_curve(tmp_path):
    sheet = tmp_path / "rough.csv"
    sheet.write_text("Patient;0;2;5\nA;9,5;;1\nB;NaN;#N/A;4\nC;;;\n")
    assert read_estimates(sheet, None) == {"A": {0: 9.5, 5: 1}, "B": {5: 4}, "C": {}}
    rows = "A,0,7,old,0", "A,1,6,old,0", "A,0,9,new,0", "A,2,5,new,0", "A,2,55,new,1", "A,3,1,newest,0", "B,1,2,b,0"
    sheet.write_text("\n".join(["name,amount,value,key,replaced", *rows]))
    assert read_estimates(sheet, None) == {"A": {0: 9, 2: 5}, "B": {1: 2}}


def test_names_that_the_case_lacks_are_reported_and_hidden_by_pseudonyms(case, tmp_path):
    (tmp_path / "rough.csv").write_text("name,0,1\nP0,1,2\nJansen,1,3\n")
    assert "the case has no 'Jansen'" in rtalloc.run(case, estimate="rough.csv").warnings[0]
    assert "Jansen" not in json.dumps(rtalloc.run(case, estimate="rough.csv", pseudonymise=tmp_path / "key.csv").data)
    (tmp_path / "rough.csv").write_text("name,0,1\nJansen,1,3\n")
    assert "for none of the case's 'P0'" in refusal("check", case, "--set", "estimate=rough.csv")


def test_a_relative_tolerance_is_saved_as_the_gap_that_it_allows(case, tmp_path):
    exact = rtalloc.run(case, value_range=[100, 200])
    near = run(case, tmp_path, "--set", "relative_tolerance=0.05", "--set", "value_range=[100, 200]")
    assert near["status"] == "optimal" and near["evaluations"] < exact.data["evaluations"]
    assert near["tolerance"] == pytest.approx(0.05 * near["objective"])
    assert near["objective"] >= 0.95 * exact.objective
    assert cli("verify", tmp_path / "out").exit_code == 0


def test_the_values_before_a_change_steer_a_person_and_prove_nothing(tmp_path):
    players = "".join(f'[[players]]\nname = "P{player}"\nupper = 12\n' for player in range(3))
    case = tmp_path / "case.toml"
    case.write_text(f'kind = "manual"\nbudget = 15\ngoal = "max"\n{players}')
    rows = [f"P{player},{amount},{amount * (1 + player)}" for player in range(3) for amount in (0, 6, 12)]
    (tmp_path / "told.csv").write_text("\n".join(["name,amount,value", *rows]))
    cli("tell", case, "--sheet", tmp_path / "told.csv")

    case.write_text(f'version = "new CT"\n{case.read_text()}')
    standing = json.loads(cli("ask", case, "--count", 3, "--json").stdout)
    assert [point["amount"] for point in standing["points"]] == [0, 3, 12]  # equal shares would be 5 each
    assert (standing["evaluations"], standing["bound"]) == (0, None)
