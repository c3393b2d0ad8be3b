"""The frame that every report has, as the renderers take it."""

from collections.abc import Mapping
from dataclasses import dataclass

from rtalloc.report.blocks import Block, Concern, Section, Table
from rtalloc.report.text import split_at_names

SYNTHETIC = "Synthetic data"
NOTICE = (
    "rtalloc supports decisions and is not a medical device. Check this result with “rtalloc verify” and in the "
    "planning system before acting on it. A signature holds for the result with this hash only."
)
SIGNERS = ("Prepared by", "Checked by", "Approved by")
CONCERNS_TITLE = "Before you sign"
NO_CONCERNS = "The run raised no warning. Check the assumptions and the inputs all the same."
EVALUATIONS_TITLE = "All evaluations"


@dataclass(frozen=True)
class Verdict:
    proved: bool
    headline: str
    explanation: str
    totals: str


@dataclass(frozen=True)
class Report:
    title: str
    stamp: str  # when, and by which version
    synthetic: bool
    result_hash: str
    headline: str
    falls_short: bool
    concerns: list[Concern]  # worst first
    verdict: Verdict | None  # None where a later stage replaced the allocation, so that no proof bears on the result
    proof_scope: str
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

    @property
    def footer(self) -> str:
        """What identifies a sheet that is printed alone."""
        label = [SYNTHETIC] if self.synthetic else []
        return " · ".join([*label, self.stamp, f"result {self.result_hash[:12]}"])

    @property
    def anchors(self) -> dict[str, str]:
        """Where each title, and each row's anchor, leads. A player's name wins over a section's title."""
        anchors = {"Assumptions": "assumptions"} if self.assumptions else {}
        for part, sections in {"audit": self.audit, "section": self.sections, "page": self.pages}.items():
            for number, section in enumerate(sections, 1):
                anchors[section.title] = f"{part}-{number}"
        return anchors | {anchor: anchor for concern in self.concerns for anchor in concern.anchors.values()}


def linked_pieces(concern: Concern, links: Mapping[str, str]) -> list[tuple[str, str]]:
    """Return a concern's text in pieces, each with where it leads, if anywhere. `links` is by title or anchor.

    A name leads to its row, or else to its page. The last piece names the section, and leads to the first row.
    """
    targets = {name: concern.anchors.get(name, name) for name in concern.rows}
    pieces = [(piece, links.get(targets.get(piece, ""), "")) for piece in split_at_names(concern.text, targets)]
    if concern.link in links:
        first_target = next(iter(concern.anchors.values()), concern.link)
        pieces += [(" ", ""), (f"See {concern.link}", links[first_target])]
    return pieces


def first_screen(concerns: list[Concern], most: int) -> list[Concern]:
    """Return all that could harm a patient, and the next gravest up to `most`. Notes give way to anything graver."""
    harms = sum(concern.severity == "harm" for concern in concerns)
    grave = [concern for concern in concerns if concern.severity != "low"]
    return (grave or concerns)[: max(most, harms)]
