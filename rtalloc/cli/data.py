"""`rtalloc data`: public data sets."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from rtalloc.cli.common import say


def fetch(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The data set: cort-prostate (1.9 GB).")],
    source: Annotated[
        str | None, typer.Option(metavar="ZIP|ADDRESS", help="A zip file on this computer, or another http(s) address.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to unpack it.")] = Path("cort_data"),
    sha256: Annotated[str | None, typer.Option(metavar="HASH", help="Refuse a zip with any other checksum.")] = None,
) -> None:
    """Download a public data set and unpack it, with a case file that plans it."""
    from rtalloc.arc.files.fetch import fetch_data_set

    fetched = fetch_data_set(name, source, out, sha256, _progress_bar)
    if fetched.sha256:
        say(f"Unpacked a zip with SHA-256 {fetched.sha256}")
    say(f"{fetched.folder} holds {fetched.structures} structures and {fetched.matrices} dose matrices.")
    say("The CORT dataset is by Craft et al. (2014), doi:10.5524/100110.")
    say(f"Next: rtalloc run {fetched.case_file}")


@contextmanager
def _progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn

    columns = (label, BarColumn(), DownloadColumn(), TransferSpeedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(file=sys.stderr)) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)
