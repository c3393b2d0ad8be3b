import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rtalloc.arc.files.anatomy import Grid
from rtalloc.arc.files.cort import cort_role, read_beamlets, read_cort, read_dose, read_folder, read_structure
from rtalloc.arc.files.cort_grid import read_grid
from rtalloc.arc.files.mat import list_variables
from rtalloc.arc.sample.pelvis import grid_text, write_pelvis
from rtalloc.errors import InputError

GRID = Grid(counts=(4, 3, 2), first_mm=(-10, 20, 0), step_mm=(5, -10, 2.5), isocentre_mm=(0, 10, 0))
TEXT = grid_text(GRID)


def test_voxels_count_from_one_down_the_columns(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"v": np.array([24, 1, 2, 4, 13, 2], np.uint8)})
    positions = GRID.positions_mm(read_structure(tmp_path / "a.mat", GRID))
    # The first voxel, one further back, one further left, one nearer the feet, and the last.
    assert positions.tolist() == [[-10, 0, 10], [-10, 0, 0], [-5, 0, 10], [-10, -2.5, 10], [5, -2.5, -10]]


@pytest.mark.parametrize("voxel", [0, 25, 1.5, np.nan, -1])
def test_a_voxel_off_the_grid_is_refused(tmp_path, voxel):
    scipy.io.savemat(tmp_path / "a.mat", {"v": [1, voxel]})
    with pytest.raises(InputError, match="entry 2"):
        read_structure(tmp_path / "a.mat", GRID)


@pytest.mark.parametrize(("value", "shape"), [(-1, (24, 2)), (np.nan, (24, 2)), (1e300, (24, 2)), (1, (2, 24))])
def test_an_impossible_dose_matrix_is_refused(tmp_path, value, shape):
    scipy.io.savemat(tmp_path / "a.mat", {"D": sparse.csc_array(np.full(shape, value, dtype=float))})
    with pytest.raises(InputError, match="'D'"):
        read_dose(tmp_path / "a.mat", GRID, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_grid_file_as_editors_save_it(tmp_path, encoding):
    lines = ["A title", *reversed(TEXT.upper().replace(" = ", "\t=").splitlines()), ""]
    (tmp_path / "grid").write_bytes("\r\n".join(lines).encode(encoding))
    assert read_grid(tmp_path / "grid") == GRID


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x] = 4", "x] = 4.5", "line 1.*whole number"),
        ("x] = 4", "x] = 100000000", "over the limit"),
        ("size = 0.5", "size = 0,5", "line 7.*decimal point"),
        ("size = 0.5", "size = 0", "line 7"),
        ("1 = 2", "1 = nan", "line 5"),
        ("1 = 2", "1 = 20", "outside the grid in y"),
        ("z voxel size", "x voxel size", "twice"),
        ("isocenter", "centre", "no line 'isocenter"),
        ("isocenter", " " * 70_000, "over the limit"),
    ],
    ids=range(9),
)
def test_a_faulty_grid_file_names_the_place(tmp_path, old, new, message):
    (tmp_path / "grid").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / "grid")


WORDS = st.sampled_from(["", "-", "0", "9", "e99", "e999", "inf", "nan", ",", "=", "\n", "1_0", "٣", "9" * 5000])
EDITS = st.tuples(st.integers(0, len(TEXT)), st.integers(0, 3), WORDS.map(str.encode) | st.binary(max_size=4))


@settings(max_examples=100)
@given(st.lists(EDITS, min_size=1, max_size=3))
def test_any_edit_of_the_grid_file_gives_a_grid_or_an_input_error(tmp_path, edits):
    content = TEXT.encode()
    for at, length, word in edits:
        content = content[:at] + word + content[at + length :]
    (tmp_path / "grid").write_bytes(content)
    try:
        grid = read_grid(tmp_path / "grid")
    except InputError as error:
        assert "grid" in str(error)
    else:
        assert grid.voxel_cc > 0 and np.isfinite(grid.positions_mm(np.array([0, grid.size - 1]))).all()


def test_a_folder_with_missing_parts_says_which(tmp_path):
    write_pelvis(tmp_path / "case", beams=2)
    assert [beam.gantry_deg for beam in read_folder(tmp_path / "case").beams] == [0, 180]
    assert list(read_cort(tmp_path / "case", ["femoral heads"], "BODY").structures) == ["Femoral_heads"]
    with pytest.raises(InputError, match="Name a folder inside it: case"):
        read_folder(tmp_path)
    (tmp_path / "case" / "Gantry180_Couch0_D.mat").unlink()
    with pytest.raises(InputError, match=r"Gantry180_Couch0_BEAMINFO\.mat: this beam has no D file"):
        read_folder(tmp_path / "case")


@pytest.mark.parametrize(("name", "targets"), [("prostate", ["PTV_56", "PTV_68"]), ("tg119", ["OuterTarget"])])
def test_the_real_targets_are_centred_on_the_isocentre(reference_data, name, targets):
    case = read_folder(reference_data / "cort" / name)
    voxels = np.unique(np.concatenate([read_structure(case.structure_files[n], case.grid) for n in targets]))
    assert np.abs(case.grid.positions_mm(voxels).mean(axis=0)).max() < 0.01
    assert case.beams == []


def test_the_real_prostate_lies_the_right_way_round(reference_data):
    case = read_folder(reference_data / "cort" / "prostate")
    files = case.structure_files
    centre = {name: case.grid.positions_mm(read_structure(files[name], case.grid)).mean(axis=0) for name in files}
    assert centre["Lt_femoral_head"][0] > 100 > -100 > centre["Rt_femoral_head"][0]
    assert centre["Lymph_Nodes"][1] > 0 > centre["Penile_bulb"][1]
    assert centre["Bladder"][2] > 0 > centre["Rectum"][2]


def test_every_real_file_is_known_by_its_content(reference_data):
    roles = {"VOILIST": "structure", "D": "dose matrix", "BEAMINFO": "positions", "beamletSol": "weights"}
    for path in (reference_data / "cort").glob("*/*.mat"):
        assert roles.get(path.stem.split("_")[-1], "angles") in cort_role(list_variables(path))
    assert cort_role(list_variables(reference_data / "cort" / "CORT_ProstateCase_FluenceMap2.mat")) is None


def test_real_beamlets_are_read_in_mm(reference_data):
    centres = read_beamlets(reference_data / "cort" / "tg119" / "Gantry72_Couch0_BEAMINFO.mat")
    assert centres.shape == (70, 2) and centres[[0, -1]].tolist() == [[-25, -45], [35, 45]]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cort/liver", "6 structures.*no grid file"),
        ("cort/one_beamlet", "2 dose matrices and no grid file"),
        ("cort/CORT_ProstateCase_FluenceMap2.mat", r"flMap \(15 × 13 double\), not a CORT folder"),
        ("mat/referenceDoseCalculation.mat", r"refDos \(struct\), not a CORT folder"),
        ("dicom/plans", "0 structures"),
    ],
)
def test_reference_data_that_is_no_case_is_described(reference_data, name, message):
    with pytest.raises(InputError, match=message):
        read_folder(reference_data / name)
