"""Whether an event makes sense for a centre, and what signing records."""

from collections import Counter
from collections.abc import Sequence

from rtalloc import limits
from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.course import Course
from rtalloc.centre.book.events import (
    Capacity,
    Decided,
    Delivered,
    Entry,
    Fraction,
    Signed,
    Withdraw,
    recorded_fractions,
)
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.problem import BookingProblem
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.centre.settings.case import minutes_to_midnight
from rtalloc.core.records.saved import Saved
from rtalloc.errors import InputError, suggestion


def admitted(centre: Centre, entries: Sequence[Entry]) -> Centre:
    """Return the centre with one more entry, or raise an InputError if that makes no sense.

    What has happened is recorded even if it leaves no timetable. A decision that leaves none is refused.
    """
    after = centre.with_entries(entries)
    match event := entries[-1].event:
        case Delivered():
            _require_fractions(centre, after, event.fractions)
        case Capacity():
            _require_capacity(centre, event)
        case Withdraw():
            _require_withdrawal(centre, event)
        case Decided():
            _require_decision(centre, event)
            caseload = Caseload(after, judged=entries[-1].number)
            if (conflict := _conflict(caseload)) and (
                not _conflict(Caseload(centre)) or _course(caseload, event.id).conflict()
            ):
                raise InputError(f"The decision for {event.id} was not recorded. {conflict}")
    return after


def _conflict(caseload: Caseload) -> str:
    try:
        _ = BookingProblem(caseload).calendar
    except InputError as error:
        return str(error)
    return ""


def _course(caseload: Caseload, name: str) -> Course:
    return next(treatment.course for treatment in caseload.treatments if treatment.name == name)


def _require_decision(centre: Centre, event: Decided) -> None:
    _require_patient(centre, event.id, "decision")
    if (event.min_proton or event.pinned_dates) and not _course(Caseload(centre), event.id).days:
        raise InputError(
            f"decision: {event.id} has no fraction to come, and so can get no protons. Nothing was recorded."
        )
    if past := [day for day in event.pinned_dates if day < centre.today]:
        raise InputError(f"decision: {past[0]} is past, and cannot be pinned. Record what was delivered on it instead.")


def _require_patient(centre: Centre, name: str, event: str) -> None:
    if name not in centre.patients:
        raise InputError(f"{event}: the roster has no patient '{name[:80]}'. Check the ID and its leading zeros.")


def _require_fractions(centre: Centre, after: Centre, fractions: Sequence[Fraction]) -> None:
    known, times = recorded_fractions(centre.entries), Counter((each.id, each.date) for each in fractions)
    for each in fractions:
        _require_patient(centre, each.id, "delivered")
        patient, past, key = centre.patients[each.id], after.pasts[each.id], (each.id, each.date)
        given = len(past.prior) + sum(day.confirmed and day.modality != "missed" for day in past.days)
        if each.date > centre.today:
            fault = f"that is after today, {centre.today}. Record a fraction once it has been given."
            if centre.settings.calendar.today:
                fault += f" If it has, move {_date_key(centre)} on in the case, or remove it to use the real date."
        elif key in known:
            fault = f"event {known[key][1]} has that day already, as {known[key][0].modality}. Undo it to correct it."
        elif times[key] > 1:
            fault = "the day is listed twice. Keep one fraction a day."
        elif each.date < patient.listing.start:
            fault = f"the course starts on {patient.listing.start}. Correct the date, or the roster's start_date."
        elif each.date >= centre.history.withdrawn.get(each.id, each.date.max):
            fault = f"the patient is withdrawn from {centre.history.withdrawn[each.id]}. Undo that first."
        elif each.modality == "photon" and patient.rule == "proton-only":
            fault = "a proton-only course has no photon plan. Correct the modality, or the diagnosis."
        elif each.modality != "missed" and given > patient.listing.fractions:
            fault = f"that makes {given} fractions of {patient.listing.fractions}. Correct the date, or the roster."
        elif patient.bed and each.modality != "missed" and not any(d.dose_gy for d in past.days if d.day == each.date):
            fault = "BED depends on the fraction's dose, and none was signed for it. Give dose_gy."
        else:
            continue
        raise InputError(f"delivered: {each.id} on {each.date}: {fault} Nothing was recorded.")


def _date_key(centre: Centre) -> str:
    return "calendar.week" if centre.settings.is_short_form else "calendar.today"


def _require_capacity(centre: Centre, event: Capacity) -> None:
    resources, opens_at = centre.settings.resources, centre.settings.calendar.opens_at
    for name in event.amounts.keys() - resources.keys():
        raise InputError(f"capacity: there is no resource '{name[:40]}'. {suggestion(name, resources)}")
    if abs((event.date - centre.today).days) > limits.CALENDAR_DAYS:
        raise InputError(f"capacity: {event.date} is years from today, {centre.today}. Correct the date.")
    if opens_at and event.amounts.get(CLOCK_RESOURCE, 0) > minutes_to_midnight(opens_at):
        raise InputError(f"capacity: {CLOCK_RESOURCE} runs past midnight from {opens_at:%H:%M}. Lower it.")


def _require_withdrawal(centre: Centre, event: Withdraw) -> None:
    _require_patient(centre, event.id, "withdraw")
    if earlier := centre.history.withdrawn.get(event.id):
        raise InputError(f"withdraw: {event.id} is withdrawn from {earlier} already. Undo that event to change it.")
    given = [each.day for each in centre.pasts[event.id].days if each.confirmed and each.modality != "missed"]
    if (last := max([*given, *dict(centre.pasts[event.id].prior)], default=None)) and last >= event.date:
        raise InputError(f"withdraw: {event.id} had a fraction on {last}. Give the first day with no treatment.")


def signed_event(saved: Saved) -> Signed:
    evidence = CentreEvidence.model_validate(saved.findings.evidence)
    if any(share.value is None for share in saved.result.allocation):
        raise InputError(f"{saved.folder} was stopped before every patient had a schedule. Run the case to its end.")
    if evidence.to_promise is None:
        raise InputError(f"{saved.folder} is from before its case had a journal. Run the case again, and sign that.")
    bookings = evidence.timetable.bookings
    return Signed(
        result_hash=saved.result.result_hash,
        today=evidence.timetable.today,
        promised=evidence.to_promise,
        proton_dates={each.name: tuple(each.proton_dates) for each in bookings},
        photon_dates={each.name: tuple(each.photon_dates) for each in bookings},
        doses_gy={
            each.name: {one.modality: one.dose_gy for one in each.prescriptions}
            for each in bookings
            if each.prescriptions
        },
    )
