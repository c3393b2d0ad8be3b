"""`rtalloc verify` and `rtalloc report`: what can be done with a saved result, with no evaluation."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtalloc.cli import common
from rtalloc.errors import InputError

if TYPE_CHECKING:
    from rtalloc.formats.saved import Saved
    from rtalloc.verify.checks import Check

FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.", show_default=False)]
_MARKS = {
    "passed": ("ok", ""),
    "failed": ("FAILED", "bold red"),
    "skipped": ("not checked", "yellow"),
    "trusted": ("on trust", "dim"),
}


def verify(
    folder: FolderArgument,
    key: Annotated[
        Path | None, typer.Option("--key", metavar="KEYFILE", help="The key file of a pseudonymised result.")
    ] = None,
    as_json: common.JsonOption = False,
) -> None:
    """Check a result against its inputs, with code apart from the optimisers. Exit 1 if anything differs."""
    checks = _checks(folder, key)
    failed = sum(check.status == "failed" for check in checks)
    if as_json:
        common.print_json({"format": 1, "ok": not failed, "checks": [dataclasses.asdict(check) for check in checks]})
    else:
        _print_checks(checks)
    if failed:
        common.note(f"Verification failed: {failed} of the checks found a difference. Do not use this result.", "red")
        raise typer.Exit(1)


def _checks(folder: Path, key: Path | None) -> "list[Check]":
    from rtalloc.formats.saved import NewerFormat, read_saved
    from rtalloc.runs.pseudonyms import restore
    from rtalloc.verify import frame
    from rtalloc.verify.checks import Check

    try:
        saved = read_saved(folder)
    except InputError as error:
        if isinstance(error, NewerFormat) or not any(
            (folder / name).is_file() for name in ("result.json", "case.json")
        ):
            raise
        return [Check("The result can be read", "failed", str(error))]
    restored = restore(saved, key) if key and saved.case.pseudonymised else None
    return frame.verify(saved, restored=restored, read_settings=_settings_today)


def _settings_today(saved: "Saved") -> dict[str, Any]:
    from rtalloc.formats.findings import plain
    from rtalloc.runs.case import load_settings

    return plain(load_settings(saved.case_file, saved.case.overrides).model_dump(by_alias=True))


def _print_checks(checks: "list[Check]") -> None:
    from rtalloc.reports.text import counted, printable

    console = common.console()
    for status, (mark, style) in _MARKS.items():
        for check in checks:
            if check.status == status:
                console.print(f"{mark:<12}{printable(check.subject)}", style=style, soft_wrap=True)
                for line in printable(check.detail).splitlines():
                    common.say(f"{'':<14}{line}")
    statuses = [check.status for check in checks]
    if "failed" not in statuses:
        passed, left = counted(statuses.count("passed"), "check"), statuses.count("skipped")
        common.say(f"\nNo difference found: {passed} passed" + (f", and {left} could not be made." if left else "."))


def report(folder: FolderArgument) -> None:
    """Write a result's HTML, PDF and xlsx reports again. Nothing is evaluated, and no input is read."""
    from rtalloc.formats.saved import read_saved
    from rtalloc.reports import write_reports
    from rtalloc.verify.records import check_hashes

    saved = read_saved(folder)
    hashes = check_hashes(saved)
    if hashes.status == "failed":  # the sign-off would quote a hash that the content does not have
        raise InputError(f"{folder} is not as it was saved. Restore it, or run the case again.\n{hashes.detail}")
    write_reports(saved)
    common.say(f"Report: {folder / 'report.html'}, with report.pdf and report.xlsx beside it")
