"""The result beside simpler ways to allocate, beside another budget, and under other settings."""

import math
from typing import Any

from rtalloc.core.pages.shares import amount_column, span_cell, value_column
from rtalloc.core.pages.verdict import objective_name
from rtalloc.core.records.analysis import Baseline, BudgetMargin, Sensitivity, Variant
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Column, Concern, Findings, Section, Table, Text
from rtalloc.report.text import capitalised, counted

SENSITIVITY = "Sensitivity"
_VARIANT_RESULTS = {
    "optimal": "Proved best",
    "heuristic": "Not proved",
    "stopped": "Not finished: it needs more evaluations",
}


def _span(saved: Saved, worst: float | None, best: float | None) -> list[float]:
    """An end that is not saved is unbounded."""
    sign = 1 if saved.result.goal == "min" else -1
    return sorted((sign * math.inf if worst is None else worst, -sign * math.inf if best is None else best))


def baseline_table(saved: Saved, baselines: list[Baseline]) -> Table:
    result, terms = saved.result, saved.case.terms
    sign, complete = 1 if result.goal == "min" else -1, all(share.value is not None for share in result.allocation)
    own = _span(saved, result.objective, result.objective if complete else result.bound)
    rows: list[list[Any]] = [["This allocation", sum(s.amount for s in result.allocation), span_cell(own, terms), None]]
    for way in baselines:
        span = _span(saved, *(way.high, way.low)[::sign])
        gain = span_cell(sorted(sign * (end - own[0]) + 0.0 for end in span), terms) if complete else None
        rows.append([way.label, sum(way.amounts), span_cell(span, terms), gain])
    values = (value_column(terms, label) for label in (objective_name(saved), "This allocation is better by"))
    columns = [Column(label="Way to allocate"), amount_column(terms), *values]
    note = "A range stands where not every value was evaluated." if any(isinstance(row[2], str) for row in rows) else ""
    return Table(title="Against simpler ways", columns=columns, rows=rows, note=note)


def budget_section(saved: Saved, margins: list[BudgetMargin]) -> Section:
    result, terms, problem = saved.result, saved.case.terms, saved.case.problem
    objective, found = result.objective or 0.0, {margin.budget: margin for margin in margins}
    rows: list[list[Any]] = []
    for budget in (problem.budget - 1, problem.budget + 1):
        if (other := found.get(budget)) is None:
            rows.append([budget, "not possible", None, ""])
            continue
        proved = other.status == "optimal"
        span = _span(saved, other.objective, other.objective if proved else other.bound)
        moves = [
            f"{share.name} {after - curve.set_aside:+d}"
            for share, curve, after in zip(result.allocation, saved.findings.curves, other.amounts, strict=True)
            if after != curve.set_aside
        ]
        still_fits = problem.spend == "at-most" and problem.budget - result.unused <= budget
        if still_fits and math.isclose(span[0], objective, rel_tol=1e-9):
            moves = []  # another allocation that merely ties is no reason to change
        who = (", ".join(moves) or "nobody") if proved else "not known"
        rows.append([budget, span_cell(span, terms), span_cell([end - objective for end in span], terms), who])
    values = (value_column(terms, label) for label in (objective_name(saved), "Change"))
    title = f"The best allocation with {problem.budget - 1} and with {problem.budget + 1}"
    table = Table(title=title, columns=[amount_column(terms), *values, Column(label="Who changes")], rows=rows)
    return Section(title=f"What one {terms.item} is worth", blocks=[table])


def add_sensitivity(saved: Saved, sensitivity: Sensitivity, findings: Findings) -> None:
    terms, shares = saved.case.terms, saved.result.allocation
    solved = {_label(each): each.amounts for each in sensitivity.variants if each.amounts and each.status != "stopped"}
    rows: list[list[Any]] = []
    for variant in sensitivity.variants:
        amounts = solved.get(_label(variant))
        moved = amounts and sum(share.amount != after for share, after in zip(shares, amounts, strict=True))
        outcome = _VARIANT_RESULTS.get(variant.status, f"Not possible: {variant.problem}")
        rows.append([_label(variant), amounts and terms.shown(variant.objective), moved, outcome])
    changing = Column(label=f"{capitalised(terms.player)}s who change")
    columns = [Column(label="Change"), value_column(terms, objective_name(saved)), changing, Column(label="Result")]
    unfinished = any(variant.status == "stopped" for variant in sensitivity.variants)
    note = "With your own oracle, “analysis = true” in the case allows more evaluations." if unfinished else ""
    blocks: list[Block] = [Table(title="One change at a time", columns=columns, rows=rows, note=note)]
    if sensitivity.stable is not None:
        rows, tried = [], counted(len(solved), "other setting")
        for index, (share, page) in enumerate(zip(shares, findings.pages, strict=True)):
            others = [amounts[index] for amounts in solved.values()]
            fewest, most = min(share.amount, *others), max(share.amount, *others)
            rows.append([share.name, share.amount, "yes" if fewest == most else "no", *others])
            spread = f"stays at {most}" if fewest == most else f"ranges from {fewest} to {most}"
            page.blocks.append(Text(text=f"Under the {tried} tried, the number of {terms.item}s {spread}."))
        stable = f"{len(sensitivity.stable)} of {counted(len(shares), terms.player)}"
        columns = [Column(label=label) for label in (capitalised(terms.player), "As run", "Stable", *solved)]
        blocks.append(Text(text=f"Stable under every change that was solved: {stable}."))
        blocks.append(Table(title=f"{capitalised(terms.item)}s under each change", columns=columns, rows=rows))
        if len(sensitivity.stable) < len(shares):
            text = f"The allocation is stable for only {stable} under the {tried} tried."
            severity: Any = "high" if 2 * len(sensitivity.stable) < len(shares) else "low"
            findings.concerns.append(Concern(text=text, severity=severity, link=SENSITIVITY))
    findings.sections.append(Section(title=SENSITIVITY, blocks=blocks))


def _label(variant: Variant) -> str:
    return f"{setting_in_words(variant.key)}: {variant.value}"


def setting_in_words(key: str) -> str:
    """Spell `limits.0.alpha_beta_gy` as "Limits, entry 1, α/β (Gy)"."""
    spelt = {"gy": "(Gy)", "s": "(s)", "mm": "(mm)", "deg": "(°)", "*": "all"} | {
        x.lower(): x for x in ("RBE", "BED", "MU")
    }
    parts = key.replace('"', "").replace("alpha_beta", "α/β").replace("_mm_s", "_(mm/s)").split(".")
    words = (
        f"entry {int(part) + 1}"
        if part.isdecimal() and part == str(int(part))
        else " ".join(spelt.get(word, word) for word in part.split("_"))
        for part in parts
    )
    return capitalised(", ".join(words))
