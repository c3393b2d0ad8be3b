"""The result beside simpler ways to allocate."""

import math
from collections.abc import Sequence
from typing import Any

from rtalloc.adapters.base import Outcome
from rtalloc.adapters.curves import Curves
from rtalloc.formats.findings import Block, Column, Table


def objective_label(curves: Curves) -> str:
    lead = {0.0: "Total", 1.0: "Worst"}.get(curves.problem.max_share, "Combined")
    weighted = any(weight != 1 for weight in curves.problem.weights)
    return f"{lead} {'weighted ' * weighted}{curves.job.terms.value}"


def compare_with_baselines(outcome: Outcome) -> list[Block]:
    curves, job, terms = outcome.curves, outcome.curves.job, outcome.curves.job.terms
    baselines = {
        label: list(map(int, amounts))
        for label, amounts in job.baselines(outcome).items()
        if all(
            amount in curves.known(index) or player.lower <= amount <= player.upper
            for index, (player, amount) in enumerate(zip(job.players, amounts, strict=True))
        )
    }
    if not baselines:
        return []
    curves.fetch(point for amounts in baselines.values() for point in enumerate(amounts))
    used = sum(share.amount for share in outcome.shares)
    own: float | str | None = outcome.objective
    if own is None:
        own = span_cell(_objective_span(curves, outcome.solution.amounts), terms.digits)
    rows: list[list[Any]] = [["This allocation", used, own, None]]
    outcome.numbers["baselines"] = []
    for label, amounts in baselines.items():
        low, high = _objective_span(curves, amounts)
        gain = None
        if outcome.objective is not None:
            gain = span_cell(sorted(curves.gain(end, outcome.objective) for end in (low, high)), terms.digits)
        rows.append([label, sum(amounts), span_cell((low, high), terms.digits), gain])
        outcome.numbers["baselines"].append(
            {"label": label, "amounts": amounts, "objective": low if low == high else None, "low": low, "high": high}
        )
    columns = [
        Column(label="Way to allocate"),
        Column(label=f"{terms.item.capitalize()}s"),
        Column(label=objective_label(curves), unit=terms.unit, digits=terms.digits),
        Column(label="This allocation is better by", unit=terms.unit, digits=terms.digits),
    ]
    open_ended = any(isinstance(row[2], str) for row in rows)
    note = "A range stands where not every value was evaluated." if open_ended else ""
    return [Table(title="Against simpler ways", columns=columns, rows=rows, note=note)]


def _objective_span(curves: Curves, amounts: Sequence[int]) -> tuple[float, float]:
    lows, highs = zip(*(curves.span(player, amount) for player, amount in enumerate(amounts)), strict=True)
    return curves.combine(lows), curves.combine(highs)


def span_cell(span: Sequence[float], digits: int) -> float | str:
    """Return a known value as a number, and bounds as words."""
    low, high = span
    if low == high:
        return low
    if low == -math.inf:
        return "not known" if high == math.inf else f"at most {high:.{digits}f}"
    return f"at least {low:.{digits}f}" if high == math.inf else f"{low:.{digits}f} to {high:.{digits}f}"
