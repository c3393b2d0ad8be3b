"""A centre's saved result, parsed once for all its pages."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

from rtalloc.centre.book.events import Signed, in_force
from rtalloc.centre.pages.decisions import spell_demands
from rtalloc.centre.records.reasons import Held
from rtalloc.centre.records.result import CentreAnalysis, CentreEvidence, CentrePatient
from rtalloc.centre.records.timetable import Booking
from rtalloc.core.records.saved import Saved

PROMISES, CHANGES, PAST, TIMETABLE = "Promises", "Since the signed timetable", "Unconfirmed fractions", "Timetable"
IDLE, MEETING, WORTH = "Capacity that stays empty", "For the meeting", "The worth of a Gy"


@dataclass(frozen=True)
class Person:
    record: CentrePatient
    booking: Booking
    promised: int | None
    held: list[Held]

    @property
    def name(self) -> str:
        return self.booking.name

    @property
    def amount(self) -> int:
        return len(self.booking.proton_dates)

    @property
    def protons(self) -> int:
        return self.booking.delivered_proton + self.amount

    @property
    def is_active(self) -> bool:
        return bool(self.booking.proton_dates or self.booking.photon_dates)

    @property
    def unconfirmed(self) -> list[date]:
        return [each.day for each in self.record.past if not each.confirmed]


class View:
    def __init__(self, saved: Saved) -> None:
        self.saved, self.terms = saved, saved.case.terms
        self.evidence = CentreEvidence.model_validate(saved.findings.evidence)
        self.analysis = CentreAnalysis.model_validate(saved.result.analysis)
        self.timetable, self.people = self.evidence.timetable, list(self._people())
        self.decided = [
            (each, spell_demands(dict(each.demands)) + f" (event {each.event})" * bool(each.event))
            for each in self.analysis.decisions
        ]
        signs = [each for each in in_force(self.evidence.entries) if isinstance(each.event, Signed)]
        self.signature = signs[-1] if signs else None

    def _people(self) -> Iterator[Person]:
        parts = zip(self.evidence.patients, self.evidence.timetable.bookings, self.saved.result.allocation, strict=True)
        for record, booking, share in parts:
            held = [each for each in self.analysis.held if each.name == share.name]
            yield Person(record, booking, share.detail["promised_proton"], held)

    @property
    def has_reasons(self) -> bool:
        return "held" in self.analysis.model_fields_set
