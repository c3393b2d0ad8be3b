"""Which days are treatment days, and what each can hold: the case's figures, as the journal has changed them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from itertools import count

import numpy as np

from rtalloc.centre.book.events import Capacity, Entry
from rtalloc.centre.settings.calendar import WEEKDAYS, next_monday
from rtalloc.centre.settings.case import ResourceSettings


def every_day(first: date) -> Iterator[date]:
    return (first + timedelta(days=later) for later in count())


@dataclass(frozen=True)
class Gantry:
    """Amounts are arrays in the order of `resources`."""

    treatment_days: Sequence[str]
    holidays: Sequence[date]
    downtime: Sequence[date]
    resources: Mapping[str, ResourceSettings]
    entries: Sequence[Entry]  # in force
    today: date
    extra: Mapping[date, np.ndarray] = field(default_factory=dict)  # capacity that a what-if adds

    def is_regular(self, day: date) -> bool:
        return WEEKDAYS[day.weekday()] in self.treatment_days and day not in self.holidays

    def days_of(self, event: Capacity) -> list[date]:
        """A span passes over its weekends and holidays, unless it holds nothing else."""
        return [day for day in event.days if self.is_regular(day)] or event.days

    @cached_property
    def changes(self) -> dict[date, list[tuple[int, Capacity]]]:
        """Each day's capacity events, with their numbers. A later one overrules an earlier."""
        found: dict[date, list[tuple[int, Capacity]]] = {}
        for entry in self.entries:
            if isinstance(entry.event, Capacity):
                for day in self.days_of(entry.event):
                    found.setdefault(day, []).append((entry.number, entry.event))
        return found

    def _recorded(self, day: date) -> dict[str, float]:
        return {name: amount for _, event in self.changes.get(day, ()) for name, amount in event.amounts.items()}

    def _stated(self, day: date) -> dict[str, float]:
        """The amounts that the case or the journal gives for this very day."""
        key = day.isoformat()
        in_case = {name: resource.on[key] for name, resource in self.resources.items() if key in resource.on}
        return in_case | self._recorded(day)

    def is_opened(self, day: date) -> bool:
        """Tell whether an event has made a treatment day of a closed one."""
        return day in self.changes and not self.is_regular(day) and any(self._recorded(day).values())

    def is_open(self, day: date) -> bool:
        return self.is_regular(day) or self.is_opened(day)

    def open_days(self, first: date) -> Iterable[date]:
        return filter(self.is_open, every_day(first))

    @cached_property
    def usual(self) -> np.ndarray:
        return np.array([resource.per_day for resource in self.resources.values()])

    def _is_downtime(self, day: date) -> bool:
        """An event that gives a day of downtime some capacity ends the downtime."""
        return day in self.downtime and not any(self._recorded(day).values())

    def is_down(self, day: date, uses: np.ndarray) -> bool:
        """Tell whether the day is downtime, or is stated to have none of a resource that is needed."""
        stated = self._stated(day)
        lacking = (stated.get(name) == 0 for name, use in zip(self.resources, uses, strict=True) if use)
        return self._is_downtime(day) or any(lacking)

    def capacity(self, day: date) -> np.ndarray:
        """Before the reserve is taken."""
        if not self.is_open(day) or self._is_downtime(day):
            return np.zeros(len(self.resources))
        stated = self._stated(day)
        amounts = np.array([stated.get(name, resource.per_day) for name, resource in self.resources.items()], float)
        return amounts + self.extra.get(day, 0)

    def reserve(self, day: date) -> np.ndarray:
        if day < next_monday(self.today):
            return np.zeros(len(self.resources))
        return np.minimum([resource.reserve for resource in self.resources.values()], self.capacity(day))

    def is_cut(self, day: date, uses: np.ndarray) -> bool:
        """Tell whether the day has less than usual of a resource that is needed."""
        return bool((self.capacity(day) < self.usual)[uses > 0].any())
