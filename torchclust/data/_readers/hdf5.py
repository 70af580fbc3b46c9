"""Plain HDF5, and MATLAB 7.3, whose axes are reversed and whose cells are references. Large arrays stay on disk."""

from __future__ import annotations

import copy
import math
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse

from torchclust._utils.errors import InputError
from torchclust._utils.types import Foreign, Unchecked
from torchclust.data._binning import LazyMatrix
from torchclust.data._readers import clock, containers
from torchclust.data._readers.containers import Unread, Variables

_ATTRIBUTES = "bin_width", *clock.TIME_UNITS, *clock.SAMPLE_RATES, *clock.FRAME_RATES
_MOST_VISITS = 4
_HOLLOW_BYTES = 1 << 30
_MOST_PACKING = 2000  # gzip packs nothing but zeros by half of that


class Chunked(LazyMatrix):
    """A two-dimensional dataset that cannot be mapped, because it is chunked or compressed."""

    def __init__(self, dataset: h5py.Dataset, transposed: bool) -> None:
        self._path = dataset.file.filename
        self._name = dataset.name
        self.transposed = transposed
        self.dtype = dataset.dtype
        self.shape = dataset.shape[:: -1 if transposed else 1]

    def swapaxes(self, first: int, second: int) -> Chunked:
        twin = copy.copy(self)
        twin.transposed = not self.transposed
        twin.shape = (self.shape[1], self.shape[0])
        return twin

    def __getitem__(self, index: tuple[slice | np.ndarray, slice]) -> np.ndarray:
        rows, bins = index if isinstance(index[0], slice) else (slice(None), index[1])
        with h5py.File(self._path, "r") as file:
            values = file[self._name][bins, rows].T if self.transposed else file[self._name][rows, bins]
        return values if isinstance(index[0], slice) else values[index[0]]


def _size(node: h5py.Dataset) -> int:
    return math.prod(node.shape) * node.dtype.itemsize


def _hollow(node: h5py.Dataset) -> Unread | None:
    """HDF5 lets a small file declare any number of values that it does not hold."""
    size = _size(node)
    if size <= max(_HOLLOW_BYTES, _MOST_PACKING * node.file.id.get_filesize()):
        return None
    return Unread(f"declares {size / 2**30:,.0f} GiB of values; the limit is {_MOST_PACKING:,} times the file's size")


def whole(data: Foreign) -> np.ndarray:
    """All values of a dataset, or of whatever else pynwb holds in its place."""
    if isinstance(data, h5py.Dataset) and (problem := _hollow(data) or containers.too_large(_size(data))):
        raise InputError(f"{data.name} in {data.file.filename} {problem.reason}. Export the part that you need.")
    return np.asarray(data[:])


def _characters(node: h5py.Dataset) -> np.ndarray:
    """A row of text for each row of the matrix."""
    rows = np.asarray(node[()]).reshape(-1, node.shape[-1] if node.ndim > 1 else 1).T
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows])


def _array(node: h5py.Dataset, matlab: bool) -> Unchecked:
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros(0)
    if _size(node) > containers.MAPPED_BYTES and node.dtype.kind in "biuf" and not _hollow(node):
        if (offset := node.id.get_offset()) is not None:
            mapped = np.memmap(node.file.filename, node.dtype, "r", offset, node.shape)
            return mapped.T if matlab else mapped
        if node.ndim == 2 and min(node.shape) > 2:
            return Chunked(node, matlab)
    if problem := _hollow(node) or containers.too_large(_size(node)):
        return problem
    if node.attrs.get("MATLAB_class", b"") == b"char":
        return _characters(node)
    try:
        value = np.asarray(node[()], node.dtype)
    except (OSError, TypeError):
        pipeline = node.id.get_create_plist()
        codes = [pipeline.get_filter(number)[0] for number in range(pipeline.get_nfilters())]
        if all(map(h5py.h5z.filter_avail, codes)):
            raise
        return Unread("is compressed by a plug-in of HDF5; import hdf5plugin first, or save it with gzip")
    return value.T if matlab else value


def _sparse(node: h5py.Group) -> Unchecked:
    shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if "data" not in node or node["data"].dtype.names:  # all zero, or complex
        return None
    return scipy.sparse.csc_array(tuple(whole(node[part]) for part in ("data", "ir", "jc")), shape)


def _nests(node: Foreign) -> bool:
    return isinstance(node, h5py.Group) or bool(h5py.check_ref_dtype(node.dtype))


class _Walk:
    """Links may lead in circles, or to one group by countless ways."""

    def __init__(self, matlab: bool) -> None:
        self._matlab = matlab
        self._above: list[object] = []
        self._visits: Counter[object] = Counter()

    def value(self, node: Foreign, depth: int) -> Unchecked:
        if not isinstance(node, h5py.Group | h5py.Dataset):
            return None
        if depth > containers.DEEPEST:
            return containers.TOO_DEEP
        if node.attrs.get("MATLAB_class", b"") == b"function_handle":
            return None
        if "MATLAB_object_decode" in node.attrs:
            return containers.OBJECT
        self._visits[node.id] += 1
        if node.id in self._above or (self._visits[node.id] > _MOST_VISITS and _nests(node)):
            return None
        self._above.append(node.id)
        try:
            return self._content(node, depth)
        except TypeError:
            return Unread("has a type that NumPy does not know")
        finally:
            self._above.pop()

    def _content(self, node: Foreign, depth: int) -> Unchecked:
        if "MATLAB_sparse" in node.attrs:
            return _sparse(node)
        if not _nests(node):
            return None if node.shape is None else _array(node, self._matlab)
        if isinstance(node, h5py.Group):
            keys = (key for key in node if not isinstance(node.get(key, getlink=True), h5py.ExternalLink))
            members = {key: self._member(node.get(key), depth + 1) for key in keys if not str(key).startswith("#")}
            return _attributes(node) | members
        if problem := _hollow(node):
            return problem
        references = np.asarray(node[()]).T
        cells = np.empty(references.shape, object)
        for index, reference in np.ndenumerate(references):
            cells[index] = self.value(node.file[reference], depth + 1) if reference else np.zeros(0)
        return cells

    def _member(self, node: Foreign, depth: int) -> Unchecked:
        value = self.value(node, depth)
        stated = _attributes(node) if isinstance(node, h5py.Dataset) else {}
        return {"": value, **stated} if stated else value


def _attributes(node: Foreign) -> Variables:
    return {key: np.asarray(node.attrs[key]) for key in node.attrs if key.lower() in _ATTRIBUTES}


def read(path: Path, matlab: bool = False, names: list[str] | None = None) -> Variables:
    """Only the variables with these ``names``, if any are given."""
    walk = _Walk(matlab)
    with h5py.File(path, "r") as file:
        found = walk.value(file, 0) if names is None else {name: walk.value(file.get(name), 1) for name in names}
    return dict(containers.flattened("", found))
