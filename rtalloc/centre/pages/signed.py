"""The signed timetable: the few pages of a result that are handed round once it is signed."""

from dataclasses import replace

from rtalloc.centre.book.events import Entry
from rtalloc.centre.pages import changes, promises, timetable
from rtalloc.centre.pages.prescriptions import prescription_blocks
from rtalloc.centre.pages.view import CHANGES, PRESCRIPTIONS, PROMISES, TIMETABLE, View
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Section, Text
from rtalloc.report.frame import Report


def signed_report(report: Report, saved: Saved, signature: Entry) -> Report:
    """Cut a result's full report down to what was decided, under the name of whoever signed."""
    view = View(saved)
    booked = view.timetable
    signed = f"Signed by {signature.by} on {signature.at:%Y-%m-%d at %H:%M} UTC, as event {signature.number}."
    reason = [Text(text=f"Reason: {signature.reason}")] if signature.reason else []
    note = "`rtalloc report` draws the full report from the signed result, with a page for each patient."
    blocks: dict[str, list[Block]] = {
        PRESCRIPTIONS: prescription_blocks(view),
        CHANGES: changes.change_blocks(view) if view.signature else [],
        PROMISES: list(promises.promise_blocks(view)),
        TIMETABLE: [timetable.by_day(booked, booked.firm_until, "The firm days"), timetable.by_patient(booked)],
    }
    return replace(
        report,
        title=f"{report.title}, signed",
        headline=f"{signed} {report.headline}",
        concerns=[concern.model_copy(update={"anchors": {}}) for concern in report.concerns],  # their rows are cut
        opening=[*reason, Text(text=note, style="note")],
        decision=[],
        sections=[Section(title=title, blocks=own) for title, own in blocks.items() if own],
        pages=[],
        audit=[],
        evaluations=report.evaluations.model_copy(update={"rows": []}),
    )
