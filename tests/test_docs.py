"""The manual's examples do what it says, and its links, names and defaults are real."""

import inspect
import re
import tomllib
from functools import cache

import pytest
from typer.main import get_command

import rtalloc
from rtalloc.cli import app
from rtalloc.core.schemas import schema
from tests import manual
from tests.manual import PAGES, PROTON_PAGES, ROOT

# The schema's models whose keys a page describes, by its name or else by its folder.
MODELS = {
    "proton-bed.md": ["ProtonBedSettings", "BedClinicSettings"],
    "patient-files.md": ["ProtonBedSettings"],
    "short-forms.md": ["NtcpClinicSettings"],
    "protons": ["CentreSettings"],
    "arc": ["VmatSettings"],
    "own-oracle.md": ["CommandSettings"],
    "case-reference.md": ["TableSettings", "CommandSettings"],
}
# The schema leaves these open, and a preset, the cohort or the kind fills them in.
SETTLED_LATER = {"target.metric", "transmission", "min_mu_per_deg", "has_x_jaws", "fixed_carriage", "--out"}
NOT_OURS = {"min_protons", "spinal_cord"}  # a misspelt column, and a user's structure


@pytest.mark.parametrize("page", [page for page in PAGES if manual.has_examples(page) and page not in PROTON_PAGES])
def test_examples_print_what_is_shown_and_leave_results_that_verify(page, tmp_path, monkeypatch, request):
    """tests/centre/test_manual.py does this for the proton pages."""
    if page != "reports.md":
        request.getfixturevalue("no_reports")
    monkeypatch.chdir(tmp_path)
    manual.follow(page)


def test_an_example_that_shows_another_number_fails(tmp_path, monkeypatch, no_reports):
    wrong = tmp_path / "wrong.md"
    wrong.write_text(manual.text("case-reference.md").replace("Items used: 9 of 9.", "Items used: 9 of 8."), "utf-8")
    monkeypatch.setitem(PAGES, "wrong.md", wrong)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError, match="does not print"):
        manual.follow("wrong.md")


def links(path):
    """Return each link's file and anchor."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", manual.FENCE.sub("", path.read_text(encoding="utf-8")))
    return [((path.parent / target).resolve() if target else path, anchor) for target, anchor in found]


def anchors(path):
    headings = re.findall(r"^#+ (.*)", manual.FENCE.sub("", path.read_text(encoding="utf-8")), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("path", [*PAGES.values(), ROOT / "CHANGELOG.md"], ids=lambda path: path.name)
def test_a_link_leads_to_a_file_and_to_one_heading(path):
    for target, anchor in links(path):
        assert target.is_file(), target
        assert not anchor or anchors(target).count(anchor) == 1, f"{target}#{anchor}"


def test_every_page_is_reached_from_the_readme():
    reached = [PAGES["README.md"]]
    for path in reached:
        reached += {target for target, _ in links(path) if target.suffix == ".md"} - set(reached)
    assert set((ROOT / "docs").rglob("*.md")) - set(reached) == set()


@cache
def source_text(*folders):
    paths = (path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".toml"))
    return "\n".join(path.read_text(encoding="utf-8") for path in paths if path.name != "upgrades.py")


def test_the_pages_that_code_and_sample_cases_point_to_exist():
    named = set(re.findall(r"docs/[\w/-]+\.md", source_text("rtalloc", "scripts", "cases")))
    assert "docs/protons/centre.md" in named
    assert [name for name in named if not (ROOT / name).is_file()] == []


def code_spans(page):
    return re.findall(r"`([^`]+)`", manual.prose(page))


@cache
def all_code():
    return " ".join(
        code for page in PAGES for code in (*code_spans(page), *(block.code for block in manual.blocks(page)))
    )


@cache
def commands():
    """Those that --help lists, by their words, each with its listed options by flag."""
    found = {}
    groups = [("", get_command(app))]
    for words, command in groups:
        options = [option for option in command.params if not getattr(option, "hidden", False)]
        found[words] = {flag: option for option in options for flag in option.opts if flag.startswith("--")}
        for name, member in getattr(command, "commands", {}).items():
            if not member.hidden:
                groups.append((f"{words} {name}".strip(), member))
    return found


def test_every_command_and_flag_is_in_the_manual():
    names = {name for words, flags in commands().items() if words for name in (*words.split(), *flags)}
    assert {"whatif", "prune", "--no-analysis"} <= names
    assert names - set(re.findall(r"[\w-]+", all_code())) == set()


def flags_in(code):
    return set(re.findall(r"(?<![\w-])--[a-z][\w-]*", code)) - {"--help"}


@pytest.mark.parametrize("page", PAGES)
def test_every_command_and_flag_that_a_page_names_exists(page):
    lines = [line.removeprefix("$ ") for block in manual.blocks(page) for line in block.code.splitlines()]
    for line in (*lines, *code_spans(page)):
        typed = re.match(r"rtalloc ((?:store|data) [a-z]+|[a-z]+)\b", line)
        if typed:
            assert typed[1] in commands(), line
            assert flags_in(line) <= commands()[typed[1]].keys(), line
    known = {flag for flags in commands().values() for flag in flags} | flags_in(source_text("scripts"))
    assert flags_in(" ".join(code_spans(page))) - known == set()


@cache
def definitions():
    return schema("case")["$defs"]


def keys_under(node, path=()):
    """Yield each key's path and schema. `NAME` stands for a name of the user's."""
    if "$ref" in node:
        node = definitions()[node["$ref"].rpartition("/")[2]]
    for key, child in node.get("properties", {}).items():
        yield (*path, key), child
        yield from keys_under(child, (*path, key))
    for child in (*node.get("anyOf", ()), node.get("items")):
        if child:
            yield from keys_under(child, path)
    if isinstance(node.get("additionalProperties"), dict):
        yield (*path, "NAME"), {}
        yield from keys_under(node["additionalProperties"], (*path, "NAME"))


def page_models(page):
    return MODELS.get(page) or MODELS.get(PAGES[page].parent.name) or []


def schemas_of(dotted, models):
    """Return those of the keys that end so, the least nested first."""
    parts = dotted.strip("[]").split(".")
    found = [
        (len(path), node)
        for model in models
        for path, node in keys_under(definitions()[model])
        if len(path) >= len(parts)
        and all(own in ("NAME", part) for own, part in zip(path[-len(parts) :], parts, strict=True))
        and path[-len(parts)] != "NAME"
    ]
    return [node for _, node in sorted(found, key=lambda pair: pair[0])]


def test_every_case_key_is_in_the_manual():
    keys = {key for model in definitions().values() for key in model.get("properties", ())}
    assert {"worth_per_gy", "slots_per_day", "leaf_speed_mm_s"} <= keys
    assert keys - set(re.findall(r"\w+", all_code())) == set()


def dotted_keys(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict) and key != "sensitivity":
                yield from dotted_keys(inner, f"{prefix}{key}.")


@pytest.mark.parametrize("page", PAGES)
def test_every_case_key_that_a_page_names_exists(page):
    models = {model for own in MODELS.values() for model in own}
    tables = "calendar|resources|diagnoses|machine|target|fractions|thresholds|deliveries"
    named = [span for span in code_spans(page) if re.fullmatch(rf"({tables})(\.\w+)+(?<!\.py)", span)]
    for block in manual.blocks(page):
        if block.language == "toml" and not block.code.startswith("name = "):  # that is a model's file
            named += dotted_keys(tomllib.loads(block.code))
    assert [key for key in named if not schemas_of(key, models)] == []


@pytest.mark.parametrize("page", PAGES)
def test_every_field_and_column_that_a_page_names_is_a_word_of_the_program(page):
    """Dose columns are put together from an organ's name or a modality, and so are left out."""
    spans = (span for span in code_spans(page) if re.fullmatch(r"[a-z][\w.]*", span))
    named = {word for span in spans for word in span.split(".") if "_" in word}
    named -= {word for word in named if re.fullmatch(r"(delivered_)?(photon|proton)_\w+_gy", word)}
    assert named - program_words() - NOT_OURS == set()


