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
        if inputs.budget is not None:
            return search(curves.changed(budget=inputs.budget))
        return kind.solve(curves)


def _valued(curves: Curves, amounts: list[int]) -> Solved:
    """As in a stopped search, the objective is the worst that it can be, and the bound the best."""
    curves.fetch(enumerate(amounts))
    spans = [curves.span(player, amount) for player, amount in enumerate(amounts)]
    low = curves.score([lowest for lowest, _ in spans])
    high = curves.score([highest for _, highest in spans])
    worst, best = (high, low) if curves.stated.goal == "min" else (low, high)
    status = "heuristic" if low == high else "stopped"
    return settled(curves, Solution(amounts, objective=worst, bound=best, status=status))
