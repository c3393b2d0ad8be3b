"""The reports' blocks that the journal's commands and the meeting's pages show too."""

import calendar
from datetime import date, timedelta
from importlib import resources

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.events import in_force
from rtalloc.centre.pages.comparison import comparison_blocks
from rtalloc.centre.pages.journal import log_table, spell_event
from rtalloc.centre.pages.meeting import patient_list, signed_changes
from rtalloc.centre.pages.timetable import by_day, by_patient, clock_times, day_cell, picture, resource_label
from rtalloc.centre.recording.signing import signatures
from rtalloc.centre.records.comparison import compare
from rtalloc.core.results import Run
from rtalloc.report.blocks import Block
from rtalloc.report.render.html import render_blocks, render_concerns
from rtalloc.report.text import counted, prose

__all__ = [
    "by_day",
    "by_patient",
    "clock_times",
    "comparison_blocks",
    "counted",
    "day_cell",
    "in_force",
    "log_table",
    "patient_list",
    "picture",
    "prose",
    "render_blocks",
    "render_concerns",
    "resource_label",
    "signatures",
    "signed_changes",
    "spell_event",
]


def answer_blocks(before: Run | None, after: Run) -> list[Block]:
    return comparison_blocks(compare(before.saved if before else None, after.saved), after.saved)


def days_to_ask(centre: Centre) -> tuple[date, date]:
    """Return what the forms propose: the next treatment day, and the next Saturday."""
    saturday = centre.today + timedelta(days=(calendar.SATURDAY - centre.today.weekday()) % 7)
    return next(iter(centre.history.gantry.open_days(centre.today))), saturday


def report_asset(suffix: str) -> bytes:
    """Return the reports' style sheet ("css") or script ("js")."""
    return (resources.files("rtalloc.report.render") / "templates" / f"report.{suffix}").read_bytes()
