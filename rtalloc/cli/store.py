"""`rtalloc store`: the stored points, and the cache beside them."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from rtalloc.cli import common
from rtalloc.cli.common import JsonOption

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="The store.")]
NameOption = Annotated[str | None, typer.Option("--name", help="Only this player's points.")]
AmountOption = Annotated[int | None, typer.Option("--amount", help="Only points at this amount.")]
KeyOption = Annotated[str | None, typer.Option("--key", help="Only points whose key starts like this.")]


def list_(
    file: FileArgument,
    name: NameOption = None,
    amount: AmountOption = None,
    key: KeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the stored points, with the values that corrections replaced."""
    from rtalloc.core import stores
    from rtalloc.report.blocks import Column, Table

    entries = stores.entries(file, name, amount, key)
    if as_json:
        common.print_json({"points": [asdict(entry) for entry in entries]})
        return
    rows: list[list[Any]] = []
    for entry in sorted(entries, key=lambda entry: (entry.name, entry.key, entry.amount)):
        history = "replaced" if entry.replaced else ""
        rows.append([entry.name, entry.amount, f"{entry.value:.10g}", entry.key[:8], entry.recorded[:16], history])
    columns = [Column(label=label) for label in ("Name", "Amount", "Value", "Key", "Recorded (UTC)", "History")]
    title = f"Points in {file}: {sum(not entry.replaced for entry in entries)}"
    common.show([Table(title=title, columns=columns, rows=rows)])


def export(
    file: FileArgument,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="By default, standard output.")] = None,
    name: NameOption = None,
    amount: AmountOption = None,
    key: KeyOption = None,
) -> None:
    """Write the stored points and their history as CSV."""
    from rtalloc.core import stores

    content = stores.export(file, name, amount, key, out)
    if out is None:
        sys.stdout.buffer.write(content)
    else:
        common.note(f"Points written to {out}.")


def forget(
    file: FileArgument,
    name: NameOption = None,
    amount: AmountOption = None,
    key: KeyOption = None,
    everything: Annotated[bool, typer.Option("--all", help="Forget every point.")] = False,
) -> None:
    """Delete points, with their history, so that they are evaluated again."""
    from rtalloc.core import stores

    common.say(f"Points forgotten: {stores.forget(file, name, amount, key, everything)}")


def prune(
    file: FileArgument,
    days: Annotated[
        float, typer.Option(metavar="N", min=0, help="Keep what a run used this recently. 0 keeps nothing.")
    ] = 30,
) -> None:
    """Delete old intermediate arrays from the cache beside a store. Points stay, and a run makes the arrays anew."""
    from rtalloc.core import stores

    sizes_bytes = stores.prune(file, days)
    common.say(f"Cached files deleted: {len(sizes_bytes)} ({sum(sizes_bytes) / 1e6:.1f} MB)")
