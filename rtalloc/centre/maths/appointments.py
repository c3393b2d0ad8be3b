"""Clock times for one room's fractions, once their days are settled. Times are whole seconds since midnight.

1. Every fraction lies within its patient's hours, and none overlaps another.
2. The fewest signed times move.
3. The others have the same time each day where they can, and those under anaesthesia are early.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.hours import Holes, Runs, Window, add_room_day, first_fit
from rtalloc.centre.maths.rows import Rows
from rtalloc.engine import highs

LONGEST_FAST_S = 3600  # that is added for the sake of the same time each day
TRIES = 300  # at keeping the usual times of a full day


class Visit(NamedTuple):
    """One fraction that needs a time."""

    patient: Hashable
    day: Hashable
    window: Window
    is_early: bool = False  # the patient fasts
    signed: int | None = None  # its start
    is_second: bool = False  # of the patient's day

    @property
    def series(self) -> Hashable:
        """The visits of a series have the same time where they can."""
        return self.patient, self.is_second


class _Need(NamedTuple):
    """A visit without its names, so that days which are alike are worked out once, and alike."""

    window: Window
    is_early: bool
    signed: int | None  # only if it lies within the window
    usual: int | None


def start_times(visits: Sequence[Visit]) -> list[int | None]:
    """Return each visit's start. Patients choose in the order of their first visits.

    A day whose visits cannot all be given has None for each.
    """
    usual = _usual_times(visits)
    by_day: dict[Hashable, list[int]] = defaultdict(list)
    for place, visit in enumerate(visits):
        by_day[visit.day].append(place)
    starts: dict[int, int] = {}
    moved_to: dict[Hashable, int] = {}  # by series: the last time that was neither signed nor usual
    for places in by_day.values():
        needs = [_need(visits[place], usual.get(place, moved_to.get(visits[place].series))) for place in places]
        for own, start in _day_starts(tuple(needs)).items():
            starts[places[own]] = start
            if start not in (needs[own].signed, needs[own].usual):
                moved_to[visits[places[own]].series] = start
    return [starts.get(place) for place in range(len(visits))]


def _need(visit: Visit, usual: int | None) -> _Need:
    return _Need(visit.window, visit.is_early, _if_within(visit.signed, visit), _if_within(usual, visit))


def _if_within(start: int | None, visit: Visit) -> int | None:
    return start if start is not None and visit.window.holds(start) else None


def _usual_times(visits: Sequence[Visit]) -> dict[int, int]:
    """Return a start, by place, for those visits with no signed time that a hole can take."""
    holes: dict[Hashable, Holes] = defaultdict(Holes)
    waiting: dict[Hashable, dict[int, Visit]] = defaultdict(dict)
    had: dict[Hashable, Counter[int]] = defaultdict(Counter)
    for place, visit in enumerate(visits):
        signed = _if_within(visit.signed, visit)
        if signed is not None and holes[visit.day].take(signed, visit.window.length):
            had[visit.series][signed] += 1
        else:
            waiting[visit.series][place] = visit
    usual = {}
    for series, own in waiting.items():
        while places_by_start := _free_starts(own, holes, had[series]):
            start = _best_start(places_by_start, had[series], next(iter(own.values())).is_early)
            for place in places_by_start[start]:
                if holes[own[place].day].take(start, own[place].window.length):
                    usual[place] = start
                    del own[place]
    return usual


def _free_starts(own: Mapping[int, Visit], holes: Mapping[Hashable, Holes], had: Counter[int]) -> dict[int, list[int]]:
    """Return the starts worth trying for one patient, each with the visits that could have it."""
    starts = {start for visit in own.values() for start in holes[visit.day].starts(visit.window)}
    places_by_start = {
        start: [
            place
            for place, visit in own.items()
            if visit.window.holds(start) and holes[visit.day].can_hold(start, visit.window.length)
        ]
        for start in sorted(starts | had.keys())
    }
    return {start: places for start, places in places_by_start.items() if places}


def _best_start(places_by_start: Mapping[int, list[int]], had: Counter[int], is_early: bool) -> int:
    """Return the one that makes the most days alike, and of those the first."""
    starts = list(places_by_start)
    if is_early:
        starts = [start for start in starts if had[start] or start <= starts[0] + LONGEST_FAST_S]
    return max(starts, key=lambda start: had[start] + len(places_by_start[start]))


@lru_cache(maxsize=1024)
def _day_starts(needs: tuple[_Need, ...]) -> dict[int, int]:
    """Return the starts by place, or none if the day cannot hold them all."""
    windows = [need.window for need in needs]
    signed = {place: need.signed for place, need in enumerate(needs) if need.signed is not None}
    return _around(needs, signed) or _with_fewest_moves(needs, windows)


def _around(needs: Sequence[_Need], kept: Mapping[int, int]) -> dict[int, int] | None:
    """Fit the others round the kept times, and give up as few of their usual times as a short search can."""
    windows = [need.window for need in needs]
    usual = {place: need.usual for place, need in enumerate(needs) if need.usual is not None and place not in kept}
    with_none_usual = first_fit(windows, kept)
    for given_up in islice(_subsets(list(usual)[::-1]), 1 if with_none_usual is None else TRIES):
        fixed = {place: start for place, start in usual.items() if place not in given_up}
        starts = first_fit(windows, fixed | dict(kept))
        if starts is not None:
            return starts
    return with_none_usual


def _subsets(places: Sequence[int]) -> Iterator[tuple[int, ...]]:
    for size in range(len(places)):
        yield from combinations(places, size)


def _with_fewest_moves(needs: Sequence[_Need], windows: Sequence[Window]) -> dict[int, int]:
    """A signed time is one more kind of fraction, whose hours are just its slot. Keep the most of those."""
    alike: dict[tuple[Window, bool], list[int]] = defaultdict(list)
    for place, need in enumerate(needs):
        alike[need.window, need.is_early].append(place)
    slots = {
        place: Window(need.window.length, need.signed, need.signed + need.window.length)
        for place, need in enumerate(needs)
        if need.signed is not None
    }
    kinds = [(window, len(places)) for (window, _), places in alike.items()] + [(slot, 1) for slot in slots.values()]
    rows = Rows()
    runs = add_room_day(rows, kinds)
    is_kept = {place: own.variables for place, own in zip(slots, runs[len(alike) :], strict=True)}
    for places, own in zip(alike.values(), runs, strict=False):
        kept = [(is_kept[place], 1) for place in places if place in slots]
        rows.require(len(places), len(places), (own.variables, 1), *kept)
    for variables in is_kept.values():
        rows.require(0, 1, (variables, 1))
    model = rows.model()
    # Among equally few moves, count the hours fasted, and then move those who have had to move before.
    one_move = 50 * len(needs)
    for (_, is_early), own in zip(alike, runs, strict=False):
        model.objective[own.variables] = is_early * own.opens / 3600
    for place, variables in is_kept.items():
        need = needs[place]
        model.objective[variables] = (
            -one_move + need.is_early * (slots[place].earliest / 3600 - 1) + 0.01 * (need.usual is not None)
        )
    answer = highs.solve(model, mip_rel_gap=0, **highs.NO_HEURISTICS)
    if not answer.is_feasible:
        return {}
    stays = {place: slots[place].earliest for place in slots if answer.values[is_kept[place]].sum() > 0.5}
    return _around(needs, stays) or _as_solved(windows, stays, _in_order(kinds, runs, answer.values))


def _in_order(kinds: Sequence[tuple[Window, int]], runs: Sequence[Runs], values: np.ndarray) -> list[Window]:
    """Return the day's fractions by run, and within a run by their latest time."""
    fractions = [
        (opens, window)
        for (window, _), own in zip(kinds, runs, strict=True)
        for opens, count in zip(own.opens.tolist(), values[own.variables].round().astype(int), strict=True)
        for _ in range(count)
    ]
    return [window for _, window in sorted(fractions, key=lambda fraction: (fraction[0], fraction[1].latest))]


def _as_solved(windows: Sequence[Window], stays: Mapping[int, int], order: Sequence[Window]) -> dict[int, int]:
    """Start each fraction as soon as it can. Of those with the same window, the first listed goes first."""
    slots = {Window(windows[place].length, start, start + windows[place].length) for place, start in stays.items()}
    waiting = [place for place in range(len(windows)) if place not in stays]
    starts = dict(stays)
    now = 0
    for window in order:
        now = max(now, window.earliest)
        if window not in slots:
            place = next(place for place in waiting if windows[place] == window)
            waiting.remove(place)
            starts[place] = now
        now += window.length
    return starts
