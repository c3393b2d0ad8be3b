"""The report as a workbook: numbers as numbers with every digit, units in the headers, and never a formula."""

import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from rtalloc.report.blocks import Block, Column, Facts, Grid, Table, Text
from rtalloc.report.frame import CONCERNS_TITLE, EVALUATIONS_TITLE, NO_CONCERNS, NOTICE, SIGNERS, SYNTHETIC, Report
from rtalloc.report.text import SEVERITY_WORDS, capitalised, heading, printable

_BOLD = Font(name="Calibri", size=11, bold=True)
_WRAPPED = Alignment(wrap_text=True, vertical="top")  # or Excel runs a cell's lines together


def render_xlsx(report: Report) -> bytes:
    book, verdict = Workbook(write_only=True), report.verdict
    concerns = [f"{SEVERITY_WORDS[concern.severity]}: {concern.text}" for concern in report.concerns] or [NO_CONCERNS]
    parts = {
        report.title: [report.stamp, SYNTHETIC * report.synthetic, report.headline],
        CONCERNS_TITLE: concerns,
        f"{verdict.headline}.": [verdict.explanation, report.proof_scope, verdict.totals],
    }
    summary: list[Block] = []
    for title, lines in parts.items():
        summary += [Text(text=title, style="lead"), *(Text(text=line) for line in lines if line)]
    _add_sheet(book, "Decision", [*summary, *report.opening, *report.decision])
    _add_sheet(book, "Allocation", [report.allocation])
    for section in report.sections:
        _add_sheet(book, section.title, section.blocks)
    for table in _page_tables(report):
        _add_sheet(book, table.title, [table])
    _add_sheet(book, "Assumptions", [Text(text=assumption) for assumption in report.assumptions])
    for section in report.audit:
        _add_sheet(book, section.title, [report.evaluations] if section.title == EVALUATIONS_TITLE else section.blocks)
    columns = [Column(label=label) for label in ("Role", "Name", "Date", "Signature")]
    signers = Table(title="", columns=columns, rows=[[signer, None, None, None] for signer in SIGNERS])
    _add_sheet(
        book, "Sign-off", [Text(text=NOTICE), Text(text=f"Result hash (SHA-256): {report.result_hash}"), signers]
    )
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _page_tables(report: Report) -> list[Table]:
    """Join the pages' tables of one layout, with the player's name in front, so that they can be filtered."""
    player = capitalised(report.player)
    joined: dict[tuple[str, ...], Table] = {}
    for page in report.pages:
        for block in page.blocks:
            if isinstance(block, Text):
                block = Table(title=f"{player} notes", columns=[Column(label="Note")], rows=[[block.text]])
            elif isinstance(block, Facts):
                block = _facts_table(block, f"{player} figures")
            elif not isinstance(block, Table):
                continue
            empty = Table(title=block.title, columns=[Column(label=player), *block.columns], rows=[])
            table = joined.setdefault(tuple(map(heading, block.columns)), empty)
            table.rows += [[page.title, *row] for row in block.rows]
    return list(joined.values())


def _facts_table(facts: Facts, title: str) -> Table:
    rows = [[heading(Column(label=fact.label, unit=fact.unit)), fact.value] for fact in facts.facts]
    digits = max((fact.digits for fact in facts.facts), default=0)
    return Table(title=title, columns=[Column(label="Figure"), Column(label="Value", digits=digits)], rows=rows)


def _grid_table(grid: Grid) -> Table:
    rows: list[list[Any]] = [
        [label, *(None if entry is None else grid.legend[entry] for entry in entries)]
        for label, entries in zip(grid.row_labels, grid.cells, strict=True)
    ]
    columns = [Column(label=label) for label in ["", *grid.column_labels]]
    return Table(title=grid.title, columns=columns, rows=rows, note=grid.note)


def _add_sheet(book: Workbook, title: str, blocks: Iterable[Block]) -> None:
    """A sheet of one table has its header in the first row. Plots and maps are left out."""
    content: list[Text | Table] = []
    for block in blocks:
        if isinstance(block, Facts):
            content.append(_facts_table(block, block.title))
        elif isinstance(block, Grid):
            content.append(_grid_table(block))
        elif isinstance(block, Text | Table):
            content.append(block)
    if not content:
        return
    sheet = book.create_sheet(re.sub(r"[\\/*?:\[\]'\s]+", " ", printable(title))[:28].strip() or "Table")
    _set_widths(sheet, [block for block in content if isinstance(block, Table)])
    alone = len(content) == 1
    if alone and isinstance(content[0], Table):
        sheet.freeze_panes, sheet.print_title_rows = "B2", "1:1"
    for block in content:
        if isinstance(block, Text):
            sheet.append([_cell(sheet, block.text, bold=block.style == "lead")])
            continue
        if block is not content[0]:
            sheet.append([])
        if not alone:
            sheet.append([_cell(sheet, block.title, bold=True)])
        sheet.append([_cell(sheet, heading(column), bold=True) for column in block.columns])
        for row in block.rows:
            sheet.append([_cell(sheet, value, column.digits) for value, column in zip(row, block.columns, strict=True)])
        if block.note:
            sheet.append([])
            sheet.append([_cell(sheet, block.note)])


def _set_widths(sheet: Any, tables: Sequence[Table]) -> None:
    widths: dict[int, int] = {}
    for table in tables:
        rows: list[Sequence[object]] = [list(map(heading, table.columns)), *table.rows[:200]]
        for row in rows:
            for index, value in enumerate(row, 1):
                widths[index] = max(widths.get(index, 10), len(value) if isinstance(value, str) else 0)
    for index, width in widths.items():
        sheet.column_dimensions[get_column_letter(index)].width = min(width + 2, 85)


def _cell(sheet: Any, value: float | str | None, digits: int = 0, bold: bool = False) -> Any:
    if value is None or value == "":
        return None
    value = printable(value) if isinstance(value, str) else value
    if isinstance(value, int) or (isinstance(value, str) and value[0].isalnum() and "\n" not in value and not bold):
        return value  # much quicker than a cell of its own
    cell = WriteOnlyCell(sheet, value)
    if isinstance(value, float):
        cell.number_format = f"{0:.{digits}f}"
    else:
        cell.data_type = "s"  # openpyxl takes "=1+1" for a formula and "#N/A" for an error
        if value.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # so that it stays text when edited, too
        if "\n" in value:
            cell.alignment = _WRAPPED
    if bold:
        cell.font = _BOLD
    return cell
