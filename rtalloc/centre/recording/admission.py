"""Whether an event makes sense for a centre, and what goes into the journal with it."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

from rtalloc.centre.book.book import Book
from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.closing import closed_courses_touched, closures, first_open_entry
from rtalloc.centre.book.events import (
    Amend,
    Capacity,
    Decided,
    Delivered,
    Entry,
    Event,
    Extra,
    Fraction,
    Refer,
    Signed,
    Undo,
    Withdraw,
    same_fraction,
)
from rtalloc.centre.book.newcomers import require_counts, require_in_turn
from rtalloc.centre.book.past import Past
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.course import Course
from rtalloc.centre.booking.extras import extra_fault
from rtalloc.centre.booking.problem import BookingProblem, problem_of
from rtalloc.centre.booking.starts import chosen_starts
from rtalloc.centre.settings.case import minutes_to_midnight
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.sheets import CellError

SLACK_DAYS = 7  # by which an event may lie outside the course, whose end can still move
HINDSIGHT_DAYS = 90  # by which a start may be moved into the past. No course is that long
FORESIGHT_DAYS = 730  # a service is booked well ahead, but a later date is a slip of the hand


def admitted(centre: Centre, event: Event, by: str, reason: str) -> Centre:
    """Return the centre with one more entry, or raise an InputError if that makes no sense.

    What has happened is recorded even if it leaves no timetable. A decision or a course that leaves none is refused.
    """
    if not isinstance(event, Amend | Withdraw | Undo | Refer):  # these may be what mends it
        centre.require_sound()
    if centre.fault and (isinstance(event, Signed) or (isinstance(event, Refer) and not centre.tolerates_fault)):
        raise InputError(centre.fault)
    centre = centre.reopening((), reads_all=isinstance(event, Undo))
    centre = centre.reopening(closed_courses_touched(centre.book, event))
    book = centre.book
    seen = book.pending.model_copy(update={"courses": centre.seen_courses()})
    entry = Entry(number=book.length + 1, by=by, at=datetime.now(UTC), reason=reason, event=event, seen=seen)
    after = _with_entry(centre, entry)
    match event:
        case Refer():
            require_in_turn(after, event.courses)
            require_counts(after)
            _require_not_over(after, event)
            _require_bookable(centre, after)
        case Amend():
            _require_amendment(centre, after, event)
            _require_bookable(centre, after)
        case Delivered():
            _require_fractions(centre, after, event)
        case Capacity():
            _require_capacity(centre, event)
        case Extra():
            _require_extra(centre, event)
            _require_room_for_extra(centre, after, event)
        case Withdraw():
            _require_withdrawal(centre.courses[event.key], event)
        case Decided():
            name = _require_decision(centre, event)
            _require_timetable(centre, after, name, entry.number)
        case Undo():
            _require_nothing_lost(centre, after, event)
            _require_patients_apart(centre, after, event)
    return after


def _with_entry(centre: Centre, entry: Entry) -> Centre:
    """A BED patient's plans are found by the ID, and are read both before and after it changes."""
    book = centre.book
    event = entry.event
    try:
        return centre.with_book(Book.of(book.settings, (*book.entries, entry), book.today))
    except InputError as error:
        if isinstance(event, Amend) and event.new_id and not event.changes and centre.is_scored_by_bed(event.key):
            advice = f"copy the folder of {event.id} as {event.new_id}, record this, and then remove the old folder"
            raise InputError(f"{error} To correct the ID, {advice}.") from None
        raise


def completed_entry(after: Centre) -> Entry:
    """Return the admitted entry as the journal keeps it: with the courses that it brings, and those that it closes."""
    entry = after.book.entries[-1]
    closed = closures(after.book, after.courses)
    first_seen = {key: seen for key, seen in after.seen_courses().items() if not after.courses[key].record.notes}
    fields = {
        "courses": entry.seen.courses | first_seen,
        "closed": closed,
        "open_since": first_open_entry(after.book, closed),
    }
    return entry.model_copy(update={"seen": entry.seen.model_copy(update=fields)})


