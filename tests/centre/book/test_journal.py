import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime

import pytest

from rtalloc import InputError
from rtalloc.centre.book import journal as journal_module
from rtalloc.centre.book.events import Delivered, Entry, Fraction, Seen, Undo, in_force
from rtalloc.centre.book.journal import append, read_journal

SEEN = Seen(today=date(2027, 3, 8), treatment_days=("mon",))
THIRD = f"INSERT INTO events VALUES (3, 'a', '2027-03-08', '', '%s', '{SEEN.model_dump_json()}')"


def entry(number, event=None):
    event = event or Delivered(fractions=[Fraction(id=f"000{number}", date=SEEN.today, modality="proton")])
    at = datetime(2027, 3, 8, tzinfo=UTC)
    return Entry(number=number, by="Łukasz", at=at, reason="'); --", event=event, seen=SEEN)


@pytest.fixture
def journal(tmp_path):
    path = tmp_path / "a ?#% b" / "journal.sqlite"
    assert append(path, entry(1)) and append(path, entry(2))
    return path


def execute(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def test_entries_come_back_as_they_were_and_reading_creates_nothing(journal, tmp_path):
    assert read_journal(journal) == (entry(1), entry(2))
    assert read_journal(tmp_path / "none.sqlite") == ()
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [journal]


@pytest.mark.parametrize("number", [2, 4])
def test_only_the_next_number_is_taken(journal, number):
    assert not append(journal, entry(number))
    assert len(read_journal(journal)) == 2


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM events",
        "UPDATE events SET by = 'x'",
        "INSERT OR REPLACE INTO events SELECT number, 'x', at, reason, event, seen FROM events WHERE number = 2",
        "REPLACE INTO events SELECT 1, 'x', at, reason, event, seen FROM events WHERE number = 2",
    ],
)
def test_the_file_itself_refuses_a_change(journal, statement):
    with pytest.raises(sqlite3.IntegrityError, match="append-only"):
        execute(journal, statement)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("PRAGMA user_version = 3", "newer rtalloc"),
        ("PRAGMA application_id = 7", "not a journal"),
        ("DROP TRIGGER never_delete; DELETE FROM events WHERE number = 1", "has been removed"),
        (THIRD % '{"type": "later"}', "event 3 cannot be read"),
    ],
)
def test_a_journal_that_cannot_be_trusted_is_refused(journal, script, message):
    execute(journal, script)
    with pytest.raises(InputError, match=message):
        read_journal(journal)


@pytest.mark.parametrize("content", [b"x", b"id,date\n" * 200])
def test_another_file_is_left_as_it_is(tmp_path, content):
    path = tmp_path / "notes"
    path.write_bytes(content)
    with pytest.raises(InputError, match="not a journal"):
        append(path, entry(1))
    assert path.read_bytes() == content


def test_a_later_field_is_passed_over(journal):
    execute(journal, THIRD % '{"type": "undo", "event": 1, "new": 2}')
    assert read_journal(journal)[2].event == Undo(event=1)


def test_an_undo_takes_its_event_out_of_force():
    entries = [entry(1), entry(2), entry(3, Undo(event=1))]
    assert in_force(entries) == [entry(2)]


def test_a_locked_journal_gets_advice_about_the_lock(journal, monkeypatch):
    monkeypatch.setattr(journal_module, "_BUSY_TIMEOUT_S", 0)
    with closing(sqlite3.connect(journal, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(InputError, match="Another program has held it") as refusal:
            append(journal, entry(3))
    assert "disk" not in str(refusal.value)
    assert append(journal, entry(3))
