import numpy as np
import pytest

from rtalloc.arc.files.cort import read_beamlets, read_dose, read_folder, read_structure
from rtalloc.arc.maths.density import Density
from rtalloc.arc.maths.pencil_beam import beam_dose, covering_beamlets
from rtalloc.arc.maths.photon_beam import GENERIC_BEAM
from rtalloc.arc.maths.photon_dose import DoseModel

FIELD_MM = np.array([(x, y) for x in range(-45, 50, 10) for y in range(-45, 50, 10)], dtype=float)
CUBE = DoseModel(GENERIC_BEAM, Density(np.ones((40, 40, 40)), np.full(3, -100.0), np.full(3, 5.0)))


@pytest.mark.parametrize("gantry_deg", [0, 90, 180, 270])
def test_100_mu_give_1_gy_in_the_reference_field(gantry_deg):
    assert 100 * beam_dose(CUBE, np.zeros((1, 3)), gantry_deg, FIELD_MM).sum() == pytest.approx(1, rel=0.01)


def test_at_90_degrees_the_beam_comes_from_the_right_of_the_room_and_x_points_down():
    points_mm = np.array([[50.0, 25, -35], [-50, 25, -35], [0, 25, 35], [0, -25, -35]])
    near, far, above, caudal = beam_dose(CUBE, points_mm, 90, np.array([[35.0, 25]])).toarray().ravel()
    assert near > 1.5 * far > 0 and above == caudal == 0


def test_half_the_dose_is_left_at_the_edge_of_a_diverging_field():
    centre, edge = beam_dose(CUBE, np.array([[0, 0, -80.0], [54, 0, -80]]), 0, FIELD_MM).sum(axis=1)
    assert edge / centre == pytest.approx(0.5, abs=0.03)


def test_two_beamlets_are_near_the_real_ones(reference_data):
    case = read_folder(reference_data / "cort" / "prostate")
    body = read_structure(case.structure_files["BODY"], case.grid)
    points_mm = case.grid.positions_mm(body)
    water = DoseModel(GENERIC_BEAM, Density.from_voxels(points_mm, case.grid.room_step_mm))
    # These files are named one degree past the angle at which their dose lies. The kernel was fitted to the first.
    for gantry_deg in (16, 352):
        path = reference_data / "cort" / "one_beamlet" / f"Gantry{gantry_deg + 1}_Couch0_D.mat"
        real = read_dose(path, case.grid, 1).toarray()[body]
        ours = beam_dose(water, points_mm, gantry_deg, np.array([[5.0, -5]])).toarray()
        assert np.linalg.norm(ours - real) < 0.08 * np.linalg.norm(real), gantry_deg
        assert 1 < ours.sum() / real.sum() < 1.1, gantry_deg


@pytest.mark.parametrize("gantry_deg", [0, 72, 144, 216, 288])
def test_beamlets_are_those_of_the_real_tg119_beams(reference_data, gantry_deg):
    case = read_folder(reference_data / "cort" / "tg119")
    target_mm = case.grid.positions_mm(read_structure(case.structure_files["OuterTarget"], case.grid))
    ours = set(map(tuple, covering_beamlets(target_mm, gantry_deg, margin_mm=6)))
    real = set(map(tuple, read_beamlets(case.path / f"Gantry{gantry_deg}_Couch0_BEAMINFO.mat")))
    assert real <= ours and len(ours) <= len(real) + 2
