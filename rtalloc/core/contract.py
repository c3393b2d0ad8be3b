"""A kind is a value that holds a function for each step of a run. docs/contributing/architecture.md builds one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Generic

from rtalloc.core.checks.check import Checks
from rtalloc.core.curves import Curves, Solution
from rtalloc.core.inputs import D, Inputs, S, Source
from rtalloc.core.pages.shares import plain_pages
from rtalloc.core.records.record import Record
from rtalloc.core.records.saved import Saved, Share, Terms
from rtalloc.core.statement import Statement
from rtalloc.formats.files import write_atomic
from rtalloc.report.blocks import Findings


@dataclass(frozen=True)
class Solved(Generic[S, D]):
    """What each player gets. A stopped run can leave a share with no value and no detail."""

    curves: Curves[S, D]
    solution: Solution
    shares: Sequence[Share]  # under `curves.names`, which are pseudonyms if the user asked for them

    @property
    def inputs(self) -> Inputs[S, D]:
        return self.curves.inputs

    @property
    def amounts(self) -> list[int]:
        return [share.amount for share in self.shares]

    @property
    def objective(self) -> float | None:
        """That of the shares, once they all have a value."""
        values = [share.value for share in self.shares if share.value is not None]
        return self.curves.score(values) if len(values) == len(self.shares) else None


WhatIf = Callable[[Inputs], Solved]  # solves changed inputs; raises an InputError if they allow no allocation


@dataclass(frozen=True)
class Description:
    """A solution as typed data. Records and files call players by `curves.names`."""

    baselines: Mapping[str, Sequence[int]] = field(default_factory=dict)  # allocations to compare with, by label
    analysis: Record | None = None  # its fields that were set join `analysis` in result.json
    summary: Record | None = None  # its fields that were set join result.json itself
    evidence: Record | None = None  # whatever else the pages need; they find it in `saved.findings.evidence`
    files: Mapping[str, bytes] = field(default_factory=dict)  # for the result folder, by fixed name
    slow_files: Callable[[], Mapping[str, bytes]] = dict  # more of them, which a draft goes without
    terms: Terms | None = None  # in place of the stated ones
    superseded: bool = False  # a later stage replaced the allocation, so nobody asks what one more item would do


def settled(curves: Curves[S, D], solution: Solution) -> Solved[S, D]:
    """Give each player the solution's amount, with the oracle's value and detail."""
    shares = []
    for player, (name, amount) in enumerate(zip(curves.names, solution.amounts, strict=True)):
        point = curves.known(player).get(amount)
        if point:
            shares.append(Share(name=name, amount=amount, value=point.value, detail=point.detail))
        else:
            shares.append(Share(name=name, amount=amount, value=None, detail={}))
    return Solved(curves, solution, shares)


def search(curves: Curves[S, D]) -> Solved[S, D]:
    return settled(curves, curves.search())


def against_equal_shares(solved: Solved, what_if: WhatIf | None) -> Description:
    return Description({"Equal shares": solved.curves.equal_shares()})


@dataclass(frozen=True)
class Kind(Generic[S, D]):
    settings: type[S]
    load: Callable[[S, Source], D]  # the only step that reads the case's files
    state: Callable[[Inputs[S, D]], Statement]  # evaluates nothing
    solve: Callable[[Curves[S, D]], Solved[S, D]] = search  # for what-ifs too
    describe: Callable[[Solved[S, D], WhatIf | None], Description] = against_equal_shares  # None: ask no what-ifs
    pages: Callable[[Saved], Findings] = plain_pages
    checks: Checks = field(default_factory=Checks)
    sample: Callable[[Path], None] | None = None  # `rtalloc init`: writes a commented case.toml and its inputs
    demo: Callable[[Path, Callable[[str], None]], None] | None = None  # the same for `rtalloc demo`, with progress
    people: bool = True  # False where the players' names need no pseudonyms


def copy_sample(package: str, name: str, folder: Path) -> None:
    """Copy the flat folder `name`, which ships in that package."""
    for source in (resources.files(package) / name).iterdir():
        if source.is_file():
            write_atomic(folder / source.name, source.read_bytes())
