"""The meeting's app, and starting its server."""

import logging
import socket
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import waitress
from flask import Flask, current_app, render_template, request
from flask.typing import ResponseReturnValue
from jinja2 import Environment, StrictUndefined
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from rtalloc.centre.meeting.actions import actions
from rtalloc.centre.meeting.courses import courses
from rtalloc.centre.meeting.guard import HOST, UPLOAD_BYTES, Guard
from rtalloc.centre.meeting.pages import pages
from rtalloc.centre.meeting.state import Meeting, Stale
from rtalloc.centre.meeting.view import own_address, this_address
from rtalloc.centre.meeting.words import in_form_words, label
from rtalloc.centre.pages.journal import spell_event
from rtalloc.centre.pages.prolonged import spell_costs, spell_outcome
from rtalloc.centre.pages.timetable import resource_label
from rtalloc.core.load import Options
from rtalloc.errors import InputError
from rtalloc.report.render.html import render_blocks, render_concerns
from rtalloc.report.text import capitalised, counted

UPLOAD_MB = UPLOAD_BYTES // 2**20


def meeting_app(meeting: Meeting, guard: Guard) -> Flask:
    app = Flask(__name__)
    app.config["MEETING"] = meeting
    guard.protect(app)
    app.register_blueprint(pages)
    app.register_blueprint(actions)
    app.register_blueprint(courses)
    app.register_error_handler(InputError, _refused)
    app.register_error_handler(HTTPException, _failed)
    _prepare_templates(app.jinja_env)
    app.jinja_env.filters["in_form_words"] = partial(in_form_words, case_file=meeting.case_file)
    app.jinja_env.globals |= {"case_name": meeting.case_file.name, "form_key": guard.form_key}
    return app


def _prepare_templates(jinja: Environment) -> None:
    jinja.undefined = StrictUndefined  # or a misspelt name would quietly leave out a warning
    jinja.trim_blocks = True
    jinja.lstrip_blocks = True
    jinja.globals |= {
        "counted": counted,
        "render_blocks": render_blocks,
        "render_concerns": render_concerns,
        "spell_costs": spell_costs,
        "spell_event": spell_event,
        "spell_outcome": spell_outcome,
        "this_address": this_address,
        "upload_mb": UPLOAD_MB,
    }
    jinja.filters |= {
        "amount": "{:.10g}".format,
        "long_date": lambda day: f"{day:%A} {day.day} {day:%B %Y}",
        "short_date": lambda day: f"{day:%a} {day.day} {day:%b}",
        "capitalised": capitalised,
        "label": label,
        "value_in": lambda key, values: values.get(key),
        "resource_label": resource_label,
    }


def _refused(error: InputError) -> ResponseReturnValue:
    if isinstance(error, Stale):
        return _error_page("This page was out of date", str(error), 409)
    return _error_page("That cannot be done", in_form_words(str(error), current_app.config["MEETING"].case_file), 400)


def _failed(error: HTTPException) -> ResponseReturnValue:
    text = error.description
    if isinstance(error, RequestEntityTooLarge):
        text = f"An upload may hold {UPLOAD_MB} MB. Nothing was recorded. Export fewer days."
    return _error_page(error.name, text or "", error.code or 500)


def _error_page(title: str, text: str, status: int) -> ResponseReturnValue:
    back = urlsplit(request.referrer or "")  # the pages send it to this server alone
    address = own_address(f"{back.path}?{back.query}")
    page = render_template("error.html", title=title, text=text, back=address, view=None, overview=None, recorded=None)
    return page, status


def serve(case_file: Path, options: Options, port: int, announce: Callable[[str], None]) -> None:
    """Serve until interrupted. `announce` gets the address, token included, once it answers."""
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        raise InputError(f"Port {port} cannot be used ({error.strerror}). Name another with --port.") from None
    with listener, closing(Meeting(case_file, options)) as meeting:
        guard = Guard(listener.getsockname()[1])
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # requests that wait for a solve are no fault
        # A somewhat larger upload still reaches the app, which explains the limit.
        server = waitress.create_server(
            meeting_app(meeting, guard), sockets=[listener], threads=8, max_request_body_size=4 * UPLOAD_BYTES
        )
        announce(guard.address)
        server.run()
