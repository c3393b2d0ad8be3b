import csv
import io
import itertools
import json
import math

import openpyxl
import pytest

from rtalloc import read_result
from tests.running import cli, refusal, run

RATES = {"P01": 0.2, "P02": 0.7, "P03": 0.1}


def payoff(name, amount):
    return 100 - 60 * math.exp(-RATES[name] * amount)


@pytest.fixture
def case(tmp_path):
    cli("init", "manual", tmp_path)
    return tmp_path / "case.toml"


def ask(case, *arguments):
    return json.loads(cli("ask", case, "--json", *arguments).stdout)


def stored(case):
    return list(csv.DictReader(io.StringIO(cli("store", "export", case.with_suffix(".sqlite")).stdout)))


def test_ask_and_tell_reach_the_brute_force_optimum(case, tmp_path):
    assert run(case, tmp_path)["stop_reason"] == "waiting"
    assert ask(case) == ask(case)
    while points := ask(case, "--count", 2)["points"]:
        for point in points:
            assert cli("tell", case, point["name"], point["amount"], payoff(**point)).exit_code == 0
    every = itertools.product(range(11), range(11), range(2, 9))
    best = max(sum(map(payoff, RATES, amounts)) for amounts in every if sum(amounts) == 14)
    result = run(case, tmp_path, "--store", case.with_suffix(".sqlite"))
    assert (result["status"], result["objective"], result["computed"]) == ("optimal", pytest.approx(best), 0)


def test_a_waiting_run_gives_its_own_total_as_a_range(case, tmp_path):
    run(case, tmp_path)
    assert read_result(tmp_path / "out").report.decision[0].rows[0] == ["This allocation", 14, "0.000 to 360.000", None]


def test_a_correction_keeps_the_history_and_forget_removes_it(case):
    cli("tell", case, "P02", 1, "50")
    cli("tell", case, "P01", 4, "-8,5")
    assert "in place of -8.5" in cli("tell", case, "P01", 4, "85").stdout
    assert [(row["value"], row["replaced"]) for row in stored(case)[1:]] == [("-8.5", "1"), ("85.0", "0")]
    store = case.with_suffix(".sqlite")
    assert "replaced" in cli("store", "list", store).stdout
    assert "--all" in refusal("store", "forget", store)
    cli("store", "forget", store, "--name", "P01")
    assert [row["name"] for row in stored(case)] == ["P02"]
    assert b"P01" not in store.read_bytes()


def test_a_sheet_is_told_whole_or_not_at_all(case, tmp_path):
    sheet = tmp_path / "todo.csv"
    points = ask(case, "--count", 3, "--sheet", sheet)["points"]
    filled = sheet.read_text(encoding="utf-8").replace(",\n", ",70\n", 2)
    sheet.write_text(filled + "P09,1,3\n", encoding="utf-8")
    assert "row 5: there is no player 'P09'" in refusal("tell", case, "--sheet", sheet)
    assert stored(case) == []
    sheet.write_text(filled, encoding="utf-8")
    cli("tell", case, sheet)
    assert [row["name"] for row in stored(case)] == [point["name"] for point in points[:2]]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(("P03", 1, 5), "from 2 to 8"), (("P01", 1, "nan"), "not a number"), (("P01",), "NAME AMOUNT")],
)
def test_bad_tells(case, arguments, words):
    assert words in refusal("tell", case, *arguments)


@pytest.mark.filterwarnings("error")
def test_a_doubtful_sheet_is_warned_of_before_its_refusal(case, tmp_path):
    book = openpyxl.Workbook()
    for row in (["name", "amount", "value"], ["P01", 1, 50], ["P09", 1, 5]):
        book.active.append(row)
    book.active.row_dimensions[2].hidden = True
    book.save(tmp_path / "told.xlsx")
    warning, error = refusal("tell", case, tmp_path / "told.xlsx").splitlines()
    assert warning.startswith("Warning: told.xlsx: row 2 is hidden")
    assert error.startswith("Error: ") and "'P09'" in error


@pytest.mark.filterwarnings("error")
def test_ask_prints_and_lists_the_warnings_of_stating_the_problem(tmp_path):
    cli("init", "table", tmp_path)
    done = cli("ask", tmp_path / "case.toml", "--json", "--set", "shape=convex")
    [warning] = json.loads(done.stdout)["warnings"]
    assert warning.startswith("planning: the values are not convex")
    assert done.stderr == f"Warning: {warning}\n"
