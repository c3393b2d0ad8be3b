"""When each patient can be treated, worked out again, and whether a day's patients can all have a time."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, time
from functools import cache
from itertools import count, product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rtalloc.centre.book.events import Signed
from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.days import Days
from rtalloc.centre.checks.past import is_among

Row = tuple[float, float, dict[int, float]]  # lowest, highest, and coefficients by column
SIX_HOURS_S = 21_600


class Span(NamedTuple):
    """A fraction of this length must lie between two times, all in seconds."""

    length: int
    first: int
    last: int


def in_seconds(at: time) -> int:
    return at.second + 60 * (at.minute + 60 * at.hour)


def last_moment(course: Course) -> int:
    return in_seconds(course.listing.latest_time) if course.listing.latest_time else 86_400


def fractions_due(days: Days, course: Course, day: date) -> int:
    """The usual one, unless an extra one had the day before it was opened, and the extra ones."""
    is_usual = days.is_open(day) and is_among(day, course.listing.weekdays)
    if is_usual and not days.is_regular(day):
        opened_in, _ = days.changes[day][0]
        is_usual = opened_in < course.folded.first_extra_in.get(day, math.inf)
    return is_usual + course.folded.extra_days.count(day)


class Hours:
    """`sign` is the signature in force."""

    def __init__(
        self,
        rooms: Mapping[str, time | None],
        days: Days,
        sign: Signed | None,
        courses: Sequence[Course],
    ) -> None:
        self.opens = {room: in_seconds(opens_at) for room, opens_at in rooms.items() if opens_at}
        self.minutes = cache(days.machine)
        self.is_open = cache(days.is_open)
        today = days.today
        self.today = today
        self.sign = sign
        self.now: dict[str, int] = {}  # by room
        if sign and sign.today == today:
            self.now = {room: in_seconds(until) for room, until in sign.past_until.items()}
        for course in courses:
            signed = self._signed_today(course, -1)
            if signed:
                room, slot = signed
                self.now[room] = max(self.now.get(room, 0), slot.last)
        self.treated_today = {self.room(course) for course in courses if (today, "proton") in course.given}
        is_between = any(today in course.folded.extra_days and course.recorded_on(today) for course in courses)
        self.matter = bool(self.opens and (self.now or is_between or any(own.listing.has_hours for own in courses)))

    def room(self, course: Course) -> str | None:
        return next((room for room in self.opens if course.uses[room]), None)

    def closes(self, day: date, room: str) -> int:
        if not self.is_open(day):  # whoever has an extra fraction has the room at any time
            return 86_400
        return self.opens[room] + math.ceil(round(60 * self.minutes(day, room), 5))

    def signed_as(self, course: Course) -> str:
        """Return the name under which the signature lists the course. It is empty if that does not."""
        return next((name for _, sign, name in course.folded.signs if sign is self.sign), "")

    def spent(self, course: Course, day: date) -> int:
        """Return how many of the day's signed fractions are recorded."""
        return course.spent(course.folded.signs[-1][0], day) if self.signed_as(course) else 0

    def signed(self, course: Course, day: date, shift: int = 0) -> tuple[str, Span] | None:
        """Return the room and the slot that were signed for the day's next fraction, or for one so far from that."""
        name = self.signed_as(course)
        slots = self.sign and self.sign.slots.get(name)
        if not (self.sign and slots):
            return None
        times = [at for when, at in zip(self.sign.proton_dates[name], slots.times, strict=True) if when == day]
        place = min(self.spent(course, day), len(times)) + shift
        if not 0 <= place < len(times):
            return None
        start = in_seconds(times[place])
        return slots.room, Span(slots.length_s, start, start + slots.length_s)

    def _signed_today(self, course: Course, shift: int = 0) -> tuple[str, Span] | None:
        signed = self.signed(course, self.today, shift)
        if signed is None or signed[0] not in self.opens:
            return None
        room, slot = signed
        return signed if self.opens[room] <= slot.first and slot.last <= self.closes(self.today, room) else None

    def span(self, course: Course, day: date, room: str) -> Span:
        """Of what is past today, a patient can have only their own signed slot."""
        listing = course.listing
        length = max(1, int(round(60 * course.uses[room], 5)))
        first = max(self.opens[room], in_seconds(listing.earliest_time or time.min))
        last = min(self.closes(day, room), last_moment(course))
        if day in course.twice:
            last = min(last, last_moment(course) - length - SIX_HOURS_S)
        elif day in course.folded.extra_days and course.recorded_on(day):
            first = max(first, self._rested_at(course, room, length))
            last = last_moment(course)
        if day != self.today or room not in self.now:
            return Span(length, first, last)
        signed_room, slot = self._signed_today(course) or (None, None)
        is_own = slot and signed_room == room and length <= slot.length
        if slot and is_own and first <= slot.first <= min(self.now[room] - 1, last - length):
            return Span(length, slot.first, slot.first + length)
        return Span(length, max(first, self.now[room]), last)

    def _rested_at(self, course: Course, room: str, length: int) -> int:
        """Six hours after today's fraction: by its time, or else as signed before, or else from closing time."""
        past = next(past for past in course.past if past.day == self.today)
        if past.modality == "missed":
            return 0
        times = [
            sign.slots[name].times[sign.proton_dates[name].index(self.today)]
            for number, sign, name in course.folded.signs
            if number < (past.event or 0) and name in sign.slots and self.today in sign.proton_dates[name]
        ]
        at = past.time if past.time is not None else next(reversed(times), None)
        return SIX_HOURS_S + (self.closes(self.today, room) if at is None else in_seconds(at) + length)

    def spans(self, day: date, courses: Iterable[Course]) -> list[dict[str, Span]]:
        """Return each room's spans, by patient."""
        rooms: dict[str, dict[str, Span]] = defaultdict(dict)
        for course in courses:
            room = self.room(course)
            if room:
                rooms[room][course.name] = self.span(course, day, room)
        return list(rooms.values())

    def fit(self, day: date, courses: Iterable[Course]) -> bool:
        return not self.matter or all(can_follow(spans.values()) for spans in self.spans(day, courses))


