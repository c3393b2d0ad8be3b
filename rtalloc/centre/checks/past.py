"""Whether a result's past is the journal's: what was recorded, else what was signed, else what the case said then."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from datetime import date
from itertools import takewhile

from rtalloc.centre.book.events import CountsBefore, Fraction, SeenCourse
from rtalloc.centre.book.roster import Listing
from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.days import Days, days_from
from rtalloc.centre.settings.calendar import WEEKDAYS


def is_among(day: date, weekdays: Collection[str] | None) -> bool:
    return weekdays is None or WEEKDAYS[day.weekday()] in weekdays


def _first_seen(days: Days, course: Course) -> tuple[date, SeenCourse]:
    """Return when and how the journal first saw the course under way, or else today and the course as it stands."""
    listing = course.listing
    blank_is_zero = days.settings.is_short_form
    present = SeenCourse(
        start=listing.start,
        fractions=listing.fractions,
        delivered_proton=listing.delivered_proton or 0 if blank_is_zero else listing.delivered_proton,
        missed=listing.missed,
        counts_before=listing.counts_before_replans(blank_is_zero),
    )
    under_way = ((day, seen) for _, day, seen in course.folded.notes if seen.start <= day)
    day, seen = next(under_way, (days.today, present))
    return day, seen.model_copy(update=course.folded.counts)


def _course_then(days: Days, course: Course, day: date) -> SeenCourse | Listing:
    """Return the course as the first entry after that day saw it, or else as it stands."""
    later = days.first_entry_after(day)
    notes = course.folded.notes
    if later is None or not notes:
        return course.listing
    newest = max(later.number, notes[0][0])
    return [seen for number, _, seen in notes if number <= newest][-1]


def uses_then(course: Course, day: date) -> dict[str, float]:
    found: dict[str, float] = {}
    for _, seen_on, seen in course.folded.notes:
        if seen.uses and (seen_on <= day or not found):
            found = seen.uses
    return found or course.uses


def doses_then_gy(course: Course, day: date, plan: str) -> dict[str, float]:
    """Return a plan's doses as last seen by that day's fraction, or else as first seen. Empty: never seen."""
    recorded_in = next((number for own, number in course.folded.fractions if own.date == day), float("inf"))
    found: dict[str, float] = {}
    for number, seen_on, seen in course.folded.notes:
        if not found or (seen_on <= day and number <= recorded_in):
            found = seen.doses_gy.get(plan, found)
    return found


def _counted_until(days: Days, course: Course, first_seen_on: date) -> date:
    """Return the day up to which the roster's counts run."""
    ends = [days.today, course.folded.counted_until or first_seen_on]
    for _, sign, name in course.folded.signs:
        ends += [*sign.proton_dates[name], *sign.photon_dates[name]]
    if course.carried_over and course.carried_over.since:
        ends.append(course.carried_over.since)
    return min(ends)


def prior_fractions(days: Days, course: Course) -> list[tuple[date, str]]:
    """Lay the roster's counts on the days before the journal knew the patient."""
    first_seen_on, first = _first_seen(days, course)
    if not (first.delivered_proton or first.missed or (first.delivered_proton == 0 and first.start < days.began)):
        return []
    until = _counted_until(days, course, first_seen_on)
    dated = [past for past in course.past if past.confirmed or course.carried_over]
    recorded = Counter(past.modality for past in dated if past.confirmed and past.day < until)
    taken = {past.day for past in dated}
    free = [day for day in takewhile(until.__gt__, days_from(first.start)) if day not in taken]
    free = [day for day in free if _was_due(days, course, day)]
    missed = max(0, first.missed - recorded["missed"])
    length = min(first.fractions, course.listing.fractions)
    fractions = max(0, min(len(free) - missed, length - recorded["proton"] - recorded["photon"]))
    if course.is_protons_only:
        return [(day, "proton") for day in free[missed:][:fractions]]
    protons = (first.delivered_proton or 0) - recorded["proton"]
    typed_over = course.carried_over.typed_over if course.carried_over else []
    replans = [
        *first.counts_before,
        *(CountsBefore(replan=plan.until, proton=plan.proton, photon=plan.photon) for plan in typed_over),
    ]
    return _walk(free, missed, protons, replans)[:fractions]


def _assumed_start(course: Course) -> date:
    """With a window, the first day that was recorded or signed, or else the window's last."""
    listing = course.listing
    if listing.latest_start is None or listing.delivered_proton:
        return listing.start
    days = [fraction.date for fraction, _ in course.folded.fractions if fraction.date >= listing.start]
    for number, sign, name in course.folded.signs:
        noted = [(seen.start, seen.latest_start) for noted_in, _, seen in course.folded.notes if noted_in <= number]
        if noted[-1:] == [(listing.start, listing.latest_start)]:
            days += [*sign.proton_dates[name], *sign.photon_dates[name]]
    return min(days, default=listing.latest_start)


