"""Reading the manual's pages, and following their examples as a reader would.

| Block | What the reader does |
|---|---|
| `sh`, `python` | Runs it |
| `console` | Runs each line after a `$`. Each paragraph under that line is a piece of its output, in order |
| any, with `title="FILE"` or `title="add to FILE"` | Saves it as that file, or adds it to the file's end |
"""

import re
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import rtalloc
from tests.running import cli

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))}
PROTON_PAGES = [page for page, path in PAGES.items() if path.parent.name == "protons"]
FENCE = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    language: str
    title: str
    code: str


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def prose(page):
    return FENCE.sub("", text(page))


def blocks(page):
    return [Block(*found) for found in FENCE.findall(text(page))]


def tables(page):
    """Each is a list of rows, the header first."""
    found = []
    for table in re.findall(r"(?:^\|.*\n)+", prose(page), re.MULTILINE):
        header, _, *rows = (re.split(r"(?<!\\)\|", line)[1:-1] for line in table.splitlines())
        found.append([[cell.strip() for cell in row] for row in (header, *rows)])
    return found


def in_one_line(words):
    return f" {' '.join(words.split())} "


def has_examples(page):
    return any(block.language in ("sh", "console", "python") for block in blocks(page))


def save_example_centre():
    for block in blocks("centre.md"):
        if block.title:
            _save(block)


def follow(page):
    """Do a page's examples in the working folder. What they leave there must be proved, and pass `verify`."""
    shutil.copytree(ROOT / "cases", "cases", ignore=shutil.ignore_patterns("*.sqlite", "*.cache"))
    if "centre.md#an-example" in text(page):
        save_example_centre()
    namespace = {}
    verified = set()  # the results' hashes
    for block in blocks(page):
        if block.title:
            _save(block)
        elif block.language == "python":
            exec(block.code, namespace)
            _verify_new_results(page, verified)
        for command, shown in _commands(block):
            _type(command, shown)
            _verify_new_results(page, verified, command)


def _save(block):
    path = Path(block.title.removeprefix("add to "))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a" if block.title.startswith("add to ") else "w", encoding="utf-8") as file:
        file.write(block.code)


def _commands(block):
    """Return each command with the output that the page shows for it."""
    code = block.code.replace("\\\n", " ")
    if block.language == "console":
        return [step.partition("\n")[::2] for step in re.split(r"^\$ ", code, flags=re.MULTILINE)[1:]]
    if block.language == "sh":
        return [(line, "") for line in code.splitlines() if line.startswith("rtalloc ")]
    return []


def _type(command, shown):
    program, *arguments = shlex.split(command, comments=True)
    done = cli(*arguments)
    assert (program, done.exit_code) == ("rtalloc", 2 if shown.startswith("Error:") else 0), f"{command}\n{done.output}"
    rest = in_one_line(done.output)
    for piece in map(in_one_line, filter(str.strip, shown.split("\n\n"))):
        assert piece in rest, f"{command}\ndoes not print\n{piece}\nbut\n{done.output}"
        rest = " " + rest.partition(piece)[2]


def _verify_new_results(page, verified, command=""):
    """At once, since a later example may edit the inputs."""
    for path in Path().rglob("result.json"):
        is_signed_copy = path.parent.parent.suffix == ".signed"
        run = rtalloc.read_result(path.parent)
        if is_signed_copy or run.data["result_hash"] in verified:
            continue
        verified.add(run.data["result_hash"])
        assert run.status == "optimal" or run.stop_reason in ("waiting", "limit"), path
        if f"rtalloc verify {path.parent.as_posix()}\n" in text(page):
            continue
        key = re.search(r"--pseudonymise (\S+)", command)
        done = cli("verify", path.parent, *(["--key", key[1]] if key else []))
        assert done.exit_code == 0, f"{path}\n{done.output}"
