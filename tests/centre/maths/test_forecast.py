"""The worth of unbooked minutes against drawn arrivals, and the programme with it against brute force."""

from itertools import product

import numpy as np
import pytest

from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.forecast import COUNTED_SHARE, PROTONS_ONLY_FACTOR, STEPS, Typical, worth_of_unbooked
from rtalloc.centre.maths.lending import promise_and_lend
from rtalloc.centre.maths.search import best_timetable

TYPICAL = Typical(
    fractions=np.array([2, 5, 3, 4]),
    uses=np.array([[20.0], [30.0], [10.0], [40.0]]),
    gain=np.array([4.0, 9.0, 0.6, 0.0]),
    is_protons_only=np.array([False, False, False, True]),
)
RATES = [0.1, 0.06, 0.02, PROTONS_ONLY_FACTOR * 0.1]  # gain a minute


def test_the_curve_is_the_mean_of_drawn_arrivals_served_best_first():
    starts = np.array([0, 0, 1.5, 1.5, 0.5, 1.5])
    worth = worth_of_unbooked(TYPICAL, starts, np.arange(6), np.array([10.0 * STEPS]), np.zeros((6, 1)))
    rng = np.random.default_rng(0)
    draws = 4000
    drawn = np.zeros((6, STEPS))
    for _ in range(draws):
        counts = rng.poisson(COUNTED_SHARE * starts)
        coming = [(day, kind) for day, count in enumerate(counts) for kind in rng.integers(4, size=count)]
        for day in range(6):
            there = [kind for first, kind in coming if first <= day < first + TYPICAL.fractions[kind]]
            by_ten_minutes = sorted(
                (RATES[kind] for kind in there for _ in range(int(TYPICAL.uses[kind, 0] / 10))), reverse=True
            )
            drawn[day, : len(by_ten_minutes[:STEPS])] += by_ten_minutes[:STEPS]
    assert worth.rates[:, 0] == pytest.approx(drawn / draws, abs=0.012)
    assert not worth.rates[:2].any()


def small_calendar(rng):
    patients, days = 3, 4
    first = rng.integers(0, 2, patients)
    treated = (np.arange(days) >= first[:, None]) & (
        np.arange(days) < first[:, None] + rng.integers(2, 5, (patients, 1))
    )
    is_whole = rng.random(patients) < 0.4
    zeros = np.zeros(patients, int)
    calendar = Calendar(
        list(range(days)),
        capacity=rng.choice([40.0, 60.0], (days, 1)),
        uses=rng.choice([20.0, 30.0], (patients, 1)),
        treated=treated,
        allowed=treated,
        pinned=np.zeros_like(treated),
        lower=zeros,
        most=treated.sum(axis=1),
        least_if_any=zeros,
        together=treated & is_whole[:, None],
        promised=zeros,
    )
    return calendar, is_whole


def every_timetable(calendar, is_whole):
    ways = [
        [np.zeros_like(days), days] if whole else [days & marks for marks in product([False, True], repeat=len(days))]
        for days, whole in zip(calendar.treated, is_whole, strict=True)
    ]
    tables = map(np.array, product(*ways))
    return [table for table in tables if (table.T @ calendar.uses <= calendar.capacity).all()]


@pytest.mark.parametrize("seed", range(12))
def test_what_is_promised_and_what_is_lent_are_those_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    calendar, is_whole = small_calendar(rng)
    costs = -np.cumsum(np.c_[np.zeros(3), rng.uniform(0.1, 3, (3, 4))], axis=1)
    worth = worth_of_unbooked(TYPICAL, np.array([0, 0.6, 0.6, 0.6]), np.arange(4), np.array([60.0]), np.zeros((4, 1)))
    by_minute = [np.repeat(worth.rates[day, 0], worth.widths[day, 0].astype(int)) for day in range(4)]

    def own_cost(table):
        return costs[np.arange(3), table.sum(axis=1)].sum()

    def with_forecast(table):
        unbooked = (calendar.capacity - table.T @ calendar.uses)[:, 0].astype(int)
        return own_cost(table) - sum(rates[:minutes].sum() for rates, minutes in zip(by_minute, unbooked, strict=True))

    firm, booked = promise_and_lend(calendar, worth, ~is_whole, lambda own: best_timetable(own, costs, tidy=False))
    tables = every_timetable(calendar, is_whole)
    assert with_forecast(firm.protons) == pytest.approx(min(map(with_forecast, tables)))
    lent = [table.sum(axis=1) - firm.counts for table in tables]
    allowed = [
        table for table, more in zip(tables, lent, strict=True) if (more >= 0).all() and not more[is_whole].any()
    ]
    assert own_cost(booked.protons) == pytest.approx(min(map(own_cost, allowed)))
