"""Noticing that a case, its inputs or its journal have changed since they were read."""

from datetime import date
from functools import lru_cache
from pathlib import Path

from rtalloc.core.inputs import Inputs
from rtalloc.formats.files import file_sha256

FileStatus = tuple[int, ...]


class Watch:
    """Make it before the files are read, so that a change during the reading is caught too."""

    def __init__(self, case_file: Path, journal: Path) -> None:
        self._statuses = {path: _status(path) for path in (case_file, journal)}
        self._day = date.today()

    def has_changed(self, inputs: Inputs) -> bool:
        """`inputs` are what was read. Each of those files counts as changed only if its content has."""
        if any(_status(path) != status for path, status in self._statuses.items()):
            return True
        if inputs.data.settings.calendar.today is None and date.today() != self._day:
            return True
        roster = inputs.data.settings.roster
        was_missing = roster is not None and not any(file.role == "roster" for file in inputs.files)
        if was_missing and inputs.context.path(roster).is_file():
            return True
        return any(_sha256(inputs.context.path(file.path)) != file.sha256 for file in inputs.files)


def _status(path: Path) -> FileStatus | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino


def _sha256(path: Path) -> str | None:
    status = _status(path)
    return _sha256_at(path, status) if status else None


@lru_cache(maxsize=100_000)
def _sha256_at(path: Path, status: FileStatus) -> str:
    """A file is hashed again only when its status has changed."""
    return file_sha256(path)
