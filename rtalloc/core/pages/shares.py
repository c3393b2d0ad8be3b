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


def plain_pages(saved: Saved) -> Findings:
    terms, shares = saved.case.terms, saved.result.allocation
    columns = [Column(label=capitalised(terms.player)), amount_column(terms), value_column(terms)]
    rows: list[list[Any]] = [[share.name, share.amount, terms.shown(share.value)] for share in shares]
    used, served = sum(share.amount for share in shares), sum(share.amount > 0 for share in shares)
    return Findings(
        headline=f"{counted(used, terms.item)} for {served} of {counted(len(shares), terms.player)}.",
        proof_scope="The proof is about the values as they were given. It does not say that they are right.",
        allocation=Table(title="Who gets what", columns=columns, rows=rows),
    )


def span_cell(span: Sequence[float], terms: Terms) -> float | str:
    """Return a known value as a number, and bounds as words."""
    low, high = (f"{terms.shown(end):.{terms.digits}f}" for end in span)
    if span[0] == span[1]:
        return terms.shown(span[0])
    if span[0] == -math.inf:
        return "not known" if span[1] == math.inf else f"at most {high}"
    return f"at least {low}" if span[1] == math.inf else f"{low} to {high}"
