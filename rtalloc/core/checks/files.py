"""Whether the folder's files, the inputs and the case file are still what the result was made from."""

import csv
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

from rtalloc.core.checks.check import Check, close, compared, skipped
from rtalloc.core.records.saved import REPORTS, Saved
from rtalloc.errors import InputError
from rtalloc.formats.files import decode_text, file_sha256, read_bytes
from rtalloc.formats.sheets import unguard
from rtalloc.limits import SAVED_FILE_BYTES

_ALWAYS_HASHED = ("case.json", "points.csv", "allocation.csv", "findings.json")


def check_hashes(saved: Saved) -> Check:
    return compared("The result's files match their hashes", _hash_differences(saved))


def _hash_differences(saved: Saved) -> Iterator[str]:
    result = saved.result
    if result.own_hash() != result.result_hash:
        yield f"result.json was edited: its content no longer has the hash {result.result_hash[:12]}."
    for name in _ALWAYS_HASHED:
        if name not in result.hashes:
            yield f"result.json holds no hash of {name}."
    for name, digest in result.hashes.items():
        if Path(name).name != name:
            yield f"result.json lists {name}, which is not in its folder."
            continue
        change = _change(saved.folder / name, digest)
        if change:
            yield f"{name} {change}."


def check_reports(saved: Saved) -> Iterator[Check]:
    """A report that is not there misleads nobody, so only one that is there can fail."""
    subject = "The reports are as they were drawn from this result"
    advice = "`rtalloc report` draws the reports anew."
    record_file = saved.folder / "reports.json"
    record = json.loads(read_bytes(record_file, SAVED_FILE_BYTES)) if record_file.is_file() else None
    present = [name for name in REPORTS if (saved.folder / name).is_file()]
    if not present:
        yield skipped(subject, f"There are none. {advice}")
        return
    differences = list(_report_differences(saved, present, record))
    if differences:
        yield compared(f"{subject} ({len(present)})", [*differences, advice])
    elif record:
        yield Check(f"{subject} ({len(present)})", "passed")
    else:
        yield skipped(subject, f"reports.json is missing. {advice}")


def _report_differences(saved: Saved, names: list[str], record: dict[str, Any] | None) -> Iterator[str]:
    """`record` is reports.json."""
    own_hash = saved.result.result_hash
    for name in names:
        change = record and _change(saved.folder / name, record["hashes"][name])
        if change:
            yield f"{name} {change}. Keep a signed or annotated copy under another name."
        may_be_glyphs = name == "report.pdf" and saved.findings.finished_pages  # such a PDF need not hold it as text
        if not _quotes(saved.folder / name, own_hash) and not may_be_glyphs:
            yield f"{name} belongs to another result: it does not quote the hash {own_hash[:12]}."
    if record and record["result_hash"] != own_hash:
        yield f"They show the result {record['result_hash'][:12]}, not {own_hash[:12]}."


def _quotes(report: Path, result_hash: str) -> bool:
    if report.suffix != ".xlsx" or not zipfile.is_zipfile(report):
        return result_hash.encode() in read_bytes(report, SAVED_FILE_BYTES)
    with suppress(zipfile.BadZipFile, zlib.error), zipfile.ZipFile(report) as book:
        parts = [part for part in book.infolist() if part.file_size <= SAVED_FILE_BYTES]
        return any(result_hash.encode() in book.read(part) for part in reversed(parts))
    return False


def missing_case(saved: Saved) -> Check:
    relative = saved.case.case_file_from_result
    places = [os.path.normpath(saved.folder.resolve() / relative)] if relative else []
    looked = " or at ".join(dict.fromkeys([*places, saved.case.case_file]))
    advice = "The inputs are found from it. Put it back with them, or move the case and the result together."
    return Check("The case file", "failed", f"It is missing: there is none at {looked}.\n{advice}")


def input_path(saved: Saved, recorded: str) -> Path:
    """Inputs are recorded by their path from the case. One that it names absolutely stays put when the case moves."""
    original = Path(os.path.normpath(Path(saved.case.case_file).parent / recorded))
    if not saved.path(recorded).is_file() and _lies_in_named_path(original, saved.case.settings):
        return original
    return saved.path(recorded)


