"""Where a patient is in the course, and what the rules leave open for the rest of it."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from rtalloc.centre.settings.calendar import Decision, Rules
from rtalloc.formats.spelling import spell_days


@dataclass(frozen=True)
class Course:
    """Derived counts (`lower`, `most`, `least_if_any`) are of proton fractions still to come."""

    name: str
    start: date
    fractions: int
    delivered_proton: int
    days: Sequence[date]  # of the fractions to come, so a day with two is there twice
    today: date
    ready: date | None
    rules: Sequence[Rules]  # the first that states a count wins: decisions, then the roster's, then defaults
    closed: Collection[date]  # those of its days that cannot hold one proton fraction of this patient
    proton_pairs: Sequence[date] = ()  # days with two proton fractions. Any other second fraction is on photons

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
        return first_stated(self.rules, key)

    @property
    def stray_dates(self) -> set[date]:
        """Past days that never were in the course, as a mistyped year gives."""
        stated = all_dates(self.rules, "pinned_dates") | all_dates(self.rules, "blocked_dates")
        return {day for day in stated if day < min(self.start, self.today)}

    @cached_property
    def pinned(self) -> set[date]:
        return {day for day in all_dates(self.rules, "pinned_dates") if day >= self.today}.union(self.proton_pairs)

    @property
    def pinned_fractions(self) -> list[date]:
        return [*self.pinned, *self.proton_pairs]

    @cached_property
    def allowed(self) -> list[date]:
        """The days on which the rules permit protons."""
        return sorted([*filter(self.permits_protons_on, dict.fromkeys(self.days)), *self.proton_pairs])

    def permits_protons_on(self, day: date) -> bool:
        return day >= (self.ready or day) and day not in self._blocked

    @cached_property
    def _blocked(self) -> set[date]:
        return all_dates(self.rules, "blocked_dates")

    @property
    def usable_days(self) -> int:
        """How many allowed days could hold a proton fraction."""
        return sum(day not in self.closed for day in self.allowed)

    @cached_property
    def most(self) -> int:
        total = self.rule("max_proton")
        return min(len(self.allowed), self.fractions if total is None else total - self.delivered_proton)

    @property
    def least_if_any(self) -> int:
        return 0 if self.delivered_proton else self.rule("min_if_any") or 0

    @cached_property
    def short_of_least(self) -> int | None:
        """What a course that has begun on protons lacks of min_if_any; None if that is out of reach."""
        lacking = (self.rule("min_if_any") or 0) - self.delivered_proton
        if not self.delivered_proton or lacking <= 0:
            return 0
        return lacking if lacking <= min(self.most, self.usable_days) else None

    @property
    def closures_that_bar_protons(self) -> list[date]:
        """The closed days, if they alone put min_if_any out of reach."""
        is_barred = self.usable_days < self.least_if_any <= self.most
        return [day for day in self.allowed if day in self.closed] if is_barred else []

    @cached_property
    def lower(self) -> int:
        short_of_minimum = (self.rule("min_proton") or 0) - self.delivered_proton
        demanded = max(short_of_minimum, len(self.pinned_fractions), self.short_of_least or 0)
        return max(demanded, self.least_if_any) if demanded else 0

    @property
    def demanded_by(self) -> str:
        """The keys that ask for protons, for a message."""
        demands = [f"{key} = {self.rule(key)}" for key in ("min_proton", "min_if_any") if self.rule(key)]
        if self.pinned:
            demands.append("pinned_dates")
        if self.decisions:
            demands.append("a decision")
        return ", ".join(demands) or "to meet the dose limits"

    def conflict(self, lower: int = 0) -> str | None:
        """Say why the course's own demands cannot all be met, if so, where it also needs `lower` proton fractions."""
        lower = max(lower, self.lower)
        if outside := self.pinned.difference(self.days):
            return f"{self.name} is pinned to {spell_days(outside)} but has no fraction then: {self._span}."
        if barred := self.pinned.difference(self.allowed):
            return f"{self.name} is pinned to {spell_days(barred)}, which is blocked or before proton_ready_date."
        if lower > len(self.allowed):
            return (
                f"{self.name} needs {lower} more proton fractions ({self.demanded_by}) but has {len(self.allowed)} "
                f"days open to protons: {self._span}."
            )
        if lower > self.most:
            return (
                f"{self.name} has had {self.delivered_proton} proton fractions and needs {lower} more "
                f"({self.demanded_by}), which is over max_proton = {self.rule('max_proton')}."
            )
        return None

    @property
    def _span(self) -> str:
        return f"the course's remaining days are {spell_days(self.days)}" if self.days else "the course is over"


def first_stated(layers: Iterable[Rules], key: str) -> int | None:
    counts = (getattr(layer, key) for layer in layers)
    return next((count for count in counts if count is not None), None)


def all_dates(layers: Iterable[Rules], key: str) -> set[date]:
    return {day for layer in layers for day in getattr(layer, key)}


def day_table(days: Sequence[date], rows: Sequence[Iterable[date]]) -> np.ndarray:
    """Mark each row's dates in a [row, day] table. Dates that are not among the days are left out.

    A day with second fractions has two columns. A date that a row has twice marks both.
    """
    column = {day: index for index, day in reversed(list(enumerate(days)))}
    second_column = {day: index for index, day in enumerate(days) if index != column[day]}
    table = np.zeros((len(rows), len(days)), bool)
    for marks, dates in zip(table, rows, strict=True):
        counts = Counter(dates)
        marks[[column[day] for day in counts if day in column]] = True
        marks[[index for day, index in second_column.items() if counts[day] > 1]] = True
    return table
