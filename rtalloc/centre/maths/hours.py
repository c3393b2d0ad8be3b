"""Whether a day's fractions can all be given in one room, one after another, each within its patient's hours.

Times are whole seconds since midnight.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.rows import Rows
from rtalloc.engine import highs


class Window(NamedTuple):
    """A fraction of this length must lie wholly between two times."""

    length: int
    earliest: int
    latest: int

    def holds(self, start: int) -> bool:
        return self.earliest <= start <= self.latest - self.length

    @property
    def is_long_enough(self) -> bool:
        return self.holds(self.earliest)


class Holes:
    """The time that is still free in one room on one day."""

    def __init__(self) -> None:
        self._spans = [(0, 2 * 86_400)]

    def starts(self, window: Window) -> Iterator[int]:
        """Yield the first start in each hole that can hold the fraction, in order."""
        for begins, ends in self._spans:
            start = max(begins, window.earliest)
            if start + window.length <= min(ends, window.latest):
                yield start

    def can_hold(self, start: int, length: int) -> bool:
        return any(begins <= start and start + length <= ends for begins, ends in self._spans)

    def take(self, start: int, length: int) -> bool:
        """Return False, and take nothing, if the time is not free."""
        for place, (begins, ends) in enumerate(self._spans):
            if begins <= start and start + length <= ends:
                left = [(begins, start), (start + length, ends)]
                self._spans[place : place + 1] = [span for span in left if span[0] < span[1]]
                return True
        return False


def first_fit(windows: Sequence[Window], fixed: Mapping[int, int]) -> dict[int, int] | None:
    """Return each fraction's start by its place, with the `fixed` ones kept. None proves nothing.

    The others take the first hole in turn: as they are listed, or else by their latest time and the longest first.
    """
    loose = [place for place in range(len(windows)) if place not in fixed]
    urgent_first = sorted(loose, key=lambda place: (windows[place].latest, -windows[place].length))
    starts = _fill(windows, fixed, loose)
    return _fill(windows, fixed, urgent_first) if starts is None else starts


def _fill(windows: Sequence[Window], fixed: Mapping[int, int], order: Iterable[int]) -> dict[int, int] | None:
    holes = Holes()
    if not all(holes.take(start, windows[place].length) for place, start in fixed.items()):
        return None
    starts = dict(fixed)
    for place in order:
        start = next(holes.starts(windows[place]), None)
        if start is None:
            return None
        holes.take(start, windows[place].length)
        starts[place] = start
    return starts


def fits_at_first_try(windows: Sequence[Window]) -> bool:
    return first_fit(sorted(windows, key=lambda window: window.latest - window.earliest), {}) is not None


def can_all_be_given(windows: Iterable[Window]) -> bool:
    return _can_all_be_given(tuple(sorted(windows)))


@lru_cache(maxsize=4096)
def _can_all_be_given(windows: tuple[Window, ...]) -> bool:
    if fits_at_first_try(windows):
        return True
    if not all(window.is_long_enough for window in windows):
        return False
    rows = Rows()
    kinds = list(Counter(windows).items())
    for (_, count), runs in zip(kinds, add_room_day(rows, kinds), strict=True):
        rows.require(count, count, (runs.variables, 1))
    return highs.solve(rows.model()).is_feasible


class Runs(NamedTuple):
    """The variables that count one kind's fractions in each run that is open to it."""

    variables: np.ndarray
    opens: np.ndarray  # when each of those runs may begin


