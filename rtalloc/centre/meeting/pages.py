"""The pages. Each shows the reports' own blocks for the present timetable, and the forms that go with them."""

import calendar
from datetime import UTC, date, datetime, timedelta
from importlib import resources
from io import BytesIO

from flask import Blueprint, abort, make_response, redirect, request, send_file, url_for
from flask.typing import ResponseReturnValue

from rtalloc.centre.book.events import Entry, Omitted, in_force
from rtalloc.centre.meeting.courses import amendment_forms
from rtalloc.centre.meeting.overview import Overview
from rtalloc.centre.meeting.view import (
    ASKED,
    WHAT_IF_ROUTE,
    PageView,
    event_keys,
    meeting,
    request_key,
    typed_keys,
    what_if_address,
)
from rtalloc.centre.pages.changes import changes_table
from rtalloc.centre.pages.comparison import comparison_blocks
from rtalloc.centre.pages.journal import log_table, spell_entered
from rtalloc.centre.pages.meeting import patient_list, signed_changes
from rtalloc.centre.pages.timetable import by_day, by_patient, clock_times, day_cell, picture
from rtalloc.centre.recording.admission import today_key
from rtalloc.centre.recording.signing import signatures, signed_file
from rtalloc.centre.records.comparison import compare
from rtalloc.centre.settings.calendar import iso_date
from rtalloc.errors import InputError

DOWNLOADS = {"report.pdf": "PDF", "timetable.xlsx": "Sheet", "timetable.ics": "Calendar"}
LOG_ROWS = 200  # a page

pages = Blueprint("pages", __name__)


def _with_timetable() -> tuple[PageView, Overview]:
    """While there is none, the request ends here, with a page that shows the progress or the fault."""
    view = PageView.of(meeting().state())
    if not view.state.centre.data.patients:
        abort(make_response(view.render("empty.html", "No course yet")))
    if view.run is None:
        abort(make_response(view.render("base.html", "No timetable yet")))
    return view, Overview(view.state.centre.data, view.run)


def _typed_day(text: str) -> date:
    try:
        return iso_date(text)
    except ValueError as error:
        raise InputError(f"Day: {error}.") from None


@pages.get("/")
def today() -> str:
    view, overview = _with_timetable()
    day = overview.current_day
    return view.render(
        "today.html",
        "Today",
        overview,
        day=day,
        protons_to_come=clock_times(overview.timetable, day.date),
        changes=signed_changes(overview.run.saved),
        beginning=patient_list(overview.run.saved, only_new=True),
    )


@pages.get("/day")
def day() -> str:
    view, overview = _with_timetable()
    wanted = _typed_day(request.args.get("date", ""))
    protons_to_come = clock_times(overview.timetable, wanted)
    changes = [change for change in overview.evidence.analysis.signed_changes if change.day == wanted]
    return view.render(
        "day.html",
        "Day",
        overview,
        day=overview.day(wanted),
        protons_to_come=protons_to_come,
        changes=[changes_table(changes)] if changes else [],
    )


@pages.get("/timetable")
def timetable() -> str:
    view, overview = _with_timetable()
    booked = overview.timetable
    return view.render(
        "timetable.html",
        "Timetable",
        overview,
        picture=picture(booked),
        by_patient=by_patient(booked),
        by_day=by_day(booked),
        day_links={day_cell(day): url_for("pages.day", date=day) for day in booked.days},
    )


@pages.get("/load")
def load() -> str:
    view, overview = _with_timetable()
    return view.render("load.html", "Load", overview)


@pages.get("/patients")
def patients() -> str:
    view, overview = _with_timetable()
    return view.render("patients.html", "Patients", overview, everyone=patient_list(overview.run.saved))


@pages.get("/patient")
def patient() -> str:
    view, overview = _with_timetable()
    name = request.args.get("id", "")
    blocks = {page.title: page.blocks for page in overview.run.report.pages}
    if name not in blocks:
        abort(404, "The book has no open course under that ID.")
    return view.render("patient.html", name, overview, blocks=blocks[name], **amendment_forms(overview.centre, name))


@pages.get("/report")
def report() -> str:
    view, overview = _with_timetable()
    return view.render("report.html", "Details", overview)


