"""What the kinds with listed players and the user's own values share: `table`, `command` and `manual`."""

import math
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import Field, field_validator, model_validator

from rtalloc import limits
from rtalloc.adapters.base import Context, Job, Player, Settlement, copy_sample
from rtalloc.adapters.curves import Curves, Solution
from rtalloc.adapters.settings import Budget, CasePath, CaseSettings, Count, Positive, Settings, Shape
from rtalloc.formats.files import content_key
from rtalloc.formats.saved import Terms
from rtalloc.oracles.command import Command, fill_in


class BudgetSettings(CaseSettings):
    budget: Budget
    goal: Literal["min", "max"] = "min"
    """`min` for costs, `max` for payoffs."""
    spend: Literal["all", "at-most"] = "all"
    value_range: tuple[float, float] | None = None
    """Known bounds on any value; either may be infinite. They spare evaluations."""
    unit: str = ""
    """The values' unit, for the report."""

    @field_validator("value_range")
    @classmethod
    def _in_order(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and not ends[0] < ends[1]:
            raise ValueError("give the lowest possible value, then the highest")
        return ends


class ListedPlayer(Settings):
    name: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
    lower: Count = 0
    upper: Count
    shape: Shape | None = None
    weight: Positive | None = None
    depends_on: list[CasePath] = []

    @model_validator(mode="after")
    def _in_order(self) -> "ListedPlayer":
        if self.lower > self.upper:
            raise ValueError(f"lower is {self.lower}, above upper, {self.upper}. Correct one of them")
        return self


class ListedSettings(BudgetSettings):
    players: Annotated[list[ListedPlayer], Field(min_length=1, max_length=limits.PLAYERS)]
    depends_on: list[CasePath] = []
    """Files or folders whose content the values depend on. `{name}` stands for the player."""
    version: str = ""
    """Change it to set every stored value aside."""

    @field_validator("players")
    @classmethod
    def _distinct(cls, players: list[ListedPlayer]) -> list[ListedPlayer]:
        name, count = Counter(player.name for player in players).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} players are called '{name}'. Give each its own name")
        return players


B = TypeVar("B", bound=BudgetSettings)
L = TypeVar("L", bound=ListedSettings)


class BudgetJob(Job[B]):
    sample: str

    def __init__(self, settings: B, context: Context) -> None:
        super().__init__(settings, context)
        self.budget, self.goal, self.spend = settings.budget, settings.goal, settings.spend
        self.terms = Terms(value="cost" if settings.goal == "min" else "payoff", unit=settings.unit)

    def settle(self, solution: Solution, curves: Curves) -> Settlement:
        settlement = super().settle(solution, curves)
        # The values can be of any size: show about five figures of the largest.
        largest = max(abs(share.value or 0) for share in settlement.shares) or 10
        self.terms.digits = min(max(4 - math.floor(math.log10(largest)), 0), 20)
        return settlement

    @classmethod
    def write_sample(cls, folder: Path) -> None:
        copy_sample(cls.sample, folder)


class ListedJob(BudgetJob[L]):
    values = "outside"

    def __init__(self, settings: L, context: Context) -> None:
        super().__init__(settings, context)
        self._digests: dict[Path, list[str]] = {}
        self.players = []
        for listed in settings.players:
            oracle = self.oracle(listed.name)
            contents = [self._digest(path, listed.name) for path in (*settings.depends_on, *listed.depends_on)]
            key = content_key(settings.kind, oracle and oracle.arguments, settings.version, listed.name, contents)
            value_range = settings.value_range or (None, None)
            self.players.append(
                Player(listed.name, listed.lower, listed.upper, oracle, key, value_range, listed.shape, listed.weight)
            )

    def oracle(self, name: str) -> Command | None:
        return None

    def _digest(self, template: str, name: str) -> list[str]:
        path = self.context.path(fill_in(template, name=name))
        if path not in self._digests:
            files = [path]
            if path.is_dir():
                files = [file for file in sorted(path.rglob("*")) if file.is_file() and "__pycache__" not in file.parts]
            self._digests[path] = [self.add_input(file, "dependency").sha256 for file in files]
        return self._digests[path]
