"""Who gets what, for a kind that has no pages of its own."""

import math
from collections.abc import Sequence
from typing import Any

from rtalloc.core.records.saved import Saved, Terms
from rtalloc.report.blocks import Column, Findings, Table
from rtalloc.report.text import capitalised, counted


def amount_column(terms: Terms) -> Column:
    return Column(label=f"{capitalised(terms.item)}s")


def value_column(terms: Terms, label: str = "") -> Column:
    """A column for values that have been through `terms.shown`."""
    return Column(label=capitalised(label or terms.value), unit=terms.unit, digits=terms.digits)


def player_column(terms: Terms) -> Column:
    return Column(label=capitalised(terms.player))


def label_with_unit(label: str, terms: Terms) -> str:
    return f"{label} ({terms.unit})" if terms.unit else label


def plain_pages(saved: Saved) -> Findings:
    terms = saved.case.terms
    shares = saved.result.allocation
    columns = [player_column(terms), amount_column(terms), value_column(terms)]
    rows: list[list[Any]] = [[share.name, share.amount, terms.shown(share.value)] for share in shares]
    estimates = [dict(curve.estimate) for curve in saved.findings.curves]
    scope = "The proof is about the values as they were given. It does not say that they are right."
    if any(estimates):
        columns.append(value_column(terms, "Estimate"))
        for row, share, estimate in zip(rows, shares, estimates, strict=True):
            row.append(terms.shown(estimate.get(share.amount)))
        scope += " The estimate only chose what to evaluate, and is no part of the proof."
    used = sum(share.amount for share in shares)
    served = sum(share.amount > 0 for share in shares)
    return Findings(
        headline=f"{counted(used, terms.item)} for {served} of {counted(len(shares), terms.player)}.",
        proof_scope=scope,
        allocation=Table(title="Who gets what", columns=columns, rows=rows),
    )


def span_cell(span: Sequence[float], terms: Terms) -> float | str:
    """Return a known value as a number, and bounds as words."""
    low, high = span
    if low == high:
        return terms.shown(low)
    low_text, high_text = (f"{terms.shown(end):.{terms.digits}f}" for end in span)
    if low == -math.inf:
        return "not known" if high == math.inf else f"at most {high_text}"
    return f"at least {low_text}" if high == math.inf else f"{low_text} to {high_text}"
