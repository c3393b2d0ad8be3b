"""Referring a patient and amending a course. Each form leads to a what-if, or comes back with what is wrong."""

from collections.abc import Mapping
from typing import Any

from flask import Blueprint, abort, redirect, request
from flask.typing import ResponseReturnValue

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.rows import is_of_plan
from rtalloc.centre.meeting import course_form
from rtalloc.centre.meeting.course_form import Group, Values, columns_of, present_values
from rtalloc.centre.meeting.view import PageView, meeting, what_if_address
from rtalloc.centre.meeting.words import in_form_words, label
from rtalloc.errors import InputError
from rtalloc.formats.sheets import CellError
from rtalloc.ntcp.load.organ_columns import MissingInput

WAS = "_was_"  # before a column: what the form showed, so that it takes back no change that came meanwhile

courses = Blueprint("courses", __name__)


@courses.get("/refer")
def refer() -> str:
    view = PageView.of(meeting().state())
    centre = view.state.centre.data
    diagnoses = list(centre.settings.diagnoses)
    values = _typed()
    diagnosis = diagnoses[0] if len(diagnoses) == 1 else values.get("diagnosis", "")
    groups = course_form.referral(centre, diagnosis, values) if diagnosis in diagnoses else []
    return view.render("refer.html", "Refer a patient", diagnosis=diagnosis, groups=groups, values=values, faults={})


@courses.get("/ask/refer")
def try_referral() -> ResponseReturnValue:
    centre = meeting().state().centre.data
    values = _typed()
    diagnosis = _diagnosis(centre, values.get("diagnosis", ""))
    groups = course_form.referral(centre, diagnosis, values)
    keys = {column: values[column] for column in columns_of(groups) if values.get(column)}
    if not centre.settings.is_short_form:
        keys["diagnosis"] = diagnosis
    return _try("refer", keys, "refer.html", "Refer a patient", groups, diagnosis=diagnosis)


@courses.get("/ask/amend")
def try_correction() -> ResponseReturnValue:
    centre = meeting().state().centre.data
    name = _patient_name(centre)
    values = _typed()
    present = centre.patients[name].diagnosis
    diagnosis = _diagnosis(centre, values.get("diagnosis", present))
    groups = course_form.correction(centre, diagnosis, values, with_doses=diagnosis != present)
    keys = {"id": name} | _changes(groups, values)
    return _try("amend", keys, "amend.html", f"Correct the course of {name}", groups, name=name)


@courses.get("/ask/replan")
def try_replan() -> ResponseReturnValue:
    """All its doses are sent, since the plan in force on its first day may not be the one that the form showed."""
    centre = meeting().state().centre.data
    name = _patient_name(centre)
    values = _typed()
    groups = course_form.replan(centre, centre.patients[name].diagnosis, values)
    changes = _changes(groups, values)
    keys = {"id": name}
    if any(map(is_of_plan, changes)):
        keys |= {column: values[column] for column in columns_of(groups) if values.get(column)} | changes
    return _try("amend", keys, "amend.html", f"Replan {name}", groups, name=name)


def amendment_forms(centre: Centre, name: str) -> dict[str, Any]:
    """Return what a patient's page needs for its two forms."""
    values = present_values(centre.pasts[name].record)
    diagnosis = centre.patients[name].diagnosis
    values["diagnosis"] = diagnosis
    return {
        "correction": course_form.correction(centre, diagnosis, values),
        "replan": course_form.replan(centre, diagnosis, values),
        "values": values | {WAS + column: value for column, value in values.items()},
        "faults": {},
    }


def _typed() -> dict[str, str]:
    return {column: value.strip() for column, value in request.args.items()}


def _patient_name(centre: Centre) -> str:
    name = request.args.get("id", "")
    if name not in centre.patients:
        abort(404, "The book has no such patient.")
    return name


def _diagnosis(centre: Centre, typed: str) -> str:
    if typed not in centre.settings.diagnoses:
        raise InputError("The centre has no such diagnosis. Choose one from the list.")
    return typed


def _changes(groups: list[Group], values: Values) -> dict[str, str]:
    sent = (column for column in columns_of(groups) if column in values)
    return {column: values[column] for column in sent if values[column] != values.get(WAS + column, "")}


def _try(
    event: str, keys: Mapping[str, str], template: str, title: str, groups: list[Group], **shown: Any
) -> ResponseReturnValue:
    state = meeting().state()
    try:
        if event == "amend" and len(keys) == 1:
            raise InputError("Nothing differs from the book. Type over what has changed.")
        meeting().what_if(state, state.centre.propose(event, keys).event)
    except InputError as error:
        faults = _faults(error, groups)
        return PageView.of(state).render(template, title, groups=groups, values=_typed(), faults=faults, **shown), 400
    return redirect(what_if_address(event, keys), 303)


def _faults(error: InputError, groups: list[Group]) -> dict[str, str]:
    """Return the message by its column. Under an empty one it stands above the form."""
    case_file = meeting().case_file
    if isinstance(error, MissingInput):
        error = error.error
    if not isinstance(error, CellError):
        return {"": in_form_words(str(error), case_file)}
    problem = in_form_words(error.problem, case_file)
    faults = {"": f"{label(error.column)}: {problem}"}
    return faults | {error.column: problem} if error.column in columns_of(groups) else faults
