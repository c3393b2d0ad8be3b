import json
import os
import shutil
import signal

import pytest

from tests.oracles.programs import calls, command_case, has_ended, start, value, wait_until
from tests.running import cli, refusal, run


def result_in(folder):
    return json.loads((folder / "out" / "result.json").read_text(encoding="utf-8"))


def failed(case):
    done = cli("run", case, "--out", case.parent / "out")
    assert (done.exit_code, result_in(case.parent)["stop_reason"]) == (1, "oracle-failed")
    return done.stderr


def test_a_name_is_one_unchanged_argument_and_detail_is_kept(tmp_path):
    name = "a b; $(x) {amount}"
    body = "print('working'); print(json.dumps({'value': value, 'saw': name})); print()"
    share = run(command_case(tmp_path, body, names=(name, "b")), tmp_path)["allocation"][0]
    assert share["detail"] == {"saw": name}
    assert share["value"] == value(name, share["amount"])


def test_what_the_store_key_depends_on(tmp_path):
    first = tmp_path / "first"
    first.mkdir()
    for name in "abc":
        (first / f"{name}.txt").write_text(name, encoding="utf-8")
    case = command_case(first, depends_on=["{name}.txt"], method="exhaustive")
    assert run(case, tmp_path)["computed"] == len(calls(first)) == 15
    moved = shutil.move(first, tmp_path / "moved") / "case.toml"
    assert run(moved, tmp_path, "--set", "budget=3")["computed"] == 0
    (moved.parent / "b.txt").write_text("new", encoding="utf-8")
    assert run(moved, tmp_path)["computed"] == 5
    assert run(moved, tmp_path, "--set", "version=2")["computed"] == 15


def test_repeating_a_capped_run_advances_and_the_analysis_spends_nothing(tmp_path):
    case = command_case(tmp_path)
    results = [run(case, tmp_path, "--max-evaluations", 4)]
    while results[-1]["status"] == "stopped":
        assert (results[-1]["computed"], results[-1]["stop_reason"]) == (4, "limit")
        results.append(run(case, tmp_path, "--max-evaluations", 4))
    assert len(calls(tmp_path)) == len(set(calls(tmp_path))) == results[-1]["evaluations"] > 4


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("sys.exit('no licence')", "no licence"),
        ("print('nan')", "not a finite number"),
        ("print('1,5')", "its last line of output was '1,5'"),
        ("print(json.dumps({'value': True}))", "not a finite number"),
        ("pass", "End with a number"),
    ],
)
def test_a_failure_exits_1_and_the_same_command_resumes(tmp_path, body, words):
    case = command_case(tmp_path, f"if name != 'c' or Path('mended').exists(): print(value); sys.exit()\n{body}")
    assert words in failed(case)
    finished = [point for point in calls(tmp_path) if point[0] != "c"]
    (tmp_path / "mended").touch()
    assert cli("run", case, "--out", tmp_path / "out").exit_code == 0
    assert finished
    assert all(calls(tmp_path).count(point) == 1 for point in finished)


def test_retries(tmp_path):
    body = "assert len(Path('calls.log').read_text().splitlines()) > 2; print(value)"
    assert "failed 2 times" in failed(command_case(tmp_path, body, retries=1))
    (tmp_path / "calls.log").unlink()
    assert run(command_case(tmp_path, body, retries=2), tmp_path)["status"] == "optimal"


HANG = """
child = subprocess.Popen([sys.executable, '-IS', '-c', 'import time; time.sleep(600)'])
Path('draft').write_text(str(child.pid)); os.replace('draft', 'grandchild')
time.sleep(600)
"""


def test_a_time_out_ends_the_grandchildren_too(tmp_path):
    for timeout_s in (0.5, 5, 50):  # a busy machine may not get as far as the grandchild
        assert "timed out" in failed(command_case(tmp_path, HANG, timeout_s=timeout_s))
        if (tmp_path / "grandchild").exists():
            break
    wait_until(lambda: has_ended(int((tmp_path / "grandchild").read_text(encoding="utf-8"))))


def test_the_time_limit_ends_a_running_command(tmp_path):
    assert run(command_case(tmp_path, HANG), tmp_path, "--time-limit", 1)["stop_reason"] == "limit"


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send these signals to one process")
@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, "1"), (signal.SIGTERM, "2")])
def test_a_signal_gives_a_stopped_result(tmp_path, number, workers):
    case = command_case(tmp_path, f"if name != 'c' or Path('mended').exists(): print(value); sys.exit()\n{HANG}")
    process = start(case, "--workers", workers)
    wait_until((tmp_path / "grandchild").exists)
    process.send_signal(number)
    assert process.wait(120) == 0
    result = result_in(tmp_path)
    assert (result["stop_reason"], sum(share["amount"] for share in result["allocation"])) == ("interrupt", 6)
    wait_until(lambda: has_ended(int((tmp_path / "grandchild").read_text(encoding="utf-8"))))


def test_two_runs_share_a_store(tmp_path):
    case = command_case(tmp_path, "time.sleep(0.05); print(value)")
    assert [process.wait(120) for process in [start(case), start(case, "--out", tmp_path / "other")]] == [0, 0]
    assert run(case, tmp_path, "--store", tmp_path / "case.sqlite")["computed"] == 0


def test_a_command_given_as_one_string_is_refused(tmp_path):
    assert "no shell" in refusal("check", command_case(tmp_path, command="python oracle.py {amount}"))


@pytest.mark.skipif(os.name == "nt", reason="needs a #! line")
def test_a_program_beside_the_case_is_found_by_its_bare_name(tmp_path):
    (tmp_path / "my-planner").write_text("#!/bin/sh\necho 7\n", encoding="utf-8")
    (tmp_path / "my-planner").chmod(0o755)
    result = run(command_case(tmp_path, command=["my-planner", "{amount}"]), tmp_path)
    assert result["objective"] == 21
    assert ["{name}" in warning for warning in result["warnings"]] == [True]
