"""A timetable as data: who has which modality on which day, and what that uses."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import zip_longest
from typing import Literal, NamedTuple

from rtalloc.bed.records import Prescription
from rtalloc.core.records.record import Record

Modality = Literal["proton", "photon"]
Status = Literal["firm", "provisional", "lent"]
CLOCK_RESOURCE = "gantry_min"


def seconds(at: time) -> int:
    """Since midnight."""
    return 3600 * at.hour + 60 * at.minute + at.second


def clock_time(since_midnight_s: int) -> time:
    return (datetime.min + timedelta(seconds=since_midnight_s)).time()


def whole_seconds(minutes: float) -> int:
    """Round a fraction's length down, so that those whose minutes fit a day fit its clock too."""
    return max(1, math.floor(60 * minutes + 1e-6))


class Booking(Record):
    """One patient's fractions to come."""

    name: str
    diagnosis: str = ""
    start: date | None = None  # of the course
    fractions: int  # in the whole course
    delivered_proton: int
    delivered_photon: int
    proton_dates: list[date]
    photon_dates: list[date]
    pinned_dates: list[date] = []
    uses: dict[str, float] = {"slots": 1}  # by resource, for each proton fraction
    prescriptions: list[Prescription] = []
    had_protons_today: bool = False  # so that appointment is over, and not cancelled
    recorded_today: int = 0  # fractions, be they missed
    second_dates: list[date] = []  # of the fractions that are their day's second
    after_closing: list[date] = []  # those of them that end after the room has closed
    lent_proton: int = 0  # the last so many proton dates are booked, and not promised
    promised: bool = False  # then none of its days is provisional
    key: str | None = None  # of the course, where it is not the name
    room: str | None = None  # if it has a clock
    proton_times: list[time] = []  # in that room, one for each proton date
    earliest_time: time | None = None
    latest_time: time | None = None

    @property
    def is_active(self) -> bool:
        return bool(self.proton_dates or self.photon_dates)

    @property
    def lent_dates(self) -> list[date]:
        return self.proton_dates[len(self.proton_dates) - self.lent_proton :]

    @property
    def length_s(self) -> int:
        """Of one proton fraction. It is 0 where there is no clock."""
        return whole_seconds(self.uses[self.room]) if self.room else 0

    @property
    def proton_slots(self) -> list[tuple[date, time | None]]:
        return list(zip_longest(self.proton_dates, self.proton_times))


class Resource(Record):
    """Lists run over the timetable's days."""

    name: str
    capacity: Sequence[float]  # before the reserve is taken
    reserve: Sequence[float]

    @property
    def bookable(self) -> list[float]:
        return [capacity - reserve for capacity, reserve in zip(self.capacity, self.reserve, strict=True)]


class Appointment(NamedTuple):
    booking: Booking
    day: date
    modality: Modality
    number: int  # among the course's fractions of that modality
    firm: bool
    starts: datetime | None  # local time; for protons, where the room has an opening time
    ends: datetime | None
    is_second: bool  # of the patient's day

    @property
    def is_after_closing(self) -> bool:
        return self.is_second and self.day in self.booking.after_closing

    @property
    def is_lent(self) -> bool:
        booking = self.booking
        firm_protons = booking.delivered_proton + len(booking.proton_dates) - booking.lent_proton
        return self.modality == "proton" and self.number > firm_protons

    @property
    def status(self) -> Status:
        if self.is_lent:
            return "lent"
        return "firm" if self.firm else "provisional"

    @property
    def dose_gy(self) -> float | None:
        for prescription in self.booking.prescriptions:
            if prescription.modality == self.modality:
                return prescription.dose_gy
        return None


class Timetable(Record):
    today: date
    firm_until: date  # the first provisional day
    opens_at: time | None = None  # of the room gantry_min
    given_today_min: float = 0  # what the fractions already recorded took of it
    past_until: dict[str, time] = {}  # by room: how much of today is over
    time_zone: str | None = None
    keeps_times: bool = False  # an older result's times follow each other, whatever was signed
    days: list[date]
    downtime: list[date] = []  # those of the days on which nobody can have protons
    holidays: list[date] = []  # from today to the last of the days
    resources: list[Resource]
    bookings: list[Booking]

    def load(self, resource: str) -> list[float]:
        """Return what is booked on each day."""
        booked: dict[date, float] = defaultdict(int)
        for booking in self.bookings:
            for day in booking.proton_dates:
                booked[day] += booking.uses.get(resource, 0)
        return [booked[day] for day in self.days]

    def is_firm(self, booking: Booking, day: date) -> bool:
        return booking.promised or day < self.firm_until

    @property
    def rooms(self) -> list[str]:
        """Those in which somebody has a clock time."""
        used = {booking.room for booking in self.bookings if booking.proton_times}
        return [resource.name for resource in self.resources if resource.name in used]

    def appointments(self, name: str | None = None) -> list[Appointment]:
        """Return the fractions to come, of one patient or of all, by day and time."""
        bookings = (booking for booking in self.bookings if name in (None, booking.name))
        appointments = (appointment for booking in bookings for appointment in self._appointments_of(booking))
        return sorted(appointments, key=_in_time)

    def _appointments_of(self, booking: Booking) -> Iterator[Appointment]:
        """Of a day with both modalities, the proton fraction is the first."""
        left = Counter(booking.proton_dates + booking.photon_dates)

        def is_second(day: date) -> bool:
            left[day] -= 1
            return not left[day] and day in booking.second_dates

        for number, (day, at) in enumerate(booking.proton_slots, booking.delivered_proton + 1):
            starts = datetime.combine(day, at) if at else None
            ends = starts + timedelta(seconds=booking.length_s) if starts else None
            yield Appointment(booking, day, "proton", number, self.is_firm(booking, day), starts, ends, is_second(day))
        for number, day in enumerate(booking.photon_dates, booking.delivered_photon + 1):
            yield Appointment(booking, day, "photon", number, self.is_firm(booking, day), None, None, is_second(day))


def _in_time(appointment: Appointment) -> tuple[date, datetime, date]:
    booking = appointment.booking
    return appointment.day, appointment.starts or datetime.max, booking.start or date.min
