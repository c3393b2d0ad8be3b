"""What every page starts from: one state of the centre, and a solve that may be going on."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import urlencode

from flask import current_app, render_template, request, url_for

from rtalloc.centre.meeting.state import Job, Meeting, Sitting
from rtalloc.core.results import Run

PATIENCE_S = 2  # after that, a page shows the progress and fills in by itself
TRIED_FIRST = "<any(capacity, withdraw, decision, undo):name>"  # the events with a what-if. None names a file


def meeting() -> Meeting:
    return current_app.config["MEETING"]


def typed_keys() -> dict[str, str]:
    return {key: value for key, value in request.args.items() if value and key != "token"}


def what_if_address(name: str, keys: Mapping[str, Any]) -> str:
    """It holds the event's own keys, so it outlives a restart."""
    return f"{url_for('pages.what_if', name=name)}?{urlencode(keys)}"


def own_address(address: str) -> str:
    """Return an address on this server, or else that of the first page."""
    return address if re.fullmatch(r"/([a-z][a-z/]*)?(\?[!-~]*)?", address) else "/"


@dataclass(frozen=True)
class View:
    """The status is read before the answer, so that the page notices any later one."""

    sitting: Sitting
    key: str  # of the what-if, if this is one
    status: dict[str, str]
    job: Job
    is_done: bool
    run: Run | None

    @classmethod
    def of(cls, sitting: Sitting, key: str = "", job: Job | None = None) -> "View":
        job = job or sitting.plan
        job.answered.wait(PATIENCE_S)
        return cls(sitting, key, sitting.status(key), job, job.done.is_set(), job.run)

    @cached_property
    def people(self) -> dict[str, str]:
        return {name: url_for("pages.patient", id=name) for name in self.sitting.centre.data.patients}

    @property
    def links(self) -> dict[str, str]:
        """Where a concern leads: to a patient, or to a section of the report."""
        anchors = self.run.report.anchors if self.run else {}
        return {title: url_for("pages.report", _anchor=anchor) for title, anchor in anchors.items()} | self.people

    def render(self, template: str, **values: Any) -> str:
        return render_template(template, view=self, centre=self.sitting.centre.data, people=self.people, **values)
