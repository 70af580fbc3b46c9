"""Neurodata Without Borders: the units table or the ROI series, through pynwb."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, require
from torchclust._utils.types import Foreign
from torchclust.data._arrays import plain_column
from torchclust.data._readers import nwb_imaging
from torchclust.data._readers.common import Binned, Options
from torchclust.data._spikes import Spikes


def _ragged(table: Foreign, name: str) -> list[np.ndarray]:
    """One array per row of a column, whether or not it has an index."""
    column = table[name]
    if hasattr(column, "target"):
        return np.split(np.asarray(column.target.data[:]), np.asarray(column.data[:], dtype=np.int64)[:-1])
    return list(np.asarray(column.data[:])[:, None])


def _metadata(file: Foreign) -> dict[str, np.ndarray]:
    units = file.units
    found = {}
    for name in set(units.colnames) - {"spike_times", "obs_intervals", "electrodes", "electrode_group"}:
        if not hasattr(units[name], "target") and len(np.shape(units[name].data)) == 1:
            found[name] = plain_column(units[name].data[:])
    rows = None
    if "electrodes" in units.colnames:
        rows = np.array([int(row[0]) if len(row) else -1 for row in _ragged(units, "electrodes")])
    elif "peak_channel_id" in found and file.electrodes is not None:  # the Allen Institute's convention
        position = {channel: row for row, channel in enumerate(file.electrodes.id.data[:].tolist())}
        rows = np.array([position.get(channel, -1) for channel in found["peak_channel_id"].tolist()])
    if rows is not None and file.electrodes is not None:
        for source, name, blank in (("location", "area", ""), ("rel_y", "depth", np.nan)):
            if source in file.electrodes.colnames and name not in found:
                column = plain_column(file.electrodes[source].data[:])
                found[name] = np.append(column, blank)[np.where(rows < len(column), rows, -1)]
    if "area" not in found and "electrode_group" in units.colnames:
        found["area"] = plain_column([group.location for group in units["electrode_group"].data[:]])
    return dict(sorted(found.items()))


def _events(file: Foreign) -> dict[str, np.ndarray]:
    """Each interval table, and each of its columns of times as ``table.column``."""
    found = {}
    for name, table in file.intervals.items():
        found[name] = np.stack([table["start_time"].data[:], table["stop_time"].data[:]], axis=1)
        for column in table.colnames:
            if column.endswith(("_time", "_times")) and not hasattr(table[column], "target"):
                times = np.asarray(table[column].data[:])
                if times.ndim == 1 and times.dtype.kind in "iuf":
                    found[f"{name}.{column}"] = times
    return found


def read_nwb(path: Path, options: Options) -> Spikes | Binned:
    pynwb = require("pynwb", "Reading NWB files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about schema versions and optional fields, none of which are used here
        try:
            with pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as source:
                file = source.read()
                has_spikes = file.units is not None and "spike_times" in file.units.colnames
                series = nwb_imaging.all_series(file)
                if series and (not has_spikes or options.variable not in (None, "units")):
                    return replace(nwb_imaging.read_series(series, options, path), events=_events(file))
                if not has_spikes:
                    raise InputError(
                        f"{path} has no units table with spike times, and no ROI series. "
                        "Give a file that holds sorted spikes or cells' traces."
                    )
                spikes = Spikes.from_trains(
                    _ragged(file.units, "spike_times"), file.units.id.data[:], options.sample_rate
                )
                spikes = replace(spikes, metadata=_metadata(file), events=_events(file))
                intervals = (
                    [part.reshape(-1, 2) for part in _ragged(file.units, "obs_intervals")]
                    if "obs_intervals" in file.units.colnames
                    else []
                )
                invalid = spikes.events.get("invalid_times")
        except InputError:
            raise
        except Exception as error:  # pynwb and hdmf raise many types, some of their own
            raise InputError(
                f"{path} is not a valid NWB file ({str(error)[:200]}). "
                "Check it with pynwb-validate, or export it again."
            ) from error
    for name, parts in (("obs_intervals", intervals), ("invalid_times", [] if invalid is None else [invalid])):
        if not all(np.isfinite(part).all() and (part[:, 0] <= part[:, 1]).all() for part in parts):
            raise InputError(f"{name} in {path} holds an interval that is not finite, or runs backwards. Correct it.")
    if options.sample_rate not in (None, 1):
        note = f"Divided the spike times by sample_rate={options.sample_rate:g}, although NWB stores seconds."
        spikes = replace(spikes, notes=(*spikes.notes, note))
    if any(len(part) for part in intervals):
        if blank := sum(not len(part) for part in intervals):
            note = f"{blank:,} units state no obs_intervals, and count as observed throughout."
            spikes = replace(spikes, notes=(*spikes.notes, note))
        span = float(np.concatenate(intervals).min()), float(np.concatenate(intervals).max())
        spikes = replace(spikes, intervals=[part if len(part) else np.array([span]) for part in intervals], span=span)
    return spikes if invalid is None else replace(spikes, gaps=invalid)