def can_follow(spans: Iterable[Span]) -> bool:
    """Tell whether the fractions can be given one after another."""
    return _can_follow(tuple(sorted(spans, key=lambda span: (span.last, span.first))))


@cache
def _can_follow(spans: tuple[Span, ...]) -> bool:
    if _follow_in_turn(spans):
        return True
    if any(span.first + span.length > span.last for span in spans):
        return False
    # Every fraction has a column that is held at 1.
    binaries = count(len(spans))
    rows = [*timed(dict(enumerate(spans)), binaries), (len(spans), len(spans), dict.fromkeys(range(len(spans)), 1.0))]
    matrix = sparse.dok_array((len(rows), next(binaries)))
    for row, (_, _, terms) in enumerate(rows):
        for column, value in terms.items():
            matrix[row, column] = value
    lowest, highest, _ = zip(*rows, strict=True)
    limits = LinearConstraint(matrix.tocsr(), lowest, highest)
    return bool(milp(np.zeros(matrix.shape[1]), constraints=limits, integrality=1, bounds=Bounds(0, 1)).success)


def _follow_in_turn(spans: Sequence[Span]) -> bool:
    """Of those who are there, take whoever must leave first."""
    waiting = list(spans)
    now = 0
    while waiting:
        now = max(now, min(span.first for span in waiting))
        span = next(span for span in waiting if span.first <= now)
        waiting.remove(span)
        now += span.length
        if now > span.last:
            return False
    return True


def _possible_starts(spans: Iterable[Span]) -> dict[Span, list[int]]:
    """A fraction may as well start when its hours do, or when another ends."""
    starts: dict[Span, list[int]] = {span: [] for span in spans}
    waiting = {span.first for span in starts}
    while waiting:
        at = min(waiting)
        waiting.remove(at)
        for span, own in starts.items():
            if span.first <= at <= span.last - span.length:
                own.append(at)
                waiting.add(at + span.length)
    return starts


def _no_overlap(columns: Mapping[tuple[Span, int], int]) -> list[Row]:
    """`columns` are binaries, by span and start. At most one fraction is under way whenever one starts."""
    moments = sorted({at for _, at in columns})
    under_way: dict[int, dict[int, float]] = {at: {} for at in moments}
    for (span, at), column in columns.items():
        first, end = np.searchsorted(moments, [at, at + span.length])
        for moment in moments[first:end]:
            under_way[moment][column] = 1
    return [(0, 1, terms) for terms in under_way.values()]


def timed(spans: Mapping[int, Span], binaries: Iterator[int]) -> list[Row]:
    """Return the rows that give a time to each fraction whose column is 1. New columns come from `binaries`."""
    starts = _possible_starts(spans.values())
    columns = {(span, at): next(binaries) for span, own in starts.items() for at in own}
    rows = _no_overlap(columns)
    for span, own in starts.items():
        comers = {column: -1.0 for column in spans if spans[column] == span}
        rows.append((0, 0, comers | {columns[span, at]: 1 for at in own}))
    return rows


def minutes_within_hours(spans: Mapping[int, Span]) -> Iterator[Row]:
    """Those who can come only between two times cannot take more than the minutes between them."""
    for first, last in product({span.first for span in spans.values()}, {span.last for span in spans.values()}):
        inside = {column: own.length / 60 for column, own in spans.items() if first <= own.first and own.last <= last}
        minutes = max(0, last - first) / 60
        if sum(inside.values()) > minutes:
            yield -math.inf, minutes, inside