def _require_bookable(before: Centre, after: Centre) -> None:
    """A course that contradicts itself would leave everybody without a timetable. An event may mend one of several."""
    fault = _booking_fault(after)
    if fault and not _booking_fault(before):
        raise fault


def _booking_fault(centre: Centre) -> InputError | None:
    try:
        if centre.patients:
            problem_of(centre)
    except InputError as error:
        return error
    return None


def _require_timetable(before: Centre, after: Centre, name: str, number: int) -> None:
    """Where there was no timetable before, a decision is refused only if its own patient cannot meet it."""
    try:
        settled = problem_of(before).caseload.centre
    except InputError:
        settled = None
    if settled:
        others_unmet = {other: unmet for other, unmet in settled.unmet.items() if other != name}
        after = replace(after, unmet=others_unmet)
    decided = Caseload(replace(after, starts=chosen_starts(after)), judged=number)
    conflict = _conflict(decided)
    if conflict and (settled or _course(decided, name).conflict()):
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


def _require_decision(centre: Centre, event: Decided) -> str:
    """Return the course's name."""
    name = next((name for name, patient in centre.patients.items() if patient.key == event.key), None)
    past = centre.courses[event.key]
    if name is None or past.is_over:
        raise InputError(
            f"decision: {event.id} has no fraction to come, so nothing can be decided. Nothing was recorded."
        )
    withdrawn = past.record.withdrawn
    if withdrawn and (event.min_proton or event.min_if_any or any(day >= withdrawn for day in event.pinned_dates)):
        raise InputError(
            f"decision: {event.id} is withdrawn from {withdrawn}, which lifts every minimum. "
            "Pin the days before that, or undo the withdrawal."
        )
    for day in sorted({*event.pinned_dates, *event.blocked_dates}):
        if day < centre.today:
            raise InputError(
                f"decision: {day} is past, and cannot be decided. Record what was delivered on it instead."
            )
    first = max(centre.today, past.present.start)
    last = past.last_day + timedelta(days=SLACK_DAYS)
    if event.blocked_dates and not any(first <= day <= last for day in event.blocked_dates):
        raise InputError(f"decision: {event.id} is treated from {first} to {past.last_day}. Block a day in that span.")
    return name


def _require_not_over(after: Centre, event: Refer) -> None:
    """One typed course that ended long ago has a mistyped date. A sheet may bring a centre's history."""
    listed = {patient.key for patient in after.patients.values()}
    for key in event.courses.keys() - listed if event.sheet is None else ():
        past = after.courses[key]
        raise CellError(
            "refer", "start_date", f"a course from {past.present.start} ended on {past.last_day}. Correct it."
        )


def _require_amendment(centre: Centre, after: Centre, event: Amend) -> None:
    past = centre.courses[event.key]
    now = after.courses[event.key]
    given = past.recorded_as_given
    if event.new_id in centre.book.by_patient:
        raise CellError("amend", "new_id", f"the book has a patient '{event.new_id}' already. Check the ID.")
    if (now.record.id, now.record.rows) == (past.record.id, past.record.rows):
        raise InputError(f"amend: the book has {event.id} so already. Nothing was recorded.")
    if now.present.fractions < len(given):
        raise CellError("amend", "fractions", f"{event.id} has been given {len(given)}, and that is the least.")
    if given and now.present.start > given[0].day:
        fault = f"{event.id} had a fraction on {given[0].day} (event {given[0].event}). Undo that first."
        raise CellError("amend", "start_date", fault)
    if (min(past.present.start, centre.today) - now.present.start).days > HINDSIGHT_DAYS:
        raise CellError(
            "amend", "start_date", f"{now.present.start} is months before today. Correct the year or month."
        )
    if now.present.protons_only and any(own.modality == "photon" for own in given):
        raise CellError("amend", "diagnosis", f"{event.id} has had photons, which a proton-only course cannot.")
    if event.from_date and event.from_date > now.last_day:
        raise CellError("amend", "from_date", f"the course ends on {now.last_day}. Give a day up to then.")
    stated = event.changes.get("delivered_proton")
    if stated and float(stated) > now.protons:
        raise CellError("amend", "delivered_proton", f"the days before the journal hold only {now.protons}.")
    if "start_date" in event.changes:
        require_in_turn(after, [event.key])


