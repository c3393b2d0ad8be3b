"""A process that is killed while it records, signs or migrates loses nothing, wherever that happens."""

import itertools
import multiprocessing
import os
import signal
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

import rtalloc
from rtalloc.centre.book.journal import default_journal, read_journal
from rtalloc.centre.recording import actions
from rtalloc.core.load import Options
from tests.centre.gantry import Gantry, details, patient

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"),
    pytest.mark.usefixtures("no_reports"),
]
KEYS = ("delivered_proton", "delivered_photon", "promised_proton", "unconfirmed_dates", "proton_dates")


def _record_until_step(last_step, case, event, keys):
    """A step is a statement of SQL that writes, or the moving of a file into its place."""
    steps = itertools.count(1)
    connect = sqlite3.connect
    replace = os.replace

    def step():
        if next(steps) == last_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def watched(*arguments, **keywords):
        connection = connect(*arguments, **keywords)
        writes = ("CREATE", "ALTER", "INSERT INTO events", "COMMIT")
        is_writing = lambda sql: sql.startswith(writes) and (sql != "COMMIT" or connection.total_changes)  # noqa: E731
        connection.set_trace_callback(lambda sql: is_writing(sql) and step())
        return connection

    sqlite3.connect = watched
    os.replace = lambda *arguments, **keywords: (step(), replace(*arguments, **keywords))
    actions.record(case, event, keys, "A. Physicist", "", Options())


def is_killed(last_step, *arguments):
    process = multiprocessing.get_context("fork").Process(target=_record_until_step, args=(last_step, *arguments))
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def test_a_migration_that_is_cut_off_leaves_the_old_file_as_it_was(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[2] / "compatibility/journal-1.zip") as archive:
        archive.extractall(tmp_path)
    case = tmp_path / "case.toml"
    journal = default_journal(case)
    old_bytes = journal.read_bytes()
    old_entries = read_journal(journal)
    before = [[row[key] for key in KEYS] for row in rtalloc.run(case).records()]
    event = case, "capacity", {"date": "2027-06-01", "gantry_min": 0}
    for last_step in itertools.count(1, 3):
        was_killed = is_killed(last_step, *event)
        if journal.read_bytes() != old_bytes:
            break
        assert was_killed
    assert last_step > 12
    assert read_journal(journal)[:-1] == old_entries
    assert [[row[key] for key in KEYS] for row in rtalloc.run(case).records()] == before
    with closing(sqlite3.connect(journal)) as connection:
        assert connection.execute("SELECT count(*) FROM events_format_1").fetchone() == (len(old_entries),)


def test_a_first_signature_that_is_cut_off_is_there_whole_or_not_at_all(tmp_path):
    gantry = Gantry(tmp_path, [patient("A")])
    gantry.run(out="out")
    for last_step in itertools.count(1, 2):
        was_killed = is_killed(last_step, gantry.file, "sign", {"result": tmp_path / "out"})
        if gantry.log():
            break
        assert was_killed
    assert last_step > 5
    assert details(gantry.run())["A"]["promised_proton"] == 10
    [folder] = tmp_path.glob("case.journal.signed/[!.]*")
    assert not gantry.failures(folder)
