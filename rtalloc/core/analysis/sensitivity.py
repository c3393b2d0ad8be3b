"""The allocation under other settings, one change at a time."""

from collections.abc import Sequence
from contextlib import suppress

from rtalloc.core.contract import Kind, Solved, WhatIf
from rtalloc.core.curves import Curves
from rtalloc.core.load import Change
from rtalloc.core.records.analysis import Sensitivity, Variant
from rtalloc.errors import InputError
from rtalloc.notices import gathered


def sensitivity(solved: Solved, changes: Sequence[Change], what_if: WhatIf, at_most: int) -> Sensitivity:
    variants = [solve_change(change, solved.curves, what_if) for change in changes]
    finished = [variant.amounts for variant in variants if variant.amounts and variant.status != "stopped"]
    stable = [
        share.name
        for player, share in enumerate(solved.shares)
        if all(amounts[player] == share.amount for amounts in finished)
    ]
    return Sensitivity(variants=variants, stable=stable if finished else None, evaluations_at_most=at_most)


def solve_change(change: Change, base: Curves, what_if: WhatIf) -> Variant:
    """`base` holds the curves of the case as it stands."""
    context = base.inputs.context
    try:
        if isinstance(change.inputs, InputError):
            raise change.inputs
        context.progress("Trying", f"{change.key} = {change.value}")
        other = what_if(change.inputs)
        if other.curves.names != base.names:
            raise InputError(f"it has other {other.curves.stated.terms.player}s.")
    except InputError as error:
        problem = str(error).removeprefix(f"{context.case_file}: ")  # a result names its case elsewhere
        return Variant(key=change.key, value=change.value, status="impossible", problem=problem)
    status = other.solution.status
    return Variant(key=change.key, value=change.value, status=status, objective=other.objective, amounts=other.amounts)


def evaluations_at_most(kind: Kind, base: Curves, changes: Sequence[Change]) -> int:
    """Count the points of the changes that neither the store nor another of them already has."""
    if base.stated.free:
        return 0
    points = set()
    for change in changes:
        if isinstance(change.inputs, InputError):
            continue
        with suppress(InputError), gathered():  # a change's faults and warnings are not the case's
            curves = Curves(change.inputs, kind.state(change.inputs), base.evaluator)
            points |= {(curves.stated.players[player].key, amount) for player, amount in curves.unknown()}
    return len(points)
