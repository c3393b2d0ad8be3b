"""Writing the result folder."""

import dataclasses
import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtalloc.adapters.base import Job
from rtalloc.errors import InputError
from rtalloc.formats.files import write_atomic, write_together
from rtalloc.formats.saved import REPORTS, Saved, Share, read_saved
from rtalloc.formats.sheets import csv_bytes

_REPORTS = (*REPORTS, "reports.json")
_OWN_FILES = ("result.json", "case.json", "findings.json", "points.csv", "allocation.csv", *_REPORTS)
_KINDS_FILES = ("plan.dcm", "timetable.csv", "timetable.ics")


def require_usable(out: Path, job: Job[Any], key_file: Path | None, store: Path | None) -> None:
    """Fail before the evaluations, not after them."""
    if key_file and key_file.resolve().is_relative_to(out.resolve()):
        raise InputError(f"The key file {key_file} would lie inside the result folder. Keep it elsewhere.")
    inputs = {job.context.path(entry.path).resolve() for entry in job.inputs} | {store and store.resolve()}
    for name in (*_OWN_FILES, *_KINDS_FILES):
        if (out / name).resolve() in inputs:
            raise InputError(f"{out / name} is an input, and the result would replace it. Choose another --out.")
    existed = out.exists()
    write_atomic(out / ".writable", b"")
    with suppress(OSError):  # another run may be doing the same
        (out / ".writable").unlink()
        if not existed:
            out.rmdir()


def write(saved: Saved, kind_files: dict[str, bytes]) -> Saved:
    """Write the documents together, so that a full disk leaves an earlier result whole, and then the reports."""
    from rtalloc.reports import write_reports

    files = {
        "case.json": saved.case.model_dump_json(indent=1).encode(),
        "findings.json": saved.findings.model_dump_json().encode(),
        "points.csv": csv_bytes(["name", "amount", "value"], saved.points),
        "allocation.csv": _allocation_csv(saved.result.allocation),
        **kind_files,
    }
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    result = saved.result.model_copy(update={"hashes": hashes})
    result.result_hash = result.own_hash()
    stale = _earlier_files(saved.folder) - set(files)
    files["result.json"] = result.model_dump_json(indent=1).encode()
    write_together({saved.folder / name: content for name, content in files.items()})
    for name in stale:  # an earlier report or plan must never lie beside a newer result
        with suppress(OSError):
            (saved.folder / name).unlink()
    saved = dataclasses.replace(saved, result=result)
    write_reports(saved)
    return saved


def _earlier_files(out: Path) -> set[str]:
    with suppress(InputError):
        return {*_REPORTS, *set(_KINDS_FILES).intersection(read_saved(out).result.hashes)}
    return set(_REPORTS)


def _allocation_csv(shares: list[Share]) -> bytes:
    """Give each detail that is a single value a column."""
    keys = dict.fromkeys(key for share in shares for key in share.detail if key not in ("name", "amount", "value"))
    single = [key for key in keys if not any(isinstance(share.detail.get(key), list | dict) for share in shares)]
    rows = [[share.name, share.amount, share.value, *(share.detail.get(key) for key in single)] for share in shares]
    return csv_bytes(["name", "amount", "value", *single], rows)
