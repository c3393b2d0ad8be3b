"""What a meeting's pages read from a centre and its timetable. Nothing here solves."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import NamedTuple

from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.events import Fraction, recorded_fractions
from rtalloc.centre.pages.reasons import spell_held
from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.centre.records.timetable import Timetable
from rtalloc.centre.settings.calendar import iso_date
from rtalloc.core.results import Run
from rtalloc.errors import InputError


class Load(NamedTuple):
    label: str
    booked: float
    bookable: float
    reserve: float


@dataclass(frozen=True)
class Day:
    date: date
    due: list[tuple[str, str]]  # each fraction that is not confirmed: its patient, and the modality expected
    recorded: list[tuple[Fraction, int]]  # with its event's number
    loads: list[Load]  # none for a day that is past or closed
    is_cut: bool  # it has less of some resource than usual

    def having(self, modality: str) -> list[str]:
        confirmed = [fraction.id for fraction, _ in self.recorded if fraction.modality == modality]
        return confirmed + [name for name, expected in self.due if expected == modality]


@dataclass(frozen=True)
class Agenda:
    centre: Centre
    run: Run

    @cached_property
    def evidence(self) -> CentreEvidence:
        return evidence_of(self.run)

    @property
    def timetable(self) -> Timetable:
        return self.evidence.timetable

    @cached_property
    def _due(self) -> list[tuple[str, date, str]]:
        to_come = ((each.booking.name, each.day, each.modality) for each in self.timetable.appointments())
        return [*self.centre.unconfirmed, *to_come]

    @cached_property
    def _recorded(self) -> list[tuple[Fraction, int]]:
        return list(recorded_fractions(self.centre.entries).values())

    @cached_property
    def _loads(self) -> dict[date, list[Load]]:
        loads: dict[date, list[Load]] = {day: [] for day in self.timetable.days}
        for each in self.timetable.resources:
            for day, *amounts in zip(loads, self.timetable.load(each.name), each.bookable, each.reserve, strict=True):
                loads[day].append(Load(resource_label(each.name), *amounts))
        return loads

    def held_by_others(self, name: str) -> str:
        """A patient's page names nobody else, but the meeting must hear whose decision is in the way."""
        held = self.evidence.analysis.held
        return spell_held(each for each in held if each.name == name and each.cause.patient not in (None, name))

    def day(self, day: date) -> Day:
        due = [(name, modality) for name, when, modality in self._due if when == day]
        recorded, gantry = [each for each in self._recorded if each[0].date == day], self.centre.history.gantry
        return Day(day, due, recorded, self._loads.get(day, []), bool((gantry.capacity(day) < gantry.usual).any()))

    def neighbours(self, day: date) -> tuple[date | None, date | None]:
        """Return the nearest days with fractions, before and after."""
        days = {when for _, when, _ in self._due} | {fraction.date for fraction, _ in self._recorded}
        return max(filter(day.__gt__, days), default=None), min(filter(day.__lt__, days), default=None)

    @property
    def unconfirmed(self) -> dict[date, int]:
        """The fractions of each day before today that nobody has confirmed."""
        return dict(sorted(Counter(day for _, day, _ in self.centre.unconfirmed).items()))

    @cached_property
    def changed(self) -> int | None:
        """How many patients have other proton days to come than were signed. None if nothing is signed."""
        if not self.centre.history.signs:
            return None
        return sum(bool(change.amount_change or change.details) for change in self.evidence.changes_since_signing())

    @property
    def weeks(self) -> list[list[Day]]:
        """The timetable as on a wall calendar, with the weekdays that it ever uses."""
        days = self.timetable.days
        mondays = sorted({day - timedelta(days=day.weekday()) for day in days})
        weekdays = sorted({day.weekday() for day in days})
        return [[self.day(monday + timedelta(days=weekday)) for weekday in weekdays] for monday in mondays]


def evidence_of(run: Run) -> CentreEvidence:
    return CentreEvidence.model_validate(run.saved.findings.evidence)


def typed_day(text: str) -> date:
    try:
        return iso_date(text)
    except ValueError as error:
        raise InputError(f"date: {error}.") from None
