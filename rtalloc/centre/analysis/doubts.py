"""What is doubtful about a timetable, its patients and its journal."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from rtalloc.bed.describe import warn_of_schedule
from rtalloc.centre.book.centre import Centre
from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.pages import prolonged
from rtalloc.centre.pages.extras import warn_of_second_fractions
from rtalloc.centre.pages.idle import spell_idle
from rtalloc.centre.pages.promises import spell_broken
from rtalloc.centre.pages.unmet import spell_unmet
from rtalloc.centre.records.result import CentreEvidence, CentrePatient
from rtalloc.centre.settings.calendar import Rules
from rtalloc.formats.spelling import spell_days, spell_some
from rtalloc.notices import warn


def warn_of_doubts(solved: Booked, evidence: CentreEvidence) -> None:
    problem = solved.problem
    treatments = problem.caseload.treatments
    for course in evidence.analysis.prolonged:
        warn(prolonged.spell_prolonged(course, own_page=True), course.name, "harm", topic=prolonged.TOPIC)
    for treatment, record in zip(treatments, evidence.patients, strict=True):
        _warn_of_unmet(treatment, record)
    _warn_of_overlaps(treatments)
    for promise in evidence.analysis.broken_promises:
        warn(spell_broken(promise, own_page=True), promise.name, "high", topic="promises")
    for treatment in treatments:
        _warn_of_rules(treatment)
        _warn_of_days(treatment, problem.caseload.conditions.gantry.usual)
        _warn_of_new_plans(treatment, solved.inputs.data)
    for treatment, record, booking in zip(treatments, evidence.patients, evidence.timetable.bookings, strict=True):
        warn_of_second_fractions(record, booking, treatment.name)
    for text, is_large in spell_idle(evidence):
        warn(text, severity="medium" if is_large else "low", topic="idle")
    _warn_of_constraints(solved)
    if solved.inputs.context.journal and not evidence.journal_length:
        warn("The journal that was named holds no event. If it should, check its path.", severity="low")
    _warn_of_journal(solved.inputs.data)
    for i in sorted(problem.bed_courses.keys() - problem.beds.keys()):
        text = "The course is over, and its doses lie outside the BED case's limits. Check those that were recorded."
        warn(text, treatments[i].name, "harm")
    for treatment, record in zip(treatments, evidence.patients, strict=True):
        if record.bed:
            warn_of_schedule(record.bed, treatment.name)


def _warn_of_unmet(treatment: Treatment, record: CentrePatient) -> None:
    if record.unmet:
        summary = "Nothing is booked" if record.unmet.protons is None else "A demand for protons cannot be met"
        warn(spell_unmet(record.unmet), treatment.name, "harm", summary=summary)
    listing = treatment.patient.listing
    gave_way = treatment.waited and treatment.waited[-1] >= (listing.latest_start or listing.start)
    if gave_way and treatment.patient.rule == "proton-only":
        warn(_spell_late_start(treatment), treatment.name, "harm", summary="Protons-only courses begin late")


def _spell_late_start(treatment: Treatment) -> str:
    listing = treatment.patient.listing
    due = listing.latest_start or listing.start
    first = treatment.course.days[0]
    if first == treatment.past.settled_start:
        return (
            f"Should begin by {due}, and was signed to begin on {first}. A signed start stays. "
            f"To have it chosen anew, record: amend id={treatment.name} latest_start_date={first}"
        )
    return (
        f"Cannot begin by {due}, and begins on {first}, the first day that can hold the course. "
        "To begin sooner, add capacity or postpone another course."
    )


def _warn_of_overlaps(treatments: Sequence[Treatment]) -> None:
    """Lost days or added fractions can carry a course into the same patient's next one."""
    earlier: dict[str, Treatment] = {}
    for later in sorted((own for own in treatments if own.course.days), key=lambda own: own.course.start):
        first = earlier.get(later.past.record.id)
        earlier[later.past.record.id] = later
        if first and later.course.days[0] <= first.course.days[-1]:
            end = first.course.days[-1]
            warn(
                f"The course runs until {end}, but the next one is booked from {later.course.days[0]}. To postpone "
                f'that, record: amend "id={later.name}" start_date={end + timedelta(days=1)}',
                first.name,
                "harm",
                summary="Two courses of one patient overlap",
            )


def _warn_of_rules(treatment: Treatment) -> None:
    course = treatment.course
    if course.short_of_least is None:
        warn("protons have begun but can no longer reach min_if_any, so that rule is dropped.", course.name)
    if course.stray_dates:
        stray = spell_days(course.stray_dates)
        warn(f"pinned or blocked days before the course have no effect: {stray}. Check them.", course.name)
    if treatment.overtaken:
        demands = _spell_overtaken(treatment.overtaken)
        warn(
            f"A decision asks for {demands}, which the days no longer allow. The rest of it holds.", course.name, "high"
        )


