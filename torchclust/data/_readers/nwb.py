"""Neurodata Without Borders: the units table or the ROI series, through pynwb."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchclust._utils.errors import InputError, listing, require
from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Foreign
from torchclust.data import _labels as labels
from torchclust.data._arrays import plain_column
from torchclust.data._readers import nwb_imaging, nwb_zarr
from torchclust.data._readers.common import Binned, Options
from torchclust.data._spikes import Spikes

_STRUCTURE = {"spike_times", "obs_intervals", "electrodes", "electrode_group"}


def _ragged(table: Foreign, name: str) -> list[np.ndarray]:
    """One array per row of a column, whether or not it has an index."""
    column = table[name]
    if hasattr(column, "target"):
        return np.split(np.asarray(column.target.data[:]), np.asarray(column.data[:], dtype=np.int64)[:-1])
    return list(np.asarray(column.data[:])[:, None])


def _plain_columns(table: Foreign) -> dict[str, np.ndarray]:
    """Those with one number or word per row."""
    names = [name for name in table.colnames if name not in _STRUCTURE and not hasattr(table[name], "target")]
    return {name: plain_column(table[name].data[:]) for name in names if len(np.shape(table[name].data)) == 1}


def _metadata(file: Foreign, units: Foreign) -> dict[str, np.ndarray]:
    """The electrodes give the area only where the units have no column for it."""
    found = _plain_columns(units)
    has_area = labels.area_column(found) is not None
    rows = None
    if "electrodes" in units.colnames:
        rows = np.array([int(row[0]) if len(row) else -1 for row in _ragged(units, "electrodes")])
    elif "peak_channel_id" in found and file.electrodes is not None:  # the Allen Institute's convention
        position = {channel: row for row, channel in enumerate(file.electrodes.id.data[:].tolist())}
        rows = np.array([position.get(channel, -1) for channel in found["peak_channel_id"].tolist()])
    if rows is not None and file.electrodes is not None:
        for source, name, blank in (("location", "area", ""), ("rel_y", "depth", np.nan)):
            if source in file.electrodes.colnames and name not in found and not (has_area and name == "area"):
                column = plain_column(file.electrodes[source].data[:])
                found[name] = np.append(column, blank)[np.where(rows < len(column), rows, -1)]
    if not has_area and "area" not in found and "electrode_group" in units.colnames:
        found["area"] = plain_column([group.location for group in units["electrode_group"].data[:]])
    return dict(sorted(found.items()))


def _of_trials(file: Foreign) -> dict[str, Any]:
    """As ``events``, each interval table and each of its columns of times; and all its ``columns``, as table.column."""
    events = {}
    columns = {}
    for name, table in file.intervals.items():
        events[name] = np.stack([table["start_time"].data[:], table["stop_time"].data[:]], axis=1)
        for column, values in _plain_columns(table).items():
            columns[f"{name}.{column}"] = values
            if column.endswith(("_time", "_times")) and values.dtype.kind in "iuf":
                events[f"{name}.{column}"] = values
    return {"events": events, "columns": columns}


def _with_intervals(spikes: Spikes, units: Foreign, path: Path) -> Spikes:
    has_intervals = "obs_intervals" in units.colnames
    intervals = [part.reshape(-1, 2) for part in _ragged(units, "obs_intervals")] if has_intervals else []
    invalid = spikes.events.get("invalid_times")
    for name, parts in (("obs_intervals", intervals), ("invalid_times", [] if invalid is None else [invalid])):
        if not all(np.isfinite(part).all() and (part[:, 0] <= part[:, 1]).all() for part in parts):
            raise InputError(f"{name} in {path} holds an interval that is not finite, or runs backwards. Correct it.")
    if any(len(part) for part in intervals):
        if blank := sum(not len(part) for part in intervals):
            note = f"{blank:,} units state no obs_intervals, and count as observed throughout."
            spikes = replace(spikes, notes=(*spikes.notes, note))
        span = float(np.concatenate(intervals).min()), float(np.concatenate(intervals).max())
        spikes = replace(spikes, intervals=[part if len(part) else np.array([span]) for part in intervals], span=span)
    return replace(spikes, gaps=invalid)


def _matching(tables: dict[str, Foreign], variable: str | None) -> list[str]:
    """The file's own table of units comes first."""
    wanted = (variable or "units").replace("/", ".").strip(".").removeprefix("processing.")
    if wanted in tables:
        return [wanted]
    return [name for name in tables if variable is None or wanted in name.split(".")]


def _spikes(file: Foreign, tables: dict[str, Foreign], options: Options, path: Path) -> Spikes:
    names = _matching(tables, options.variable)
    if len(names) != 1:
        problem = "holds several tables of units" if names else f"has no table of units {options.variable!r}"
        raise InputError(f"{path} {problem}. Choose one with variable (--variable): {listing(list(tables))}.")
    units = tables[names[0]]
    spikes = Spikes.from_trains(_ragged(units, "spike_times"), units.id.data[:], options.sample_rate)
    notes: tuple[str, ...] = ()
    if options.sample_rate not in (None, 1):
        notes = (f"Divided the spike times by sample_rate={options.sample_rate:g}, although NWB stores seconds.",)
    metadata = _metadata(file, units)
    unused = [f"the table {name}" for name in tables if name != names[0]]
    unused += [f"the column {name}" for name in units.colnames if name not in (*metadata, *_STRUCTURE)]
    spikes = replace(spikes, metadata=metadata, notes=notes, unused=tuple(unused), **_of_trials(file))
    return _with_intervals(spikes, units, path)


def _read(file: Foreign, options: Options, path: Path) -> Spikes | Binned:
    found = [item for item in file.objects.values() if is_instance(item, "Units") and "spike_times" in item.colnames]
    tables = {"units" if table is file.units else f"{table.parent.name}.{table.name}": table for table in found}
    series = nwb_imaging.all_series(file)
    others = [
        item.name for item in file.objects.values() if is_instance(item, "TimeSeries") and item not in series.values()
    ]
    if series and not _matching(tables, options.variable):
        binned = nwb_imaging.read_series(series, options, path)
        return replace(binned, unused=(*tables, *others), **_of_trials(file))
    if not tables:
        raise InputError(
            f"{path} has no units table with spike times, and no ROI series. "
            "Give a file that holds sorted spikes or cells' traces."
        )
    spikes = _spikes(file, dict(sorted(tables.items())), options, path)
    return replace(spikes, unused=(*spikes.unused, *series, *others))


def read_zarr(folder: Path, options: Options) -> Spikes:
    return _spikes(*nwb_zarr.open_file(folder), options, folder)


@contextmanager
def opened(path: Path) -> Iterator[Foreign]:
    pynwb = require("pynwb", "Reading NWB files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about schema versions and optional fields, none of which are used here
        try:
            with pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as source:
                yield source.read()
        except InputError:
            raise
        except Exception as error:  # pynwb and hdmf raise many types, some of their own
            raise InputError(
                f"{path} is not a valid NWB file ({str(error)[:200]}). "
                "Check it with pynwb-validate, or export it again."
            ) from error


def read_nwb(path: Path, options: Options) -> Spikes | Binned:
    with opened(path) as file:
        return _read(file, options, path)
