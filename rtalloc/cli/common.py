"""Options and printing that the commands share. Text is never read as markup."""

import json
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

if TYPE_CHECKING:
    from rich.status import Status

    from rtalloc.core.load import Options
    from rtalloc.notices import Notice
    from rtalloc.report.blocks import Block

CaseArgument = Annotated[Path, typer.Argument(metavar="CASE", help="The case file.", show_default=False)]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document, and nothing else.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the case. May be repeated.")
]
StoreOption = Annotated[
    Path | None, typer.Option("--store", metavar="FILE", help="The evaluation store. By default, beside the case.")
]
JournalOption = Annotated[
    Path | None, typer.Option("--journal", metavar="FILE", help="A centre's journal. By default, beside the case.")
]

_LOG_INTERVAL_S = 5


def options(overrides: list[str] | None = None, **more: Any) -> "Options":
    from rtalloc.core.load import Options

    return Options(overrides or (), announce=note, **more)


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str) -> None:
    console().print(text, soft_wrap=True)


def note(text: str, style: str = "") -> None:
    console(stderr=True).print(text, style=style, soft_wrap=True)


def warn(text: str) -> None:
    note(f"Warning: {text}", "yellow")


@contextmanager
def warnings_shown() -> "Iterator[list[Notice]]":
    """Gather the warnings of the block, and print them as it ends."""
    from rtalloc.notices import gathered

    with gathered() as notices:
        try:
            yield notices
        finally:
            for notice in notices:
                warn(str(notice))


def print_json(document: Any) -> None:
    from rtalloc.formats.plain import plain

    print(json.dumps(plain(document), indent=1, allow_nan=False))


def show(blocks: "Sequence[Block]") -> None:
    from rtalloc.report.render.terminal import print_blocks

    print_blocks(console(), list(blocks))


class Activity:
    """Shows what is going on, with the time: as a live line, or else as a line now and then in a log."""

    def __init__(self, live_line: "Status | None") -> None:
        self._live_line = live_line
        self._began = time.monotonic()
        self._due = {"step": 0.0, "count": 0.0}

    def step(self, text: str) -> None:
        self._show(text, "step")

    def count(self, text: str) -> None:
        """The search's count gets a line of its own in a log, however short the run."""
        self._show(text, "count")

    def _show(self, text: str, stream: str) -> None:
        now = time.monotonic()
        line = f"{text.rstrip()} ({now - self._began:.0f} s)"
        if self._live_line:
            self._live_line.update(Text(line))
        elif now >= self._due[stream]:
            self._due[stream] = now + _LOG_INTERVAL_S
            note(line)


@contextmanager
def activity() -> Iterator[Activity]:
    if sys.stderr.isatty():
        with console(stderr=True).status("Starting") as live_line:
            yield Activity(live_line)
    else:
        yield Activity(None)
