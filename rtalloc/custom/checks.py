"""The kinds whose case file states the problem. Every saved value of a `table` is read again."""

from collections.abc import Iterator
from typing import Any

from rtalloc.core.checks.check import Check, Checks, close, compared, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.formats.sheets.curves import read_curves


def _values(saved: Saved) -> Iterator[Check]:
    table = read_curves(saved.path(saved.case.settings["table"]), saved.case.settings["encoding"])
    yield compared("The players and their limits are the table's", _limit_differences(saved, table))
    yield compared("Every saved value is the table's", _value_differences(saved, table))
    yield trusted("The sheet reader", "The table is read by the same code as in the run.")


def _limit_differences(saved: Saved, table: dict[str, dict[int, float]]) -> Iterator[str]:
    in_table = {name: (min(values), max(values)) for name, values in table.items()}
    recorded = {player.name: (player.lower, player.upper) for player in saved.case.problem.players}
    for name in in_table | recorded:
        if in_table.get(name) != recorded.get(name):
            yield f"{name}: the limits are saved as {recorded.get(name)}, but the table gives {in_table.get(name)}."


def _value_differences(saved: Saved, table: dict[str, dict[int, float]]) -> Iterator[str]:
    shares = [(share.name, share.amount, share.value) for share in saved.result.allocation if share.value is not None]
    for name, amount, value in dict.fromkeys([*saved.points, *shares]):
        in_table = table.get(name, {}).get(amount)
        if not close(value, in_table, absolute=0):
            yield f"{name} at {amount} is saved as {value!r}, but the table has {in_table!r}."


def _problem(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: settings[key] for key in ("budget", "spend", "goal", "value_range")}


TABLE = Checks(values=_values, problem=_problem)
LISTED = Checks(problem=_problem)
