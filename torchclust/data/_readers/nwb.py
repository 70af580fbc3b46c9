"""Neurodata Without Borders: the units table or the ROI series, through pynwb."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchclust._utils.errors import InputError, listing, require
from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Foreign
from torchclust.data import _labels as labels
from torchclust.data._arrays import plain_column
from torchclust.data._readers import nwb_imaging, nwb_tables, nwb_zarr
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.hdf5 import whole
from torchclust.data._spikes import Spikes

_STRUCTURE = {"spike_times", "obs_intervals", "electrodes", "electrode_group"}
_NEAR = 200.0  # micrometres, within which any of a unit's electrodes gives its depth


def _electrodes(file: Foreign, units: Foreign, columns: dict[str, np.ndarray]) -> list[np.ndarray] | None:
    """For each unit, the rows of those at which it may lie. Some writers list its whole probe."""
    if file.electrodes is None:
        return None
    if "electrodes" not in units.colnames:
        if "peak_channel_id" not in columns:  # the Allen Institute's convention
            return None
        ids = whole(file.electrodes.id.data)
        return [np.flatnonzero(ids == channel) for channel in columns["peak_channel_id"]]
    listed = [rows[rows < len(file.electrodes.id.data)] for rows in nwb_tables.ragged(units, "electrodes")]
    shape: tuple[int, ...] = np.shape(units["waveform_mean"].data) if "waveform_mean" in units.colnames else ()
    if len(shape) != 3 or shape[2] != max(map(len, listed), default=0) or not all(map(len, listed)):
        return listed
    heights = np.nan_to_num(np.ptp(whole(units["waveform_mean"].data), axis=1))
    return [rows[[own[: len(rows)].argmax()]] if own.any() else rows for rows, own in zip(listed, heights, strict=True)]


def _metadata(file: Foreign, units: Foreign) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The electrodes give the area only where the units have no column for it, and only if they agree."""
    found = nwb_tables.plain_columns(units, _STRUCTURE)
    notes: tuple[str, ...] = ()
    has_area = labels.area_column(found) is not None
    if (listed := _electrodes(file, units, found)) is not None:
        known = nwb_tables.plain_columns(file.electrodes, {*file.electrodes.colnames} - {"location", "rel_y"})
        if "location" in known and not has_area and "area" not in found:
            areas = [set(known["location"][rows].tolist()) for rows in listed]
            if any(len(own) == 1 for own in areas):
                found["area"] = np.array([min(own) if len(own) == 1 else "" for own in areas])
            if unclear := sum(len(own) > 1 for own in areas):
                notes = (f"{unclear:,} units have no area: their electrodes lie in several, and no waveform tells.",)
        if "rel_y" in known and "depth" not in found:
            depths = [known["rel_y"][rows] for rows in listed]
            column = np.array([own[0] if len(own) and np.ptp(own) <= _NEAR else np.nan for own in depths], np.float64)
            found |= {"depth": column} if np.isfinite(column).any() else {}
    if not has_area and not notes and "area" not in found and "electrode_group" in units.colnames:
        found["area"] = plain_column([group.location for group in units["electrode_group"].data[:]])
    return dict(sorted(found.items())), notes


def _with_intervals(spikes: Spikes, units: Foreign, path: Path) -> Spikes:
    has_intervals = "obs_intervals" in units.colnames
    intervals = [part.reshape(-1, 2) for part in nwb_tables.ragged(units, "obs_intervals")] if has_intervals else []
    invalid = spikes.events.get("invalid_times")
    for name, parts in (("obs_intervals", intervals), ("invalid_times", [] if invalid is None else [invalid])):
        if not all(np.isfinite(part).all() and (part[:, 0] <= part[:, 1]).all() for part in parts):
            raise InputError(f"{name} in {path} holds an interval that is not finite, or runs backwards. Correct it.")
    if any(len(part) for part in intervals):
        if blank := sum(not len(part) for part in intervals):
            note = f"{blank:,} units state no obs_intervals, and count as observed throughout."
            spikes = replace(spikes, notes=(*spikes.notes, note))
        rate = spikes.sample_rate or 1.0
        if np.concatenate(intervals).max() > spikes.times.max(initial=0) / rate**0.5:  # in the spikes' own unit
            intervals = [part / rate for part in intervals]
        span = float(np.concatenate(intervals).min()), float(np.concatenate(intervals).max())
        intervals = [part if len(part) else np.array([span]) for part in intervals]
        spikes = replace(spikes, intervals=intervals, span=span, may_mistake_unit=True)
    return replace(spikes, gaps=invalid)


