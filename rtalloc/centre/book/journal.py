"""The journal: an SQLite file of events that only ever grows."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path

from pydantic import ValidationError

from rtalloc.centre.book.events import Entry
from rtalloc.core.upgrades import JOURNAL_FORMAT, upgraded_entries
from rtalloc.errors import InputError
from rtalloc.limits import require_known_format

_APPLICATION_ID = int.from_bytes(b"rtjn")
_BUSY_TIMEOUT_S = 20
_SMALLEST_PAGE_BYTES = 512
_REFUSE = "BEGIN SELECT RAISE(ABORT, 'the journal is append-only: record an undo'); END"
_SCHEMA = (
    """CREATE TABLE events (
        number INTEGER PRIMARY KEY, by TEXT NOT NULL, at TEXT NOT NULL, reason TEXT NOT NULL, event TEXT NOT NULL,
        seen TEXT NOT NULL)""",
    f"CREATE TRIGGER never_update BEFORE UPDATE ON events {_REFUSE}",
    f"CREATE TRIGGER never_delete BEFORE DELETE ON events {_REFUSE}",
    # INSERT OR REPLACE deletes a row without firing the trigger above.
    f"""CREATE TRIGGER only_append BEFORE INSERT ON events
        WHEN NEW.number IS NOT (SELECT coalesce(max(number), 0) + 1 FROM events) {_REFUSE}""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {JOURNAL_FORMAT}",
)
# Deliveries and signatures are nearly all of the file, and an event's type is its first field.
_SELECT = """SELECT number, by, at, reason,
    CASE WHEN number < ? AND (event LIKE '{"type":"delivered"%' OR event LIKE '{"type":"sign"%')
        THEN '{"type":"omitted"}' ELSE event END,
    seen FROM events ORDER BY number"""


def default_journal(case_file: Path) -> Path:
    return case_file.with_suffix(".journal.sqlite")


def read_journal(path: Path, since: int = 1) -> tuple[Entry, ...]:
    """Return every entry, in order, with no deliveries or signatures before `since`. A missing file is empty."""
    if not path.exists():
        return ()
    with _transaction(path, "DEFERRED") as connection:
        return () if _is_new(connection, path) else _entries(connection, path, since)


def read_open(path: Path, today: date) -> tuple[Entry, ...]:
    """Return every entry, without the deliveries and signatures that bear only on courses closed by today."""
    if not path.exists():
        return ()
    with _transaction(path, "DEFERRED") as connection:
        if _is_new(connection, path):
            return ()
        last = connection.execute(
            """SELECT json_extract(seen, '$.open_since') FROM events WHERE number = (SELECT max(number) FROM events)
            AND NOT EXISTS (SELECT 1 FROM events WHERE json_extract(seen, '$.today') > ?)""",
            (today.isoformat(),),
        ).fetchone()
        return _entries(connection, path, last[0] if last and last[0] else 1)


def append(path: Path, entry: Entry) -> bool:
    """Add the entry if its number is the next one, and return once it is on disk.

    False means that another writer was first. Nothing is then written: read again, and judge the event anew.
    """
    with _transaction(path, "IMMEDIATE") as connection:
        is_new = _is_new(connection, path)
        length = 0 if is_new else connection.execute("SELECT count(*) FROM events").fetchone()[0]
        if length != entry.number - 1:
            return False
        if is_new:
            _create(connection)
        elif _pragma(connection, "user_version") < JOURNAL_FORMAT:
            _migrate(connection, path)
        _insert(connection, entry)
    return True


def touch_journal(path: Path) -> None:
    """Make the file before a first signature's folder, which must never be found without its journal."""
    with _transaction(path, "DEFERRED"):
        pass


def _create(connection: sqlite3.Connection) -> None:
    for statement in _SCHEMA:
        connection.execute(statement)


def _migrate(connection: sqlite3.Connection, path: Path) -> None:
    """Keep the old table beside the new one. It is part of the event's transaction, so it is all or nothing."""
    entries = _entries(connection, path, since=1)
    old_table = f"events_format_{_pragma(connection, 'user_version')}"
    connection.execute(f"ALTER TABLE events RENAME TO {old_table}")
    connection.execute(f"CREATE TRIGGER {old_table}_is_full BEFORE INSERT ON {old_table} {_REFUSE}")
    _create(connection)
    for entry in entries:
        _insert(connection, entry)


def _insert(connection: sqlite3.Connection, entry: Entry) -> None:
    event = {"type": entry.event.type} | entry.event.model_dump(mode="json", exclude_defaults=True)
    texts = json.dumps(event, separators=(",", ":")), entry.seen.model_dump_json(exclude_defaults=True)
    row = (entry.number, entry.by, entry.at.isoformat(), entry.reason, *texts)
    connection.execute("INSERT INTO events (number, by, at, reason, event, seen) VALUES (?,?,?,?,?,?)", row)


@contextmanager
def _transaction(path: Path, locking: str) -> Iterator[sqlite3.Connection]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_file() and 0 < path.stat().st_size < _SMALLEST_PAGE_BYTES:  # SQLite could take it for empty
            raise sqlite3.DatabaseError("it is not an SQLite file")
        # The rollback journal, unlike WAL, works on network drives and leaves one file to back up.
        with closing(sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S, isolation_level=None)) as connection, connection:
            connection.execute("PRAGMA synchronous = EXTRA")  # a commit outlives a power cut too
            connection.execute("PRAGMA cache_spill = OFF")  # and the file is not touched before it
            connection.execute(f"BEGIN {locking}")
            yield connection
    except (sqlite3.OperationalError, OSError) as error:
        raise InputError(
            f"The journal {path} cannot be used: {error}. Nothing was recorded, and the events in it are safe. "
            + _advice(error)
        ) from error
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{path} is damaged or not a journal ({error}), and is left as it is. "
            "Restore a backup, or name the journal with --journal."
        ) from error


def _advice(error: Exception) -> str:
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
        return (
            f"Another program has held it for {_BUSY_TIMEOUT_S} seconds, such as a database browser or a backup. "
            "Close that program or let it finish, and try again. Delete no file."
        )
    return "Check that it is a file, that its disk has space and that its folder can be written."


def _is_new(connection: sqlite3.Connection, path: Path) -> bool:
    has_tables = _pragma(connection, "schema_version") != 0
    if has_tables and _pragma(connection, "application_id") != _APPLICATION_ID:
        raise sqlite3.DatabaseError("it is another kind of database")
    require_known_format(_pragma(connection, "user_version"), JOURNAL_FORMAT, f"{path} has journal format")
    return not has_tables


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]


def _entries(connection: sqlite3.Connection, path: Path, since: int) -> tuple[Entry, ...]:
    rows = connection.execute(_SELECT, (since,)).fetchall()
    if [row[0] for row in rows] != list(range(1, len(rows) + 1)):
        raise sqlite3.DatabaseError("an event has been removed")
    documents = (
        {"number": number, "by": by, "at": at, "reason": reason, "event": json.loads(event), "seen": json.loads(seen)}
        for number, by, at, reason, event, seen in rows
    )
    entries: list[Entry] = []
    try:
        for document in upgraded_entries(documents, _pragma(connection, "user_version")):
            entries.append(Entry.model_validate(document))
    except (ValidationError, ValueError, TypeError, LookupError):
        raise InputError(
            f"{path}: event {len(entries) + 1} cannot be read. "
            "Upgrade if a newer rtalloc wrote it, or else restore a backup."
        ) from None
    return tuple(entries)
