"""What a meeting's pages read from a centre and its timetable. Nothing here solves."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import NamedTuple

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.events import Fraction
from rtalloc.centre.pages.reasons import main_reason, spell_cause
from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.centre.records.timetable import Timetable
from rtalloc.core.results import Run


class Load(NamedTuple):
    """Of one resource on one day."""

    label: str
    booked: float
    bookable: float
    reserve: float


class Due(NamedTuple):
    """A fraction that nobody has confirmed, with the modality expected."""

    name: str
    day: date
    modality: str


class Confirmed(NamedTuple):
    fraction: Fraction
    event_number: int


@dataclass(frozen=True)
class Day:
    date: date
    due: list[Due]
    confirmed: list[Confirmed]
    loads: list[Load]  # none for a day that is past or closed
    is_cut: bool  # it has less of some resource than usual

    @property
    def is_down(self) -> bool:
        return bool(self.loads) and not self.confirmed and not any(load.bookable for load in self.loads)

    @property
    def names(self) -> list[str]:
        """Everyone who has a fraction on this day, or missed one."""
        return [fraction.id for fraction, _ in self.confirmed] + [due.name for due in self.due]

    def confirmed_as(self, modality: str) -> list[str]:
        return [fraction.id for fraction, _ in self.confirmed if fraction.modality == modality]

    def due_as(self, modality: str) -> list[str]:
        return [due.name for due in self.due if due.modality == modality]

    def having(self, modality: str) -> list[str]:
        return self.confirmed_as(modality) + self.due_as(modality)


@dataclass(frozen=True)
class Overview:
    centre: Centre
    run: Run

    @cached_property
    def evidence(self) -> CentreEvidence:
        return CentreEvidence.model_validate(self.run.saved.findings.evidence)

    @property
    def timetable(self) -> Timetable:
        return self.evidence.timetable

    @cached_property
    def _due(self) -> list[Due]:
        past = [Due(*unconfirmed) for unconfirmed in self.centre.unconfirmed]
        appointments = self.timetable.appointments()
        return past + [Due(to_come.booking.name, to_come.day, to_come.modality) for to_come in appointments]

    @cached_property
    def _confirmed(self) -> list[Confirmed]:
        return [
            Confirmed(fraction.model_copy(update={"id": name}), number)
            for name, past in self.centre.pasts.items()
            for fraction, number in past.recorded
        ]

    @cached_property
    def _loads(self) -> dict[date, list[Load]]:
        timetable = self.timetable
        loads: dict[date, list[Load]] = {day: [] for day in timetable.days}
        for resource in timetable.resources:
            booked = timetable.load(resource.name)
            for day, *amounts in zip(timetable.days, booked, resource.bookable, resource.reserve, strict=True):
                loads[day].append(Load(resource_label(resource.name), *amounts))
        return loads

    def held_by_others(self, name: str) -> str:
        """A patient's page names nobody else, but the meeting must hear whose decision is in the way."""
        reason = main_reason([held for held in self.evidence.analysis.held if held.name == name])
        if reason is None or reason.cause.patient in (None, name):
            return ""
        return f"In the way is {spell_cause(reason.cause)}. The printed page does not name that patient."

    def day(self, day: date) -> Day:
        gantry = self.centre.book.gantry
        return Day(
            date=day,
            due=[due for due in self._due if due.day == day],
            confirmed=[confirmed for confirmed in self._confirmed if confirmed.fraction.date == day],
            loads=self._loads.get(day, []),
            is_cut=bool((gantry.capacity(day) < gantry.usual).any()),
        )

    @cached_property
    def _days_with_fractions(self) -> set[date]:
        return {due.day for due in self._due} | {fraction.date for fraction, _ in self._confirmed}

    def day_before(self, day: date) -> date | None:
        """Return the nearest one with fractions."""
        return max((other for other in self._days_with_fractions if other < day), default=None)

    def day_after(self, day: date) -> date | None:
        return min((other for other in self._days_with_fractions if other > day), default=None)

    @property
    def current_day(self) -> Day:
        """Today or, if nobody is treated today, the next day on which somebody is."""
        today = self.centre.today
        return self.day(min((day for day in self._days_with_fractions if day >= today), default=today))

    @property
    def unconfirmed(self) -> dict[date, int]:
        """The fractions of each day before today that nobody has confirmed."""
        return dict(sorted(Counter(day for _, day, _ in self.centre.unconfirmed).items()))

    @property
    def signed_on(self) -> date | None:
        """The first day of the signed timetable that is in force."""
        signed = self.centre.book.last_sign
        return signed.today if signed else None

    @cached_property
    def patients_changed(self) -> int:
        """How many have another day, time, modality or prescription to come than was signed."""
        other_dose = {patient.name for patient in self.evidence.patients if patient.signed_prescription}
        return len(other_dose | {change.name for change in self.evidence.analysis.signed_changes})

    @property
    def weeks(self) -> list[list[Day]]:
        """The timetable as on a wall calendar, with the weekdays that it ever uses."""
        days = self.timetable.days
        mondays = sorted({day - timedelta(days=day.weekday()) for day in days})
        weekdays = sorted({day.weekday() for day in days})
        return [[self.day(monday + timedelta(days=weekday)) for weekday in weekdays] for monday in mondays]
