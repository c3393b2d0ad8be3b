"""What the forms do: turn a question into an event, record, sign and cancel."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flask import Blueprint, abort, redirect, request, url_for
from werkzeug import Response
from werkzeug.utils import secure_filename

from rtalloc.centre.meeting.questions import QUESTIONS, most_that_fits, spell_most
from rtalloc.centre.meeting.state import CaseState, Stale
from rtalloc.centre.meeting.view import (
    ASKED,
    PATIENCE_S,
    WHAT_IF_ROUTE,
    event_keys,
    meeting,
    own_address,
    request_key,
    typed_keys,
    what_if_address,
)
from rtalloc.centre.recording.actions import Proposal
from rtalloc.errors import InputError

actions = Blueprint("actions", __name__)


@actions.get("/ask/<question>")
def ask(question: str) -> Response:
    if question not in QUESTIONS:
        abort(404)
    state = meeting().state()
    name, keys = QUESTIONS[question](state, typed_keys())
    event = state.centre.propose(name, keys).event
    try:
        meeting().what_if(state, event)
    except InputError as error:
        most = most_that_fits(state, keys["id"], int(keys["min_proton"])) if question == "in" else None
        if most:
            raise InputError(f"{spell_most(keys['id'], most)}\n{error}") from None
        raise
    return redirect(what_if_address(name, keys), 303)


@actions.post(WHAT_IF_ROUTE)
def record(name: str) -> Response:
    if ASKED not in request.args:
        raise Stale
    if name != "refer" and not request.form.get("reason", "").strip():
        raise InputError("Give a reason. The log keeps it.")
    keys = event_keys()
    propose = partial(_propose, name, keys)
    if name == "undo" and "date" in keys:  # one fraction, which is now to be confirmed as it was
        return _record(propose, request_key(), "pages.deliveries", date=keys["date"])
    return _record(propose, request_key(), "pages.today")


def _propose(name: str, keys: dict[str, str], state: CaseState) -> Proposal:
    return state.centre.propose(name, keys)


@actions.post("/deliveries")
def confirm() -> Response:
    day = request.form.get("date", "")
    rows = [{"date": day} | _ticked_row(number) for number in request.form.getlist("tick")]
    if not rows:
        raise InputError("No fraction is ticked, so nothing was recorded. Tick those that you have checked.")
    return _record(lambda state: state.centre.propose_fractions(rows), _key_of_form(), "pages.deliveries", date=day)


def _ticked_row(number: str) -> dict[str, str]:
    typed = {key: request.form.get(f"{key}-{number}") for key in ("id", "modality", "dose_gy")}
    return {key: value for key, value in typed.items() if value}


@actions.post("/upload")
def upload() -> Response:
    sheet = request.files.get("sheet")
    if not sheet:
        raise InputError("No file was chosen, so nothing was recorded. Choose the export.")
    file_name = secure_filename(sheet.filename or "")[-100:] or "upload"
    content = sheet.read()
    return _record(partial(_propose_sheet, file_name, content), _key_of_form(content), "pages.deliveries")


def _propose_sheet(file_name: str, content: bytes, state: CaseState) -> Proposal:
    with TemporaryDirectory() as folder:
        path = Path(folder, file_name)
        path.write_bytes(content)
        try:
            return state.centre.propose("delivered", {"sheet": path})
        except InputError as error:
            raise InputError(str(error).replace(str(path), file_name)) from None


@actions.post("/sign")
def sign() -> Response:
    return _record(_propose_signing, _key_of_form(), "pages.sign")


def _propose_signing(state: CaseState) -> Proposal:
    is_done = state.job.done.is_set()  # read first, so that the run is the last one
    run = state.latest_run()
    if not is_done or request.form.get("result") != run.saved.result.result_hash:
        raise Stale
    return state.centre.propose_signing(run)


def _key_of_form(uploaded: bytes = b"") -> str:
    return request_key(list(request.form.lists()), hashlib.sha256(uploaded).hexdigest())


def _record(propose: Callable[[CaseState], Proposal], key: str, next_page: str, **query: Any) -> Response:
    """A request that comes again with the same key records nothing."""
    meeting().record(request.form, propose, key)
    return redirect(url_for(next_page, done=key, **query), 303)


@actions.post("/job")
def control() -> Response:
    """Cancel a solve, start it again, or discard a what-if."""
    state = meeting().state()
    what_if_key = request.form.get("job", "")
    verb = request.form.get("verb")
    job = state.what_ifs.get(what_if_key) if what_if_key else state.job
    if job:
        job.cancel.set()
        if verb == "cancel":
            job.done.wait(PATIENCE_S)
        elif what_if_key:
            state.what_ifs.pop(what_if_key, None)  # its page starts it again
        else:
            meeting().solve_again()
    if verb == "discard":
        return redirect(url_for("pages.today"), 303)
    return redirect(own_address(request.form.get("back", "")), 303)
