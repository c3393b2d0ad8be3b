"""The report: a kind's findings, in the frame that every kind shares."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import takewhile

from rtalloc.core.pages import audit, comparisons
from rtalloc.core.pages.concerns import head_pages, link_to_rows, warnings_section, with_warnings
from rtalloc.core.pages.margins import Margins
from rtalloc.core.pages.verdict import judge
from rtalloc.core.records.analysis import Analysis
from rtalloc.core.records.saved import Saved
from rtalloc.notices import Severity
from rtalloc.report.blocks import Block, Concern, Facts, Findings, Section, Text
from rtalloc.report.frame import Report, Verdict

MOST_PAGES = 2000  # more would take minutes to draw, and no browser would open them gladly


def build_report(saved: Saved, pages: Callable[[Saved], Findings]) -> Report:
    """`pages` is the kind's."""
    terms = saved.case.terms
    findings = _findings(saved, pages)
    verdict = None if findings.superseded else judge(saved)
    if verdict and findings.stage:
        verdict = replace(verdict, headline=f"{findings.stage}: {verdict.headline.lower()}")
    opening = list(takewhile(_is_prose, findings.decision))
    decision = findings.decision[len(opening) :]
    if len(findings.pages) > MOST_PAGES:
        opening.append(Text(text=f"Only the first {MOST_PAGES} {terms.player}s have a page.", style="note"))
    audit_trail = audit.audit_trail(saved, has_proof=bool(verdict))
    concerns = _concerns(saved, findings, verdict, audit_trail)
    return Report(
        title=terms.title,
        stamp=_stamp(saved),
        synthetic=saved.case.synthetic,
        result_hash=saved.result.result_hash,
        headline=findings.headline,
        falls_short=findings.falls_short,
        concerns=concerns,
        verdict=verdict,
        proof_scope=findings.proof_scope,
        opening=opening,
        allocation=findings.allocation,
        amount_column=_amount_column(saved, findings),
        decision=decision,
        sections=findings.sections,
        player=terms.player,
        pages=findings.pages[:MOST_PAGES],
        assumptions=[*findings.assumptions, *(audit.range_assumption(saved) if verdict else [])],
        audit=audit_trail,
        evaluations=audit.evaluation_table(saved),
    )


def _findings(saved: Saved, pages: Callable[[Saved], Findings]) -> Findings:
    if saved.findings.finished_pages:
        findings = Findings.model_validate(saved.findings.finished_pages)
    else:
        findings = _with_analysis(saved, pages(saved))
    findings.sections += map(Section.model_validate, saved.findings.finished_sections)
    return findings


def _is_prose(block: Block) -> bool:
    return isinstance(block, Text | Facts)


def _stamp(saved: Saved) -> str:
    made = saved.case.created[:16].replace("T", " ")
    version = saved.case.versions.get("rtalloc", "")
    stamp = f"{made} UTC · rtalloc {version}".strip()
    return f"{stamp} · pseudonymised" if saved.case.pseudonymised else stamp


def _amount_column(saved: Saved, findings: Findings) -> int | None:
    """Return the column of the kind's table that holds the amounts, if one does."""
    amounts = tuple(share.amount for share in saved.result.allocation)
    columns = list(zip(*findings.allocation.rows, strict=True))
    return columns.index(amounts) if amounts in columns and any(amounts) else None


def _concerns(saved: Saved, findings: Findings, verdict: Verdict | None, audit_trail: list[Section]) -> list[Concern]:
    """Return all that the reader must judge, and add each warning to the findings' sections and pages."""
    own = [*_unproved(saved, verdict), *findings.concerns]
    notices = saved.findings.notices
    head_pages(findings.pages, [*notices, *(notice for concern in own for notice in concern.listed)])
    concerns = with_warnings(own, notices)
    findings.sections += warnings_section(concerns, saved.case.terms.player)
    link_to_rows(concerns, [*audit_trail, *findings.sections])
    return concerns


def _with_analysis(saved: Saved, findings: Findings) -> Findings:
    if findings.superseded and not saved.result.analysis.get("sensitivity"):
        return findings
    analysis = Analysis.model_validate(saved.result.analysis)
    margins = Margins(saved)
    findings.pages = findings.pages or [Section(title=share.name, blocks=[]) for share in saved.result.allocation]
    if analysis.baselines:
        findings.decision.append(comparisons.baseline_table(saved, analysis.baselines))
    if analysis.budget_margin is not None:
        findings.sections.append(comparisons.budget_section(saved, analysis.budget_margin))
    for player, page in enumerate(findings.pages[:MOST_PAGES]):
        opening = list(takewhile(_is_prose, page.blocks))  # the reasons follow it, to be on the first sheet
        page.blocks = [*opening, *margins.reasons(player), *page.blocks[len(opening) :], *margins.blocks(player)]
    if analysis.sensitivity:
        comparisons.add_sensitivity(saved, analysis.sensitivity, findings)
    return findings


def _unproved(saved: Saved, verdict: Verdict | None) -> Iterator[Concern]:
    if verdict and not verdict.proved:
        severity: Severity = "high" if saved.result.status == "stopped" else "medium"
        text = f"{verdict.headline}: a better allocation may exist."
        yield Concern(text=text, severity=severity, link=audit.PROOF_TITLE, rows=["Status"])
