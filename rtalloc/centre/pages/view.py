"""A centre's saved result, parsed once for all its pages."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from operator import sub

from rtalloc.centre.book.events import Signed, in_force
from rtalloc.centre.records.reasons import Held
from rtalloc.centre.records.result import CentreEvidence, CentrePatient
from rtalloc.centre.records.timetable import Booking
from rtalloc.core.records.saved import Saved

# The sections' titles, which concerns link to.
PROLONGED = "Time under treatment"
PROMISES = "Promises"
CHANGES = "Since the signed timetable"
PAST = "Unconfirmed fractions"
TIMETABLE = "Timetable"
IDLE = "Capacity that stays empty"
MEETING = "For the meeting"
TO_COME = "Patients still to come"
WAITING = "Starts that wait"
PRESCRIPTIONS = "Prescriptions that have changed"
WORTH = "The worth of a Gy"


@dataclass(frozen=True)
class Person:
    record: CentrePatient
    booking: Booking
    held: list[Held]

    @property
    def name(self) -> str:
        return self.booking.name

    @property
    def diagnosis(self) -> str | None:
        """None in a short form, which has only one."""
        return self.booking.diagnosis.replace("_", " ") or None

    @property
    def amount(self) -> int:
        """The proton fractions to come."""
        return len(self.booking.proton_dates)

    @property
    def protons(self) -> int:
        """The proton fractions of the whole course."""
        return self.booking.delivered_proton + self.amount

    @property
    def promised(self) -> int | None:
        return self.record.promised_proton

    @property
    def lent(self) -> int | None:
        """None in place of 0, so that a table with none has no such column."""
        return self.booking.lent_proton or None

    @property
    def begins(self) -> date:
        """The day of the first fraction, if it has waited, or else the start date."""
        days = [*self.booking.proton_dates, *self.booking.photon_dates]
        return min(days) if self.record.waited_days else self.record.start

    @property
    def is_active(self) -> bool:
        return self.booking.is_active

    @property
    def unconfirmed(self) -> list[date]:
        return [past.day for past in self.record.past if not past.confirmed]


class View:
    def __init__(self, saved: Saved) -> None:
        self.saved = saved
        self.terms = saved.case.terms
        self.evidence = CentreEvidence.model_validate(saved.findings.evidence)
        self.analysis = self.evidence.analysis
        self.timetable = self.evidence.timetable
        held = defaultdict(list)
        for reason in self.analysis.held:
            held[reason.name].append(reason)
        pairs = zip(self.evidence.patients, self.timetable.bookings, strict=True)
        self.people = [Person(record, booking, held[record.name]) for record, booking in pairs]
        signatures = [entry for entry in in_force(self.evidence.entries) if isinstance(entry.event, Signed)]
        self.signature = signatures[-1] if signatures else None

    @cached_property
    def bookable(self) -> dict[date, dict[str, float]]:
        """What each day has of each resource, less the reserve."""
        return self._by_day({resource.name: resource.bookable for resource in self.timetable.resources})

    @cached_property
    def unbooked(self) -> dict[date, dict[str, float]]:
        left = {
            resource.name: list(map(sub, resource.bookable, self.timetable.load(resource.name)))
            for resource in self.timetable.resources
        }
        return self._by_day(left)

    def _by_day(self, amounts: dict[str, list[float]]) -> dict[date, dict[str, float]]:
        days = enumerate(self.timetable.days)
        return {day: {resource: own[place] for resource, own in amounts.items()} for place, day in days}

    @property
    def values_are_beds(self) -> bool:
        """Otherwise they are scores, in points."""
        return self.saved.result.goal == "max"

    @property
    def has_diagnoses(self) -> bool:
        """A short form names none."""
        return any(person.diagnosis for person in self.people)

    @property
    def are_all_reasons_tested(self) -> bool:
        return self.evidence.has_reasons and not self.analysis.untested

    def shown_gain(self, person: Person, gain: float | None) -> float | None:
        """A patient with no photon plan has nothing to gain over."""
        return None if person.record.course == "proton-only" else self.terms.shown(gain)

    @property
    def gain_note(self) -> str:
        if self.values_are_beds:
            return f"Gain is how far the protons to come raise the {self.terms.value}."
        score = "the weighted sum of their complication probabilities, in percentage points"
        if any(person.record.bed for person in self.people):
            score += ", or else minus the centre's worth of the tumour BED gained"
        return f"A patient's {self.terms.value} is {score}. Gain is how far the protons to come lower it."
