"""Which days are treatment days, and what each can hold: the case's figures, as the journal has changed them."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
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


@dataclass
class _Day:
    """One day, as the events so far leave it."""

    amounts: dict[str, float]  # what it has whenever it is not shut
    is_shut: bool
    events: list[tuple[int, Capacity]] = field(default_factory=list)

    def apply(self, event: Capacity, rooms: Collection[str]) -> None:
        if event.down:
            self.is_shut = True
            return
        if self.is_shut and event.gives_any:
            self.is_shut = False
            # Opening one room opens no other. What a room needs, such as anaesthesia, comes with it.
            still_closed = rooms if event.resources.intersection(rooms) else ()
            self.amounts |= dict.fromkeys([*still_closed, *event.more], 0.0)
        self.amounts |= event.amounts
        self.amounts |= {name: self.amounts.get(name, 0) + amount for name, amount in event.more.items()}

    def can_treat(self, rooms: Collection[str]) -> bool:
        named = {name for _, event in self.events for name in event.resources}
        return not self.is_shut and any(self.amounts[name] for name in named.intersection(rooms) or named)


@dataclass(frozen=True)
class Gantry:
    """Amounts are arrays in the order of `resources`."""

    treatment_days: Sequence[str]
    holidays: Sequence[date]
    downtime: Sequence[date]
    resources: Mapping[str, ResourceSettings]
    rooms: Collection[str]
    entries: Sequence[Entry]  # in force
    today: date
    extra: Mapping[date, np.ndarray] = field(default_factory=dict)  # capacity that a what-if adds

    def is_regular(self, day: date) -> bool:
        return WEEKDAYS[day.weekday()] in self.treatment_days and day not in self.holidays

    def _as_in_case(self, day: date) -> _Day:
        amounts = {name: own.on.get(day.isoformat(), own.per_day) for name, own in self.resources.items()}
        return _Day(amounts, is_shut=day in self.downtime or not self.is_regular(day))

    @cached_property
    def _changed(self) -> dict[date, _Day]:
        changed: dict[date, _Day] = {}
        for entry in self.entries:
            if isinstance(entry.event, Capacity):
                for day in self._days_of(entry.event, changed):
                    state = changed.setdefault(day, self._as_in_case(day))
                    state.apply(entry.event, self.rooms)
                    state.events.append((entry.number, entry.event))
        return changed

    def _days_of(self, event: Capacity, changed: Mapping[date, _Day]) -> list[date]:
        opened = {day for day in event.days if day in changed and changed[day].can_treat(self.rooms)}
        return [day for day in event.days if self.is_regular(day) or day in opened] or event.days

    def days_of(self, event: Capacity) -> list[date]:
        """A span passes over the days on which the centre is closed, unless it holds nothing else."""
        return self._days_of(event, self._changed)

    @cached_property
    def changes(self) -> dict[date, list[tuple[int, Capacity]]]:
        """Each day's capacity events in order, with their numbers."""
        return {day: state.events for day, state in self._changed.items()}

    def _day(self, day: date) -> _Day:
        return self._changed.get(day) or self._as_in_case(day)

    def is_opened(self, day: date) -> bool:
        """Tell whether an event has made a treatment day of a closed one."""
        return day in self._changed and not self.is_regular(day) and self._changed[day].can_treat(self.rooms)

    def is_open(self, day: date) -> bool:
        return self.is_regular(day) or self.is_opened(day)

    def open_days(self, first: date) -> Iterable[date]:
        return filter(self.is_open, every_day(first))

    @cached_property
    def usual(self) -> np.ndarray:
        return np.array([resource.per_day for resource in self.resources.values()])

    def is_down(self, day: date, uses: np.ndarray) -> bool:
        """Tell whether the day is lost, or has lost all of a resource that is needed."""
        is_gone = (self.capacity(day) == 0) & (self.usual > 0)
        return self._day(day).is_shut or bool(is_gone[uses > 0].any())

    def capacity(self, day: date) -> np.ndarray:
        """Before the reserve is taken."""
        state = self._day(day)
        if state.is_shut or not self.is_open(day):
            return np.zeros(len(self.resources))
        return np.array([state.amounts[name] for name in self.resources], float) + self.extra.get(day, 0)

    def reserve(self, day: date) -> np.ndarray:
        if day < next_monday(self.today):
            return np.zeros(len(self.resources))
        return np.minimum([resource.reserve for resource in self.resources.values()], self.capacity(day))

    def is_cut(self, day: date, uses: np.ndarray) -> bool:
        """Tell whether the day has less than usual of a resource that is needed."""
        return bool((self.capacity(day) < self.usual)[uses > 0].any())

    def is_cut_below(self, day: date, uses: Mapping[str, float]) -> bool:
        """Tell whether a cut leaves the day too little for even one fraction with these uses."""
        if day not in self._unusual_days:
            return False
        needed = np.array([uses.get(name, 0) for name in self.resources])
        return self.is_cut(day, needed) and bool((self.capacity(day) < needed).any())

    @cached_property
    def _unusual_days(self) -> set[date]:
        stated = (date.fromisoformat(day) for resource in self.resources.values() for day in resource.on)
        return {*self._changed, *self.downtime, *stated}
