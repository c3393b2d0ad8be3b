"""Whether an event makes sense for a centre."""

from collections import Counter
from collections.abc import Sequence
from datetime import date

from rtalloc import limits
from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.course import Course
from rtalloc.centre.book.events import (
    Capacity,
    Decided,
    Delivered,
    Entry,
    Fraction,
    Undo,
    Withdraw,
    recorded_fractions,
    require_undoable,
)
from rtalloc.centre.book.past import Past
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.problem import BookingProblem
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.centre.settings.case import minutes_to_midnight
from rtalloc.errors import InputError, suggestion


def admitted(centre: Centre, entry: Entry) -> Centre:
    """Return the centre with one more entry, or raise an InputError if that makes no sense.

    What has happened is recorded even if it leaves no timetable. A decision that leaves none is refused.
    """
    event = entry.event
    if isinstance(event, Undo):
        require_undoable(centre.entries, event.event)
    after = centre.with_entries((*centre.entries, entry))
    match event:
        case Delivered():
            _require_fractions(centre, after, event.fractions)
        case Capacity():
            _require_capacity(centre, event)
        case Withdraw():
            _require_withdrawal(centre, event)
        case Decided():
            _require_decision(centre, event)
            _require_timetable(centre, Caseload(after, judged=entry.number), event.id)
    return after


def _require_timetable(before: Centre, decided: Caseload, name: str) -> None:
    """Where there was no timetable before, a decision is refused only if its own patient cannot meet it."""
    conflict = _conflict(decided)
    if not conflict:
        return
    had_timetable = not _conflict(Caseload(before))
    if had_timetable or _course(decided, name).conflict():
        raise InputError(f"The decision for {name} was not recorded. {conflict}")


def _conflict(caseload: Caseload) -> str:
    """Say why the demands allow no timetable, or nothing if they allow one."""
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
    past = [day for day in event.pinned_dates if day < centre.today]
    if past:
        raise InputError(f"decision: {past[0]} is past, and cannot be pinned. Record what was delivered on it instead.")


def _require_patient(centre: Centre, name: str, event: str) -> None:
    if name not in centre.patients:
        raise InputError(f"{event}: the roster has no patient '{name[:80]}'. Check the ID and its leading zeros.")


def _require_fractions(centre: Centre, after: Centre, fractions: Sequence[Fraction]) -> None:
    recorded = recorded_fractions(centre.entries)
    times_listed = Counter((fraction.id, fraction.date) for fraction in fractions)
    for fraction in fractions:
        _require_patient(centre, fraction.id, "delivered")
        key = (fraction.id, fraction.date)
        fault = (
            _future_fault(centre, fraction)
            or _repeat_fault(recorded.get(key), times_listed[key])
            or _course_fault(centre, fraction)
            or _given_fault(after, fraction)
        )
        if fault:
            raise InputError(f"delivered: {fraction.id} on {fraction.date}: {fault} Nothing was recorded.")


def _future_fault(centre: Centre, fraction: Fraction) -> str | None:
    if fraction.date <= centre.today:
        return None
    fault = f"that is after today, {centre.today}. Record a fraction once it has been given."
    if centre.settings.calendar.today:
        fault += f" If it has, move {today_key(centre)} on in the case, or remove it to use the real date."
    return fault


def today_key(centre: Centre) -> str:
    """Return the key with which the case file fixes today's date."""
    return "calendar.week" if centre.settings.is_short_form else "calendar.today"


def _repeat_fault(recorded: tuple[Fraction, int] | None, times_listed: int) -> str | None:
    if recorded:
        known, number = recorded
        return f"event {number} has that day already, as {known.modality}. Undo it to correct it."
    if times_listed > 1:
        return "the day is listed twice. Keep one fraction a day."
    return None


def _course_fault(centre: Centre, fraction: Fraction) -> str | None:
    """The day and the modality must belong to the patient's course."""
    patient = centre.patients[fraction.id]
    withdrawn_from = centre.history.withdrawn.get(fraction.id)
    if fraction.date < patient.listing.start:
        return f"the course starts on {patient.listing.start}. Correct the date, or the roster's start_date."
    if withdrawn_from and fraction.date >= withdrawn_from:
        return f"the patient is withdrawn from {withdrawn_from}. Undo that first."
    if fraction.modality == "photon" and patient.rule == "proton-only":
        return "a proton-only course has no photon plan. Correct the modality, or the diagnosis."
    return None


def _given_fault(after: Centre, fraction: Fraction) -> str | None:
    """A fraction that was given must fit into the course, and have a dose where BED needs one."""
    if fraction.modality == "missed":
        return None
    patient = after.patients[fraction.id]
    past = after.pasts[fraction.id]
    given = len(past.prior) + len(_confirmed_days(past))
    if given > patient.listing.fractions:
        return f"that makes {given} fractions of {patient.listing.fractions}. Correct the date, or the roster."
    has_dose = any(past_day.dose_gy for past_day in past.days if past_day.day == fraction.date)
    if patient.bed and not has_dose:
        return "BED depends on the fraction's dose, and none was signed for it. Give dose_gy."
    return None


def _confirmed_days(past: Past) -> list[date]:
    """Return the days on which the journal has a fraction as given."""
    return [past_day.day for past_day in past.days if past_day.confirmed and past_day.modality != "missed"]


def _require_capacity(centre: Centre, event: Capacity) -> None:
    resources = centre.settings.resources
    for name, amount in event.amounts.items():
        if name not in resources:
            raise InputError(f"capacity: there is no resource '{name[:40]}'. {suggestion(name, resources)}")
        if centre.settings.is_short_form and not amount.is_integer():
            raise InputError(f"capacity: a day cannot have {amount:.12g} {name}. Give a whole number.")
    if abs((event.date - centre.today).days) > limits.CALENDAR_DAYS:
        raise InputError(f"capacity: {event.date} is years from today, {centre.today}. Correct the date.")
    opens_at = centre.settings.calendar.opens_at
    if opens_at and event.amounts.get(CLOCK_RESOURCE, 0) > minutes_to_midnight(opens_at):
        raise InputError(f"capacity: {CLOCK_RESOURCE} runs past midnight from {opens_at:%H:%M}. Lower it.")


def _require_withdrawal(centre: Centre, event: Withdraw) -> None:
    _require_patient(centre, event.id, "withdraw")
    earlier = centre.history.withdrawn.get(event.id)
    if earlier:
        raise InputError(f"withdraw: {event.id} is withdrawn from {earlier} already. Undo that event to change it.")
    past = centre.pasts[event.id]
    last_given = max([*_confirmed_days(past), *(day for day, _ in past.prior)], default=None)
    if last_given and last_given >= event.date:
        raise InputError(f"withdraw: {event.id} had a fraction on {last_given}. Give the first day with no treatment.")
