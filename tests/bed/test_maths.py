import itertools
import pickle
from dataclasses import astuple, replace

import numpy as np
import pytest

from rtalloc.bed.maths.model import BedModel, Limit, Sparing, course_sums, tolerance_bed_gy
from rtalloc.bed.maths.schedule import best_schedule, fewest_protons, held_by
from rtalloc.dose import bed_gy, parse_metric
from rtalloc.errors import InputError
from tests.bed.reference import Organ, brute_force, random_patient, random_voxels, value_if_allowed


def uniform(photon, proton):
    return Sparing(np.ones(1), np.array([photon], dtype=float), np.array([proton], dtype=float))


def on_mean(label, voxels, alpha_beta_gy, tolerance_gy):
    return Limit(label, tolerance_gy, voxels.mean().at(alpha_beta_gy))


def simple(*limits, dose_gy=(1.5, 8.0), target=None, **rules):
    rules = {"min_total": 5, "max_total": 15, "photon_dose_gy": dose_gy, "proton_dose_gy": dose_gy} | rules
    return BedModel(((target or uniform(1, 1).mean()).at(10),), limits, **rules)


@pytest.mark.parametrize(
    ("seed", "coverage", "step_gy"),
    [(seed, seed >= 10, None) for seed in range(20)] + [(seed, seed % 7 > 1, 0.35) for seed in range(20, 50)],
)
def test_the_oracle_equals_brute_force_and_keeps_every_limit(seed, coverage, step_gy):
    rng = np.random.default_rng(seed)
    delivered = [(1, 1.7, 1, 1.2)] if seed % 3 == 0 else []
    patient = random_patient(
        rng,
        coverage,
        scenarios=3 if seed % 5 == 0 else 1,
        dose_step_gy=step_gy,
        max_bed_gy=rng.uniform(15, 60) if seed % 4 == 0 else np.inf,
        delivered=sum((course_sums(*course) for course in delivered), np.zeros(4)),
    )
    model, _, _ = patient
    reference = -np.inf
    searched = []
    for protons in range(5):
        for total in range(max(2, protons), 5):
            reference = max(reference, brute_force(*patient, total - protons, protons, delivered))
        if reference == -np.inf:
            with pytest.raises(InputError):
                best_schedule(model, protons, searched)
            continue
        schedule = best_schedule(model, protons, searched)
        course = astuple(schedule)[:4]
        assert reference * (1 - 1e-7) <= schedule.bed_gy <= reference * (1 + (1e-12 if step_gy else 1e-4))
        assert schedule.bed_gy == pytest.approx(value_if_allowed(*patient, course, *delivered), rel=1e-9)
        assert course[2] <= protons and 2 <= course[0] + course[2] <= 4
        for (count, dose_gy), (lowest, highest) in ((course[:2], (1.5, 6)), (course[2:], (2, 8))):
            assert lowest <= dose_gy <= highest if count else dose_gy == 0
            assert not step_gy or dose_gy == round(round(dose_gy / step_gy) * step_gy, 2)
        assert schedule == best_schedule(model, protons)


@pytest.mark.parametrize("step_gy", [None, 0.1])
def test_a_target_of_many_blocks_gives_the_best_of_a_dense_search(step_gy):
    rng = np.random.default_rng(5)
    target = Sparing(rng.uniform(0.5, 1, 3000), *rng.normal(1, 0.08, (2, 3000)))
    limits = on_mean("A", uniform(0.7, 0.2), 3, 30), on_mean("B", uniform(0.2, 0.7), 3, 30)
    model = simple(*limits, target=target.measure(parse_metric("D90%")), min_total=8, max_total=8, min_proton=4)
    found = best_schedule(replace(model, dose_step_gy=step_gy), 4)

    def coverage_gy(photon_gy, proton_gy):
        voxel_gy = bed_gy(4 * photon_gy * target.photon, 4, 10) + bed_gy(4 * proton_gy * target.proton, 4, 10)
        return parse_metric("D90%").evaluate(voxel_gy, target.volume_cc)

    x, y = np.meshgrid(*[np.arange(15, 81) / 10] * 2, indexing="ij")
    met = np.all([bed_gy(4 * a * x, 4, 3) + bed_gy(4 * b * y, 4, 3) <= 30 for a, b in ((0.7, 0.2), (0.2, 0.7))], axis=0)
    best_gy = max(coverage_gy(xs[0], ys[ok].max()) for xs, ys, ok in zip(x, y, met, strict=True) if ok.any())
    assert found.bed_gy == pytest.approx(coverage_gy(found.photon_dose_gy, found.proton_dose_gy))
    if step_gy:
        assert found.bed_gy == pytest.approx(best_gy)
    else:
        assert best_gy < found.bed_gy < 1.03 * best_gy