@pages.get("/deliveries")
def deliveries() -> str:
    view, overview = _with_timetable()
    today = overview.centre.today
    wanted = _typed_day(request.args.get("date") or str(today))
    if wanted > today:
        raise InputError(f"{wanted} is after today, {today}. A fraction is confirmed once it has been given.")
    return view.render(
        "deliveries.html", "Deliveries", overview, day=overview.day(wanted), today_key=today_key(overview.centre)
    )


@pages.get("/sign")
def sign() -> str:
    view, overview = _with_timetable()
    to_promise = overview.evidence.to_promise or {}
    return view.render(
        "sign.html",
        "Sign",
        overview,
        signatures=signatures(overview.centre.entries)[::-1],
        downloads=DOWNLOADS,
        changes=signed_changes(overview.run.saved),
        promises={name: count for name, count in to_promise.items() if count},
    )


# These work without a timetable too, since an event or an undo may be what mends the case.


@pages.get("/ask")
def ask() -> str:
    view = PageView.of(meeting().state())
    centre = view.state.centre.data
    treatment_day = next(iter(centre.book.gantry.open_days(centre.today)))
    saturday = centre.today + timedelta(days=(calendar.SATURDAY - centre.today.weekday()) % 7)
    return view.render("ask.html", "What if", treatment_day=treatment_day, saturday=saturday)


@pages.get(WHAT_IF_ROUTE)
def what_if(name: str) -> ResponseReturnValue:
    state = meeting().state()
    if ASKED not in request.args:
        meeting().what_if(state, state.centre.propose(name, typed_keys()).event)  # a refusal goes back to the form
        return redirect(what_if_address(name, typed_keys()), 303)
    recorded = meeting().recorded(request_key())
    if recorded:  # as after the browser's Back
        return PageView.of(state).render("recorded.html", "Recorded already", recorded=recorded)
    proposal = state.centre.propose(name, event_keys())
    key, job = meeting().what_if(state, proposal.event)
    view = PageView.of(state, key, job)
    blocks = []
    if view.run and state.job.answered.is_set():
        before = state.job.run
        comparison = compare(before.saved if before else None, view.run.saved, not state.centre.data.patients)
        blocks = comparison_blocks(comparison, view.run.saved)
    return view.render(
        "whatif.html",
        "What if",
        event=proposal.event,
        keys=event_keys(),
        entries=job.centre.data.book.entries,
        blocks=blocks,
        notices=[*proposal.notices, *state.notices_of(job)],
        twin=state.twin_of(proposal.event),
    )


@pages.get("/log")
def log() -> str:
    view = PageView.of(meeting().state())
    entries = meeting().log()
    table = log_table(entries)
    pending = view.state.centre.data.book.pending  # what the roster will bring into the book with the next event
    upcoming = Entry(number=len(entries) + 1, by="", at=datetime.now(UTC), event=Omitted(), seen=pending)
    entered = spell_entered([*entries, upcoming])
    before = request.args.get("before", len(entries) + 1, type=int)
    return view.render(
        "log.html",
        "Log",
        columns=table.columns,
        rows=table.rows[: max(before - 1, 0)][::-1][:LOG_ROWS],
        standing={entry.number for entry in in_force(entries)},
        signed={entry.number for entry, _ in signatures(entries)},
        entered=entered,
        pending=entered[upcoming.number],
    )


@pages.get("/signed/<int:number>/<name>")
def download(number: int, name: str) -> ResponseReturnValue:
    entries = meeting().log()
    signed = {entry.number: event for entry, event in signatures(entries)}
    if number not in signed or name not in DOWNLOADS:
        abort(404, "No such signature is in force.")
    content = BytesIO(signed_file(meeting().journal, entries, number, name))
    return send_file(content, as_attachment=True, download_name=f"signed-{signed[number].today}-{number}-{name}")


@pages.get("/status")
def status() -> ResponseReturnValue:
    return meeting().state().status(request.args.get("job", ""))


@pages.get("/report.<any(css, js):suffix>")
def shared_with_reports(suffix: str) -> ResponseReturnValue:
    """The reports' style sheet and script."""
    file = resources.files("rtalloc.report.render") / "templates" / f"report.{suffix}"
    return send_file(BytesIO(file.read_bytes()), download_name=file.name)
