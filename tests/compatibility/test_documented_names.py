"""A program written from an earlier release's manual still gets its answers, with every name where it imported it."""

import pytest

import rtalloc
from rtalloc.formats.metrics import parse_metric
from rtalloc.formats.patient import read_patient

NEEDS = (1, 4, 9)


def cost(player, amount):
    """Of six items, 1, 2 and 3 are best."""
    return NEEDS[player] / (1 + amount)


def problem(oracle=cost, **keys):
    return rtalloc.Problem(oracle, upper=[6, 6, 6], budget=6, **keys)


def test_solve_gives_a_proved_result():
    result = rtalloc.solve(problem())
    assert isinstance(result, rtalloc.Result)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1 / 2 + 4 / 3 + 9 / 4))


def test_a_constraint_holds():
    result = rtalloc.solve(problem(constraints=[rtalloc.Constraint([0, 0, 1], upper=1)]))
    assert list(result.allocation) == [1, 4, 1]


def test_a_study_asks_again_for_a_point_that_was_released():
    study = rtalloc.Study(problem(None))
    [first] = study.ask()
    study.release(*first)
    asked = []
    while points := study.ask():
        asked += points
        for player, amount in points:
            study.tell(player, amount, cost(player, amount))
    assert asked[0] == first
    assert list(study.result().allocation) == [1, 2, 3]


def test_cached_keeps_the_first_answer(tmp_path):
    assert rtalloc.cached(cost, tmp_path / "store.sqlite", key="needs")(2, 2) == 3
    assert rtalloc.cached(lambda player, amount: 0, tmp_path / "store.sqlite", key="needs")(2, 2) == 3


def test_the_errors_can_be_caught_by_name():
    with pytest.raises(rtalloc.InputError, match="budget"):
        rtalloc.Problem(cost, upper=[6, 6, 6], budget=-1)
    with pytest.raises(rtalloc.OracleError) as failure:
        rtalloc.solve(problem(lambda player, amount: 1 / 0))
    assert failure.value.result.stop_reason == "oracle-failed"


def test_a_patient_is_read_and_measured(tmp_path):
    rows = "structure,volume_cc,photon_gy,proton_gy\nLiver,1,10,4\nLiver,3,20,8"
    (tmp_path / "voxels.csv").write_text(rows, encoding="utf-8")
    liver = read_patient(tmp_path, proton_rbe=1.1).sample("Liver")
    assert liver.total_cc == 4
    assert parse_metric("Dmean").evaluate(liver.proton_gy, liver.volume_cc) == 7


def test_a_result_names_the_version_that_made_it(tmp_path, no_reports):
    (tmp_path / "values.csv").write_text("name,0,1\nA,3,1\nB,3,2", encoding="utf-8")
    (tmp_path / "case.toml").write_text('kind = "table"\ntable = "values.csv"\nbudget = 1', encoding="utf-8")
    run = rtalloc.run(tmp_path / "case.toml", out=tmp_path / "result")
    assert isinstance(run, rtalloc.Run)
    assert rtalloc.read_result(tmp_path / "result").objective == run.objective == 4
    assert f'"rtalloc": "{rtalloc.__version__}"' in (tmp_path / "result" / "case.json").read_text(encoding="utf-8")
