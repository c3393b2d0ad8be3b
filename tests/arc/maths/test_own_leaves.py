from dataclasses import replace

import numpy as np
import pytest

from rtalloc.arc.load.machine import preset
from rtalloc.arc.maths.delivery import cut_at, lit_mu_mm2, seconds, total_seconds
from rtalloc.arc.maths.own_leaves import OwnLeaves
from rtalloc.arc.maths.projected import Descent
from rtalloc.arc.sample.lung import lung_arcs

MACHINE = preset("truebeam-hd")


def test_the_fluence_is_the_one_that_reports_count():
    arcs = lung_arcs(0, 12, step_deg=2, total_mu=100)
    leaves = OwnLeaves(arcs, MACHINE)
    motion = leaves.motion(arcs)
    ours_mu = leaves.fluence_mu(leaves.shares(motion.leaves), motion.mu)
    assert leaves.gantry_deg == pytest.approx([2, 6, 10, 10, 6, 2])
    for arc, own_mu in zip(arcs, np.split(ours_mu, 2), strict=True):
        between_leaves, between_jaws = lit_mu_mm2(cut_at(arc, np.zeros(0)), *leaves.grid)
        theirs_mu = (0.988 * between_leaves + 0.012 * between_jaws).sum(axis=0) / 2.5**2
        assert np.abs(own_mu.sum(axis=0) - theirs_mu).sum() < 0.01 * theirs_mu.sum()


def test_slopes_of_leaves_jaws_and_mu_are_those_of_finite_differences():
    random = np.random.default_rng(0)
    leaves = OwnLeaves(lung_arcs(0, 8, step_deg=2, total_mu=100), MACHINE)
    motion = leaves.motion(leaves.start)
    motion = motion._replace(leaves=motion.leaves + random.uniform(-0.3, 0.3, motion.leaves.shape))
    by_fluence = random.normal(size=(len(leaves.gantry_deg), *leaves.grid.shape)).astype(np.float32)
    by_leaves, by_mu = leaves.slopes(motion, leaves.shares(motion.leaves), by_fluence)

    def value(step, along_leaves, along_mu):
        shares = leaves.shares(motion.leaves + step * along_leaves)
        return np.sum(by_fluence * leaves.fluence_mu(shares, motion.mu + step * along_mu), dtype=float)

    for tracks in (slice(0, -2), slice(-2, -1), slice(-1, None), slice(0)):
        along_leaves = np.zeros(motion.leaves.shape)
        along_leaves[..., tracks] = np.sign(by_leaves[..., tracks])
        along_mu = np.zeros(len(by_mu)) if along_leaves.any() else np.sign(by_mu)
        difference = (value(0.004, along_leaves, along_mu) - value(-0.004, along_leaves, along_mu)) / 0.008
        assert difference == pytest.approx(np.sum(by_leaves * along_leaves) + by_mu @ along_mu, rel=0.02)


def test_any_steps_keep_the_time_the_dark_sector_and_the_jaws():
    tracking, other = lung_arcs(0, 40, step_deg=10, total_mu=400)
    dark = np.r_[0, np.cumsum(np.diff(tracking.mu) * [1, 0, 1, 1])]
    still = np.tile([[-45.0, 45.0], [-50.0, 55.0]], (len(other.mu), 1, 1))
    leaves = OwnLeaves([replace(tracking, mu=dark), replace(other, jaws_mm=still)], MACHINE)
    descent = Descent(leaves, leaves.motion(leaves.start))
    random = np.random.default_rng(1)
    for _ in range(30):
        descent.squeeze(25)
        descent.step(random.normal(size=descent.motion.leaves.shape), random.normal(size=len(descent.motion.mu)), 5)
    first, second = leaves.arcs(descent.motion)

    assert total_seconds([first, second], MACHINE) <= 25
    assert np.abs(np.diff(first.gantry_deg)).max() <= 4.2
    assert np.array_equal(np.diff(first.mu) == 0, np.repeat([False, True, False, False], 3))
    assert np.array_equal(second.jaws_mm, np.broadcast_to(still[0], second.jaws_mm.shape))
    assert np.abs(first.jaws_mm - leaves.start[0].jaws_mm).max() > 1
    assert (np.abs(first.jaws_mm) <= np.abs(tracking.jaws_mm).max(axis=0) + 1e-9).all()
    jaw_mm_s = np.abs(np.diff(first.jaws_mm, axis=0)).max(axis=(1, 2)) / seconds(first, MACHINE)
    assert jaw_mm_s.max() <= MACHINE.leaf_speed_mm_s + 1e-9
