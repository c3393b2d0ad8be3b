"""Clock times against brute force."""

import random
from itertools import combinations, pairwise, product

import numpy as np
import pytest

from rtalloc.centre.maths.appointments import Visit, start_times
from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.hours import Hours, Window, can_all_be_given
from rtalloc.centre.maths.search import best_timetable

STEP = 300


def random_window(rng, day_steps):
    length = rng.randint(1, 4)
    if rng.random() < 0.5:
        return Window(STEP * length, 0, STEP * day_steps)
    earliest = rng.randint(0, day_steps - length)
    return Window(STEP * length, STEP * earliest, STEP * rng.randint(earliest + length, day_steps))


def exists(windows, now=0):
    """Try every order."""
    return not windows or any(
        max(now, first.earliest) + first.length <= first.latest
        and exists(windows[:place] + windows[place + 1 :], max(now, first.earliest) + first.length)
        for place, first in enumerate(windows)
    )


def fewest_moves(visits):
    signed = [visit for visit in visits if visit.signed is not None]
    for kept in range(len(signed), -1, -1):
        for stay in combinations(signed, kept):
            if all(visit.window.holds(visit.signed) for visit in stay):
                slots = [
                    Window(visit.window.length, visit.signed, visit.signed + visit.window.length) for visit in stay
                ]
                if exists(slots + [visit.window for visit in visits if visit not in stay]):
                    return len(signed) - kept
    return None


@pytest.mark.parametrize("seed", range(4))
def test_the_fewest_signed_times_move_and_everybody_is_within_their_hours(seed):
    rng = random.Random(seed)
    outcomes = set()
    for _ in range(40):
        windows = [random_window(rng, 15) for _ in range(rng.randint(3, 6))]
        signed = [rng.choice([None, STEP * rng.randint(0, 13), window.earliest]) for window in windows]
        visits = [Visit(name, 0, windows[name], rng.random() < 0.2, signed[name]) for name in range(len(windows))]
        starts = start_times(visits)
        fewest = fewest_moves(visits)
        outcomes.add(fewest)
        assert can_all_be_given(windows) == (fewest is not None) == (None not in starts)
        if fewest is not None:
            assert sum(visit.signed not in (None, start) for visit, start in zip(visits, starts, strict=True)) == fewest
            assert all(map(Window.holds, windows, starts))
            in_order = sorted(zip(starts, windows, strict=True))
            assert all(start + window.length <= later for (start, window), (later, _) in pairwise(in_order))
    assert {None, 0, 1, 2} <= outcomes


def test_a_newcomer_takes_the_hole_that_is_free_on_every_day_and_a_child_an_early_one():
    window = Window(1200, 0, 9000)
    signed = [Visit("late starter", 2, window, signed=0)]
    signed += [Visit(f"at {start}", day, window, signed=start) for start in (1200, 2400, 3600) for day in range(3)]
    for is_early, expected in [(False, [4800] * 3), (True, [0, 0, 4800])]:
        assert start_times([*(Visit("new", day, window, is_early) for day in range(3)), *signed])[:3] == expected


@pytest.mark.parametrize("seed", range(12))
def test_the_best_timetable_within_hours_is_that_of_brute_force(seed):
    rng = random.Random(seed)
    windows = [random_window(rng, 8) for _ in range(5)]
    gains = [rng.uniform(1, 2) * window.length for window in windows]
    costs = -np.outer(gains, [0, 1, 1.7])
    everybody = np.ones((5, 2), bool)
    none = np.zeros(5, int)
    uses = np.array([[window.length] for window in windows], float)
    hours = Hours(none, np.array([[window] * 2 for window in windows]))
    rules = (everybody, everybody, ~everybody, none, none + 2, none, ~everybody, none)
    found = best_timetable(Calendar([0, 1], np.full((2, 1), 8.0 * STEP), uses, *rules, hours=hours), costs)

    def fits(comes):
        return exists([window for window, marked in zip(windows, comes, strict=True) if marked])

    days = [np.array(comes) for comes in product([0, 1], repeat=5) if fits(comes)]
    assert found.objective == pytest.approx(min(costs[range(5), one + two].sum() for one in days for two in days))
    assert all(map(fits, found.protons.T))
