import pickle
from dataclasses import astuple, replace

import numpy as np
import pytest

from rtalloc.errors import InputError
from rtalloc.proton.bed import BedModel, Limit, Sparing, course_sums, tolerance_bed_gy
from rtalloc.proton.bed_schedule import best_schedule, fewest_protons
from tests.proton.bed_reference import Organ, brute_force, random_patient, random_voxels


def uniform(photon, proton):
    return Sparing(np.ones(1), np.array([photon], dtype=float), np.array([proton], dtype=float))


def simple(*limits, **rules):
    rules = {"min_total": 5, "max_total": 15, "dose_gy": (1.5, 8.0)} | rules
    return BedModel(uniform(1, 1).mean_terms(10), limits, **rules)


@pytest.mark.parametrize("seed", range(24))
def test_the_oracle_equals_brute_force_and_keeps_every_limit(seed):
    rng = np.random.default_rng(seed)
    delivered = [(1, 1.7, 1, 1.2)] if seed % 3 == 0 else []
    model, target, organs = random_patient(
        rng,
        max_bed_gy=rng.uniform(15, 60) if seed % 4 == 0 else np.inf,
        delivered=sum((course_sums(*course) for course in delivered), np.zeros(4)),
    )
    reference = -np.inf
    searched = []
    for protons in range(5):
        for total in range(max(2, protons), 5):
            reference = max(reference, brute_force(model, target, organs, total - protons, protons, delivered))
        if reference == -np.inf:
            with pytest.raises(InputError):
                best_schedule(model, protons, searched)
        else:
            schedule = best_schedule(model, protons, searched)
            course = astuple(schedule)[:4]
            assert reference * (1 - 1e-7) <= schedule.bed_gy <= reference * (1 + 1e-4)
            assert schedule.bed_gy == pytest.approx(target.value(course, *delivered), rel=1e-9)
            assert target.value(course, *delivered) <= model.max_bed_gy
            assert all(organ.value(course, *delivered) <= organ.tolerance for organ in organs)
            assert course[2] <= protons and 2 <= course[0] + course[2] <= 4
            assert all(1.5 <= dose <= 8 if count else dose == 0 for count, dose in (course[:2], course[2:]))
            assert schedule == best_schedule(model, protons)


@pytest.mark.parametrize("share", [0.0, 0.01, 0.3, 0.8])
def test_dropping_voxels_changes_no_value(share):
    rng = np.random.default_rng(1)
    for _ in range(5):
        voxels = random_voxels(rng, 400)
        organ = Organ(voxels, 3.0, 50.0, share * voxels.volume_cc.sum())
        limit = organ.limit()
        assert len(limit.terms) < 320
        for _ in range(10):
            course = (rng.integers(3), rng.uniform(1, 8), rng.integers(3), rng.uniform(1, 8))
            assert limit.bed_gy(course_sums(*course)) == pytest.approx(organ.value(course), rel=1e-12)


def test_a_hot_spot_limit_on_a_large_organ_leaves_a_small_model():
    organ = Sparing(np.full(200_000, 0.01), *np.random.default_rng(0).random((2, 200_000)))
    assert len(pickle.dumps(simple(Limit.on_hottest("organ", organ, 3, 80, 0.5)))) < 50_000


def test_a_volume_equal_to_its_allowance_may_exceed():
    organ = Sparing(np.full(10, 0.1), np.linspace(1, 0.1, 10), np.zeros(10))
    assert Limit.on_hottest("organ", organ, 3, 80, 0.3).dose_gy(course_sums(1, 1, 0, 0)) == pytest.approx(0.7)
    assert Limit.on_hottest("organ", organ, 3, 80, 1.0).dose_gy(course_sums(1, 1, 0, 0)) == 0


def test_two_modalities_spend_a_volume_allowance_on_different_voxels():
    organ = Sparing(np.ones(2), np.array([1.0, 0.0]), np.array([0.0, 0.5]))
    model = simple(Limit.on_hottest("organ", organ, 3, 6.0, 1.0), min_total=2, max_total=2, min_proton=1)
    assert astuple(best_schedule(model, 1))[:4] == pytest.approx((1, 8, 1, 6))


