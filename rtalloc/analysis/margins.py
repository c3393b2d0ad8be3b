"""One item more or fewer: for each player, and for the budget."""

import math
from typing import Any

import numpy as np

from rtalloc.adapters.base import Outcome
from rtalloc.analysis.baselines import objective_label, span_cell
from rtalloc.errors import InputError
from rtalloc.formats.findings import Block, Column, Plot, Section, Series, Table, Text

Span = tuple[float, float]


class Margins:
    """What each player would gain by a step either way: exactly where the run may evaluate, else as bounds."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._curves, self._job = outcome, outcome.curves, outcome.curves.job
        self._excluded = self._job.linkage.excluded if self._job.linkage else frozenset()
        self._neighbours = {
            (index, step): amount
            for index, share in enumerate(outcome.shares)
            for step in (-1, 1)
            if share.value is not None and (amount := self._next_allowed(index, step)) is not None
        }
        steps = list(self._neighbours)
        free = self._job.values == "free"
        self._curves.fetch([self._point(*step) for step in steps if free or len(set(self._span(*step))) > 1])
        self._values = {step: self._span(*step) for step in steps}
        self._spare = self._job.budget > sum(share.amount for share in outcome.shares)
        weights = self._curves.problem.weights
        # The two smallest, so that one is left when a player's own is set aside.
        losses = [(-self._gain(index, -1)[1] * weights[index], index) for index, step in steps if step == -1]
        self._cheapest_losses = sorted(losses)[:2]

    def _next_allowed(self, index: int, step: int) -> int | None:
        """A rule such as "none, or at least five" can put the next amount more than one item away."""
        player, amount = self._job.players[index], self._outcome.shares[index].amount + step
        while (index, amount) in self._excluded:
            amount += step
        return amount if player.lower <= amount <= player.upper else None

    def _point(self, index: int, step: int) -> tuple[int, int]:
        return index, self._neighbours[index, step]

    def _span(self, index: int, step: int) -> Span:
        return self._curves.span(*self._point(index, step))

    def _gain(self, index: int, step: int) -> Span:
        value = self._outcome.shares[index].value
        assert value is not None
        low, high = sorted(self._curves.gain(value, end) for end in self._values[index, step])
        return low, high

    def page_blocks(self, index: int) -> list[Block]:
        terms, share = self._job.terms, self._outcome.shares[index]
        rows: list[list[Any]] = []
        for step, way in ((-1, "fewer"), (0, ""), (1, "more")):
            if step == 0:
                rows.append(["As allocated", share.amount, share.value, None])
            elif (index, step) in self._values and share.value is not None:
                span, amount = self._values[index, step], self._neighbours[index, step]
                apart = abs(amount - share.amount)
                label = f"One {way}" if apart == 1 else f"{apart} {way}, the nearest allowed"
                change = span_cell([end - share.value for end in span], terms.digits)
                rows.append([label, amount, span_cell(span, terms.digits), change])
        columns = [
            Column(label="What if"),
            Column(label=f"{terms.item.capitalize()}s"),
            Column(label=terms.value_label, unit=terms.unit, digits=terms.digits),
            Column(label="Change", unit=terms.unit, digits=terms.digits),
        ]
        blocks: list[Block] = [
            self._curve(index),
            Table(title=f"One {terms.item} more or fewer", columns=columns, rows=rows),
        ]
        if self._job.linkage is None:  # a calendar gives its own reasons
            blocks.append(Text(text=f"Why not more? {self._why_not_more(index)}"))
        return blocks

    def _why_not_more(self, index: int) -> str:
        terms, curves = self._job.terms, self._curves
        if self._outcome.shares[index].amount >= self._job.players[index].upper:
            return f"This is the most that this {terms.player} can use."
        if self._outcome.solution.status == "stopped" or (index, 1) not in self._values:
            return "The search stopped early, so more may yet prove better."
        low, high = self._gain(index, 1)
        if high <= 1e-9 * abs(self._outcome.shares[index].value or 0):
            return f"One more {terms.item} would not improve the {terms.value}."
        gain = f"One more {terms.item} would gain {self._amount_text((low, high))}"
        weight = curves.problem.weights[index]
        loss = next((loss for loss, other in self._cheapest_losses if other != index), None)
        if loss is None and not self._spare:
            return f"{gain}, but no other {terms.player} can give one up."
        if curves.problem.max_share > 0:
            return f"{gain}, but this case looks after the worst-off {terms.player}, and no move was found that helps."
        if loss is not None and not self._spare and weight * high <= loss + 1e-9 * abs(loss):
            weighted = ", weighted to compare" if len(set(curves.problem.weights)) > 1 else ""
            least = self._amount_text((loss / weight, loss / weight))
            return f"{gain}, but any other {terms.player} would lose at least {least} by giving one up{weighted}."
        if self._outcome.solution.status != "optimal":
            return f"{gain}. The method proves nothing, so a move may be better."
        allowed = "that the case's constraints allow " * bool(curves.problem.constraints)
        margin = " by more than the tolerance" * bool(self._job.settings.tolerance)
        return f"{gain}, but the proof shows that no move {allowed}improves the total{margin}."

    def _amount_text(self, span: Span) -> str:
        terms = self._job.terms
        cell = span_cell(span, terms.digits)
        if cell == "not known":
            return "an amount that is not known"
        return f"{cell if isinstance(cell, str) else f'{cell:.{terms.digits}f}'} {terms.unit}".strip()

    def _curve(self, index: int) -> Plot:
        terms, player, share = self._job.terms, self._job.players[index], self._outcome.shares[index]
        amounts = np.array([k for k in range(player.lower, player.upper + 1) if (index, k) not in self._excluded])
        low, high = (bound[amounts - player.lower] for bound in self._curves.bounds(index))
        known = [(k, point) for k in amounts.tolist() if (point := self._curves.known(index).get(k))]
        series = [
            Series(label="Evaluated", x=[k for k, _ in known], y=[point.value for _, point in known], style="points"),
            Series(label="Allocated", x=[share.amount], y=[share.value], style="highlight", colour=1),
        ]
        if len(known) < len(amounts):
            series.insert(0, Series(label="Possible values", x=amounts, y=low, y_high=high, style="band", colour=5))
        else:
            series.insert(0, Series(x=amounts, y=low))
        unbounded = not (np.isfinite(low).all() and np.isfinite(high).all())
        return Plot(
            title=f"{terms.value_label} by {terms.item}s",
            x_label=f"{terms.item.capitalize()}s",
            y_label=terms.value_label + (f" ({terms.unit})" if terms.unit else ""),
            series=series,
            note="Where no band is drawn, the value is open on one side." if unbounded else "",
        )


def budget_margin(outcome: Outcome) -> list[Section]:
    """Solve again with one item fewer and one more."""
    curves, job, terms = outcome.curves, outcome.curves.job, outcome.curves.job.terms
    if job.linkage is not None or not outcome.analyse or outcome.objective is None:
        return []
    rows: list[list[Any]] = []
    outcome.numbers["budget_margin"] = []
    for budget in (job.budget - 1, job.budget + 1):
        try:
            solution = curves.solve(budget=budget)
        except InputError:  # no allocation fits that budget
            rows.append([budget, "not possible", None, ""])
            continue
        proved = solution.status == "optimal"
        span = [solution.objective] * 2 if proved else sorted((solution.objective, solution.bound))
        moves = [
            f"{name} {after - before:+d}"
            for name, before, after in zip(outcome.names, outcome.solution.amounts, solution.amounts, strict=True)
            if after != before
        ]
        still_fits = job.spend == "at-most" and sum(share.amount for share in outcome.shares) <= budget
        if still_fits and math.isclose(solution.objective, outcome.objective, rel_tol=1e-9):
            moves = []  # another allocation that merely ties is no reason to change
        change = span_cell([end - outcome.objective for end in span], terms.digits)
        who = (", ".join(moves) or "nobody") if proved else "not known"
        rows.append([budget, span_cell(span, terms.digits), change, who])
        outcome.numbers["budget_margin"].append(
            {"budget": budget, "status": solution.status, "objective": solution.objective, "bound": solution.bound}
            | {"amounts": solution.amounts}
        )
    columns = [
        Column(label=f"{terms.item.capitalize()}s"),
        Column(label=objective_label(curves), unit=terms.unit, digits=terms.digits),
        Column(label="Change", unit=terms.unit, digits=terms.digits),
        Column(label="Who changes"),
    ]
    table = Table(
        title=f"The best allocation with {job.budget - 1} and with {job.budget + 1}", columns=columns, rows=rows
    )
    return [Section(title=f"What one {terms.item} is worth", blocks=[table])]
