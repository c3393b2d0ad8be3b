"""The search and the criteria, on doses that are known in closed form."""

import numpy as np
import pytest

from rtalloc.arc.maths import shortening
from rtalloc.arc.maths.agreement import Agreement, Criteria, Reference, figures_of
from rtalloc.arc.maths.same_dose import Attempt
from rtalloc.dose import Dvh


def attempt(time_s, used):
    agreement = Agreement(100, np.zeros(0), used, used)
    return Attempt([], time_s, np.zeros(0), np.zeros(0), agreement, agreement)


@pytest.mark.parametrize(("edge_s", "least_s"), [(141, 60), (183, 60), (195, 60), (40, 60), (117, 115), (100, 193)])
def test_the_shortest_time_is_found_to_two_percent(edge_s, least_s):
    def shorten(start, total_s, rounds):
        return attempt(total_s, shortening.AIM * (200 - total_s) / (200 - edge_s))

    found = list(shortening.shortest(shorten, attempt(200, 0), least_s))
    best = shortening.ranked(found, 200, None)[0]
    assert 0 <= best.time_s - max(edge_s, least_s) <= 4
    assert min(plan.time_s for plan in found) >= least_s


def test_a_given_time_takes_the_closest_dose_of_the_plans_that_fit():
    found = list(
        shortening.towards(lambda _, total_s, __: attempt(total_s, 2 - total_s / 100), attempt(200, 0), 60, 140)
    )
    assert [plan.time_s for plan in found] == [180, 160, 140, 120]
    assert shortening.ranked(found, 200, 140)[0].time_s == 140


@pytest.fixture(scope="module")
def ramp():
    """From 0 to 59 Gy along x, at 0.5 Gy/mm."""
    indices = np.indices((60, 30, 30)).reshape(3, -1).T
    gy = indices[:, 0] * 1.0
    structures = {"PTV": np.flatnonzero(gy >= 50), "Cord": np.flatnonzero(gy < 5)}
    figures = figures_of({name: Dvh(gy[own]) for name, own in structures.items()}, ["PTV"], 54.5, 2)
    return Reference(indices, np.full(3, 2.0), gy, np.ones(len(gy)), structures, figures, Criteria(2, 2, 95, 20))


@pytest.mark.parametrize(
    ("name", "change_gy", "used"),
    [("PTV", -0.5, 0.5), ("PTV", 1.1, 1.1), ("Cord", 1.09, 1), ("Cord", 2.18, 2), ("Cord", -3, 0)],
)
def test_a_target_may_move_two_percent_either_way_and_an_organ_only_down(ramp, name, change_gy, used):
    gy = ramp.gy.copy()
    gy[ramp.structures[name]] += change_gy
    assert ramp.compare(gy).used == pytest.approx(used)


def test_a_sample_has_the_same_gamma_and_nearly_the_same_changes(ramp):
    gy = ramp.gy + np.random.default_rng(0).normal(0.3, 1.5, len(ramp.gy))
    kept, sample = ramp.sample()
    whole, part = ramp.compare(gy), sample.compare(gy[kept])
    assert len(kept) < len(gy)
    assert part.pass_percent == whole.pass_percent < 100
    assert part.changes_gy == pytest.approx(whole.changes_gy, abs=0.1)
