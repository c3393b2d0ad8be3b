"""A player's curve, one item more or fewer, and why it did not get more."""

import math
from typing import Any, NamedTuple

import numpy as np

from rtalloc.core.pages.shares import amount_column, label_with_unit, span_cell, value_column
from rtalloc.core.records.analysis import Curve
from rtalloc.core.records.saved import Saved, Terms
from rtalloc.report.blocks import Block, Column, Plot, Series, Table, Text
from rtalloc.report.text import digits_apart, with_unit

Span = tuple[float, float]
_FAR_OFF = 10  # times the spread of the evaluated values


class _Neighbour(NamedTuple):
    """The next allowed amount up or down. A rule such as "none, or five" can put it far off."""

    amount: int
    span: Span  # the bounds on its value


def _neighbour(curve: Curve, amount: int, step: int) -> _Neighbour | None:
    """`step` is 1 for the next up, and -1 for the next down."""
    beyond = [place for place, other in enumerate(curve.amounts) if (other - amount) * step > 0]
    if not beyond:
        return None
    place = beyond[0] if step > 0 else beyond[-1]
    low = -math.inf if curve.low[place] is None else curve.low[place]
    high = math.inf if curve.high[place] is None else curve.high[place]
    return _Neighbour(curve.amounts[place], (low, high))


class Margins:
    """What each player would gain by a step either way: exactly where that was evaluated, else as bounds."""

    def __init__(self, saved: Saved) -> None:
        self._saved = saved
        self._terms = saved.case.terms
        self._weights = [player.weight for player in saved.case.problem.players]
        self._neighbours: dict[tuple[int, int], _Neighbour] = {}  # by player and step
        for player, (share, curve) in enumerate(zip(saved.result.allocation, saved.findings.curves, strict=True)):
            for step in (-1, 1):
                neighbour = _neighbour(curve, share.amount, step)
                if neighbour and share.value is not None:
                    self._neighbours[player, step] = neighbour
        losses = [(self._least_weighted_loss(player), player) for player, step in self._neighbours if step < 0]
        self._smallest_losses = sorted(losses)[:2]  # two, so that one is left when a player's own is set aside

    def blocks(self, player: int) -> list[Block]:
        share = self._saved.result.allocation[player]
        curve = self._saved.findings.curves[player]
        return [_plot(self._terms, curve, share.amount, share.value), self._table(player)]

    def reasons(self, player: int) -> list[Block]:
        if self._saved.case.problem.calendar:  # it gives its own
            return []
        return [Text(text=f"Why not more? {self._why_not_more(player)}")]

    def _gain(self, player: int, step: int) -> Span:
        result = self._saved.result
        value = result.allocation[player].value or 0.0
        low, high = sorted(result.sign * (value - end) + 0.0 for end in self._neighbours[player, step].span)
        return low, high

    def _least_weighted_loss(self, player: int) -> float:
        _, most_gained = self._gain(player, -1)
        return -most_gained * self._weights[player]

    def _table(self, player: int) -> Table:
        terms = self._terms
        share = self._saved.result.allocation[player]
        rows = [
            *self._neighbour_rows(player, -1, "fewer"),
            ["As allocated", share.amount, terms.shown(share.value), None],
            *self._neighbour_rows(player, 1, "more"),
        ]
        columns = [Column(label="What if"), amount_column(terms), value_column(terms), value_column(terms, "Change")]
        return Table(title=f"One {terms.item} more or fewer", columns=columns, rows=rows)

    def _neighbour_rows(self, player: int, step: int, way: str) -> list[list[Any]]:
        """Return one row, or none where there is no such amount."""
        share = self._saved.result.allocation[player]
        if (player, step) not in self._neighbours or share.value is None:
            return []
        amount, span = self._neighbours[player, step]
        apart = abs(amount - share.amount)
        label = f"One {way}" if apart == 1 else f"{apart} {way}, the nearest allowed"
        change = [end - share.value for end in span]
        return [[label, amount, span_cell(span, self._terms), span_cell(change, self._terms)]]

    def _why_not_more(self, player: int) -> str:
        terms = self._terms
        share = self._saved.result.allocation[player]
        if share.amount >= self._saved.case.problem.players[player].upper:
            return f"This is the most that this {terms.player} can use."
        if self._saved.result.status == "stopped" or (player, 1) not in self._neighbours:
            return "The search stopped early, so more may yet prove better."
        _, most_gained = self._gain(player, 1)
        if most_gained <= 1e-9 * abs(share.value or 0):
            return f"One more {terms.item} would not improve the {terms.value}."
        return self._why_gain_is_forgone(player)

    def _why_gain_is_forgone(self, player: int) -> str:
        terms = self._terms
        result = self._saved.result
        problem = self._saved.case.problem
        low, high = self._gain(player, 1)
        others_losses = (loss / self._weights[player] for loss, other in self._smallest_losses if other != player)
        loss = next(others_losses, None)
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
        move = "move that the case's constraints allow" if problem.constraints else "move"
        margin = " by more than the tolerance" if result.tolerance else ""
        return f"{gain}, but the proof shows that no {move} improves the total{margin}."

    def _in_words(self, span: Span, digits: int) -> str:
        if span == (-math.inf, math.inf):
            return "an amount that is not known"
        cell = span_cell(span, self._terms.model_copy(update={"digits": digits}))
        return with_unit(cell if isinstance(cell, str) else f"{cell:.{digits}f}", self._terms.unit)


def _plot(terms: Terms, curve: Curve, amount: int, value: float | None) -> Plot:
    low = list(map(terms.shown, curve.low))
    high = list(map(terms.shown, curve.high))
    if len(curve.points) == len(curve.amounts):
        whole = Series(x=curve.amounts, y=low)
    else:
        whole = Series(label="Possible values", x=curve.amounts, y=low, y_high=high, style="band", colour=5)
    evaluated = Series(
        label="Evaluated",
        x=[point_amount for point_amount, _ in curve.points],
        y=[terms.shown(point_value) for _, point_value in curve.points],
        style="points",
    )
    series = [whole, evaluated]
    if curve.estimate:
        series.append(_estimate_series(terms, curve))
    allocated = Series(label="Allocated", x=[amount], y=[terms.shown(value)], style="highlight", colour=1)
    return Plot(
        title=f"{terms.value_label} by {terms.item}s",
        name="curve",
        x_label=amount_column(terms).label,
        y_label=label_with_unit(terms.value_label, terms),
        series=[*series, allocated],
        note="Where no band is drawn, the value is open on one side." if None in low + high else "",
    )


def _estimate_series(terms: Terms, curve: Curve) -> Series:
    """An estimate in other units would flatten the real curve, so it is moved and scaled onto the evaluated points."""
    amounts, rough = np.transpose(curve.estimate)
    evaluated_amounts, real = np.reshape(curve.points, (-1, 2)).T
    beside = np.interp(evaluated_amounts, amounts, rough)
    label = "Estimate"
    if len(set(real)) > 1 and np.ptp(beside) and np.abs(beside - real).max() > _FAR_OFF * np.ptp(real):
        rough = real.mean() + (rough - beside.mean()) * np.ptp(real) / np.ptp(beside)
        label = "Estimate, rescaled"
    return Series(label=label, x=amounts, y=terms.shown(rough), style="dashed", colour=2)
