"""The meeting's app, and starting its server."""

import logging
import socket
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import waitress
from flask import Flask, render_template, request
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from rtalloc.centre.meeting import display
from rtalloc.centre.meeting.actions import actions
from rtalloc.centre.meeting.guard import HOST, UPLOAD_BYTES, Guard
from rtalloc.centre.meeting.pages import pages
from rtalloc.centre.meeting.state import Meeting, Stale
from rtalloc.centre.meeting.view import own_address, typed_keys
from rtalloc.core.load import Options
from rtalloc.errors import InputError

UPLOAD_MB = UPLOAD_BYTES // 2**20


def meeting_app(meeting: Meeting, guard: Guard) -> Flask:
    app = Flask(__name__)
    app.config["MEETING"] = meeting
    guard.protect(app)
    app.register_blueprint(pages)
    app.register_blueprint(actions)
    app.register_error_handler(InputError, _refused)
    app.register_error_handler(HTTPException, _failed)

    jinja = app.jinja_env
    jinja.trim_blocks = jinja.lstrip_blocks = True
    jinja.globals |= {"display": display, "meeting": meeting, "form_key": guard.form_key, "upload_mb": UPLOAD_MB}
    jinja.globals["here"] = lambda: f"{request.path}?{urlencode(typed_keys())}"
    jinja.filters["long"] = lambda day: f"{day:%A} {day.day} {day:%B %Y}"
    jinja.filters["short"] = lambda day: f"{day:%a} {day.day} {day:%b}"
    jinja.filters["amount"] = "{:.10g}".format
    return app


def _refused(error: InputError) -> ResponseReturnValue:
    if isinstance(error, Stale):
        return _error_page("This page was out of date", str(error), 409)
    return _error_page("That cannot be done", str(error), 400)


def _failed(error: HTTPException) -> ResponseReturnValue:
    too_large = f"An upload may hold {UPLOAD_MB} MB. Nothing was recorded. Export fewer days."
    text = too_large if isinstance(error, RequestEntityTooLarge) else error.description
    return _error_page(error.name, text or "", error.code or 500)


def _error_page(title: str, text: str, status: int) -> ResponseReturnValue:
    back = urlsplit(request.referrer or "")  # the pages send it to this server alone
    address = own_address(f"{back.path}?{back.query}")
    return render_template("error.html", title=title, text=display.prose(text), back=address), status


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
