"""Tilted contours, turned grids and gradients in any direction, against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtalloc.dose import Dvh
from rtalloc.errors import InputError
from rtalloc.formats.dicom.patient import read_structures
from tests.formats.dicom.exports import Export, X, Y, Z, box, circle, mean, photon_gy, prism, proton_gy

pytestmark = pytest.mark.usefixtures("notices")

TURNS = {
    "0.05° about z": (0, 0, 0.05),
    "0.5° about x": (0.5, 0, 0),
    "oblique": (20, -30, 40),
    "coronal": (90, 0, 0),
    "sagittal": (0, 90, 0),
}


def rotation(name):
    return Rotation.from_euler("xyz", TURNS[name], degrees=True)


def turn_grid(export, name, field, turn):
    dose = export.add_dose(name, name, lambda *xyz: field(*np.tensordot(turn.as_matrix(), xyz, 1)))
    dose.ImagePositionPatient = turn.apply([X[0], Y[0], Z[0]]).round(6).tolist()
    dose.ImageOrientationPatient = turn.apply(np.eye(3)[:2]).ravel().round(9).tolist()


@pytest.mark.parametrize("name", ["0.5° about x", "oblique", "coronal"])
def test_tilted_contours_are_slabs_along_their_own_normal(name, tmp_path, notices):
    turn = rotation(name)
    loops = box(-8, 12, -10, 10) + box(-3, 7, -5, 5) + box(-19, -15, -2, 2, [0, 2])
    structures = {"A": list(map(turn.apply, loops)), "Body": box(-30, 30, -25, 25, np.arange(-24, 25, 2.0))}
    patient = Export(structures).read(tmp_path)
    samples, rest = patient.sample("A"), patient.sample("Body - A")
    centre_mm = turn.apply(np.average([(2, 0, 0), (-17, 0, 1)], axis=0, weights=[6.6, 0.064]))
    assert samples.total_cc == pytest.approx(6.664, rel=1e-4)
    assert mean(samples, "photon") == pytest.approx(photon_gy(*centre_mm), rel=1e-4)
    assert 150 - rest.total_cc == pytest.approx(6.664, rel=0.015)
    assert mean(rest, "proton") == pytest.approx(proton_gy(*centre_mm * -6.664 / (150 - 6.664)), rel=1e-4)
    assert patient.slice("A", ["A"]).outlines["A"]
    assert not notices


def test_a_small_tilted_contour_takes_its_thickness_from_the_others(tmp_path, notices):
    structures = {"A": prism(circle(3, points=4), [0]), "Body": prism(circle(20), np.arange(-4, 4, 0.5))}
    rounded = {name: [rotation("oblique").apply(loop).round(2) for loop in loops] for name, loops in structures.items()}
    patient = Export(rounded).read(tmp_path)
    assert (patient.sample("A").total_cc, notices) == (pytest.approx(0.009, rel=0.01), [])


@pytest.mark.parametrize("name", TURNS)
def test_a_turned_grid_is_read_like_any_other(name, tmp_path):
    export = Export()
    turn_grid(export, "photon", photon_gy, rotation(name))
    patient = export.read(tmp_path)
    samples, plane = patient.sample("GTV"), patient.slice("GTV", [])
    assert (samples.covered, mean(samples, "photon")) == pytest.approx((1, photon_gy(-10, 10, 3)), rel=1e-4)
    middle = np.ix_(abs(plane.y_mm) < 15, abs(plane.x_mm) < 15)
    assert plane.photon_gy[middle] == pytest.approx(photon_gy(plane.x_mm, plane.y_mm[:, None], 3)[middle], abs=2e-3)


def test_the_share_outside_a_turned_grid_is_measured(tmp_path):
    turn = Rotation.from_euler("z", 30, degrees=True)
    export = Export({"A": list(map(turn.apply, box(31.5, 51.5, -5, 5)))})  # the grid's face is at 46.5
    turn_grid(export, "photon", photon_gy, turn)
    del export.files["proton"]
    assert export.read(tmp_path, need_both=False, min_covered=0).sample("A").covered == pytest.approx(0.75, abs=0.003)


def test_masks_need_no_dose(tmp_path):
    turn = rotation("oblique")
    Export({"A": list(map(turn.apply, box(-8, 12, -10, 10) + box(-3, 7, -5, 5)))}).write(tmp_path)
    lattice = np.arange(-20, 20, 1.01), np.arange(20, -20, -1.3), np.arange(-20, 20, 1.7)
    points_mm = np.stack(np.meshgrid(*lattice[::-1], indexing="ij")[::-1], axis=-1)
    own_mm = np.abs(points_mm @ turn.as_matrix() - [2, 0, 0])
    expected = (own_mm < [10, 10, 11]).all(axis=-1) & (own_mm[..., :2] > 5).any(axis=-1)
    for path in (tmp_path, tmp_path / "rs"):
        structures = read_structures(path)
        np.testing.assert_array_equal(structures.mask("A", *lattice), expected)
        assert (np.clip(points_mm[expected], *structures.bounds_mm("A")) == points_mm[expected]).all()
    with pytest.raises(InputError, match="no RT Structure Set"):
        read_structures(tmp_path / "photon")


RADII = {"sphere": lambda h: np.sqrt(1 - h**2), "rod": lambda h: 1 + 0 * h, "cone": lambda h: (1 - h) / 2}
SHARES = np.array([0.98, 0.95, 0.8, 0.5, 0.3, 0.05, 0.02])


def exact_depths_mm(shape, size_mm, direction):
    """Along the gradient, how far from the centre each share of the smooth solid begins: by circular segments."""
    heights = (np.arange(-1000, 1000) + 0.5) / 1000
    radii, across = size_mm * RADII[shape](heights), max(np.hypot(*direction[:2]), 1e-9)
    depths_mm = np.linspace(1.5, -1.5, 400) * size_mm
    cut = np.clip((depths_mm[:, None] - direction[2] * heights * size_mm) / (across * radii), -1, 1)
    beyond = (radii**2 * (np.arccos(cut) - cut * np.sqrt(1 - cut**2))).sum(axis=1)
    return np.interp(SHARES, beyond / beyond[-1], depths_mm), beyond[-1] * size_mm / 1e6


@pytest.mark.parametrize("direction", [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 2, 3)], ids=str)
@pytest.mark.parametrize(("size_mm", "voxel_mm"), [(12, 3.0), (40, 2.5)])
def test_a_dvh_has_no_steps_in_any_gradient(direction, size_mm, voxel_mm, tmp_path):
    direction, centre_mm = np.array(direction) / np.linalg.norm(direction), np.array([0.3, -1.1, 0])
    planes = (np.arange(-20, 20) + 0.5) / 20

    def gradient(*xyz):
        return 100 + np.tensordot(direction, xyz, 1)

    structures = {
        shape: [prism(circle(size_mm * radius(h), *centre_mm[:2]), [size_mm * h])[0] for h in planes]
        for shape, radius in RADII.items()
    }
    patient = Export(structures, gradient, gradient, [np.arange(-45, 46, voxel_mm)] * 3).read(tmp_path)
    for shape in RADII:
        samples, (depths_mm, volume_cc) = patient.sample(shape), exact_depths_mm(shape, size_mm, direction)
        dvh, doses_gy = Dvh(samples.photon_gy, samples.volume_cc), gradient(*centre_mm) + depths_mm
        assert samples.total_cc == pytest.approx(volume_cc, rel=0.002)
        assert dvh.hottest_gy(SHARES * dvh.total_cc) == pytest.approx(doses_gy, abs=0.1)  # 1 Gy/mm
        assert dvh.reaching_cc(doses_gy) / dvh.total_cc == pytest.approx(SHARES, abs=0.003)
