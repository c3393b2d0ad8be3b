"""A result folder is whole or untouched, and its formats can grow."""

import errno
import itertools
import json
import os
import shutil
import threading
import time
from pathlib import Path

import pytest

import rtalloc
from rtalloc.core.cache import Cache
from rtalloc.core.folder import locked, replace_result
from rtalloc.core.records.saved import ResultDocument
from rtalloc.formats.files import hashes
from tests.running import cli, refusal
from tests.tampering import edit_json, failures, reseal

OLD = {"result.json": b'{"hashes": {"case.json": "", "maps.npz": ""}}', "case.json": b"old", "maps.npz": b"old"}
NEW = {"result.json": b"new", "case.json": b"new", "report.pdf": b"new"}


def content(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def out(tmp_path):
    replace_result(tmp_path / "out", OLD, set())
    (tmp_path / "out" / "notes.txt").write_bytes(b"mine")
    return tmp_path / "out"


@pytest.fixture(scope="module")
def two_results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    cli("init", "table", folder)
    for budget in (9, 5):
        rtalloc.run(folder / "case.toml", folder / str(budget), budget=budget)
    return folder


@pytest.fixture
def results(two_results, tmp_path):
    return shutil.copytree(two_results, tmp_path / "copy")


def test_the_earlier_results_files_go_and_the_users_stay(out):
    replace_result(out, NEW, set())
    assert content(out) == NEW | {"notes.txt": b"mine"}


def test_an_earlier_output_that_is_now_an_input_stays(out):
    replace_result(out, NEW, {out / "maps.npz"})
    assert (out / "maps.npz").read_bytes() == b"old"
    with pytest.raises(rtalloc.InputError, match="is an input"):
        replace_result(out, OLD, {out / "maps.npz"})


@pytest.mark.parametrize(("owner", "step", "count"), [(os, "fsync", 3), (Path, "replace", 6)])
def test_a_fault_at_any_step_leaves_the_folder_as_it_was_and_names_the_file(out, monkeypatch, owner, step, count):
    before = content(out)
    original = getattr(owner, step)
    for failing in range(count):
        calls = itertools.count()

        def faulty(first, *rest, calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(errno.EACCES, "It is open elsewhere", None if step == "fsync" else str(first))
            return original(first, *rest)

        monkeypatch.setattr(owner, step, faulty)
        with pytest.raises(rtalloc.InputError, match=r"out.(result.json|case.json|maps.npz|report.pdf): cannot be"):
            replace_result(out, NEW, set())
        assert content(out) == before


@pytest.mark.parametrize("moves", range(6))
def test_a_crash_within_the_swap_shows_no_mixture_and_is_undone(out, monkeypatch, moves):
    before = content(out)
    calls = itertools.count()
    original = Path.replace
    with monkeypatch.context() as crash:
        crash.setattr("rtalloc.core.folder._tidy", lambda folder: None)
        crash.setattr(Path, "replace", lambda *paths: 1 / 0 if next(calls) == moves else original(*paths))
        with pytest.raises(ZeroDivisionError):
            replace_result(out, NEW, set())
    assert (out / "result.json").exists() == (moves == 0)
    with locked(out):
        pass
    assert content(out) == before


def test_runs_that_share_a_folder_take_turns(out, monkeypatch):
    original = Path.replace
    errors = []
    monkeypatch.setattr(Path, "replace", lambda *paths: time.sleep(0.002) or original(*paths))
    monkeypatch.setattr(threading, "excepthook", errors.append)
    versions = [dict.fromkeys(NEW, str(number).encode()) for number in range(6)]
    threads = [threading.Thread(target=replace_result, args=(out, files, set())) for files in versions]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert errors == []
    assert content(out) in [files | {"notes.txt": b"mine"} for files in versions]


def test_a_disk_that_fills_at_the_reports_keeps_the_earlier_result_with_its_reports(results, monkeypatch):
    before = content(results / "9")
    syncs = itertools.count()

    def fsync(descriptor):
        if next(syncs) == 6:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    message = refusal("run", results / "case.toml", "--out", results / "9", "--set", "budget=5")
    assert "report.pdf: cannot be written (No space" in message
    assert content(results / "9") == before


@pytest.mark.parametrize("name", ["report.html", "report.pdf", "report.xlsx"])
@pytest.mark.parametrize("record", ["deleted", "made anew"])
def test_another_results_report_is_caught_whatever_reports_json_says(results, name, record):
    shutil.copy(results / "5" / name, results / "9")
    new_hashes = hashes({name: (results / "9" / name).read_bytes()})
    edit_json(results / "9" / "reports.json", lambda drawn: drawn["hashes"].update(new_hashes))
    if record == "deleted":
        (results / "9" / "reports.json").unlink()
    assert f"{name} belongs to another result" in failures(results / "9")


def test_fields_of_a_later_release_break_no_reader_and_are_sealed(results):
    folder = results / "9"
    edit_json(folder / "result.json", lambda result: (result.update(later=1), result["allocation"][0].update(later=2)))
    edit_json(folder / "case.json", lambda case: (case.update(later=1), case["terms"].update(later=2)))
    edit_json(folder / "findings.json", lambda findings: findings["curves"][0].update(later=3))
    reseal(folder)
    assert (cli("report", folder).exit_code, failures(folder), rtalloc.read_result(folder).data["later"]) == (0, "", 1)
    edit_json(folder / "result.json", lambda result: result.update(later=5))
    assert "result.json was edited" in failures(folder)


def test_a_later_default_leaves_an_older_seal_and_older_settings_valid(results):
    class Later(ResultDocument):
        added: int = 7

    result = Later.model_validate(json.loads((results / "9" / "result.json").read_bytes()))
    assert result.own_hash() == result.result_hash
    edit_json(results / "9" / "case.json", lambda case: case["settings"].pop("seed"))
    reseal(results / "9")
    assert failures(results / "9") == ""
    with (results / "case.toml").open("a", encoding="utf-8") as case:
        case.write("\nseed = 3\n")
    assert "seed is null in case.json, but 3" in failures(results / "9")


def test_pruning_keeps_what_was_used_lately_and_every_point(results):
    cache = Cache(results / "case.cache")
    store = results / "case.sqlite"
    for name in ("used", "unused"):
        cache.put(name, {"a": [1]})
        os.utime(cache.folder / f"{name}.npz", (0, 0))
    before = store.read_bytes()
    assert cache.arrays("used", dict)["a"] == [1]
    assert "deleted: 1" in cli("store", "prune", store).stdout
    assert [path.name for path in cache.folder.iterdir()] == ["used.npz"]
    assert "deleted: 1" in cli("store", "prune", store, "--days", 0).stdout
    assert store.read_bytes() == before
