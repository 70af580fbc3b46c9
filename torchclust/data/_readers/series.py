"""Signals beside the neurons, such as running speed: from a table, from variables, or from an NWB file."""

from __future__ import annotations

import re
from collections.abc import Callable
from difflib import SequenceMatcher
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Foreign
from torchclust.data._readers import clock, containers, dispatch, hdf5, layout, matlab, nwb, nwb_tables, tables
from torchclust.data._readers.common import Options
from torchclust.data._readers.headings import matching

MOST_SIGNALS = 100
_TIME = r"(^|_)(t|ts|times?|timestamps?|secs?|seconds)($|_)"
_THOUSANDS = re.compile(r"(?<=\d)[., ](?=\d{3}(\D|$))")
_NUMBERING = r"^(|index|unnamed.*|frames?(_?(no|number|index))?|samples?|bins?)$"


class Series(NamedTuple):
    values: np.ndarray  # (samples,)
    times: np.ndarray | None = None  # in seconds; None if there is a value per bin or per trial
    is_stepped: bool = False  # each value holds until the next time


Offer = dict[str, Callable[[], dict[str, Series]]]  # what a file holds, to be read when it is chosen


def by_column(name: str, values: np.ndarray, times: np.ndarray | None, parts: str = "") -> dict[str, Series]:
    """One signal or several. Time runs along the axis that is as long as the times, or else along the longer one."""
    values = np.atleast_1d(np.squeeze(values))
    if values.ndim == 2 and len(values) != (max(values.shape) if times is None else len(times)):
        values = values.T
    if values.dtype.kind not in "biuf" or values.ndim > 2 or values[:1].size > MOST_SIGNALS:
        raise InputError(f"{name} is no signal, or more than {MOST_SIGNALS}. Give one number, or a few, for each time.")
    if times is not None and len(times) != len(values):
        raise InputError(f"{name} has {len(values):,} values for {len(times):,} times. Give one for each.")
    if values.ndim == 1:
        return {name: Series(values.astype(np.float64), times)}
    suffixes = parts if len(parts) >= values.shape[1] else range(1, values.shape[1] + 1)
    return {
        f"{name}.{suffix}": Series(column.astype(np.float64), times)
        for suffix, column in zip(suffixes, values.T, strict=False)
    }


def time_among(names: list[str], where: str) -> int | None:
    """The first that is called a time, or failing that the first with such a word in its name."""
    found = matching(_TIME, names)
    plain = [index for index in found if matching(f"^{_TIME}", [names[index]])]
    if not plain and len(found) > 1:
        raise InputError(
            f"{where} has several columns of times: {listing([names[k] for k in found])}. Call one 'time'."
        )
    return next(iter(plain or found), None)


def seconds(name: str, values: np.ndarray) -> np.ndarray:
    return np.asarray(values, np.float64).ravel() / clock.in_a_second(name)


def _from_table(path: Path, decimal: str | None) -> Offer:
    table = layout.read(path, Options(decimal=decimal))
    if not table.names:
        if table.cells.shape[1] > 1 and len(table.cells) > 1:
            raise InputError(
                f"{path} has several columns and no header. Name them in its first line, the times 'time'."
            )
        return {path.stem: lambda: by_column(path.stem, table.convert(table.cells), None)}

    def numbers(index: int) -> np.ndarray:
        return table.convert(table.cells[:, [index]])[:, 0]

    def column(index: int) -> dict[str, Series]:
        return by_column(table.names[index], numbers(index), times)

    def has_numbers(index: int) -> bool:
        some = table.cells[:: 1 + len(table.cells) // 999, index]
        return any(tables.is_number(_THOUSANDS.sub("", cell)) for cell in some)

    time = time_among(table.names, str(path))
    times = None if time is None else seconds(table.names[time], numbers(time))
    others = set(range(len(table.names))) - {time, *matching(_NUMBERING, table.names)}
    return {table.names[index]: partial(column, index) for index in sorted(others) if has_numbers(index)}


def _from_variables(variables: containers.Variables) -> Offer:
    """A variable's times are those of its length; of several, the ones whose name is most like its own."""
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray) and value.size > 1}
    clocks = [name for name in arrays if matching(_TIME, [name]) and np.squeeze(arrays[name]).ndim == 1]

    def variable(name: str) -> dict[str, Series]:
        fitting = [each for each in clocks if arrays[each].size in arrays[name].shape]
        if not fitting:
            return by_column(name, arrays[name], None)
        time = max(fitting, key=lambda each: SequenceMatcher(None, each, name).find_longest_match().size)
        return by_column(name, arrays[name], seconds(time, arrays[time]))

    return {
        name: partial(variable, name) for name in arrays if name not in clocks and arrays[name].dtype.kind in "biuf"
    }


def _from_nwb(file: Foreign) -> Offer:
    def series(item: Foreign) -> dict[str, Series]:
        if is_instance(item, "IntervalSeries"):
            edges = nwb_tables.switched_on(item).ravel()
            return {item.name: Series(1.0 - np.arange(len(edges)) % 2, edges, is_stepped=True)}
        if np.prod(np.shape(item.data)[1:]) > MOST_SIGNALS or np.asarray(item.data[:1]).dtype.kind not in "biuf":
            raise InputError(f"The series {item.name} is no signal, or more than {MOST_SIGNALS}. Choose another.")
        values = hdf5.whole(item.data) * item.conversion + item.offset
        times = np.asarray(item.get_timestamps()[:], np.float64)
        return by_column(item.name, values, times, "xyz" * is_instance(item, "SpatialSeries"))

    found = nwb_tables.by_name(item for item in file.objects.values() if is_instance(item, "TimeSeries"))
    return {name: partial(series, found[name]) for name in sorted(found)}


def _chosen(offer: Offer, name: str | None, path: Path) -> dict[str, Series]:
    names = list(offer)
    if name is not None:
        names = [name] if name in offer else nwb_tables.matches(name, offer)
    if not names:
        problem = "holds no signal" if name is None else f"has no signal {name!r}"
        raise InputError(f"{path} {problem}. It offers: {listing(list(offer), 30) or 'none'}.")
    found = [offer[each]() for each in names]
    if len({key for part in found for key in part}) < sum(map(len, found)):
        raise InputError(f"{path} has several signals called {name!r}. Choose one of: {listing(names, 30)}.")
    return {key: value for part in found for key, value in part.items()}


def read(path: Path, name: str | None, decimal: str | None = None) -> dict[str, Series]:
    """The signal or the group of signals of this name; or all that the file holds."""
    with dispatch.reading(path):
        suffix = path.suffix.lower()
        if suffix == ".nwb":
            with nwb.opened(path) as file:
                offer = _from_nwb(file)
                if name is None:
                    raise InputError(
                        f"Choose a series of {path}, as {path.name}:NAME. It has: {listing(list(offer), 30)}."
                    )
                return _chosen(offer, name, path)
        if suffix == ".npy":
            offer = _from_variables(dict(containers.flattened(path.stem, containers.read_npy(path))))
        elif suffix == ".npz":
            offer = _from_variables(containers.read_npz(path))
        elif suffix == ".mat":
            offer = _from_variables(matlab.read(path))
        elif h5py.is_hdf5(path):
            offer = _from_variables(hdf5.read(path))
        else:
            offer = _from_table(path, decimal)
        return _chosen(offer, name, path)
