import doctest
import io
import json
import sys
from datetime import date

import numpy as np
import pytest

import rtalloc
from rtalloc.core.overrides import apply_override, parse_override, spell_overrides
from rtalloc.report.render.figure import render_figure
from tests.report.made_up import HOSTILE, made_up_findings
from tests.running import cli
from tests.tampering import failures


@pytest.fixture
def case(tmp_path, monkeypatch):
    cli("init", "table", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "case.toml"


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_nothing_is_written_unasked_but_a_store_that_exists_is_read(case, tmp_path):
    before = files(tmp_path)
    first = rtalloc.run(case)
    assert files(tmp_path) == before
    saved = rtalloc.run(str(case), "out")
    before = files(tmp_path)
    assert (first.data["computed"] > 0, rtalloc.run(case).data["computed"]) == (True, 0)
    assert rtalloc.run(case, budget=2).data["computed"] > 0
    assert files(tmp_path) == before
    assert rtalloc.read_result("out").data == saved.data == json.loads((tmp_path / "out" / "result.json").read_bytes())


def test_keywords_act_like_set_and_verify(case, tmp_path):
    run = rtalloc.run(
        case, "python", budget=np.int64(6), weights={"review": 9.5}, unit='a "b"', table=case.with_name("values.csv")
    )
    done = cli("run", case, "--out", "shell", "--json", "--set", "budget=6", "--set", "weights.review=9.5")
    assert (
        run.data["allocation"]
        == json.loads(done.stdout)["allocation"]
        != rtalloc.run(case, budget=6).data["allocation"]
    )
    assert failures(tmp_path / "python") == ""
    with pytest.raises(rtalloc.InputError, match="Did you mean 'budget'"):
        rtalloc.run(case, budgte=6)
    with pytest.raises(rtalloc.InputError, match="budget is None"):
        rtalloc.run(case, budget=None)


@pytest.mark.parametrize(
    "value",
    ["007", "a\\b\n", 1e-12, float("inf"), True, date(2027, 3, 8), [], [{"a": {"b.c": [1]}}], {"x.y": {"z": 1}}],
)
def test_any_keyword_comes_back_as_it_was(value):
    case = {}
    for override in spell_overrides("key", value):
        apply_override(case, *parse_override(override))
    assert case == {"key": value}


def test_records_are_flat_and_all_have_the_same_keys(case):
    run = rtalloc.run(case)
    first, second = run.saved.result.allocation[:2]
    first.detail = {"ntcp": {"a": 0.1}, "days": ["x", "y"], "mu": [1.0], "rows": [{"a": 1}], "name": "other"}
    second.detail = {"days": [], "mu": []}
    assert run.records()[:2] == [
        {"name": first.name, "amount": first.amount, "value": first.value, "ntcp.a": 0.1, "days": "x, y"},
        {"name": second.name, "amount": second.amount, "value": second.value, "ntcp.a": None, "days": ""},
    ]


def test_a_figure_holds_the_results_numbers(case):
    run = rtalloc.run(case)
    assert run.figures == ["convergence", "curve"]
    assert len(run.figure("curve").axes) == len(run.records())
    row = run.records()[1]
    [axes] = run.figure("curve", row["name"]).axes
    assert axes.lines[-1].get_xydata().tolist() == [[row["amount"], row["value"]]]
    with pytest.raises(rtalloc.InputError, match="Did you mean 'curve'"):
        run.figure("curves")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_every_type_of_figure_is_drawn_with_names_as_text():
    findings = made_up_findings(HOSTILE)
    blocks = [block for block in (*findings.sections[0].blocks, *findings.pages[2].blocks) if hasattr(block, "name")]
    assert {block.type for block in blocks} == {"plot", "images", "grid"}
    for block in blocks:
        figure = render_figure({"$x^$": block})
        figure.savefig(io.BytesIO(), format="png", dpi=20)  # maths would fail here
        assert figure.axes[0].get_title().startswith("$x^$")


@pytest.mark.parametrize("name", ["run", "read_result", "solve", "best_schedule", "match"])
def test_the_docstrings_example_runs(case, name):
    function = getattr(rtalloc, name)
    [test] = doctest.DocTestFinder().find(function, module=sys.modules[function.__module__], globs={})
    failed, attempted = doctest.DocTestRunner().run(test)
    assert (failed, attempted > 1) == (0, True)
