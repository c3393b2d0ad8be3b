"""The manual's commands and examples run, and its links and keys are real."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.main import get_command

import rtalloc
from rtalloc.cli import app
from rtalloc.core.cases import schema
from tests.running import cli

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))}


def blocks(path):
    return re.findall(r"^```(sh|python)\n(.*?)^```", path.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [name for name, path in PAGES.items() if blocks(path)])
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "cases", tmp_path / "cases", ignore=shutil.ignore_patterns("*.sqlite", "*.cache"))
    monkeypatch.chdir(tmp_path)
    namespace, commands = {}, 0
    for language, code in blocks(PAGES[page]):
        if language == "python":
            exec(code, namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("rtalloc "):
                done = cli(*shlex.split(line, comments=True)[1:])
                assert (done.exit_code, bool(done.output)) == (0, True), f"{line}\n{done.output}"
                commands += 1
    assert commands or len(namespace) > 1, "the page's blocks did nothing"
    for result in tmp_path.rglob("result.json"):  # what the examples leave behind is sealed and proved
        run = rtalloc.read_result(result.parent)
        assert run.saved.result.own_hash() == run.data["result_hash"]
        assert run.status == "optimal" or run.stop_reason in ("waiting", "limit"), result


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_case_key_command_and_flag_is_in_the_manual_as_code():
    text = " ".join(path.read_text(encoding="utf-8") for path in PAGES.values())
    code = " ".join(re.findall(r"```.*?```|`[^`]*`", text, re.DOTALL))
    keys = {key for model in schema("case")["$defs"].values() for key in model.get("properties", ())}
    assert keys - set(re.findall(r"\w+", code)) == set()
    groups = [get_command(app)]
    for group in groups:
        for name, command in group.commands.items():
            groups += [command] * hasattr(command, "commands")
            flags = {flag for each in command.params for flag in each.opts if flag.startswith("--")}
            assert {name, *flags} - set(re.findall(r"[\w-]+", code)) == set()
