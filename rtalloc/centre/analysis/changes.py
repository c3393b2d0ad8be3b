"""Every day and time that differs from the signed timetable, each with the fact that accounts for it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, time
from itertools import zip_longest

from rtalloc.centre.book.events import Signed
from rtalloc.centre.book.past import comes_on
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.records.changes import Change, ChangeCause, Slot, Why
from rtalloc.centre.records.timetable import Booking, Timetable, seconds

Slots = Mapping[date, Slot]
_WHOLE_COURSE = Why(cause="whole_course")
_WEEKDAYS = Why(cause="weekdays")


def signed_changes(caseload: Caseload, timetable: Timetable) -> list[Change]:
    if caseload.centre.book.last_signature is None:
        return []
    signed_in, sign = caseload.centre.book.last_signature
    courses = [_Course(sign, *pair) for pair in zip(caseload.treatments, timetable.bookings, strict=True)]
    causes = _Causes(caseload, sign, signed_in, courses)
    changes = [
        Change(name=course.name, day=day, signed=course.signed.get(day), now=course.now.get(day), why=why)
        for course in courses
        for day, why in causes.of_course(course)
    ]
    changes += [change for course in courses for change in course.second_changes()]
    for name in sign.proton_dates.keys() - {treatment.signed_as for treatment in caseload.treatments}:
        changes += [
            Change(name=name, day=day, signed=slot, now=None, why=Why(cause="removed"), is_second=place > 0)
            for day, slots in _signed_slots(sign, name).items()
            if day >= timetable.today
            for place, slot in enumerate(slots)
        ]
    return sorted(changes, key=lambda change: (change.name, change.day))


def _signed_slots(sign: Signed, name: str) -> dict[date, list[Slot]]:
    own = sign.slots.get(name)
    protons = zip_longest(sign.proton_dates.get(name, ()), own.times if own else ())
    return _by_day(protons, own.room if own else None, sign.photon_dates.get(name, ()))


def _by_day(
    protons: Iterable[tuple[date, time | None]], room: str | None, photons: Iterable[date]
) -> dict[date, list[Slot]]:
    """Each day's fractions are in order."""
    slots = defaultdict(list)
    for day, at in protons:
        slots[day].append(Slot(modality="proton", starts=at, room=room))
    for day in photons:
        slots[day].append(Slot(modality="photon"))
    return dict(slots)


def _at_place(slots: Mapping[date, list[Slot]], place: int) -> dict[date, Slot]:
    return {day: own[place] for day, own in slots.items() if len(own) > place}


def _proton_days(slots: Slots) -> set[date]:
    return {day for day, slot in slots.items() if slot.modality == "proton"}


class _Course:
    """One course as it was signed and as it is, on the days that are not over."""

    def __init__(self, sign: Signed, treatment: Treatment, booking: Booking) -> None:
        self.treatment = treatment
        self.booking = booking
        self.name = treatment.name
        self.is_whole = treatment.patient.rule == "whole"
        self.is_new = treatment.signed_as is None
        past = treatment.past
        today = treatment.course.today
        whole = _signed_slots(sign, treatment.signed_as) if treatment.signed_as else {}
        spent = past.spent_today(past.record.signatures[-1]) if whole else 0
        ahead = {day: slots[spent if day == today else 0 :] for day, slots in whole.items() if day >= today}
        booked = _by_day(booking.proton_slots, booking.room, booking.photon_dates)
        self.signed = _at_place(ahead, 0)
        self.now = _at_place(booked, 0)
        self.signed_seconds = _at_place(ahead, 1)
        self.seconds = _at_place(booked, 1)
        signed_protons = sign.proton_dates.get(treatment.signed_as or "", ())
        self.lent_days = signed_protons[len(signed_protons) - sign.lent.get(treatment.signed_as or "", 0) :]
        self.first_signed = min(whole, default=date.max)
        self.last_signed = max(whole, default=date.min)
        since = [own for own in past.days if own.day in whole or own.day > sign.today]
        had = Counter([*(own.day for own in since if own.modality != "missed"), *treatment.course.days])
        signed_days = Counter({day: len(slots) for day, slots in whole.items()})
        self.lost_days = sorted((signed_days - had).elements())
        self.gained_days = sorted((had - signed_days).elements())
        protons = {own.day for own in since if own.modality == "proton"} | _proton_days(self.now)
        self.lost_protons = _proton_days(_at_place(whole, 0)) - protons
        self.gained_protons = protons - _proton_days(_at_place(whole, 0))

    def second_changes(self) -> Iterator[Change]:
        for day in sorted({*self.signed_seconds, *self.seconds}):
            signed = self.signed_seconds.get(day)
            now = self.seconds.get(day)
            if signed != now:
                why = Why(cause=_second_cause(signed, now))
                yield Change(name=self.name, day=day, signed=signed, now=now, why=why, is_second=True)

    @property
    def changed_days(self) -> list[date]:
        return sorted(day for day in {*self.signed, *self.now} if self.signed.get(day) != self.now.get(day))


