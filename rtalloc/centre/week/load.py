"""From the roster, the calendar and the earlier timetable to each patient's past and the days to come."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from datetime import date

from rtalloc import limits
from rtalloc.centre.book.course import Course, Delivery, count_protons
from rtalloc.centre.book.roster import Listing, Roster, read_roster
from rtalloc.centre.settings.calendar import MONDAY_TO_FRIDAY, CalendarSettings, Rules, WeekSettings, next_monday
from rtalloc.centre.week.earlier import Earlier, Planned, read_earlier
from rtalloc.centre.week.week import Week
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.spelling import spell_days, spell_some
from rtalloc.notices import warn


def read_week(settings: WeekSettings, source: Source, own_columns: Collection[str], change_threshold: float) -> Week:
    """`own_columns` of the roster are those that the kind reads itself, and `change_threshold` is its default."""
    assert settings.roster is not None
    assert settings.calendar is not None
    context, calendar = source.context, settings.calendar
    roster = read_roster(context.path(settings.roster), own_columns, settings.date_order, warn, settings.encoding)
    source.enter(roster.sheet.path, "roster")
    for number, decision in enumerate(settings.decisions):
        roster.require([decision.id], f"{context.case_file}, decisions.{number}.id")
    earlier = read_earlier(context.previous, settings.kind) if context.previous else None
    if context.previous and earlier and earlier.week > calendar.week:
        raise InputError(
            f"{context.previous.folder} plans {earlier.week}, which is after {calendar.week}. Name an earlier result."
        )
    calendar, courses = _likeliest_past(calendar, roster, earlier, source)
    courses = [
        replace(course, rules=[*(each for each in settings.decisions if each.id == course.name), *course.rules])
        for course in courses
    ]
    stated = change_threshold if calendar.change_threshold is None else calendar.change_threshold
    # No less than the tolerance, or a rerun would improve on an accepted gap.
    week = Week(context.case_file, calendar, roster, courses, max(stated, settings.tolerance), earlier)
    for text in _warnings(week):
        warn(text)
    for course in courses:
        for text in (*course.warnings(), *_doubts(week, course)):
            warn(text, course.name)
    return week


def _likeliest_past(
    calendar: CalendarSettings, roster: Roster, earlier: Earlier | None, source: Source
) -> tuple[CalendarSettings, list[Course]]:
    """`treatment_days` may have been changed for the days to come, which must not rewrite the past.

    So unless the case states the past's weekdays, both those and Monday to Friday are tried against the evidence.
    """
    adds_weekend = set(calendar.treatment_days) >= set(MONDAY_TO_FRIDAY)
    guesses = [calendar.treatment_days, MONDAY_TO_FRIDAY][:: -1 if adds_weekend else 1]
    readings, refusals = dict[tuple[int, ...], tuple[CalendarSettings, list[Course]]](), []
    for weekdays in dict.fromkeys(
        map(tuple, [calendar.past_treatment_days] if calendar.past_treatment_days else guesses)
    ):
        reading = calendar.model_copy(update={"past_treatment_days": list(weekdays)})
        try:
            courses = _courses(reading, roster, earlier)
            readings.setdefault(tuple(course.remaining for course in courses), (reading, courses))
        except InputError as error:
            refusals.append(error)
    if not readings:
        raise refusals[0]

    def surprises(reading: CalendarSettings, courses: list[Course]) -> int:
        closed = [
            course
            for course in courses
            if course.start < calendar.week and f"{course.start:%a}".lower() not in (reading.past_treatment_days or ())
        ]
        unbroken = (
            course for course in courses if not roster.patients[course.name].missed
        )  # a missed day moves it too
        return sum(_moved(course, earlier) for course in unbroken) if earlier else len(closed)

    best, *others = sorted(readings.values(), key=lambda each: surprises(*each))
    if others and not (earlier and surprises(*best) < surprises(*others[0])):
        doubtful = [one.name for one, other in zip(best[1], others[0][1], strict=True) if one.days != other.days]
        taken = ", ".join(best[0].past_treatment_days or ())
        warn(
            f"Before {calendar.week}, treatment is taken to have been on {taken}. "
            f"That decides how many fractions are left for {spell_some(doubtful)}. "
            "Confirm it or correct it with calendar.past_treatment_days.",
            severity="high",
        )
    return best


def _moved(course: Course, earlier: Earlier | None) -> bool:
    """Tell whether the number of fractions to come is not the earlier timetable's."""
    planned = earlier.patients.get(course.name) if earlier else None
    return planned is not None and len(planned.since(course.today)) != course.remaining


def _courses(calendar: CalendarSettings, roster: Roster, earlier: Earlier | None) -> list[Course]:
    behind = _not_brought_up_to_date(roster, earlier, calendar.week) if earlier else {}
    return [_course(listing, calendar, behind.get(name)) for name, listing in roster.patients.items()]