def _was_due(days: Days, course: Course, day: date) -> bool:
    then = _course_then(days, course, day)
    if day < max(then.start, _assumed_start(course)):
        return False
    if not days.was_open(day):
        return day in course.folded.extra_days
    if course.is_protons_only and days.is_cut_below(day, uses_then(course, day)):
        return False
    return is_among(day, then.weekdays) or day in course.folded.extra_days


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


def past_differences(days: Days, courses: Sequence[Course]) -> Iterator[str]:
    for course in courses:
        yield from _recorded_differences(course)
        if any(not past.confirmed and past.day >= days.today for past in course.past):
            yield f"{course.name}: a fraction is taken as given on a day that is not past."
        yield from _count_differences(course)
        if not course.carried_over:
            yield from _assumed_differences(days, course)


def _recorded_differences(course: Course) -> Iterator[str]:
    """A gap in an export stands unless something else was recorded for its day."""
    fractions: list[Fraction] = [fraction for fraction, _ in course.folded.fractions]
    said = Counter((own.date, own.modality) for own in fractions if not own.is_gap)
    gaps = Counter((own.date, own.modality) for own in fractions if own.is_gap)
    said_days = {day for day, _ in said}
    claimed = Counter((past.day, past.modality) for past in course.past if past.confirmed)
    is_gap_lost = any(day not in said_days and (day, modality) not in claimed for day, modality in gaps)
    is_gap_kept = any(day in said_days and day not in course.folded.extra_days for day, _ in claimed - said)
    if not said <= claimed <= said + gaps or is_gap_lost or is_gap_kept:
        yield f"{course.name}: the confirmed fractions are not those that were recorded."
    doses_gy = {(past.day, past.dose_gy) for past in course.past if past.confirmed}
    for fraction in fractions:
        if fraction.dose_gy and (fraction.date, fraction.dose_gy) not in doses_gy:
            yield f"{course.name}: the dose of {fraction.date} is not the recorded one."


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


def _signed_for(course: Course, day: date) -> list[tuple[date, str]]:
    """Return the fractions of the timetable that was in force on that day."""
    for _, sign, name in reversed(course.folded.signs):
        if sign.today <= day:
            photons = [(signed, "photon") for signed in sign.photon_dates[name]]
            return photons + [(signed, "proton") for signed in sign.proton_dates[name]]
    return []


def _is_called_off(days: Days, course: Course, day: date) -> bool:
    """A signed day falls away when the start or the weekdays are changed, and it is then no day of the course."""
    signed_in = max((number for number, sign, _ in course.folded.signs if sign.today <= day), default=0)
    noted = [seen for number, _, seen in course.folded.notes if number <= signed_in]
    forms = {(own.start, own.latest_start, own.weekdays) for own in (*noted[-1:], _course_then(days, course, day))}
    return len(forms) > 1 and not _was_due(days, course, day)


def _assumed_differences(days: Days, course: Course) -> Iterator[str]:
    _, first = _first_seen(days, course)
    prior = dict(course.prior)
    confirmed = [past.day for past in course.past if past.state == "given"]
    earliest = min([first.start, course.listing.start, *(past.day for past in course.past)])
    passed_over = 0
    for day in takewhile(days.today.__gt__, days_from(earliest)):
        on_day = [past for past in course.past if past.day == day]
        assumed = [past for past in on_day if not past.confirmed]
        if day in prior or (on_day and not assumed):
            continue
        timetable = [] if _is_called_off(days, course, day) else _signed_for(course, day)
        signed = {modality for when, modality in timetable if when == day}
        had = sum(when < day for when, _ in course.given) + sum(when > day for when in confirmed)
        length = min(_course_then(days, course, day).fractions, course.listing.fractions)
        is_under_way = had < length and course.listing.start <= day < course.folded.withdrawn
        is_lost_day = bool(days.changes[day]) and not days.was_open(day)
        is_due = is_under_way and (not is_lost_day if signed else _was_due(days, course, day))
        possible = signed or {"proton" if course.is_protons_only else "photon"}
        is_overruled = days.is_cut(day, uses_then(course, day)) or days.is_exported(day)
        if "proton" in signed and is_overruled and not course.is_protons_only:
            possible = possible | {"photon"}
        is_too_many = len(on_day) > 1 + course.folded.extra_days.count(day)
        for past in assumed:
            if not is_due or is_too_many or past.modality not in possible:
                taken = f"{day} is taken as {past.modality}s"
                yield f"{course.name}: {taken}, which neither a signature nor the case gives."
        if is_due and not on_day and not course.is_protons_only:
            was_signed = any(sign.today <= day for _, sign, _ in course.folded.signs)
            is_after_its_days = bool(timetable) and all(when < day for when, _ in timetable)
            passed_over += bool(signed) or is_after_its_days or not was_signed
    if passed_over > first.missed:
        yield f"{course.name}: {passed_over} past days of the course have no fraction."
