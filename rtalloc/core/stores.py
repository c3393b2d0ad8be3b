"""Looking after a store and its cache."""

import time
from contextlib import closing
from dataclasses import astuple, fields, replace
from pathlib import Path

from rtalloc.core.cache import cache_folder
from rtalloc.core.statement import Statement
from rtalloc.errors import InputError
from rtalloc.formats.files import write_atomic
from rtalloc.formats.sheets import csv_bytes
from rtalloc.notices import warn
from rtalloc.oracles.store import Entry, Store

_DAY_S = 86400


def entries(file: Path, name: str | None, amount: int | None, key: str | None) -> list[Entry]:
    with closing(Store(file, create=False)) as store:
        store.check()
        return [
            entry
            for entry in store.entries()
            if name in (None, entry.name) and amount in (None, entry.amount) and entry.key.startswith(key or "")
        ]


def export(file: Path, name: str | None, amount: int | None, key: str | None, out: Path | None) -> bytes:
    """Return the points as CSV, and write that to `out` if it is given."""
    headings = [field.name for field in fields(Entry)]
    content = csv_bytes(headings, map(astuple, entries(file, name, amount, key)))
    if out and out.exists() and out.samefile(file):
        raise InputError(f"{out} is the store itself. Name another file.")
    if out:
        write_atomic(out, content)
    return content


def forget(file: Path, name: str | None, amount: int | None, key: str | None, everything: bool) -> int:
    """Return how many points were deleted, less the values that corrections had replaced."""
    if name is None and amount is None and not key and not everything:
        raise InputError("Say what to forget: --name, --amount, --key or --all.")
    chosen = entries(file, name, amount, key)
    if not chosen and not everything:
        raise InputError(f"{file} holds no such point. `rtalloc store list {file}` shows what it holds.")
    with closing(Store(file, create=False)) as store:
        store.forget(chosen)
    return sum(not entry.replaced for entry in chosen)


def adopt_former_points(stated: Statement, store: Store, keeps: bool) -> Statement:
    """Move the points that an earlier release stored to today's keys, or without `keeps` read them where they are."""
    players = []
    count = 0
    for player in stated.players:
        former = store.points(player.former_key) if player.former_key else {}
        if former and keeps:
            store.move(player.former_key, player.key)
            count += len(former)
        elif former and not store.points(player.key):
            player = replace(player, key=player.former_key)
            count += len(former)
        players.append(player)
    if count:
        warn(
            f"The points that an earlier release stored ({count}) {'are' if keeps else 'will be'} adopted for the "
            "command's files as they are now. If one of those was edited since, change `version` in the case."
        )
    return replace(stated, players=players)


def prune(file: Path, days: float) -> list[int]:
    """Delete the cached arrays that no run has used for this long, and return their sizes in bytes."""
    if not file.exists() and not cache_folder(file).is_dir():
        raise InputError(f"{file} is missing. Name a store's file.")
    sizes_bytes = []
    for path in cache_folder(file).glob("*.npz"):
        unused_days = (time.time() - path.stat().st_mtime) / _DAY_S
        if not days or unused_days > days:
            sizes_bytes.append(path.stat().st_size)
            path.unlink()
    return sizes_bytes
