"""A time for every proton fraction of a timetable whose days are settled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, time

from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.clock import DAY_S, Clock
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.maths.appointments import Visit, start_times
from rtalloc.centre.maths.hours import Window, can_all_be_given
from rtalloc.centre.records.timetable import clock_time
from rtalloc.errors import InputError
from rtalloc.notices import warn

STEP_S = 300  # between the times that are tried for the first of two fractions


@dataclass(frozen=True)
class Times:
    starts: dict[str, list[time]]  # by patient, one for each proton day
    past_until: dict[str, time]  # by room, today
    after_closing: dict[str, list[date]]  # by patient: days whose second fraction ends then


def appointment_times(caseload: Caseload, proton_days: Mapping[str, Sequence[date]]) -> Times:
    clock = caseload.conditions.clock
    times = Times({}, {}, {})
    for room in clock.opens:
        in_room = [treatment for treatment in caseload.treatments if clock.room(treatment.patient) == room]
        _Room(clock, room, in_room, proton_days).enter(times)
    for treatment in caseload.treatments:
        if treatment.patient.listing.has_hours and proton_days[treatment.name] and treatment.name not in times.starts:
            text = "The patient's hours cannot be kept, since the fractions have no clock times."
            is_short_form = caseload.centre.settings.is_short_form
            fix = "Write the case as a centre, with an opens_at." if is_short_form else "Give their room an opens_at."
            warn(f"{text} {fix}", treatment.name, "high")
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

    def _turn(self, treatment: Treatment) -> tuple[bool, bool, bool, date, str]:
        """Nothing here depends on the roster's order."""
        listing = treatment.patient.listing
        has_pairs = bool(treatment.course.proton_pairs)  # an early first fraction lets the second be before closing
        return not self._fasts(treatment), not has_pairs, not listing.has_hours, listing.start, treatment.name

    def _to_come(self, treatment: Treatment) -> Iterator[Visit]:
        """Yield each day's next fraction."""
        signed = self._signed(treatment)
        fasts = self._fasts(treatment)
        for day in dict.fromkeys(self.proton_days[treatment.name]):
            start = signed[day][0] if day in signed else None
            yield Visit(treatment.name, day, self.clock.window(treatment.patient, day), fasts, start)

    def _signed(self, treatment: Treatment) -> dict[date, list[int]]:
        slots, starts = self.clock.signed(treatment.patient)
        return starts if slots and slots.room == self.name else {}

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
        is_listed = self.today in (*sign.proton_dates[name], *sign.photon_dates.get(name, ()))
        return not (is_listed and treatment.past.spent_today(treatment.past.record.signatures[-1]))

    def _starts(self, with_over: bool) -> list[tuple[Visit, bool, int | None]]:
        """Return each visit, whether it is to come, and its start."""
        visits: list[tuple[Visit, bool]] = []
        for treatment in self.treatments:
            if with_over:
                visits += [(visit, False) for visit in self._over(treatment)]
            visits += [(visit, True) for visit in self._to_come(treatment)]
        starts = start_times([visit for visit, _ in visits])
        pairs = [(treatment, day) for treatment in self.treatments for day in treatment.course.proton_pairs]
        if pairs and None not in starts:
            for treatment, day in pairs:
                self._add_second(visits, starts, treatment, day)
            starts = start_times([visit for visit, _ in visits])
        return [(*visit, start) for visit, start in zip(visits, starts, strict=True)]

    def _add_second(
        self, visits: list[tuple[Visit, bool]], starts: Sequence[int | None], treatment: Treatment, day: date
    ) -> None:
        """Hold the day's first fraction to end by some time, and add the second from six hours after that."""
        on_day = {place: visit for place, (visit, _) in enumerate(visits) if visit.day == day}
        place = next(place for place, visit in on_day.items() if visit.patient == treatment.name)
        first = on_day.pop(place)
        others = [visit.window for visit in on_day.values()]
        for first_hours, second_hours in self._ways_to_part(treatment, first.window, starts[place] or 0):
            if can_all_be_given([*others, first_hours, second_hours]):
                signed = self._signed(treatment).get(day, [])[1:]
                second = Visit(treatment.name, day, second_hours, signed=signed[0] if signed else None, is_second=True)
                visits[place] = first._replace(window=first_hours), True
                visits.append((second, True))
                return
        raise InputError(f"{day} has no time for the second fraction of {treatment.name}. Undo that extra event.")

    def _ways_to_part(self, treatment: Treatment, first: Window, start: int) -> Iterator[tuple[Window, Window]]:
        """Yield hours for both fractions, the first near `start`. The last resort passes the patient's latest time."""
        wanted = start + first.length
        ends = {wanted, first.latest, *range(first.earliest + first.length, first.latest, STEP_S)}
        ways = [
            (first._replace(latest=end), self.clock.second_hours(treatment.patient, end))
            for end in sorted(ends, key=lambda end: (abs(end - wanted), end))
        ]
        yield from ways
        text = "A second fraction has no time within the patient's hours, and is booked later. Check it, or undo it."
        warn(text, treatment.name, "high")
        yield from ((own, second._replace(latest=DAY_S)) for own, second in ways)

    def enter(self, times: Times) -> None:
        timed = self._starts(with_over=True)
        if any(start is None for _, _, start in timed):  # more was given today than the day was said to hold
            timed = self._starts(with_over=False)
        past_until = self.clock.past_until.get(self.name, 0)
        for visit, is_to_come, start in sorted(timed, key=lambda own: (own[0].day, own[2] or 0)):
            if start is None:
                raise RuntimeError(f"The search booked more on {visit.day} than {self.name} has time for.")
            if is_to_come:
                times.starts.setdefault(str(visit.patient), []).append(clock_time(start))
                assert isinstance(visit.day, date)
                if start + visit.window.length > self.clock.closes(self.name, visit.day):
                    times.after_closing.setdefault(str(visit.patient), []).append(visit.day)
            else:
                past_until = max(past_until, start + visit.window.length)
        if past_until:
            times.past_until[self.name] = clock_time(min(past_until, 86_399))
