"""Whether a result's past is the journal's: what was recorded, else what was signed, else what the case said then."""

from collections.abc import Iterator
from datetime import date
from itertools import takewhile
from typing import Any

from rtalloc.centre.book.events import Entry, SeenCourse, Signed, recorded_fractions
from rtalloc.centre.book.journal import default_journal, read_journal
from rtalloc.centre.checks.books import Books, Course, days_from
from rtalloc.core.checks.check import Check, compared, trusted
from rtalloc.core.records.saved import Saved


def check_journal(saved: Saved, books: Books) -> Check:
    """The journal may have grown since."""
    path, used = saved.journal or default_journal(saved.case_file), books.evidence.entries
    subject = f"The events that were used ({len(used)}) are the journal's first"
    if saved.journal is None and used and not (books.evidence.is_default_journal and path.is_file()):
        return trusted(subject, "The result holds them. To compare them with a journal, name it with --journal.")

    def content(entry: Entry) -> dict[str, Any]:
        return entry.model_dump(exclude={"event": {"calendar_ics"}})

    kept = list(map(content, read_journal(path)[: len(used)])) if used else []
    return compared(
        subject,
        (f"Event {each.number} differs." for each in used if [content(each)] != kept[each.number - 1 : each.number]),
    )


def seen_doses_gy(books: Books, name: str, day: date, plan: str, recorded_in: float) -> dict[str, float]:
    """Return a plan's doses as last seen by that day's fraction, or else as first seen. Empty: never seen."""
    found: dict[str, float] = {}
    for number, seen_on, course in books.notes[name]:
        if not found or (seen_on <= day and number <= recorded_in):
            found = course.doses_gy.get(plan, found)
    return found


def _seen_course(books: Books, name: str, day: date) -> SeenCourse | None:
    """Return the course as the first entry after that day saw it. None: the roster of today stands."""
    witness = next((each for each in books.evidence.entries if each.seen and each.seen.today > day), None)
    if witness is None or not (notes := books.notes[name]):
        return None
    return [course for number, _, course in notes if number <= max(witness.number, notes[0][0])][-1]


class _Then:
    """The calendar of each past day, as the first entry after it saw it."""

    def __init__(self, books: Books) -> None:
        seen = (each.seen for each in books.evidence.entries if each.seen)
        self.books, self.seen = (
            books,
            [(each.today, each.model_dump(mode="json", exclude={"courses"})) for each in seen],
        )

    def is_open(self, day: date) -> bool:
        return self.books.is_open(day, next((calendar for today, calendar in self.seen if today > day), None))


def differences(books: Books) -> Iterator[str]:
    then, recorded = _Then(books), dict[str, dict[date, str]]()
    for (name, day), (fraction, _) in recorded_fractions(books.evidence.entries).items():
        recorded.setdefault(name, {}).update({day: fraction.modality} if day <= books.today else {})
    for course in books.courses:
        if {each.day: each.modality for each in course.record.past if each.confirmed} != recorded.get(course.name, {}):
            yield f"{course.name}: the confirmed fractions are not those that were recorded."
        unconfirmed = [str(each.day) for each in course.record.past if not each.confirmed]
        counts = course.share.detail["delivered_proton"], course.share.detail["delivered_photon"]
        if (unconfirmed, counts) != (
            course.share.detail["unconfirmed_dates"],
            (course.delivered, len(course.given) - course.delivered),
        ):
            yield f"{course.name}: the delivered counts or the unconfirmed dates are not those of the past days."
        yield from _unrecorded(books, then, course)


def _known_since(books: Books, name: str) -> tuple[date, list[date]]:
    """Return the day up to which the roster's counts run, and the days with recorded protons."""
    days, protons, is_signed = [books.today, *(seen_on for _, seen_on, _ in books.notes[name][:1])], [], False
    for event in (each.event for each in books.entries):
        if isinstance(event, Signed) and name in event.proton_dates:
            days, is_signed = [*days, *event.proton_dates[name], *event.photon_dates[name]], True
        for each in (each for each in getattr(event, "fractions", ()) if each.id == name):
            days += [each.date] * (not is_signed)
            protons += [each.date] * (each.modality == "proton")
    return min(days), protons


def _unrecorded(books: Books, then: _Then, course: Course) -> Iterator[str]:
    name, listing, brought = course.name, course.listing, course.record.brought
    past = {each.day: each for each in course.record.past}
    first = _seen_course(books, name, date.min) or listing
    protons = sum(modality == "proton" for _, modality in course.given[: len(brought)])
    known_since, recorded = _known_since(books, name)
    stated = max(0, (first.delivered_proton or 0) - sum(day < known_since for day in recorded))
    if protons != (len(brought) if course.is_protons_only else min(stated, len(brought))):
        yield f"{name}: {protons} proton fractions are saved as given before the journal, which the roster did not say."
    if not all(first.start <= day < known_since and day not in past and then.is_open(day) for day in brought):
        yield f"{name}: a fraction from before the journal lies on a day without treatment."
    signs, passed_over = [sign for _, sign in books.signs if name in sign.proton_dates], 0
    for day in takewhile(books.today.__gt__, days_from(min([first.start, *past]))):
        sign = next((each for each in reversed(signs) if each.today <= day), None)
        signed = (
            dict.fromkeys(sign.photon_dates[name], "photon") | dict.fromkeys(sign.proton_dates[name], "proton")
            if sign
            else {}
        )
        as_seen = _seen_course(books, name, day) or listing
        had = sum(when < day for when, _ in course.given) + sum(
            e.confirmed and e.day > day and e.modality != "missed" for e in past.values()
        )
        is_over = had >= as_seen.fractions or day >= books.withdrawn.get(name, date.max)
        is_due = day in signed or (then.is_open(day) and day >= as_seen.start)
        if day in past and not past[day].confirmed:
            possible = {signed.get(day, "proton" if course.is_protons_only else "photon")}
            if (
                is_over
                or not is_due
                or past[day].modality not in possible | ({"photon"} if books.stated[day] else set())
            ):
                yield f"{name}: {day} is taken as {past[day].modality}s, which neither a signature nor the case gives."
        elif is_due and not (is_over or day in past or day in brought or course.is_protons_only):
            passed_over += day in signed or day > max(signed, default=date.min)
    if passed_over > first.missed:
        yield f"{name}: {passed_over} past days of the course have no fraction."
    if any(not each.confirmed and each.day >= books.today for each in past.values()):
        yield f"{name}: a fraction is taken as given on a day that is not past."
