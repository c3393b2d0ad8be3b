"""What the kinds with listed players and the user's own values share: `table`, `command` and `manual`."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from rtalloc import limits
from rtalloc.core.contract import Description, Solved, WhatIf, against_equal_shares
from rtalloc.core.inputs import Source
from rtalloc.core.records.saved import Terms
from rtalloc.core.settings import Budget, CasePath, CaseSettings, Count, NonNegative, Positive, Settings, Shape
from rtalloc.core.statement import Player, Statement
from rtalloc.custom.estimate import load_estimates
from rtalloc.formats.files import content_key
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
    estimate: CasePath | None = None
    """Rough values that steer the search, laid out as a table or as `rtalloc store export` writes them."""
    relative_tolerance: Annotated[NonNegative, Field(lt=1)] = 0.0
    """Stop at a gap of this share of the optimum: 0.01 is 1%."""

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


def budget_statement(settings: BudgetSettings, players: Sequence[Player], **more: Any) -> Statement:
    terms = Terms(value="cost" if settings.goal == "min" else "payoff", unit=settings.unit)
    players = [replace(player, value_range=settings.value_range or (None, None)) for player in players]
    return Statement(
        players,
        settings.budget,
        terms,
        settings.goal,
        settings.spend,
        relative_tolerance=settings.relative_tolerance,
        **more,
    )


def describe(solved: Solved, what_if: WhatIf | None) -> Description:
    """The values can be of any size: show about five figures of the largest."""
    largest = max(abs(share.value or 0) for share in solved.shares) or 10
    digits = min(max(4 - math.floor(math.log10(largest)), 0), 20)
    terms = solved.curves.stated.terms.model_copy(update={"digits": digits})
    return replace(against_equal_shares(solved, what_if), terms=terms)


def load_listed(
    settings: ListedSettings, source: Source, oracle_of: Callable[[str], Command | None] = lambda name: None
) -> tuple[Player, ...]:
    hashes_of = cache(partial(_enter_dependency, source))
    names = dict.fromkeys(listed.name for listed in settings.players)
    estimates = load_estimates(settings.estimate, names, settings.encoding, source)
    players = []
    for listed in settings.players:
        oracle = oracle_of(listed.name)
        dependencies = [fill_in(path, name=listed.name) for path in (*settings.depends_on, *listed.depends_on)]
        hashes = [hashes_of(source.context.path(path)) for path in dependencies]
        key = content_key(settings.kind, oracle and oracle.arguments, settings.version, listed.name, hashes)
        players.append(
            Player(
                listed.name,
                listed.lower,
                listed.upper,
                oracle,
                key,
                shape=listed.shape,
                weight=listed.weight,
                estimate=estimates.get(listed.name, {}),
            )
        )
    return tuple(players)


def _enter_dependency(source: Source, path: Path) -> list[str]:
    """Enter a file, or all the files of a folder, in the audit trail. Return their hashes."""
    files = [path]
    if path.is_dir():
        files = [file for file in sorted(path.rglob("*")) if file.is_file() and "__pycache__" not in file.parts]
    return [source.enter(file, "dependency").sha256 for file in files]
