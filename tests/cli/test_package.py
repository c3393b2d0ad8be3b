import graphlib
import json
import os
import re
import subprocess
import sys
import tomllib
from importlib import resources

import grimp
import jsonschema
import pytest

import rtalloc
from rtalloc import limits
from rtalloc.core.kinds import KINDS
from rtalloc.notices import warn
from tests.manual import ROOT
from tests.running import cli, refusal, run


def shipped_schema(name):
    return json.loads((resources.files("rtalloc") / "schemas" / f"{name}.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["run", "--help"]])
def test_help_loads_no_numerical_library(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rtalloc", *arguments], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert (done.returncode, "rtalloc" in done.stdout, "typer" in loaded) == (0, True, True)
    assert not loaded & {"numpy", "scipy", "numba", "matplotlib", "pydicom", "h5py"}


def test_the_public_names_are_those_of_the_manual_and_have_docstrings():
    manual = (
        (ROOT / "docs" / "research" / "python.md")
        .read_text(encoding="utf-8")
        .partition("## What is public")[2]
        .split("\n## ")[0]
    )
    listed = {
        name for row in re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE) for name in re.findall(r"`(\w+)`", row)
    }
    assert listed == set(rtalloc.__all__) - {"__version__"}
    for name in listed:
        assert (getattr(rtalloc, name).__name__, len(getattr(rtalloc, name).__doc__) > 15) == (name, True)


def test_no_module_imports_itself_by_any_way():
    graph = grimp.build_graph("rtalloc", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 100  # a circle raises


@pytest.mark.parametrize("name", ["case", "result"])
def test_shipped_schemas_are_the_models_own(name):
    assert shipped_schema(name) == json.loads(cli("schema", name).stdout)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kinds_sample_runs_verifies_and_fits_the_schemas(kind, tmp_path):
    case = tmp_path / "case.toml"
    assert cli("init", kind, tmp_path).exit_code == cli("check", case).exit_code == 0
    assert not list(tmp_path.glob("*.sqlite"))
    assert "exists already" in refusal("init", kind, tmp_path)
    typed = json.loads(json.dumps(tomllib.loads(case.read_text(encoding="utf-8")), default=str))
    jsonschema.validate(typed, shipped_schema("case"))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(typed | {"misspelt": 1}, shipped_schema("case"))

    stopped = run(case, tmp_path / "stopped", "--max-evaluations", 1)
    result = run(case, tmp_path)
    assert result["status"] == ("stopped" if kind == "manual" else "optimal")
    for document, folder in ((stopped, tmp_path / "stopped"), (result, tmp_path)):
        jsonschema.validate(document, shipped_schema("result"))
        verified = cli("verify", folder / "out")
        assert verified.exit_code == 0, verified.output
    again = rtalloc.run(case, store=tmp_path / "store.sqlite").data  # with no folder, so no reports are drawn
    assert (again["computed"], again["extra_computed"], again["allocation"]) == (0, 0, result["allocation"])


LISTED = 'kind = "manual"\nbudget = 5\n'
OVERSIZED = {
    "players": LISTED + "".join(f'[[players]]\nname = "{n}"\nupper = 1\n' for n in range(limits.PLAYERS + 1)),
    "amounts": LISTED + "".join(f'[[players]]\nname = "{n}"\nupper = {limits.AMOUNT}\n' for n in range(5000)),
    "sheet": 'kind = "table"\nbudget = 5\ntable = "huge.csv"',
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs a working memory cap")
@pytest.mark.parametrize("name", OVERSIZED)
def test_oversized_input_is_refused_under_a_2_gb_cap(name, tmp_path):
    (tmp_path / "case.toml").write_text(OVERSIZED[name], encoding="utf-8")
    (tmp_path / "huge.csv").touch()
    os.truncate(tmp_path / "huge.csv", 4 * 2**30)
    capped = "import resource, rtalloc.cli; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)); rtalloc.cli.main()"
    done = subprocess.run(
        [sys.executable, "-c", capped, "check", tmp_path / "case.toml"], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "over the limit" in done.stderr or "at most 20000" in done.stderr
    assert len(done.stderr) < 500


@pytest.mark.filterwarnings("error")
def test_a_warning_that_a_command_leaves_is_printed(tmp_path, monkeypatch):
    monkeypatch.setattr("rtalloc.core.results.redraw", lambda folder: warn("it is faint.", player="A"))
    done = cli("report", tmp_path)
    assert (done.exit_code, done.stderr) == (0, "Warning: A: it is faint.\n")
