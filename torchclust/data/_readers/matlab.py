"""MATLAB's files, through mat-io, which also decodes strings, tables and durations."""

from __future__ import annotations

import contextlib
import math
import mmap
import struct
import warnings
import zlib
from pathlib import Path

import h5py
import scipy.io

from torchclust._utils.errors import InputError
from torchclust._utils.types import Foreign
from torchclust.data._readers import containers, hdf5
from torchclust.data._readers.containers import OBJECT, Unread, Variables

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NESTING = 1, 2, 3, 16, 17  # the classes cell, struct, object, function and opaque
_CLASS_END = 16  # a matrix's tag and its flags' tag come before the class


def _check_nesting(path: Path, data: Foreign, at: int, order: str) -> None:
    """Of one variable. The libraries recurse in compiled code, and allocate the cells that a header declares."""
    ends = [at + 8 + struct.unpack_from(order + "I", data, at + 4)[0]]
    while at < ends[0]:
        ends = [end for end in ends if end > at]
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind != _MATRIX or not size or struct.unpack_from(order + "I", data, at + 16)[0] & 255 not in _NESTING:
            at += 8 if kind >> 16 else 8 + size + -size % 8  # a small element lies within its tag
            continue
        if len(ends) > containers.DEEPEST:
            raise InputError(f"A variable of {path} {containers.TOO_DEEP.reason}. Save the recording by itself.")
        kind, length = struct.unpack_from(order + "II", data, at + 24)
        shape = struct.unpack_from(f"{order}{length // 4}i", data, at + 32) if kind == 5 else ()
        if math.prod(shape) > max(size, 1 << 20):
            raise EOFError("a variable declares more cells than it holds")
        ends.append(at + 8 + size)
        at += 8


def _check(path: Path) -> None:
    """Versions 5 to 7 are a row of elements, each of which begins with its type and its size."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
        at = _HEADER_BYTES
        while order and at < len(data):
            kind, size = struct.unpack_from(order + "II", data, at)
            if at + 8 + size > len(data) or kind not in (_MATRIX, _COMPRESSED):
                raise EOFError("a variable does not end where it should")
            if kind == _MATRIX:
                _check_nesting(path, data, at, order)
            else:
                head = zlib.decompressobj().decompress(data[at + 8 : at + 8 + min(size, 4096)], _CLASS_END + 4)
                if len(head) > _CLASS_END and struct.unpack_from(order + "I", head, _CLASS_END)[0] & 255 in _NESTING:
                    declared = 8 + struct.unpack_from(order + "I", head, 4)[0]
                    whole = zlib.decompressobj().decompress(data[at + 8 : at + 8 + size], declared)
                    _check_nesting(path, whole, 0, order)
            at += 8 + size


def _flat(content: Variables) -> Variables:
    return dict(containers.flattened("", {name: value for name, value in content.items() if name[:2] != "__"}))


def _decoded(path: Path, names: list[str] | None) -> Variables | None:
    """None where mat-io fails, as it can on an object of someone's own class."""
    import matio  # it imports pandas

    with warnings.catch_warnings(), contextlib.suppress(Exception):
        warnings.simplefilter("ignore")
        return _flat(matio.load_from_mat(path, variable_names=names))
    return None


def _without_objects(path: Path, names: list[str] | None) -> Variables:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = scipy.io.loadmat(path, variable_names=names)
    except (ValueError, TypeError, IndexError) as error:
        raise EOFError(error) from error
    objects = {name: OBJECT for name, value in content.items() if isinstance(value, scipy.io.matlab.MatlabOpaque)}
    return _flat(content | objects)


def _of_hdf5(path: Path, names: list[str] | None) -> Variables:
    """mat-io would load every array, so it gets only the variables that hold objects."""
    found = hdf5.read(path, matlab=True, names=names)
    unread = [(name.partition(".")[0], value) for name, value in found.items() if isinstance(value, Unread)]
    wanted = {top for top, why in unread if why == OBJECT} - {top for top, why in unread if why != OBJECT}
    for top in sorted(wanted):
        if decoded := _decoded(path, [top]):
            found = {name: value for name, value in found.items() if name.partition(".")[0] != top} | decoded
    return found


def read(path: Path, names: list[str] | None = None) -> Variables:
    """Only the variables with these ``names``, if any are given."""
    if h5py.is_hdf5(path):
        return _of_hdf5(path, names)
    _check(path)
    found = _decoded(path, names)
    return _without_objects(path, names) if found is None else found
