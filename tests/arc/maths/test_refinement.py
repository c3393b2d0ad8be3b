"""On a small patient whose beamlets are Gaussians, so that nothing here needs the pencil beam."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import numba
import numpy as np
import pytest
from scipy import sparse

from rtalloc.arc.control_points import Arc
from rtalloc.arc.load.machine import preset
from rtalloc.arc.maths import refinement, shortest
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.delivery import beamlet_mu, course_dose
from rtalloc.arc.maths.fluence import Penalty, dose_objective
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.refinement import Refiner, Round
from rtalloc.arc.maths.repair import within_limits
from rtalloc.arc.maths.tracks import Motion, Tracks
from rtalloc.arc.settings.presets import PRESETS
from rtalloc.dose import parse_metric

FRACTIONS = 30
PLACES_MM = (np.argwhere(np.ones((14, 3, 14))) - [6.5, 1, 6.5]) * [5, 8, 5]
VOXELS = np.arange(len(PLACES_MM))
RADIUS_MM = np.hypot(PLACES_MM[:, 0], PLACES_MM[:, 2])
ORGAN = np.flatnonzero(np.hypot(PLACES_MM[:, 0], PLACES_MM[:, 2] + 22) < 9)
TARGET = np.setdiff1d(np.flatnonzero(RADIUS_MM < 16), ORGAN)
PENALTIES = [
    Penalty("underdose", TARGET, 60, 100),
    Penalty("overdose", TARGET, 62, 50),
    Penalty("mean", ORGAN, 0, 1),
    Penalty("overdose", np.flatnonzero(RADIUS_MM > 26), 35, 10),
]


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(refinement, "_STEPS", 24)


def beams_of(columns=6, collimator_deg=0.0, lacks_corners=False):
    angles = np.arange(0.0, 360, 15)
    centres_mm = (np.argwhere(np.ones((4, columns))) - [1.5, columns / 2 - 0.5]) * 10
    bixels = np.arange(4 * columns)[slice(1, -1) if lacks_corners else slice(None)]
    x, y, z = PLACES_MM.T
    turn = np.radians(collimator_deg)
    matrices = []
    for angle in np.radians(angles):
        across = x * np.cos(angle) - z * np.sin(angle)
        seen_mm = np.c_[y * np.cos(turn) - across * np.sin(turn), across * np.cos(turn) + y * np.sin(turn)]
        near = np.exp(-np.sum((seen_mm[:, None] - centres_mm[bixels]) ** 2, axis=2) / 50)
        matrices.append(sparse.csr_array((0.006 * near * (near > 1e-3)).astype(np.float32)))
    return Beams(angles, 10.0, (4, columns), [bixels] * 24, lambda beam, rows: matrices[beam][rows], collimator_deg)


BEAMS = beams_of()


def open_arc(first_deg=-90, last_deg=90):
    edge_mm = np.full((2, 4), 20.0)
    jaws_mm = np.tile([[-30.0, 30], [-20, 20]], (2, 1, 1))
    return Arc(np.array([first_deg, last_deg], float), np.arange(2.0), -edge_mm, edge_mm, BEAMS.edges_mm(1), jaws_mm)


def wild_arc(random, points=12):
    """It breaks every limit."""
    gantry_deg = random.uniform(-180, 180) + random.choice([-1, 1]) * np.cumsum(random.uniform(0.5, 8, points))
    mu = np.cumsum(random.exponential(20, points) * random.integers(2, size=points))
    left_mm, right_mm = random.uniform(-150, 150, (2, points, 4))
    jaws_mm = np.tile([[-150.0, 150], [-20, 20]], (points, 1, 1))
    return Arc(gantry_deg, mu - mu[0], left_mm, right_mm, BEAMS.edges_mm(1), jaws_mm)


def random_machine(random):
    machine = preset(random.choice(PRESETS))
    return replace(
        machine,
        leaf_edges_mm=[machine.leaf_edges_mm, (), tuple(np.arange(-41.0, 50, 7))][random.integers(3)],
        leaf_speed_mm_s=random.uniform(3, 40),
        dose_rate_mu_min=random.uniform(100, 1400),
        min_gap_mm=random.choice([0, random.uniform(0, 6)]),
        gantry_speed_deg_s=random.uniform(3, 12),
        max_span_mm=random.choice([np.inf, random.uniform(10, 40)]),
        min_mu_per_deg=random.choice([0, random.uniform(0, 2)]),
        gantry_acceleration_deg_s2=random.choice([np.inf, random.uniform(0.3, 4)]),
    )


def assert_within_limits(arcs, machine, total_s):
    """With no allowance for rounding, but for the sum of the times and the acceleration."""
    taken_s = 0
    for arc in arcs:
        leaves_mm = np.array([arc.left_mm, arc.right_mm])
        turn_deg = np.abs(np.diff(arc.gantry_deg))
        assert np.array_equal(leaves_mm, leaves_mm.round(2))
        assert np.array_equal(arc.mu, arc.mu.round(3))
        assert not machine.leaf_edges_mm or tuple(arc.leaf_edges_mm) == machine.leaf_edges_mm
        assert (arc.right_mm - arc.left_mm).min() >= machine.min_gap_mm
        assert np.ptp(leaves_mm, axis=2).max() <= machine.max_span_mm
        assert (np.diff(arc.mu) >= machine.min_mu_per_deg * turn_deg).all()
        if machine.fixed_carriage:
            assert np.ptp(leaves_mm, axis=(1, 2)).max() <= machine.max_span_mm
            assert (arc.left_mm - arc.jaws_mm[:, 0, :1]).max() <= machine.max_span_mm
            assert (arc.jaws_mm[:, 0, 1:] - arc.right_mm).max() <= machine.max_span_mm
        interval_s = []
        for at, turn in enumerate(turn_deg):
            leaf_s = np.abs(leaves_mm[:, at + 1] - leaves_mm[:, at]).max() / machine.leaf_speed_mm_s
            beam_s = 60 * (arc.mu[at + 1] - arc.mu[at]) / machine.dose_rate_mu_min
            interval_s.append(max(leaf_s, beam_s, turn / machine.gantry_speed_deg_s))
        taken_s += sum(interval_s)
        between_middles_deg = (turn_deg[:-1] + turn_deg[1:]) / 2
        acceleration = np.abs(np.diff((turn_deg / interval_s) ** 2)) / (2 * between_middles_deg)
        rounding = 0.01 / machine.leaf_speed_mm_s * turn_deg**2 / np.array(interval_s) ** 3  # of a leaf by 0.01 mm
        excess = acceleration - np.maximum(rounding[:-1], rounding[1:]) / between_middles_deg
        assert excess.max() <= machine.gantry_acceleration_deg_s2
    assert taken_s <= total_s + 1e-9


def refiner_of(goals=(), machine=None, beams=(BEAMS,), sample_voxels=1000):
    return Refiner(
        beams, PLACES_MM.__getitem__, machine or preset("truebeam"), FRACTIONS, PENALTIES, goals, sample_voxels
    )


def goal_of(voxels, metric, limit, at_least=False):
    return Goal(voxels, 0.2, parse_metric(metric), limit, at_least)


def dose_of(arcs, beams=(BEAMS,), transmission=0.015):
    return course_dose(arcs, beams, transmission, FRACTIONS, VOXELS)


def same(first, second):
    pairs = zip(first.arcs, second.arcs, strict=True)
    return all(np.array_equal(vars(a)[name], vars(b)[name]) for a, b in pairs for name in vars(a))


@pytest.mark.parametrize("seed", range(40))
def test_repair_holds_every_limit_and_leaves_a_sound_plan_alone(seed):
    random = np.random.default_rng(seed)
    machine = random_machine(random)
    arcs = [wild_arc(random) for _ in range(1 + seed % 2)]
    slowest_deg_s = min(machine.gantry_speed_deg_s, machine.dose_rate_mu_s / max(machine.min_mu_per_deg, 1e-9))
    total_s = sum(np.ptp(arc.gantry_deg) for arc in arcs) / slowest_deg_s * random.uniform(1.001, 2)
    repaired = within_limits(arcs, machine, total_s)
    assert_within_limits(repaired, machine, total_s)
    for once, twice in zip(repaired, within_limits(repaired, machine), strict=True):
        assert np.array_equal([once.left_mm, once.right_mm], [twice.left_mm, twice.right_mm])
        assert np.array_equal(once.mu, twice.mu)


@pytest.mark.parametrize("seed", range(12))
def test_every_round_holds_every_limit_and_states_its_own_objective(seed):
    random = np.random.default_rng(seed)
    machine = random_machine(random)
    start = [wild_arc(random) for _ in range(1 + seed % 2)]
    beams = [beams_of(lacks_corners=seed % 3 == 0), beams_of(8, 30)][: len(start)]
    refiner = refiner_of(machine=machine, beams=beams)
    total_s = Tracks(start, beams, machine).least_s.sum() * random.choice([1, 1.3, 10])
    rounds = list(islice(refiner.rounds(start, total_s), 3))
    for latest in rounds:
        assert_within_limits(latest.arcs, machine, total_s)
        expected = dose_objective(dose_of(latest.arcs, beams, machine.transmission), PENALTIES)
        assert latest.objective == pytest.approx(expected, rel=1e-2)  # of squared misses: far finer in dose
    assert rounds[-1].objective < rounds[0].objective
    for arc, given, own in zip(rounds[-1].arcs, start, beams, strict=True):
        assert arc.gantry_deg[[0, -1]] == pytest.approx(given.gantry_deg[[0, -1]], abs=1e-3)
        assert arc.collimator_deg == own.collimator_deg


def test_the_slopes_by_leaves_and_mu_match_finite_differences():
    """The differences are of the reports' own dose, which shares no kernel with the optimiser."""
    random = np.random.default_rng(0)
    start = open_arc(0, 40)
    machine = Machine(transmission=0.05)
    goals = [goal_of(ORGAN, "Dmean", 5), goal_of(TARGET, "D80%", 70, at_least=True)]
    tracks = Tracks([start], [BEAMS], machine)
    sampled = refiner_of(goals, machine).dose
    shape = tracks.motion([start], 10).leaves.shape
    leaves = np.array([random.uniform(0.2, 2.5, shape[1:]), random.uniform(3.5, 5.8, shape[1:])])
    leaves[:, 3] = leaves[:, 4]  # leaves that stand still
    motion = Motion(leaves, random.uniform(8, 16, shape[1] - 1), np.full(shape[1] - 1, 100.0))
    [written] = tracks.arcs(motion)
    held = dose_of([written], transmission=0.05)[TARGET]
    held = TARGET[held >= np.sort(held)[len(held) // 5]]

    def objective(leaves, mu):
        arc = replace(written, left_mm=10 * leaves[0] - 30, right_mm=10 * leaves[1] - 30, mu=np.r_[0, np.cumsum(mu)])
        fluence = beamlet_mu(arc, BEAMS, 0.05).mu
        gy = FRACTIONS * sum(BEAMS.dose(beam, VOXELS) @ fluence[beam] for beam in range(4))
        of_goals = 3 * (gy[ORGAN].mean() - 5) ** 2 + 40 * np.sum((70 - gy[held]).clip(0) ** 2) / len(TARGET)
        return dose_objective(gy, PENALTIES) + of_goals

    shares = tracks.shares(leaves)
    fluence = tracks.beam_mu(shares, motion.mu)
    with ThreadPoolExecutor(2) as pool:
        sampled.measure(fluence, pool)
        blocks = sampled.aim(np.array([5.0, 70]), np.array([3.0, 40]))
        sampled.slope(fluence * np.float32(1.1), blocks, 1, pool)  # so that the slope must be brought up to date
        by_leaves, by_mu = tracks.slopes(motion, shares, sampled.slope(fluence, blocks, 1, pool), 0)
    for slopes, moves in ((by_leaves, (1, 0)), (by_mu, (0, 1))):
        for _ in range(10):
            step = 1e-5 * random.normal(size=slopes.shape)
            by = (step, 0) if moves[0] else (0, step)
            change = objective(leaves + by[0], motion.mu + by[1]) - objective(leaves - by[0], motion.mu - by[1])
            assert np.sum(slopes * step) == pytest.approx(change / 2, abs=1e-7 * np.linalg.norm(slopes))


def test_goals_that_the_objectives_miss_are_won_and_one_out_of_reach_is_given_up():
    *_, plain = refiner_of().rounds([open_arc()], 36)
    plain_gy = dose_of(plain.arcs)
    goals = [
        goal_of(ORGAN, "Dmean", 0.93 * plain_gy[ORGAN].mean()),
        goal_of(TARGET, "Dmin", plain_gy[TARGET].min() + 0.3, at_least=True),
        goal_of(VOXELS, "V50Gy", 0.2 * np.sum(plain_gy >= 50) + 4),
    ]
    *_, steered = refiner_of(goals).rounds([open_arc()], 36)
    values = [goal.value(dose_of(steered.arcs)[goal.voxels]) for goal in goals]
    assert [goal.is_met(value) for goal, value in zip(goals, values, strict=True)] == [True] * 3
    assert (steered.met, steered.done) == (True, 1)
    assert steered.goal_values[:2] == pytest.approx(values[:2], rel=1e-3)

    goals = [goal_of(TARGET, "D95%", 58, at_least=True), goal_of(TARGET, "Dmean", 20)]
    *_, last = refiner_of(goals).rounds([open_arc()], 36)
    assert (last.met, last.done) == (False, 1)
    assert goals[0].value(dose_of(last.arcs)[TARGET]) >= 58


def test_a_sampled_goal_is_judged_on_all_its_voxels_in_the_end():
    goal = goal_of(VOXELS, "Dmean", 50)
    *_, last = refiner_of([goal], sample_voxels=30).rounds([open_arc(0, 60)], 30, warm=True)
    assert last.goal_values == pytest.approx([dose_of(last.arcs).mean()], rel=1e-6)


def test_neither_resuming_nor_the_number_of_threads_changes_a_plan(monkeypatch):
    goals = [goal_of(ORGAN, "Dmean", 20)]
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    whole = list(islice(refiner_of(goals).rounds([open_arc()], 33), 7))
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    resumed = list(islice(refiner_of(goals).rounds([open_arc()], 33, whole[3].state), 4))
    assert all(same(*pair) for pair in zip(whole[3:], resumed, strict=True))
    assert all(np.array_equal(values, resumed[-1].state[name]) for name, values in whole[-1].state.items())
    assert not same(whole[3], whole[-1])


def test_spare_time_is_used_and_too_little_is_refused():
    refiner = refiner_of(machine=replace(preset("truebeam"), dose_rate_mu_min=300))
    short, long = (list(refiner.rounds([open_arc()], total_s, warm=True))[-1] for total_s in (30, 70))
    assert short.time_s == pytest.approx(30)
    assert 36 < long.time_s <= 70
    assert long.objective < short.objective / 10
    with pytest.raises(ValueError, match="at least 30 s"):
        next(refiner.rounds([open_arc()], 29))


@pytest.mark.parametrize("needed_s", [50, 60.5, 61, 66, 72, 73, 100, 240, 1000])
def test_the_search_finds_the_shortest_time_to_its_resolution(needed_s):
    def plan_in(start, total_s, warm):
        return Round([], total_s, 1.0, [], [max(needed_s / total_s - 1, 0)], 1.0, {})

    plans = shortest.search(plan_in, [], 60, 72)
    times_s = [plan.time_s for plan in plans]
    best = shortest.best(plans)
    assert min(times_s) >= 60
    assert len(set(times_s)) == len(times_s) <= 10
    if needed_s > max(times_s):
        assert (best.met, best.time_s) == (False, 243)
    else:
        assert max(needed_s, 60) <= best.time_s <= max(needed_s + 1, 1.016 * needed_s, 60)


def test_a_goal_out_of_reach_does_not_lengthen_the_plan_but_one_within_reach_does():
    def plan_in(start, total_s, warm):
        return Round([], total_s, 1.0, [], [0.4 - total_s / 1e4, 0.001 * (total_s < 80)], 1.0, {})

    plans = shortest.search(plan_in, [], 60, 60)
    assert [plan.time_s for plan in plans] == [60, 90, 135]
    assert shortest.best(plans).time_s == 90
