"""A time for every proton fraction of a timetable whose days are settled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, time

from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.clock import Clock
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.maths.appointments import Visit, start_times
from rtalloc.centre.records.timetable import clock_time
from rtalloc.notices import warn


@dataclass(frozen=True)
class Times:
    starts: dict[str, list[time]]  # by patient, one for each proton day
    past_until: dict[str, time]  # by room, today


def appointment_times(caseload: Caseload, proton_days: Mapping[str, Sequence[date]]) -> Times:
    clock = caseload.conditions.clock
    times = Times({}, {})
    for room in clock.opens:
        in_room = [treatment for treatment in caseload.treatments if clock.room(treatment.patient) == room]
        _Room(clock, room, in_room, proton_days).enter(times)
    for treatment in caseload.treatments:
        if treatment.patient.listing.has_hours and proton_days[treatment.name] and treatment.name not in times.starts:
            text = "The patient's hours cannot be kept, since the fractions have no clock times."
            warn(f"{text} Give their room an opens_at.", treatment.name, "high")
    return times


class _Room:
    def __init__(
        self, clock: Clock, name: str, treatments: Sequence[Treatment], proton_days: Mapping[str, Sequence[date]]
    ) -> None:
        self.clock = clock
        self.name = name
        self.today = clock.centre.today
        self.proton_days = proton_days
        self.treatments = sorted(treatments, key=self._turn)

    def _fasts(self, treatment: Treatment) -> bool:
        """Whoever needs a resource besides a room is taken to be under anaesthesia."""
        settings = self.clock.centre.settings
        uses = zip(settings.resources, treatment.patient.uses, strict=True)
        return any(use for resource, use in uses if resource not in settings.rooms)

    def _turn(self, treatment: Treatment) -> tuple[bool, bool, date, str]:
        """Nothing here depends on the roster's order."""
        listing = treatment.patient.listing
        return not self._fasts(treatment), not listing.has_hours, listing.start, treatment.name

    def _to_come(self, treatment: Treatment) -> Iterator[Visit]:
        slots, signed = self.clock.signed(treatment.patient)
        fasts = self._fasts(treatment)
        for day in self.proton_days[treatment.name]:
            start = signed.get(day) if slots and slots.room == self.name else None
            yield Visit(treatment.name, day, self.clock.window(treatment.patient, day), fasts, start)

    def _over(self, treatment: Treatment) -> Iterator[Visit]:
        """A fraction that is recorded for today stays in the day, so that recording it moves nobody."""
        room, slot = self.clock.spent_slots.get(treatment.name, (None, None))
        if slot and room == self.name:
            yield Visit(treatment.name, self.today, slot, signed=slot.earliest)
        elif (self.today, "proton") in treatment.past.given and not self._was_given_before_signing(treatment):
            hours = self.clock.open_hours(treatment.patient, self.today)
            yield Visit(treatment.name, self.today, hours, self._fasts(treatment))

    def _was_given_before_signing(self, treatment: Treatment) -> bool:
        """Then the signature has already put its time among what is past."""
        sign = treatment.sign
        name = treatment.signed_as
        if sign is None or name is None or sign.today != self.today:
            return False
        return self.today not in (*sign.proton_dates[name], *sign.photon_dates.get(name, ()))

    def _starts(self, with_over: bool) -> list[tuple[Visit, bool, int | None]]:
        """Return each visit, whether it is to come, and its start."""
        visits: list[tuple[Visit, bool]] = []
        for treatment in self.treatments:
            if with_over:
                visits += [(visit, False) for visit in self._over(treatment)]
            visits += [(visit, True) for visit in self._to_come(treatment)]
        starts = start_times([visit for visit, _ in visits])
        return [(*visit, start) for visit, start in zip(visits, starts, strict=True)]

    def enter(self, times: Times) -> None:
        timed = self._starts(with_over=True)
        if any(start is None for _, _, start in timed):  # more was given today than the day was said to hold
            timed = self._starts(with_over=False)
        past_until = self.clock.past_until.get(self.name, 0)
        for visit, is_to_come, start in timed:
            if start is None:
                raise RuntimeError(f"The search booked more on {visit.day} than {self.name} has time for.")
            if is_to_come:
                times.starts.setdefault(str(visit.patient), []).append(clock_time(start))
            else:
                past_until = max(past_until, start + visit.window.length)
        if past_until:
            times.past_until[self.name] = clock_time(min(past_until, 86_399))
