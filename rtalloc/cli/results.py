"""`rtalloc verify`, `report` and `diff`: what can be done with a saved result, with no evaluation."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtalloc.cli import common

if TYPE_CHECKING:
    from rtalloc.core.checks.check import Check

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
    journal: common.JournalOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Check a result against its inputs, with code apart from the optimisers. Exit 1 if anything differs."""
    from rtalloc.core import results

    checks = results.verify(folder, key, journal)
    failed = sum(check.status == "failed" for check in checks)
    if as_json:
        common.print_json({"format": 1, "ok": not failed, "checks": [dataclasses.asdict(check) for check in checks]})
    else:
        _print_checks(checks)
    if failed:
        common.note(f"Verification failed: {failed} of the checks found a difference. Do not use this result.", "red")
        raise typer.Exit(1)


def _print_checks(checks: "list[Check]") -> None:
    from rtalloc.report.text import counted, printable

    console = common.console()
    for status, (mark, style) in _MARKS.items():
        for check in checks:
            if check.status == status:
                console.print(f"{mark:<12}{printable(check.subject)}", style=style, soft_wrap=True)
                for line in printable(check.detail).splitlines():
                    common.say(f"{'':<14}{line}")
    statuses = [check.status for check in checks]
    if "failed" not in statuses:
        summary = f"No difference found: {counted(statuses.count('passed'), 'check')} passed"
        if "skipped" in statuses:
            summary += f", and {statuses.count('skipped')} could not be made"
        common.say(f"\n{summary}.")


def report(folder: FolderArgument) -> None:
    """Write a result's HTML, PDF and xlsx reports again. Nothing is evaluated, and no input is read."""
    from rtalloc.core.results import redraw

    redraw(folder)
    common.say(f"Report: {folder / 'report.html'}, with report.pdf and report.xlsx beside it")


def diff(
    before: Annotated[Path, typer.Argument(metavar="DIR", help="The earlier result folder.")],
    after: Annotated[Path, typer.Argument(metavar="DIR", help="The later one.")],
    as_json: common.JsonOption = False,
) -> None:
    """Compare two results: who changed, and which settings and inputs differ."""
    from rtalloc.core import results
    from rtalloc.core.pages.diff import diff_blocks

    earlier = results.read_result(before)
    later = results.read_result(after)
    difference = results.diff(earlier, later)
    if as_json:
        common.print_json(difference)
    else:
        common.show(diff_blocks(difference, later.saved.case.terms))
