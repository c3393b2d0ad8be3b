"""What every page starts from: one state of the centre, and a solve that may be going on."""

import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self
from urllib.parse import urlencode

from flask import abort, current_app, render_template, request, url_for

from rtalloc.centre.meeting.job import Job
from rtalloc.centre.meeting.overview import Overview
from rtalloc.centre.meeting.state import CaseState, Meeting
from rtalloc.centre.meeting.words import in_form_words, without_folders
from rtalloc.core.results import Run
from rtalloc.formats.files import content_key

PATIENCE_S = 2  # after that, a page shows the progress and fills in by itself
ASKED = "_asked"  # no resource or column can have this name
WHAT_IF_ROUTE = "/whatif/<any(refer, amend, capacity, extra, withdraw, decision, undo):name>"


def meeting() -> Meeting:
    return current_app.config["MEETING"]


def _query() -> dict[str, str]:
    return {key: value for key, value in request.args.items() if key != "token"}


def event_keys() -> dict[str, str]:
    """Return those of a what-if's address. An empty one clears a cell."""
    if "sheet" in request.args:  # an address must not make the server read a file
        abort(404)
    return {key: value for key, value in _query().items() if key != ASKED}


def typed_keys() -> dict[str, str]:
    """Return what was filled in on a form."""
    return {key: value for key, value in event_keys().items() if value}


def this_address() -> str:
    return f"{request.path}?{urlencode(_query())}"


def request_key(*sent: Any) -> str:
    """Tell one request to record from another. A what-if's address is all that tells it, whoever sends it."""
    return content_key(this_address(), repr(sent))[:32]


def what_if_address(name: str, keys: Mapping[str, Any]) -> str:
    """It holds the event's own keys, so it outlives a restart, and a mark of this asking, so it is recorded once."""
    return f"{url_for('pages.what_if', name=name)}?{urlencode({**keys, ASKED: secrets.token_hex(4)})}"


def own_address(address: str) -> str:
    """Return an address on this server, or else that of the first page."""
    return address if re.fullmatch(r"/([a-z][a-z/]*)?(\?[!-~]*)?", address) else "/"


@dataclass(frozen=True)
class PageView:
    """A job as it stood when the page was made."""

    state: CaseState
    what_if_key: str  # empty unless the page is a what-if's
    job: Job
    status: dict[str, str]
    is_done: bool
    run: Run | None

    @classmethod
    def of(cls, state: CaseState, what_if_key: str = "", job: Job | None = None) -> Self:
        job = job or state.job
        job.answered.wait(PATIENCE_S)
        status = state.status(what_if_key)  # before the answer is read, so that the page notices any later one
        return cls(state, what_if_key, job, status, job.done.is_set(), job.run)

    @property
    def error(self) -> str:
        """Why there is no timetable, unless there is nobody to plan for."""
        return in_form_words(self.job.error, meeting().case_file) if self.job.centre.data.patients else ""

    @cached_property
    def patient_links(self) -> dict[str, str]:
        return {name: url_for("pages.patient", id=name) for name in self.state.centre.data.patients}

    @property
    def links(self) -> dict[str, str]:
        """Where a concern leads: to a patient, or to a section of the report."""
        anchors = self.run.report.anchors if self.run else {}
        sections = {title: url_for("pages.report", _anchor=anchor) for title, anchor in anchors.items()}
        return sections | self.patient_links

    def render(self, template: str, title: str, overview: Overview | None = None, **values: Any) -> str:
        values.setdefault("recorded", meeting().recorded(request.args.get("done", "")))
        return render_template(
            template,
            title=title,
            view=self,
            fault=without_folders(self.state.fault, meeting().case_file),
            centre=self.state.centre.data,
            patient_links=self.patient_links,
            overview=overview,
            report=overview.run.report if overview else None,
            **values,
        )
