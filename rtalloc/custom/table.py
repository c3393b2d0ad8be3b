"""The `table` kind: known values, one row a player and one column an amount."""

from functools import partial
from typing import NamedTuple

from rtalloc.core.contract import Kind, copy_sample
from rtalloc.core.inputs import Inputs, Source
from rtalloc.core.settings import CasePath
from rtalloc.core.statement import Player, Statement
from rtalloc.custom.checks import TABLE
from rtalloc.custom.estimate import Estimates, load_estimates
from rtalloc.custom.listed import BudgetSettings, budget_statement, describe
from rtalloc.formats.files import content_key
from rtalloc.formats.sheets.curves import read_curves
from rtalloc.oracles.point import Point

# A small table is searched like any oracle, so that methods can be compared on it. A large one is just solved.
_SEARCHED_VALUES = 10_000


class Table(NamedTuple):
    """Each holds values by name and amount."""

    rows: dict[str, dict[int, float]]
    estimates: Estimates


class TableSettings(BudgetSettings):
    table: CasePath


def _load(settings: TableSettings, source: Source) -> Table:
    path = source.context.path(settings.table)
    values = source.read(read_curves, path, settings.encoding)
    source.enter(path, "table")
    return Table(values, load_estimates(settings.estimate, values, settings.encoding, source))


def _look_up(values: dict[int, float], amount: int) -> Point:
    return Point(values[amount])


def _state(inputs: Inputs[TableSettings, Table]) -> Statement:
    is_large = sum(map(len, inputs.data.rows.values())) > _SEARCHED_VALUES
    is_known = is_large and inputs.settings.method in ("guided", "exhaustive")
    players = []
    for name, row in inputs.data.rows.items():
        key = "" if is_known else content_key("table", name, row)
        estimate = inputs.data.estimates.get(name, {})
        players.append(Player(name, min(row), max(row), partial(_look_up, row), key, estimate=estimate))
    return budget_statement(inputs.settings, players, values="known" if is_known else "free")


KIND = Kind(
    TableSettings,
    _load,
    _state,
    describe=describe,
    checks=TABLE,
    sample=partial(copy_sample, "rtalloc.custom.sample", "table"),
)
