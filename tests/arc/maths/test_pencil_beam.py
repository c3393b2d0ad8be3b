import numpy as np
import pytest

from rtalloc.arc.files.cort import read_beamlets, read_folder, read_structure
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


@pytest.mark.parametrize("gantry_deg", [0, 72, 144, 216, 288])
def test_beamlets_are_those_of_the_real_tg119_beams(reference_data, gantry_deg):
    case = read_folder(reference_data / "cort" / "tg119")
    target_mm = case.grid.positions_mm(read_structure(case.structure_files["OuterTarget"], case.grid))
    ours = set(map(tuple, covering_beamlets(target_mm, gantry_deg, margin_mm=6)))
    real = set(map(tuple, read_beamlets(case.path / f"Gantry{gantry_deg}_Couch0_BEAMINFO.mat")))
    assert real <= ours and len(ours) <= len(real) + 2
