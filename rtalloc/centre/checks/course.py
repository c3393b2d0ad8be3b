"""One patient as the second check sees them: what the result claims, beside what is worked out again."""

import math
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

from rtalloc.centre.book.roster import Listing
from rtalloc.centre.checks.fold import Folded
from rtalloc.centre.records.result import CarriedOver, CentrePatient, PastDay
from rtalloc.centre.settings.case import Diagnosis
from rtalloc.core.records.saved import Share


@dataclass
class Course:
    """Counts are of proton fractions to come. The days since the journal began are the result's, and checked apart."""

    listing: Listing
    folded: Folded
    share: Share
    record: CentrePatient | None  # None where a result holds finished pages in place of records
    diagnosis: Diagnosis
    uses: dict[str, float]
    prior: list[tuple[date, str]] = field(default_factory=list)  # the fractions that the roster only counts
    days: list[date] = field(default_factory=list)
    allowed: set[date] = field(default_factory=set)
    pinned: set[date] = field(default_factory=set)
    together: set[date] = field(default_factory=set)  # the ordinary days of a whole course
    counts: list[int] = field(default_factory=list)
    signed_ahead: list[date] = field(default_factory=list)  # proton days to come
    promised: int | None = None  # in the whole course

    @property
    def name(self) -> str:
        return self.share.name

    @property
    def past(self) -> list[PastDay]:
        return self.record.past if self.record else []

    @property
    def carried_over(self) -> CarriedOver | None:
        return self.record.carried_over if self.record else None

    @cached_property
    def given(self) -> list[tuple[date, str]]:
        return self.prior + [(past.day, past.modality) for past in self.past if past.modality != "missed"]

    @cached_property
    def delivered(self) -> int:
        return sum(modality == "proton" for _, modality in self.given)

    @property
    def owed(self) -> int:
        return max(0, (self.promised or 0) - self.delivered)

    @property
    def lent(self) -> int:
        return self.share.detail.get("lent_proton", 0)

    @property
    def is_held(self) -> bool:
        """The result says that its need cannot be met, and books nothing."""
        return bool(self.record and self.record.unmet and self.record.unmet.protons is None)

    @property
    def lost(self) -> int:
        return max(0, self.owed - self.share.amount)

    @cached_property
    def booked(self) -> list[date]:
        return list(map(date.fromisoformat, self.share.detail["proton_dates"]))

    @cached_property
    def photon_days(self) -> list[date]:
        return list(map(date.fromisoformat, self.share.detail["photon_dates"]))

    @cached_property
    def twice(self) -> set[date]:
        """The days on which the result lists two fractions."""
        return {day for day, count in Counter(self.booked + self.photon_days).items() if count > 1}

    @cached_property
    def pairs(self) -> set[date]:
        """Those on which both are proton fractions."""
        return {day for day in self.twice if self.booked.count(day) > 1}

    def use_on(self, day: date, resource: str) -> float:
        return self.uses[resource] * (2 if day in self.pairs else 1)

    def recorded_on(self, day: date) -> int:
        return sum(past.day == day for past in self.past)

    def spent(self, signed_in: int, day: date) -> int:
        """Return how many of the day's fractions were recorded after that signature."""
        return sum(past.day == day and (past.event or math.inf) > signed_in for past in self.past)

    @property
    def has_schedule(self) -> bool:
        """A BED course that ended outside its limits claims none."""
        return bool(self.diagnosis.bed and (self.days or "photon_fractions" in self.share.detail))

    @property
    def is_protons_only(self) -> bool:
        return self.diagnosis.course == "proton-only"
