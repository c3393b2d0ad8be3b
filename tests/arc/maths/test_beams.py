import numpy as np
import pytest
from scipy import sparse

from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.model import Trajectory


def beams_at(angles, bixels=None):
    """Beams on a 1 × 4 map, with random doses to 5 voxels."""
    bixels = bixels or [np.arange(4)] * len(angles)
    rng = np.random.default_rng(0)
    doses = [rng.random((5, len(own))).astype(np.float32) for own in bixels]
    return Beams(np.array(angles, float), 10.0, (1, 4), bixels, lambda b, voxels: sparse.csr_array(doses[b][voxels]))


@pytest.mark.parametrize("borders", [[-180, -100, 30, 180], [400, 350, 200]])
def test_shares_are_those_of_stepping_to_the_nearest_beam(borders):
    angles = np.array([350, 10, 95, 200, -60])
    for start, stop, shares in zip(
        borders, borders[1:], beams_at(angles).angle_shares(np.array(borders)), strict=False
    ):
        nearest = np.abs((np.linspace(start, stop, 20_000)[:, None] - angles + 180) % 360 - 180).argmin(axis=1)
        assert shares == pytest.approx(np.bincount(nearest, minlength=5) / 20_000, abs=1e-3)


def test_180_beams_merge_into_36_segments_that_share_their_border_beams():
    shares = beams_at(range(0, 360, 2)).angle_shares(np.linspace(-180, 180, 37))
    assert shares[0, 90:96] == pytest.approx([0.1, 0.2, 0.2, 0.2, 0.2, 0.1])
    assert shares.sum(axis=0) == pytest.approx(np.full(180, 0.2))


def test_merged_matrices_give_the_dose_of_the_separate_beams():
    beams = beams_at([0, 90, 180, 270], [np.array(own) for own in ([2, 0, 1], [1, 2], [1, 3], [3, 2, 1, 0])])
    borders = np.array([0.0, 90, 300])
    voxels = np.array([0, 2, 3])
    is_open = beams.open_bixels(borders)
    assert is_open.reshape(2, 4).tolist() == [[True, True, True, False], [True] * 4]
    fluence = np.random.default_rng(1).random(is_open.shape) * is_open
    mu = beams.ideal_mu(borders, fluence)
    assert mu.sum(axis=0) == pytest.approx(fluence.sum(axis=0).ravel())
    merged = sparse.hstack(list(beams.segment_doses(borders, voxels)))
    assert merged.dtype == np.float32
    assert merged @ fluence[is_open] == pytest.approx(beams.total_doses(mu[None], voxels)[:, 0], rel=1e-5)


def test_a_sweep_gives_each_beam_the_bixels_that_are_open_at_its_angle():
    sweep = Trajectory(np.array([0.0, 4]), np.array([0.0, 30]), np.array([[-20.0], [10]]), np.array([[-10.0], [20]]))
    mu, uncounted = beams_at([0, 10, 20, 30, 180]).delivered_mu(np.array([0.0, 30]), [sweep])
    time = (np.arange(3000) + 0.5) / 3000
    open_share = np.clip(1 - np.abs(3 * time[:, None] - np.arange(4)), 0, 1)
    expected = [open_share[np.round(3 * time) == beam].sum(axis=0) * 30 / 3000 for beam in range(5)]
    assert mu == pytest.approx(np.array(expected), abs=0.1)
    assert uncounted == pytest.approx(0)


def test_fluence_outside_every_beamlet_is_reported():
    wide = Trajectory(np.array([0.0, 1]), np.array([0.0, 10]), np.full((2, 1), -20.0), np.full((2, 1), 20.0))
    mu, uncounted = beams_at([0, 10], [np.arange(3), np.arange(2)]).delivered_mu(np.array([0.0, 10]), [wide])
    assert mu == pytest.approx(np.array([[5, 5, 10, 0], [5, 5, 0, 0]]))
    assert uncounted == pytest.approx(0.25)
