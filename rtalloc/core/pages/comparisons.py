"""The result beside simpler ways to allocate, beside another budget, and under other settings."""

import math
from typing import Any

from rtalloc.core.pages.shares import amount_column, player_column, span_cell, value_column
from rtalloc.core.pages.verdict import objective_name
from rtalloc.core.records.analysis import Baseline, BudgetMargin, Sensitivity, Variant
from rtalloc.core.records.saved import Saved
from rtalloc.notices import Severity
from rtalloc.report.blocks import Block, Column, Concern, Findings, Section, Table, Text
from rtalloc.report.text import capitalised, counted

SENSITIVITY = "Sensitivity"
_VARIANT_RESULTS = {
    "optimal": "Proved best",
    "heuristic": "Not proved",
    "stopped": "Not finished: it needs more evaluations",
}
_KEY_WORDS = {"gy": "(Gy)", "s": "(s)", "mm": "(mm)", "deg": "(°)", "*": "all", "rbe": "RBE", "bed": "BED", "mu": "MU"}


def _span(saved: Saved, worst: float | None, best: float | None) -> list[float]:
    """Return the lower and the higher value. An end that is not saved is unbounded."""
    unbounded_worst = saved.result.sign * math.inf
    worst = unbounded_worst if worst is None else worst
    best = -unbounded_worst if best is None else best
    return sorted((worst, best))


def baseline_table(saved: Saved, baselines: list[Baseline]) -> Table:
    result = saved.result
    terms = saved.case.terms
    is_complete = all(share.value is not None for share in result.allocation)
    own_span = _span(saved, result.objective, result.objective if is_complete else result.bound)
    used = sum(share.amount for share in result.allocation)
    rows: list[list[Any]] = [["This allocation", used, span_cell(own_span, terms), None]]
    spans = [own_span]
    for way in baselines:
        worst, best = (way.high, way.low) if result.goal == "min" else (way.low, way.high)
        span = _span(saved, worst, best)
        spans.append(span)
        gain = None
        if is_complete:
            gain = span_cell(sorted(result.sign * (end - own_span[0]) + 0.0 for end in span), terms)
        rows.append([way.label, sum(way.amounts), span_cell(span, terms), gain])
    columns = [
        Column(label="Way to allocate"),
        amount_column(terms),
        value_column(terms, objective_name(saved)),
        value_column(terms, "This allocation is better by"),
    ]
    has_range = any(low != high for low, high in spans)
    note = "A range stands where not every value was evaluated." if has_range else ""
    return Table(title="Against simpler ways", columns=columns, rows=rows, note=note)


def budget_section(saved: Saved, margins: list[BudgetMargin]) -> Section:
    terms = saved.case.terms
    fewer = saved.case.problem.budget - 1
    more = saved.case.problem.budget + 1
    by_budget = {margin.budget: margin for margin in margins}
    rows = [_budget_row(saved, budget, by_budget.get(budget)) for budget in (fewer, more)]
    columns = [
        amount_column(terms),
        value_column(terms, objective_name(saved)),
        value_column(terms, "Change"),
        Column(label="Who changes"),
    ]
    table = Table(title=f"The best allocation with {fewer} and with {more}", columns=columns, rows=rows)
    return Section(title=f"What one {terms.item} is worth", blocks=[table])


def _budget_row(saved: Saved, budget: int, other: BudgetMargin | None) -> list[Any]:
    if other is None:
        return [budget, "not possible", None, ""]
    is_proved = other.status == "optimal"
    span = _span(saved, other.objective, other.objective if is_proved else other.bound)
    change = [end - (saved.result.objective or 0.0) for end in span]
    who = _who_changes(saved, other, span[0]) if is_proved else "not known"
    return [budget, span_cell(span, saved.case.terms), span_cell(change, saved.case.terms), who]


def _who_changes(saved: Saved, other: BudgetMargin, other_objective: float) -> str:
    result = saved.result
    problem = saved.case.problem
    still_fits = problem.spend == "at-most" and problem.budget - result.unused <= other.budget
    if still_fits and math.isclose(other_objective, result.objective or 0.0, rel_tol=1e-9):
        return "nobody"  # another allocation that merely ties is no reason to change
    moves = [
        f"{share.name} {after - curve.set_aside:+d}"
        for share, curve, after in zip(result.allocation, saved.findings.curves, other.amounts, strict=True)
        if after != curve.set_aside
    ]
    return ", ".join(moves) or "nobody"


