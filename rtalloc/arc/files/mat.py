"""MATLAB files, versions 5/7 and 7.3 (HDF5): their arrays, structs and cells, in MATLAB's axis order."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Collection, Iterator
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

_INTEGERS = {f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)}
_NUMERIC = {"double", "single", "logical", "sparse"} | _INTEGERS
_HEADER_BYTES = 128
_START_BYTES = 4096  # of a variable: they hold its class, shape and name
_OBJECT_CLASS = 17
_LISTED = 12  # variables that a message names
# Version 5's codes for the type of a part.
_MATRIX = 14
_COMPRESSED = 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}  # numbers, and UTF-8 for a name
_NESTED_TYPES = _PLAIN_TYPES | {_MATRIX, 17, 18}  # and UTF-16 and -32


@dataclass(frozen=True)
class Variable:
    """A top-level variable. `kind` is MATLAB's class, or "sparse"."""

    shape: tuple[int, ...]
    kind: str

    @property
    def numeric(self) -> bool:
        return self.kind in _NUMERIC

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape))} {self.kind}".strip()


def list_variables(path: Path) -> dict[str, Variable]:
    """Return what the file holds, without loading it."""
    with _reading(path):
        if not _is_hdf5(path):
            return {name: variable for name, variable, _ in _version5_variables(path)}
        with h5py.File(path, "r") as file:
            return {
                name: _hdf5_variable(file[name])
                for name in file
                if not name.startswith("#") and isinstance(file.get(name, getlink=True), h5py.HardLink)
            }


def describe(variables: dict[str, Variable]) -> str:
    """Say what a file holds, for a message: "flMap (15 × 13 double)"."""
    entries = [f"{name} ({variable})" for name, variable in variables.items()]
    if len(entries) > _LISTED:
        entries = [*entries[:_LISTED], "..."]
    return ", ".join(entries) or "no variables"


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


def read_nested(path: Path, name: str, fields: Collection[str]) -> Any:
    """Return a variable with its structs as lists of dicts of these fields, and its cells as object arrays."""
    with _reading(path):
        if not _is_hdf5(path):
            return _version5_nested(_version5_value(path, name, _NESTED_TYPES), fields)
        with h5py.File(path, "r") as file:
            return _hdf5_nested(path, file[name], fields)


def _read(path: Path, name: str) -> Any:
    variables = list_variables(path)
    if name not in variables or not variables[name].numeric:
        raise InputError(f"{path}: this MATLAB file has no numeric variable '{name}'. It holds {describe(variables)}.")
    with _reading(path):
        if _is_hdf5(path):
            with h5py.File(path, "r") as file:
                value = _hdf5_value(path, file[name])
        else:
            value = _version5_value(path, name, _PLAIN_TYPES)
        if value.dtype.kind not in "biuf":
            raise InputError(f"{path}: '{name}' holds complex numbers. Save real ones.")
        return _checked(value)


def _checked(value: Any) -> Any:
    if sparse.issparse(value):
        value.check_format()  # scipy's sparse routines trust the indices
        if (np.diff(value.indptr) < 0).any():  # which scipy leaves out for an empty matrix
            raise ValueError("its columns overlap")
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


def _version5_variables(path: Path) -> list[tuple[str, Variable, int]]:
    """Return each variable with its place in the file. The tags give its size before it is inflated.

    Objects of MATLAB's own classes are passed over: they have no shape, and scipy cannot list them.
    """
    size = path.stat().st_size
    variables = []
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        tag = _tag(header)
        while file.tell() < size:
            place = file.tell()
            start = file.read(_START_BYTES)
            kind, stored = tag.unpack_from(start)
            end = place + tag.size + stored
            if end > size:
                raise ValueError("it is cut short")
            start = start[: end - place]
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start[tag.size :], _START_BYTES)
            _check_expanded(path, tag.unpack_from(start)[1])
            flags, _ = tag.unpack_from(start, 2 * tag.size)
            if flags & 0xFF != _OBJECT_CLASS:
                name, shape, matlab_class = scipy.io.whosmat(io.BytesIO(header + start))[0]
                variables.append((name, Variable(tuple(shape), matlab_class), place))
            file.seek(end)
    return variables


def _version5_value(path: Path, name: str, types: set[int]) -> Any:
    """Check the variable's checksum and the types of its parts first: scipy crashes on a type that it does not know."""
    places = {listed: place for listed, _, place in _version5_variables(path)}
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        tag = _tag(header)
        file.seek(places[name])
        start = file.read(tag.size)
        kind, stored = tag.unpack(start)
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            content = header + inflater.decompress(file.read(stored), limits.MAT_EXPANDED_BYTES)
            if not inflater.eof:
                raise ValueError("a variable does not end where it should")
        else:
            content = header + start + file.read(stored)
    at = _HEADER_BYTES + 3 * tag.size  # past the variable's own tag and its flags
    while at < len(content):
        kind, stored = tag.unpack_from(content, at)
        if kind & 0xFFFF not in types:
            raise ValueError(f"'{name}' has a part of unknown type")
        has_body = not kind >> 16 and kind != _MATRIX  # a small part lies inside its tag, and a matrix is more parts
        at += tag.size + (stored + -stored % 8 if has_body else 0)
    return scipy.io.loadmat(io.BytesIO(content), spmatrix=False)[name]


def _version5_nested(value: Any, fields: Collection[str]) -> Any:
    if not isinstance(value, np.ndarray):
        return _checked(value)
    if value.dtype.names:
        keys = [key for key in value.dtype.names if key in fields]
        return [{key: _version5_nested(entry[key], fields) for key in keys} for entry in value.ravel(order="F")]
    if value.dtype == object:
        return _cells(value, lambda cell: _version5_nested(cell, fields))
    return "".join(value.ravel()) if value.dtype.kind == "U" else value


def _cells(cells: np.ndarray, read: Callable[[Any], Any]) -> np.ndarray:
    return np.fromiter(map(read, cells.ravel()), object, cells.size).reshape(cells.shape)


def _tag(header: bytes) -> struct.Struct:
    return struct.Struct("<II" if header.endswith(b"IM") else ">II")


def _hdf5_variable(node: h5py.Group | h5py.Dataset) -> Variable:
    if "MATLAB_sparse" in node.attrs:
        return Variable((int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1), "sparse")
    is_group = isinstance(node, h5py.Group)
    kind = node.attrs.get("MATLAB_class", "struct" if is_group else "double")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if is_group:
        return Variable((), kind)
    return Variable((0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1], kind)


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


def _hdf5_nested(path: Path, node: h5py.Group | h5py.Dataset, fields: Collection[str]) -> Any:
    kind = _hdf5_variable(node).kind
    if isinstance(node, h5py.Group) and kind != "sparse":
        values = {key: _hdf5_nested(path, node[key], fields) for key in node if key in fields}
        if all("MATLAB_class" in node[key].attrs for key in values):
            return [values]
        # In an array of structs, each field is a list of references that has no class of its own.
        columns = [field.T.flat for field in values.values()]
        return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]
    value = _checked(_hdf5_value(path, node))
    if value.dtype == object:
        return _cells(value, lambda reference: _hdf5_nested(path, node.file[reference], fields))
    return "".join(map(chr, value.ravel().astype(int))) if kind == "char" else value