def _matching(tables: dict[str, Foreign], variable: str | None) -> list[str]:
    """The file's own table of units comes first."""
    wanted = (variable or "units").replace("/", ".").strip(".").removeprefix("processing.")
    if wanted in tables:
        return [wanted]
    return [name for name in tables if variable is None or wanted in name.split(".")]


def _spikes(file: Foreign, tables: dict[str, Foreign], trials: dict[str, Any], options: Options, path: Path) -> Spikes:
    names = _matching(tables, options.variable)
    if len(names) != 1:
        problem = "holds several tables of units" if names else f"has no table of units {options.variable!r}"
        raise InputError(f"{path} {problem}. Choose one with variable (--variable): {listing(list(tables))}.")
    units = tables[names[0]]
    spikes = Spikes.from_trains(nwb_tables.ragged(units, "spike_times"), whole(units.id.data), options.sample_rate)
    metadata, notes = _metadata(file, units)
    if len(tables) > 1 or names != ["units"]:
        notes = (f"Read the table {names[0]}.", *notes)
    if options.sample_rate not in (None, 1):
        notes += (f"Divided the spike times by sample_rate={options.sample_rate:g}, although NWB stores seconds.",)
    unused = [f"the table {name}" for name in tables if name != names[0]]
    unused += [f"the column {name}" for name in units.colnames if name not in (*metadata, *_STRUCTURE)]
    spikes = replace(spikes, metadata=metadata, notes=notes, unused=tuple(unused), **trials)
    return _with_intervals(spikes, units, path)


def _read(file: Foreign, options: Options, path: Path) -> Spikes | Binned:
    found = [item for item in file.objects.values() if is_instance(item, "Units") and "spike_times" in item.colnames]
    tables = {"units" if table is file.units else f"{table.parent.name}.{table.name}": table for table in found}
    series = nwb_imaging.all_series(file)
    trials = nwb_tables.trials_in(file)
    others = [
        item.name for item in file.objects.values() if is_instance(item, "TimeSeries") and item not in series.values()
    ]
    if series and not _matching(tables, options.variable):
        binned = nwb_imaging.read_series(series, trials["events"].get("invalid_times"), options, path)
        return replace(binned, unused=(*tables, *others), **trials)
    if not tables:
        raise InputError(
            f"{path} has no units table with spike times, and no ROI series. "
            "Give a file that holds sorted spikes or cells' traces."
        )
    spikes = _spikes(file, dict(sorted(tables.items())), trials, options, path)
    return replace(spikes, unused=(*spikes.unused, *series, *others))


def read_zarr(folder: Path, options: Options) -> Spikes:
    file, tables = nwb_zarr.open_file(folder)
    return _spikes(file, tables, nwb_tables.trials_of(file.intervals), options, folder)


@contextmanager
def opened(path: Path) -> Iterator[Foreign]:
    pynwb = require("pynwb", "Reading NWB files")
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # about schema versions and optional fields, none of which are used here
        try:
            file = stack.enter_context(pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True)).read()
        except Exception as error:  # pynwb and hdmf raise many types, some of their own
            raise InputError(
                f"pynwb cannot open {path} ({str(error)[:200]}). Check it with pynwb-validate, or export it again."
            ) from error
        yield file


def read_nwb(path: Path, options: Options) -> Spikes | Binned:
    with opened(path) as file:
        return _read(file, options, path)
