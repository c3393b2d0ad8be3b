"""The evaluation store: an SQLite file of finished points, keyed by the content that they depend on."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from rtalloc.errors import InputError
from rtalloc.formats.plain import plain
from rtalloc.limits import require_known_format
from rtalloc.oracles.point import Point

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"rtal")
_BUSY_TIMEOUT_S = 60
_SMALLEST_PAGE_BYTES = 512
_SCHEMA = (
    # A correction adds a row and marks the old one as replaced, so the history stays.
    """CREATE TABLE points (
        id INTEGER PRIMARY KEY, key TEXT NOT NULL, amount INTEGER NOT NULL, value REAL NOT NULL, detail TEXT NOT NULL,
        name TEXT NOT NULL, kind TEXT NOT NULL, recorded TEXT NOT NULL, replaced INTEGER NOT NULL DEFAULT 0)""",
    "CREATE UNIQUE INDEX current ON points (key, amount) WHERE NOT replaced",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)


@dataclass(frozen=True)
class Entry:
    """A stored point. The name and kind are labels for people; only the key and the amount identify it."""

    name: str
    amount: int
    value: float
    kind: str
    key: str
    recorded: str
    replaced: int  # 1 if a correction took its place


class Store:
    """Each write is its own transaction, so a kill loses nothing that was finished, and runs can share a file."""

    def __init__(self, path: Path, *, create: bool = True) -> None:
        self.path = path
        if path.is_dir() or not (create or path.exists()):
            raise InputError(f"{path} is {'a folder' if path.is_dir() else 'missing'}. Name a store's file.")
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            # The rollback journal, unlike WAL, works on network drives and leaves one file to copy.
            self._connection = sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S, isolation_level=None)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def _pragma(self, name: str) -> int | str:
        return self._connection.execute(f"PRAGMA {name}").fetchone()[0]

    def _prepare(self) -> None:
        with self._explained():
            if 0 < self.path.stat().st_size < _SMALLEST_PAGE_BYTES:  # SQLite could take it for an empty database
                raise sqlite3.DatabaseError("it is not an SQLite file")
            if self._pragma("schema_version") == 0:
                with self._writing():
                    if self._pragma("schema_version") == 0:  # unless another run got there first
                        for statement in _SCHEMA:
                            self._connection.execute(statement)
            if self._pragma("application_id") != _APPLICATION_ID:
                raise InputError(
                    f"{self.path} is another program's database, and is left as it is. Name another store."
                )
            require_known_format(int(self._pragma("user_version")), FORMAT, f"{self.path} has store format")

    def check(self) -> None:
        """Read the whole file, so that damage shows before anything is added to it."""
        with self._explained():
            if (verdict := self._pragma("quick_check(1)")) != "ok":
                raise sqlite3.DatabaseError(" ".join(str(verdict).split()))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            raise InputError(
                f"The store {self.path} cannot be used: {error}. The points already in it are safe. "
                "Check that its disk has space and its folder can be written, or name another with --store."
            ) from error
        except (sqlite3.DatabaseError, json.JSONDecodeError) as error:
            raise InputError(
                f"The store {self.path} is corrupt or not a store ({error}), and is left as it is. "
                "Restore a backup, or name a new file with --store."
            ) from error

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._explained(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield self._connection

    def points(self, key: str, amount: int | None = None) -> dict[int, Point]:
        query = "SELECT amount, value, detail FROM points WHERE key = ? AND NOT replaced AND amount BETWEEN ? AND ?"
        with self._explained():
            rows = self._connection.execute(
                query, (key, 0, 2**62) if amount is None else (key, int(amount), int(amount))
            )
            return {amount: Point(value, json.loads(detail)) for amount, value, detail in rows}

    def keys_by_name(self, kind: str) -> dict[str, list[str]]:
        """Return the keys that hold each name's points, with the one that was last added to at the end."""
        query = "SELECT name, key FROM points WHERE kind = ? AND NOT replaced GROUP BY name, key ORDER BY MAX(id)"
        keys: dict[str, list[str]] = {}
        with self._explained():
            for name, key in self._connection.execute(query, (kind,)):
                keys.setdefault(name, []).append(key)
        return keys

    def add(self, key: str, amount: int, point: Point, name: str, kind: str) -> Point:
        """Keep a point and return the stored one: where another run was first, its value stands."""
        with self._writing():
            self._insert(key, amount, point, name, kind)
            return self.points(key, amount)[amount]

    def correct(self, entries: list[tuple[str, int, Point, str, str]]) -> list[float | None]:
        """Set all of these points (as for `add`) or none, and return the values that they had."""
        earlier = []
        with self._writing() as connection:
            for key, amount, point, name, kind in entries:
                old = self.points(key, amount).get(amount)
                earlier.append(old.value if old else None)
                if old and old.value != point.value:
                    connection.execute("UPDATE points SET replaced = 1 WHERE key = ? AND amount = ?", (key, amount))
                self._insert(key, amount, point, name, kind)
        return earlier

    def move(self, former_key: str, key: str) -> None:
        """Give points another key, with their history. Where that key has an amount already, its value stands."""
        if former_key == key:
            return
        with self._writing() as connection:
            connection.execute("UPDATE OR IGNORE points SET key = ? WHERE key = ?", (key, former_key))
            connection.execute("UPDATE points SET key = ?, replaced = 1 WHERE key = ?", (key, former_key))

    def _insert(self, key: str, amount: int, point: Point, name: str, kind: str) -> None:
        recorded = datetime.now(UTC).isoformat(timespec="seconds")
        self._connection.execute(
            "INSERT OR IGNORE INTO points (key, amount, value, detail, name, kind, recorded) VALUES (?,?,?,?,?,?,?)",
            (key, int(amount), point.value, json.dumps(plain(point.detail)), name, kind, recorded),
        )

    def entries(self) -> list[Entry]:
        """Return every point in the order recorded, with the values that corrections replaced."""
        with self._explained():
            query = "SELECT name, amount, value, kind, key, recorded, replaced FROM points ORDER BY id"
            return [Entry(*row) for row in self._connection.execute(query)]

    def forget(self, entries: list[Entry]) -> None:
        with self._writing() as connection:
            connection.execute("PRAGMA secure_delete = ON")  # forgetting a patient leaves no trace in the file
            points = [(entry.key, entry.amount) for entry in entries]
            connection.executemany("DELETE FROM points WHERE key = ? AND amount = ?", points)
