"""A command's answers are stored under the files that it names."""

import json
from contextlib import closing

import pytest

import rtalloc
from rtalloc.custom.named_files import named_files
from rtalloc.formats.files import content_key
from rtalloc.oracles.point import Point
from rtalloc.oracles.store import Store
from tests.oracles.programs import calls, command_case, value
from tests.running import refusal, run
from tests.tampering import failures

pytestmark = pytest.mark.usefixtures("no_reports")

COMMAND = ["{python}", "-IS", "oracle.py", "{name}", "{amount}"]


def small_case(folder, body="print(value)", **keys):
    """One player, who takes the whole budget."""
    return command_case(folder, body, names=("a",), upper=2, **keys)


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        (["./own.sh", "{name}", "{amount}"], ["own.sh"]),
        (["{python}", "-m", "oracle", "--config=site.json", "."], ["oracle.py", "site.json"]),
        (["{python}", "oracle.py", "in/{name}.csv", "my file"], ["oracle.py", "in/a[1].csv", "my file"]),
        (["sh", "-c", "python 'oracle.py' {amount} >site.json"], ["oracle.py"]),
        (["{python}", "--out", "site.json", "--log=oracle.py", "run.log", "x" * 5000], []),
        (["{python}", "in/{name}_{amount}.csv"], ["in/a[1]_3.csv"]),
    ],
)
def test_which_files_a_command_names(arguments, names, tmp_path):
    (tmp_path / "in").mkdir()
    for name in (
        "own.sh",
        "oracle.py",
        "site.json",
        "my file",
        "run.log",
        "3",
        "in/a[1].csv",
        "in/a1.csv",
        "in/a[1]_3.csv",
    ):
        (tmp_path / name).touch()
    assert named_files(arguments, tmp_path, "a[1]") == [tmp_path / name for name in names]


def test_an_edited_script_gives_its_new_answers(tmp_path):
    assert run(small_case(tmp_path), tmp_path)["objective"] == value("a", 1)
    case = small_case(tmp_path, "print(2 * value)")
    assert "oracle.py" in failures(tmp_path / "out")
    assert run(case, tmp_path)["objective"] == 2 * value("a", 1)
    assert run(small_case(tmp_path), tmp_path)["computed"] == 0


def test_an_earlier_releases_points_are_adopted_once(tmp_path):
    case = small_case(tmp_path)
    store_file = tmp_path / "case.sqlite"
    with closing(Store(store_file)) as store:
        store.add(content_key("command", COMMAND, "", "a", []), 1, Point(123.0), "a", "command")
    before = store_file.read_bytes()
    assert (rtalloc.run(case).objective, store_file.read_bytes()) == (123, before)

    first, second = (rtalloc.run(case, store=store_file) for _ in range(2))
    assert (first.objective, second.objective, calls(tmp_path)) == (123, 123, [])
    assert ("are adopted" in first.warnings[0], second.warnings) == (True, [])
    assert rtalloc.run(small_case(tmp_path, "print(7)"), store=store_file).objective == 7


def test_a_file_that_the_command_writes_is_named_and_costs_no_point(tmp_path):
    (tmp_path / "last.json").write_text("{}", encoding="utf-8")
    body = "Path(sys.argv[3]).write_text(str(time.time())); print(value)"
    case = small_case(tmp_path, body, command=[*COMMAND, "last.json"])
    assert "last.json changed during this run" in run(case, tmp_path)["warnings"][0]
    again = run(case, tmp_path, "--set", f"independent_of={json.dumps(['last.json'])}")
    assert (again["computed"], again["warnings"]) == (0, [])


def test_a_command_that_is_not_told_the_amount_is_refused(tmp_path):
    assert 'no argument holds "{amount}"' in refusal("check", small_case(tmp_path, command=[*COMMAND[:-1], "1"]))
