"""A player's curve, one item more or fewer, and why it did not get more."""

import math
from typing import Any

from rtalloc.core.pages.shares import amount_column, span_cell, value_column
from rtalloc.core.records.analysis import Curve
from rtalloc.core.records.saved import Saved, Terms
from rtalloc.report.blocks import Block, Column, Plot, Series, Table, Text
from rtalloc.report.text import digits_apart, with_unit

Span = tuple[float, float]


def nearest_allowed(curve: Curve, amount: int, step: int) -> tuple[int, Span] | None:
    """Return the next amount up or down, with its value's bounds. A rule such as "none, or five" can put it far off."""
    beyond = [place for place, other in enumerate(curve.amounts) if (other - amount) * step > 0]
    if not beyond:
        return None
    place = beyond[0] if step > 0 else beyond[-1]
    low, high = curve.low[place], curve.high[place]
    return curve.amounts[place], (-math.inf if low is None else low, math.inf if high is None else high)


class Margins:
    """What each player would gain by a step either way: exactly where that was evaluated, else as bounds."""

    def __init__(self, saved: Saved) -> None:
        self._saved, self._terms = saved, saved.case.terms
        self._weights = [player.weight for player in saved.case.problem.players]
        self._steps = {
            (index, step): found
            for index, (share, curve) in enumerate(zip(saved.result.allocation, saved.findings.curves, strict=True))
            for step in (-1, 1)
            if share.value is not None and (found := nearest_allowed(curve, share.amount, step))
        }
        # The two smallest, so that one is left when a player's own is set aside.
        losses = [(-self._gain(index, -1)[1] * self._weights[index], index) for index, step in self._steps if step < 0]
        self._cheapest_losses = sorted(losses)[:2]

    def _gain(self, index: int, step: int) -> Span:
        result = self._saved.result
        sign, value = 1 if result.goal == "min" else -1, result.allocation[index].value or 0.0
        low, high = sorted(sign * (value - end) + 0.0 for end in self._steps[index, step][1])
        return low, high

    def blocks(self, index: int) -> list[Block]:
        terms, share = self._terms, self._saved.result.allocation[index]
        rows: list[list[Any]] = [["As allocated", share.amount, terms.shown(share.value), None]]
        for step, way in ((-1, "fewer"), (1, "more")):
            if (index, step) in self._steps and share.value is not None:
                amount, span = self._steps[index, step]
                apart = abs(amount - share.amount)
                label = f"One {way}" if apart == 1 else f"{apart} {way}, the nearest allowed"
                cells = [span_cell(span, terms), span_cell([end - share.value for end in span], terms)]
                rows.insert(0 if step < 0 else len(rows), [label, amount, *cells])
        columns = [Column(label="What if"), amount_column(terms), value_column(terms), value_column(terms, "Change")]
        blocks: list[Block] = [
            _plot(terms, self._saved.findings.curves[index], share.amount, share.value),
            Table(title=f"One {terms.item} more or fewer", columns=columns, rows=rows),
        ]
        if not self._saved.case.problem.calendar:  # a calendar gives its own reasons
            blocks.append(Text(text=f"Why not more? {self._why_not_more(index)}"))
        return blocks

    def _why_not_more(self, index: int) -> str:
        terms, result, problem = self._terms, self._saved.result, self._saved.case.problem
        if result.allocation[index].amount >= problem.players[index].upper:
            return f"This is the most that this {terms.player} can use."
        if result.status == "stopped" or (index, 1) not in self._steps:
            return "The search stopped early, so more may yet prove better."
        low, high = self._gain(index, 1)
        if high <= 1e-9 * abs(result.allocation[index].value or 0):
            return f"One more {terms.item} would not improve the {terms.value}."
        weight = self._weights[index]
        loss = next((loss / weight for loss, other in self._cheapest_losses if other != index), None)
        digits = digits_apart(terms.shown(high), terms.shown(loss or 0.0), terms.digits)
        gain = f"One more {terms.item} would gain {self._in_words((low, high), digits)}"
        if loss is None and not result.unused:
            return f"{gain}, but no other {terms.player} can give one up."
        if problem.max_weight > 0:
            return f"{gain}, but this case looks after the worst-off {terms.player}, and no move was found that helps."
        if loss is not None and not result.unused and high <= loss + 1e-9 * abs(loss):
            weighted = ", weighted to compare" if len(set(self._weights)) > 1 else ""
            least = self._in_words((loss, loss), digits)
            return f"{gain}, but any other {terms.player} would lose at least {least} by giving one up{weighted}."
        if result.status != "optimal":
            return f"{gain}. The method proves nothing, so a move may be better."
        allowed = "that the case's constraints allow " * bool(problem.constraints)
        margin = " by more than the tolerance" * bool(result.tolerance)
        return f"{gain}, but the proof shows that no move {allowed}improves the total{margin}."

    def _in_words(self, span: Span, digits: int) -> str:
        cell = span_cell(span, self._terms.model_copy(update={"digits": digits}))
        if cell == "not known":
            return "an amount that is not known"
        return with_unit(cell if isinstance(cell, str) else f"{cell:.{digits}f}", self._terms.unit)


def _plot(terms: Terms, curve: Curve, amount: int, value: float | None) -> Plot:
    low, high = (list(map(terms.shown, bound)) for bound in (curve.low, curve.high))
    evaluated = [terms.shown(each) for _, each in curve.points]
    series = [
        Series(x=curve.amounts, y=low)
        if len(curve.points) == len(curve.amounts)
        else Series(label="Possible values", x=curve.amounts, y=low, y_high=high, style="band", colour=5),
        Series(label="Evaluated", x=[each for each, _ in curve.points], y=evaluated, style="points"),
        Series(label="Allocated", x=[amount], y=[terms.shown(value)], style="highlight", colour=1),
    ]
    return Plot(
        title=f"{terms.value_label} by {terms.item}s",
        name="curve",
        x_label=amount_column(terms).label,
        y_label=terms.value_label + (f" ({terms.unit})" if terms.unit else ""),
        series=series,
        note="Where no band is drawn, the value is open on one side." if None in low + high else "",
    )
