"""The one what-if mechanism: change the inputs, solve again, compare. It opens no input file."""

from rtalloc.core.contract import Kind, Solved, search, settled
from rtalloc.core.curves import Curves, Solution
from rtalloc.core.inputs import Inputs
from rtalloc.notices import gathered


def what_if(kind: Kind, base: Curves, inputs: Inputs) -> Solved:
    """Solve changed inputs with all the points known so far. Raise an InputError if they allow no allocation."""
    with gathered():  # a what-if's warnings are not the case's
        curves = base
        if inputs.settings is not base.inputs.settings or inputs.data is not base.inputs.data:
            curves = Curves(inputs, kind.state(inputs), base.evaluator)
        if inputs.amounts is not None:
            return _valued(curves, list(inputs.amounts))
        return kind.solve(curves) if inputs.budget is None else search(curves.changed(budget=inputs.budget))


def _valued(curves: Curves, amounts: list[int]) -> Solved:
    """As in a stopped search, the objective is the worst that it can be, and the bound the best."""
    curves.fetch(enumerate(amounts))
    spans = [curves.span(*point) for point in enumerate(amounts)]
    low, high = map(curves.score, zip(*spans, strict=True))
    worst, best = (high, low) if curves.stated.goal == "min" else (low, high)
    return settled(curves, Solution(amounts, worst, best, "heuristic" if low == high else "stopped"))
