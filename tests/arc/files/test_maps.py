import io
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io

from rtalloc.arc.files.map_file import maps_bytes
from rtalloc.arc.files.maps import read_maps
from rtalloc.errors import InputError
from rtalloc.notices import gathered

FLUENCE = np.arange(24).reshape(2, 3, 4) / 2
GEOMETRY = {"gantry_start_deg": [340, 350], "gantry_stop_deg": [350, 0], "bixel_mm": 5}


@pytest.fixture(autouse=True)
def notices():
    with gathered() as found:
        yield found


def npz(folder, **arrays):
    np.savez(folder / "maps.npz", **arrays)
    return [folder / "maps.npz"]


def test_npz_and_mat_bring_their_geometry(tmp_path, notices):
    scipy.io.savemat(tmp_path / "maps.mat", {"fluence_mu": FLUENCE, **GEOMETRY})
    for paths in (npz(tmp_path, fluence_mu=FLUENCE, **GEOMETRY), [tmp_path / "maps.mat"]):
        maps = read_maps(paths)
        assert np.array_equal(maps.fluence_mu, FLUENCE)
        assert (maps.turn_deg.tolist(), maps.bixel_mm, notices) == ([10, 10], 5, [])
    (tmp_path / "again.npz").write_bytes(maps_bytes(maps))
    assert read_maps([tmp_path / "again.npz"]).gantry_stop_deg.tolist() == [350, 360]


def test_an_anticlockwise_arc_passes_zero_the_short_way(tmp_path):
    maps = read_maps(npz(tmp_path, fluence_mu=FLUENCE, gantry_start_deg=[10, 0], gantry_stop_deg=[0, 350]), bixel_mm=5)
    assert maps.turn_deg.tolist() == [-10, -10]


def test_sheets_give_the_same_maps(tmp_path, notices):
    book = openpyxl.Workbook()
    for index, map_mu in enumerate(FLUENCE):
        sheet = book.create_sheet()
        sheet.append(["Fluence in MU"])
        for row in map_mu.tolist():
            sheet.append(row)
        text = "\r\n".join(";".join(str(mu).replace(".", ",") for mu in row) for row in map_mu)
        (tmp_path / f"{index}.csv").write_text(text, encoding="utf-16")
    book.save(tmp_path / "maps.xlsx")
    from_text = read_maps([tmp_path / "0.csv", tmp_path / "1.csv"], bixel_mm=5, first_angle_deg=90, segment_deg=-4)
    assert not notices
    from_book = read_maps([tmp_path / "maps.xlsx"], bixel_mm=5, segment_deg=4)
    assert np.array_equal(from_book.fluence_mu, FLUENCE) and np.array_equal(from_text.fluence_mu, FLUENCE)
    assert from_text.gantry_stop_deg.tolist() == [86, 82]


@pytest.mark.parametrize(
    ("keys", "asked"),
    [({}, ["bixel_mm", "segment_deg"]), ({"bixel_mm": 5}, ["segment_deg"]), ({"segment_deg": 4}, ["bixel_mm"])],
)
def test_geometry_that_no_file_gives_is_asked_for(tmp_path, keys, asked):
    with pytest.raises(InputError, match=r"maps\.npz does not give") as refusal:
        read_maps(npz(tmp_path, fluence_mu=FLUENCE), **keys)
    assert str(refusal.value).split("`")[1::2] == asked


def test_a_stack_with_another_name_needs_its_axis(tmp_path):
    path = tmp_path / "maps.mat"
    scipy.io.savemat(path, {"F": np.moveaxis(FLUENCE, 0, -1)})
    with pytest.raises(InputError, match="segment_axis"):
        read_maps([path])
    assert np.array_equal(read_maps([path], segment_axis="last", bixel_mm=5, segment_deg=4).fluence_mu, FLUENCE)


def test_a_single_leaf_pair_may_have_any_name(tmp_path):
    path = tmp_path / "row.mat"
    scipy.io.savemat(path, {"row": FLUENCE[0, :1], "bixel_mm": 5})
    assert np.array_equal(read_maps([path], segment_deg=4).fluence_mu, FLUENCE[:1, :1])


def test_a_folder_and_a_bare_array_are_told_what_to_give(tmp_path):
    np.save(tmp_path / "maps.npy", FLUENCE)
    for path, message in ((tmp_path, "as `cort`"), (tmp_path / "maps.npy", "numpy.savez")):
        with pytest.raises(InputError, match=message):
            read_maps([path])


@pytest.mark.parametrize(("value", "fault"), [(-1, "negative"), (np.nan, "not a number"), (np.inf, "too large")])
def test_bad_fluence_is_named_by_its_place(tmp_path, value, fault):
    fluence_mu = FLUENCE.copy()
    fluence_mu[1, 2, 0] = value
    with pytest.raises(InputError, match=rf"maps\.npz, segment 2, row 3, column 1: the fluence is {fault}"):
        read_maps(npz(tmp_path, fluence_mu=fluence_mu))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": FLUENCE, "b": FLUENCE}, "map_variable"),
        ({"fluence_mu": np.zeros((0, 3, 3))}, r"shape \(0, 3, 3\)"),
        ({"fluence_mu": np.array([["a", "b"]])}, "Give numbers"),
        ({"fluence_mu": np.array([[None, 1]])}, "cannot be read as npz"),
        ({"fluence_mu": FLUENCE, "gantry_start_deg": [0, 1]}, "Give both"),
        ({"fluence_mu": FLUENCE, **GEOMETRY, "gantry_stop_deg": [1, 2, 3]}, "one a map"),
        ({"fluence_mu": FLUENCE, "bixel_mm": 0}, "bixel_mm holds"),
    ],
)
def test_a_wrong_npz_is_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        read_maps(npz(tmp_path, **arrays))


def test_damaged_huge_and_unequal_files_are_refused(tmp_path):
    (path,) = npz(tmp_path, fluence_mu=FLUENCE)
    (tmp_path / "small.csv").write_text("1,2\n3,4\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"small\.csv has 2 × 2 bixels"):
        read_maps([path, tmp_path / "small.csv"])
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot be read as npz"):
        read_maps([path])
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (9999,) * 3})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fluence_mu.npy", header.getvalue())
    with pytest.raises(InputError, match="over the limit"):
        read_maps([path])


def test_real_mat_files(reference_data):
    real_map = reference_data / "cort" / "CORT_ProstateCase_FluenceMap2.mat"
    assert read_maps([real_map], bixel_mm=10, segment_deg=10).fluence_mu.shape == (1, 15, 13)
    for path in (reference_data / "cort").glob("*/*.mat"):
        with pytest.raises(InputError, match=r"is a CORT .*, not a fluence map"):
            read_maps([path])
    with pytest.raises(InputError, match="struct"):
        read_maps([reference_data / "mat" / "referenceDoseCalculation.mat"])
