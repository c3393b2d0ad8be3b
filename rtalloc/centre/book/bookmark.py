"""How a case knows its journal: a small file beside the case says how far the journal had come."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from rtalloc import limits
from rtalloc.centre.book.events import Entry
from rtalloc.errors import InputError
from rtalloc.formats.files import path_from, read_bytes, write_atomic

_SUFFIX = ".bookmark.json"
_JOURNAL_SUFFIX = ".journal.sqlite"


class _Mark(BaseModel):
    """Entries are told apart by when they were recorded, to the microsecond."""

    events: int
    first_at: datetime
    last_at: datetime


class _Bookmark(BaseModel):
    format: Literal[1] = 1
    journals: dict[str, _Mark] = {}  # by path from the case. A copy that is tried with --journal has its own mark


def bookmark_of(case_file: Path) -> Path:
    return case_file.with_suffix(_SUFFIX)


def read_bookmark(case_file: Path) -> _Bookmark:
    """Read it before the journal, which another writer can only have made longer by then."""
    path = bookmark_of(case_file)
    if not path.exists():
        return _Bookmark()
    try:
        return _Bookmark.model_validate_json(read_bytes(path, limits.CASE_FILE_BYTES))
    except ValidationError:
        raise InputError(f"{path} is damaged, or from a newer rtalloc. Restore it, or delete it.") from None


def move_bookmark(case_file: Path, journal: Path, first: Entry, last: Entry) -> None:
    with suppress(InputError, OSError):  # the event is on disk already, and a case may lie in a read-only folder
        bookmark = read_bookmark(case_file)
        mark = _Mark(events=last.number, first_at=first.at, last_at=last.at)
        bookmark.journals[path_from(case_file.parent, journal)] = mark
        write_atomic(bookmark_of(case_file), bookmark.model_dump_json(indent=1))


def require_own_journal(case_file: Path, bookmark: _Bookmark, journal: Path, entries: Sequence[Entry]) -> None:
    """Refuse a journal that is missing, empty, older than it was, or another centre's."""
    if not bookmark.journals:
        if not entries:
            _require_no_earlier_journal(case_file, journal)
        return
    name = path_from(case_file.parent, journal)
    known = name if name in bookmark.journals else next(iter(bookmark.journals))
    mark = bookmark.journals[known]
    fault = _fault(journal, entries, mark)
    if fault:
        raise InputError(
            f"{journal} {fault}. {case_file.name} has recorded {mark.events} in {known}, the last on "
            f"{mark.last_at:%Y-%m-%d at %H:%M} UTC. Restore that journal, or name it with --journal. "
            f"To go on without those events, delete {bookmark_of(case_file)}."
        )


def _fault(journal: Path, entries: Sequence[Entry], mark: _Mark) -> str | None:
    if not entries:
        return "holds no event" if journal.exists() else "is missing"
    if entries[0].at != mark.first_at:
        return "is the journal of another centre"
    if len(entries) < mark.events:
        return f"is an older copy, which ends at event {len(entries)}"
    if entries[mark.events - 1].at != mark.last_at:
        return "is a copy that has had other events since"
    return None


def _require_no_earlier_journal(case_file: Path, journal: Path) -> None:
    """With no bookmark, look for what a deleted journal or a renamed case leaves behind."""
    signed = journal.with_suffix(".signed")
    if not journal.exists() and any(signed.glob("*/result.json")):
        raise InputError(
            f"{journal} is missing, but {signed} holds its signed timetables. Restore the journal. "
            "To begin an empty one, move that folder away."
        )
    for suffix in (_JOURNAL_SUFFIX, _SUFFIX):
        for path in sorted(case_file.parent.glob(f"*{suffix}")):
            stem = path.name.removesuffix(suffix)
            if stem != case_file.stem and not path.with_name(stem + case_file.suffix).exists():
                raise InputError(
                    f"{case_file} has no journal, and {path.name} beside it has no case. If the case was renamed, "
                    f"give the files that begin with '{stem}.' its new name too. If not, move them to another folder."
                )