def _not_brought_up_to_date(roster: Roster, earlier: Earlier, today: date) -> Mapping[str, Planned]:
    """Return the patients whose roster counts are as they were for the earlier timetable."""
    known = {name: earlier.patients[name] for name in roster.patients if name in earlier.patients}
    same = {
        name: planned
        for name, planned in known.items()
        if (roster.patients[name].delivered_proton or 0) == planned.listed_proton
        and roster.patients[name].delivered_photon in (None, planned.listed_photon)
    }
    on_protons = {
        name: each for name, each in same.items() if min(each.since(date.min, "proton"), default=today) < today
    }
    # The counts of those who had only photons look the same either way, so they go by the roster as a whole.
    is_untouched = len(same) == len(known) and (on_protons or next_monday(earlier.week) > today)
    return same if is_untouched else on_protons


def _carried(planned: Planned, start: date, calendar: CalendarSettings) -> Iterator[Delivery]:
    """Yield the earlier timetable's past fractions, as far as the case still says that they could be given."""
    for each in planned.fractions:
        if start <= each.day < calendar.week and each.day not in calendar.holidays:
            is_lost = each.modality == "proton" and not calendar.machine_slots(each.day)
            yield Delivery(each.day, "photon", planned.detail.get("photon_dose_gy")) if is_lost else each


def _course(listing: Listing, calendar: CalendarSettings, planned: Planned | None) -> Course:
    row, start, missed, today = listing.row, listing.start, listing.missed, calendar.week
    if abs((start - today).days) > limits.CALENDAR_DAYS:
        raise row.error("start_date", f"{start} is years from the planned week, {today}. Correct one of them.")
    carried = list(_carried(planned, start, calendar)) if planned else []
    # The weekdays may have changed since the earlier timetable, whose days are then the only true ones.
    is_current = planned and planned.start in (None, start) and planned.listed_on < today
    carried_since = planned.listed_on if planned and is_current else None
    dated = len(calendar.days_between(start, carried_since or today, calendar.past_treatment_days))
    gone = min(dated + len(carried) * bool(carried_since), listing.fractions + missed)
    past, history = gone - missed, f"{gone} treatment days lie between the start, {start}, and {today}"
    if past < 0:
        raise row.error("missed", f"{missed} days cannot have been missed: only {history}. Correct it.")
    since = count_protons(carried)
    protons, photons = listing.delivered_proton or 0, listing.delivered_photon
    if protons + len(carried) > past:
        raise row.error(
            "delivered_proton", f"{protons + since} is too many: {history}, and {missed} were missed. Correct it."
        )
    if photons not in (None, past - len(carried) - protons):
        raise row.error(
            "delivered_photon",
            f"{photons} photon and {protons} proton fractions do not make {past - len(carried)}: {history}, and "
            f"{missed} were missed. Correct the counts, `missed`, the start date or calendar.past_treatment_days.",
        )
    days = calendar.days_from(max(start, today), listing.fractions - past)
    closed = {day for day in days if not calendar.slots(day)}
    rules = [listing.rules, Rules(min_if_any=calendar.min_if_any or None)]
    course = Course(listing.name, row, start, listing.fractions, protons + since, days, today, listing.ready, rules)
    return replace(course, closed=closed, carried=carried, carried_since=carried_since)


def _warnings(week: Week) -> Iterator[str]:
    settings, today = week.settings, week.settings.week
    if today.weekday():
        yield (
            f"calendar.week is a {today:%A}: days before it are past, and the week ends on Sunday. This week's earlier "
            "protons count only if they are in the roster's delivered_proton, or in the timetable of --previous."
        )
    if settings.unconfirmed_since:
        yield (
            f"Deliveries since {settings.unconfirmed_since} come from the timetable and are unconfirmed. "
            "Check the roster against the treatment record, then remove calendar.unconfirmed_since."
        )
    for day in (date.fromisoformat(day) for day, slots in settings.slots_on.items() if slots):
        if day >= today and settings.days_from(day, 1) != [day]:
            yield f"calendar.slots_on gives slots on {day}, but nobody is treated that day."
    given = Counter(each.day for course in week.courses for each in course.carried if each.modality == "proton")
    if crowded := [day for day, count in given.items() if count > settings.machine_slots(day)]:
        yield (
            f"The earlier timetable has more protons on {spell_days(crowded)} than there were slots. "
            "Say who had them, with delivered_proton and delivered_photon in the roster."
        )
    if not any(course.days for course in week.courses):
        yield f"Every course ended before {today}. Check calendar.week."
    if week.earlier and not week.earlier.patients.keys() & week.roster.patients.keys():
        yield "The earlier result has none of the roster's patients, so there is nothing to keep."


def _doubts(week: Week, course: Course) -> Iterator[str]:
    listing = week.roster.patients[course.name]
    if days := [each.day for each in course.carried if each.modality == "proton"]:
        yield (
            f"the earlier timetable's protons on {spell_days(days)} are not in the roster, and are counted as given, "
            "unconfirmed. If they were not, fill in delivered_photon."
        )
    if listing.delivered_proton is None and course.delivered_photon + course.delivered_proton > len(course.carried):
        yield "delivered_proton is empty, so every past fraction is taken as photons."
    if week.earlier and _moved(course, week.earlier) and listing.delivered_photon is None and not listing.missed:
        before = len(week.earlier.patients[course.name].since(course.today))
        yield (
            f"{course.remaining} fractions are left, where the earlier timetable had {before}. "
            "Check the dates, the holidays and calendar.past_treatment_days."
        )
