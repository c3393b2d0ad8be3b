"""A timetable as data: who has which modality on which day, and what that uses."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from typing import Literal, NamedTuple

from rtalloc.bed.records import Prescription
from rtalloc.core.records.record import Record

Modality = Literal["proton", "photon"]
CLOCK_RESOURCE = "gantry_min"


class Booking(Record):
    """One patient's fractions to come."""

    name: str
    diagnosis: str = ""
    start: date | None = None  # of the course; it orders the clock times
    fractions: int  # in the whole course
    delivered_proton: int
    delivered_photon: int
    proton_dates: list[date]
    photon_dates: list[date]
    pinned_dates: list[date] = []
    uses: dict[str, float] = {"slots": 1}  # by resource, for each proton fraction
    prescriptions: list[Prescription] = []
    had_protons_today: bool = False  # so that appointment is over, and not cancelled
    promised: bool = False  # then none of its days is provisional

    @property
    def is_active(self) -> bool:
        return bool(self.proton_dates or self.photon_dates)

    @property
    def gantry_s(self) -> int:
        """The length of one proton fraction. It is 0 where the case counts no gantry minutes."""
        return round(60 * self.uses.get(CLOCK_RESOURCE, 0))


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
    starts: datetime | None  # local time; for protons, where the gantry has an opening time
    ends: datetime | None

    @property
    def dose_gy(self) -> float | None:
        for prescription in self.booking.prescriptions:
            if prescription.modality == self.modality:
                return prescription.dose_gy
        return None


class Timetable(Record):
    today: date
    firm_until: date  # the first provisional day
    opens_at: time | None = None
    given_today_min: float = 0  # the gantry time of fractions already recorded, which the others follow
    days: list[date]
    downtime: list[date] = []  # those of the days on which nobody can have protons
    holidays: list[date] = []  # from today to the last of the days
    resources: list[Resource]
    bookings: list[Booking]

    def load(self, resource: str) -> list[float]:
        """Return what is booked on each day."""
        booked: Counter[date] = Counter()
        for booking in self.bookings:
            booked.update(dict.fromkeys(booking.proton_dates, booking.uses.get(resource, 0)))
        return [booked[day] for day in self.days]

    def is_firm(self, booking: Booking, day: date) -> bool:
        return booking.promised or day < self.firm_until

    def appointments(self, name: str | None = None) -> list[Appointment]:
        """Return the fractions to come, of one patient or of all, by day and then in the gantry's order."""
        appointments: list[Appointment] = []
        busy_s = Counter({self.today: round(60 * self.given_today_min)})
        for booking in sorted(self.bookings, key=_gantry_order):
            if name in (None, booking.name):
                appointments += self._appointments_of(booking, busy_s)
            busy_s.update(dict.fromkeys(booking.proton_dates, booking.gantry_s))
        return sorted(appointments, key=lambda appointment: appointment.day)

    def _appointments_of(self, booking: Booking, busy_s: Counter[date]) -> Iterator[Appointment]:
        """`busy_s` is each day's gantry time that goes to the patients before this one."""
        length = timedelta(seconds=booking.gantry_s)
        for number, day in enumerate(booking.proton_dates, booking.delivered_proton + 1):
            starts = ends = None
            if self.opens_at is not None and length:
                starts = datetime.combine(day, self.opens_at) + timedelta(seconds=busy_s[day])
                ends = starts + length
            yield Appointment(booking, day, "proton", number, self.is_firm(booking, day), starts, ends)
        for number, day in enumerate(booking.photon_dates, booking.delivered_photon + 1):
            yield Appointment(booking, day, "photon", number, self.is_firm(booking, day), None, None)


def _gantry_order(booking: Booking) -> tuple[int, date]:
    """The order is the same every day, so that times move little.

    Those who need most besides the gantry go first, since a child fasts for anaesthesia. Then those who began first,
    so that a newcomer moves nobody.
    """
    resources_needed = sum(amount > 0 for amount in booking.uses.values())
    return -resources_needed, booking.start or date.min
