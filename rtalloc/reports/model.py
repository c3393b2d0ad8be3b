"""The report: a run's findings, in the frame that every kind shares."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from rtalloc.formats.findings import Block, Facts, Grid, Images, Plot, Section, Table, Text
from rtalloc.formats.saved import Saved
from rtalloc.reports.audit import assumptions, audit_trail, evaluation_table
from rtalloc.reports.maps import draw_grid, draw_images
from rtalloc.reports.plots import draw_plot
from rtalloc.reports.scene import Scene
from rtalloc.reports.verdict import Verdict, judge

MOST_PAGES = 2000  # more would take minutes to draw, and no browser would open them gladly
SYNTHETIC = "Synthetic data"
NOTICE = (
    "rtalloc supports decisions and is not a medical device. Check this result with `rtalloc verify` and in the "
    "planning system before acting on it. A signature holds for the result with this hash only."
)
SIGNERS = ("Prepared by", "Checked by", "Approved by")


@dataclass(frozen=True)
class Figures:
    """A row of the page that holds figures."""

    blocks: list[Plot | Images | Grid]
    beside: list[Text | Table] = field(default_factory=list)


@dataclass
class Report:
    title: str
    stamp: str  # when, and by which version
    synthetic: bool
    result_hash: str
    verdict: Verdict
    warnings: list[str]
    opening: list[Block]  # the decision's first sentences and figures, above the allocation
    allocation: Table
    amount_column: int | None  # of that table, to draw as bars
    decision: list[Block]
    sections: list[Section]
    player: str  # the kind's word for one
    pages: list[Section]
    assumptions: list[str]
    audit: list[Section]
    evaluations: Table  # a row a point, for the workbook; the audit trail lists them by player
    _scenes: dict[int, list[Scene]] = field(default_factory=dict)

    @property
    def footer(self) -> str:
        """What identifies a sheet that is printed alone."""
        label = [SYNTHETIC] if self.synthetic else []
        return " · ".join([*label, self.verdict.headline, self.stamp, f"result {self.result_hash[:12]}"])

    def scenes(self, block: Plot | Images | Grid) -> list[Scene]:
        """Draw a figure, once for all formats."""
        if id(block) not in self._scenes:
            if isinstance(block, Plot):
                self._scenes[id(block)] = [draw_plot(block)]
            else:
                self._scenes[id(block)] = draw_images(block) if isinstance(block, Images) else draw_grid(block)
        return self._scenes[id(block)]


def build_report(saved: Saved) -> Report:
    case, findings = saved.case, saved.findings
    lead = next(
        (index for index, block in enumerate(findings.decision) if not isinstance(block, Text | Facts)),
        len(findings.decision),
    )
    opening = findings.decision[:lead]
    if len(findings.pages) > MOST_PAGES:
        opening.append(Text(text=f"Only the first {MOST_PAGES} {case.terms.player}s have a page.", style="note"))
    stamp = f"{case.created[:16].replace('T', ' ')} UTC · rtalloc {case.versions.get('rtalloc', '')}".strip()
    return Report(
        title=case.terms.title,
        stamp=stamp + (" · pseudonymised" if case.pseudonymised else ""),
        synthetic=case.synthetic,
        result_hash=saved.result.result_hash,
        verdict=judge(saved),
        warnings=saved.result.warnings,
        opening=opening,
        allocation=findings.allocation,
        amount_column=_amount_column(saved),
        decision=findings.decision[lead:],
        sections=findings.sections,
        player=case.terms.player,
        pages=findings.pages[:MOST_PAGES],
        assumptions=assumptions(saved),
        audit=audit_trail(saved),
        evaluations=evaluation_table(saved),
    )


def _amount_column(saved: Saved) -> int | None:
    amounts = tuple(share.amount for share in saved.result.allocation)
    columns = list(zip(*saved.findings.allocation.rows, strict=True))
    return columns.index(amounts) if amounts in columns and any(amounts) else None


def arranged(blocks: Iterable[Block]) -> list[Text | Facts | Table | Figures]:
    """Put plots two to a row. A lone plot shares its row with a small table that follows it, and that table's text."""
    rows: list[Text | Facts | Table | Figures] = []
    for block in blocks:
        last = rows[-1] if rows else None
        lone = last if isinstance(last, Figures) and [each.type for each in last.blocks] == ["plot"] else None
        if lone and isinstance(block, Plot) and not lone.beside:
            lone.blocks.append(block)
        elif lone and isinstance(block, Text | Table) and _fits_beside(block, lone.beside):
            lone.beside.append(block)
        else:
            rows.append(block if isinstance(block, Text | Facts | Table) else Figures([block]))
    return rows


def _fits_beside(block: Text | Table, earlier: list[Text | Table]) -> bool:
    if isinstance(block, Text):
        return len(earlier) < 4 and len(block.text) < 500
    return not earlier and len(block.columns) <= 5 and len(str(block.rows[:20])) < 400
