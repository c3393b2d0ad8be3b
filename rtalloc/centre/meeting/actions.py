"""What the forms do: turn a question into an event, record, sign and cancel."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from flask import Blueprint, abort, redirect, request, url_for
from werkzeug import Response
from werkzeug.utils import secure_filename

from rtalloc.centre.meeting.questions import QUESTIONS
from rtalloc.centre.meeting.state import Sitting, Stale
from rtalloc.centre.meeting.view import PATIENCE_S, TRIED_FIRST, meeting, own_address, typed_keys, what_if_address
from rtalloc.centre.recording.actions import Proposal
from rtalloc.errors import InputError

actions = Blueprint("actions", __name__)


@actions.get("/ask/<question>")
def ask(question: str) -> Response:
    if question not in QUESTIONS:
        abort(404)
    return redirect(what_if_address(*QUESTIONS[question](meeting().sitting(), typed_keys())), 303)


def _record(propose: Callable[[Sitting], Proposal], page: str, content: bytes = b"", **place: str) -> Response:
    key = hashlib.sha256(repr((request.full_path, list(request.form.lists()))).encode() + content).hexdigest()[:32]
    meeting().record(request.form, propose, key)
    return redirect(url_for(page, done=key, **place), 303)  # type: ignore[arg-type]


@actions.post(f"/whatif/{TRIED_FIRST}")
def record(name: str) -> Response:
    if not request.form.get("reason", "").strip():
        raise InputError("Give a reason. The log keeps it.")
    return _record(lambda sitting: sitting.centre.propose(name, typed_keys()), "pages.today")


@actions.post("/deliveries")
def confirm() -> Response:
    form, day = request.form, request.form.get("date", "")
    rows = [
        {"date": day} | {key: form[f"{key}-{row}"] for key in ("id", "modality", "dose_gy") if form.get(f"{key}-{row}")}
        for row in form.getlist("tick")
    ]
    if not rows:
        raise InputError("No fraction is ticked, so nothing was recorded. Tick those that you have checked.")
    return _record(lambda sitting: sitting.centre.propose_fractions(rows), "pages.deliveries", date=day)


@actions.post("/upload")
def upload() -> Response:
    if not (sheet := request.files.get("sheet")):
        raise InputError("No file was chosen, so nothing was recorded. Choose the export.")
    content = sheet.read()

    def propose(sitting: Sitting) -> Proposal:
        with TemporaryDirectory() as folder:
            path = Path(folder, secure_filename(sheet.filename or "")[-100:] or "upload")
            path.write_bytes(content)
            try:
                return sitting.centre.propose("delivered", {"sheet": path})
            except InputError as error:
                raise InputError(str(error).replace(str(path), path.name)) from None

    return _record(propose, "pages.deliveries", content)


@actions.post("/sign")
def sign() -> Response:
    def propose(sitting: Sitting) -> Proposal:
        is_done, run = sitting.plan.done.is_set(), sitting.answer()
        if not is_done or request.form.get("result") != run.saved.result.result_hash:
            raise Stale
        return sitting.centre.propose_signing(run)

    return _record(propose, "pages.sign")


@actions.post("/job")
def control() -> Response:
    """Cancel a solve, start it again, or discard a what-if."""
    sitting, key, verb = meeting().sitting(), request.form.get("job", ""), request.form.get("verb")
    if job := sitting.what_ifs.get(key) if key else sitting.plan:
        job.cancel.set()
        if verb == "cancel":
            job.done.wait(PATIENCE_S)
        elif key:
            sitting.what_ifs.pop(key, None)
        else:
            meeting().solve_again()
    return redirect(own_address(request.form.get("back", "")) if verb != "discard" else url_for("pages.today"), 303)
