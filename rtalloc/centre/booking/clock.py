"""When each patient can be treated on a day: their own hours, within the room's, less what is already past."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date
from functools import cached_property

import numpy as np

from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.book.events import SignedSlots
from rtalloc.centre.book.fold import Signature
from rtalloc.centre.book.gantry import Gantry
from rtalloc.centre.maths.hours import Hours, Window, can_all_be_given
from rtalloc.centre.records.timetable import clock_time, seconds, whole_seconds

DAY_S = 86_400
GAP_S = 6 * 3600  # from the end of a day's first fraction to the start of its second


class Clock:
    """Times are seconds since midnight. A room's day lasts from its opening for as many minutes as it has that day."""

    def __init__(self, centre: Centre, gantry: Gantry, keeps_hours: bool = True) -> None:
        self.centre = centre
        self.gantry = gantry
        self.keeps_hours = keeps_hours
        self.sign = centre.book.last_sign
        self.opens = {name: seconds(opens_at) for name, opens_at in centre.settings.rooms.items() if opens_at}
        self._place = {name: place for place, name in enumerate(centre.settings.resources)}
        self._closes: dict[tuple[str, date], int] = {}
        self._rooms = {name: self._room_of(patient) for name, patient in centre.patients.items()}
        self._own = {name: self._own_hours(centre.patients[name], room) for name, room in self._rooms.items() if room}

    def _room_of(self, patient: Patient) -> str | None:
        rooms = [room for room in self.opens if patient.uses[self._place[room]]]
        if len(rooms) > 1:
            text = f"{patient.name} would be in {rooms[0]} and {rooms[1]} at once. Give 0 for one of these rooms."
            raise patient.listing.row.error(rooms[1], text)
        return rooms[0] if rooms else None

    def _own_hours(self, patient: Patient, room: str) -> Window:
        listing = patient.listing
        length = whole_seconds(patient.uses[self._place[room]])
        if not self.keeps_hours or not listing.has_hours:
            return Window(length, self.opens[room], DAY_S)
        earliest = seconds(listing.earliest_time) if listing.earliest_time else 0
        latest = seconds(listing.latest_time) if listing.latest_time else DAY_S
        if earliest + length > latest:
            raise listing.row.error(
                "latest_time",
                f"the fraction must be over by then, and {listing.name}'s takes {length / 60:g} minutes from "
                f"{clock_time(earliest):%H:%M}. Give {clock_time(earliest + length):%H:%M} or later.",
            )
        own = Window(length, max(earliest, self.opens[room]), latest)
        if patient.rule == "proton-only":
            self._require_usual_day(patient, room, own)
        return own

    def _require_usual_day(self, patient: Patient, room: str, own: Window) -> None:
        """Without a photon plan, the course would otherwise wait for ever."""
        closes = self.opens[room] + round(60 * self.gantry.usual[self._place[room]])
        if own.earliest + own.length > min(own.latest, closes):
            raise patient.listing.row.error(
                "latest_time" if own.latest < closes else "earliest_time",
                f"{patient.name} has no photon plan, and cannot come for {own.length / 60:g} minutes while {room} is "
                f"open, from {clock_time(self.opens[room]):%H:%M} to {clock_time(closes):%H:%M}. Change the hours.",
            )

    def room(self, patient: Patient) -> str | None:
        """None: the patient's fractions have no clock times."""
        return self._rooms[patient.name]

    def closes(self, room: str, day: date) -> int:
        """On a closed day, whoever has an extra fraction has the room at any time."""
        if (room, day) not in self._closes:
            open_s = math.ceil(60 * self.gantry.capacity(day)[self._place[room]] - 1e-6)
            self._closes[room, day] = self.opens[room] + open_s if self.gantry.is_open(day) else DAY_S
        return self._closes[room, day]

    def _signature(self, patient: Patient) -> Signature | None:
        """The one in force, if it gives the patient clock times."""
        last = self.centre.pasts[patient.name].record.signatures[-1:]
        return next((own for own in last if own.sign is self.sign and own.name in own.sign.slots), None)

    def signed(self, patient: Patient) -> tuple[SignedSlots | None, dict[date, list[int]]]:
        """Return the patient's signed slots, and by day the starts of those that are not over."""
        signature = self._signature(patient)
        if signature is None:
            return None, {}
        slots = signature.sign.slots[signature.name]
        first = self.centre.pasts[patient.name].first_ahead(signature)
        starts = defaultdict(list)
        for day, at in zip(signature.proton_days[first:], slots.times[first:], strict=True):
            starts[day].append(seconds(at))
        return slots, dict(starts)

    def _slots_today(self, shift: int) -> dict[str, tuple[str, Window]]:
        """Each patient's room and next signed slot, or with -1 the one before, unless the room is not open then."""
        today = self.centre.today
        found = {}
        for name, patient in self.centre.patients.items():
            signature = self._signature(patient)
            if signature is None:
                continue
            slots = signature.sign.slots[signature.name]
            place = self.centre.pasts[name].first_ahead(signature) + shift
            if slots.room in self.opens and signature.proton_days[place : place + 1] == (today,):
                start = seconds(slots.times[place])
                if self.opens[slots.room] <= start <= self.closes(slots.room, today) - slots.length_s:
                    found[name] = slots.room, Window(slots.length_s, start, start + slots.length_s)
        return found

    @cached_property
    def _signed_today(self) -> dict[str, tuple[str, Window]]:
        return self._slots_today(0)

    @cached_property
    def spent_slots(self) -> dict[str, tuple[str, Window]]:
        """Each patient's last signed slot of today whose fraction is recorded, be it as missed."""
        return self._slots_today(-1)

    @cached_property
    def past_until(self) -> dict[str, int]:
        """By room: today's time has surely come this far."""
        ends = [(room, slot.latest) for room, slot in self.spent_slots.values()]
        if self.sign and self.sign.today == self.centre.today:
            ends += [(room, seconds(until)) for room, until in self.sign.past_until.items()]
        return dict(sorted(ends))

    def open_hours(self, patient: Patient, day: date) -> Window:
        """Return the patient's hours within the room's, whether or not they are past."""
        length, earliest, latest = self._own[patient.name]
        return Window(length, earliest, min(latest, self.closes(self._rooms[patient.name] or "", day)))

    def _next_hours(self, patient: Patient, day: date) -> Window:
        """Return those of the day's next fraction. Of two, the first leaves time for the second, which may be late."""
        hours = self.open_hours(patient, day)
        past = self.centre.pasts[patient.name]
        if day not in past.record.extra_days:
            return hours
        if past.recorded_days[day]:
            return self.second_hours(patient, self._first_ended(patient))
        if past.sessions_on(day) < 2:
            return hours
        first = hours._replace(latest=min(hours.latest, self._own[patient.name].latest - hours.length - GAP_S))
        now = self.past_until.get(self.room(patient) or "", 0) if day == self.centre.today else 0
        overdue = self._overdue_slot(patient, day, first)
        return first if overdue or first.holds(max(first.earliest, now)) else hours

    def second_hours(self, patient: Patient, first_ends: int) -> Window:
        own = self._own[patient.name]
        return own._replace(earliest=max(own.earliest, first_ends + GAP_S))

    def has_time_for_two(self, patient: Patient, day: date) -> bool:
        if self.room(patient) is None:
            return True
        first = self.window(patient, day)
        return first.is_long_enough and self.second_hours(patient, first.earliest + first.length).is_long_enough

    def _first_ended(self, patient: Patient) -> int:
        """Return the end of today's recorded fraction: by its time, or its signed slot, or else at closing time."""
        today = self.centre.today
        past = self.centre.pasts[patient.name]
        fraction, number = next(own for own in past.recorded if own.fraction.date == today)
        length = self._own[patient.name].length
        if fraction.modality == "missed":
            return -GAP_S
        if fraction.time:
            return seconds(fraction.time) + length
        for signed_in, sign, name in reversed(past.record.signatures):
            if signed_in < number and name in sign.slots and today in sign.proton_dates[name]:
                return seconds(sign.slots[name].times[sign.proton_dates[name].index(today)]) + length
        return self.closes(self._rooms[patient.name] or "", today)

    def _overdue_slot(self, patient: Patient, day: date, hours: Window) -> Window | None:
        """A signed slot stays its patient's when a later one is recorded first."""
        if day != self.centre.today or patient.name not in self._signed_today:
            return None
        room, slot = self._signed_today[patient.name]
        is_passed = room == self.room(patient) and slot.earliest < self.past_until.get(room, 0)
        if is_passed and hours.length <= slot.length and hours.holds(slot.earliest):
            return Window(hours.length, slot.earliest, slot.earliest + hours.length)
        return None

    def window(self, patient: Patient, day: date) -> Window:
        """Return when the day's next fraction can still be given."""
        hours = self._next_hours(patient, day)
        if day != self.centre.today:
            return hours
        now = self.past_until.get(self.room(patient) or "", 0)
        return self._overdue_slot(patient, day, hours) or hours._replace(earliest=max(hours.earliest, now))

    @cached_property
    def _rooms_with_hours(self) -> set[str | None]:
        return {self.room(patient) for patient in self.centre.patients.values() if self._has_hours(patient)} - {None}

    def _has_hours(self, patient: Patient) -> bool:
        """Between today's two fractions, the first sets some."""
        past = self.centre.pasts[patient.name]
        is_between = self.centre.today in past.record.extra_days and past.recorded_days[self.centre.today] > 0
        return is_between or (self.keeps_hours and patient.listing.has_hours)

    def _contested_window(self, patient: Patient, day: date) -> Window | None:
        """None: the fraction has a time if only the room has the minutes."""
        room = self.room(patient)
        is_limited = room in self._rooms_with_hours or (day == self.centre.today and room in self.past_until)
        if room is None or not is_limited or self._overdue_slot(patient, day, self._next_hours(patient, day)):
            return None
        return self.window(patient, day)

    def can_time(self, day: date, patients: Iterable[Patient]) -> bool:
        """Tell whether all these patients can have a time on the day."""
        rooms = defaultdict(list)
        for patient in patients:
            window = self._contested_window(patient, day)
            if window:
                rooms[self.room(patient)].append(window)
        return all(map(can_all_be_given, rooms.values()))

    def days_without_time(self, patient: Patient, days: Iterable[date]) -> set[date]:
        """Return those on which the patient could not be given a time even if nobody else came."""
        if not (self._rooms_with_hours or self.past_until):
            return set()
        return {day for day in days if not self.can_time(day, [patient])}

    def hours(
        self, days_of: Sequence[tuple[Patient, Sequence[date]]], days: Sequence[date], alone: bool
    ) -> Hours | None:
        """Return the hours for the search. With `alone`, nobody is in anybody's way."""
        if not (self._rooms_with_hours or self.past_until):
            return None
        windows = np.zeros((len(days_of), len(days), 3), int)
        for own, (patient, course_days) in zip(windows, days_of, strict=True):
            for column, day in enumerate(days if course_days else ()):
                window = self._contested_window(patient, day)
                is_second = column and days[column - 1] == day  # those are timed once the firsts are
                if window and not is_second and not (alone and window.is_long_enough):
                    own[column] = window
        rooms = np.array([self._place.get(self.room(patient) or "", -1) for patient, _ in days_of])
        return Hours(rooms, windows) if windows.any() else None
