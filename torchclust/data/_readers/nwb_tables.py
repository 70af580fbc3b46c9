"""NWB's tables and names, for spikes and for imaging alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Foreign
from torchclust.data._arrays import plain_column
from torchclust.data._readers.hdf5 import whole


def _path(item: Foreign) -> list[str]:
    """The module's or the container's name comes before an item's own."""
    return [] if item is None or item.parent is None else [*_path(item.parent), item.name]


def _group(item: Foreign) -> str:
    """Such as acquisition or analysis."""
    while item.parent.parent is not None:
        item = item.parent
    groups = {key: held for key, held in item.parent.fields.items() if isinstance(held, dict)}
    return next((key for key, held in groups.items() if held.get(item.name) is item), "file")


def by_name(items: Iterable[Foreign]) -> dict[str, Foreign]:
    """As ``container.name``, or with as much more of their paths as tells two apart."""
    items = list(items)
    choices = [
        [".".join(path) for path in (own[-2:], own, [_group(item), *own])] for item in items for own in [_path(item)]
    ]
    taken = Counter((level, name) for names in choices for level, name in enumerate(names))
    return {
        next((name for level, name in enumerate(names) if taken[level, name] == 1), names[-1]): item
        for names, item in zip(choices, items, strict=True)
    }


def matches(wanted: str, names: Iterable[str]) -> list[str]:
    """The names of which this is a part, or that it ends in, as a path with dots or slashes."""
    wanted = wanted.replace("/", ".").strip(".")
    return [name for name in names if f".{wanted}." in f".{name}." or wanted.endswith(f".{name}")]


def ragged(table: Foreign, name: str) -> list[np.ndarray]:
    """One array per row of a column, whether or not it has an index."""
    column = table[name]
    if hasattr(column, "target"):
        return np.split(whole(column.target.data), whole(column.data).astype(np.int64)[:-1])
    return list(whole(column.data)[:, None])


def plain_columns(table: Foreign, without: Iterable[str] = ()) -> dict[str, np.ndarray]:
    """Those with one number or word per row. An enumeration gives its words, not their codes."""
    found = {}
    for name in (name for name in table.colnames if name not in without):
        column = table[name]
        if not hasattr(column, "target") and np.shape(column.data) == np.shape(table.id.data):
            elements = getattr(column, "elements", None)
            values = whole(column.data)
            found[name] = plain_column(values if elements is None else whole(elements.data)[values])
    return found


def switched_on(series: Foreign) -> np.ndarray:
    """The (intervals, 2) seconds in which any of an IntervalSeries' intervals lasts; the last may have no end."""
    times = np.asarray(series.get_timestamps()[:], np.float64)
    is_on = np.sign(whole(series.data).astype(np.int64)).cumsum() > 0
    return np.append(times, np.inf)[np.diff(is_on, prepend=False, append=False)].reshape(-1, 2)


def trials_of(tables: dict[str, Foreign]) -> dict[str, Any]:
    """As ``events``, each table and each of its columns of times; and all its ``columns``, as table.column."""
    events = {}
    columns = {}
    for name, table in tables.items():
        own = plain_columns(table)
        if "start_time" in own and "stop_time" in own:
            events[name] = np.stack([own["start_time"], own["stop_time"]], axis=1)
        elif "timestamp" in own:
            times = own["timestamp"]
            events[name] = np.stack([times, times + own["duration"]], 1) if "duration" in own else times
        for column, values in own.items():
            columns[f"{name}.{column}"] = values
            if column.endswith(("_time", "_times")) and values.dtype.kind in "iuf":
                events[f"{name}.{column}"] = values
    return {"events": events, "columns": columns}


def trials_in(file: Foreign) -> dict[str, Any]:
    """Wherever they lie. Those in the file's own group of intervals go by their plain names."""
    items = list(file.objects.values())
    others = (item for item in items if is_instance(item, "TimeIntervals", "EventsTable"))
    found = trials_of(by_name(item for item in others if file.intervals.get(item.name) is not item) | file.intervals)
    series = by_name(item for item in items if is_instance(item, "IntervalSeries"))
    found["events"] = {name: switched_on(item) for name, item in series.items()} | found["events"]
    return found
