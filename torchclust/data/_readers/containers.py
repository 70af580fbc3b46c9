"""NumPy, HDF5 and MATLAB files as one flat mapping from names to arrays, or to lists of arrays for cells.

Large arrays are mapped, not loaded.
"""

from __future__ import annotations

import copy
import math
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from torchclust._utils.errors import InputError
from torchclust._utils.types import Unchecked
from torchclust.data._binning import LazyMatrix

Variables = dict[str, Any]
_MAPPED_BYTES = 1 << 24
_DEEPEST = 12
TIME_UNITS = "time_unit", "time_units", "unit", "units"
SAMPLE_RATES = "sampling_rate", "sampling_frequency", "samplerate", "samplingrate", "srate", "fs", "sr"
_ATTRIBUTES = "bin_width", "sample_rate", *TIME_UNITS, *SAMPLE_RATES
_LARGEST_BYTES = 8 << 30


class CellGrid(list[np.ndarray]):
    """The cells of a MATLAB array that has several rows and several columns, such as units by trials."""


def _cells(cells: list[np.ndarray], shape: tuple[int, ...]) -> list[np.ndarray]:
    return CellGrid(cells) if sum(size > 1 for size in shape) > 1 else cells


def _numbered(name: str, cells: list[Unchecked]) -> list[tuple[str, Unchecked]]:
    """Cells that hold structs or more cells, by their number from one. A single one needs none."""
    return [(name if len(cells) == 1 else f"{name}.{number}", cell) for number, cell in enumerate(cells, 1)]


def with_fields(name: str, value: Unchecked) -> Iterator[tuple[str, Any]]:
    """A structured array as one variable per field."""
    fields = getattr(getattr(value, "dtype", None), "names", None)
    yield from ((f"{name}.{field}", value[field]) for field in fields) if fields else [(name, value)]


def _refuse_if_huge(name: str, size: int) -> None:
    if size > _LARGEST_BYTES:
        raise InputError(
            f"{name} would unpack to {size / 2**30:.0f} GiB; the limit is 8 GiB. "
            "Save it uncompressed, as .npy, so that it can be mapped."
        )


def read_npy(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        if "object" in str(error).lower():
            raise InputError(
                f"{path} holds pickled Python objects, which are never opened. Save plain numeric arrays."
            ) from error
        raise InputError(f"{path} is cut short or is not a NumPy file. Copy or export it again.") from error


def read_npz(path: Path) -> Variables:
    variables: Variables = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
        for entry in (entry for entry in archive.infolist() if entry.filename.endswith(".npy")):
            with archive.open(entry) as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                shape, fortran, dtype = (
                    np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                )(member)
                name = entry.filename.removesuffix(".npy")
                header_size = member.tell()
                if dtype.hasobject:
                    variables[name] = None
                elif entry.compress_type == zipfile.ZIP_STORED and entry.file_size > _MAPPED_BYTES:
                    raw.seek(entry.header_offset + 26)  # the lengths of the local header's two variable fields
                    offset = entry.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4))) + header_size
                    variables[name] = np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
                else:
                    _refuse_if_huge(f"{name} in {path}", math.prod(shape) * dtype.itemsize)
                    member.seek(0)
                    variables[name] = np.lib.format.read_array(member, allow_pickle=False)
    return dict(pair for name, value in variables.items() for pair in with_fields(name, value))


def read_mat(path: Path) -> Variables:
    """MATLAB files up to version 7."""

    def walk(name: str, value: Unchecked) -> Iterator[tuple[str, Any]]:
        if scipy.sparse.issparse(value):
            _refuse_if_huge(name, 8 * math.prod(value.shape))
            yield name, value.toarray()
        elif not isinstance(value, np.ndarray) or name.count(".") > _DEEPEST:
            return
        elif value.dtype.names:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].flat[0] if value.size == 1 else value[field])
        elif value.dtype != object:
            yield name, value
        else:
            cells = [
                cell.toarray() if scipy.sparse.issparse(cell) else np.asarray(cell) for cell in value.ravel(order="F")
            ]
            if cells and all(cell.dtype.kind in "biufU" for cell in cells):
                yield name, _cells(cells, value.shape)
            else:
                for own, cell in _numbered(name, cells):
                    yield from walk(own, cell) if cell.size else ()

    return dict(
        pair
        for name, value in scipy.io.loadmat(path).items()
        if not name.startswith("__")
        for pair in walk(name, value)
    )


