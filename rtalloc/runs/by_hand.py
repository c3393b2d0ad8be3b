"""`rtalloc ask` and `rtalloc tell`: the loop's two halves, for a person to join."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from rtalloc.adapters.base import Job
from rtalloc.adapters.curves import Curves, Solution
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.sheets import read_sheet
from rtalloc.formats.sheets.curves import NAME_ALIASES
from rtalloc.oracles.point import Point
from rtalloc.oracles.store import Store

Told = tuple[str, str, int, float]  # where it was typed, name, amount, value


def next_points(job: Job[Any], store: Store | None, count: int) -> tuple[list[tuple[str, int]], Solution, Curves]:
    """Return the most useful points, and the best allocation so far. Asking changes nothing."""
    names = [player.name for player in job.players]
    curves = Curves(job, names, store, None)
    with closing(curves.study()) as study:
        solution = curves.solution(study.result())
        return [(names[player], amount) for player, amount in study.ask(count)], solution, curves


def read_told(path: Path) -> Iterator[Told]:
    """Read a sheet of values. A row whose value is still empty is passed over."""
    for row in read_sheet(path, ["name", "amount", "value"], aliases=NAME_ALIASES).rows:
        if not row.blank("value"):
            yield f"{path}, row {row.line}", row.text("name"), row.integer("amount"), row.number("value")


def record(job: Job[Any], store: Store, told: list[Told]) -> list[float | None]:
    """Store all of the values or none, and return those that they replace."""
    players = {player.name: player for player in job.players}
    values: dict[tuple[str, int], float] = {}
    for place, name, amount, value in told:
        if name not in players:
            raise InputError(f"{place}: there is no {job.terms.player} '{name}'. {suggestion(name, players)}")
        if not (player := players[name]).lower <= amount <= player.upper:
            raise InputError(
                f"{place}: {name} cannot have {amount}. Give an amount from {player.lower} to {player.upper}."
            )
        if values.setdefault((name, amount), value) != value:
            raise InputError(f"{place}: {name} at {amount} already has the value {values[name, amount]:g}. Keep one.")
    kind = job.settings.kind
    return store.correct([(players[name].key, amount, Point(value), name, kind) for _, name, amount, value in told])
