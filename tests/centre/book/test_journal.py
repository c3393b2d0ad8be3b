import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime

import pytest

from rtalloc import InputError
from rtalloc.centre.book.events import Entry, Undo, in_force, recorded_fractions, require_undoable, typed_event
from rtalloc.centre.book.journal import append, read_journal

THIRD = "INSERT INTO events (number, by, at, reason, event) VALUES (3, 'a', '2027-03-08', '', '%s')"


def entry(number, event=None):
    event = event or typed_event("delivered", {"id": f"000{number}", "date": "2027-03-08", "modality": "proton"})
    return Entry(number=number, by="Łukasz", at=datetime(2027, 3, 8, tzinfo=UTC), reason="'); --", event=event)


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


@pytest.mark.parametrize("statement", ["DELETE FROM events", "UPDATE events SET by = 'x'"])
def test_the_file_itself_refuses_a_change(journal, statement):
    with pytest.raises(sqlite3.IntegrityError, match="append-only"):
        execute(journal, statement)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("PRAGMA user_version = 2", "newer rtalloc"),
        ("PRAGMA application_id = 7", "not a journal"),
        ("DROP TRIGGER no_delete; DELETE FROM events WHERE number = 1", "has been removed"),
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
    assert list(recorded_fractions(entries)) == [("0002", date(2027, 3, 8))]
    require_undoable(entries, 2)
    for number, message in {1: "undone already", 3: "itself an undo", 4: "no event 4"}.items():
        with pytest.raises(InputError, match=message):
            require_undoable(entries, number)


@pytest.mark.parametrize("dates", ["2027-03-09,2027-03-10", "[2027-03-09, 2027-03-10]", '["2027-03-09","2027-03-10"]'])
def test_typed_values_keep_their_meaning(dates):
    event = typed_event("decision", {"id": "0004", "min_proton": "12", "pinned_dates": dates})
    assert (event.id, event.min_proton, event.pinned_dates) == ("0004", 12, (date(2027, 3, 9), date(2027, 3, 10)))


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("deliverd", "Did you mean 'delivered'"),
        ("delivered id=A date=2027-03-08", "`modality` is missing"),
        ("delivered id=A date=08/03/2027 modality=proton", "date: '08/03/2027' is not a date"),
        ("delivered id=A date=2027-02-30 modality=proton", "date: day is out of range"),
        ("delivered id=A date=2027-03-08 modality=neutron", "'proton', 'photon' or 'missed'"),
        ("delivered id=A date=2027-03-08 modality=proton dose_gy=200", "looks like cGy"),
        ("delivered id=A date=2027-03-08 modality=missed dose_gy=2", "has no dose"),
        ("capacity date=2027-03-08", "at least one resource"),
        ("capacity date=2027-03-08 gantry_min=-1", "gantry_min: it should be greater"),
        ("capacity date=2027-03-08 gantry_min=nan", "gantry_min: it should be a finite"),
        ("capacity date=2027-03-08 until=2027-03-07 gantry_min=0", "on or after"),
        ("decision id=A", "give at least one"),
        ("decision id=A min_protons=3", "Did you mean 'min_proton'"),
        ("decision id=A min_proton=2.5", "valid integer"),
        ("undo event=0", "greater than or equal to 1"),
    ],
)
def test_a_mistyped_event_is_explained(typed, message):
    name, *keys = typed.split()
    with pytest.raises(InputError, match=message):
        typed_event(name, dict(key.split("=") for key in keys))
