"""The journal: an SQLite file of events that only ever grows."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from pydantic import ValidationError

from rtalloc.centre.book.events import Entry
from rtalloc.errors import InputError
from rtalloc.limits import require_known_format

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"rtjn")
_BUSY_TIMEOUT_S = 60
_SMALLEST_PAGE_BYTES = 512
_REFUSE = "BEGIN SELECT RAISE(ABORT, 'the journal is append-only: record an undo'); END"
_SCHEMA = (
    """CREATE TABLE events (
        number INTEGER PRIMARY KEY, by TEXT NOT NULL, at TEXT NOT NULL, reason TEXT NOT NULL, event TEXT NOT NULL,
        seen TEXT NOT NULL DEFAULT 'null')""",
    f"CREATE TRIGGER no_update BEFORE UPDATE ON events {_REFUSE}",
    f"CREATE TRIGGER no_delete BEFORE DELETE ON events {_REFUSE}",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)


def default_journal(case_file: Path) -> Path:
    return case_file.with_suffix(".journal.sqlite")


def read_journal(path: Path) -> tuple[Entry, ...]:
    """Return every entry, in order. A journal that does not exist yet is empty."""
    if not path.exists():
        return ()
    with _transaction(path, "DEFERRED") as connection:
        if _is_new(connection, path):
            return ()
        rows = connection.execute("SELECT number, by, at, reason, event, seen FROM events ORDER BY number").fetchall()
        if [row[0] for row in rows] != list(range(1, len(rows) + 1)):
            raise sqlite3.DatabaseError("an event has been removed")
    return tuple(_entry(path, *row) for row in rows)


def append(path: Path, entry: Entry) -> bool:
    """Add the entry if its number is the next one, and return once it is on disk.

    False means that another writer was first. Nothing is then written: read again, and judge the event anew.
    """
    with _transaction(path, "IMMEDIATE") as connection:
        if _is_new(connection, path):
            for statement in _SCHEMA:
                connection.execute(statement)
        if connection.execute("SELECT count(*) FROM events").fetchone()[0] != entry.number - 1:
            return False
        seen = entry.seen.model_dump_json() if entry.seen else "null"
        row = (entry.number, entry.by, entry.at.isoformat(), entry.reason, entry.event.model_dump_json(), seen)
        connection.execute("INSERT INTO events (number, by, at, reason, event, seen) VALUES (?,?,?,?,?,?)", row)
    return True


@contextmanager
def _transaction(path: Path, locking: str) -> Iterator[sqlite3.Connection]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_file() and 0 < path.stat().st_size < _SMALLEST_PAGE_BYTES:  # SQLite could take it for empty
            raise sqlite3.DatabaseError("it is not an SQLite file")
        # The rollback journal, unlike WAL, works on network drives and leaves one file to back up.
        with closing(sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S, isolation_level=None)) as connection, connection:
            connection.execute("PRAGMA synchronous = EXTRA")  # a commit outlives a power cut too
            connection.execute(f"BEGIN {locking}")
            yield connection
    except (sqlite3.OperationalError, OSError) as error:
        raise InputError(
            f"The journal {path} cannot be used: {error}. Nothing was recorded, and the events in it are safe. "
            "Check that it is a file, that its disk has space and that its folder can be written."
        ) from error
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{path} is damaged or not a journal ({error}), and is left as it is. "
            "Restore a backup, or name the journal with --journal."
        ) from error


def _is_new(connection: sqlite3.Connection, path: Path) -> bool:
    has_tables = _pragma(connection, "schema_version") != 0
    if has_tables and _pragma(connection, "application_id") != _APPLICATION_ID:
        raise sqlite3.DatabaseError("it is another kind of database")
    require_known_format(_pragma(connection, "user_version"), FORMAT, f"{path} has journal format")
    return not has_tables


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]


def _entry(path: Path, number: int, by: str, at: str, reason: str, event: str, seen: str) -> Entry:
    try:
        return Entry.model_validate(
            {
                "number": number,
                "by": by,
                "at": at,
                "reason": reason,
                "event": json.loads(event),
                "seen": json.loads(seen),
            }
        )
    except (ValidationError, ValueError, TypeError):
        raise InputError(
            f"{path}: event {number} cannot be read. Upgrade if a newer rtalloc wrote it, or else restore a backup."
        ) from None
