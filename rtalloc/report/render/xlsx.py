"""The report as a workbook: numbers as numbers with every digit, units in the headers, and never a formula."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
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
    book = Workbook(write_only=True)
    _add_sheet(book, "Decision", [*_summary(report), *report.opening, *report.decision])
    _add_sheet(book, "Allocation", [report.allocation])
    for section in report.sections:
        _add_sheet(book, section.title, section.blocks)
    for table in _page_tables(report):
        _add_sheet(book, table.title, [table])
    _add_sheet(book, "Assumptions", [Text(text=assumption) for assumption in report.assumptions])
    for section in report.audit:
        _add_sheet(book, section.title, [report.evaluations] if section.title == EVALUATIONS_TITLE else section.blocks)
    _add_sheet(book, "Sign-off", _sign_off(report))
    for sheet in book.worksheets:
        sheet.HeaderFooter.oddFooter.center.text = report.footer
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _summary(report: Report) -> list[Text]:
    verdict = report.verdict
    label = SYNTHETIC if report.synthetic else ""
    concerns = [f"{SEVERITY_WORDS[concern.severity]}: {concern.text}" for concern in report.concerns]
    lines = [
        *_titled_lines(report.title, [report.stamp, label, report.headline]),
        *_titled_lines(CONCERNS_TITLE, concerns or [NO_CONCERNS]),
    ]
    if verdict:
        lines += _titled_lines(f"{verdict.headline}.", [verdict.explanation, report.proof_scope, verdict.totals])
    return lines


def _titled_lines(title: str, lines: list[str]) -> list[Text]:
    return [Text(text=title, style="lead"), *(Text(text=line) for line in lines if line)]


def _sign_off(report: Report) -> list[Block]:
    columns = [Column(label=label) for label in ("Role", "Name", "Date", "Signature")]
    signers = Table(title="", columns=columns, rows=[[signer, None, None, None] for signer in SIGNERS])
    return [Text(text=NOTICE), Text(text=f"Result hash (SHA-256): {report.result_hash}"), signers]


def _page_tables(report: Report) -> list[Table]:
    """Join the pages' tables of one layout, with the player's name in front, so that they can be filtered."""
    player = capitalised(report.player)
    joined: dict[tuple[str, ...], Table] = {}
    for page in report.pages:
        for table in _as_tables(page.blocks, player):
            headings = tuple(map(heading, table.columns))
            if headings not in joined:
                joined[headings] = Table(title=table.title, columns=[Column(label=player), *table.columns], rows=[])
            joined[headings].rows.extend([page.title, *row] for row in table.rows)
    return list(joined.values())


def _as_tables(blocks: Iterable[Block], player: str) -> Iterator[Table]:
    for block in blocks:
        if isinstance(block, Text):
            yield Table(title=f"{player} notes", columns=[Column(label="Note")], rows=[[block.text]])
        elif isinstance(block, Facts):
            yield _facts_table(block, f"{player} figures")
        elif isinstance(block, Table):
            yield block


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


def _texts_and_tables(blocks: Iterable[Block]) -> Iterator[Text | Table]:
    """Plots and maps are left out."""
    for block in blocks:
        if isinstance(block, Facts):
            yield _facts_table(block, block.title)
        elif isinstance(block, Grid):
            yield _grid_table(block)
        elif isinstance(block, Text | Table):
            yield block


def _add_sheet(book: Workbook, title: str, blocks: Iterable[Block]) -> None:
    """A sheet of one table has its header in the first row."""
    content = list(_texts_and_tables(blocks))
    if not content:
        return
    sheet = book.create_sheet(_sheet_name(title))
    _set_widths(sheet, [block for block in content if isinstance(block, Table)])
    if len(content) == 1 and isinstance(content[0], Table):
        sheet.freeze_panes = "B2"
        sheet.print_title_rows = "1:1"
        _append_table(sheet, content[0])
        return
    for block in content:
        if isinstance(block, Text):
            sheet.append([_cell(sheet, block.text, bold=block.style == "lead")])
            continue
        if block is not content[0]:
            sheet.append([])
        sheet.append([_cell(sheet, block.title, bold=True)])
        _append_table(sheet, block)


def _sheet_name(title: str) -> str:
    """Excel allows 31 characters, and not all of them. openpyxl adds a number to a name that is taken."""
    return re.sub(r"[\\/*?:\[\]'\s]+", " ", printable(title))[:28].strip() or "Table"


def _append_table(sheet: Any, table: Table) -> None:
    sheet.append([_cell(sheet, heading(column), bold=True) for column in table.columns])
    for row in table.rows:
        sheet.append([_cell(sheet, value, column.digits) for value, column in zip(row, table.columns, strict=True)])
    if table.note:
        sheet.append([])
        sheet.append([_cell(sheet, table.note)])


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
    """Return the bare value where that will do: it is much quicker to write than a cell."""
    if value is None or value == "":
        return None
    if isinstance(value, str):
        return _text_cell(sheet, printable(value), bold)
    if isinstance(value, int):
        return value
    cell = WriteOnlyCell(sheet, value)
    cell.number_format = f"{0:.{digits}f}"
    return cell


def _text_cell(sheet: Any, text: str, bold: bool) -> Any:
    if text[0].isalnum() and "\n" not in text and not bold:
        return text
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"  # openpyxl takes "=1+1" for a formula and "#N/A" for an error
    if text.startswith(("=", "+", "-", "@")):
        cell.quotePrefix = True  # so that it stays text when edited, too
    if "\n" in text:
        cell.alignment = _WRAPPED
    if bold:
        cell.font = _BOLD
    return cell
