"""The kinds whose case file states the problem. Every saved value of a `table` is read again."""

from collections.abc import Iterator
from typing import Any

from rtalloc.core.checks.check import Check, Checks, close, compared, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.formats.sheets.curves import read_curves


def _values(saved: Saved) -> Iterator[Check]:
    curves = read_curves(saved.path(saved.case.settings["table"]), saved.case.settings["encoding"])
    spans = {name: (min(values), max(values)) for name, values in curves.items()}
    recorded = {player.name: (player.lower, player.upper) for player in saved.case.problem.players}
    yield compared(
        "The players and their limits are the table's",
        (
            f"{name}: the limits are saved as {recorded.get(name)}, but the table gives {spans.get(name)}."
            for name in spans | recorded
            if spans.get(name) != recorded.get(name)
        ),
    )
    shares = [(share.name, share.amount, share.value) for share in saved.result.allocation if share.value is not None]
    yield compared(
        "Every saved value is the table's",
        (
            f"{name} at {amount} is saved as {value!r}, but the table has {curves.get(name, {}).get(amount)!r}."
            for name, amount, value in dict.fromkeys([*saved.points, *shares])
            if not close(value, curves.get(name, {}).get(amount), absolute=0)
        ),
    )
    yield trusted("The sheet reader", "The table is read by the same code as in the run.")


def _problem(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: settings[key] for key in ("budget", "spend", "goal", "value_range")}


TABLE, LISTED = Checks(_values, _problem), Checks(problem=_problem)
