"""What must be known of a day with two fractions."""

from collections.abc import Iterator

from rtalloc.centre.records.result import CentrePatient, Obstacle
from rtalloc.centre.records.timetable import Appointment, Booking
from rtalloc.formats.spelling import spell_days
from rtalloc.notices import warn

OBSTACLES: dict[Obstacle, str] = {
    "hours": "Two fractions cannot lie six hours apart within the patient's hours and before midnight. Take another "
    "day, or amend the hours. A fraction that was given counts from its time, or without one from closing time.",
    "room": "The day has too little capacity, beside those who must have protons. Add some, or take another day.",
}


def warn_of_second_fractions(record: CentrePatient, booking: Booking, name: str) -> None:
    for day, obstacle in record.lapsed_extras.items():
        warn(f"The extra fraction on {day} cannot be given. {OBSTACLES[obstacle]}", name, "high")
    if booking.after_closing:
        days = spell_days(booking.after_closing)
        warn(f"The second fraction on {days} ends after closing time. See that the room has staff.", name)
    untimed = [day for day in booking.second_dates if not booking.proton_times or day in booking.photon_dates]
    if untimed:
        warn(f"The second fraction on {spell_days(untimed)} has no clock time. Leave six hours before it.", name)
    if record.bed and booking.second_dates:
        warn(
            f"There are two fractions on {spell_days(booking.second_dates)}. The BED takes repair between fractions "
            "to be complete. After six hours it is not in late-reacting tissue, above all the spinal cord, so those "
            "organs' BED is higher than stated. Have their limits checked.",
            name,
            "high",
        )


def second_fraction_notes(appointment: Appointment) -> Iterator[str]:
    if appointment.is_second:
        yield "second fraction"
    if appointment.is_after_closing:
        yield "after closing"
