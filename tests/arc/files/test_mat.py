import itertools
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from rtalloc.arc.files.mat import describe, list_variables, read_array, read_sparse
from rtalloc.errors import InputError

MATRIX = np.array([[0, 1.5, 0, 0], [2, 0, 0, 4], [0, 3, 0, 0]])


def save_73(path, **variables):
    """Write MATLAB's HDF5 layout: a text header, reversed axes, and sparse columns as data, ir and jc."""

    def references(cells):
        hidden = file.require_group("#refs#")
        return np.array([[write(hidden, str(next(serial)), c).ref for c in row] for row in cells.T], h5py.ref_dtype)

    def write(parent, name, value):
        kind = "double"
        if not sparse.issparse(value):
            value = np.atleast_2d(value)
        if sparse.issparse(value):
            node = parent.create_group(name)
            value = value.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["data"] = value.data
                node["ir"] = value.indices.astype(np.uint64)
        elif not value.size:
            node = parent.create_dataset(name, data=np.zeros(2, np.uint64))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        elif value.dtype.names:
            node = parent.create_group(name)
            kind = "struct"
            for key in value.dtype.names:
                if value.size == 1:
                    write(node, key, value[key].item())
                else:
                    node[key] = references(value[key])
        elif value.dtype == object:
            node = parent.create_dataset(name, data=references(value))
            kind = "cell"
        elif value.dtype.kind == "U":
            node = parent.create_dataset(name, data=np.uint16([[ord(c)] for c in value.item()]))
            kind = "char"
        else:
            node = parent.create_dataset(name, data=value.T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    serial = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "5": lambda path, **variables: scipy.io.savemat(path, variables),
    "7": lambda path, **variables: scipy.io.savemat(path, variables, do_compression=True),
    "7.3": save_73,
}


@pytest.mark.parametrize("version", SAVERS)
def test_every_version_gives_the_same_arrays(tmp_path, version):
    path = tmp_path / "ü.mat"
    cube = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
    values = {"dense": MATRIX, "sparse": sparse.csc_array(MATRIX), "zero": sparse.csc_array((3, 4)), "cube": cube}
    SAVERS[version](path, **values, empty=np.zeros((0, 0)))
    for name in ("dense", "sparse"):
        assert list_variables(path)[name].shape == (3, 4)
        assert np.array_equal(read_array(path, name), MATRIX)
        assert read_sparse(path, name).dtype == np.float32
        assert np.array_equal(read_sparse(path, name).toarray(), MATRIX)
    assert np.array_equal(read_array(path, "zero"), np.zeros((3, 4)))
    assert np.array_equal(read_array(path, "cube") * 20, cube.astype(int) * 20)  # no uint8 overflow
    assert read_array(path, "empty").size == 0
    with pytest.raises(InputError, match=r"no numeric variable 'D'.*dense \(3 × 4 double\)"):
        read_sparse(path, "D")


@pytest.mark.parametrize("version", SAVERS)
def test_a_file_cut_short_is_refused(tmp_path, version):
    path = tmp_path / "a.mat"
    SAVERS[version](path, D=sparse.csc_array(MATRIX))
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 1, 25).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"a\.mat"):
            read_sparse(path, "D")


@pytest.mark.parametrize("version", ["5", "7"])
def test_any_damaged_byte_gives_an_array_or_an_input_error(tmp_path, version):
    path = tmp_path / "a.mat"
    rng = np.random.default_rng(0)
    refused = 0
    SAVERS[version](path, D=sparse.csc_array(MATRIX), x=MATRIX)
    whole = path.read_bytes()
    for at in range(124, len(whole)):
        path.write_bytes(whole[:at] + rng.bytes(1) + whole[at + 1 :])
        try:
            arrays = [read_sparse(path, "D"), read_array(path, "x")]
        except InputError:
            refused += 1
        else:  # only the compressed version has a checksum
            assert version == "5" or np.array_equal(arrays[0].toarray(), MATRIX)
    assert refused > 100


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_indices_outside_the_matrix_are_refused(tmp_path, version):
    matrix = sparse.csc_array(MATRIX)
    matrix.indices[-1] = 99
    SAVERS[version](tmp_path / "a.mat", D=matrix)
    with pytest.raises(InputError, match="damaged"):
        read_sparse(tmp_path / "a.mat", "D")


def test_columns_that_point_past_an_empty_matrix_are_refused(tmp_path):
    save_73(tmp_path / "a.mat", D=sparse.csc_array(MATRIX))
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["D/jc"][-1] = 0
    with pytest.raises(InputError, match="damaged"):
        read_array(tmp_path / "a.mat", "D")


@pytest.mark.parametrize(("value", "message"), [("text", "char"), ({"a": 1}, "struct"), (1j * MATRIX, "complex")])
def test_what_is_no_real_array_is_named(tmp_path, value, message):
    scipy.io.savemat(tmp_path / "a.mat", {"v": value})
    with pytest.raises(InputError, match=message):
        read_array(tmp_path / "a.mat", "v")


def test_huge_variables_are_refused_before_they_are_loaded(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"v": sparse.csc_array((10**9, 10))})
    with pytest.raises(InputError, match="over the limit"):
        read_array(path, "v")
    element = zlib.compress(struct.pack("<II", 14, 3 * 2**30) + bytes(100))
    path.write_bytes(path.read_bytes()[:128] + struct.pack("<II", 15, len(element)) + element)
    with pytest.raises(InputError, match="over the limit"):
        read_array(path, "v")
    with h5py.File(path, "w") as file:
        file.create_dataset("v", shape=(10**6, 10**6), dtype=float, chunks=(10, 10))
    with pytest.raises(InputError, match="over the limit"):
        read_array(path, "v")


def test_every_reference_file_is_read_or_described(reference_data):
    for path in sorted((reference_data / "cort").rglob("*.mat")):
        expected = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
        assert list(list_variables(path)) == list(expected)
        for name, value in expected.items():
            assert np.array_equal(read_array(path, name), value.toarray() if sparse.issparse(value) else value)
    other = reference_data / "mat" / "referenceDoseCalculation.mat"
    assert describe(list_variables(other)) == "refDos (struct)"
    with pytest.raises(InputError, match=r"holds refDos \(struct\)"):
        read_array(other, "refDos")