@cache
def program_words():
    scripts = {path.stem for path in (ROOT / "scripts").glob("*.py")}
    return scripts | set(re.findall(r"\w+", source_text("rtalloc", "scripts")))


def literal(cell):
    """Return the value that a table's cell starts with. None if it is empty, or describes the default in words."""
    start = re.match(r"`([^`]*)`|([\d.]+|true|false)(?=$|,)", cell)
    try:
        return tomllib.loads(f"value = {(start[1] or start[2]).replace('True', 'true')}")["value"] if start else None
    except tomllib.TOMLDecodeError:
        return None


def documented_defaults(page):
    """Yield the first heading of each table that has defaults, with each name in it and the default's cell."""
    for header, *rows in manual.tables(page):
        if "Default" not in header:
            continue
        for row in rows:
            names = re.findall(r"`([^`]+)`", row[header.index("Key") if "Key" in header else 0])
            cell = row[header.index("Default")]
            cells = cell.split(", ") if len(names) == len(cell.split(", ")) else [cell] * len(names)
            for name, own in zip(names, cells, strict=True):
                yield header[0], name, own


def real_defaults(page, heading, name):
    if heading == "Option":
        return [flags[name].default for flags in commands().values() if name in flags]
    if heading == "Argument":
        signatures = (inspect.signature(function).parameters for function in (rtalloc.Problem, rtalloc.solve))
        found = [parameters[name].default for parameters in signatures if name in parameters]
        return [None if default is inspect.Parameter.empty else default for default in found]
    return [node.get("default") for node in schemas_of(name, page_models(page))[:1]]


@pytest.mark.parametrize("page", [page for page in PAGES if any(documented_defaults(page))])
def test_a_documented_default_is_the_real_one(page):
    wrong = []
    for heading, name, cell in documented_defaults(page):
        real = real_defaults(page, heading, name)
        assert real, f"{name} does not exist"
        if literal(cell) is not None:
            is_right = literal(cell) in real or (name in SETTLED_LATER and None in real)
        else:  # words may not stand for a plain value
            is_right = any(not isinstance(default, str | int | float) or default == "" for default in real)
        if not is_right:
            wrong.append((name, cell, real))
    assert wrong == []