@pytest.mark.parametrize("metric", ["Dmax", "Dmin", "D95%", "D50%", "D2cc", "DC2cc", "D40%"])
def test_the_bounds_from_two_dvhs_are_the_extremes_over_all_pairings(metric):
    rng = np.random.default_rng(0)
    metric = parse_metric(metric)
    for _ in range(4):
        photon, proton = rng.uniform(0, 1, (2, 5)).round(1)
        voxels = Sparing(np.ones(5), photon, proton)
        sums = course_sums(2, 3.0, 3, rng.uniform(1, 5))
        photon_gy = sums[0] * photon + sums[1] * photon**2
        proton_gy = sums[2] * proton + sums[3] * proton**2
        paired_gy = [metric.evaluate(photon_gy + shuffled_gy) for shuffled_gy in itertools.permutations(proton_gy)]
        assert voxels.measure(metric).bed_gy(sums) == pytest.approx(paired_gy[0])
        assert voxels.measure(metric, "upper").bed_gy(sums) == pytest.approx(max(paired_gy))
        assert voxels.measure(metric, "lower").bed_gy(sums) == pytest.approx(min(paired_gy))


@pytest.mark.parametrize("seed", range(25))
def test_a_schedule_from_bounds_keeps_its_word_on_the_voxels(seed):
    _, (target,), organs = random_patient(np.random.default_rng(seed), coverage=True)
    held = [organ for organ in organs if organ.hot_cc is not None]
    limits = [
        Limit("", organ.tolerance, organ.voxels.hottest_bound(organ.hot_cc, upper=True).at(organ.alpha_beta))
        for organ in held
    ]
    model = simple(*limits, dose_gy=(0.1, 8), min_total=4, max_total=4, min_proton=2)
    coverage = target.voxels.hottest_bound(target.hot_cc, upper=False).at(target.alpha_beta)
    *course, promised_gy = astuple(best_schedule(replace(model, target=(coverage,)), 2))
    assert target.value(course) >= promised_gy * (1 - 1e-12) > 0
    assert all(organ.value(course) <= organ.tolerance for organ in held)


def test_on_a_grid_a_limit_holds_the_dose_that_one_more_step_would_take_over_it():
    model = simple(on_mean("near", uniform(1, 1), 10, 62.0), on_mean("far", uniform(1, 1), 10, 70.0), min_total=15)
    for changes, dose_gy, reasons in (
        ({}, 3.1, ["near"]),  # 60.9 Gy, and 63.4 Gy at the next step
        ({"max_bed_gy": 58.5}, 3.0, ["BED cap"]),  # exactly on it
        ({"photon_dose_gy": (1.5, 3.15)}, 3.1, ["highest dose per fraction"]),
    ):
        changed = replace(model, dose_step_gy=0.1, **changes)
        schedule = best_schedule(changed, 0)
        assert (schedule.photon_dose_gy, held_by(changed, schedule)) == (dose_gy, reasons)


@pytest.mark.parametrize("share", [0.0, 0.01, 0.3, 0.8])
def test_dropping_voxels_changes_no_value(share):
    rng = np.random.default_rng(1)
    for _ in range(5):
        voxels = random_voxels(rng, 400)
        organ = Organ(voxels, 3.0, 50.0, share * voxels.volume_cc.sum())
        limit = organ.measure()
        assert len(limit.terms) < 320
        for _ in range(10):
            course = (rng.integers(3), rng.uniform(1, 8), rng.integers(3), rng.uniform(1, 8))
            assert limit.bed_gy(course_sums(*course)) == pytest.approx(organ.value(course), rel=1e-12)


def test_a_hot_spot_limit_on_a_large_organ_leaves_a_small_model():
    organ = Sparing(np.full(200_000, 0.01), *np.random.default_rng(0).random((2, 200_000)))
    assert len(pickle.dumps(simple(Limit("organ", 80, organ.hottest(0.5))))) < 50_000


