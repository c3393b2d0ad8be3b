"""Loading a short form: as a centre, once the weekdays of its past are settled."""

from datetime import date

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.newcomers import require_counts
from rtalloc.centre.load import load as load_centre
from rtalloc.centre.settings.calendar import MONDAY_TO_FRIDAY, WEEKDAYS, Weekday
from rtalloc.centre.settings.short import ShortForm
from rtalloc.core.inputs import Source
from rtalloc.engine.methods import METHODS
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.spelling import spell_some
from rtalloc.notices import warn


def load(settings: ShortForm, source: Source) -> Centre:
    if settings.method not in METHODS:
        hint = suggestion(settings.method, METHODS)
        raise InputError(f"{source.context.case_file}: Unknown method '{settings.method[:60]}'. {hint}")
    centre = load_centre(settings, source, _with_likeliest_past)
    if settings.method != centre.settings.method:
        warn(f"A calendar has an exact search of its own, so method '{settings.method}' is not used.", severity="low")
    _warn_of_calendar(settings, centre)
    for name, patient in centre.patients.items():
        if patient.listing.delivered_proton is None and centre.pasts[name].prior:
            warn("delivered_proton is empty, so every past fraction is taken as photons.", name)
    return centre


def _with_likeliest_past(centre: Centre) -> Centre:
    """`treatment_days` may have been changed for the days to come, which must not rewrite the past.

    So unless the case or the journal has the past's weekdays, both those and Monday to Friday are tried on the roster.
    """
    calendar = centre.settings.calendar
    if centre.book.entries or calendar.past_treatment_days or calendar.treatment_days == MONDAY_TO_FRIDAY:
        require_counts(centre)
        return centre
    guesses = [calendar.treatment_days, MONDAY_TO_FRIDAY]
    if set(calendar.treatment_days) >= set(MONDAY_TO_FRIDAY):  # an added Saturday is the likelier to be new
        guesses.reverse()
    readings = []
    refusals = []
    for weekdays in guesses:
        try:
            readings.append(_with_past_weekdays(centre, weekdays))
        except InputError as error:
            refusals.append(error)
    if not readings:
        raise refusals[0]
    doubtful = [
        past.record.id
        for key, past in centre.courses.items()
        if len({other.courses[key].fractions for other in readings}) > 1
    ]
    if not doubtful:
        return readings[0]
    best = min(readings, key=_starts_on_closed_days)
    warn(
        f"Before {centre.today}, treatment is taken to have been on {', '.join(best.book.past_treatment_days)}. "
        f"That decides how many fractions are left for {spell_some(doubtful)}. "
        "Confirm it or correct it with calendar.past_treatment_days.",
        severity="high",
    )
    return best


def _with_past_weekdays(centre: Centre, weekdays: list[Weekday]) -> Centre:
    reading = centre.with_book(centre.book.with_pending(past_treatment_days=tuple(weekdays)))
    require_counts(reading)
    return reading


def _starts_on_closed_days(centre: Centre) -> int:
    starts = (patient.listing.start for patient in centre.patients.values() if patient.listing.start < centre.today)
    return sum(WEEKDAYS[start.weekday()] not in centre.book.past_treatment_days for start in starts)


def _warn_of_calendar(settings: ShortForm, centre: Centre) -> None:
    calendar = settings.calendar
    today = centre.today
    if today.weekday() and not centre.book.entries:
        warn(
            f"The timetable begins on a {today:%A}, and the days before it are past. This week's earlier protons "
            "count only if they are in the roster's delivered_proton, or in the journal."
        )
    if calendar.unconfirmed_since:
        warn(
            f"Deliveries since {calendar.unconfirmed_since} come from the timetable and are unconfirmed. "
            "Check the roster against the treatment record, then remove calendar.unconfirmed_since."
        )
    for day in (date.fromisoformat(day) for day, slots in calendar.slots_on.items() if slots):
        if day >= today and not centre.book.gantry.is_open(day):
            warn(f"calendar.slots_on gives slots on {day}, but nobody is treated that day.")
    if centre.pasts and all(past.fractions >= past.present.fractions for past in centre.pasts.values()):
        warn(f"Every course ended before {today}. Check calendar.week.")
