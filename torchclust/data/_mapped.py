"""Reading large memory maps.

The pages that have been read count as the process's memory, also with a cluster's scheduler. So they are handed back at
once, and stay in the system's cache.
"""

from __future__ import annotations

import mmap

import numpy as np

from torchclust._utils.types import Matrix

_LARGE = 1 << 27  # bytes
_PAGE = 1 << 21  # the most that the system maps for one byte
_MOST_PAGES = 8


def _mapping(array: Matrix) -> mmap.mmap | None:
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) else None


def is_large(array: Matrix) -> bool:
    """Only a read-only map is sure to hold nothing but its file."""
    is_read_only = isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED")
    return is_read_only and len(_mapping(array) or ()) > _LARGE


def copied(array: Matrix, rows: slice | np.ndarray, bins: slice) -> np.ndarray:
    """``array[rows, bins]``."""
    mapping = _mapping(array)
    assert mapping is not None and isinstance(array, np.ndarray)
    stretch = np.asarray(array)[:, bins]
    rows = np.arange(len(array))[rows]
    order = np.argsort(rows)
    pages = np.cumsum(np.diff(rows[order] * abs(array.strides[0]) // _PAGE, prepend=-1) != 0)
    result = np.empty((len(rows), stretch.shape[1]), stretch.dtype)
    for some in np.split(order, np.flatnonzero(np.diff(pages // _MOST_PAGES)) + 1):
        result[some] = stretch[rows[some]]
        mapping.madvise(mmap.MADV_DONTNEED)
    return result
