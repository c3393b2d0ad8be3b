"""The allocation under other settings, one change at a time."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rtalloc.core.contract import Kind, Solved, WhatIf
from rtalloc.core.curves import Curves
from rtalloc.core.inputs import Inputs
from rtalloc.core.records.analysis import Sensitivity, Variant
from rtalloc.errors import InputError
from rtalloc.notices import gathered


@dataclass(frozen=True)
class Change:
    key: str
    value: Any
    inputs: Inputs | InputError  # the error, where these settings cannot be loaded


def answer(change: Change, names: list[str], what_if: WhatIf) -> Variant:
    """Solve one change. `names` are those of the case's own players."""
    try:
        if isinstance(change.inputs, InputError):
            raise change.inputs
        change.inputs.context.progress("Trying", f"{change.key} = {change.value}")
        other = what_if(change.inputs)
        if other.curves.names != names:
            raise InputError(f"it has other {other.curves.stated.terms.player}s.")
    except InputError as error:
        prefix = "" if isinstance(change.inputs, InputError) else f"{change.inputs.context.case_file}: "
        return Variant(key=change.key, value=change.value, status="impossible", problem=str(error).removeprefix(prefix))
    status = other.solution.status
    return Variant(key=change.key, value=change.value, status=status, objective=other.objective, amounts=other.amounts)


def evaluations_at_most(kind: Kind, base: Curves, changes: Sequence[Change]) -> int:
    """Count the points of the changes that neither the store nor another of them already has."""
    points = set()
    for change in changes:
        if isinstance(change.inputs, Inputs) and not base.stated.free:
            with suppress(InputError), gathered():
                curves = Curves(change.inputs, kind.state(change.inputs), base.evaluator)
                points |= {(curves.stated.players[player].key, amount) for player, amount in curves.unknown()}
    return len(points)


def sensitivity(solved: Solved, changes: Sequence[Change], what_if: WhatIf, at_most: int) -> Sensitivity:
    variants = [answer(change, solved.curves.names, what_if) for change in changes]
    finished = [variant.amounts for variant in variants if variant.amounts and variant.status != "stopped"]
    stable = [share.name for i, share in enumerate(solved.shares) if all(each[i] == share.amount for each in finished)]
    return Sensitivity(variants=variants, stable=stable if finished else None, evaluations_at_most=at_most)
