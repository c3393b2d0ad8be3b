"""Whether a result's times can be kept, and whether it owns up to all that differs from the signed timetable."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise, zip_longest

from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.hours import SIX_HOURS_S, Hours, Span, can_follow, in_seconds, last_moment
from rtalloc.centre.records.changes import Change, Slot
from rtalloc.centre.records.timetable import Booking

Told = tuple[str, str | None, int | None]  # modality, room, and start in seconds
PHOTONS: Told = ("photon", None, None)


def time_faults(hours: Hours, courses: Sequence[Course], bookings: Sequence[Booking]) -> Iterator[str]:
    days: dict[tuple[str, date], list[tuple[int, Course]]] = defaultdict(list)
    for course, booking in zip(courses, bookings, strict=True):
        room = hours.room(course)
        if booking.room != room or len(booking.proton_times) != (len(course.booked) if room else 0):
            yield f"{course.name}: the saved room or number of times is not the case's."
        elif room:
            for day, at in zip(course.booked, booking.proton_times, strict=True):
                days[room, day].append((in_seconds(at), course))
    for (room, day), starts in days.items():
        yield from _day_faults(hours, room, day, sorted(starts, key=lambda pair: pair[0]))


def _day_faults(hours: Hours, room: str, day: date, starts: Sequence[tuple[int, Course]]) -> Iterator[str]:
    spans = {course.name: hours.span(course, day, room) for _, course in starts}
    ended: dict[str, int] = {}
    for start, course in starts:
        span = spans[course.name]
        if course.name in ended:
            if not ended[course.name] + SIX_HOURS_S <= start <= last_moment(course) - span.length:
                yield f"{course.name}: the second fraction on {day} is within six hours of the first, or too late."
            continue
        ended[course.name] = start + span.length
        if not span.first <= start <= span.last - span.length:
            yield f"{course.name}: the time on {day} is past, or outside the patient's hours or the room's."
    for (start, course), (next_start, following) in pairwise(starts):
        if next_start < start + spans[course.name].length:
            yield f"{course.name} and {following.name} overlap on {day}."
    had_protons = day == hours.today and room in hours.treated_today
    # Those fractions hold times too, which the result does not list. A second fraction's hours are not fixed.
    if not had_protons and len(starts) == len(spans):
        yield from _needless_moves(hours, room, day, starts, spans)


def _needless_moves(
    hours: Hours, room: str, day: date, starts: Sequence[tuple[int, Course]], spans: dict[str, Span]
) -> Iterator[str]:
    """Yield each patient who could have kept the signed time, beside all who did."""
    kept: dict[str, Span] = {}
    moved: dict[str, Span] = {}
    for start, course in starts:
        signed_room, slot = hours.signed(course, day) or (None, None)
        span = spans[course.name]
        if slot and signed_room == room and span.first <= slot.first <= span.last - span.length:
            (kept if slot.first == start else moved)[course.name] = Span(
                span.length, slot.first, slot.first + span.length
            )
    for name, slot in moved.items():
        if can_follow((spans | kept | {name: slot}).values()):
            yield f"{name}: the signed time on {day} has moved, and nothing forces that."


def unlisted_changes(
    hours: Hours, courses: Sequence[Course], bookings: Sequence[Booking], changes: Sequence[Change]
) -> Iterator[str]:
    of_listed = (own for own in changes if own.why.cause != "removed")  # whose name another course may have
    listed = {(own.name, own.day, own.is_second): (_told(own.signed), _told(own.now)) for own in of_listed}
    for course, booking in zip(courses, bookings, strict=True) if hours.sign else ():
        signed = _signed(hours, course)
        now: dict[date, list[Told]] = defaultdict(list)
        for day, at in booking.proton_slots:
            now[day].append(("proton", booking.room, in_seconds(at) if at else None))
        for day in booking.photon_dates:
            now[day].append(PHOTONS)
        for day in sorted({*signed, *now}):
            for place, (signed_as, now_as) in enumerate(zip_longest(signed.get(day, ()), now[day])):
                if listed.get((course.name, day, place > 0)) != (None if signed_as == now_as else (signed_as, now_as)):
                    yield f"{course.name}: what differs from the signed timetable on {day} is not listed as it is."


def _told(slot: Slot | None) -> Told | None:
    if slot is None:
        return None
    return slot.modality, slot.room, in_seconds(slot.starts) if slot.starts else None


def _signed(hours: Hours, course: Course) -> dict[date, list[Told]]:
    """Return each day's signed fractions that are not over."""
    assert hours.sign
    name = hours.signed_as(course)
    slots = hours.sign.slots.get(name)
    told: dict[date, list[Told]] = defaultdict(list)
    for place, day in enumerate(hours.sign.proton_dates.get(name, ())):
        told[day].append(("proton", slots.room, in_seconds(slots.times[place])) if slots else ("proton", None, None))
    for day in hours.sign.photon_dates.get(name, ()):
        told[day].append(PHOTONS)
    return {day: own[hours.spent(course, day) :] for day, own in told.items() if day >= hours.today}