def test_a_photon_plan_scaled_to_the_mean_dose_limit_sits_on_it():
    organ = Sparing(np.array([1.0, 3.0]), np.array([1.0, 0.2]), np.zeros(2))  # mean 0.4: 20 Gy at 50 Gy in the target
    limit = Limit.on_mean("liver", organ, 3, tolerance_bed_gy(20, 15, 3, (1 + 3 * 0.2**2) / 4 / 0.4**2))
    assert best_schedule(simple(limit, min_total=15), 0).photon_dose_gy == pytest.approx(50 / 15)
    assert best_schedule(simple(limit, min_total=15, dose_gy=(50 / 15, 50 / 15)), 0).photon_fractions == 15


def test_ties_go_to_fewer_protons_then_more_fractions():
    flat = simple(Limit.on_mean("like the target", uniform(1, 1), 10, 60.0))
    assert astuple(best_schedule(flat, 15)) == pytest.approx((15, np.sqrt(65) - 5, 0, 0, 60))
    capped = best_schedule(simple(Limit.on_mean("organ", uniform(0.8, 0.1), 3, 60.0), max_bed_gy=80.0), 15)
    # Protons at 8 Gy and the photon dose that fills the limit give 68 Gy with one proton fraction, and 81 with two.
    assert (capped.bed_gy, capped.photon_fractions, capped.proton_fractions) == (80, 13, 2)


def test_the_cap_rules_out_courses_that_exceed_it_at_the_lowest_dose():
    schedule = best_schedule(simple(max_bed_gy=20.0), 0)  # 1.725 Gy of BED a fraction at least
    assert (schedule.photon_fractions, schedule.bed_gy) == (11, 20)


def test_the_lower_limit_is_the_first_count_that_reaches_the_minimum():
    model = simple(Limit.on_mean("organ", uniform(0.8, 0.3), 3, 60.0))
    curve = [best_schedule(model, protons).bed_gy for protons in range(5)]
    assert fewest_protons(model) == 0
    for protons in (1, 4):
        assert fewest_protons(replace(model, min_bed_gy=curve[protons])) == protons
        assert fewest_protons(replace(model, min_bed_gy=curve[protons] + 1e-3)) == protons + 1


def test_minimum_counts_hold_even_where_protons_are_worse():
    better = simple(Limit.on_mean("organ", uniform(0.8, 0.3), 3, 60.0), min_if_any=3)
    assert [best_schedule(better, protons).proton_fractions for protons in range(5)] == [0, 0, 0, 3, 4]
    worse = simple(Limit.on_mean("organ", uniform(0.3, 0.8), 3, 30.0), min_proton=2)
    assert fewest_protons(worse) == best_schedule(worse, 15).proton_fractions == 2


def test_a_finished_course_keeps_its_bed():
    model = simple(min_total=0, max_total=0, delivered=course_sums(10, 2, 5, 4))
    assert astuple(best_schedule(model, 0)) == pytest.approx((0, 0, 0, 0, 52))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (simple(Limit.on_mean("Cord Dmax", uniform(1, 1), 3, 5.0)), r"Cord Dmax: it allows a BED of 5.00 .* 11.25"),
        (simple(max_bed_gy=5.0), "target.max_bed_gy"),
        (simple(Limit.on_mean("Liver", uniform(1, 1), 10, 50.0), min_bed_gy=60.0), "gives 50.00 Gy, held by Liver"),
        (simple(min_proton=16), "has the 16"),
        (simple(Limit.on_mean("A", uniform(1, 0), 3, 3.0), Limit.on_mean("B", uniform(0, 1), 3, 3.0)), "A and B at"),
    ],
)
def test_no_schedule_names_the_limit(model, message):
    with pytest.raises(InputError, match=message):
        fewest_protons(model)
