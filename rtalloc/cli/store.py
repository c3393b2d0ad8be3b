"""`rtalloc store`"""

import sys
from contextlib import closing
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtalloc.cli import common
from rtalloc.cli.common import JsonOption
from rtalloc.errors import InputError

if TYPE_CHECKING:
    from rtalloc.oracles.store import Entry

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="The store.")]
NameOption = Annotated[str | None, typer.Option("--name", help="Only this player's points.")]
AmountOption = Annotated[int | None, typer.Option("--amount", help="Only points at this amount.")]
KeyOption = Annotated[str | None, typer.Option("--key", help="Only points whose key starts like this.")]


def _entries(file: Path, name: str | None, amount: int | None, key: str | None) -> "list[Entry]":
    from rtalloc.oracles.store import Store

    with closing(Store(file, create=False)) as store:
        store.check()
        return [
            entry
            for entry in store.entries()
            if name in (None, entry.name) and amount in (None, entry.amount) and entry.key.startswith(key or "")
        ]


def list_(
    file: FileArgument,
    name: NameOption = None,
    amount: AmountOption = None,
    key: KeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the stored points, with the values that corrections replaced."""
    from rtalloc.formats.findings import Column, Table

    entries = _entries(file, name, amount, key)
    if as_json:
        common.print_json({"points": [asdict(entry) for entry in entries]})
        return
    rows = [
        (each.name, each.amount, f"{each.value:.10g}", each.key[:8], each.recorded[:16], "replaced" * each.replaced)
        for each in sorted(entries, key=lambda each: (each.name, each.key, each.amount))
    ]
    columns = [Column(label=label) for label in ("Name", "Amount", "Value", "Key", "Recorded (UTC)", "History")]
    title = f"Points in {file}: {sum(not entry.replaced for entry in entries)}"
    common.show([Table(title=title, columns=columns, rows=[list(row) for row in rows])])


def export(
    file: FileArgument,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="By default, standard output.")] = None,
    name: NameOption = None,
    amount: AmountOption = None,
    key: KeyOption = None,
) -> None:
    """Write the stored points and their history as CSV."""
    from rtalloc.formats.files import write_atomic
    from rtalloc.formats.sheets import csv_bytes
    from rtalloc.oracles.store import Entry

    content = csv_bytes([field.name for field in fields(Entry)], map(astuple, _entries(file, name, amount, key)))
    if out is None:
        sys.stdout.buffer.write(content)
    elif out.exists() and out.samefile(file):
        raise InputError(f"{out} is the store itself. Name another file.")
    else:
        write_atomic(out, content)


def forget(
    file: FileArgument,
    name: NameOption = None,
    amount: AmountOption = None,
    key: KeyOption = None,
    everything: Annotated[bool, typer.Option("--all", help="Forget every point.")] = False,
) -> None:
    """Delete points, with their history, so that they are evaluated again."""
    from rtalloc.oracles.store import Store

    if name is None and amount is None and not key and not everything:
        raise InputError("Say what to forget: --name, --amount, --key or --all.")
    if not (entries := _entries(file, name, amount, key)) and not everything:
        raise InputError(f"{file} holds no such point. `rtalloc store list {file}` shows what it holds.")
    with closing(Store(file, create=False)) as store:
        store.forget(entries)
    common.say(f"Points forgotten: {sum(not entry.replaced for entry in entries)}")