def _spell_overtaken(asked: Rules) -> str:
    demands = []
    if asked.min_proton:
        demands.append(f"{asked.min_proton} proton fractions in the course")
    if asked.pinned_dates:
        demands.append(f"protons on {spell_days(asked.pinned_dates)}")
    return " and ".join(demands)


def _warn_of_days(treatment: Treatment, usual_capacity: np.ndarray) -> None:
    name = treatment.name
    course = treatment.course
    if treatment.waits:
        text = f"No treatment on {spell_days(treatment.waits)}: other protons-only courses leave no room."
        warn(f"{text} The course runs longer.", name, "high")
    if treatment.without_time:
        text = f"No treatment on {spell_days(treatment.without_time)}: no time is left when the patient can come."
        warn(f"{text} The course runs longer.", name, "high")
    stated = treatment.patient.listing.delivered_proton or 0
    if stated > course.delivered_proton:
        text = f"The roster gives {stated} proton fractions as delivered, but {course.delivered_proton} are counted."
        warn(f"{text} Record the others.", name, "high")
    if course.days and not treatment.open_days and (treatment.patient.uses > usual_capacity).any():
        warn("One proton fraction takes more than a whole day holds. Check its uses.", name)
    if treatment.past.unconfirmed:
        days = spell_days([past.day for past in treatment.past.unconfirmed])
        warn(f"What was delivered is unconfirmed for {days}. Record it.", name, topic="unconfirmed")


def _warn_of_new_plans(treatment: Treatment, centre: Centre) -> None:
    """BED cannot be summed over two sets of plans, whether a replan is declared or the files are just replaced."""
    patient = treatment.patient
    if not (patient.bed and treatment.course.days):
        return
    notes = [note for note in treatment.past.record.notes if note.course.dose_files]
    files_now = patient.seen.dose_files
    first_seen_on = min((note.day for note in notes if note.course.dose_files == files_now), default=centre.today)
    were_replaced = any(note.course.dose_files != files_now for note in notes)
    if patient.listing.replan_dates:
        cause = f"There are new plans from {patient.listing.replan_dates[0]}."
    elif were_replaced and any(day < first_seen_on for day, _ in treatment.past.given):
        cause = "The dose files are not those that the journal saw, and the delivered fractions are scored on these."
    else:
        return
    warn(
        f"{cause} rtalloc keeps the booked days and the promise, but cannot sum BED over two sets of plans, so its "
        "doses and limits for this course do not hold. Prescribe the rest from the sum in the planning system, and "
        "record each fraction with its dose_gy.",
        treatment.name,
        "harm",
        summary="A BED course has new plans, so its doses here do not hold",
    )


def _warn_of_constraints(solved: Booked) -> None:
    calendar = solved.problem.calendar
    protons = solved.timetable.protons
    treatments = solved.problem.caseload.treatments
    for number, constraint in enumerate(calendar.constraints, 1):
        coefficients = np.array(constraint.coefficients)
        if set(np.abs(coefficients)) - {0, 1} and protons.size:  # these are often meant as a day's minutes
            loads = coefficients @ protons
            warn(
                f"Constraint {number} limits a total over all the days to come, and no single day: "
                f"{calendar.days[loads.argmax()]} carries {loads.max():g} of it. "
                "To share out each day's minutes, use the [resources] of a centre.",
                severity="high",
            )
        given = [sum(past.modality == "proton" for past in treatment.past.days) for treatment in treatments]
        if coefficients @ given:
            warn(
                f"Constraint {number} counts only the proton fractions still to come. Those given since the journal "
                f"began come to {coefficients @ given:g} more. If its limits are for whole courses, lower them by that."
            )


def _warn_of_journal(centre: Centre) -> None:
    if centre.fault:
        warn(f"This is the book as it was last entered. {centre.fault}", severity="high", topic="roster")
    without_rows = (own for own in centre.book.courses.values() if not (own.rows or own.withdrawn or own.is_void))
    gone = [
        record.id
        for record in without_rows
        for signature in record.signatures
        if signature.sign is centre.book.last_sign and max(signature.proton_days, default=date.min) >= centre.today
    ]
    if gone:
        text = f"Signed for protons from today on, but no longer on the roster: {spell_some(gone)}. Restore the rows."
        warn(text, severity="high")
    later = [entry.number for entry in centre.book.entries if entry.seen.today > centre.today]
    if later:
        text = f"The journal runs past today, {centre.today}, from event {later[0]} on. Check the case's date."
        warn(text, severity="high")
