"""The allocation under other settings, one change at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rtalloc import limits
from rtalloc.adapters.base import Outcome
from rtalloc.adapters.curves import Curves
from rtalloc.analysis.baselines import objective_label
from rtalloc.errors import InputError
from rtalloc.formats.findings import Block, Column, Findings, Section, Table, Text


@dataclass(frozen=True)
class Variant:
    key: str
    value: Any
    curves: Curves | None  # None where these settings allow no allocation
    problem: str = ""

    @property
    def label(self) -> str:
        return f"{self.key} = {self.value}"


def changes(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each key and value of a [sensitivity] table. TOML nests a dotted key that has no quotes."""
    for key, values in table.items():
        if isinstance(values, dict) and set(values) != {"from", "to", "step"}:
            yield from changes(values, f"{prefix}{key}.")
        else:
            yield from ((prefix + key, value) for value in _listed(prefix + key, values))


def _listed(key: str, values: Any) -> list[Any]:
    if isinstance(values, list):
        return values
    if isinstance(values, dict) and all(isinstance(v, int | float) and math.isfinite(v) for v in values.values()):
        start, stop, step = values["from"], values["to"], values["step"]
        if step > 0 and stop >= start:
            count = (stop - start) / step + 1
            limits.require_within(count, limits.VARIANTS, f"sensitivity.{key}, values", "Use a larger step.")
            return [round(start + index * step, 9) for index in range(math.floor(count + 1e-9))]
    raise InputError(
        f"sensitivity.{key}: give a list such as [8, 12], or a range such as {{from = 8, to = 12, step = 2}}."
    )


def evaluations_at_most(base: Curves, variants: Sequence[Variant]) -> int:
    """Count the points of the variants that neither the store nor another of them already has."""
    if base.job.values == "free":
        return 0
    every = [variant.curves for variant in variants if variant.curves]
    return len({(curves.job.players[player].key, amount) for curves in every for player, amount in curves.unknown()})


def add_sensitivity(outcome: Outcome, variants: Sequence[Variant], findings: Findings) -> None:
    terms, base = outcome.curves.job.terms, [share.amount for share in outcome.shares]
    rows: list[list[Any]] = []
    solved: dict[str, list[int]] = {}
    records = []
    for variant in variants:
        record: dict[str, Any] = {"key": variant.key, "value": variant.value, "status": "impossible"}
        if variant.curves is None:
            rows.append([variant.label, None, None, f"Not possible: {variant.problem}"])
        else:
            variant.curves.refresh()
            solution = variant.curves.solve()
            shares = variant.curves.job.settle(solution, variant.curves).shares
            amounts, objective = [share.amount for share in shares], variant.curves.score([s.value for s in shares])
            record |= {"status": solution.status, "objective": objective, "amounts": amounts}
            if solution.status == "stopped":
                allow = "" if variant.curves.loop else ", which `analysis = true` allows"
                rows.append([variant.label, None, None, f"Not finished: it needs more evaluations{allow}"])
            else:
                solved[variant.label] = amounts
                moved = sum(before != after for before, after in zip(base, amounts, strict=True))
                rows.append(
                    [variant.label, objective, moved, "Proved best" if solution.status == "optimal" else "Not proved"]
                )
        records.append(record)
    columns = [
        Column(label="Change"),
        Column(label=objective_label(outcome.curves), unit=terms.unit, digits=terms.digits),
        Column(label=f"{terms.player.capitalize()}s who change"),
        Column(label="Result"),
    ]
    blocks: list[Block] = [Table(title="One change at a time", columns=columns, rows=rows)]
    outcome.numbers["sensitivity"] = {"variants": records}
    if solved:
        blocks += _stability(outcome, solved, findings)
    findings.sections.append(Section(title="Sensitivity", blocks=blocks))


def _stability(outcome: Outcome, solved: dict[str, list[int]], findings: Findings) -> list[Block]:
    terms = outcome.curves.job.terms
    rows: list[list[Any]] = []
    for index, (name, share) in enumerate(zip(outcome.names, outcome.shares, strict=True)):
        others = [amounts[index] for amounts in solved.values()]
        fewest, most = min(share.amount, *others), max(share.amount, *others)
        rows.append([name, share.amount, "yes" if fewest == most else "no", *others])
        spread = f"stays at {most}" if fewest == most else f"ranges from {fewest} to {most}"
        text = f"Under the {len(solved)} other settings tried, the number of {terms.item}s {spread}."
        findings.pages[index].blocks.append(Text(text=text))
    stable = [row[0] for row in rows if row[2] == "yes"]
    outcome.numbers["sensitivity"]["stable"] = stable
    labels = [terms.player.capitalize(), "As run", "Stable", *solved]
    summary = f"Stable under every change that was solved: {len(stable)} of {len(rows)} {terms.player}s."
    table = Table(
        title=f"{terms.item.capitalize()}s under each change", columns=[Column(label=x) for x in labels], rows=rows
    )
    return [Text(text=summary), table]
