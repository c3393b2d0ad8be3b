"""Why a patient does not get more: solve again without each possible cause, and keep those that made a difference."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from rtalloc.centre.records.reasons import Cause, CauseType, Held

ROSTER_RULES: dict[CauseType, dict[str, Any]] = {  # each with the values of `Rules` that lift it
    "minimum": {"min_proton": None, "pinned_dates": []},
    "min_if_any": {"min_if_any": None},
    "max_proton": {"max_proton": None},
    "blocked": {"blocked_dates": []},
}


class Trial(NamedTuple):
    cause: Cause
    whom: Collection[int]  # the patients who would gain from more, and whom this cause could hold back
    solve: Callable[[], Sequence[int] | None]  # the best amounts without the cause; None if they were not proved
    last_resort: bool = False  # only for patients whom no earlier trial explains


def held_back(names: Sequence[str], amounts: Sequence[int], trials: Iterable[Trial]) -> list[Held]:
    """A trial is solved only if it could explain somebody."""
    found: list[Held] = []
    explained: set[int] = set()
    for cause, whom, solve, last_resort in trials:
        suspects = sorted(set(whom) - explained if last_resort else whom)
        if suspects and (without := solve()) is not None:
            freed = [player for player in suspects if without[player] > amounts[player]]
            found += [Held(name=names[player], cause=cause, amount_without=without[player]) for player in freed]
            explained.update(freed)
    return found