def add_room_day(rows: Rows, kinds: Sequence[tuple[Window, int]], is_unbroken: bool = True) -> list[Runs]:
    """Add the limits of one room's day, for kinds of fraction of which there are at most so many.

    Each earliest time opens a run: the fractions that start from then until the next such time. All of a run's
    patients are there when it opens, so taking them by their latest time is as good as any order. A run is delayed by
    what the one before it still takes, which is less than one fraction.
    """
    opens = np.unique([window.earliest for window, _ in kinds])
    delays = rows.variables(len(opens), upper=max(window.length for window, _ in kinds) / 60)
    by_kind = []
    for window, most in kinds:
        own = opens[(window.earliest <= opens) & (opens + window.length <= window.latest)]
        by_kind.append(Runs(rows.variables(len(own), most, whole=is_unbroken), own))
    for run, start in enumerate(opens.tolist()):
        members = [
            (window, runs.variables[runs.opens == start])
            for (window, _), runs in zip(kinds, by_kind, strict=True)
            if start in runs.opens
        ]
        delay = delays[[run]]
        over_by_min = np.inf
        if run + 1 < len(opens):
            until_next_min = (opens[run + 1] - start) / 60
            rows.require(-np.inf, until_next_min, (delay, 1), *_minutes(members), (delays[[run + 1]], -1))
            over_by_min = until_next_min + rows.upper[delay[0]]
        for latest in sorted({window.latest for window, _ in members}):
            if (latest - start) / 60 < over_by_min:
                due = [(window, count) for window, count in members if window.latest <= latest]
                _require_done(rows, delay, due, (latest - start) / 60, is_unbroken)
    return by_kind


def _minutes(members: Iterable[tuple[Window, np.ndarray]]) -> list[tuple[np.ndarray, float]]:
    return [(count, window.length / 60) for window, count in members]


def _require_done(
    rows: Rows, delay: np.ndarray, due: Sequence[tuple[Window, np.ndarray]], within_min: float, is_unbroken: bool
) -> None:
    """The due fractions are over so long after their run opens. If there are none, the run may be delayed longer."""
    excess_min = rows.upper[delay[0]] - within_min
    if excess_min <= 0:
        rows.require(-np.inf, within_min, (delay, 1), *_minutes(due))
        return
    is_used = rows.variables(1, whole=is_unbroken)
    rows.require(-np.inf, 0, *_minutes(due), (is_used, -within_min))
    rows.require(-np.inf, within_min + excess_min, (delay, 1), *_minutes(due), (is_used, excess_min))


@dataclass(frozen=True, eq=False)
class Hours:
    """When each patient can be treated on each day. A length of 0 marks a fraction whose time is no concern."""

    room: np.ndarray  # by patient, as a number
    windows: np.ndarray  # [patient, day, (length, earliest, latest)]

    def only(self, patients: np.ndarray) -> "Hours":
        return Hours(self.room[patients], self.windows[patients])

    @cached_property
    def is_long_enough(self) -> np.ndarray:
        """[patient, day]: the fraction would fit with nobody else there."""
        length, earliest, latest = np.moveaxis(self.windows, 2, 0)
        return (length == 0) | (earliest + length <= latest)

    def by_room(self, day: int, comes: np.ndarray) -> list[dict[int, Window]]:
        """Return, for each room, the windows of the patients who are marked in `comes`."""
        rooms: dict[int, dict[int, Window]] = {}
        for patient in np.flatnonzero(comes & (self.windows[:, day, 0] > 0)).tolist():
            rooms.setdefault(self.room[patient], {})[patient] = Window(*self.windows[patient, day].tolist())
        return list(rooms.values())

    def fit(self, day: int, comes: np.ndarray) -> bool:
        return all(can_all_be_given(windows.values()) for windows in self.by_room(day, comes))

    def refined(self, classes: np.ndarray) -> np.ndarray:
        """Split the patients' classes further, into those who have the same hours on every day."""
        traits = np.column_stack([classes, self.windows.reshape(len(classes), -1)])
        return np.unique(traits, axis=0, return_inverse=True)[1]

    def slots(self, members: np.ndarray, protons: np.ndarray) -> np.ndarray:
        """Return how many of these like patients each day can surely take, beside the others of a timetable."""
        first = np.flatnonzero(members)[0]
        slots = protons[members].sum(axis=0)
        for day in range(len(slots)):
            own = Window(*self.windows[first, day].tolist())
            if not own.length:
                slots[day] = members.sum()
                continue
            in_room = self.by_room(day, protons[:, day] & (self.room == self.room[first]))
            booked = [window for windows in in_room for window in windows.values()]
            while slots[day] < members.sum() and fits_at_first_try([*booked, own]):
                booked.append(own)
                slots[day] += 1
        return slots
