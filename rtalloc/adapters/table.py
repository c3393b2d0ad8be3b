"""The `table` kind: known values, one row a player and one column an amount."""

from dataclasses import dataclass

from rtalloc.adapters.base import Context, Player
from rtalloc.adapters.outside import BudgetJob, BudgetSettings
from rtalloc.adapters.settings import CasePath
from rtalloc.formats.files import content_key
from rtalloc.formats.sheets.curves import read_curves
from rtalloc.oracles.point import Point

# A small table is searched like any oracle, so that methods can be compared on it. A large one is just solved.
_SEARCHED_VALUES = 10_000


class TableSettings(BudgetSettings):
    table: CasePath


@dataclass(frozen=True)
class _LookUp:
    values: dict[int, float]

    def __call__(self, amount: int) -> Point:
        return Point(self.values[amount])


class TableJob(BudgetJob[TableSettings]):
    settings_model = TableSettings
    sample = "table"
    values = "free"

    def __init__(self, settings: TableSettings, context: Context) -> None:
        super().__init__(settings, context)
        path = context.path(settings.table)
        curves = read_curves(path)
        self.add_input(path, "table")
        value_range = settings.value_range or (None, None)
        is_large = sum(map(len, curves.values())) > _SEARCHED_VALUES
        self.all_known = is_large and settings.method in ("guided", "exhaustive")
        self.players = []
        for name, values in curves.items():
            key = "" if self.all_known else content_key("table", name, values)
            self.players.append(Player(name, min(values), max(values), _LookUp(values), key, value_range))