def _require_nothing_lost(centre: Centre, after: Centre, event: Undo) -> None:
    """A fraction that was given keeps its course, and its place in it."""
    for key, past in centre.courses.items():
        given = [own for own in past.recorded_as_given if own.event != event.event]
        now = after.courses.get(key)
        fits = now and len(given) <= now.present.fractions and all(own.day >= now.present.start for own in given)
        was_changed = now is None or now.present != past.present
        if given and was_changed and not fits:
            raise InputError(
                f"undo: without event {event.event}, the fractions that {past.record.id} was given (the last in event "
                f"{given[-1].event}) would not fit the course. Undo those first, or amend the course."
            )


def _require_patients_apart(centre: Centre, after: Centre, event: Undo) -> None:
    """An ID that was corrected may since have gone to the patient whose it is."""
    for patient_id, records in after.book.by_patient.items():
        ids_before = {centre.book.courses[own.key].id for own in records if own.key in centre.book.courses}
        if len(ids_before) > 1 and patient_id in ids_before:
            renamed = min(ids_before - {patient_id})
            raise InputError(
                f"undo: without event {event.event}, {renamed} would be {patient_id}, who is another patient of the "
                f"book. To correct the ID, record: amend id={renamed} new_id=ID"
            )


def _require_fractions(centre: Centre, after: Centre, event: Delivered) -> None:
    earlier: dict[str, list[Fraction]] = {}
    for fraction in event.fractions:
        past = after.courses[fraction.key]
        listed = earlier.setdefault(fraction.key, [])
        fault = (
            _future_fault(centre, fraction)
            or _repeat_fault(centre.courses[fraction.key], listed, fraction)
            or _course_fault(past, fraction)
            or (None if event.sheet else _closed_day_fault(past, fraction))
            or _given_fault(after, past, fraction)
        )
        if fault:
            raise InputError(f"delivered: {fraction.id} on {fraction.date}: {fault} Nothing was recorded.")
        listed.append(fraction)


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


def _repeat_fault(past: Past, listed: Sequence[Fraction], fraction: Fraction) -> str | None:
    """A second fraction in a day needs an extra one to have been booked, or a time that sets it apart."""
    same_day = [own for own in past.recorded if own.fraction.date == fraction.date and not own.fraction.is_gap]
    alike = [own for own in same_day if same_fraction(own.fraction.time, fraction.time)]
    twins = [own for own in listed if own.date == fraction.date and same_fraction(own.time, fraction.time)]
    if len(alike) + len(twins) < max(1, past.sessions_on(fraction.date)):
        return None
    if alike:
        known, number = alike[0]
        return (
            f"event {number} has that day already, as {known.modality}. To correct it, undo it with "
            f"event={number} id={known.id} date={known.date}. For a second fraction, give each its time."
        )
    return "the day is listed twice. Keep one, or give each fraction its time."


def _course_fault(past: Past, fraction: Fraction) -> str | None:
    """The day and the modality must belong to the patient's course."""
    withdrawn_from = past.record.withdrawn
    if fraction.date < past.present.start:
        return f"the course starts on {past.present.start}. Correct the date, or amend the start_date."
    if withdrawn_from and fraction.date >= withdrawn_from:
        return f"the patient is withdrawn from {withdrawn_from}. Undo that first."
    if fraction.modality == "photon" and past.present.protons_only:
        return "a proton-only course has no photon plan. Correct the modality, or the diagnosis."
    return None


def _closed_day_fault(past: Past, fraction: Fraction) -> str | None:
    day = fraction.date
    was_signed = any(day in signature.days for signature in past.record.signatures)
    if past.book.gantry_on(day).is_open(day) or day in past.record.extra_days or was_signed:
        return None
    return (
        f"the centre is closed on that {day:%A}. Check the date. If the patient did come in, "
        f"first record that: extra id={fraction.id} date={day}."
    )


