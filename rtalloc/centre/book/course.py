"""Where a patient is in the course, and what the rules leave open for the rest of it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Literal

import numpy as np

from rtalloc.centre.settings.calendar import Decision, Rules
from rtalloc.formats.sheets import Row
from rtalloc.formats.spelling import spell_days


@dataclass(frozen=True)
class Delivery:
    day: date
    modality: Literal["proton", "photon"]
    dose_gy: float | None = None  # None: as planned


def count_protons(deliveries: Iterable[Delivery]) -> int:
    return sum(each.modality == "proton" for each in deliveries)


@dataclass(frozen=True)
class Course:
    """Derived counts (`lower`, `most`, `least_if_any`) are of proton fractions still to come."""

    name: str
    row: Row
    start: date
    fractions: int
    delivered_proton: int
    days: Sequence[date]  # of the fractions to come
    today: date
    ready: date | None
    rules: Sequence[Rules]  # the first that states a count wins: decisions, then the roster's, then defaults
    closed: Collection[date] = ()  # days on which nobody can have protons
    carried: Sequence[Delivery] = ()  # past fractions that are counted here, though the roster does not hold them yet
    carried_since: date | None = None  # from then until today, they are all that was given

    @property
    def remaining(self) -> int:
        return len(self.days)

    @property
    def delivered_photon(self) -> int:
        return self.fractions - self.remaining - self.delivered_proton

    @property
    def decisions(self) -> list[Decision]:
        return [layer for layer in self.rules if isinstance(layer, Decision)]

    def rule(self, key: str) -> int | None:
        """Return a count for the whole course."""
        return next((value for layer in self.rules if (value := getattr(layer, key)) is not None), None)

    def _dates(self, key: str) -> set[date]:
        return {day for layer in self.rules for day in getattr(layer, key)}

    @property
    def stray_dates(self) -> set[date]:
        """Past days that never were in the course, as a mistyped year gives."""
        stated = self._dates("pinned_dates") | self._dates("blocked_dates")
        return {day for day in stated if day < min(self.start, self.today)}

    @cached_property
    def pinned(self) -> set[date]:
        return {day for day in self._dates("pinned_dates") if day >= self.today}

    @cached_property
    def allowed(self) -> list[date]:
        blocked = self._dates("blocked_dates")
        return [day for day in self.days if day not in blocked and day >= (self.ready or day)]

    @cached_property
    def most(self) -> int:
        total = self.rule("max_proton")
        return min(len(self.allowed), self.fractions if total is None else total - self.delivered_proton)

    @property
    def least_if_any(self) -> int:
        return 0 if self.delivered_proton else self.rule("min_if_any") or 0

    @cached_property
    def owed(self) -> int | None:
        """What a course that has begun on protons lacks of min_if_any; None if that is out of reach."""
        owed = max(0, (self.rule("min_if_any") or 0) - self.delivered_proton) if self.delivered_proton else 0
        if owed and owed > min(self.most, sum(day not in self.closed for day in self.allowed)):
            return None
        return owed

    @cached_property
    def lower(self) -> int:
        lower = max((self.rule("min_proton") or 0) - self.delivered_proton, len(self.pinned), self.owed or 0)
        return lower and max(lower, self.least_if_any)

    @property
    def demanded_by(self) -> str:
        """The keys that ask for protons, for a message."""
        demands = [f"{key} = {self.rule(key)}" for key in ("min_proton", "min_if_any") if self.rule(key)]
        demands += ["pinned_dates"] * bool(self.pinned) + ["a decision"] * bool(self.decisions)
        return ", ".join(demands) or "to meet the dose limits"

    def conflict(self, lower: int = 0) -> str | None:
        """Say why the course's own demands cannot all be met, if so, where it also needs `lower` proton fractions."""
        name, lower = self.name, max(lower, self.lower)
        span = f"the course's remaining days are {spell_days(self.days)}" if self.days else "the course is over"
        if outside := self.pinned - set(self.days):
            return f"{name} is pinned to {spell_days(outside)} but has no fraction then: {span}."
        if closed := self.pinned - set(self.allowed):
            return f"{name} is pinned to {spell_days(closed)}, which is blocked or before proton_ready_date."
        if lower > len(self.allowed):
            return (
                f"{name} needs {lower} more proton fractions ({self.demanded_by}) but has {len(self.allowed)} "
                f"days open to protons: {span}."
            )
        if lower > self.most:
            return (
                f"{name} has had {self.delivered_proton} proton fractions"
                + (f" and needs {lower} more ({self.demanded_by})" if lower else "")
                + f", which is over max_proton = {self.rule('max_proton')}."
            )
        return None

    def warnings(self) -> Iterable[str]:
        if self.owed is None:
            yield "protons have begun but can no longer reach min_if_any, so that rule is dropped."
        if self.stray_dates:
            stray = spell_days(self.stray_dates)
            yield f"pinned or blocked days before the course have no effect: {stray}. Check them."


def day_table(days: Sequence[date], rows: Sequence[Iterable[date]]) -> np.ndarray:
    """Mark each row's dates in a [row, day] table. Dates that are not among the days are left out."""
    column = {day: index for index, day in enumerate(days)}
    table = np.zeros((len(rows), len(days)), bool)
    for marks, dates in zip(table, rows, strict=True):
        marks[[column[day] for day in dates if day in column]] = True
    return table