def read_matlab(path: Path) -> Variables:
    return read_hdf5(path, matlab=True) if h5py.is_hdf5(path) else read_mat(path)


class _Chunked(LazyMatrix):
    """A two-dimensional HDF5 dataset that cannot be mapped, because it is chunked or compressed."""

    def __init__(self, dataset: h5py.Dataset, transposed: bool) -> None:
        self._path = dataset.file.filename
        self._name = dataset.name
        self.transposed = transposed
        self.dtype = dataset.dtype
        self.shape = dataset.shape[:: -1 if transposed else 1]

    def swapaxes(self, first: int, second: int) -> _Chunked:
        twin = copy.copy(self)
        twin.transposed = not self.transposed
        twin.shape = (self.shape[1], self.shape[0])
        return twin

    def __getitem__(self, index: tuple[slice | np.ndarray, slice]) -> np.ndarray:
        with h5py.File(self._path, "r") as file:
            return (file[self._name][index[1]].T if self.transposed else file[self._name][:, index[1]])[index[0]]


def _dataset(node: h5py.Dataset, matlab: bool) -> Unchecked:
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros(0)
    if node.attrs.get("MATLAB_class", b"") == b"char":
        return np.array(["".join(map(chr, np.ravel(node[()])))])
    if node.nbytes > _MAPPED_BYTES and node.dtype.kind in "biuf":
        if (offset := node.id.get_offset()) is not None:
            mapped = np.memmap(node.file.filename, node.dtype, "r", offset, node.shape)
            return mapped.T if matlab else mapped
        if node.ndim == 2 and min(node.shape) > 2:
            return _Chunked(node, matlab)
    _refuse_if_huge(node.name, node.nbytes)
    value = np.asarray(node.asstr()[()], dtype=str) if h5py.check_string_dtype(node.dtype) else np.asarray(node[()])
    return list(value) if value.dtype == object and value.ndim == 1 else value.T if matlab else value


def read_hdf5(path: Path, matlab: bool) -> Variables:
    """Plain HDF5, or MATLAB 7.3, whose axes are reversed and whose cells are references."""

    def walk(name: str, node: Unchecked) -> Iterator[tuple[str, Any]]:
        if node is None or name.count(".") > _DEEPEST:
            return
        yield from (
            (f"{name}.{key}".lstrip("."), np.asarray(node.attrs[key]))
            for key in node.attrs
            if key.lower() in _ATTRIBUTES
        )
        if isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            _refuse_if_huge(name, 8 * math.prod(shape))
            if "data" in node:
                yield name, scipy.sparse.csc_array((node["data"][()], node["ir"][()], node["jc"][()]), shape).toarray()
        elif isinstance(node, h5py.Group):
            for key in node:
                if not key.startswith("#") and not isinstance(node.get(key, getlink=True), h5py.ExternalLink):
                    yield from walk(f"{name}.{key}".lstrip("."), node.get(key))
        elif not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        elif h5py.check_ref_dtype(node.dtype):
            cells = [node.file[reference] for reference in np.ravel(node[()]) if reference]
            if cells and all(isinstance(cell, h5py.Dataset) and cell.dtype.kind in "biuf" for cell in cells):
                yield name, _cells([_dataset(cell, matlab) for cell in cells], node.shape)
            else:
                for own, cell in _numbered(name, cells):
                    yield from () if cell.attrs.get("MATLAB_empty", 0) else walk(own, cell)
        else:
            yield from with_fields(name, _dataset(node, matlab))

    with h5py.File(path, "r") as file:
        return dict(walk("", file))