def _lies_in_named_path(path: Path, setting: Any) -> bool:
    if isinstance(setting, str):
        named = Path.home() / setting[2:] if setting.startswith("~/") else Path(setting)
        return named.is_absolute() and path.is_relative_to(os.path.normpath(named))
    parts = list(setting.values()) if isinstance(setting, dict) else setting
    return isinstance(parts, list) and any(_lies_in_named_path(path, part) for part in parts)


def check_inputs(saved: Saved) -> Check:
    earlier = {entry.sha256: entry.path for entry in saved.case.inputs}
    differences = []
    for entry in saved.case.inputs:
        path = input_path(saved, entry.path)
        change = _change(path, entry.sha256, earlier)
        if change:
            owner = f" of {entry.player}" if entry.player else ""
            differences.append(f"{path} ({entry.role}{owner}) {change}.")
    return compared(f"The input files are unchanged ({len(saved.case.inputs)})", differences)


def _change(path: Path, digest: str, earlier: dict[str, str] | None = None) -> str:
    """Say what has happened to a file, if anything. `earlier` holds the saved paths, by hash."""
    if not path.is_file():
        return "is missing"
    try:
        now = file_sha256(path)
    except InputError:
        return "cannot be read"
    if now == digest:
        return ""
    if earlier and now in earlier:
        return f"was swapped: it now has the content that {earlier[now]} had"
    return f"has changed: its SHA-256 was {digest[:12]}, and is {now[:12]}"


def completed(then: Any, now: Any, typed: Any) -> Any:
    """Give saved settings today's default for each key that they lack, unless the case file has `typed` that key."""
    if isinstance(then, list) and isinstance(now, list) and isinstance(typed, list) and len(then) == len(now):
        return list(map(completed, then, now, typed))
    if not (isinstance(then, dict) and isinstance(now, dict)):
        return then
    typed = typed if isinstance(typed, dict) else {}
    added = {key: value for key, value in now.items() if key not in typed}
    return added | {key: completed(value, now.get(key), typed.get(key)) for key, value in then.items()}


def check_settings(then: dict[str, Any], now: dict[str, Any]) -> Check:
    return compared("The saved settings are the case file's", _setting_differences(then, now, ""))


def _setting_differences(then: Any, now: Any, key: str) -> Iterator[str]:
    if isinstance(then, list) and isinstance(now, list):
        then = dict(enumerate(then))
        now = dict(enumerate(now))
    if isinstance(then, dict) and isinstance(now, dict):
        for name in then | now:
            yield from _setting_differences(then.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif then != now:
        yield f"{key} is {json.dumps(then):.80} in case.json, but {json.dumps(now):.80} by the case file."


def check_allocation_sheet(saved: Saved) -> Iterator[Check]:
    path = saved.folder / "allocation.csv"
    try:
        rows = list(csv.DictReader(io.StringIO(decode_text(read_bytes(path, SAVED_FILE_BYTES), path))))
    except csv.Error as error:
        raise InputError(f"{path} is damaged or was edited ({error}).") from error
    differences = []
    for row, share in zip_longest(rows, saved.result.allocation):
        if row is None or share is None:
            differences.append(f"It has {len(rows)} rows, for {len(saved.result.allocation)} shares in result.json.")
            break
        expected = share.detail | {"name": share.name, "amount": share.amount, "value": share.value}
        differences += [
            f"{share.name}: {column} is {row[column] or 'empty'} in allocation.csv, but {value} in result.json."
            for column, value in expected.items()
            if (column in row or column not in share.detail) and not _same_cell(row[column], value)
        ]
    yield compared("allocation.csv agrees with result.json", differences)


def _same_cell(text: str, value: Any) -> bool:
    if isinstance(value, str):
        return unguard(text) == value
    if isinstance(value, bool | list | dict):
        return True  # these have no one spelling in a sheet
    return close(float(text) if text else None, value, absolute=0)