def _given_fault(after: Centre, past: Past, fraction: Fraction) -> str | None:
    """A fraction that was given must fit into the course, and have a dose where BED needs one."""
    if fraction.modality == "missed":
        return None
    given = len(past.prior) + len(past.recorded_as_given)
    if given > past.present.fractions:
        return (
            f"that makes {given} fractions of {past.present.fractions}. "
            "Correct the date, amend the course's fractions, or refer a new course."
        )
    has_dose = any(own.dose_gy for own in past.days if own.day == fraction.date)
    if not has_dose and after.is_scored_by_bed(fraction.key):
        return "BED depends on the fraction's dose, and none was signed for it. Give dose_gy."
    return None


def _require_capacity(centre: Centre, event: Capacity) -> None:
    settings = centre.settings
    gantry = centre.book.gantry
    for name, amount in (event.amounts | event.more).items():
        if name not in settings.resources:
            raise InputError(f"capacity: there is no resource '{name[:40]}'. {suggestion(name, settings.resources)}")
        if settings.is_short_form and not amount.is_integer():
            raise InputError(f"capacity: a day cannot have {amount:.12g} {name}. Give a whole number.")
    if (event.last_day - centre.today).days > FORESIGHT_DAYS:
        raise InputError(f"capacity: {event.last_day} is years from today, {centre.today}. Correct the date.")
    if event.last_day < centre.first_day:
        raise InputError(f"capacity: no open course had begun by {event.last_day}. Correct the date.")
    days = gantry.days_of(event)
    is_closed = not any(centre.book.gantry_on(day).is_open(day) or gantry.is_open(day) for day in days)
    if is_closed and not event.gives_any:
        raise InputError(f"capacity: the centre is closed on {days[0]:%A} {days[0]} anyway. Check the date.")
    for place, name in enumerate(settings.resources):
        opens_at = settings.rooms.get(name)
        had = max(gantry.capacity(day)[place] for day in days) if name in event.more else 0
        if opens_at and had + (event.amounts | event.more).get(name, 0) > minutes_to_midnight(opens_at):
            most = minutes_to_midnight(opens_at) - had
            raise InputError(f"capacity: {name} runs past midnight from {opens_at:%H:%M}. {most:g} is the most.")


def _require_extra(centre: Centre, event: Extra) -> None:
    past = centre.courses[event.key]
    day = event.date
    if not past.present.start <= day <= past.last_day:
        span = f"{past.present.start} to {past.last_day}"
        raise InputError(f"extra: the course of {event.id} runs from {span}. Give a day in that span.")
    if past.sessions_on(day) >= 2:
        raise InputError(f"extra: {event.id} has two fractions on {day} already, and that is the most.")


def _require_room_for_extra(before: Centre, after: Centre, event: Extra) -> None:
    """One that is past has happened. One to come must be possible, and take nobody's need away."""
    if event.date < before.today:
        return
    try:
        was = problem_of(before).caseload
    except InputError:  # the extra fraction may be what mends that
        return
    now = problem_of(after).caseload
    needs = [unmet.why for name, unmet in now.centre.unmet.items() if name not in was.centre.unmet]
    is_held = any(own.patient.key == event.key and now.is_held(own) for own in now.treatments)
    fault = " ".join(needs) or (None if is_held else extra_fault(was, now, event.key, event.date))
    if fault:
        raise InputError(f"extra: {event.id} cannot have one more fraction on {event.date}. {fault}")


def _require_withdrawal(past: Past, event: Withdraw) -> None:
    earlier = past.record.withdrawn
    if earlier:
        raise InputError(f"withdraw: {event.id} is withdrawn from {earlier} already. Undo that event to change it.")
    recorded = (own.day for own in past.recorded_as_given)
    last_given = max([*recorded, *(day for day, _ in past.prior)], default=date.min)
    if last_given >= event.date:
        raise InputError(f"withdraw: {event.id} had a fraction on {last_given}. Give the first day with no treatment.")
    if (event.date - past.last_day).days > SLACK_DAYS:
        raise InputError(f"withdraw: the course of {event.id} ends on {past.last_day}. Give a day up to then.")
    if event.date < min(past.present.start, past.book.today) - timedelta(days=SLACK_DAYS):
        raise InputError(
            f"withdraw: {event.date} is before the course of {event.id}, from {past.present.start}. Correct it."
        )
