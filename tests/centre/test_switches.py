"""Among equal timetables, the fewest switches between protons and photons."""

from itertools import combinations, groupby, product

import numpy as np
import pytest

from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.days import with_fewer_switches
from tests.centre.gantry import Gantry, day, details, patient

pytestmark = pytest.mark.usefixtures("no_reports")
DAYS = 5


def test_the_switches_equal_brute_force_across_classes_and_from_the_past():
    improved = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        protons = rng.random((3, DAYS)) < 0.5
        uses = rng.choice([2.0, 3.0], (3, 1))
        capacity = protons.T @ uses + rng.choice([0, 1, 3], (DAYS, 1))
        last = rng.integers(-1, 2, 3)
        loose = rng.random((3, DAYS)) < 0.9
        everyday = np.ones((3, DAYS), bool)
        none = np.zeros(3, int)
        days = list(range(DAYS))
        calendar = Calendar(
            days, capacity, uses, everyday, everyday, ~everyday, none, none + DAYS, none, ~everyday, none
        )

        def rank(table, last=last):
            courses = ([before] * int(before >= 0) + list(own) for before, own in zip(last, table, strict=True))
            return sum(len(list(groupby(course))) - 1 for course in courses), (table * np.arange(DAYS)).sum()

        ways = [[np.isin(days, chosen) for chosen in combinations(days, own.sum())] for own in protons]
        tables = map(np.array, product(*ways))
        rivals = [own for own in tables if (own.T @ uses <= capacity).all() and (own == protons)[~loose].all()]
        best = min(map(rank, rivals))
        found, is_proved = with_fewer_switches(calendar, protons, loose, last, capacity)
        assert is_proved
        assert any((found == rival).all() for rival in rivals)
        assert rank(found) == (best if best[0] < rank(protons)[0] else rank(protons))
        improved += best[0] < rank(protons)[0]
    assert improved > 20


@pytest.mark.parametrize(
    ("keys", "first"),
    [({"minutes": 40}, 9), ({"minutes": 20}, 2), ({"minutes": 40, "forecast": {"arrivals_per_week": 0.1}}, 2)],
)
def test_after_photons_the_protons_come_last_unless_a_newcomer_could_want_those_days(tmp_path, keys, first):
    gantry = Gantry(tmp_path, [patient("A", max_proton=3)], **keys).on(2)
    assert details(gantry.run(out="out"))["A"]["proton_dates"] == [str(day(first + later)) for later in range(3)]
    assert gantry.failures() == []


def test_signed_dates_stay_though_a_switch_could_be_saved(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", max_proton=3)])
    gantry.sign()
    gantry.record("delivered", id="A", date=day(0), modality="photon")
    assert details(gantry.on(1).run())["A"]["proton_dates"] == [str(day(offset)) for offset in (1, 2, 3)]
