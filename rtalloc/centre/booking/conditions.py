"""What every patient is booked under: each day's capacity and the decisions, less what a what-if takes away."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date
from functools import cached_property
from itertools import chain, islice

import numpy as np

from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.book.events import Decided
from rtalloc.centre.book.gantry import Gantry
from rtalloc.centre.booking.clock import Clock
from rtalloc.centre.booking.rules import ROSTER_RULES
from rtalloc.centre.maths.calendar import ROUNDING
from rtalloc.centre.records.reasons import Cause, CauseType
from rtalloc.centre.settings.calendar import Decision, Rules, next_monday

_DAYS_AT_HAND = 60  # most courses are shorter


class Conditions:
    """Amounts are arrays in the order of the case's resources."""

    def __init__(self, centre: Centre, judged: int | None = None) -> None:
        self.centre = centre
        self.judged = judged  # the event of a decision that is being recorded, and so must hold in full
        self._lacking = {cause.type for cause in centre.without if cause == Cause(type=cause.type)}
        self._lifted = {key: value for rule in self._lacking for key, value in ROSTER_RULES.get(rule, {}).items()}
        self._bookable: dict[date, np.ndarray] = {}
        self._open_days: dict[date, list[date]] = {}
        self._is_closed: dict[bytes, dict[date, bool]] = {}  # by what a fraction uses

    def lacks(self, rule: CauseType) -> bool:
        return rule in self._lacking

    @cached_property
    def gantry(self) -> Gantry:
        gantry = self.centre.book.gantry
        undone = {cause.event for cause in self.centre.without}
        return replace(
            gantry,
            entries=[entry for entry in gantry.entries if entry.number not in undone],
            downtime=[] if self.lacks("downtime") else gantry.downtime,
            extra=self.centre.extra_capacity,
        )

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.centre, self.gantry, keeps_hours=not self.lacks("hours"))

    def open_days(self, first: date) -> Iterator[date]:
        if first not in self._open_days:
            self._open_days[first] = list(islice(self.gantry.open_days(first), _DAYS_AT_HAND))
        *near, last = self._open_days[first]
        return chain(near, self.gantry.open_days(last))

    @property
    def firm_until(self) -> date:
        """The first day on which a course can begin without a promise."""
        firm_days = self.centre.settings.calendar.firm_days
        if firm_days is None:
            return next_monday(self.centre.today)
        return next(islice(self.open_days(self.centre.today), firm_days, None))

    @cached_property
    def used_today(self) -> np.ndarray:
        """What the proton fractions already recorded for today took."""
        centre = self.centre
        used = np.zeros(len(centre.settings.resources))
        for past in centre.pasts.values():
            for recorded in past.days:
                if recorded.day == centre.today:
                    used += [recorded.uses.get(resource, 0) for resource in centre.settings.resources]
        return used

    def capacity(self, day: date) -> np.ndarray:
        """What is left of the day, before the reserve is taken."""
        whole_day = self.gantry.capacity(day) if self.gantry.is_open(day) else self._opened_for_extras(day)
        return np.maximum(whole_day - self.used_today, 0) if day == self.centre.today else whole_day

    def _opened_for_extras(self, day: date) -> np.ndarray:
        """A closed day has just what the extra fractions on it take."""
        opened = np.zeros(len(self.centre.settings.resources))
        for name, patient in self.centre.patients.items():
            opened += patient.uses * self.centre.pasts[name].record.extra_days.count(day)
        return opened

    def bookable(self, day: date) -> np.ndarray:
        if day not in self._bookable:
            reserve = 0 if self.lacks("reserve") else self.gantry.reserve(day)
            self._bookable[day] = self.capacity(day) - reserve
        return self._bookable[day]

    def closed_among(self, days: Iterable[date], uses: np.ndarray) -> set[date]:
        """Return the days that cannot hold one fraction with these uses."""
        is_closed = self._is_closed.setdefault(uses.tobytes(), {})
        for day in set(days) - is_closed.keys():
            is_closed[day] = bool((uses > self.bookable(day) + ROUNDING).any())
        return set(filter(is_closed.get, days))

    @cached_property
    def decisions(self) -> list[tuple[Cause, Decision]]:
        """The case's, then the journal's, for the courses that the results list."""
        centre = self.centre
        in_case = [decision for decision in centre.settings.decisions if decision.id in centre.patients]
        made: list[tuple[int | None, Decision]] = [(None, decision) for decision in in_case]
        names = {patient.key: name for name, patient in centre.patients.items()}
        for entry in centre.book.gantry.entries:
            if isinstance(entry.event, Decided) and entry.event.key in names:
                made.append((entry.number, entry.event.decision(names[entry.event.key], entry.reason)))
        return [
            (Cause(type="decision", patient=decision.id, decision=number, event=event), decision)
            for number, (event, decision) in enumerate(made)
        ]

    def decisions_for(self, name: str) -> list[tuple[Cause, Decision]]:
        """Return those that stand, oldest first."""
        if self.lacks("decisions"):
            return []
        own = (pair for pair in self.decisions if pair[1].id == name)
        return [(cause, decision) for cause, decision in own if cause not in self.centre.without]

    @cached_property
    def _diagnosis_rules(self) -> dict[str, Rules]:
        diagnoses = self.centre.settings.diagnoses
        return {name: Rules(min_if_any=diagnosis.min_if_any) for name, diagnosis in diagnoses.items()}

    def listed_rules(self, patient: Patient) -> list[Rules]:
        """Return the roster's rules, and then the diagnosis's."""
        layers = [patient.listing.rules, self._diagnosis_rules[patient.diagnosis]]
        return [layer.model_copy(update=self._lifted) for layer in layers] if self._lifted else layers
