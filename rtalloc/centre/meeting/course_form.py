"""The fields with which a course is referred or amended: only those that its diagnosis needs."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.fold import CourseRecord
from rtalloc.centre.book.roster import COUNTS
from rtalloc.centre.book.rows import is_of_plan
from rtalloc.centre.meeting.words import label
from rtalloc.centre.pages.timetable import resource_label
from rtalloc.ntcp.load.organ_columns import dose_columns
from rtalloc.ntcp.models import Excess, Model, Score
from rtalloc.ntcp.pages import measure_words, spelt

Values = Mapping[str, str]  # by column

_FOR_ANY_COURSE = ("latest_start_date", "treatment_days", "earliest_time", "latest_time")
_WITH_A_PHOTON_PLAN = ("proton_ready_date", "min_proton", "max_proton", "min_if_any", "pinned_dates", "blocked_dates")
_BED_DOSES = ("delivered_photon_dose_gy", "delivered_proton_dose_gy")
_WHOLE_NUMBERS = ("fractions", "min_proton", "max_proton", "min_if_any", *COUNTS)
_HINTS = {
    "treatment_days": "mon wed fri",
    "pinned_dates": "2027-03-09; 2027-03-11",
    "blocked_dates": "2027-03-09; 2027-03-11",
    "folder": "The patient's ID",
}


@dataclass(frozen=True)
class Field:
    column: str
    label: str
    type: Literal["text", "number", "date", "time"] = "text"
    is_required: bool = False
    choices: Sequence[str] = ()
    hint: str = ""


class Group(NamedTuple):
    title: str
    fields: list[Field]
    note: str = ""
    is_folded: bool = False  # few patients need it
    is_paired: bool = False  # a photon and a proton field side by side


def referral(centre: Centre, diagnosis: str, values: Values) -> list[Group]:
    course = [_field("id", True), _field("start_date", True), _field("fractions", True)]
    groups = [Group("The course", course), *_model_groups(centre, diagnosis, values), *_optional(centre, diagnosis)]
    return [group for group in groups if group.fields or group.note]


def correction(centre: Centre, diagnosis: str, values: Values, with_doses: bool = False) -> list[Group]:
    """Doses have a form of their own, unless another diagnosis needs others."""
    course = [_field("new_id", True), _field("start_date", True), _field("fractions", True)]
    if len(centre.settings.diagnoses) > 1:
        course.append(Field("diagnosis", "Diagnosis", is_required=True, choices=list(centre.settings.diagnoses)))
    traits, doses = _model_groups(centre, diagnosis, values)
    groups = [Group("The course", course), traits, *([doses] if with_doses else ()), *_optional(centre, diagnosis)]
    return [group for group in groups if group.fields]


def replan(centre: Centre, diagnosis: str, values: Values) -> list[Group]:
    """Empty for a course that is not valued by organ doses."""
    _, doses = _model_groups(centre, diagnosis, values)
    note = "Left empty, they hold from the next fraction. Earlier fractions keep their plans."
    return [Group("When", [_field("from_date")], note), doses] if doses.fields else []


def columns_of(groups: Iterable[Group]) -> list[str]:
    return [field.column for group in groups for field in group.fields]


def present_values(record: CourseRecord) -> dict[str, str]:
    """Return the course's columns as they stand, with the doses of its latest plans."""
    course = {column: cell for cells in record.rows for column, cell in cells.items() if not is_of_plan(column)}
    cells = course | record.rows[-1] | {"new_id": record.id, "from_date": ""}
    return {column: cell if isinstance(cell, str) else f"{cell:.15g}" for column, cell in cells.items()}


def _field(column: str, is_required: bool = False) -> Field:
    if column.endswith("_date"):
        return Field(column, label(column), "date", is_required)
    if column.endswith("_time"):
        return Field(column, label(column), "time", is_required)
    if column in _WHOLE_NUMBERS:
        return Field(column, label(column), "number", is_required)
    return Field(column, label(column), "text", is_required, hint=_HINTS.get(column, ""))


