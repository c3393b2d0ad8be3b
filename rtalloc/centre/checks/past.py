"""Whether a result's past is the journal's: what was recorded, else what was signed, else what the case said then."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import takewhile

from rtalloc.centre.book.events import CountsBefore, Delivered, SeenCourse, Signed
from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.journal import Events, days_from


def _first_seen(events: Events, course: Course) -> SeenCourse:
    """Return the course as the journal first saw it, or else as the roster has it."""
    notes = events.notes[course.name]
    if notes:
        return notes[0][2]
    listing = course.listing
    blank_is_zero = events.settings.is_short_form
    return SeenCourse(
        start=listing.start,
        fractions=listing.fractions,
        delivered_proton=listing.delivered_proton or 0 if blank_is_zero else listing.delivered_proton,
        missed=listing.missed,
        counts_before=listing.counts_before_replans(blank_is_zero),
    )


def _counted_until(events: Events, course: Course) -> date:
    """Return the day up to which the roster's counts run: the journal's first, as of the first signature."""
    name = course.name
    days = [events.today, *(seen_on for _, seen_on, _ in events.notes[name][:1])]
    is_signed = False
    for entry in events.standing:
        if isinstance(entry.event, Signed) and name in entry.event.proton_dates:
            days += [*entry.event.proton_dates[name], *entry.event.photon_dates[name]]
            is_signed = True
        elif isinstance(entry.event, Delivered) and not is_signed:
            days += [fraction.date for fraction in entry.event.fractions if fraction.id == name]
    if course.carried_over and course.carried_over.since:
        days.append(course.carried_over.since)
    return min(days)


def prior_fractions(events: Events, course: Course) -> list[tuple[date, str]]:
    """Lay the roster's counts on the days before the journal knew the patient."""
    first = _first_seen(events, course)
    if not (first.delivered_proton or first.missed or (first.delivered_proton == 0 and first.start < events.began)):
        return []
    until = _counted_until(events, course)
    dated = {past.day: past for past in course.past if past.confirmed or course.carried_over}
    recorded = Counter(past.modality for day, past in dated.items() if past.confirmed and day < until)
    days = [day for day in takewhile(until.__gt__, days_from(first.start)) if day not in dated]
    days = [day for day in days if _was_due(events, course, day)]
    missed = max(0, first.missed - recorded["missed"])
    fractions = max(0, min(len(days) - missed, first.fractions - recorded["proton"] - recorded["photon"]))
    if course.is_protons_only:
        return [(day, "proton") for day in days[missed:][:fractions]]
    protons = (first.delivered_proton or 0) - recorded["proton"]
    typed_over = course.carried_over.typed_over if course.carried_over else []
    replans = [
        *first.counts_before,
        *(CountsBefore(replan=plan.until, proton=plan.proton, photon=plan.photon) for plan in typed_over),
    ]
    return _walk(days, missed, protons, replans)[:fractions]


def _was_due(events: Events, course: Course, day: date) -> bool:
    if not events.was_open(day) or day < (events.course_then(course.name, day) or course.listing).start:
        return False
    if course.is_protons_only and events.is_cut(day, course.uses):
        return all(use <= events.machine(day, resource) for resource, use in course.uses.items())
    return True


def _walk(days: list[date], missed: int, protons: int, replans: Sequence[CountsBefore]) -> list[tuple[date, str]]:
    """Go through the days, and on each do what is still lacking of the next counts: a miss, then protons."""
    given: list[tuple[date, str]] = []
    had_protons = 0
    for passed, day in enumerate(days):
        counts = next((counts for counts in replans if day < counts.replan <= days[-1]), None)
        missed_by_then = missed
        if counts:
            days_before = sum(other < counts.replan for other in days)
            missed_by_then = counts.missed if counts.photon is None else days_before - counts.photon - counts.proton
        if passed - len(given) < missed_by_then:
            continue
        is_proton = had_protons < (min(counts.proton, protons) if counts else protons)
        had_protons += is_proton
        given.append((day, "proton" if is_proton else "photon"))
    return given


def past_differences(events: Events, courses: Sequence[Course]) -> Iterator[str]:
    recorded: dict[str, dict[date, str]] = {course.name: {} for course in courses}
    for (name, day), (fraction, _) in events.recorded.items():
        if name in recorded and day <= events.today:
            recorded[name][day] = fraction.modality
    for course in courses:
        if {past.day: past.modality for past in course.past if past.confirmed} != recorded[course.name]:
            yield f"{course.name}: the confirmed fractions are not those that were recorded."
        if any(not past.confirmed and past.day >= events.today for past in course.past):
            yield f"{course.name}: a fraction is taken as given on a day that is not past."
        yield from _count_differences(course)
        if not course.carried_over:
            yield from _assumed_differences(events, course)


def _count_differences(course: Course) -> Iterator[str]:
    expected = {
        "delivered_proton": course.delivered,
        "delivered_photon": len(course.given) - course.delivered,
        "unconfirmed_dates": [str(past.day) for past in course.past if not past.confirmed],
    }
    for key, value in expected.items():
        if course.share.detail.get(key, value) != value:
            yield f"{course.name}: {key} is saved as {course.share.detail[key]}, but the past days give {value}."
    if course.record and course.record.prior_fractions != len(course.prior):
        yield (
            f"{course.name}: {course.record.prior_fractions} fractions are saved as given before the journal, "
            f"but the roster and the calendar give {len(course.prior)}."
        )


def _signed_for(signs: Sequence[Signed], name: str, day: date) -> dict[date, str]:
    """Return each day's modality in the timetable that was in force on that day."""
    sign = next((sign for sign in reversed(signs) if sign.today <= day), None)
    if sign is None:
        return {}
    return dict.fromkeys(sign.photon_dates[name], "photon") | dict.fromkeys(sign.proton_dates[name], "proton")


def _assumed_differences(events: Events, course: Course) -> Iterator[str]:
    name = course.name
    first = _first_seen(events, course)
    past = {day.day: day for day in course.past}
    prior = dict(course.prior)
    confirmed = [day for day, own in past.items() if own.confirmed and own.modality != "missed"]
    signs = [sign for _, sign in events.signs if name in sign.proton_dates]
    passed_over = 0
    for day in takewhile(events.today.__gt__, days_from(min([first.start, *past]))):
        if day in prior or (day in past and past[day].confirmed):
            continue
        signed = _signed_for(signs, name, day)
        then = events.course_then(name, day) or course.listing
        had = sum(when < day for when, _ in course.given) + sum(when > day for when in confirmed)
        is_over = had >= then.fractions or day >= events.withdrawn.get(name, date.max)
        is_due = not is_over and (day in signed or (events.was_open(day) and day >= then.start))
        if day in past:
            possible = {signed.get(day, "proton" if course.is_protons_only else "photon")}
            if events.stated[day]:
                possible.add("photon")
            if not is_due or past[day].modality not in possible:
                yield f"{name}: {day} is taken as {past[day].modality}s, which neither a signature nor the case gives."
        elif is_due and not course.is_protons_only:
            passed_over += day in signed or day > max(signed, default=date.min)
    if passed_over > first.missed:
        yield f"{name}: {passed_over} past days of the course have no fraction."
