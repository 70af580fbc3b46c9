"""Whatever a file nests, as one flat mapping from names to arrays, or to lists of arrays for cells; and NumPy's files.

Large arrays are mapped, not loaded.
"""

from __future__ import annotations

import math
import struct
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torchclust._utils.errors import InputError
from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Unchecked
from torchclust.data._arrays import plain_column
from torchclust.data._binning import LazyMatrix

Variables = dict[str, Any]
MAPPED_BYTES = 1 << 24
DEEPEST = 64
_LARGEST_BYTES = 8 << 30


class Unread(NamedTuple):
    """Stands for a variable that cannot be used, so that the others still can."""

    reason: str


TOO_DEEP = Unread(f"is nested more than {DEEPEST} deep, which is the limit")
OBJECT = Unread("is a MATLAB string, table or other object that cannot be decoded; save it as numbers or a cellstr")
_PICKLED = Unread("holds pickled Python objects, which are never opened")


class CellGrid(list[np.ndarray]):
    """The cells of a MATLAB array that has several rows and several columns, such as units by trials."""


def too_large(size: int) -> Unread | None:
    reason = f"would unpack to {size / 2**30:,.0f} GiB; the limit is 8 GiB, unless it is saved uncompressed, as .npy"
    return Unread(reason) if size > _LARGEST_BYTES else None


def _plain(value: Unchecked) -> Unchecked:
    """A sparse matrix made dense, durations in seconds, and NumPy's fixed-width text for any other."""
    if scipy.sparse.issparse(value):
        return too_large(8 * math.prod(value.shape)) or value.toarray()
    if is_instance(value, "MatlabOpaque") and value.classname in ("string", "categorical", "table", "duration"):
        return OBJECT
    if is_instance(value, "Categorical", "Series", "Index"):
        value = np.asarray(value)
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind == "m":
        return value / np.timedelta64(1, "s")
    if value.dtype.kind == "T" or (value.dtype == object and any(isinstance(v, str | bytes) for v in value.flat)):
        words = [each if isinstance(each, str | bytes) else "" for each in value.flat]
        return plain_column(np.array(words, object)).reshape(value.shape)
    return value


def _is_array(value: Unchecked) -> bool:
    return isinstance(value, np.ndarray | LazyMatrix) and value.dtype.kind in "biufU"


def _members(value: Unchecked) -> Mapping[str, Unchecked] | None:
    """Of a struct, a table, a map or an object."""
    if is_instance(value, "DataFrame"):
        index = {} if is_instance(value.index, "RangeIndex") else {value.index.name or "row": value.index}
        return index | dict(value.items())
    if is_instance(value, "MatlabOpaque"):
        value = value.properties
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        is_single = value.size == 1
        return {key: value[key].flat[0] if is_single and value.dtype[key].hasobject else value[key] for key in fields}
    return value if isinstance(value, Mapping) else None


def flattened(name: str, given: Unchecked, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Nested names are joined by dots. Cells that hold structs or more cells go by their number from one."""
    if is_instance(given, "MatlabFunction"):
        return
    value = _plain(given) if depth <= DEEPEST else TOO_DEEP
    timed = [given]
    if (members := _members(value)) is not None:
        for key, member in members.items():
            yield from flattened(f"{name}.{key}".strip("."), member, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        timed = list(value.ravel(order="F"))
        cells = list(map(_plain, timed))
        if cells and all(map(_is_array, cells)):
            yield name, CellGrid(cells) if sum(size > 1 for size in value.shape) > 1 else cells
        else:
            for number, cell in enumerate(timed, 1):
                if getattr(cell, "size", 1):
                    yield from flattened(name if len(cells) == 1 else f"{name}.{number}", cell, depth + 1)
    elif isinstance(value, np.ndarray | LazyMatrix | Unread):
        yield name, value
    if any(getattr(getattr(each, "dtype", None), "kind", "") == "m" for each in timed):
        yield f"{name}.time_unit", np.array(["s"])


def read_npy(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError) as error:
        if "object" in str(error).lower():
            raise InputError(f"{path} {_PICKLED.reason}. Save plain numeric arrays.") from error
        raise InputError(f"{path} is cut short or is not a NumPy file. Copy or export it again.") from error


def header_of(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """An array's shape, whether it is in Fortran's order, its type, and where its values begin."""
    formats = np.lib.format
    with archive.open(entry) as member:
        try:
            is_old = formats.read_magic(member) == (1, 0)
            shape, fortran, dtype = (formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0)(member)
        except ValueError as error:
            raise zipfile.BadZipFile(f"{entry.filename} is no array") from error
        if not dtype.hasobject and math.prod(shape) * dtype.itemsize > entry.file_size - member.tell():
            raise zipfile.BadZipFile(f"{entry.filename} declares more values than it holds")
        return shape, fortran, dtype, member.tell()


def _member(path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray | Unread:
    shape, fortran, dtype, header_size = header_of(archive, entry)
    if dtype.hasobject:
        return _PICKLED
    if entry.compress_type == zipfile.ZIP_STORED and entry.file_size > MAPPED_BYTES:
        with path.open("rb") as raw:
            raw.seek(entry.header_offset + 26)  # the lengths of the local header's two variable fields
            offset = entry.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4))) + header_size
        return np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
    with archive.open(entry) as member:
        return too_large(entry.file_size) or np.lib.format.read_array(member, allow_pickle=False)


def read_npz(path: Path) -> Variables:
    with zipfile.ZipFile(path) as archive:
        entries = (entry for entry in archive.infolist() if entry.filename.endswith(".npy"))
        return dict(flattened("", {e.filename.removesuffix(".npy"): _member(path, archive, e) for e in entries}))