def add_sensitivity(saved: Saved, sensitivity: Sensitivity, findings: Findings) -> None:
    """Add its section, a line on each player's page, and a concern if the allocation is not stable."""
    terms = saved.case.terms
    shares = saved.result.allocation
    solved = {
        _label(variant): variant.amounts
        for variant in sensitivity.variants
        if variant.amounts and variant.status != "stopped"
    }
    blocks: list[Block] = [_variant_table(saved, sensitivity.variants, solved)]
    if sensitivity.stable is not None:
        tried = counted(len(solved), "other setting")
        rows: list[list[Any]] = []
        for player, (share, page) in enumerate(zip(shares, findings.pages, strict=True)):
            others = [amounts[player] for amounts in solved.values()]
            fewest = min(share.amount, *others)
            most = max(share.amount, *others)
            rows.append([share.name, share.amount, "yes" if fewest == most else "no", *others])
            spread = f"stays at {most}" if fewest == most else f"ranges from {fewest} to {most}"
            page.blocks.append(Text(text=f"Under the {tried} tried, the number of {terms.item}s {spread}."))
        stable = f"{len(sensitivity.stable)} of {counted(len(shares), terms.player)}"
        columns = [player_column(terms), *(Column(label=label) for label in ("As run", "Stable", *solved))]
        blocks.append(Text(text=f"Stable under every change that was solved: {stable}."))
        title = f"{capitalised(terms.item)}s under each change"
        blocks.append(Table(title=title, columns=columns, rows=rows))
        if len(sensitivity.stable) < len(shares):
            text = f"The allocation is stable for only {stable} under the {tried} tried."
            severity: Severity = "high" if 2 * len(sensitivity.stable) < len(shares) else "low"
            moved = [name for name, _, is_stable, *_ in rows if is_stable == "no"]
            findings.concerns.append(Concern(text=text, severity=severity, link=SENSITIVITY, rows=moved, table=title))
    findings.sections.append(Section(title=SENSITIVITY, blocks=blocks))


def _variant_table(saved: Saved, variants: list[Variant], solved: dict[str, list[int]]) -> Table:
    """`solved` holds the amounts of each variant that has finished, by its label."""
    terms = saved.case.terms
    rows: list[list[Any]] = []
    for variant in variants:
        label = _label(variant)
        outcome = _VARIANT_RESULTS.get(variant.status, f"Not possible: {variant.problem}")
        if label in solved:
            pairs = zip(saved.result.allocation, solved[label], strict=True)
            moved = sum(share.amount != after for share, after in pairs)
            rows.append([label, terms.shown(variant.objective), moved, outcome])
        else:
            rows.append([label, None, None, outcome])
    columns = [
        Column(label="Change"),
        value_column(terms, objective_name(saved)),
        Column(label=f"{capitalised(terms.player)}s who change"),
        Column(label="Result"),
    ]
    has_unfinished = any(variant.status == "stopped" for variant in variants)
    note = "With your own oracle, “analysis = true” in the case allows more evaluations." if has_unfinished else ""
    return Table(title="One change at a time", columns=columns, rows=rows, note=note)


def _label(variant: Variant) -> str:
    return f"{_key_in_words(variant.key)}: {variant.value}"


def _key_in_words(key: str) -> str:
    """Spell `limits.0.alpha_beta_gy` as "Limits, entry 1, α/β (Gy)"."""
    parts = key.replace('"', "").replace("alpha_beta", "α/β").replace("_mm_s", "_(mm/s)").split(".")
    return capitalised(", ".join(map(_part_in_words, parts)))


def _part_in_words(part: str) -> str:
    is_index = part.isdecimal() and part == str(int(part))  # 0042 is an ID
    if is_index:
        return f"entry {int(part) + 1}"
    return " ".join(_KEY_WORDS.get(word, word) for word in part.split("_"))
