"""What the analysis of any kind finds. Values are in the user's terms, and None is unknown or unbounded."""

from typing import Any

from rtalloc.core.records.record import Finite, Record
from rtalloc.formats.plain import Numbers


class Baseline(Record):
    label: str
    amounts: list[int]
    objective: Finite
    low: Finite
    high: Finite


class BudgetMargin(Record):
    """The best allocation of another budget. One that no allocation fits is left out."""

    budget: int
    status: str
    objective: Finite
    bound: Finite
    amounts: list[int]


class Variant(Record):
    key: str
    value: Any
    status: str  # a result's, or "impossible"
    objective: Finite = None
    amounts: list[int] | None = None
    problem: str = ""  # why it is impossible


class Sensitivity(Record):
    variants: list[Variant]
    stable: list[str] | None = None  # None if no variant was solved
    evaluations_at_most: int = 0


class Analysis(Record):
    """`analysis` in result.json, beside the kind's own fields. None was not asked."""

    baselines: list[Baseline] | None = None
    budget_margin: list[BudgetMargin] | None = None
    sensitivity: Sensitivity | None = None


class Curve(Record):
    """What is known of one player's value at each allowed amount, once the analysis is done."""

    amounts: Numbers
    low: Numbers
    high: Numbers
    points: list[tuple[int, float]]  # evaluated
    set_aside: int  # by the search. The player may use fewer
    estimate: list[tuple[int, float]] = []  # the user's rough values, as given