def test_a_volume_equal_to_its_allowance_may_exceed():
    organ = Sparing(np.full(10, 0.1), np.linspace(1, 0.1, 10), np.zeros(10))
    assert organ.hottest(0.3).dose_gy(course_sums(1, 1, 0, 0)) == pytest.approx(0.7)
    assert organ.hottest(1.0).dose_gy(course_sums(1, 1, 0, 0)) == 0


def test_two_modalities_spend_a_volume_allowance_on_different_voxels():
    organ = Sparing(np.ones(2), np.array([1.0, 0.0]), np.array([0.0, 0.5]))
    model = simple(Limit("organ", 6.0, organ.hottest(1.0).at(3)), min_total=2, max_total=2, min_proton=1)
    assert astuple(best_schedule(model, 1))[:4] == pytest.approx((1, 8, 1, 6))


def test_a_photon_plan_scaled_to_the_mean_dose_limit_sits_on_it():
    organ = Sparing(np.array([1.0, 3.0]), np.array([1.0, 0.2]), np.zeros(2))  # mean 0.4: 20 Gy at 50 Gy in the target
    limit = on_mean("liver", organ, 3, tolerance_bed_gy(20, 15, 3, organ.mean()))
    assert best_schedule(simple(limit, min_total=15), 0).photon_dose_gy == pytest.approx(50 / 15)
    assert best_schedule(simple(limit, min_total=15, dose_gy=(50 / 15, 50 / 15)), 0).photon_fractions == 15


def test_ties_go_to_fewer_protons_then_more_fractions():
    flat = simple(on_mean("like the target", uniform(1, 1), 10, 60.0))
    assert astuple(best_schedule(flat, 15)) == pytest.approx((15, np.sqrt(65) - 5, 0, 0, 60))
    capped = best_schedule(simple(on_mean("organ", uniform(0.8, 0.1), 3, 60.0), max_bed_gy=80.0), 15)
    # Protons at 8 Gy and the photon dose that fills the limit give 68 Gy with one proton fraction, and 81 with two.
    assert (capped.bed_gy, capped.photon_fractions, capped.proton_fractions) == (80, 13, 2)


def test_the_cap_rules_out_courses_that_exceed_it_at_the_lowest_dose():
    schedule = best_schedule(simple(max_bed_gy=20.0), 0)  # 1.725 Gy of BED a fraction at least
    assert (schedule.photon_fractions, schedule.bed_gy) == (11, 20)


def test_the_lower_limit_is_the_first_count_that_reaches_the_minimum():
    model = simple(on_mean("organ", uniform(0.8, 0.3), 3, 60.0))
    curve = [best_schedule(model, protons).bed_gy for protons in range(5)]
    assert fewest_protons(model) == 0
    for protons in (1, 4):
        assert fewest_protons(replace(model, min_bed_gy=curve[protons])) == protons
        assert fewest_protons(replace(model, min_bed_gy=curve[protons] + 1e-3)) == protons + 1


def test_minimum_counts_hold_even_where_protons_are_worse():
    better = simple(on_mean("organ", uniform(0.8, 0.3), 3, 60.0), min_if_any=3)
    assert [best_schedule(better, protons).proton_fractions for protons in range(5)] == [0, 0, 0, 3, 4]
    worse = simple(on_mean("organ", uniform(0.3, 0.8), 3, 30.0), min_proton=2)
    assert fewest_protons(worse) == best_schedule(worse, 15).proton_fractions == 2


def test_a_finished_course_keeps_its_bed():
    model = simple(min_total=0, max_total=0, delivered=course_sums(10, 2, 5, 4))
    assert astuple(best_schedule(model, 0)) == pytest.approx((0, 0, 0, 0, 52))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (simple(on_mean("Cord Dmax", uniform(1, 1), 3, 5.0)), r"Cord Dmax: it allows a BED of 5.00 .* 11.25"),
        (simple(max_bed_gy=5.0), "target.max_bed_gy"),
        (simple(on_mean("Liver", uniform(1, 1), 10, 50.0), min_bed_gy=60.0), "gives 50.00 Gy, held by Liver"),
        (simple(min_proton=16), "has the 16"),
        (simple(on_mean("A", uniform(1, 0), 3, 3.0), on_mean("B", uniform(0, 1), 3, 3.0)), "A and B at"),
    ],
)
def test_no_schedule_names_the_limit(model, message):
    with pytest.raises(InputError, match=message):
        fewest_protons(model)
