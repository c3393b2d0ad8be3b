"""The pages. Each shows the reports' own blocks for the present timetable, and the forms that go with them."""

from collections.abc import Callable
from functools import wraps
from io import BytesIO

from flask import Blueprint, abort, request, send_file
from flask.typing import ResponseReturnValue

from rtalloc.centre.meeting import display
from rtalloc.centre.meeting.agenda import Agenda, typed_day
from rtalloc.centre.meeting.view import TRIED_FIRST, View, meeting, typed_keys
from rtalloc.centre.recording import signing
from rtalloc.errors import InputError

DOWNLOADS = {"report.pdf": "PDF", "timetable.xlsx": "Sheet", "timetable.ics": "Calendar"}

pages = Blueprint("pages", __name__)


def _page(address: str) -> Callable[[Callable[[Agenda], dict]], Callable[[], str]]:
    """Make a page of the timetable from a function that returns the values for the template of its name."""

    def register(values: Callable[[Agenda], dict]) -> Callable[[], str]:
        @pages.get(address)
        @wraps(values)
        def shown() -> str:
            view = View.of(meeting().sitting())
            if view.run is None:
                return view.render("base.html", title="No timetable yet")
            agenda = Agenda(view.sitting.centre.data, view.run)
            return view.render(f"{values.__name__}.html", agenda=agenda, report=view.run.report, **values(agenda))

        return shown

    return register


@_page("/")
def today(agenda: Agenda) -> dict:
    """On a day with no treatment, the gantry's list is that of the next day that has some."""
    day = agenda.day(agenda.centre.today)
    if not (day.due or day.recorded) and (following := agenda.neighbours(day.date)[1]):
        day = agenda.day(following)
    return {"title": "Today", "day": day}


@_page("/day")
def day(agenda: Agenda) -> dict:
    return {"title": "Day", "day": agenda.day(typed_day(request.args.get("date", "")))}


@_page("/timetable")
def timetable(agenda: Agenda) -> dict:
    return {"title": "Timetable"}


@_page("/load")
def load(agenda: Agenda) -> dict:
    return {"title": "Load"}


@_page("/patients")
def patients(agenda: Agenda) -> dict:
    return {"title": "Patients"}


@_page("/patient")
def patient(agenda: Agenda) -> dict:
    name = request.args.get("id")
    page = next((page for page in agenda.run.report.pages if page.title == name), None)
    return {"title": name, "page": page or abort(404, "The roster has no such patient.")}


@_page("/report")
def report(agenda: Agenda) -> dict:
    return {"title": "Details"}


@_page("/deliveries")
def deliveries(agenda: Agenda) -> dict:
    today = agenda.centre.today
    if (wanted := typed_day(request.args.get("date") or str(today))) > today:
        raise InputError(f"{wanted} is after today, {today}. A fraction is confirmed once it has been given.")
    return {"title": "Deliveries", "day": agenda.day(wanted)}


@_page("/sign")
def sign(agenda: Agenda) -> dict:
    return {"title": "Sign", "downloads": DOWNLOADS}


# These work without a timetable too, since an event or an undo may be what mends the case.


@pages.get("/ask")
def ask() -> str:
    return View.of(meeting().sitting()).render("ask.html", title="What if")


@pages.get(f"/whatif/{TRIED_FIRST}")
def what_if(name: str) -> str:
    sitting = meeting().sitting()
    proposal = sitting.centre.propose(name, typed_keys())
    view, blocks = View.of(sitting, *meeting().what_if(sitting, proposal)), []
    if view.run and sitting.plan.answered.is_set():
        blocks = display.answer_blocks(sitting.plan.run, view.run)
    return view.render("whatif.html", title="What if", event=proposal.event, blocks=blocks)


@pages.get("/log")
def log() -> str:
    return View.of(meeting().sitting()).render("log.html", title="Log")


@pages.get("/signed/<int:number>/<name>")
def download(number: int, name: str) -> ResponseReturnValue:
    signed = {entry.number: event for entry, event in signing.signatures(meeting().sitting().centre.data.entries)}
    if number not in signed or name not in DOWNLOADS:
        abort(404, "No such signature is in force.")
    content = BytesIO(signing.signed_file(meeting().journal, signed[number], name))
    return send_file(content, as_attachment=True, download_name=f"signed-{signed[number].today}-{number}-{name}")


@pages.get("/status")
def status() -> ResponseReturnValue:
    try:
        return meeting().sitting().status(request.args.get("job", ""))
    except InputError:
        return {"stamp": ""}


@pages.get("/report.<any(css, js):suffix>")
def shared_with_reports(suffix: str) -> ResponseReturnValue:
    return send_file(BytesIO(display.report_asset(suffix)), download_name=f"report.{suffix}")