class _Causes:
    """What is particular to the patient or the day comes first, and then what follows from other changes."""

    def __init__(self, caseload: Caseload, sign: Signed, signed_in: int, courses: list[_Course]) -> None:
        self.sign = sign
        self.courses = courses
        self.signed_days = set().union(*sign.proton_dates.values(), *sign.photon_dates.values())
        self.conditions = caseload.conditions
        self.gantry = caseload.conditions.gantry
        self.clock = caseload.conditions.clock
        self.signed_in = signed_in
        self.came: dict[date, list[_Course]] = defaultdict(list)  # on protons, and not signed so
        self.left: dict[date, list[_Course]] = defaultdict(list)
        for course in courses:
            new_pairs = _proton_days(course.seconds) - _proton_days(course.signed_seconds)
            for day in course.gained_protons | new_pairs:
                self.came[day].append(course)
            for day in course.lost_protons:
                self.left[day].append(course)

    def of_course(self, course: _Course) -> Iterator[tuple[date, Why]]:
        for day in course.changed_days:
            yield day, Why(cause="new") if course.is_new else self._of_day(course, day)

    def _of_day(self, course: _Course, day: date) -> Why:
        signed = course.signed.get(day)
        now = course.now.get(day)
        if signed is None:
            return self._day_added(course, day)
        if now is None:
            return self._day_dropped(course, day)
        if signed.modality == now.modality:
            return self._time_moved(course, day, signed, now)
        return self._protons_lost(course, day) if signed.modality == "proton" else self._protons_gained(course, day)

    def _capacity_event(self, day: date) -> int | None:
        """The last event on that day's capacity, if it came after the signature."""
        numbers = [number for number, _ in self.gantry.changes.get(day, ())]
        return numbers[-1] if numbers and numbers[-1] > self.signed_in else None

    def _decision(self, course: _Course) -> Why | None:
        events = [cause.event or 0 for cause, _ in self.conditions.decisions_for(course.name)]
        return Why(cause="decision", event=events[-1]) if events and events[-1] > self.signed_in else None

    def _day_added(self, course: _Course, day: date) -> Why:
        if day in course.treatment.past.record.extra_days:
            return Why(cause="extra")
        if not self.gantry.is_regular(day):
            return Why(cause="opened", event=self._capacity_event(day))
        is_before_first = day < course.first_signed <= course.last_signed
        if is_before_first and course.treatment.course.start >= self.sign.today and not self._capacity_event(day):
            return Why(cause="start")
        if day < course.last_signed:
            return self._day_filled_in(course, day)
        if day not in course.gained_days[: len(course.lost_days)]:
            return Why(cause="prescription")
        lost = course.lost_days[course.gained_days.index(day)]
        if lost < course.treatment.course.start:
            return Why(cause="start")
        return Why(cause="lost_day", event=self._capacity_event(lost))

    def _day_filled_in(self, course: _Course, day: date) -> Why:
        """The signed course passed over this day."""
        if day not in self.signed_days:
            return Why(cause="opened", event=self._capacity_event(day))
        return self._protons_gained(course, day) if course.treatment.patient.rule == "proton-only" else _WEEKDAYS

    def _day_dropped(self, course: _Course, day: date) -> Why:
        treatment = course.treatment
        if treatment.withdrawn and day >= treatment.withdrawn:
            return Why(cause="withdrawn")
        if day < treatment.course.start:
            return Why(cause="start")
        if not self.gantry.is_open(day):
            return Why(cause="closed", event=self._capacity_event(day))
        if not comes_on(day, treatment.past.present, self.gantry):
            return _WEEKDAYS
        if day < max(course.now, default=date.min):
            return self._protons_lost(course, day)
        if day not in course.lost_days[: len(course.gained_days)]:
            return Why(cause="prescription")
        gained = course.gained_days[course.lost_days.index(day)]
        return Why(cause="gained_day", event=self._capacity_event(gained))

    def _rivals(self, course: _Course, others: list[_Course]) -> list[str]:
        """Return those of the others who use a resource that this course does."""
        uses = course.treatment.patient.uses
        return sorted(other.name for other in others if other is not course and uses @ other.treatment.patient.uses)

    def _protons_lost(self, course: _Course, day: date) -> Why:
        treatment = course.treatment
        patient = treatment.patient
        is_cut = self.gantry.is_cut(day, patient.uses)
        cut = Why(cause="capacity", event=self._capacity_event(day))
        if day < (treatment.course.ready or day):
            return Why(cause="not_ready")
        if day in patient.listing.rules.blocked_dates:
            return Why(cause="blocked")
        if is_cut and (cut.event or (self.gantry.capacity(day) < patient.uses).any()):
            return cut
        if patient.listing.has_hours and not self.clock.can_time(day, [patient]):
            return Why(cause="hours")
        rivals = self._rivals(course, self.came[day])
        return self._decision(course) or _first(
            (bool(rivals), Why(cause="recalled" if day in course.lent_days else "gave_way", others=rivals)),
            (is_cut, cut),
            (self._is_outside_hours(course, day), Why(cause="hours")),
            (self._is_longer(course), Why(cause="length")),
            (bool(course.gained_protons), Why(cause="gained_protons")),
            (course.is_whole and any(self.came[other] for other in course.lost_protons), _WHOLE_COURSE),
        )

    def _protons_gained(self, course: _Course, day: date) -> Why:
        event = self._capacity_event(day)
        is_raised = (self.gantry.capacity(day) > self.gantry.usual)[course.treatment.patient.uses > 0].any()
        is_restored = event is not None and not self.gantry.is_cut(day, course.treatment.patient.uses)
        rivals = self._rivals(course, self.left[day])
        return self._decision(course) or _first(
            (bool(is_raised or is_restored), Why(cause="more_capacity", event=event)),
            (bool(course.lost_protons), Why(cause="lost_protons")),
            (bool(rivals), Why(cause="freed", others=rivals)),
            (course.is_whole and any(self.left[other] for other in course.gained_protons), _WHOLE_COURSE),
        )

    def _is_longer(self, course: _Course) -> bool:
        slots, _ = self.clock.signed(course.treatment.patient)
        return slots is not None and course.booking.length_s > slots.length_s

    def _is_outside_hours(self, course: _Course, day: date) -> bool:
        starts = course.signed[day].starts
        booking = course.booking
        if starts is None:
            return False
        is_late = booking.latest_time is not None and seconds(starts) + booking.length_s > seconds(booking.latest_time)
        return is_late or starts < (booking.earliest_time or starts)

    def _time_moved(self, course: _Course, day: date, signed: Slot, now: Slot) -> Why:
        if signed.starts is None or now.starts is None or signed.room != now.room:
            return Why(cause="room")
        if self._is_outside_hours(course, day):
            return Why(cause="hours")
        patient = course.treatment.patient
        if day in course.booking.second_dates and not self.clock.window(patient, day).holds(seconds(signed.starts)):
            return Why(cause="six_hours")
        start = seconds(signed.starts)
        event = self._capacity_event(day)
        if not self.clock.open_hours(patient, day).holds(start) and not self._is_longer(course):
            return Why(cause="capacity" if self.gantry.is_cut(day, patient.uses) else "room_hours", event=event)
        in_its_place = sorted(other.name for other in self.courses if _takes_slot(other, course, day))
        return _first(
            (self._is_longer(course), Why(cause="length")),
            (bool(in_its_place), Why(cause="gave_way", others=in_its_place, event=event)),
        )


def _second_cause(signed: Slot | None, now: Slot | None) -> ChangeCause:
    if now is None:
        return "extra_lost"
    return "six_hours" if signed and signed.modality == now.modality else "extra"


def _takes_slot(other: _Course, course: _Course, day: date) -> bool:
    """Tell whether the other patient is now booked during this one's signed slot."""
    signed = course.signed[day]
    now = other.now.get(day)
    if other is course or not (now and now.starts and signed.starts) or now.room != signed.room:
        return False
    return -other.booking.length_s < seconds(now.starts) - seconds(signed.starts) < course.booking.length_s


def _first(*candidates: tuple[bool, Why]) -> Why:
    return next((why for holds, why in candidates if holds), Why(cause="rebooked"))
