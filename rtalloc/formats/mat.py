"""MATLAB files, versions 5/7 and 7.3 (HDF5): their numeric arrays, dense and sparse, in MATLAB's axis order."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from scipy import sparse

from rtalloc import limits
from rtalloc.errors import InputError

_NUMERIC = {"double", "single", "logical", "sparse"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_HEADER_BYTES = 128
_COMPRESSED = 15


@dataclass(frozen=True)
class Variable:
    """A top-level variable. `kind` is MATLAB's class, or "sparse"."""

    shape: tuple[int, ...]
    kind: str

    @property
    def numeric(self) -> bool:
        return self.kind in _NUMERIC


def list_variables(path: Path) -> dict[str, Variable]:
    """Return what the file holds, without loading it."""
    with _reading(path):
        if not _is_hdf5(path):
            _check_elements(path)
            return {name: Variable(tuple(shape), kind) for name, shape, kind in scipy.io.whosmat(str(path))}
        with h5py.File(path, "r") as file:
            names = [n for n in file if not n.startswith("#") and isinstance(file.get(n, getlink=True), h5py.HardLink)]
            return {name: _hdf5_variable(file[name]) for name in names}


def describe(variables: dict[str, Variable]) -> str:
    """Say what a file holds, for a message: "flMap (15 × 13 double)"."""
    listed = [f"{name} ({' '.join([' × '.join(map(str, v.shape)), v.kind]).strip()})" for name, v in variables.items()]
    return ", ".join(listed[:12]) + (", ..." if len(listed) > 12 else "") if listed else "no variables"


def read_array(path: Path, name: str) -> np.ndarray:
    """Return a variable as a dense float64 array, whatever type MATLAB chose to store it in."""
    value = _read(path, name)
    _check_expanded(path, 8 * math.prod(value.shape))
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


def read_sparse(path: Path, name: str) -> sparse.csc_array:
    """Return a matrix, stored sparse or dense, as float32 columns."""
    value = _read(path, name)
    if value.ndim != 2:
        raise InputError(f"{path}: '{name}' has {value.ndim} dimensions. Save it as a matrix.")
    with np.errstate(over="ignore"):  # what overflows becomes inf, which the caller checks for
        return sparse.csc_array(value, dtype=np.float32)


def _read(path: Path, name: str) -> Any:
    variables = list_variables(path)
    if name not in variables or not variables[name].numeric:
        raise InputError(f"{path}: this MATLAB file has no numeric variable '{name}'. It holds {describe(variables)}.")
    with _reading(path):
        if _is_hdf5(path):
            with h5py.File(path, "r") as file:
                value = _hdf5_value(path, file[name])
        else:
            value = scipy.io.loadmat(str(path), variable_names=[name], spmatrix=False)[name]
        if value.dtype.kind not in "biuf":
            raise InputError(f"{path}: '{name}' holds complex numbers. Save real ones.")
        if sparse.issparse(value):
            value.check_format()  # scipy's sparse routines trust the indices
        return value


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which the libraries fail on a damaged file into one input error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be opened ({error.strerror}). Check the path.") from None
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it. Save a smaller array.") from None
    except Exception as error:
        reason = str(error)[:120] or type(error).__name__
        raise InputError(f"{path}: this MATLAB file is damaged ({reason}). Copy or save it again.") from None


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return False
    if h5py.is_hdf5(path):
        return True
    raise InputError(f"{path}: this is no MATLAB file of version 5, 7 or 7.3. Save it with save(..., '-v7').")


def _check_expanded(path: Path, size: float) -> None:
    limits.require_within(size, limits.MAT_EXPANDED_BYTES, f"{path}, bytes in one variable", "Save a smaller array.")


def _check_elements(path: Path) -> None:
    """Walk the tags of a version 5/7 file, which give each variable's size before it is inflated."""
    size = path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        while file.tell() < size:
            kind, stored = tag.unpack(file.read(tag.size))
            end = file.tell() + stored
            if end > size:
                raise ValueError("it is cut short")
            if kind == _COMPRESSED:
                _, stored = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            _check_expanded(path, stored)
            file.seek(end)


def _hdf5_variable(node: h5py.Group | h5py.Dataset) -> Variable:
    if "MATLAB_sparse" in node.attrs:
        return Variable((int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1), "sparse")
    is_group = isinstance(node, h5py.Group)
    kind = node.attrs.get("MATLAB_class", "struct" if is_group else "double")
    shape = () if is_group else (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
    return Variable(shape, kind.decode() if isinstance(kind, bytes) else str(kind))


def _hdf5_value(path: Path, node: h5py.Group | h5py.Dataset) -> Any:
    def load(dataset: h5py.Dataset) -> np.ndarray:
        _check_expanded(path, math.prod(dataset.shape) * dataset.dtype.itemsize)
        if dataset.external or dataset.is_virtual or dataset.file != node.file:
            raise ValueError("its values lie in another file")
        return np.asarray(dataset[()])

    variable = _hdf5_variable(node)
    if variable.kind != "sparse":
        return np.zeros((0, 0)) if 0 in variable.shape else load(node).T
    if "data" not in node:  # MATLAB leaves out the values of an all-zero matrix
        return sparse.csc_array(variable.shape)
    data, rows, starts = (load(node[key]).ravel() for key in ("data", "ir", "jc"))
    return sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=variable.shape)
