import struct
import zlib

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from rtalloc.arc.files.anatomy import Grid
from rtalloc.arc.files.matrad import read_matrad
from rtalloc.errors import InputError
from tests.arc.files.test_mat import SAVERS


def cells(*values, columns=1):
    return np.fromiter(values, object).reshape(-1, columns)


def structs(*rows):
    return np.array([[tuple(row.values()) for row in rows]], dtype=[(key, object) for key in rows[0]])


def workspace(**beam):
    """A CT of 4 × 6 × 2 voxels of 1 mm, a dose grid of every second one in x and y, and two beams of two rays."""
    ct = {"x": np.arange(4.0), "y": np.arange(6.0), "z": np.arange(2.0)}
    dose = {"x": np.array([0.0, 2]), "y": np.array([0.0, 2, 4]), "z": ct["z"], "cubeCoordOffset": np.zeros(3)}
    rays = structs({"rayPos_bev": np.array([-5.0, 0, 0])}, {"rayPos_bev": np.array([0.0, 0, 5])})
    common = {"couchAngle": 0, "bixelWidth": 5, "radiationMode": "photons", "isoCenter": np.ones(3), "ray": rays}
    matrix = sparse.csc_array(np.arange(48.0).reshape(12, 4))
    numbers = {"beamNum": np.array([1, 1, 2, 2]), "rayNum": np.array([1, 2, 2, 1])}
    at_x2_y4_z1 = 1 + 4 + 6 * 2 + 24
    between = 2
    return {
        "cst": cells(0, "PTV", "TARGET", cells(np.array([between, at_x2_y4_z1])), columns=4),
        "stf": structs({"gantryAngle": 0} | common, {"gantryAngle": 90} | common | beam),
        "dij": structs({"ctGrid": structs(ct), "doseGrid": structs(dose), "physicalDose": cells(matrix)} | numbers),
    }


@pytest.mark.parametrize("version", SAVERS)
def test_structures_move_to_the_dose_grid_and_columns_find_their_rays(tmp_path, version):
    SAVERS[version](tmp_path / "case.mat", **workspace())
    anatomy = read_matrad(tmp_path / "case.mat", ["ptv"], mu_per_weight=2)
    assert anatomy.voxels("ptv").tolist() == [11] and anatomy.bixel_mm == 5
    assert anatomy.grid.positions_mm(anatomy.voxels("ptv")).tolist() == [[1, 0, -3]]  # left, level, and to the back
    second = anatomy.beams[1]
    assert second.gantry_deg == 90 and second.beamlets_mm.tolist() == [[0, 5], [-5, 0]]
    assert second.dose().toarray()[11].tolist() == [23, 23.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workspace(radiationMode="protons"), "photons and protons"),
        (workspace(isoCenter=np.zeros(3)), "differ in isoCenter"),
        (workspace(ray=structs({"rayPos_bev": np.zeros(3)})), "beam 2.*one column for each ray"),
        (workspace(ray=structs({"other": 1})), "'rayPos_bev' is missing"),
        ({"cst": workspace()["cst"]}, "lacks stf and dij"),
    ],
)
def test_a_faulty_workspace_is_explained(tmp_path, content, message):
    scipy.io.savemat(tmp_path / "case.mat", content)
    with pytest.raises(InputError, match=message):
        read_matrad(tmp_path / "case.mat", ["PTV"], 1)


def test_the_dose_of_a_real_workspace_lands_where_its_rays_point(reference_data):
    anatomy = read_matrad(reference_data / "mat" / "photons_testData.mat", ["Target"], 100)
    positions_mm = anatomy.grid.positions_mm(np.arange(anatomy.grid.size))
    assert positions_mm[anatomy.voxels("Target")].mean(axis=0) == pytest.approx([0, 0, 0])
    for beam, side in zip(anatomy.beams, (1, -1), strict=True):
        centres_mm = (beam.dose().T @ positions_mm) / beam.dose().sum(axis=0)[:, None]
        assert centres_mm[:, :2] * [side, 1] == pytest.approx(beam.beamlets_mm, abs=1.5)
        assert (side * centres_mm[:, 2] > 0).all()


def test_each_position_on_the_couch_is_a_rotation():
    axes = [np.array([0.0, 1]), np.array([0.0, 2]), np.array([0.0, 3])]  # to the left, the back and the head
    grid = Grid.from_dicom_axes(axes, np.ones(3))
    found = {p: grid.set_up(np.zeros(3), p).positions_mm(np.array([7]))[0] for p in ("HFS", "FFS", "HFP", "HFDL")}
    assert found["HFS"].tolist() == [1, 3, -2] and found["FFS"].tolist() == [-1, -3, -2]
    assert found["HFP"].tolist() == [-1, 3, 2] and found["HFDL"].tolist() == [-2, 3, -1]


def part(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name):
    """As MATLAB saves a string or an instance of a class: of class 17, with no dimensions."""
    numbers = part(6, struct.pack("<II", 13, 0)) + part(5, struct.pack("<ii", 1, 1)) + part(1, b"") + part(6, bytes(4))
    names = part(1, name) + part(1, b"MCOS") + part(1, b"matRad_Config")
    return part(14, part(6, struct.pack("<II", 17, 0)) + names + part(14, numbers))


@pytest.mark.parametrize("is_compressed", [False, True])
def test_an_object_in_the_workspace_is_passed_over(tmp_path, is_compressed):
    path = tmp_path / "case.mat"
    scipy.io.savemat(path, workspace(), do_compression=is_compressed)
    other = matlab_object(b"matRad_cfg")
    if is_compressed:
        other = struct.pack("<II", 15, len(zlib.compress(other))) + zlib.compress(other)
    saved = path.read_bytes()
    path.write_bytes(saved[:128] + other + saved[128:] + other)
    anatomy = read_matrad(path, ["ptv"], mu_per_weight=2)
    assert anatomy.voxels("ptv").tolist() == [11]
    assert anatomy.beams[1].dose().toarray()[11].tolist() == [23, 23.5]


def test_an_objective_in_cst_may_be_an_object(tmp_path):
    path = tmp_path / "case.mat"
    variables = workspace()
    objective = matlab_object(b"")
    stand_in = np.full((1, (len(objective) - 56) // 8), 7.0)  # of the same size in the file
    variables["cst"] = cells(*variables["cst"].flat, stand_in, columns=5)
    scipy.io.savemat(path, variables)
    saved = path.read_bytes()
    end = saved.index(stand_in.tobytes()) + stand_in.nbytes
    path.write_bytes(saved[: end - len(objective)] + objective + saved[end:])
    assert read_matrad(path, ["ptv"], mu_per_weight=2).voxels("ptv").tolist() == [11]


def test_the_synthetic_workspace_with_an_object(reference_data):
    anatomy = read_matrad(reference_data / "exports/matrad-object/w.mat", ["Target"], mu_per_weight=1)
    assert (len(anatomy.beams), len(anatomy.voxels("Target"))) == (2, 8)
    assert sum(beam.dose().sum() for beam in anatomy.beams) == pytest.approx(136.4047)
