"""Whole fits side by side: through joblib, or on the Dask cluster that the command line names."""

from __future__ import annotations

import io
import mmap
import numbers
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Generic, TypeVar

import joblib
import numpy as np

from torchclust._utils.cluster import Cluster
from torchclust._utils.errors import InputError
from torchclust._utils.types import Unchecked

_Value = TypeVar("_Value")
_CLUSTER: ContextVar[Cluster | None] = ContextVar("cluster", default=None)


def check(n_jobs: Unchecked) -> None:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise InputError(f"n_jobs={n_jobs!r} cannot be used. Give the number of fits at a time, or -1 for all cores.")


def are_in_turn(n_jobs: int | None) -> bool:
    return _CLUSTER.get() is None and joblib.effective_n_jobs(n_jobs) == 1


def mapped(
    function: Callable[..., _Value], calls: Iterable[tuple[Any, ...]], n_jobs: int | None, in_order: bool = True
) -> Iterator[_Value]:
    """Each result as soon as it is there."""
    check(n_jobs)
    if (cluster := _CLUSTER.get()) is not None:
        return cluster.mapped(function, calls, in_order)
    try:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator" if in_order else "generator_unordered")
    except ValueError as error:
        raise InputError(
            f"This backend of joblib cannot be used ({error}). Take its default, loky, or dask."
        ) from error
    return iter(parallel(joblib.delayed(function)(*arguments) for arguments in calls))


@contextmanager
def on_cluster(scheduler: str | None) -> Iterator[None]:
    """Send the jobs to the Dask scheduler at this address, if there is one."""
    if scheduler is None:
        yield
        return
    cluster = Cluster(scheduler)
    token = _CLUSTER.set(cluster)
    try:
        yield
    finally:
        _CLUSTER.reset(token)
        cluster.client.close()


def _remapped(path: str, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], dtype: np.dtype) -> np.memmap:
    try:
        whole = np.memmap(path, np.uint8, "r")
    except OSError as error:
        raise InputError(f"A worker cannot open {path}: {error.strerror}. Put it where all workers see it.") from error
    view: Any = np.ndarray.__new__(np.memmap, shape, dtype, whole, offset, strides)
    view.__array_finalize__(whole)
    return view


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Unchecked) -> Unchecked:
        root = value
        while isinstance(root, np.ndarray) and isinstance(root.base, np.ndarray):
            root = root.base
        is_mapped = isinstance(root, np.memmap) and isinstance(root.base, mmap.mmap) and root.mode != "c"
        if not is_mapped or type(value) not in (np.ndarray, np.memmap) or not Path(root.filename or "").is_file():
            return NotImplemented
        offset = root.offset + value.ctypes.data - root.ctypes.data
        return _remapped, (str(root.filename), offset, value.shape, value.strides, value.dtype)


class Parcel(Generic[_Value]):
    """A value whose memory maps reach a worker as the names of their files, and not as copies."""

    def __init__(self, value: _Value | None, packed: bytes = b"") -> None:
        self._value = value
        self._packed = packed

    def opened(self) -> _Value:
        """To be called within the job, from where an error reaches the user."""
        return pickle.loads(self._packed) if self._value is None else self._value

    def __reduce__(self) -> tuple[type, tuple[None, bytes]]:
        buffer = io.BytesIO()
        _Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(self._value)
        return Parcel, (None, self._packed or buffer.getvalue())
