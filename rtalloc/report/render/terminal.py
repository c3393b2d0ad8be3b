"""Findings in the terminal. Everything is printed as `rich.text.Text`, so no name is ever read as markup."""

from collections.abc import Iterable

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text as RichText

from rtalloc.report.blocks import Block, Concern, Facts, Table, Text
from rtalloc.report.frame import CONCERNS_TITLE, Report, first_screen
from rtalloc.report.text import SEVERITY_WORDS, fact_text, fit_widths, heading, numeric_columns, printable, row_texts

_STYLES = {"plain": "", "lead": "bold", "note": "dim", "warning": "yellow", "harm": "bold red"}
_CONCERN_STYLES = {"harm": "bold red", "high": "yellow", "medium": "yellow", "low": ""}
CONCERNS_SHOWN = 8


def print_report(console: Console, report: Report) -> None:
    """Print the first screen. A terminal shows its last lines, so the decision and the concerns come last."""
    _line(console, f"{report.title} (synthetic data)" if report.synthetic else report.title, "bold")
    print_blocks(console, [report.allocation, *report.opening, *report.decision])
    console.print()
    verdict = report.verdict
    if verdict:
        _line(console, f"{verdict.headline}.", "bold green" if verdict.proved else "bold yellow")
        _line(console, f"{verdict.explanation} {report.proof_scope}".strip())
        _line(console, verdict.totals)
        console.print()
    _line(console, report.headline, "bold red" if report.falls_short else "bold")
    if report.concerns:
        _print_concerns(console, report.concerns)


def _print_concerns(console: Console, concerns: list[Concern]) -> None:
    _line(console, f"{CONCERNS_TITLE}:", "bold")
    shown = first_screen(concerns, CONCERNS_SHOWN)
    for concern in shown:
        _line(console, f"- {SEVERITY_WORDS[concern.severity]}: {concern.text}", _CONCERN_STYLES[concern.severity])
    if len(concerns) > len(shown):
        _line(console, f"- The report has {len(concerns) - len(shown)} more.")


def print_blocks(console: Console, blocks: Iterable[Block]) -> None:
    """Print text, facts and tables. Figures are left to the report."""
    for block in blocks:
        if isinstance(block, Text | Facts | Table):
            console.print()
        if isinstance(block, Text):
            _line(console, block.text, _STYLES[block.style])
        elif isinstance(block, Facts):
            _line(console, block.title, "bold")
            for fact in block.facts:
                _line(console, f"{fact.label}: {fact_text(fact)}")
        elif isinstance(block, Table):
            _line(console, block.title, "bold")
            console.print(_table(block, console.width), crop=False)
            _line(console, block.note, "dim")


def _line(console: Console, text: str, style: str = "") -> None:
    if text:
        console.print(RichText(printable(text), style=style), soft_wrap=not console.is_terminal)


def _table(table: Table, line_width: int) -> RichTable:
    """Wrap between words only. A table that is still too wide runs past the edge: no name or number is cut."""
    headings = [heading(column) for column in table.columns]
    rows = row_texts(table)
    columns = list(zip(headings, *rows, strict=True))
    word_widths = [max(map(cell_len, " ".join(texts).split()), default=1) for texts in columns]
    cell_widths = [max(map(cell_len, texts[1:]), default=0) for texts in columns]
    heading_widths = [cell_len(text) for text in headings]

    gaps = len(columns) - 1
    unwrapped_width = sum(map(max, word_widths, cell_widths))
    gap_width = 2 if unwrapped_width + 2 * gaps <= line_width else 1
    room = line_width - gap_width * gaps
    widths_for_cells = fit_widths(word_widths, cell_widths, room)
    widths = [int(width) for width in fit_widths(widths_for_cells, heading_widths, room)]

    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, gap_width - 1, 0, 0), pad_edge=False)
    drawn.width = sum(widths) + gap_width * gaps
    for text, width, numeric in zip(headings, widths, numeric_columns(table), strict=True):
        drawn.add_column(RichText(text), width=width, justify="right" if numeric else "left", overflow="fold")
    for index, row in enumerate(rows):
        drawn.add_row(*map(RichText, row), style="bold red" if index in table.failing else None)
    return drawn
