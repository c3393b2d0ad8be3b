"""Sealing a result, and writing its folder whole or not at all.

The new files are built aside, and swapped in under a lock. The folder itself stays, since it may hold the user's files.
"""

import dataclasses
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from rtalloc.core.records.saved import REPORTS, ResultDocument, Saved, Share
from rtalloc.errors import InputError
from rtalloc.formats.files import hashes
from rtalloc.formats.sheets import csv_bytes

OWN_FILES = ("result.json", "case.json", "findings.json", "points.csv", "allocation.csv", *REPORTS, "reports.json")
_LOCK = ".rtalloc.lock"
_NEW = ".rtalloc-new"  # the files that are about to arrive
_OLD = ".rtalloc-old"  # those that they replace, and a mark for each that has begun to arrive
_LOCK_TIMEOUT_S = 60


def sealed(saved: Saved, kind_files: Mapping[str, bytes]) -> tuple[Saved, dict[str, bytes]]:
    """Return the result with its hashes, and the content of its files, less the reports."""
    files = {
        "case.json": saved.case.model_dump_json(indent=1).encode(),
        "findings.json": saved.findings.model_dump_json().encode(),
        "points.csv": csv_bytes(["name", "amount", "value"], saved.points),
        "allocation.csv": _allocation_csv(saved.result.allocation),
        **kind_files,
    }
    result = ResultDocument.model_validate(saved.result.model_dump() | {"hashes": hashes(files)})
    result.result_hash = result.own_hash()
    files["result.json"] = result.model_dump_json(indent=1).encode()
    return dataclasses.replace(saved, result=result), files


def _allocation_csv(shares: list[Share]) -> bytes:
    """Give each detail that is a single value a column."""
    keys = dict.fromkeys(key for share in shares for key in share.detail if key not in ("name", "amount", "value"))
    single = [key for key in keys if not any(isinstance(share.detail.get(key), list | dict) for share in shares)]
    rows = [[share.name, share.amount, share.value, *(share.detail.get(key) for key in single)] for share in shares]
    return csv_bytes(["name", "amount", "value", *single], rows)


def require_no_input(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    for name in names:
        if (folder / name).resolve() in inputs:
            raise InputError(f"{folder / name} is an input, and the result would replace it. Choose another --out.")


def require_writable(folder: Path) -> None:
    """Fail before the evaluations, not after them."""
    existed = folder.exists()
    with locked(folder):
        pass
    if not existed:
        with suppress(OSError):  # another run may be using it
            folder.rmdir()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder, and first undo a swap that a crash broke off."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / _LOCK, timeout=_LOCK_TIMEOUT_S):
            try:
                _tidy(folder)
                yield
            finally:
                with suppress(OSError):  # a run that waits for it notices, and makes a new one
                    (folder / _LOCK).unlink()
    except Timeout:
        raise InputError(f"{folder} is being written by another run. Wait for it, or choose another --out.") from None
    except OSError as error:
        blocking = folder / Path(error.filename).name if error.filename and folder.is_dir() else folder
        raise InputError(
            f"{blocking}: cannot be written ({error.strerror}), so {folder} is left as it was. Close it in other "
            "programs, free some space, or choose another folder. Finished evaluations are stored."
        ) from error


def replace_result(folder: Path, files: Mapping[str, bytes], inputs: Collection[Path]) -> None:
    """Put a result in place of the folder's earlier one, of which nothing stays but what the new case reads."""
    require_no_input(folder, files, inputs)
    with locked(folder):
        earlier = [folder / name for name in _hashed_names(folder)]
        stale = [path.name for path in earlier if path.is_file() and path.resolve() not in inputs]
        swap(folder, files, stale)


def _hashed_names(folder: Path) -> list[str]:
    """Return the files of the folder's result, if it holds one that can be read."""
    try:
        hashed = json.loads((folder / "result.json").read_bytes())["hashes"]
        return [Path(name).name for name in hashed]
    except (OSError, ValueError, LookupError, TypeError):
        return []


def swap(folder: Path, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """Replace all these files or none, under the lock. result.json leaves first and arrives last."""
    new = folder / _NEW
    old = folder / _OLD
    names = sorted({*files, *stale}, key=lambda name: name != "result.json")
    try:
        new.mkdir()
        for name, content in files.items():
            _write_to_disk(new / name, content)
        old.mkdir()
        for name in names:
            if (folder / name).is_file():
                (folder / name).replace(old / name)
        for name in reversed(names):
            if name in files:
                (old / f"{name}.arrived").touch()
                (new / name).replace(folder / name)
    finally:
        _tidy(folder)


def _write_to_disk(path: Path, content: bytes) -> None:
    try:
        with path.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:  # that of a full disk names no file
        raise OSError(error.errno, error.strerror, path.name) from error


def _tidy(folder: Path) -> None:
    """A swap is complete once no new file is left aside. Short of that, put the old files back."""
    new = folder / _NEW
    old = folder / _OLD
    if old.is_dir() and new.is_dir() and any(new.iterdir()):
        for mark in list(old.glob("*.arrived")):
            if not (new / mark.stem).exists():
                (folder / mark.stem).unlink(missing_ok=True)
            mark.unlink()
        for path in sorted(old.iterdir(), key=lambda path: path.name == "result.json"):
            path.replace(folder / path.name)
    for aside in (old, new):
        shutil.rmtree(aside, ignore_errors=True)