def _model_groups(centre: Centre, diagnosis: str, values: Values) -> tuple[Group, Group]:
    """Return the patient's traits, and the plans' doses."""
    settings = centre.settings
    weighted, judged = centre.reader.models_of(diagnosis)
    is_needed = not values.get("endpoints_off")
    needed = {column for model in weighted for column in model.shared_columns if is_needed}
    traits = Group("The patient", list(_traits([*weighted, *judged], needed)))
    if settings.diagnoses[diagnosis].bed or settings.maximises_bed:
        return traits, Group("The plans", [], "They are read from the folder that has the patient's ID as its name.")
    doses = list(_doses([*weighted, *judged], weighted if is_needed and not settings.cohort else [], values))
    notes = ["Each plan's mean dose over the whole course. For an organ that is gone, write “removed” in both."]
    measures = dict.fromkeys(measure for model in [*weighted, *judged] for measure in model.measures)
    notes += [f"For the {spelt(own.organ)}: {measure_words(own)}." for own in measures if not own.is_plain_mean]
    if doses and settings.cohort:
        doses.append(_field("folder"))
        notes.append("Doses that are left empty are read from the patient's folder.")
    return traits, Group("The plans' doses", doses, " ".join(notes) if doses else "", is_paired=True)


def _traits(models: Sequence[Model], needed: Collection[str]) -> Iterator[Field]:
    formulas = [formula for model in models for formula in model.formulas]
    risks = {formula.baseline for formula in formulas if isinstance(formula, Excess)}
    for column in dict.fromkeys(column for model in models for column in model.columns):
        levels = [formula.when[column] for formula in formulas if column in formula.when]
        levels += [level for own in formulas if isinstance(own, Score) for level in own.levels.get(column, ())]
        choices = list(dict.fromkeys(choice for level in levels for choice in _choices(level)))
        hint = "As in 5%" if column in risks else ""
        yield Field(column, label(column), "text", column in needed, choices, hint)


def _choices(level: str) -> list[str]:
    """Offer "middle" and "lower" of "middle|lower", but only "yes" of "yes|y|1|true", and no "moderate or severe"."""
    spellings = level.split("|")
    if spellings[0] in ("yes", "no"):
        return spellings[:1]
    choices: list[str] = []
    for spelling in spellings:
        is_shortened = any(choice.startswith(spelling) for choice in choices)
        is_range = sum(choice in spelling for choice in choices) > 1
        is_numbered_again = spelling.lstrip("cT") in choices
        if not (is_shortened or is_range or is_numbered_again):
            choices.append(spelling)
    return choices


def _doses(models: Sequence[Model], needed: Sequence[Model], values: Values) -> Iterator[Field]:
    """An organ has several names. A course that has doses under one of them keeps it."""
    for measure in dict.fromkeys(measure for model in models for measure in model.measures):
        pairs = dose_columns(measure)
        pair = next((pair for pair in pairs if any(map(values.get, pair))), pairs[0])
        is_required = any(all(measure in own.measures.values() for own in model.formulas) for model in needed)
        yield from (_field(column, is_required) for column in pair)


def _optional(centre: Centre, diagnosis: str) -> Iterator[Group]:
    settings = centre.settings
    own = settings.diagnoses[diagnosis]
    known = centre.reader.columns
    has_clock = any(settings.rooms.values())
    columns = [column for column in _FOR_ANY_COURSE if column in known and (has_clock or "_time" not in column)]
    if own.course != "proton-only":
        columns += _WITH_A_PHOTON_PLAN
    if len(own.endpoints or ()) > 1:
        columns.append("endpoints_off")
    uses = [
        Field(name, f"{resource_label(name)} a fraction", hint=f"{own.uses.get(name, 0):g}")
        for name in settings.resources
        if name in known
    ]
    yield Group("Rules for this patient", [*uses, *map(_field, columns)], is_folded=True)
    counts = ["delivered_proton", "missed", *(_BED_DOSES if own.bed or settings.maximises_bed else ())]
    note = "Only for a course that began before it was entered here."
    yield Group("Already under way", list(map(_field, counts)), note, is_folded=True)
