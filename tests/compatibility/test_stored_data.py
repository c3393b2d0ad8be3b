"""Cases, stores and results of every format version keep opening. Each archive holds them as they were written."""

import json
import zipfile
from pathlib import Path

import pytest

import rtalloc
from rtalloc.centre.book.journal import default_journal, read_journal
from rtalloc.centre.recording.signing import signed_file
from tests.running import cli

ARCHIVES = sorted(Path(__file__).parent.glob("format-*.zip"))
KINDS = ["table", "command", "manual", "proton-bed", "proton-ntcp", "vmat"]


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def old(request, tmp_path):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def succeeds(*arguments):
    done = cli(*arguments)
    assert done.exit_code == 0, done.output
    return done.stdout


def result_in(folder):
    return json.loads((folder / "result.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_case_is_valid_and_its_result_renders_and_verifies(old, kind):
    succeeds("check", old / kind / "case.toml")
    succeeds("report", old / kind / "result")
    succeeds("verify", old / kind / "result")
    page = (old / kind / "result" / "report.html").read_text(encoding="utf-8")
    assert result_in(old / kind / "result")["result_hash"] in page


@pytest.mark.parametrize("kind", ["command", "manual"])
def test_the_users_own_values_are_found_again(old, kind):
    result = json.loads(succeeds("run", old / kind / "case.toml", "--out", old / "new", "--json"))
    earlier = result_in(old / kind / "result")
    assert (result["computed"], result["evaluations"]) == (0, earlier["evaluations"])


def test_corrections_and_cached_points_are_whole(old):
    points = json.loads(succeeds("store", "list", old / "manual" / "case.sqlite", "--json"))["points"]
    assert [(point["value"], point["replaced"]) for point in points] == [(38.5, 1), (83.5, 0)]
    assert rtalloc.cached(lambda player, amount: 0, old / "cached.sqlite", key="model-1")(2, 3) == 12.25


def test_a_key_file_still_unlocks_its_result(old):
    assert "FAILED" not in succeeds("verify", old / "table" / "hidden", "--key", old / "key.json")


def test_a_journal_with_every_event_gives_its_timetable_and_takes_more(tmp_path):
    """Three places a day, and two on Thursday and Friday. The second patient missed Tuesday, and gains less."""
    with zipfile.ZipFile(Path(__file__).with_name("journal-1.zip")) as archive:
        archive.extractall(tmp_path)
    case = tmp_path / "case.toml"
    events = json.loads(succeeds("log", case, "--json"))["events"]
    types = ["sign", "delivered", "delivered", "capacity", "decision", "undo", "withdraw"]
    assert [(each["type"], each["by"]) for each in events] == [(name, "Łukasz") for name in types]
    run = rtalloc.run(case)
    keys = ("amount", "delivered_proton", "delivered_photon", "promised_proton", "lost_proton")
    counts = [[row[key] for key in keys] for row in run.records()]
    assert counts == [[8, 2, 0, 10, 0], [7, 1, 0, 10, 2], [0, 0, 2, 0, 0], [8, 2, 0, 10, 0]]
    assert b"STATUS:CANCELLED" in run.files["timetable.ics"]  # against the calendar that was signed
    assert succeeds("record", case, "undo", "event=4", "--by", "A") == "8\n"

    [signed] = tmp_path.glob("*.signed/*")
    journal = default_journal(case)
    assert signed_file(journal, read_journal(journal), 1, "report.pdf").startswith(b"%PDF")
    succeeds("report", signed)
    assert events[0]["result_hash"] in (signed / "report.html").read_text(encoding="utf-8")
