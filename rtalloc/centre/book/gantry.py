"""Which days are treatment days, and what each can hold: the case's figures, as the journal has changed them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from itertools import count
from typing import Protocol

import numpy as np

from rtalloc.centre.book.events import Capacity, Entry
from rtalloc.centre.settings.calendar import WEEKDAYS, next_monday
from rtalloc.centre.settings.case import ResourceSettings


class Opening(Protocol):
    """The case's calendar, as it is or as the journal saw it."""

    @property
    def treatment_days(self) -> Sequence[str]: ...
    @property
    def holidays(self) -> Sequence[date]: ...
    @property
    def downtime(self) -> Sequence[date]: ...


def every_day(first: date) -> Iterator[date]:
    return (first + timedelta(days=later) for later in count())


@dataclass(frozen=True)
class Gantry:
    """Amounts are arrays in the order of `resources`."""

    calendar: Opening
    resources: Mapping[str, ResourceSettings]
    entries: Sequence[Entry]  # in force
    today: date

    def _is_regular(self, day: date) -> bool:
        return WEEKDAYS[day.weekday()] in self.calendar.treatment_days and day not in self.calendar.holidays

    def days_of(self, event: Capacity) -> list[date]:
        """A span passes over its weekends and holidays, unless it holds nothing else."""
        return [day for day in event.days if self._is_regular(day)] or event.days

    @cached_property
    def changes(self) -> dict[date, list[tuple[int, Capacity]]]:
        """Each day's capacity events, with their numbers. A later one overrules an earlier."""
        found: dict[date, list[tuple[int, Capacity]]] = {}
        for entry in self.entries:
            for day in self.days_of(entry.event) if isinstance(entry.event, Capacity) else ():
                found.setdefault(day, []).append((entry.number, entry.event))  # type: ignore[arg-type]
        return found

    def _stated(self, day: date) -> dict[str, float]:
        return {name: amount for _, event in self.changes.get(day, ()) for name, amount in event.amounts.items()}

    def is_opened(self, day: date) -> bool:
        return not self._is_regular(day) and any(self._stated(day).values())

    def is_open(self, day: date) -> bool:
        return self._is_regular(day) or self.is_opened(day)

    def open_days(self, first: date) -> Iterable[date]:
        return filter(self.is_open, every_day(first))

    @cached_property
    def usual(self) -> np.ndarray:
        return np.array([resource.per_day for resource in self.resources.values()])

    def capacity(self, day: date) -> np.ndarray:
        """Before the reserve is taken. An event that gives a day of downtime some capacity ends the downtime."""
        stated = self._stated(day)
        is_down = day in self.calendar.downtime and not any(stated.values())
        amounts = [stated.get(name, resource.per_day) for name, resource in self.resources.items()]
        return np.array(amounts) * (self.is_open(day) and not is_down)

    def reserve(self, day: date) -> np.ndarray:
        held = np.array([resource.reserve for resource in self.resources.values()])
        return np.minimum(held, self.capacity(day)) * (day >= next_monday(self.today))

    def is_cut(self, day: date, uses: np.ndarray) -> bool:
        return bool((self.capacity(day) < self.usual)[uses > 0].any())
